"""Synthetic movies of a field that moves, by the habit that its law showed in the fit.

A Gaussian field is carried along the flow, and each of its scales is renewed at its own pace. It is
then given the values that the field has had, dry places included. A field that sources feed follows
the model's own equations, as its forecasts do.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spde2.filters import sampling
from spde2.filters.pixels import PixelFilter
from spde2.filters.protocol import Frames, Outputs
from spde2.forecasting import bands
from spde2.models.fitted import Habit
from spde2.models.spectral import START
from spde2.motion import warp
from spde2.numerics import margin
from spde2.numerics.arrays import Field, Velocity

_PEAK = 1.5  # a band's wavenumber times its width
_Steps = list[tuple[float, Velocity]]


def simulate(engine: PixelFilter, frames: Frames, rng: np.random.Generator, out: Outputs) -> None:
    """The rate is the mean over the step that is centred on each frame, as `smooth` gives it."""
    spectral, scales, fitted = engine.spectral, engine.spectral.scales, engine.spectral.fitted
    habit = fitted.habit or Habit(
        [0.0, 0.0],
        (bands.lifetimes() * scales.step).tolist(),
        (fitted.mean.real + scales.field * Habit.SCORES).tolist(),
    )
    half, steps = min(0.5, frames.dts.min() / 2), []
    for time, dt in zip(frames.times, frames.dts, strict=True):
        flow = _flow(engine, habit, time)
        steps += [(dt - 2 * half, flow), (half, flow), (half, flow)]
    path = _fed(engine, steps, rng) if spectral.sources else _renewed(engine, habit, steps, rng)
    for t, triple in enumerate(zip(path, path, path, strict=True)):
        fields = np.array([field for field, _ in triple], float)
        fitted.bounds.hold(fields)
        noise = sampling.noise(spectral, rng) * (fields[1] != fitted.bounds.low)
        out["field"][t], out["observed"][t] = fields[1], fields[1] + noise
        out["rate"][t] = (fields[2] - fields[0]) / (2 * half * scales.step)
        if "source" in out:
            out["source"][t] = triple[1][1]
    fitted.bounds.hold(out["observed"])


def _flow(engine: PixelFilter, habit: Habit, time: float) -> Velocity:
    """The cube's own winds if it has any, and else the fit's mean flow."""
    assert engine.motion
    basis, scales, wind = engine.basis, engine.spectral.scales, engine.motion.wind
    if wind.given or wind.guessed:
        return margin.extend(wind.at(time).astype(basis.precision), basis)
    cells = np.array(habit.drift) * scales.step / np.array(scales.spacing)
    return np.broadcast_to(cells.astype(basis.precision)[:, None, None], (2, *basis.shape))


def _fed(
    engine: PixelFilter, steps: _Steps, rng: np.random.Generator
) -> Iterator[tuple[Field, Field]]:
    scales, inside, state = engine.spectral.scales, engine.basis.inside, engine.start()
    for dt, flow in steps:
        if dt > 0:
            state = sampling.pushed(engine.advection, replace(state, velocity=flow), dt, rng)
        assert state.moments.source
        field = state.moments.field[inside] * scales.field + engine.spectral.fitted.mean
        yield field, state.moments.source.mean[inside] * scales.field / scales.step


def _renewed(
    engine: PixelFilter, habit: Habit, steps: _Steps, rng: np.random.Generator
) -> Iterator[tuple[Field, Field]]:
    """z ← k z(s − v dt) + √(1 − k²) ε for each mode, with k = e^(−dt/life)."""
    spectral, basis = engine.spectral, engine.basis
    power = spectral.system(START).noise.field
    size = np.sqrt(power / spectral.total(power))
    width = _PEAK / np.maximum(spectral.modes.radius, 1e-9)
    width *= (
        np.abs(np.prod(spectral.scales.spacing) / np.prod(spectral.fitted.scales.spacing)) ** 0.5
    )
    life = np.interp(np.log(width), np.log(bands.WIDTHS), habit.lifetimes) / spectral.scales.step
    scores = np.zeros(basis.shape, basis.precision)
    for dt, flow in steps:
        kept = np.exp(-dt / life)
        if 0 < dt < START:
            weights = basis.convolve(scores, kept * engine.advection.spline)
            scores = warp.cubic(weights.real, warp.origins(flow, dt, wrap=True), wrap=True)
        fresh = basis.inverse(sampling.white(basis, rng, 1)[0] * size * np.sqrt(1 - kept**2))
        scores = fresh + scores * (dt < START)
        yield np.interp(scores[basis.inside], Habit.SCORES, habit.quantiles), np.zeros(())
