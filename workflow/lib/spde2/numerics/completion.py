"""Conditioning a whole record on the pixels that were seen, by filling in the others.

On a torus with complete frames and even noise r, the modes are independent: the record u has the
covariance S = K + r, and a Kalman smoother gives every state. So all that gaps, edges and uneven
noise ask for is the conditional mean of u. With y = u + (further noise of variance N), where N is
zero at the best pixels and infinite at unseen ones, that mean minimises

    uᵀS⁻¹u + (y − u)ᵀN⁻¹(y − u).

Put u = y + g·d, with g² = N/(N + r) from 0 to 1. Then d solves

    (g S⁻¹ g + (1 − g²)/r) d = −g S⁻¹y,

by conjugate gradients. Every iterate is a sound answer, since the norm that they reduce is the
posterior's own. On the equivalent (HKHᵀ + R)w = y they need several times the steps.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Field, Map, Spectrum
from spde2.numerics.chain import Smoother
from spde2.numerics.pointwise import pointwise, product
from spde2.numerics.prior import Noise, Prior
from spde2.numerics.solver import conjugate_gradients

# The preconditioner is S with its spectrum capped at this many scene variances: the longest waves
# do not fit into a gap. From a tenth of it to ten times, the iterations change by under a half.
_CAP = 100.0

# Whether to stop, given how much each step so far took off the squared error.
Finished = Callable[[list[float]], bool]


class Completion:
    """The solver for one pattern of gaps and noise. Values are (T, *window)."""

    def __init__(self, prior: Prior, noise: Noise) -> None:
        self.prior, self.noise, self._basis = prior, noise, prior.basis
        self.iterations = 0  # in all solves so far
        self.gain = 0.0  # what `settled` saw last
        self._even = noise.floor + prior.coloured_noise

    def filled(self, values: Field, finished: Finished) -> Field:
        """The conditional mean of u over the whole torus."""
        kind = self.prior.field_type(self.noise.precision)
        known = self._basis.embed(np.where(self.noise.seen, values, 0), 0, kind)
        g, diagonal, h = self._weights

        def times(d: Field) -> Field:
            self.iterations += 1
            return _combined(self._solved(self._inverse, product(d, g)), g, d, diagonal)

        def precondition(d: Field) -> Field:
            # c − c²(S + c)⁻¹ = (S⁻¹ + 1/c)⁻¹
            capped = self._solved(self._capped, product(d, h), -(_CAP**2), _CAP)
            return _combined(capped, h, d, self.noise.floor)

        target = -g * self._solved(self._inverse, known)
        d = conjugate_gradients(times, precondition, target, lambda _, gains: finished(gains))
        return known + g * d

    def settled(self, tolerance: float, most: int) -> Finished:
        """Stop after `most` steps, or once the last quarter gains under `tolerance` an unknown.

        The gains are in posterior variances. The padding counts for no more than the window.
        """
        size = min(self.unknowns, self.noise.variance.size)

        def finished(gains: list[float]) -> bool:
            self.gain = sum(gains[-max(len(gains) // 4, 2) :]) / max(size, 1)
            return len(gains) >= most or (len(gains) >= 2 and self.gain <= tolerance)

        return finished

    def weights(self, spectra: Spectrum) -> Spectrum:
        """S⁻¹u, from the spectra of a complete record."""
        return self._inverse.solve(spectra.copy())

    def means(self, filled: Field) -> Field:
        """(variables, T, *window): each of the chain's readouts, given a complete record."""
        return self.prior.on_window(self._readouts.means(self._basis.forward(filled)))

    @cached_property
    def complete_variances(self) -> FloatArray:
        """(variables, T): their variances if the record had been complete."""
        return self._readouts.variances(self.prior.share)

    @cached_property
    def unknowns(self) -> int:
        return int(np.count_nonzero(self._weights[0]))

    @cached_property
    def _weights(self) -> tuple[Map, Map, Map]:
        """g;  (1 − g²)/r;  and h, which is to the cap as g is to r. In empty frames g = h = 0."""
        floor, kind = self.noise.floor, self.noise.precision
        further = self._basis.embed(self.noise.variance - floor, np.inf, float)
        further[~self.noise.frames] = 0
        g, h = (np.sqrt(1 - level / (further + level)).astype(kind) for level in (floor, _CAP))
        return g, (1 / (further + floor)).astype(kind), h

    @cached_property
    def _inverse(self) -> Smoother:
        return Smoother(self.prior.chain, self._even, self.noise.frames)

    @cached_property
    def _capped(self) -> Smoother:
        return Smoother(self.prior.chain, _CAP + self.prior.coloured_noise, self.noise.frames)

    @cached_property
    def _readouts(self) -> Smoother:
        return Smoother(self.prior.chain, self._even, self.noise.frames, self.prior.variables)

    def _solved(self, smoother: Smoother, values: Field, *factors: float) -> Field:
        return self._basis.inverse(smoother.solve(self._basis.forward(values), *factors))


@pointwise
def _combined(first: Field, a: Map, second: Field, b: Map | float) -> Field:
    return a * first + b * second
