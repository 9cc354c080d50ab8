"""From innovations to residuals that, in a quiet scene, have mean 0 and an even variance."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spde2.detection.separable import apply
from spde2.jit import kernel

_MEAN_MEMORY, _NOISE_MEMORY = 500, 30  # frames
_ROUGH = 1.3  # a frame this much rougher than usual round a pixel has its weight lowered there
_NOISE_RISE = 4.0  # the most that one frame counts for in the usual noise, as a variance ratio
# A pixel counts for at most this many standard deviations, or times the mean of its neighbours.
# The limit falls as the share of pixels past the first rises above that of normal noise.
_CLIP, _WILD_SHARE = (3.0, 2.0), (0.003, 0.008)
_QUIET_QUANTILE = 0.1
_LONGEST_WAIT = 6  # frames


class Residuals(NamedTuple):
    """One frame. All three are zero at a pixel that is not used."""

    standard: np.ndarray  # in standard deviations
    raw: np.ndarray  # in the cube's units
    weight: np.ndarray  # 1 / variance of `raw`


class Pixels:
    """Takes each pixel's own past mean out of its innovation, and divides by its noise.

    A steady source leaves a steady innovation, so one that weakens shows as a negative residual.
    The mean is of earlier frames only, which keeps white noise white (recursive residuals).

    Noise is measured by roughness from pixel to pixel, usual and present, which a source hardly
    has. So noisy land and outliers are damped, and a source is not, however loud. The filter's own
    map of the noise would not do: it rises where a source is. It gives only the lower bound.

    A pixel that returns from a gap is not used until the filter has caught up with it.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        size = int(np.prod(shape))
        self.shape = shape
        self.arrays: dict[str, np.ndarray] = {
            "mean": np.zeros(size),
            "count": np.zeros(size, np.float32),  # of the frames in the mean
            "noise": np.ones(size, np.float32),  # usual variance, over the lower bound's
            "missed": np.zeros(size, np.int8),  # frames in a row
            "wait": np.zeros(size, np.int8),
            "wild": np.zeros(2),  # recent counts of pixels past the limit, and of all
        }
        line = sum(length > 2 for length in shape) < 2
        # A second difference along one axis alone would take too much of a source for roughness.
        bend, window = ([1, -4, 6, -4, 1], 9) if line else ([1, -2, 1], 3)
        self._bend = [_stencil(length, bend, norm=2) for length in shape]
        self._window = [_stencil(length, [1] * window, norm=1) for length in shape]
        self._near = [_stencil(length, [1] * 3, norm=1) for length in shape]
        self._own_share = np.float32(1 / np.prod(np.minimum(shape, 3)))

    def update(self, innovation: np.ndarray, sd: np.ndarray | float, skipped: int) -> Residuals:
        """Take in a frame with some data, that follows `skipped` absent ones."""
        past, size = tuple(self.arrays.values())[:5], innovation.size
        innovation = np.ascontiguousarray(innovation, float).ravel()
        least = _least(np.broadcast_to(sd, self.shape).ravel(), innovation)
        standard, used = np.empty((2, size), np.float32)
        _centre(innovation, least, skipped, past, standard, used)
        raw = standard * np.float64(least)
        roughness = apply(self._window, apply(self._bend, standard) ** 2)
        if not used.all():
            roughness /= np.maximum(apply(self._window, used), 0.25)
        _standardise(innovation, roughness, past, standard, used)
        self._despeckle(standard, int(np.count_nonzero(used)))
        weight = used / np.float64(least) ** 2
        return Residuals(*(array.reshape(self.shape) for array in (standard, raw, weight)))

    def _despeckle(self, standard: np.ndarray, count: int) -> None:
        neighbours = apply(self._near, standard) - self._own_share * standard
        limit = np.maximum(np.abs(neighbours), 1)
        wild = self.arrays["wild"]
        wild *= 1 - 1 / _MEAN_MEMORY
        wild += np.count_nonzero(np.abs(standard) > _CLIP[0] * limit), count
        limit *= float(np.interp(wild[0] / max(wild[1], 1), _WILD_SHARE, _CLIP))
        np.clip(standard, -limit, limit, out=standard)


def _least(sd: np.ndarray, innovation: np.ndarray) -> float:
    """The filter's standard deviation in the quiet part of the scene."""
    seen = sd[np.isfinite(innovation)]
    sample = seen[:: 1 + len(seen) // 1000]
    rank = int(_QUIET_QUANTILE * len(sample))
    return float(np.partition(sample, rank)[rank])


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
def _centre(
    innovation: np.ndarray,
    least: float,
    skipped: int,
    past: tuple,
    out: np.ndarray,
    used: np.ndarray,
) -> None:
    mean, count, _, missed, wait = past
    for i in range(len(innovation)):
        out[i] = used[i] = 0.0
        gap = min(missed[i] + skipped, _LONGEST_WAIT + 1)
        if not np.isfinite(innovation[i]):
            missed[i] = gap + 1
            continue
        missed[i] = 0
        wait[i] = max(wait[i] - 1, gap - 1, 0)
        if wait[i]:
            continue
        if count[i] == 0:
            mean[i], count[i] = innovation[i], 1
            continue
        residual = (innovation[i] - mean[i]) / least * np.sqrt(count[i] / (count[i] + 1))
        out[i], used[i] = min(max(residual, -1e12), 1e12), 1.0  # its square must stay finite


@kernel
def _standardise(
    innovation: np.ndarray, roughness: np.ndarray, past: tuple, out: np.ndarray, used: np.ndarray
) -> None:
    """Scale `out`, and turn `used` into each pixel's weight."""
    mean, count, noise, _, _ = past
    for i in range(len(innovation)):
        if not used[i]:
            continue
        before = max(noise[i], 1.0)
        first = count[i] < 3  # there is no usual noise yet for a frame to stand out from
        counted = roughness[i] if first else min(roughness[i], _NOISE_RISE * before)
        noise[i] += (counted - noise[i]) / min(count[i], _NOISE_MEMORY)
        usual = max(noise[i], 1.0)
        variance = max(usual, roughness[i] / _ROUGH**2)
        out[i] /= np.sqrt(variance)
        used[i] = 1 / variance
        count[i] = min(count[i] + 1, _MEAN_MEMORY)
        mean[i] += np.sqrt(usual / variance) * (innovation[i] - mean[i]) / count[i]
