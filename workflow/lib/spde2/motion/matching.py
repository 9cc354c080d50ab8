"""What one pair of frames says of the flow between them.

If a guess of the flow is wrong by δv, the later frame differs from the earlier one, carried along,
by −δv·∇x dt. That equation is taken in bands of wavelength (Lucas and Kanade). As in estimating a
delay, its information is set by the coherence ρ of the two frames, band by band and place by place.
Noise, a change of light or a wrong match have none beyond chance, and so say nothing.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft

from spde2.motion import warp
from spde2.motion.tuning import TUNING
from spde2.numerics.arrays import Map, Velocity, Wrap
from spde2.numerics.blur import blur
from spde2.support.jit import kernel

_BANDS = 4  # between Gaussians about 1, 2.2, 4.6, 9.2 and 18 cells wide
_LEAST_MISFIT = 1e-3  # as a share of a band's variance: what interpolation itself gets wrong


@dataclass(frozen=True)
class Image:
    """A frame, with zero where it was not seen."""

    values: Map
    weight: Map  # from 0 to 1


@dataclass(frozen=True)
class Match:
    """How two frames agree along a guess of the flow."""

    normal: Map  # (5, n₀, n₁): A₀₀, A₀₁, A₁₁, b₀, b₁ of the normal equations  A v = b
    score: float  # the information that the frames share, Σ −½ log(1 − ρ²)


@cache
def grains() -> list[float]:
    """The cells for each independent number in each band of white noise: Bartlett's Σρ²."""
    impulse = np.zeros((2 ** (_BANDS + 4),) * 2)
    impulse[0, 0] = 1
    found, fine = [], blur(impulse, wrap=True)
    for band in range(_BANDS):
        coarse = blur(fine, 2 ** (band + 1), wrap=True)
        power = np.abs(scipy.fft.fft2(fine - coarse)) ** 2
        found.append(float(np.mean(power**2) / np.mean(power) ** 2))
        fine = coarse
    return found


def match(before: Image, after: Image, guess: Velocity, dt: float, wrap: Wrap) -> Match:
    """The normal equations of the flow, linearised about `guess`."""
    shape, dtype, wrap = after.values.shape, after.values.dtype, warp.each_axis(wrap)
    origin = warp.origins(guess, dt, wrap)
    cover = warp.linear(before.weight, origin, wrap)
    carried = warp.linear(before.values * before.weight, origin, wrap) / np.maximum(cover, 1e-6)
    # Both frames get the same mask, so that an edge of it can never look like motion.
    weight = after.weight * np.maximum(2 * cover - 1, 0)
    weight *= np.maximum(1 - 2 * warp.beyond(origin, shape, wrap), 0)
    count = float(weight.sum(dtype=float))
    normal, score = np.zeros((5, *shape), dtype), 0.0
    sums = [blur(part, wrap=wrap) for part in (weight * carried, weight * after.values, weight)]
    fine = [total / (sums[2] + 1e-6) for total in sums[:2]]
    tuned = TUNING.pliancy, TUNING.significance, TUNING.window
    for band in range(_BANDS):
        hole, grain = 2 ** (band + 1), grains()[band]
        if count < TUNING.significance**2 * grain:
            break
        sums = [blur(total, hole, wrap=wrap) for total in sums]
        coarse = [total / (sums[2] + 1e-6) for total in sums[:2]]
        a, b = fine[0] - coarse[0], fine[1] - coarse[1]
        moments = np.array([weight * (a + b) ** 2, weight * (a - b) ** 2, weight])
        floor = _LEAST_MISFIT * float(moments[0].sum(dtype=float)) / (4 * count) + 1e-12
        local = [blur(blur(m, hole, wrap=wrap), 2 * hole, wrap=wrap) for m in moments]
        most = count / grain
        score += _add_band(a, b, weight, tuple(local), floor, most, dt, grain, tuned, wrap, normal)
        fine = coarse
    return Match(shifted(normal, guess), score)


def shifted(normal: Map, by: Velocity) -> Map:
    """Turn the normal equations of δv into those of δv + `by`."""
    a, b, d, left, right = normal
    return np.array([a, b, d, left + a * by[0] + b * by[1], right + b * by[0] + d * by[1]])


