"""Adaptive noise: how noisy each pixel is, and how lively the field is there, learned as we go.

Large innovations v have two causes, which call for opposite gains. They are told apart by d,
the error of the forecast that believes the last frame entirely. Under noise, filtering pays and
|d| exceeds |v|; under real change it does not. What noise does not explain is put down to the
field, as a local factor on its covariance.

All arrays cover the padded grid, which wraps around.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from spde2.filters.state import ErrorSums, Innovation, Levels, PixelState, Residual, Weighed
from spde2.models.spectral import START, Spectral
from spde2.numerics.arrays import Level, Map
from spde2.numerics.blur import SPLINE, TRIANGLE, blur, widen
from spde2.numerics.pointwise import pointwise

_OUTLIER = 4.0  # standard deviations from which a lone pixel is discounted
_MEMORY = 0.8  # the weight that the past keeps when a pixel is seen again
_MEMORY_UNSEEN = 0.95
_PRIOR = 0.02  # frames' worth of belief in the level of the wider neighbourhood
_LEAST_NOISE = 0.01  # as a share of the innovation's variance
_LEAST_LEVEL = 1e-4  # of the model's own
_OWN = 0.3  # the share of the field's error that a pixel's neighbours cannot reveal


class StatedNoise:
    """The model's own noise: even, or times the square of a frame's `relative_noise`."""

    def __init__(self, spectral: Spectral) -> None:
        self._spectral = spectral

    def start(self, state: PixelState) -> PixelState:
        return state

    def variance(self, relative: Map | None) -> Level:
        """Of the white observation noise, by the model."""
        white, basis = self._spectral.white_noise, self._spectral.basis
        if relative is None:
            return white
        return white * basis.embed(np.where(relative > 0, relative, 1) ** 2, 1.0, basis.precision)

    def weigh(self, prior: PixelState, innovation: Innovation, stated: Level) -> Weighed:
        if prior.residual is None:
            return Weighed(prior, stated, innovation.seen)
        pairs = _pair(innovation.value, innovation.seen, 1.0, *vars(prior.residual).values())
        return Weighed(prior, stated + 0 * innovation.variance, *pairs)


class LearnedNoise(StatedNoise):
    def start(self, state: PixelState) -> PixelState:
        zero, nothing = np.zeros_like(state.moments.variance), np.zeros_like(state.moments.field)
        return replace(
            state,
            levels=Levels(*[zero + 1] * 3),
            residual=Residual(nothing, nothing),
            errors=ErrorSums(*[zero] * 4),
        )

    def weigh(self, prior: PixelState, innovation: Innovation, stated: Level) -> Weighed:
        assert prior.residual and prior.errors
        value, seen, variance = innovation.value, innovation.seen, innovation.variance
        inflation = outlier_factor(value, seen, variance)
        inliers, paired, change = _pair(value, seen, inflation, *vars(prior.residual).values())
        if prior.lead != START:
            modelled, share = _modelled(prior.moments.variance, stated)
            given = (value, change, seen, paired, inflation, variance, modelled)
            errors = ErrorSums(*tallied(*given, *vars(prior.errors).values()))
            retained = 1.0 if prior.flow is None else _retained(*prior.flow.velocity, prior.lead)
            prior = replace(prior, errors=errors, levels=levels(errors, share, retained))
        noise = _discounted(variance, inflation, prior.levels.noise, stated)
        return Weighed(prior, noise, inliers, paired, change)


@pointwise
def _pair(innovation: Any, seen: Any, wild: Any, residual: Any, known: Any) -> tuple[Any, ...]:
    """The pixels that are no outliers; those that were none last time either; and d on those."""
    tame = seen & (wild < 2)
    paired = tame & (known.real > 0.75)
    return tame, paired, (innovation - residual) * paired


@pointwise
def _modelled(variance: Map, noise: Level) -> tuple[Map, Map]:
    total = variance + noise
    return total, noise / total


@pointwise
def _discounted(variance: Map, inflation: Map, level: Level, noise: Level) -> Map:
    return level * noise + (inflation - 1) * variance


@pointwise
def _retained(v: Map, u: Map, dt: float) -> Map:
    """Of unit white noise after a cubic spline's shift: about ¾ on each axis at half a cell."""
    down, across = (shift - np.floor(shift) for shift in (dt * v, dt * u))
    return (1 - down * (1 - down)) * (1 - across * (1 - across))


