"""The update's linear system when gaps or uneven noise couple the modes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spde2.inference.basis import Basis

_TOLERANCE = 0.02  # of the residual's size against the innovation's, both whitened
_MOST_ITERATIONS = 60


@dataclass(frozen=True)
class InnovationCovariance:
    """S = H (D P D + C) Hᵀ + R  on the seen pixels, with P and C diagonal in Fourier space."""

    basis: Basis
    seen: Any  # H, a mask
    scale: Any  # D
    prior: Any  # P, (M,)
    coloured: Any  # C, (M,), or None
    noise: Any  # R
    typical: Any  # (M,): S's spectrum if every pixel were like the typical one
    floor: float  # the white noise in `typical`

    def solve(self, innovation: Any) -> Any:
        """S⁻¹v by conjugate gradients, preconditioned with the inverse for a complete frame.

        Working on the seen pixels needs no inverse of P, which is singular for smooth or
        truncated fields, and converges in one step where the frame is complete and even.
        """
        real = innovation.real.dtype
        inverse = (1 / self.typical).astype(real)
        prior, scale = self.prior.astype(real), self.scale * self.seen
        # What a pixel's neighbours cannot explain sets how much it counts.
        alone = max(1 / float(inverse.mean()) - self.floor, 0.0)
        balance = self.seen * np.sqrt((alone + self.floor) / (alone * scale**2 + self.noise))

        def apply(vector: Any) -> Any:
            product = self.basis.convolve(scale * vector, prior)
            product *= scale
            product += self.noise * vector
            if self.coloured is not None:
                product += self.seen * self.basis.convolve(vector, self.coloured.astype(real))
            return product

        def precondition(vector: Any) -> Any:
            product = self.basis.convolve(balance * vector, inverse)
            product *= balance
            return product

        solution, residual = np.zeros_like(innovation), innovation.copy()
        direction = precondition(residual)
        size = inner(residual, direction)
        enough = _TOLERANCE**2 * min(size, float(self.seen.sum()))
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


def inner(a: Any, b: Any) -> float:
    """Re Σ a b̄, without BLAS, whose sums depend on the number of threads."""
    return float(np.einsum("i,i->", a.ravel(), b.ravel().conj()).real)
