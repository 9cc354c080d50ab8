"""Filling gaps and padding before any model is known, and how far to trust what is beside them."""

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Field, Mask


def interpolated(frames: Field) -> Field:
    """Fill each frame's gaps with a smooth mean of the nearest values. Empty frames stay empty."""
    seen = np.isfinite(frames)
    known, weight = np.where(seen, frames, 0), seen.astype(float)
    space = tuple(range(1, frames.ndim))
    with np.errstate(invalid="ignore"):
        guess = known.sum(space, keepdims=True) / weight.sum(space, keepdims=True)
    for width in (9.0, 3.0, 1.0):
        total, count = (gaussian_filter(a, width, mode="wrap", axes=space) for a in (known, weight))
        guess = (total + 0.01 * guess) / (count + 0.01)
    return np.where(seen, frames, guess)


def trust(seen: Mask) -> FloatArray:
    """1 where a pixel's neighbours are seen now and were in the last frame with data; 0 in gaps."""
    present = seen.reshape(len(seen), -1).any(axis=1)
    cover = uniform_filter(seen[present].astype(float), 3, mode="wrap", axes=range(1, seen.ndim))
    cover *= np.concatenate([cover[:1], cover[:-1]])
    result = np.zeros(seen.shape)
    result[present] = seen[present] * cover**2
    return result / result.max()