def best_shift(before: Image, after: Image, wrap: Wrap) -> tuple[int, int] | None:
    """The one shift, in whole cells, at which the frames' detail agrees best, if beyond chance."""
    window = after.values.shape
    shape = [
        n if wraps else scipy.fft.next_fast_len(n + n // 2, real=True)
        for n, wraps in zip(window, warp.each_axis(wrap), strict=True)
    ]

    def spectra(image: Image) -> Map:
        detail = _detail(image, wrap)
        return scipy.fft.rfft2(np.array([detail, detail * detail]), shape)

    product, square = scipy.fft.irfft2(spectra(after) * spectra(before).conj(), shape)
    # Under chance, Σab has the variance Σa²b² times the cells that share one number.
    z = product / np.sqrt(grains()[0] * (np.maximum(square, 0) + 0.01 * square.max()) + 1e-30)
    lags = np.meshgrid(*(np.rint(np.fft.fftfreq(n) * n) for n in shape), indexing="ij")
    near = (np.abs(lags[0]) < window[0] / 2) & (np.abs(lags[1]) < window[1] / 2)
    best = np.argmax(np.where(near, product, -np.inf))
    return (
        (int(lags[0].flat[best]), int(lags[1].flat[best]))
        if z.flat[best] > 2 * TUNING.significance
        else None
    )


def _detail(image: Image, wrap: Wrap) -> Map:
    """The finest band over its local size, so that calm and busy places count alike."""
    sums = [blur(part, wrap=wrap) for part in (image.values * image.weight, image.weight)]
    wider = [blur(total, 2, wrap=wrap) for total in sums]
    band = image.weight * (sums[0] / (sums[1] + 1e-6) - wider[0] / (wider[1] + 1e-6))
    size = blur(blur(band * band, 2, wrap=wrap), 4, wrap=wrap)
    return band / np.sqrt(size + 0.01 * size.mean() + 1e-12)


@kernel
def _add_band(
    a: Map,
    b: Map,
    weight: Map,
    local: tuple[Map, ...],  # means of (a + b)², (a − b)² and 1, each times the weight
    floor: float,
    most: float,  # the independent numbers in the whole band
    dt: float,
    grain: float,
    tuned: tuple[float, float, float],
    wrap: warp.Wraps,
    normal: Map,
) -> float:
    """Add one band's equations to `normal`, and return its part of the score."""
    (rows, columns), score, (pliancy, significance, window) = a.shape, 0.0, tuned
    for i in range(rows):
        above, below = (i - 1) % rows, (i + 1) % rows
        if not wrap[0]:
            above, below = max(i - 1, 0), min(i + 1, rows - 1)
        for j in range(columns):
            if weight[i, j] <= 0:
                continue
            cover = local[2][i, j]
            shared, misfit = local[0][i, j] / cover, local[1][i, j] / cover + floor
            misfit += pliancy / 4 * shared
            chance = significance / np.sqrt(min(window * cover, most))
            coherence = (shared - misfit) / (shared + misfit)
            if coherence <= chance:
                continue
            coherence = (coherence - chance) / (1 - chance)
            left = j - 1 if j else columns - 1 if wrap[1] else 0
            right = j + 1 if j + 1 < columns else 0 if wrap[1] else j
            # Of the mean slope's variance, the share 2ρ/(1 + ρ) is pattern and the rest noise.
            lever = dt / 4 * 2 * coherence / (1 + coherence)
            down = lever * (a[below, j] - a[above, j] + b[below, j] - b[above, j])
            across = lever * (a[i, right] - a[i, left] + b[i, right] - b[i, left])
            precision = weight[i, j] / (grain * misfit)
            normal[0, i, j] += precision * down * down
            normal[1, i, j] += precision * down * across
            normal[2, i, j] += precision * across * across
            normal[3, i, j] += precision * down * (a[i, j] - b[i, j])
            normal[4, i, j] += precision * across * (a[i, j] - b[i, j])
            score -= weight[i, j] / grain * 0.5 * np.log(1 - coherence * coherence)
    return score
