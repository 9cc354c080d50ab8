"""From innovations to residuals that, in a quiet scene, have mean 0."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spde2.data.grid import FloatArray
from spde2.detection.separable import Single
from spde2.detection.speckle import Speckle
from spde2.detection.tuning import TUNING
from spde2.numerics.arrays import Map
from spde2.support.jit import kernel

_SETTLING = 4  # frames, before which a pixel has no usual variance to stand out from
_LONGEST_LAG = 100  # frames
_LARGEST = 1e12  # of a residual, so that the square of a match is finite in single precision


class Past(NamedTuple):
    """What is kept of each pixel, flattened."""

    mean: Single  # of the innovation
    variance: Single  # about that mean
    noise: Single  # the mean of its relative noise, where the cube gives that
    frames: Single  # in those
    lag: NDArray[np.int8]  # frames by which the filter is behind, for want of data


class Residuals(NamedTuple):
    """One frame."""

    value: Single  # zero at a pixel that is not used
    variance: Single  # the usual one
    used: NDArray[np.bool_]
    kept: Single  # the share of its variance that a pixel keeps, if it is scaled down


class Pixels:
    """Takes each pixel's own past mean out of its innovation.

    A steady source leaves a steady innovation, so one that weakens shows as a negative residual.
    The mean is of earlier frames only, which keeps white noise white (recursive residuals).

    A pixel back from a gap of g frames has g more frames' errors in its innovation, and g more
    frames of any steady source. It is scaled down by as much, until the filter has caught up.
    So is a pixel that the cube says is noisier than it usually is.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        size = int(np.prod(shape))
        self.shape = shape
        mean, variance, noise, count = (np.zeros(size, np.float32) for _ in range(4))
        self.past = Past(mean, variance, noise, count, np.zeros(size, np.int8))
        self.speckle = Speckle(shape)

    def update(
        self,
        innovation: FloatArray,
        relative_noise: Map | None,
        unit: float,
        least: float,
        skipped: int,
    ) -> Residuals:
        """Take in a frame that follows `skipped` absent ones. Results are in multiples of `unit`.

        No pixel is taken to have a variance under `least`.
        """
        value, variance, kept = np.empty((3, *self.shape), np.float32)
        used = np.empty(self.shape, bool)
        flat = np.ascontiguousarray(innovation, float).ravel()
        least = max(least, self.typical_variance())
        out = Residuals(value.ravel(), variance.ravel(), used.ravel(), kept.ravel())
        noise = None if relative_noise is None else np.array(relative_noise, np.float32).ravel()
        limits = TUNING.mean_memory, TUNING.noise_memory, TUNING.most_shift
        _centre(flat, noise, 1 / unit, least, skipped, limits, self.past, out)
        self.speckle.damp(value, variance)
        return Residuals(value, variance, used, kept)

    def typical_variance(self) -> float:
        """The median pixel's variance."""
        stride = 1 + len(self.past.frames) // 20_000
        known = self.past.variance[::stride][self.past.frames[::stride] > 1]
        return float(np.median(known)) if known.size else 0.0


@kernel
def _centre(
    innovation: FloatArray,
    noise: Single | None,
    scale: float,
    least: float,
    skipped: int,
    limits: tuple[float, float, float],
    past: Past,
    out: Residuals,
) -> None:
    """Write each pixel's recursive residual to `out`, and move its past on."""
    mean_memory, noise_memory, most_shift = limits
    for i in range(len(innovation)):
        mean, variance = past.mean[i], max(past.variance[i], least)
        out.value[i], out.variance[i], out.used[i], out.kept[i] = 0.0, variance, False, 0.0
        lag, count = min(past.lag[i] + skipped, _LONGEST_LAG), past.frames[i]
        if not np.isfinite(innovation[i]):
            past.lag[i] = lag + 1 if count else 0
            continue
        past.lag[i] = 2 * lag // 3
        residual = min(max(innovation[i] * scale - mean, -_LARGEST), _LARGEST)
        past.frames[i] = min(count + 1, mean_memory)
        noisier = 1.0
        if noise is not None:
            noisier = max(noise[i] / past.noise[i], 1.0) if past.noise[i] else 1.0
            past.noise[i] += (
                (noise[i] - past.noise[i]) / min(count + 1, noise_memory)
                if past.noise[i]
                else noise[i]
            )
        if count == 0:
            past.mean[i] = residual
            continue
        # Var(residual) = σ²(1 + 1/count + lag²) + (lag·mean)²
        widening = 1 + 1 / count
        if lag:
            widening += lag * lag * (1 + mean * mean / variance)
        standard = residual / (noisier * np.sqrt(widening))
        out.value[i], out.used[i] = standard, True
        out.kept[i] = (1 + 1 / count) / widening
        if count <= _SETTLING:
            out.variance[i] = max(variance, standard * standard)
        elif standard * standard > most_shift**2 * variance:
            standard = np.copysign(most_shift * np.sqrt(variance), standard)
        past.mean[i] += standard / np.sqrt(count * (count + 1))
        past.variance[i] += (standard * standard - past.variance[i]) / min(count, noise_memory)
