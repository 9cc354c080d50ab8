"""The update's linear system when gaps or uneven noise couple the modes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spde2.inference.basis import Basis

_TOLERANCE = 0.03  # of the residual's size against the innovation's, both whitened
_MOST_ITERATIONS = 60


@dataclass(frozen=True)
class InnovationCovariance:
    """S = Σₖ Dₖ Cₖ Dₖ + R  on the seen pixels. Cₖ is diagonal in Fourier space, Dₖ and R on pixels."""

    basis: Basis
    seen: Any
    scales: Any  # Dₖ, (K, *shape), zero where unseen
    spectra: Any  # Cₖ, (K, M)
    noise: Any  # R
    typical: Any  # (M,): S's spectrum if every pixel were like the typical one
    floor: float  # the white noise in `typical`

    def solve(self, innovation: Any) -> Any:
        """S⁻¹v by conjugate gradients, preconditioned with the inverse for a complete frame.

        Working on the seen pixels needs no inverse of the prior, which is singular for smooth or
        truncated fields, and converges in one step where the frame is complete and even.
        """
        inverse = 1 / self.typical
        balance = self._balance(inverse)

        def apply(vector: Any) -> Any:
            terms = self.basis.convolve(self.scales * vector, self.spectra)
            return np.einsum("k...,k...->...", terms, self.scales) + self.noise * vector

        def precondition(vector: Any) -> Any:
            product = self.basis.convolve(balance * vector, inverse)
            product *= balance
            return product

        solution, residual = np.zeros_like(innovation), innovation.copy()
        direction = precondition(residual)
        size = inner(residual, direction)
        enough = _TOLERANCE**2 * min(size, float(np.count_nonzero(self.seen)))
        for _ in range(_MOST_ITERATIONS):
            if size <= enough:
                break
            product = apply(direction)
            length = size / inner(direction, product)
            solution += length * direction
            residual -= length * product
            whitened = precondition(residual)
            previous, size = size, inner(residual, whitened)
            direction *= size / previous
            direction += whitened
        return solution

    def _balance(self, inverse: Any) -> Any:
        """Each pixel's weight in the preconditioner, by what its neighbours cannot explain."""
        weights = inverse * inverse
        alone = [float((spectrum * weights).sum() / weights.sum()) for spectrum in self.spectra]
        local = self.noise + sum(a * d * d for a, d in zip(alone, self.scales, strict=True))
        return self.seen * np.sqrt(float(inverse.sum() / weights.sum()) / local)


def inner(a: Any, b: Any) -> float:
    """Re Σ a b̄, without BLAS, whose sums depend on the number of threads."""
    return float(np.einsum("i,i->", a.ravel(), b.ravel().conj()).real)
