"""The pixel filter's motion: none, a flow that is given, or one estimated from the frames."""

from dataclasses import replace
from typing import cast

import numpy as np

from spde2.filters.protocol import Frame
from spde2.filters.state import Moments, PixelState, Residual
from spde2.models.spectral import START, Spectral
from spde2.motion import warp
from spde2.motion.flow import SETTLED, Flow, FlowReader
from spde2.motion.wind import Wind
from spde2.numerics import algebra, margin
from spde2.numerics.arrays import Covariance, Field, Map, Power, SameKind, System, Velocity
from spde2.numerics.blur import blur

LONGEST_MADE_UP = 8  # empty frames in which a wrong flow is undone; later it has itself changed
_FED = 9.0  # times the mean square of the sources: the flow is not read there
_MOST_POINTS = 8  # on the path of one step, at which a source is read


class GivenWind:
    """The flow is the cube's own `wind_x` and `wind_y`, and has no error."""

    def __init__(self, spectral: Spectral, wind: Wind) -> None:
        self._basis, self.wind = spectral.basis, wind

    def start(self, state: PixelState) -> PixelState:
        return replace(state, velocity=np.zeros((2, *self._basis.shape), self._basis.precision))

    def predict(self, state: PixelState, frame: Frame) -> PixelState:
        """With the flow that carries the field to `frame`, as far as it is known beforehand."""
        velocity = self.wind.at(frame.time).astype(self._basis.precision)
        return replace(state, velocity=margin.extend(velocity, self._basis))

    def update(self, state: PixelState, observed: Field, elapsed: float) -> tuple[PixelState, bool]:
        """With what a frame says of the flow, and whether that calls for another prediction."""
        return state, False

    def variance(self, state: PixelState) -> Velocity:
        """Of each component, over the window."""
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
            square = blur(state.moments.source.mean.real, wrap=True)[inside] ** 2
            frame = np.where(square > _FED * square.mean(), np.nan, frame)
        flow = self._reader.update(flow, frame, elapsed)
        cells = min(max(elapsed, 1), LONGEST_MADE_UP) * self._reader.moved(state.flow, flow)
        return self._with(state, flow), cells > SETTLED

    def variance(self, state: PixelState) -> Velocity:
        assert state.flow
        return self._reader.block * self._reader.on_cells(state.flow.variance)

    def smoothed(self, state: PixelState, later: PixelState, dt: float) -> PixelState:
        """With the flow `dt` steps later taken into account."""
        assert state.flow and later.flow
        return self._with(state, self._reader.smoothed(state.flow, later.flow, dt))

    def _with(self, state: PixelState, flow: Flow) -> PixelState:
        velocity = margin.extend(self._reader.on_cells(flow.velocity), self._basis)
        return replace(state, flow=flow, velocity=velocity)


Motion = GivenWind | EstimatedWind


class Advection:
    """Moves the means a step: by each mode's transition, and along the state's flow if any."""

    def __init__(self, spectral: Spectral) -> None:
        self.spectral, self._basis, modes = spectral, spectral.basis, spectral.modes
        spline = warp.spline_factor(np.sqrt(modes.square)) * modes.kept
        self.spline = spline.astype(self._basis.precision)

    def forward(self, state: PixelState, system: System, dt: float) -> PixelState:
        """m(s) ← (G m)(s − v dt), and what the sources add on the way."""
        now, residual = state.moments, state.residual
        if state.velocity is None:
            field, rate = self._transition(now, system, self.spectral.modes.kept)
            return self._fed(
                replace(state, moments=replace(now, field=field, rate=rate)), system, dt
            )
        origin = self.origin(state.velocity, dt)
        weights = self._transition(now, system, self.spline)
        field, rate = (warp.cubic(each.real, origin, wrap=True) for each in weights)
        variance = warp.linear(now.variance, origin, wrap=True)
        moments = replace(now, field=field, rate=rate, variance=variance)
        if residual:
            known = warp.linear(residual.known, origin, wrap=True)
            residual = Residual(self._carried(residual.value, origin), known)
        return self._fed(replace(state, moments=moments, residual=residual), system, dt)

    def covariance(self, state: PixelState, now: Moments, dt: float) -> Covariance:
        """P once the air has moved past the sources: P₁₃ and P₂₃ times the mean of e^(−iω·v dt).

        That mean is over the window, with v taken to be normal. Where the flow varies much, P
        forgets how the two are tied, which makes its gain too small but never of the wrong sign.
        """
        if now.source is None or state.velocity is None:
            return now.covariance
        modes, flow = self.spectral.modes, dt * state.velocity[self._basis.inside].reshape(2, -1)
        scatter = modes.half_quadratic(np.cov(flow, bias=True))
        return algebra.shifted(now.covariance, np.exp(-1j * modes.linear(flow.mean(1)) - scatter))

    def along(self, state: PixelState, values: SameKind, dt: float) -> SameKind:
        """The mean of a map over the path that the air at each cell has come by in `dt`."""
        if state.velocity is None:
            return values
        fastest = float(np.abs(state.velocity).max()) * abs(dt)
        count = int(np.clip(np.ceil(fastest), 1, _MOST_POINTS))
        points = (self.origin(state.velocity, dt * (i + 0.5) / count) for i in range(count))
        return cast(SameKind, sum(warp.linear(values.real, at, wrap=True) for at in points) / count)

    def inflow(self, state: PixelState, source: Field, system: System, dt: float) -> Field:
        """What a source adds to α and to β in a step that ends in `state`."""
        spectrum = self._basis.forward(self.along(state, source, dt))
        return self._basis.inverse(algebra.inflow(system, spectrum))

    def _fed(self, state: PixelState, system: System, dt: float) -> PixelState:
        now = state.moments
        if now.source is None:
            return state
        field, rate = self.inflow(state, now.source.mean, system, dt)
        return replace(state, moments=replace(now, field=now.field + field, rate=now.rate + rate))

    def back(self, state: PixelState, dt: float, means: Field, share: Map) -> tuple[Field, Map]:
        """Two means and a map, taken to where they were before a step that ended in `state`."""
        if state.velocity is None:
            return means, share
        origin = self.origin(state.velocity, -dt)
        moved = np.array([self._carried(mean, origin) for mean in means])
        return moved, warp.linear(share, origin, wrap=True)

    def origin(self, velocity: Velocity, dt: float) -> warp.Points:
        return warp.origins(velocity, dt, wrap=True)

    def _carried(self, field: Field, origin: warp.Points) -> Field:
        return warp.cubic(self._basis.convolve(field, self.spline).real, origin, wrap=True)

    def _transition(self, moments: Moments, system: System, factor: Power) -> list[Field]:
        spectra = [self._basis.forward(mean) for mean in (moments.field, moments.rate)]
        algebra.move(system, spectra, factor)
        return [self._basis.inverse(spectrum) for spectrum in spectra]
