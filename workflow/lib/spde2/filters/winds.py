"""Where the pixel filter gets its flow: from the cube's winds, or from the frames themselves."""

from dataclasses import replace

import numpy as np

from spde2.filters.protocol import Frame
from spde2.filters.state import PixelState
from spde2.filters.tuning import TUNING
from spde2.models.spectral import START, Spectral
from spde2.motion.flow import Flow, FlowReader, is_worth_a_pass
from spde2.motion.wind import Wind
from spde2.numerics import margin
from spde2.numerics.arrays import Field, Velocity
from spde2.sources.state import is_strong


class GivenWind:
    """The flow is the cube's own `wind_x` and `wind_y`, and has no error."""

    def __init__(self, spectral: Spectral, wind: Wind) -> None:
        self._basis, self.wind = spectral.basis, wind

    def start(self, state: PixelState) -> PixelState:
        return replace(state, velocity=np.zeros((2, *self._basis.shape), self._basis.precision))

    def predict(self, state: PixelState, frame: Frame) -> PixelState:
        """Set the flow that carries the field to `frame`, as far as it is known beforehand."""
        velocity = self.wind.at(frame.time).astype(self._basis.precision)
        return replace(state, velocity=margin.extend(velocity, self._basis))

    def update(self, state: PixelState, observed: Field, elapsed: float) -> tuple[PixelState, bool]:
        """Take in what a frame says of the flow, and say if that calls for another prediction."""
        return state, False

    def variance(self, state: PixelState) -> Velocity:
        """The variance of each component of the flow, over the window."""
        return np.zeros((2, *self._basis.window), self._basis.precision)

    def smoothed(self, state: PixelState, later: PixelState, dt: float) -> PixelState:
        return state


class EstimatedWind:
    """The flow is read from the frames, about any first guess. Methods as in `GivenWind`."""

    def __init__(self, spectral: Spectral, wind: Wind) -> None:
        self._basis, self.wind, values = spectral.basis, wind, spectral.values
        wrap = spectral.basis.wraps
        self._reader = FlowReader.of(self._basis.window, wrap, values)

    def start(self, state: PixelState) -> PixelState:
        return self._with(state, self._reader.unknown(self._basis.precision, self.wind.guessed))

    def predict(self, state: PixelState, frame: Frame) -> PixelState:
        if frame.dt == START or state.flow is None:
            state = self.start(state)
        assert state.flow
        guess = self.wind.guess(frame.time)
        flow = self._reader.predict(state.flow, frame.dt, guess)
        return replace(state, flow=flow) if guess is None else self._with(state, flow)

    def update(self, state: PixelState, observed: Field, elapsed: float) -> tuple[PixelState, bool]:
        assert state.flow
        inside, flow = self._basis.inside, state.flow
        if np.isfinite(elapsed):  # what growth explains is not put down to motion
            flow = self._reader.grown(flow, elapsed * state.moments.rate[inside].real)
        frame = observed[inside].real
        if state.moments.source and self._reader.standing:  # a flare is no movement
            frame = np.where(is_strong(state.moments.source, self._basis), np.nan, frame)
        flow = self._reader.update(flow, frame, elapsed)
        cells = min(max(elapsed, 1), TUNING.longest_catch_up) * self._reader.moved(state.flow, flow)
        return self._with(state, flow), is_worth_a_pass(cells)

    def variance(self, state: PixelState) -> Velocity:
        assert state.flow
        return self._reader.block * self._reader.on_cells(state.flow.variance)

    def smoothed(self, state: PixelState, later: PixelState, dt: float) -> PixelState:
        """Revise the flow by the smoothed one that follows `dt` steps later."""
        assert state.flow and later.flow
        return self._with(state, self._reader.smoothed(state.flow, later.flow, dt))

    def _with(self, state: PixelState, flow: Flow) -> PixelState:
        velocity = margin.extend(self._reader.on_cells(flow.velocity), self._basis)
        return replace(state, flow=flow, velocity=velocity)


Motion = GivenWind | EstimatedWind
