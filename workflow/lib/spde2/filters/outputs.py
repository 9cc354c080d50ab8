"""From the pixel filter's state to the variables of a result, in the cube's units."""

import numpy as np

from spde2.filters import calibration, spread
from spde2.filters.ageing import Ageing
from spde2.filters.climate import SCENE_VARIANCE
from spde2.filters.protocol import Outputs
from spde2.filters.state import Innovation, PixelState
from spde2.filters.winds import Motion
from spde2.models.spectral import START, Spectral
from spde2.numerics.arrays import Field, Level, Map, Mask
from spde2.numerics.pointwise import pointwise, product
from spde2.sources.state import gradient


class Reporter:
    def __init__(self, spectral: Spectral, ageing: Ageing, motion: Motion | None) -> None:
        self._spectral, self._ageing, self._motion = spectral, ageing, motion
        self._inside, coloured = spectral.basis.inside, spectral.coloured_noise
        self._coloured_variance = 0.0 if coloured is None else spectral.total(coloured)
        self._gap = spectral.fitted.gap_factor

    def fill(
        self, state: PixelState, out: Outputs, t: int, innovation: Innovation | None = None
    ) -> None:
        """Write frame `t` of each variable that `out` names."""
        inside, scale = self._inside, self._spectral.scales.field
        for name, array in out.items():
            if innovation and name == "innovation":
                array[t] = _where_seen(innovation.value[inside], innovation.seen[inside], scale)
            elif innovation and name == "innovation_sd":
                array[t] = _root(innovation.variance[inside], scale)
            else:
                array[t] = self._variable(state, name)

    def field_variance(self, state: PixelState) -> Map:
        """The field's variance as it is reported, over the padded grid."""
        typical = self._spectral.total(state.moments.covariance.field)
        limit = self._limit(state)
        return spread.of_field(state.moments.variance, typical, state.levels, limit, self._gap)

    def observed_variance(self, state: PixelState, white: Level) -> Map:
        """The variance of an observation whose white noise the model states as `white`."""
        return self.field_variance(state) + self.noise_variance(state, white)

    def noise_variance(self, state: PixelState, white: Level) -> Level:
        return state.levels.noise * white + self._coloured_variance

    def _limit(self, state: PixelState) -> float:
        """The model's variance of a pixel that is never seen."""
        return float(self._ageing.table(state.moments.covariance).field[-1])

    def _variable(self, state: PixelState, name: str) -> Field:
        scales, inside = self._spectral.scales, self._inside
        per_time = np.float64(scales.field / scales.step)
        if name == "field":
            return _restored(state.moments.field[inside], scales.field, self._spectral.fitted.mean)
        if name in ("field_sd", "obs_sd"):
            return _root(self._spread(state, name), scales.field)
        if name == "rate":
            return product(state.change.rate if state.change else _rate(state)[inside], per_time)
        if name == "rate_sd":
            variance = state.change.variance if state.change else self._rate_variance(state)
            return _root(variance, per_time)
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

    def _rate_variance(self, state: PixelState) -> Map:
        """Var (β + s), over the window."""
        spectral, inside, moments = self._spectral, self._inside, state.moments
        level = spread.level_of_rate(state.levels, self._limit(state), self._gap)
        variance = product(self._ageing.rate_variance(moments), level)[inside]
        if moments.source:  # Var s + 2 Cov(β, s), with the correlation of a typical pixel
            cov = moments.covariance
            beta, both, source = map(spectral.total, (cov.rate, cov.rate_source.real, cov.source))
            own = product(moments.source.variance, state.levels.field)[inside]
            correlation = both / max(np.sqrt(beta * source), 1e-300)
            variance = np.maximum(variance + own + 2 * correlation * np.sqrt(variance * own), 0)
        return variance

    def _source_variance(self, state: PixelState) -> Map:
        """Var s over the window. A flow that is wrong by δv is made up for by a source δv·∇x."""
        assert state.moments.source
        variance = product(state.moments.source.variance, state.levels.field)[self._inside]
        if self._motion is None:
            return variance
        slopes = gradient(state.moments.field.real)[self._inside]
        return variance + (slopes**2 * self._motion.variance(state)).sum(axis=0)


def _rate(state: PixelState) -> Field:
    """β + s. Where the field moves, its rate is the law's or the smoother's."""
    now = state.moments
    return now.rate + now.source.mean if now.source else now.rate


@pointwise
def _where_seen(values: Field, seen: Mask, scale: float) -> Field:
    return np.where(seen, np.float64(scale) * values, np.nan)


@pointwise
def _root(variance: Map, scale: float) -> Map:
    return np.float64(scale) * np.sqrt(variance)


@pointwise
def _restored(values: Field, scale: float, mean: complex) -> Field:
    return values * np.float64(scale) + mean
