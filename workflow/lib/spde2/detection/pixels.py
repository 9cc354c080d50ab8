"""From innovations to residuals that have, in a quiet scene, mean 0 and variance 1 everywhere."""

from typing import NamedTuple

import numpy as np

from spde2.jit import kernel

# No pixel counts for more than this many standard deviations, so a lone outlier raises no alarm.
_CLIP = 4.0
_MEMORY = 500.0  # frames over which a pixel's usual innovation is averaged
_LONGEST_WAIT = 6  # frames


class Residuals(NamedTuple):
    """One frame. All three are zero at a pixel that is not used."""

    standard: np.ndarray  # in standard deviations, clipped
    raw: np.ndarray  # in the cube's units
    weight: np.ndarray  # 1 / variance of `raw`


class Pixels:
    """Takes each pixel's own past mean out of its innovation.

    A steady source leaves a steady innovation, so one that weakens shows as a negative residual.
    The mean is of earlier frames only, which keeps white noise white (recursive residuals:
    Brown, Durbin and Evans). A pixel that returns from a gap is not used until the filter has
    caught up with what happened there meanwhile.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        size = int(np.prod(shape))
        self.shape = shape
        self.arrays = {
            "mean": np.zeros(size),
            "precision": np.zeros(size),  # of the mean
            "spread": np.ones(size, np.float32),  # recent variance of the standard residual
            "missed": np.zeros(size, np.int8),  # frames in a row
            "wait": np.zeros(size, np.int8),
        }

    def update(self, innovation: np.ndarray, sd: np.ndarray | float, skipped: int) -> Residuals:
        """Take in a frame that follows `skipped` absent ones."""
        out = Residuals(np.empty(self.shape, np.float32), *np.empty((2, *self.shape)))
        _update(
            np.ascontiguousarray(innovation, float).ravel(),
            np.full(self.shape, sd, float).ravel(),
            skipped,
            tuple(self.arrays.values()),
            tuple(array.ravel() for array in out),
        )
        return out


@kernel
def _update(innovation: np.ndarray, sd: np.ndarray, skipped: int, past: tuple, out: tuple) -> None:
    mean, precision, spread, missed, wait = past
    standard, raw, weight = out
    for i in range(len(innovation)):
        standard[i] = raw[i] = weight[i] = 0.0
        gap = min(missed[i] + skipped, _LONGEST_WAIT + 1)
        if not (np.isfinite(innovation[i]) and 0 < sd[i] < np.inf):
            missed[i] = gap + 1
            continue
        missed[i] = 0
        wait[i] = max(wait[i] - 1, gap - 1, 0)
        if wait[i]:
            continue
        variance = sd[i] ** 2
        if precision[i] == 0:
            mean[i], precision[i] = innovation[i], 1 / variance
            continue
        raw[i] = innovation[i] - mean[i]
        weight[i] = precision[i] / (1 + variance * precision[i])
        root = np.sqrt(weight[i])
        limit = _CLIP * np.sqrt(max(spread[i], 1.0))
        clipped = min(max(raw[i] * root, -limit), limit)
        standard[i] = clipped
        share = variance * weight[i]  # of the past in the new mean
        mean[i] += (1 - share) * clipped / root
        spread[i] += (1 - share) * (clipped**2 - spread[i])
        precision[i] = (1 - 1 / _MEMORY) * precision[i] + 1 / variance
