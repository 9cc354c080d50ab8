"""The update's linear system when gaps or uneven noise couple the modes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde2.numerics.arrays import (
    Field,
    Level,
    Map,
    Power,
)
from spde2.numerics.basis import Basis
from spde2.numerics.pointwise import inner, pointwise

_TOLERANCE = 0.05  # of the residual's size against the innovation's, both whitened
# 3 to 20 are usual, and some hundreds for a first frame that is mostly cloud. An unfinished
# solution is wrong at the largest scales, by more than the data themselves.
_MOST_ITERATIONS = 1000


class Term(NamedTuple):
    """The covariance D C D."""

    scale: Map  # D, for each pixel
    spectrum: Power  # C, for each mode


@dataclass(frozen=True)
class InnovationCovariance:
    """S = Σ terms + R, on the seen pixels."""

    basis: Basis
    seen: Map  # 1 or 0
    terms: list[Term]
    noise: Level  # R, for each pixel or for all
    typical: Power  # (M,): S's spectrum if every pixel were like the typical one
    share: Power  # (M,): each mode's weight in a pixel's variance

    def solve(self, innovation: Field) -> Field:
        """S⁻¹v by conjugate gradients, preconditioned with the inverse for a complete frame.

        Working on the seen pixels needs no inverse of the prior, which is singular for smooth or
        truncated fields, and converges in one step where the frame is complete and even.
        """
        preconditioner = Term(self._balance(), 1 / self.typical)
        solution, residual = np.zeros_like(innovation), innovation.copy()
        direction = self.basis.sandwich(residual, *preconditioner)
        size = inner(residual, direction)
        enough = _TOLERANCE**2 * min(size, inner(self.seen, self.seen))
        for _ in range(_MOST_ITERATIONS):
            if size <= enough:
                break
            parts = (self.basis.sandwich(direction, *term) for term in self.terms)
            product = _summed(direction, self.seen, self.noise, *parts)
            _advance(solution, residual, direction, product, size / inner(direction, product))
            whitened = self.basis.sandwich(residual, *preconditioner)
            previous, size = size, inner(residual, whitened)
            _turn(direction, whitened, size / previous)
        return solution

    def _balance(self) -> Map:
        """Each pixel's weight in the preconditioner: the typical spread over its own."""
        variances = [inner(term.spectrum, self.share) for term in self.terms]
        scales = (term.scale for term in self.terms)
        return _weights(self.seen, self.noise, inner(self.typical, self.share), variances, *scales)


@pointwise
def _weights(seen: Map, noise: Level, typical: float, variances: list[float], *scales: Map) -> Map:
    local = noise + sum(a * d * d for a, d in zip(variances, scales, strict=True))
    return seen * np.sqrt(typical / local)


@pointwise
def _summed(direction: Field, seen: Map, noise: Level, *parts: Field) -> Field:
    return seen * sum(parts, noise * direction)


@pointwise
def _advance(
    solution: Field, residual: Field, direction: Field, product: Field, length: float
) -> None:
    np.add(solution, length * direction, out=solution)
    np.subtract(residual, length * product, out=residual)


@pointwise
def _turn(direction: Field, whitened: Field, keep: float) -> None:
    np.add(keep * direction, whitened, out=direction)
