"""From the pixel filter's state to the variables of a result, in the cube's units."""

import numpy as np
from scipy.special import exprel

from spde2.filters import calibration, spread
from spde2.filters.advection import Motion
from spde2.filters.ageing import Ageing
from spde2.filters.climate import SCENE_VARIANCE
from spde2.filters.protocol import Outputs
from spde2.filters.state import Innovation, PixelState
from spde2.models.spectral import START, Spectral
from spde2.numerics.arrays import Field, Level, Map, Mask
from spde2.numerics.gradient import gradient
from spde2.numerics.pointwise import pointwise, product


class Reporter:
    def __init__(self, spectral: Spectral, ageing: Ageing, motion: Motion | None) -> None:
        self._spectral, self._ageing, self._motion = spectral, ageing, motion
        self._inside, coloured = spectral.basis.inside, spectral.coloured_noise
        self._coloured_variance = 0.0 if coloured is None else spectral.total(coloured)
        self._gap = spectral.fitted.gap_factor

    def fill(
        self, state: PixelState, out: Outputs, t: int, innovation: Innovation | None = None
    ) -> None:
        """Frame `t` of each variable that `out` names."""
        inside, scale = self._inside, self._spectral.scales.field
        for name, array in out.items():
            if innovation and name == "innovation":
                array[t] = _where_seen(innovation.value[inside], innovation.seen[inside], scale)
            elif innovation and name == "innovation_sd":
                array[t] = _root(innovation.variance[inside], scale)
            else:
                array[t] = self._variable(state, name)

    def field_variance(self, state: PixelState) -> Map:
        """Over the padded grid."""
        typical = self._spectral.total(state.moments.covariance[0])
        limit = self._limit(state)
        return spread.of_field(state.moments.variance, typical, state.levels, limit, self._gap)

    def observed_variance(self, state: PixelState, white: Level) -> Map:
        """Of an observation with this white noise by the model, over the padded grid."""
        return self.field_variance(state) + (state.levels.noise * white + self._coloured_variance)

    def _limit(self, state: PixelState) -> float:
        """The model's variance of a pixel that is never seen."""
        return float(self._ageing.table(state.moments.covariance)[0, -1])

    def _variable(self, state: PixelState, name: str) -> Field:
        scales, inside = self._spectral.scales, self._inside
        per_time = np.float64(scales.field / scales.step)
        if name == "field":
            return _restored(state.moments.field[inside], scales.field, self._spectral.fitted.mean)
        if name in ("field_sd", "obs_sd"):
            return _root(self._spread(state, name), scales.field)
        if name == "rate":
            return product(self._rate(state)[inside], per_time)
        if name == "rate_sd":
            return _root(self._rate_variance(state), per_time)
        if (source := state.moments.source) and name == "source":
            return product(source.mean[inside], per_time)
        if name == "source_sd":
            return _root(self._source_variance(state), per_time)
        if name == "growth":
            return product(state.moments.rate[inside], per_time)
        assert self._motion and state.velocity is not None
        axis = name.removeprefix("velocity_")[0]
        if name.endswith("_sd"):
            return self._motion.wind.spread(axis, self._motion.variance(state))
        return self._motion.wind.component(axis, state.velocity[inside])

    def _spread(self, state: PixelState, name: str) -> Map:
        """The square of `field_sd` or `obs_sd` over the window."""
        spectral, inside = self._spectral, self._inside
        expected = self.observed_variance(state, spectral.white_noise)[inside]
        variance = self.field_variance(state)[inside] if name == "field_sd" else expected
        table = spectral.fitted.calibration
        if not ("lead" in table and state.errors and 0 < state.lead < START):
            return variance
        wrap, mean = spectral.basis.wraps, state.moments.field[inside]
        factor = calibration.factor(table, state.lead, expected, mean, wrap)
        return variance * factor ** spread.known(state.moments.variance[inside] / SCENE_VARIANCE)

    def _rate(self, state: PixelState) -> Field:
        """∂x/∂t = β + s − v·∇x, less what mixing and loss take where sources make up for them."""
        now, rate = state.moments, state.moments.rate
        if now.source:
            rate = rate + now.source.mean
        if state.velocity is None:
            return rate
        (v, u), (down, across) = state.velocity, gradient(state.moments.field.real)
        rate = _less_carried(rate, v, u, down, across)
        if not now.source:
            return rate
        # As a mean over the step, since fine detail may be mixed away in a small part of it.
        basis, values = self._spectral.basis, self._spectral.values
        mixing = values["mixing"] * self._spectral.modes.laplacian
        return basis.convolve(
            rate - basis.convolve(now.field, mixing + values["loss"]), exprel(-mixing)
        )

    def _rate_variance(self, state: PixelState) -> Map:
        """Over the window:  Var β + Σᵢ (vᵢ² Var ∂ᵢx + (∂ᵢx)² Var vᵢ + Var vᵢ Var ∂ᵢx)"""
        spectral, inside, moments = self._spectral, self._inside, state.moments
        level = spread.level_of_rate(state.levels, self._limit(state), self._gap)
        variance = product(self._ageing.rate_variance(moments), level)[inside]
        if moments.source:  # Var s + 2 Cov(β, s), with the correlation of a typical pixel
            beta, both, source = (spectral.total(moments.covariance[row]) for row in (3, 6, 8))
            own = product(moments.source.variance, state.levels.field)[inside]
            correlation = both / max(np.sqrt(beta * source), 1e-300)
            variance = np.maximum(variance + own + 2 * correlation * np.sqrt(variance * own), 0)
        if state.velocity is None:
            return variance
        own, total = (
            self.field_variance(state)[inside],
            max(spectral.total(moments.covariance[0]), 1e-30),
        )
        slopes = gradient(moments.field.real)[inside]
        doubts = self._motion.variance(state) if self._motion else np.zeros(2)
        for axis, square in enumerate(spectral.modes.square):
            roughness = spectral.total(moments.covariance[0] * square) / total
            speed = state.velocity[axis][inside]
            variance = _with_carried(variance, speed, doubts[axis], slopes[axis], own, roughness)
        return variance

    def _source_variance(self, state: PixelState) -> Map:
        """Over the window. A flow that is wrong by δv is made up for by a source of δv·∇x."""
        assert state.moments.source
        variance = product(state.moments.source.variance, state.levels.field)[self._inside]
        if self._motion is None:
            return variance
        slopes = gradient(state.moments.field.real)[self._inside]
        return variance + (slopes**2 * self._motion.variance(state)).sum(axis=0)


@pointwise
def _less_carried(growth: Field, v: Map, u: Map, down: Map, across: Map) -> Field:
    return growth - v * down - u * across


@pointwise
def _with_carried(rate: Map, v: Map, doubt: Map, slope: Map, field: Map, roughness: float) -> Map:
    # However little is known of the flow, it can do no more than replace the error by another.
    return rate + (v * v * roughness + np.minimum(doubt * roughness, 1)) * field + slope**2 * doubt


@pointwise
def _where_seen(values: Field, seen: Mask, scale: float) -> Field:
    return np.where(seen, np.float64(scale) * values, np.nan)


@pointwise
def _root(variance: Map, scale: float) -> Map:
    return np.float64(scale) * np.sqrt(variance)


@pointwise
def _restored(values: Field, scale: float, mean: complex) -> Field:
    return values * np.float64(scale) + mean