@pointwise
def tallied(
    innovation: Any, change: Any, seen: Any, paired: Any, wild: Any, variance: Any,
    modelled: Any, *old: Any,
) -> tuple[Any, ...]:  # fmt: skip
    """The `Tally` after a frame. `variance` is v's by the present levels, `modelled` by none."""
    size = np.abs(innovation)
    square = np.where(wild > 1, np.minimum(size * size, _OUTLIER**2 * variance), size * size)
    weight = paired / np.sqrt(variance + square / 4)
    fading = _MEMORY_UNSEEN + (_MEMORY - _MEMORY_UNSEEN) * seen.astype(size.dtype)
    terms = (square / modelled, seen, weight * size, weight * np.abs(change))
    # Which cause is at work changes more slowly than how large it is.
    fadings = (fading, fading, _MEMORY_UNSEEN, _MEMORY_UNSEEN)
    return tuple(f * total + term for f, total, term in zip(fadings, old, terms, strict=True))


def levels(tally: ErrorSums, noise_share: Any, retained: Any) -> Levels:
    """`noise_share` is the part of the innovation's variance that the model calls noise.

    `retained` is the part of the last frame's noise variance that reaches d.
    """
    near = [blur(sums, 1, TRIANGLE, wrap=True) for sums in (tally.square, tally.count)]
    wide = [widen(sums, wrap=True) for sums in near]
    errors = [blur(sums, 1, SPLINE, wrap=True) for sums in (tally.filtered, tally.believed)]
    noise, field, stillness = _split(noise_share, retained, *near, *wide, *errors)
    # A pixel that jumps about says little of the rate: that is no livelier than around it.
    return Levels(noise, field, _at_most_twice(field, widen(stillness, wrap=True)))


@pointwise
def _split(
    noise_share: Any, retained: Any, square: Any, frames: Any, wide_square: Any, wide_frames: Any,
    filtered: Any, believed: Any,
) -> tuple[Any, Any, Any]:  # fmt: skip
    around = (wide_square + 1e-3) / (wide_frames + 1e-3)
    total = np.maximum((square + _PRIOR * around) / (frames + _PRIOR), _LEAST_LEVEL)
    # If noise has the share θ, then d²/v² − 1 = θ²/(θ + (1 − θ) own).
    excess = np.clip((believed / (filtered + 1e-9)) ** 2 - 1, 0, 100) / retained
    half = excess * ((1 - _OWN) / 2)
    share = half + np.sqrt(half * half + excess * _OWN)
    share = np.clip((filtered * share + 0.1 * noise_share) / (filtered + 0.1), _LEAST_NOISE, 1)
    # Where noise rules, the field's part is a small difference of large numbers: believe it
    # only as far as it exceeds its own sampling error.
    doubt = 0.05 + 4 / 3.6**total.ndim / (filtered + 0.1)
    claim = np.square((1 - share) ** 2)
    belief = claim / (claim + (doubt * share) ** 2)
    assumed = np.minimum(total, 1) * (1 - noise_share)
    field = belief * total * (1 - share) + (1 - belief) * assumed
    noise = np.maximum(total - field, 1e-6 * total) / noise_share
    field = np.maximum(field / np.maximum(1 - noise_share, 1e-6), _LEAST_LEVEL)
    return noise, field, 1 / field


@pointwise
def _at_most_twice(field: Any, stillness: Any) -> Any:
    return np.minimum(field, 2 / stillness)


def outlier_factor(innovation: Any, seen: Any, variance: Any) -> Any:
    """≥ 1: how many times its variance a pixel deserves that stands out from its neighbours.

    Change that neighbours share is never an outlier, so that a new plume is followed at once.
    """
    square, log, count = _surprise(innovation, seen, variance)
    return _lone(
        square, log, count, blur(log, 1, TRIANGLE, wrap=True), blur(count, 1, TRIANGLE, wrap=True)
    )


@pointwise
def _surprise(innovation: Any, seen: Any, variance: Any) -> tuple[Any, Any, Any]:
    square = np.abs(innovation) ** 2 / variance
    # Neighbours are averaged in logarithms, so that one outlier does not excuse the next.
    return square, np.log(1 + square), seen.astype(square.dtype)


@pointwise
def _lone(square: Any, log: Any, count: Any, logs: Any, counts: Any) -> Any:
    own = 0.5**square.ndim
    usual = np.exp((logs - own * log) / np.maximum(counts - own * count, 1e-3)) - 1
    return np.clip(square / (_OUTLIER**2 * np.maximum(usual, 1)), 1, 1e8) ** 2
