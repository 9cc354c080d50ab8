"""Filling gaps and padding before any model is known, and how far to trust what is beside them."""

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Field, Mask

_SIDE = 12  # cells at each edge that a spline rests on; those further in have no weight to speak of
_ORDER = 3  # of its differences: from 2 to 4, a beam's fit moves by under half a standard error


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


def joined_smoothly(frames: Field, window: tuple[int, ...]) -> Field:
    """Refill the padding with a smoothing spline, which minimises  Σ (y − u)² + Σ (Δ³u)².

    Under a steep symbol such as |ω|⁴, long waves are large and slow. Joined with a kink, they pass
    for short waves that hardly swing, as if there were no stiffness.
    """
    joined = frames.copy()
    for axis, inside in enumerate(window, 1):
        lines, side = np.moveaxis(joined, axis, -1), min(inside, _SIDE)
        if lines.shape[-1] > inside >= _ORDER:
            cells = np.eye(lines.shape[-1] - inside + 2 * side)
            seen, rough = cells[np.r_[:side, -side:0]], np.diff(cells, _ORDER, axis=0)
            weights = np.linalg.solve(seen.T @ seen + rough.T @ rough, seen.T)[side:-side]
            lines[..., inside:] = lines[..., np.r_[inside - side : inside, :side]] @ weights.T
    return joined


def trust(seen: Mask) -> FloatArray:
    """1 where a pixel's neighbours are seen now and were in the last frame with data; 0 in gaps."""
    present = seen.reshape(len(seen), -1).any(axis=1)
    cover = uniform_filter(seen[present].astype(float), 3, mode="wrap", axes=range(1, seen.ndim))
    cover *= np.concatenate([cover[:1], cover[:-1]])
    result = np.zeros(seen.shape)
    result[present] = seen[present] * cover**2
    return result / result.max()
