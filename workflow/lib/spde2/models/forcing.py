"""Sources: a third state s, fixed to the ground, that feeds the field.

    dα = (… + s) dt,    s ← s + √(κₛ δ/τ) w  before each step δ

So s is in units of the field per unit of time in every model, and the field's rate is β + s. Its
first value has the Gaussian spectrum κₛ, and it changes by about its own size in the time τ. It
does not fade, so a forecast keeps feeding from the same place.
"""

import autograd.numpy as anp
import numpy as np

from spde2.models.parameters import Parameter, Traced

# A complex number for each mode: its real and imaginary parts.
Pair = tuple[Traced, Traced]

PARAMETERS = (
    Parameter("source_variance", field=2, time=-2, density=True, limits=(1e-12, 1e8)),
    Parameter("source_shape", "matrix", limits=(0.1, 1e4)),
    Parameter("source_time", time=1, limits=(4.0, 1e7)),
)
_NEGLIGIBLE = 1e-8  # |λ|δ, below which 1 − G₁₁ is lost in rounding


def fed(system: Traced, field: Pair, rate: Pair, change: Traced) -> Traced:
    """A system of two states with the third. A unit source adds `field` and `rate` in the step.

    With c = (field, rate, 1),  G's third column is c  and  Q gains  `change` · c cᴴ.
    """
    zero, (a, b), (c, d) = 0 * change, field, rate
    own = [a * a + b * b, a * c + b * d, b * c - a * d, c * c + d * d]
    noise = system[8:] + anp.array([change * entry for entry in own])
    third = [change * entry for entry in (a, b, c, d, 1.0)]
    column = [zero + entry for entry in (a, b, c, d, 1.0)]
    return anp.concatenate([system[:8], noise, anp.array(third + column)])


def drawn(prior: Traced, variance: Traced) -> Traced:
    """The system that draws the first two states, with a source that is independent of them."""
    return anp.concatenate([prior, (np.arange(10) == 4)[:, None] * variance])


def over_operator(value: Pair, a: Traced, b: Traced, unit: float, limit: Traced) -> Pair:
    """value / (a + ib), or `limit` where λ = a + ib times `unit` is next to nothing."""
    size = a * a + b * b
    small = size * unit**2 < _NEGLIGIBLE**2
    size = anp.where(small, 1.0, size)
    real, imaginary = (value[0] * a + value[1] * b) / size, (value[1] * a - value[0] * b) / size
    return anp.where(small, limit + 0 * real, real), anp.where(small, 0 * real, imaginary)
