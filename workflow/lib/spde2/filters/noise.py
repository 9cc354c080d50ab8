"""The pixel filter's observation noise: as the model states it, or learned for each pixel.

A large innovation v has two possible causes, which call for opposite gains: noise, or real change.
They are told apart by d, the error of the forecast that simply carries the last frame on. Under
noise, filtering pays and |d| exceeds |v|; under real change it does not. So each pixel keeps fading
sums of v², |v| and |d|. The first gives its total variance, and the other two the share θ of it
that is noise. The rest is put down to the field, as a local factor on its covariance.

All arrays cover the padded grid, which wraps around.
"""

from dataclasses import dataclass, replace

import numpy as np

from spde2.filters.state import ErrorSums, Innovation, Levels, PixelState, Residual
from spde2.filters.tuning import TUNING
from spde2.models.spectral import START, Spectral
from spde2.numerics.arrays import Field, Level, Map, Mask
from spde2.numerics.blur import SPLINE, TRIANGLE, blur, widen
from spde2.numerics.pointwise import pointwise
from spde2.numerics.quantiles import largest_normal

_BLURRED_PIXELS = 256 / 70  # along each axis: 1/Σw² for the weights w of the blur `SPLINE`


@dataclass(frozen=True)
class Weighed:
    """What a frame's innovation says of its noise."""

    state: PixelState  # with the levels that it calls for
    variance: Level  # R, for this frame's update
    inliers: Map  # 1 where a pixel was seen, falling to 0 as it proves an outlier


class StatedNoise:
    """The model's own noise: even, or times the square of a frame's `relative_noise`.

    Beside unseen cells the filter's covariance is too rough for data with next to no noise. There
    the noise is at least a small share of what the forcing adds in a step.
    """

    def __init__(self, spectral: Spectral) -> None:
        self._least = TUNING.least_level * spectral.total(spectral.system(1.0).noise.field)

    def start(self, state: PixelState) -> PixelState:
        return state

    def weigh(self, prior: PixelState, innovation: Innovation, stated: Level) -> Weighed:
        if not innovation.seen.all():
            stated = np.clip(stated, self._least, None).astype(innovation.variance.dtype)
        return Weighed(prior, stated, innovation.seen.astype(innovation.variance.dtype))


class LearnedNoise:
    """The stated noise and the field's variance, each times a level that the innovations set."""

    def start(self, state: PixelState) -> PixelState:
        zero = np.zeros_like(state.moments.variance)
        return replace(
            state,
            levels=Levels(zero + 1, zero + 1, zero),
            residual=Residual(np.zeros_like(state.moments.field), zero),
            errors=ErrorSums(zero, zero, zero, zero),
        )

    def weigh(self, prior: PixelState, innovation: Innovation, stated: Level) -> Weighed:
        """Learn from this frame first, so that its own update already has the new levels."""
        assert prior.residual and prior.errors
        inflation = outlier_inflation(innovation)
        errors, levels = prior.errors, prior.levels
        if prior.lead != START:
            modelled = prior.moments.variance + stated
            errors = _with_frame(errors, innovation, inflation, prior.residual, modelled)
            retained: Level = 1.0
            if prior.velocity is not None:
                retained = _interpolated_variance(prior.velocity[0], prior.velocity[1], prior.lead)
            levels = _levels(errors, stated / modelled, retained)
        levels = replace(levels, support=np.maximum(levels.support, innovation.seen))
        noise = _inflated(innovation.variance, inflation, levels.noise, stated)
        inliers = innovation.seen / inflation**2
        return Weighed(replace(prior, errors=errors, levels=levels), noise, inliers)


Noise = StatedNoise | LearnedNoise


def stated_variance(spectral: Spectral, relative: Map | None) -> Level:
    """The white observation noise's variance, by the model and a frame's `relative_noise`."""
    white, basis = spectral.white_noise, spectral.basis
    if relative is None:
        return white
    return white * basis.embed(np.where(relative > 0, relative, 1) ** 2, 1.0, basis.precision)


def outlier_inflation(innovation: Innovation) -> Map:
    """The factor, 1 or more, on the variance of a pixel that stands out from its neighbours.

    With z² = v²/S and z̄² its neighbours' mean, that is  max(z² / (limit² · max(z̄², 1)), 1)².
    Change that neighbours share is never an outlier, so a new plume is followed at once.
    The limit is Bonferroni's for as many pixels as the grid has, as in Grubbs's test.
    """
    square, log, seen = _standardised(innovation.value, innovation.seen, innovation.variance)
    logs, counts = (blur(each, 1, TRIANGLE, wrap=True) for each in (log, seen))
    limit = largest_normal(seen.size, TUNING.outlier_level)
    return _against_neighbours(square, log, seen, logs, counts, limit)


def paired(inliers: Map, known: Map) -> Map:
    """How far a pixel is an inlier now, and what the flow has brought there was one last time.

    It is a ramp, since a threshold would turn rounding into a change of the estimate.
    """
    return inliers * np.clip(2 * known - 1, 0, 1)


@pointwise
def _standardised(value: Field, seen: Mask, variance: Map) -> tuple[Map, Map, Map]:
    square = np.minimum(np.abs(value) / np.sqrt(variance), 1e8) ** 2
    # Neighbours are averaged in logarithms, so that one outlier does not excuse the next.
    return square, np.log(1 + square), seen.astype(square.dtype)


