"""The pixel filter's noise: as the model and the cube state it, or learned for each pixel.

Large innovations v have two causes, which call for opposite gains. They are told apart by d, the
error of the forecast that believes the last frame entirely. Under noise, filtering pays and |d|
exceeds |v|; under real change it does not. What noise does not explain is put down to the field,
as a local factor on its covariance.

All arrays cover the padded grid, which wraps around.
"""

from dataclasses import dataclass, replace

import numpy as np

from spde2.filters.state import ErrorSums, Innovation, Levels, PixelState, Residual
from spde2.models.spectral import START, Spectral
from spde2.numerics.arrays import Field, Level, Map, Mask
from spde2.numerics.blur import SPLINE, TRIANGLE, blur, widen
from spde2.numerics.pointwise import pointwise

_OUTLIER = 4.0  # standard deviations from which a lone pixel is discounted
_MEMORY = 0.8  # the weight that the past keeps when a pixel is seen again
_MEMORY_UNSEEN = 0.95
_PRIOR = 0.02  # frames' worth of belief in the level of the wider neighbourhood
_SUPPORT = 0.1  # frames' worth of data nearby, at which a level is half believed
_LEAST_NOISE = 0.01  # as a share of the innovation's variance
# A learned share of noise this small cannot be told from none. Taking it for none would give θ an
# infinite slope at zero, through which the gain feeds on its own rounding errors.
_UNRESOLVED = 0.05
_LEAST_FIELD = 0.2  # of the innovation's variance, where that is less than the model's own
_LEAST_LEVEL = 0.01  # of the model's own: a dry place is not known better than the solver works
_ROUGH = 2.0  # white noise has up to this many times the variance of its detail
_OWN = 0.3  # the share of the field's error that a pixel's neighbours cannot reveal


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
        self._least = _LEAST_NOISE * spectral.total(spectral.system(1.0)[8])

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
        assert prior.residual and prior.errors
        inflation = outlier_inflation(innovation)
        inliers = innovation.seen / inflation**2
        if prior.lead != START:
            modelled = prior.moments.variance + stated
            errors = _summed(prior.errors, innovation, inflation, prior.residual, modelled)
            retained: Level = 1.0
            if prior.velocity is not None:
                retained = _interpolated_variance(prior.velocity[0], prior.velocity[1], prior.lead)
            levels = _levels(errors, stated / modelled, retained)
            if prior.moments.source:
                levels = _no_smoother_than_white(levels, innovation, stated, prior.moments.variance)
            prior = replace(prior, errors=errors, levels=levels)
        support = np.maximum(prior.levels.support, innovation.seen)
        prior = replace(prior, levels=replace(prior.levels, support=support))
        noise = _discounted(innovation.variance, inflation, prior.levels.noise, stated)
        return Weighed(prior, noise, inliers)


Noise = StatedNoise | LearnedNoise


def stated_variance(spectral: Spectral, relative: Map | None) -> Level:
    """Of the white observation noise, by the model and a frame's `relative_noise`."""
    white, basis = spectral.white_noise, spectral.basis
    if relative is None:
        return white
    return white * basis.embed(np.where(relative > 0, relative, 1) ** 2, 1.0, basis.precision)


def outlier_inflation(innovation: Innovation) -> Map:
    """≥ 1: how many times its variance a pixel deserves that stands out from its neighbours.

    Change that neighbours share is never an outlier, so that a new plume is followed at once.
    """
    square, log, count = _surprise(innovation.value, innovation.seen, innovation.variance)
    logs, counts = (blur(each, 1, TRIANGLE, wrap=True) for each in (log, count))
    return _lone(square, log, count, logs, counts)


def paired(inliers: Map, known: Map) -> Map:
    """How far a pixel is an inlier now, and what the flow has brought there was one last time.

    It is a ramp, since a threshold would turn rounding into a change of the estimate.
    """
    return inliers * np.clip(2 * known - 1, 0, 1)


@pointwise
def _surprise(value: Field, seen: Mask, variance: Map) -> tuple[Map, Map, Map]:
    square = np.minimum(np.abs(value) / np.sqrt(variance), 1e8) ** 2
    # Neighbours are averaged in logarithms, so that one outlier does not excuse the next.
    return square, np.log(1 + square), seen.astype(square.dtype)


@pointwise
def _lone(square: Map, log: Map, count: Map, logs: Map, counts: Map) -> Map:
    own = 0.5**square.ndim
    usual = np.exp((logs - own * log) / np.maximum(counts - own * count, 1e-3)) - 1
    return np.clip(square / (_OUTLIER**2 * np.maximum(usual, 1)), 1, 1e8) ** 2


@pointwise
def _discounted(variance: Map, inflation: Map, level: Level, noise: Level) -> Map:
    return level * noise + (inflation - 1) * variance


@pointwise
def _interpolated_variance(v: Map, u: Map, dt: float) -> Map:
    """Of unit white noise after a cubic spline's shift: about ¾ on each axis at half a cell."""
    down, across = (shift - np.floor(shift) for shift in (dt * v, dt * u))
    return (1 - down * (1 - down)) * (1 - across * (1 - across))


