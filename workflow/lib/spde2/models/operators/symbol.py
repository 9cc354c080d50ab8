"""An operator's symbol on a grid's modes, in cells and steps, with its derivatives.

The user's function is plain NumPy in the cube's units, so it is differenced, not traced.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from autograd.extend import defvjp_argnums, primitive

from spde2.data.grid import FloatArray
from spde2.models.modes import Modes
from spde2.models.operators.definition import Operator, Symbol
from spde2.models.parameters import Scales, Traced, Values, from_cells
from spde2.numerics.arrays import Mask

_STEP = np.finfo(float).eps ** (1 / 3)  # at which rounding and truncation cost alike, 1e-11
_ROUNDING = 1e-12  # of the symbol's largest value


def in_cells(operator: Operator, omega: FloatArray, values: Values, scales: Scales) -> Symbol:
    """λ per step², at ω in radians per cell and for `values` in cells and steps."""
    params = from_cells(operator.parameters, values, scales)
    with np.errstate(all="ignore"):
        return operator(omega / np.array(scales.spacing)[:, None], params) * scales.step**2


def on_modes(operator: Operator, values: Values, modes: Modes) -> Symbol:
    """At an even axis's highest wavenumber, +π and −π are one mode, which gets their mean."""
    assert modes.scales
    highest = np.where(modes.odd == 0, np.sqrt(modes.square), 0.0)
    edge = np.flatnonzero(highest.any(axis=0))
    signs = np.array(list(product((1, -1), repeat=modes.ndim)))[:, :, None]
    aliases = modes.odd[:, edge] + signs * highest[:, edge]
    found = in_cells(operator, np.hstack([modes.odd + highest, *aliases]), values, modes.scales)
    with np.errstate(all="ignore"):
        found[edge] = found[len(modes) :].reshape(len(signs), -1).mean(axis=0)
    return found[: len(modes)]


def unstable(symbol: Symbol) -> Mask:
    """Where no damping holds a mode. That needs  aγ² ≥ b²,  for λ = a + ib."""
    slack = _ROUNDING * np.abs(symbol).max()
    return (symbol.real < -slack) | ((symbol.real <= 0) & (np.abs(symbol.imag) > slack))


@primitive
def traced(operator: Operator, modes: Modes, *numbers: Traced) -> FloatArray:
    """(2, M): a and b. They are NaN where unstable, so that a search turns back."""
    symbol = on_modes(operator, _named(operator, numbers), modes)
    with np.errstate(all="ignore"):
        return np.where(unstable(symbol), np.nan, [np.maximum(symbol.real, 0), symbol.imag])


def _named(operator: Operator, numbers: tuple[Traced, ...]) -> Values:
    """A fitter that wants each mode's own score passes one copy of a number for each mode."""
    return {p.name: np.ravel(x)[0] for p, x in zip(operator.parameters, numbers, strict=True)}


def _pull_back(
    argnums: tuple[int, ...], _: FloatArray, args: tuple[Traced, ...], __: object
) -> Callable[[FloatArray], tuple[Traced, ...]]:
    operator, modes, *numbers = args
    values = _named(operator, tuple(numbers))

    def by(index: int, seed: FloatArray) -> Traced:
        """∂λ/∂p = (λ(p + h) − λ(p − h)) / 2h"""
        p = operator.parameters[index]
        at = values[p.name]
        h = _STEP * (max(abs(at), 0.01) if p.kind == "signed" else at)  # as `Coding` scales them
        up, down = (on_modes(operator, values | {p.name: at + d}, modes) for d in (h, -h))
        each = (seed[0] * (up - down).real + seed[1] * (up - down).imag) / (2 * h)
        return each if np.ndim(numbers[index]) else each.sum()

    return lambda seed: tuple(by(number - 2, seed) for number in argnums)


defvjp_argnums(traced, _pull_back)