@pointwise
def _against_neighbours(
    square: Map, log: Map, seen: Map, logs: Map, counts: Map, limit: float
) -> Map:
    own = 0.5**square.ndim  # a pixel's weight in its own blur
    usual = np.exp((logs - own * log) / np.maximum(counts - own * seen, 1e-3)) - 1
    return np.clip(square / (limit**2 * np.maximum(usual, 1)), 1, 1e8) ** 2


@pointwise
def _inflated(variance: Map, inflation: Map, level: Level, noise: Level) -> Map:
    """The R that makes the innovation's variance S `inflation` times as large."""
    return level * noise + (inflation - 1) * variance


def _with_frame(
    old: ErrorSums, innovation: Innovation, inflation: Map, residual: Residual, modelled: Map
) -> ErrorSums:
    """The sums after a frame. `modelled` is v's variance if every level were one."""
    quick, slow = (float(np.exp(-1 / n)) for n in (TUNING.level_memory, TUNING.cause_memory))

    @pointwise
    def add(value: Field, variance: Map, seen: Mask, inflation: Map, last: Field, known: Map,
            modelled: Map, *sums: Map) -> tuple[Map, ...]:  # fmt: skip
        size = np.abs(value)
        square = size**2 / np.sqrt(inflation)
        # d is known only where two frames pair up. No frame's |v| counts for more than 2.
        weight = seen * paired(inflation**-2, known) / np.sqrt(variance + square / 4)
        terms = (square / modelled, seen, weight * size, weight * np.abs(value - last))
        fading = slow + (quick - slow) * seen.astype(size.dtype)
        fadings = (fading, fading, slow, slow)
        return tuple(f * total + term for f, total, term in zip(fadings, sums, terms, strict=True))

    now = (innovation.value, innovation.variance, innovation.seen, inflation)
    sums = (old.square, old.count, old.filtered, old.unfiltered)
    return ErrorSums(*add(*now, residual.value, residual.known, modelled, *sums))


@pointwise
def _interpolated_variance(down: Map, across: Map, dt: float) -> Map:
    """The variance of unit white noise after a cubic spline's shift: about ¾ an axis at worst."""
    f, g = (shift - np.floor(shift) for shift in (dt * down, dt * across))
    return (1 - f * (1 - f)) * (1 - g * (1 - g))


def _levels(errors: ErrorSums, stated_share: Map, retained: Level) -> Levels:
    """The levels that the sums call for.

    `stated_share` is the θ that the model states, and `retained` the share of the last frame's
    noise that reaches d.
    """
    square, count = (blur(sums, 1, TRIANGLE, wrap=True) for sums in (errors.square, errors.count))
    wide_square, wide_count = widen(square, wrap=True), widen(count, wrap=True)
    total = _total_level(square, count, wide_square, wide_count)
    v, d = (blur(sums, 1, SPLINE, wrap=True) for sums in (errors.filtered, errors.unfiltered))
    noise, field = _split(total, _noise_share(v, d, retained, stated_share), stated_share, v)
    return Levels(noise, field, wide_count / (wide_count + TUNING.prior_frames))


@pointwise
def _total_level(square: Map, count: Map, wide_square: Map, wide_count: Map) -> Map:
    """The mean of v² over its modelled variance, shrunk towards that of the surroundings."""
    around, prior = (wide_square + 1e-3) / (wide_count + 1e-3), TUNING.prior_frames
    return np.maximum((square + prior * around) / (count + prior), TUNING.least_level)


@pointwise
def _noise_share(v: Map, d: Map, retained: Level, stated: Map) -> Map:
    """Solve  d²/v² − 1 = retained · θ²/(θ + (1 − θ) u)  for θ, and shrink it towards `stated`.

    u is the share of the field's error that a pixel's neighbours cannot reveal. `least_share` keeps
    the root's slope finite at zero, where the gain would otherwise feed on its own rounding.
    """
    excess, u = np.clip((d / (v + 1e-9)) ** 2 - 1, 0, 100) / retained, TUNING.unshared_error
    half = excess * ((1 - u) / 2)
    share = half + np.sqrt(half * half + excess * u + TUNING.least_share**2)
    return np.minimum((v * share + TUNING.prior_frames * stated) / (v + TUNING.prior_frames), 1)


@pointwise
def _split(total: Map, share: Map, stated: Map, frames: Map) -> tuple[Map, Map]:
    """The levels of the noise and of the field, whose variances add up to the total.

    Where noise rules, the field's share f = 1 − θ is a small difference of large numbers. It is
    shrunk by f²/(f² + its sampling variance) towards a floor that stays under the model's own.
    """
    sampling_variance = share**2 / (frames * _BLURRED_PIXELS**total.ndim + 1)
    weight = (1 - share) ** 2 / ((1 - share) ** 2 + sampling_variance)
    floor = np.minimum(total * np.maximum(1 - share, TUNING.least_field), 1 - stated)
    field = weight * total * (1 - share) + (1 - weight) * floor
    noise = np.maximum(total - field, TUNING.least_share * total) / stated
    return noise, np.maximum(field / np.maximum(1 - stated, 1e-6), TUNING.least_level)
