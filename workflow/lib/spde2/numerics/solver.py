"""Conjugate gradients, and the update's system where gaps or uneven noise couple the modes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde2.numerics.arrays import Field, Level, Map, Power
from spde2.numerics.basis import Basis
from spde2.numerics.pointwise import inner, pointwise

# 3 to 20 are usual, and some hundreds for a first frame that is mostly cloud. An unfinished
# solution is wrong at the largest scales, by more than the data themselves.
_MOST_ITERATIONS = 1000
_MOST_REMEMBERED = 1 << 26  # values, of the earlier residuals that a new one is kept orthogonal to
_ALL_BUT_EXACT = 1e-5


def conjugate_gradients(
    times: Callable[[Field], Field],
    precondition: Callable[[Field], Field],
    residual: Field,
    finished: Callable[[list[float], list[float]], float],
    remembered: int = 0,
) -> Field:
    """The x of Ax = b, from zero. `residual` starts as b, and is used up.

    `finished` is given each residual's size rᵀM⁻¹r so far, and how much each step took off the
    error's squared size in the norm of A (Hestenes and Stiefel, 1952). It returns zero to go on,
    or else the share of the last step that is to be taken.

    Rounding makes the residuals lose their orthogonality, after which an unfinished solution
    depends on it wholly. That is put right against as many residuals as are `remembered`.
    """
    solution, whitened = np.zeros_like(residual), precondition(residual)
    sizes, gains, direction = [inner(residual, whitened)], list[float](), whitened.copy()
    earlier: list[tuple[Field, Field]] = []
    share = not sizes[0] > 0 or finished(sizes, gains)
    while not share:
        if len(earlier) < remembered:
            earlier.append((residual.copy(), whitened))
        product = times(direction)
        length = sizes[-1] / inner(direction, product)
        _add(residual, product, -length)
        for (old, old_whitened), size in zip(earlier, sizes, strict=False):
            _add(residual, old, -inner(residual, old_whitened) / size)
        whitened = precondition(residual)
        gains.append(length * sizes[-1])
        sizes.append(inner(residual, whitened))
        share = not sizes[-1] > 0 or finished(sizes, gains)
        _add(solution, direction, length * (share or 1.0))
        _turn(direction, whitened, sizes[-1] / sizes[-2])
    return solution


def conjugate_residuals(
    times: Callable[[Field], Field],
    precondition: Callable[[Field], Field],
    residual: Field,
    enough: float,
    most: int,
) -> tuple[Field, float]:
    """The x of Ax = b and its residual's size rᵀM⁻¹r, once that is `enough` or after `most` steps.

    Unlike that of conjugate gradients, this residual never grows (Stiefel, 1955).
    """
    solution, whitened = np.zeros_like(residual), precondition(residual)
    direction, image, last = np.zeros_like(residual), np.zeros_like(residual), np.inf
    residual = residual.copy()
    for _ in range(most):
        if not inner(residual, whitened) > enough:
            break
        product = times(whitened)
        energy = inner(whitened, product)
        _turn(direction, whitened, energy / last)
        _turn(image, product, energy / last)
        change, last = precondition(image), energy
        length = energy / inner(image, change)
        _add(solution, direction, length)
        _add(residual, image, -length)
        _add(whitened, change, -length)
    return solution, inner(residual, whitened)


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

    def solve(self, innovation: Field, tolerance: float) -> Field:
        """S⁻¹v by conjugate gradients, preconditioned with the inverse for a complete frame.

        Working on the seen pixels needs no inverse of the prior, which is singular for smooth or
        truncated fields, and converges in one step where the frame is complete and even.
        `tolerance` is for the residual's size against the innovation's, both whitened. A last
        step that was barely needed is cut short, lest the answer jump with their number.
        """
        balance, inverse, count = self._balance(), 1 / self.typical, inner(self.seen, self.seen)

        def times(vector: Field) -> Field:
            parts = (self.basis.sandwich(vector, *term) for term in self.terms)
            return _summed(vector, self.seen, self.noise, *parts)

        def finished(sizes: list[float], gains: list[float]) -> float:
            enough = tolerance**2 * min(sizes[0], count)
            if sizes[-1] > enough:
                return len(gains) >= _MOST_ITERATIONS
            needed = math.log(sizes[-2] / enough)
            return min(needed / min(math.log(sizes[-2] / sizes[-1]), 1.0), 1.0)

        def precondition(residual: Field) -> Field:
            return self.basis.sandwich(residual, balance, inverse)

        # A solution that is all but exact does not depend on the way to it.
        remembered = _MOST_REMEMBERED // (2 * innovation.size) * (tolerance > _ALL_BUT_EXACT)
        return conjugate_gradients(times, precondition, innovation.copy(), finished, remembered)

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
def _add(total: Field, vector: Field, times: float) -> None:
    np.add(total, times * vector, out=total)


@pointwise
def _turn(direction: Field, whitened: Field, keep: float) -> None:
    np.add(keep * direction, whitened, out=direction)
