"""The filter for gaps, edges, uneven noise and flows: one Kalman filter, given its parts.

Its means live on the (padded) pixels. It works on the field less its mean, over its scale.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from spde2.data.grid import FloatArray
from spde2.filters import checkpoint, climate, cubes, sampling, smoother
from spde2.filters.advection import Advection
from spde2.filters.ageing import Ageing
from spde2.filters.growth import with_lasting_growth
from spde2.filters.noise import LearnedNoise, Noise, stated_variance
from spde2.filters.outputs import Reporter
from spde2.filters.protocol import Filtered, Frame, Frames, Outputs, Stored, allocate
from spde2.filters.state import Innovation, Levels, Moments, PixelState, Residual, Run, Step
from spde2.filters.tuning import TUNING
from spde2.filters.update import Part, update
from spde2.filters.winds import Motion
from spde2.models.spectral import START, Spectral, substeps
from spde2.numerics import algebra, margin
from spde2.numerics.algebra import Covariance
from spde2.numerics.arrays import Field, Level, Map, Mask, Spectrum
from spde2.numerics.pointwise import pointwise
from spde2.numerics.spill import Spill
from spde2.sources import state as sources
from spde2.sources.state import Source


class PixelFilter:
    """Its parts are its noise, its motion (if any) and its boundary, the padding of its basis."""

    def __init__(self, spectral: Spectral, noise: Noise, motion: Motion | None) -> None:
        self.spectral, self.basis, self.noise, self.motion = spectral, spectral.basis, noise, motion
        self.ageing, self.advection = Ageing(spectral), Advection(spectral)
        self.outputs = Reporter(spectral, self.ageing, motion)
        # The covariance knows nothing of what `margin.absorb` does, and an update magnifies that by
        # up to the ratio of signal to noise. Under stated noise it is therefore done gently.
        gentle = min(TUNING.sponge * spectral.white_noise**0.5, 1.0)
        self._sponge = 1.0 if motion or isinstance(noise, LearnedNoise) else gentle
        self.further: list[Part] = []  # of the covariance, which never change
        real = self.basis.precision
        self._field_type = real if self.basis.real else np.result_type(real, "c8")

    def start(self) -> PixelState:
        known = Covariance(np.zeros((9 if self.spectral.sources else 4, len(self.spectral.modes))))
        state = self.noise.start(PixelState(self._even(known)))
        if self.motion is None:
            return state
        zero = np.zeros_like(state.moments.variance)
        return replace(self.motion.start(state), run=Run(zero, zero, zero))

    def take_over(self, means: Spectrum, covariance: Covariance) -> PixelState:
        """Continue from the moments of the exact filter, which are in the cube's units."""
        scale = self.spectral.scales.field
        fields = (self.basis.inverse(means) / scale).astype(self._field_type)
        even = self._even(Covariance(covariance.rows / scale**2))
        source = even.source and replace(even.source, mean=fields[2])
        return PixelState(replace(even, field=fields[0], rate=fields[1], source=source))

    def predict(self, state: PixelState, dt: float, sponge: float = 1.0) -> PixelState:
        """m ← G m,  P ← G P Gᴴ + Q,  in steps of about the usual length."""
        state = replace(state, lead=float(state.lead + dt))
        if dt == START:
            first = self.spectral.system_on(self.spectral.modes, START).noise
            moments = self._even(Covariance(first.rows.copy()))
            forgotten = state.residual and Residual(moments.field, 0 * moments.variance)
            return replace(state, moments=moments, residual=forgotten)
        count = substeps(dt)
        for done in range(count):
            state = self._predict_once(self.unseen(state) if done else state, dt / count)
            margin.absorb(state.moments.field, self.basis, sponge)
            margin.absorb(state.moments.rate, self.basis, sponge)
        return state

    def _predict_once(self, state: PixelState, dt: float) -> PixelState:
        """Each pixel's variance grows as that of a typical pixel of its age does."""
        spectral, now, system = self.spectral, state.moments, self.spectral.system(dt)
        covariance = now.covariance
        if now.source and state.velocity is not None:
            covariance = sources.moved_past(covariance, spectral, state.velocity, dt)
        covariance = algebra.predicted(system, covariance)
        before, after = (self.ageing.table(each).field for each in (now.covariance, covariance))
        fresh = spectral.total(system.noise.field)
        variance = self.ageing.follow(now.variance, before, after, fresh)
        source = now.source and sources.predicted(now.source, spectral, state.levels.field, dt)
        now = replace(now, covariance=covariance, variance=variance, source=source)
        return self.advection.forward(replace(state, moments=now), system, dt)

    def unseen(self, state: PixelState, seen: Mask | None = None) -> PixelState:
        """Hold within the climate all pixels but those that were `seen` in this step."""
        return replace(state, moments=climate.within(self.spectral, state, seen))

    def step(self, state: PixelState, frame: Frame, likelihood: bool = False) -> Step:
        """Predict; let the frame revise the flow and the levels; then update."""
        observed = self._standardised(frame)
        stated = stated_variance(self.spectral, frame.relative_noise)
        state = self.motion.predict(state, frame) if self.motion else state
        prior = self.predict(state, frame.dt, self._sponge)
        first = innovation = self._compare(prior, observed, stated)
        if self.motion:
            revised, moved = self.motion.update(state, observed, prior.lead)
            prior = _with_flow_of(prior, revised)
            if moved and innovation.seen.any():
                again = self.predict(_catching_up(state, revised, frame.dt), frame.dt)
                prior = replace(again, velocity=revised.velocity)
                innovation = self._compare(prior, observed, stated)
        if not innovation.seen.any():
            return Step(prior, self.unseen(prior), first)
        weighed, seen = self.noise.weigh(prior, innovation, stated), innovation.seen
        moments, loglik = update(
            self.ageing, weighed.state, innovation, weighed.variance, likelihood, self.further
        )
        residual = prior.residual and Residual(*_residual(observed, moments.field, weighed.inliers))
        reach = float(np.abs(moments.field).max(where=seen, initial=prior.reach))
        posterior = replace(
            weighed.state, moments=moments, residual=residual, lead=0.0, reach=reach
        )
        posterior = with_lasting_growth(prior, posterior, weighed.inliers)
        return Step(prior, self.unseen(posterior, seen), first, loglik, weighed.variance)

    def run(self, state: PixelState, frames: Frames, out: Outputs | None) -> Filtered[PixelState]:
        loglik = 0.0
        for t, frame in enumerate(frames):
            step = self.step(state, frame, likelihood=out is None)
            state, innovation, loglik = step.posterior, step.innovation, loglik + step.loglik
            del step  # and with it the prior, which on a continent is worth the memory
            self.outputs.fill(state, out or {}, t, innovation)
        return Filtered(state, loglik)

    def has_one_spread(self, state: PixelState, frames: Frames) -> bool:
        return False

    def present(self, state: PixelState, out: Outputs) -> None:
        self.outputs.fill(state, out, 0)

    def forecast(self, state: PixelState, dts: FloatArray, out: Outputs) -> None:
        state = replace(state, residual=None)  # which only a later frame would need
        for t, dt in enumerate(dts):
            state = self.unseen(self.predict(state, dt))
            self.outputs.fill(state, out, t)

    def sample(
        self, state: PixelState, dts: FloatArray, rng: np.random.Generator, out: Field
    ) -> None:
        forecast = allocate(("field", "field_sd"), out.shape[1:], self.basis.real)
        self.forecast(state, dts, forecast)
        sampling.around(forecast, self.spectral, state.moments.covariance, dts, rng, out)

    def simulate(self, frames: Frames, rng: np.random.Generator, out: Outputs) -> None:
        sampling.simulate(self.spectral, frames.dts, rng, out)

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
                self.outputs.fill(state, out, t)
                state = next(states, None)
            yield out

    def smoothed_states(self, frames: Iterator[Frame], rates: bool = True) -> Iterator[PixelState]:
        """The state at each frame given all of them, the last one first.

        Without `rates`, those of a moving field are not worked out.
        """
        state = self.start()
        with Spill[smoother.Record]() as records:
            for frame in frames:
                pieces = in_usual_steps(frame, self.spectral.scales.step)
                for piece in pieces:
                    step = self.step(state, piece)
                    records.push(smoother.Record.of(step, piece.dt, piece is pieces[-1]))
                    state = step.posterior
            parts = self.spectral, self.ageing, self.advection, self.motion
            steps = smoother.Smoother(*parts).backwards(records)
            if self.motion and rates:
                steps = smoother.with_changes(steps, self.basis, self.outputs)
            yield from (smoothed for smoothed, record in steps if record.is_frame)

    def learned(self, frames: Frames) -> tuple[Levels, Map]:
        """Filter the frames, and give their levels and noise variances, over (frames, *window)."""
        maps, state = np.empty((4, *frames.values.shape), self.basis.precision), self.start()
        for t, frame in enumerate(frames):
            step = self.step(state, frame)
            state = step.posterior
            for row, values in enumerate((*vars(state.levels).values(), step.noise)):
                maps[row, t] = np.broadcast_to(values, self.basis.shape)[self.basis.inside]
        return Levels(*maps[:3]), maps[3]

    def store(self, state: PixelState) -> Stored:
        return checkpoint.stored(state)

    def restore(self, stored: Mapping[str, NDArray[np.generic]]) -> PixelState:
        return checkpoint.restored(self.start(), stored)

    def _standardised(self, frame: Frame) -> Field:
        """The frame less the mean, over the scale, with NaN in the padding."""
        cubes.refuse_infinities(frame.values)
        observed, spectral = np.full(self.basis.shape, np.nan, self._field_type), self.spectral
        _standardise(
            observed[self.basis.inside], frame.values, spectral.fitted.mean, spectral.scales.field
        )
        return observed

    def _compare(self, prior: PixelState, observed: Field, stated: Level) -> Innovation:
        """v = y − Hx̂"""
        value, seen = _difference(observed, prior.moments.field)
        return Innovation(value, self.outputs.observed_variance(prior, stated), seen)

    def _even(self, covariance: Covariance) -> Moments:
        """Zero means, with every pixel as well known as every other."""
        zero = np.zeros(self.basis.shape, self._field_type)
        variance = np.full(zero.shape, self.spectral.total(covariance.field), self.basis.precision)
        source = None
        if self.spectral.sources:
            source = Source(
                zero, np.full_like(variance, self.spectral.total(covariance.source)), zero
            )
        return Moments(zero, zero, covariance, variance, source)


def _with_flow_of(state: PixelState, revised: PixelState) -> PixelState:
    """Give a state the flow of `revised`, and the source that goes with that flow."""
    now = state.moments
    if now.source and state.flow and state.velocity is not None and revised.velocity is not None:
        now = replace(
            now, source=sources.with_flow_changed(now.source, revised.velocity - state.velocity)
        )
    return replace(state, moments=now, velocity=revised.velocity, flow=revised.flow)


def _catching_up(state: PixelState, revised: PixelState, dt: float) -> PixelState:
    """Give a state the revised flow, plus what undoes the old one's error in the empty frames."""
    assert state.velocity is not None and revised.velocity is not None
    missed = state.lead if state.lead <= TUNING.longest_catch_up else 0.0
    extra = (revised.velocity - state.velocity) * float(missed / dt)
    return replace(_with_flow_of(state, revised), velocity=revised.velocity + extra)


def in_usual_steps(frame: Frame, step: float) -> list[Frame]:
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
def _residual(frame: Field, estimate: Field, inliers: Map) -> tuple[Field, Map]:
    return np.where(inliers > 0, inliers * (frame - estimate), 0), inliers
