"""The filter for gaps, edges, uneven noise and flows: one Kalman filter, given its parts.

Its means live on the (padded) pixels. It works on the field less its mean, over its scale.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from spde2.data.grid import FloatArray
from spde2.filters import calibration, checkpoint, cubes, sampling, smoother
from spde2.filters.advection import Motion
from spde2.filters.ageing import Ageing
from spde2.filters.noise import StatedNoise
from spde2.filters.protocol import Filtered, Frame, Frames, Outputs, Stored, allocate
from spde2.filters.state import Innovation, Moments, PixelState, Residual, Step
from spde2.filters.update import update
from spde2.models.spectral import START, Spectral, substeps
from spde2.numerics import algebra, margin
from spde2.numerics.arrays import Covariance, Field, Level, Map, Mask, Spectrum
from spde2.numerics.pointwise import pointwise, product
from spde2.numerics.spill import Spill

# The variances that give the best gains understate the error inside a gap. What a pixel has above
# the typical one is reported this much larger, which brings it near the dense filter's.
_UNDERSTATED = 1.4


class PixelFilter:
    def __init__(self, spectral: Spectral, noise: StatedNoise, motion: Motion) -> None:
        self.spectral, self.basis = spectral, spectral.basis
        self.noise, self.motion, self.ageing = noise, motion, Ageing(spectral)
        real, coloured = self.basis.precision, spectral.coloured_noise
        self._field_type = real if self.basis.real else np.result_type(real, "c8")
        self._coloured_variance = 0.0 if coloured is None else spectral.total(coloured)

    def start(self) -> PixelState:
        moments = self._even(np.zeros((4, len(self.spectral.modes))))
        return self.motion.start(self.noise.start(PixelState(moments)))

    def take_over(self, means: Spectrum, covariance: Covariance) -> PixelState:
        """The state of a filter on independent modes, which works in the cube's units."""
        scale = self.spectral.scales.field
        field, rate = (self.basis.inverse(means) / scale).astype(self._field_type)
        return PixelState(replace(self._even(covariance / scale**2), field=field, rate=rate))

    def predict(self, state: PixelState, dt: float) -> PixelState:
        """m ← G m,  P ← G P Gᴴ + Q,  in steps of about the usual length."""
        spectral, ageing = self.spectral, self.ageing
        state = replace(state, lead=float(state.lead + dt))
        if dt == START:
            moments = self._even(spectral.system_on(spectral.modes, START)[8:].copy())
            forgotten = state.residual and Residual(moments.field, moments.field)
            return replace(state, moments=moments, residual=forgotten)
        count = substeps(dt)
        for _ in range(count):
            system, now = spectral.system(dt / count), state.moments
            covariance = algebra.predicted(system, now.covariance)
            before, after = ageing.table(now.covariance)[0], ageing.table(covariance)[0]
            variance = ageing.follow(now.variance, before, after, spectral.total(system[8]))
            now = replace(now, covariance=covariance, variance=variance)
            state = self.motion.move(replace(state, moments=now), system, dt / count)
            margin.absorb(state.moments.field, self.basis)
            margin.absorb(state.moments.rate, self.basis)
        return state

    def step(self, state: PixelState, frame: Frame, likelihood: bool = False) -> Step:
        """Predict, then update."""
        cubes.refuse_infinities(frame.values)
        observed = np.full(self.basis.shape, np.nan, self._field_type)
        fitted, scale = self.spectral.fitted, self.spectral.scales.field
        _standardise(observed[self.basis.inside], frame.values, fitted.mean, scale)
        stated = self.noise.variance(frame.relative_noise)

        def assimilate(state: PixelState) -> Step:
            prior = self.predict(state, frame.dt)
            value, seen = _difference(observed, prior.moments.field)
            innovation = Innovation(value, self._observed_variance(prior, stated), seen)
            if not seen.any():
                return Step(prior, innovation, prior)
            weighed = self.noise.weigh(prior, innovation, stated)
            given = (prior.moments, weighed.state.levels, innovation, weighed.variance)
            new = update(self.spectral, self.ageing, *given, likelihood)
            residual = prior.residual and Residual(
                *_residual(observed, new.moments.field, weighed.inliers)
            )
            posterior = replace(weighed.state, moments=new.moments, residual=residual, lead=0.0)
            return Step(prior, innovation, posterior, new.loglik, weighed)

        return self.motion.step(state, frame, assimilate)

    def run(self, state: PixelState, frames: Frames, out: Outputs | None) -> Filtered[PixelState]:
        loglik, inside, scale = 0.0, self.basis.inside, self.spectral.scales.field
        for t, frame in enumerate(frames):
            step = self.step(state, frame, likelihood=out is None)
            state, innovation, loglik = step.posterior, step.innovation, loglik + step.loglik
            del step
            for name, array in (out or {}).items():
                if name == "innovation":
                    array[t] = _where_seen(innovation.value[inside], innovation.seen[inside], scale)
                elif name == "innovation_sd":
                    array[t] = _root(innovation.variance[inside], scale)
                else:
                    array[t] = self.output(state, name)
        return Filtered(state, loglik)

    def has_one_spread(self, state: PixelState, frames: Frames) -> bool:
        return False

    def present(self, state: PixelState, out: Outputs) -> None:
        for name, array in out.items():
            array[0] = self.output(state, name)

    def forecast(self, state: PixelState, dts: FloatArray, out: Outputs) -> None:
        state = replace(state, residual=None)  # which only a later frame would need
        for t, dt in enumerate(dts):
            state = self.predict(state, dt)
            self.present(state, {name: array[t:] for name, array in out.items()})

    def sample(
        self, state: PixelState, dts: FloatArray, rng: np.random.Generator, out: Field
    ) -> None:
        forecast = allocate(("field", "field_sd"), out.shape[1:], self.basis.real)
        self.forecast(state, dts, forecast)
        sampling.around(forecast, self.spectral, state.moments.covariance, dts, rng, out)

    def simulate(self, dts: FloatArray, rng: np.random.Generator, out: Outputs) -> None:
        sampling.simulate(self.spectral, dts, rng, out)

    def smooth(self, runs: Sequence[Frames], names: Sequence[str]) -> Iterator[Outputs]:
        lengths: list[int] = []

        def each_frame() -> Iterator[Frame]:
            for run in runs:
                lengths.append(len(run))
                yield from run

        states = self.smoothed_states(each_frame())
        state: PixelState | None = next(states)
        for length in reversed(lengths):
            out = allocate(names, (length, *self.basis.window), self.basis.real)
            for t in reversed(range(length)):
                assert state is not None
                self.present(state, {name: array[t:] for name, array in out.items()})
                state = next(states, None)
            yield out

    def smoothed_states(self, frames: Iterator[Frame]) -> Iterator[PixelState]:
        """The state at each frame given all of them, the last one first."""
        state = self.start()
        with Spill[smoother.Record]() as records:
            for frame in frames:
                pieces = _in_usual_steps(frame, self.spectral.scales.step)
                for piece in pieces:
                    step = self.step(state, piece)
                    records.push(smoother.Record.of(step, piece.dt, piece is pieces[-1]))
                    state = step.posterior
            yield from smoother.backwards(self.spectral, self.ageing, self.motion, records)

    def store(self, state: PixelState) -> Stored:
        return checkpoint.stored(state)

    def restore(self, stored: Mapping[str, NDArray[np.generic]]) -> PixelState:
        return checkpoint.restored(self.start(), stored)

    def output(self, state: PixelState, name: str) -> Field:
        """One of the result's variables over the window, in the cube's units."""
        scales, inside = self.spectral.scales, self.basis.inside
        per_time = scales.field / scales.step
        if name == "field":
            return _restored(state.moments.field[inside], scales.field, self.spectral.fitted.mean)
        if name == "rate":
            return self.motion.rate(state, per_time)
        if name == "growth":
            return product(state.moments.rate[inside], np.float64(per_time))
        if name.startswith("velocity"):
            return self.motion.wind.component(name[-1], state.flow.velocity[inside])
        if name == "rate_sd":
            own = product(self.ageing.rate_variance(state.moments), state.levels.rate)
            return _root(self.motion.rate_variance(state, own)[inside], per_time)
        return _root(self.spread(state, name), scales.field)

    def spread(self, state: PixelState, name: str) -> Map:
        """The square of `field_sd` or `obs_sd` over the window."""
        inside, table = self.basis.inside, self.spectral.fitted.calibration
        expected = self._observed_variance(state, self.spectral.white_noise)[inside]
        variance = expected
        if name == "field_sd":
            variance = product(self._field_variance(state.moments), state.levels.field)[inside]
        if not (table and state.errors and 0 < state.lead < START):
            return variance
        wrap, mean = self.spectral.model.options.periodic, state.moments.field[inside]
        return variance * calibration.factor(table, state.lead, expected, mean, wrap)

    def _even(self, covariance: Covariance) -> Moments:
        """Zero means, with every pixel as well known as every other."""
        zero = np.zeros(self.basis.shape, self._field_type)
        variance = np.full(zero.shape, self.spectral.total(covariance[0]), self.basis.precision)
        return Moments(zero, zero, covariance, variance)

    def _observed_variance(self, state: PixelState, noise: Level) -> Map:
        levels, variance = state.levels, self._field_variance(state.moments)
        return _total(variance, noise, levels.noise, levels.field, self._coloured_variance)

    def _field_variance(self, moments: Moments) -> Map:
        return _widened(moments.variance, self.spectral.total(moments.covariance[0]))


