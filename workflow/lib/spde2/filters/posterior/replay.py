"""Draws of the past by the streaming smoother, given the flow and the levels that it found.

Matheron's rule holds for any linear smoother: simulate the model, smooth what would have been
observed, and add that error to the estimate. The streaming smoother stands in for the exact one.
Its errors are then scaled to its stated spreads, which the fit has calibrated.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from spde2.filters import sampling
from spde2.filters.noise import StatedNoise
from spde2.filters.pixels import PixelFilter, in_usual_steps
from spde2.filters.protocol import Frame, Frames, Outputs, allocate
from spde2.filters.state import Levels, PixelState, Step
from spde2.numerics.arrays import Map, Velocity
from spde2.numerics.pooling import monotone
from spde2.support import progress


@dataclass(frozen=True)
class _Found:
    """What the filter made of one step."""

    frame: Frame  # with the noise that it was given
    velocity: Velocity | None
    levels: Levels
    is_frame: bool  # or else a step within a long gap


class _Replay(PixelFilter):
    """The filter that is given the flow and the levels of each step, and so is about linear."""

    def __init__(self, engine: PixelFilter, steps: list[_Found]) -> None:
        super().__init__(engine.spectral, StatedNoise(engine.spectral), None)
        self._steps = {each.frame.time: each for each in steps}

    def step(self, state: PixelState, frame: Frame, likelihood: bool = False) -> Step:
        found = self._steps[frame.time]
        return super().step(replace(state, velocity=found.velocity, levels=found.levels), frame)


def draw(engine: PixelFilter, frames: Frames, rng: np.random.Generator, out: Outputs) -> None:
    """Draw the states into the arrays of `out`, which are over (member, frame, …)."""
    steps, (members, *shape) = list(_found(engine, frames)), out["field"].shape
    given = _Replay(engine, steps)
    smoothed = allocate([*out, *(f"{name}_sd" for name in out)], tuple(shape), engine.basis.real)
    unresolved, scales = np.empty(shape if engine.motion else len(frames)), engine.spectral.scales
    for t, state in zip(
        reversed(range(len(frames))), engine.smoothed_states(iter(frames)), strict=True
    ):
        given.outputs.fill(state, smoothed, t)
        unresolved[t] = state.change.unresolved * scales.field / scales.step if state.change else 0
    estimate = allocate(list(out), tuple(shape), engine.basis.real)
    for member, own in enumerate(rng.spawn(members)):
        progress.reached(member * len(frames) // members, len(frames))
        observed = _simulated(given, steps, own, {name: out[name][member] for name in out})
        kept = [each.is_frame for each in steps]
        states = compress(given.smoothed_states(iter(observed)), reversed(kept))
        for t, state in zip(reversed(range(len(frames))), states, strict=True):
            given.outputs.fill(state, estimate, t)
        for name, array in out.items():
            array[member] -= estimate[name]
        if engine.motion and len(frames) > 1:
            # Its rate errs as its field changes, and by what happens between the frames.
            between = own.standard_normal((len(frames), 1, 1)) * unresolved
            out["rate"][member] = np.gradient(out["field"][member], frames.times, axis=0) + between
    for name, errors in out.items():
        stated = smoothed[f"{name}_sd"].real.ravel() + 1e-300
        squares = sum(np.abs(each.ravel()) ** 2 for each in errors) / members + 1e-300
        errors *= (stated / np.sqrt(monotone(np.log(stated), squares))).reshape(shape)
        np.add(errors, smoothed[name], out=errors)


def _found(engine: PixelFilter, frames: Frames) -> Iterator[_Found]:
    state, spectral = engine.start(), engine.spectral
    for frame in frames:
        pieces = in_usual_steps(frame, spectral.scales.step)
        for piece in pieces:
            step = engine.step(state, piece)
            state = step.posterior
            noise = np.broadcast_to(step.noise, engine.basis.shape)[engine.basis.inside]
            weighed = replace(piece, relative_noise=np.sqrt(noise / spectral.white_noise))
            yield _Found(
                weighed, state.velocity, Levels(field=state.levels.field), piece is pieces[-1]
            )


def _simulated(
    engine: PixelFilter, steps: list[_Found], rng: np.random.Generator, out: Outputs
) -> list[Frame]:
    """What would have been observed of a path along the flow, whose states go to `out`."""
    spectral, basis, state, observed, t = engine.spectral, engine.basis, engine.start(), [], 0
    for each in steps:
        frame, state = each.frame, replace(state, velocity=each.velocity, levels=each.levels)
        state = sampling.pushed(engine.advection, state, frame.dt, rng)
        if each.is_frame:
            engine.outputs.fill(state, out, t)
            size: Map = spectral.white_noise**0.5 * np.asarray(frame.relative_noise)
            real, imaginary = rng.standard_normal((2, *size.shape)) * spectral.scales.field * size
            noise = real if basis.real else (real + 1j * imaginary) / np.sqrt(2)
            values = np.where(np.isnan(frame.values), np.nan, out["field"][t] + noise)
            frame, t = replace(frame, values=values), t + 1
        observed.append(frame)
    return observed
