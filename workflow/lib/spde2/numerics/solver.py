"""The update's linear system when gaps or uneven noise couple the modes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spde2.numerics.basis import Basis
from spde2.numerics.pointwise import inner, pointwise

_TOLERANCE = 0.05  # of the residual's size against the innovation's, both whitened
_MOST_ITERATIONS = 200  # 3 to 20 are usual; stopping early costs far more than it saves


class Term(NamedTuple):
    """The covariance D C D."""

    scale: Any  # D, for each pixel
    spectrum: Any  # C, for each mode


@dataclass(frozen=True)
class InnovationCovariance:
    """S = Σ terms + R, on the seen pixels."""

    basis: Basis
    seen: Any  # 1 or 0
    terms: list[Term]
    noise: Any  # R, for each pixel or for all
    typical: Any  # (M,): S's spectrum if every pixel were like the typical one
    share: Any  # (M,): each mode's weight in a pixel's variance

    def solve(self, innovation: Any) -> Any:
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

    def _balance(self) -> Any:
        """Each pixel's weight in the preconditioner: the typical spread over its own."""
        variances = [inner(term.spectrum, self.share) for term in self.terms]
        scales = (term.scale for term in self.terms)
        return _weights(self.seen, self.noise, inner(self.typical, self.share), variances, *scales)


@pointwise
def _weights(seen: Any, noise: Any, typical: float, variances: list[float], *scales: Any) -> Any:
    local = noise + sum(a * d * d for a, d in zip(variances, scales, strict=True))
    return seen * np.sqrt(typical / local)


@pointwise
def _summed(direction: Any, seen: Any, noise: Any, *parts: Any) -> Any:
    return seen * sum(parts, noise * direction)


@pointwise
def _advance(solution: Any, residual: Any, direction: Any, product: Any, length: float) -> None:
    solution += length * direction
    residual -= length * product


@pointwise
def _turn(direction: Any, whitened: Any, keep: float) -> None:
    direction *= keep
    direction += whitened
