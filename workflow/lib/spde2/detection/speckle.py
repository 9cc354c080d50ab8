"""Damping lone wild pixels, in the parts of a scene whose past is full of them.

Elsewhere nothing is damped: one pixel that jumps where none has before is a source. Nor is
anything on a line of sensors, which a wave reaches one at a time.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spde2.detection.separable import Single, apply
from spde2.detection.tuning import TUNING
from spde2.support.jit import kernel

_LONE = 2.0  # times the largest of its neighbours
_MEMORY = 127  # frames for which a wild pixel is remembered
_SEVERAL = 3  # wild pixels that make an area speckled
_LEAK = 0.01  # of what is damped passes all the same, so that a louder source scores higher


class Speckle:
    """Where wild pixels are usual, divides residuals by their present roughness and clips them."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.wild = np.zeros(int(np.prod(shape)), np.int8)  # frames left until it is forgotten
        self._axes = sum(length > 2 for length in shape)
        self._bend = [_stencil(length, [1, -2, 1], norm=2) for length in shape]
        self._near = [_stencil(length, [1, 1, 1], norm=1) for length in shape]
        self._own_share = np.float32(1 / np.prod(np.minimum(shape, 3)))

    def damp(self, residual: Single, variance: Single) -> None:
        """Change a frame's `residual` in place, given each pixel's usual `variance`."""
        if self._axes < 2:
            return
        padded = (1,) * (3 - len(self.shape)) + self.shape
        reach = round(TUNING.speckle_area ** (1 / self._axes) / 2)
        speckled = _speckled(self.wild.reshape(padded), reach).ravel()
        self.wild -= self.wild > 0
        far_out = np.flatnonzero(residual**2 > TUNING.wild**2 * variance)
        wild = self.wild.reshape(padded)
        _mark_wild(far_out, residual.reshape(padded), variance.reshape(padded), TUNING.wild, wild)
        if not speckled.any():
            return
        flat, usual = residual.reshape(-1), apply(self._near, variance)
        roughness = apply(self._near, apply(self._bend, flat) ** 2)
        damped = flat / np.sqrt(np.maximum(roughness / usual, 1))
        neighbours = apply(self._near, damped) - self._own_share * damped
        limit = TUNING.speckle_clip * np.maximum(np.abs(neighbours), np.sqrt(usual))
        np.clip(damped, -limit, limit, out=damped)
        np.copyto(flat, damped + _LEAK * (flat - damped), where=speckled)


def _stencil(length: int, weights: list[int], norm: int) -> sparse.csr_array:
    """A stencil at each pixel, moved inwards at the edges; none on an axis too short for it."""
    if length < len(weights):
        weights = [1] if norm == 2 else [1] * length
    width = len(weights)
    first = np.clip(np.arange(length) - width // 2, 0, length - width)
    values = np.tile(np.divide(weights, np.linalg.norm(weights, norm)), length).astype(np.float32)
    pixels = (first[:, None] + np.arange(width)).ravel()
    return sparse.csr_array((values, pixels, width * np.arange(length + 1)), (length, length))


@kernel
def _speckled(wild: NDArray[np.int8], reach: int) -> NDArray[np.bool_]:
    depth, rows, columns = wild.shape
    count = np.zeros(wild.shape, np.uint16)
    for at in np.flatnonzero(wild):
        k0, i0, j0 = at // (rows * columns), at // columns % rows, at % columns
        for k in range(max(k0 - reach, 0), min(k0 + reach + 1, depth)):
            for i in range(max(i0 - reach, 0), min(i0 + reach + 1, rows)):
                for j in range(max(j0 - reach, 0), min(j0 + reach + 1, columns)):
                    count[k, i, j] += 1
    return count >= _SEVERAL


@kernel
def _mark_wild(
    far_out: NDArray[np.intp],
    residual: Single,
    variance: Single,
    limit: float,
    wild: NDArray[np.int8],
) -> None:
    """Of the pixels `far_out`, mark those that stand alone, above their neighbours' noise."""
    depth, rows, columns = residual.shape
    for at in far_out:
        k0, i0, j0 = at // (rows * columns), at // columns % rows, at % columns
        square = residual[k0, i0, j0] ** 2
        alike, total, count = 0, 0.0, 0
        for k in range(max(k0 - 1, 0), min(k0 + 2, depth)):
            for i in range(max(i0 - 1, 0), min(i0 + 2, rows)):
                for j in range(max(j0 - 1, 0), min(j0 + 2, columns)):
                    alike += (_LONE * residual[k, i, j]) ** 2 > square
                    total, count = total + variance[k, i, j], count + 1
        if alike == 1 and square > limit**2 * total / count:
            wild[k0, i0, j0] = _MEMORY