def _in_usual_steps(frame: Frame, step: float) -> list[Frame]:
    """A frame that follows a long gap, behind the empty frames that would have filled it."""
    count = substeps(frame.dt)
    dt, empty = frame.dt / count, np.broadcast_to(np.nan, frame.values.shape)
    absent = [Frame(empty, frame.time - left * dt * step, dt) for left in range(count - 1, 0, -1)]
    return [*absent, replace(frame, dt=dt)]


@pointwise
def _standardise(out: Field, frame: Field, mean: complex, scale: float) -> None:
    out[:] = (frame - np.asarray(mean)) / scale


@pointwise
def _difference(frame: Field, predicted: Field) -> tuple[Field, Mask]:
    seen = np.isfinite(frame)
    return np.where(seen, frame - predicted, 0), seen


@pointwise
def _residual(frame: Field, estimate: Field, inliers: Mask) -> tuple[Field, Field]:
    return np.where(inliers, frame - estimate, 0), inliers.astype(frame.dtype)


@pointwise
def _where_seen(values: Field, seen: Mask, scale: float) -> Field:
    return np.where(seen, np.float64(scale) * values, np.nan)


@pointwise
def _total(variance: Map, noise: Level, noise_level: Level, level: Level, coloured: float) -> Map:
    return level * variance + (noise_level * noise + coloured)


@pointwise
def _widened(variance: Map, usual: float) -> Map:
    return variance + (_UNDERSTATED - 1) * np.maximum(variance - usual, 0)


@pointwise
def _root(variance: Map, scale: float) -> Map:
    return np.float64(scale) * np.sqrt(variance)


@pointwise
def _restored(values: Field, scale: float, mean: complex) -> Field:
    return values * np.float64(scale) + mean