def _summed(
    old: ErrorSums, innovation: Innovation, inflation: Map, residual: Residual, modelled: Map
) -> ErrorSums:
    """The sums after a frame. `modelled` is v's variance if every level were one."""

    @pointwise
    def add(value: Field, variance: Map, seen: Mask, inflation: Map, last: Field, known: Map,
            modelled: Map, *sums: Map) -> tuple[Map, ...]:  # fmt: skip
        size = np.abs(value)
        square = size**2 / np.sqrt(inflation)
        # d is known where a pixel is an inlier now and was one last time.
        weight = seen * paired(inflation**-2, known) / np.sqrt(variance + square / 4)
        terms = (square / modelled, seen, weight * size, weight * np.abs(value - last))
        # Which cause is at work changes more slowly than how large it is.
        fading = _MEMORY_UNSEEN + (_MEMORY - _MEMORY_UNSEEN) * seen.astype(size.dtype)
        fadings = (fading, fading, _MEMORY_UNSEEN, _MEMORY_UNSEEN)
        return tuple(f * total + term for f, total, term in zip(fadings, sums, terms, strict=True))

    now = (innovation.value, innovation.variance, innovation.seen, inflation)
    sums = (old.square, old.count, old.filtered, old.believed)
    return ErrorSums(*add(*now, residual.value, residual.known, modelled, *sums))


def _levels(errors: ErrorSums, modelled_share: Map, retained: Level) -> Levels:
    """`modelled_share` is the part of the innovation's variance that the model calls noise.

    `retained` is the part of the last frame's noise variance that reaches d.
    """
    square, count = (blur(sums, 1, TRIANGLE, wrap=True) for sums in (errors.square, errors.count))
    wide_count = widen(count, wrap=True)
    total = _total_level(square, count, widen(square, wrap=True), wide_count)
    filtered, believed = (blur(s, 1, SPLINE, wrap=True) for s in (errors.filtered, errors.believed))
    share = _noise_share(filtered, believed, retained, modelled_share)
    return Levels(
        *_split(total, share, modelled_share, filtered), wide_count / (wide_count + _SUPPORT)
    )


def _no_smoother_than_white(
    levels: Levels, innovation: Innovation, stated: Level, variance: Map
) -> Levels:
    """Noise is white, so what the innovation's detail cannot account for is put down to the field.

    Which cause is at work is learned slowly. Without this, a new source would pass for noise.
    """
    seen = innovation.seen.astype(variance.dtype)
    smooth = blur(innovation.value, 1, TRIANGLE, True) / (blur(seen, 1, TRIANGLE, True) + 1e-6)
    detail = blur(seen * np.abs(innovation.value - smooth) ** 2 / stated, wrap=True)
    cover = blur(seen, wrap=True)
    noise = np.minimum(levels.noise, np.maximum(_ROUGH * detail / (cover + 1e-6), 1.0))
    noise = np.where(cover > 0.1, noise, levels.noise)
    field = levels.field + (levels.noise - noise) * stated / np.maximum(variance, 1e-20)
    return replace(levels, noise=noise, field=field)


@pointwise
def _total_level(square: Map, count: Map, wide_square: Map, wide_count: Map) -> Map:
    """The mean of v² over its modelled variance, drawn towards that of the surroundings."""
    around = (wide_square + 1e-3) / (wide_count + 1e-3)
    return np.maximum((square + _PRIOR * around) / (count + _PRIOR), _LEAST_LEVEL)


@pointwise
def _noise_share(filtered: Map, believed: Map, retained: Level, modelled: Map) -> Map:
    """θ, the share of v's variance that is noise:  d²/v² − 1 = θ²/(θ + (1 − θ) own)."""
    excess = np.clip((believed / (filtered + 1e-9)) ** 2 - 1, 0, 100) / retained
    half = excess * ((1 - _OWN) / 2)
    share = half + np.sqrt(half * half + excess * _OWN + _UNRESOLVED**2)
    return np.minimum((filtered * share + 0.1 * modelled) / (filtered + 0.1), 1)


@pointwise
def _split(total: Map, share: Map, modelled: Map, filtered: Map) -> tuple[Map, Map]:
    """The levels of the noise and of the field."""
    # Where noise rules, the field's part is a small difference of large numbers: believe it
    # only as far as it exceeds its own sampling error.
    doubt = 0.05 + 4 / 3.6**total.ndim / (filtered + 0.1)
    claim = np.square((1 - share) ** 2)
    belief = claim / (claim + (doubt * share) ** 2)
    otherwise = np.minimum(total * np.maximum(1 - share, _LEAST_FIELD), 1 - modelled)
    field = belief * total * (1 - share) + (1 - belief) * otherwise
    noise = np.maximum(total - field, _UNRESOLVED * total) / modelled
    return noise, np.maximum(field / np.maximum(1 - modelled, 1e-6), _LEAST_LEVEL)
