"""The pixel filter of a field that moves, with the law that says what comes next.

The filter gives the field at each frame with data. All that lies beyond that frame is the law's:
the rate, the field in empty frames, the next innovation, the forecast and its members.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from spde2.data.grid import FloatArray
from spde2.filters import checkpoint, simulation
from spde2.filters.pixels import PixelFilter
from spde2.filters.protocol import Filtered, Frames, Outputs, Stored
from spde2.filters.state import PixelState, Step
from spde2.forecasting.law import Law
from spde2.forecasting.origin import Origin
from spde2.forecasting.outlook import Outlook
from spde2.forecasting.rate import coming_rate
from spde2.models.spectral import START
from spde2.numerics.arrays import Field, Map
from spde2.sources.feed import SourceFeed
from spde2.support import threads

_OF_THE_LAW = ("rate", "rate_sd")
_IN_EMPTY_FRAMES = ("field", "field_sd")


@dataclass(frozen=True)
class NowcastState:
    pixels: PixelState
    law: Law
    fed: PixelState | None = None  # after the last frame with data, if there are sources
    outlook: Outlook | None = None  # from that frame


class Nowcaster:
    """A `Filter` for a field that moves."""

    def __init__(self, pixels: PixelFilter) -> None:
        self._pixels, self._basis, fitted = pixels, pixels.basis, pixels.spectral.fitted
        self._mean, self._scale = fitted.mean.real, np.float64(pixels.spectral.scales.field)
        self._floor, self._ceiling = (
            None if end is None else float((end - self._mean) / self._scale)
            for end in (fitted.bounds.low, fitted.bounds.high)
        )

    def start(self) -> NowcastState:
        return NowcastState(self._pixels.start(), Law())

    @threads.with_serial_blas
    def run(
        self, state: NowcastState, frames: Frames, out: Outputs | None
    ) -> Filtered[NowcastState]:
        loglik, wanted = 0.0, dict(out or {})
        # A detector asks for both, and is calibrated on the filter's own pair.
        pair: Outputs = {
            name: wanted.pop(name) for name in ("innovation", "innovation_sd") if name in wanted
        }
        for t, frame in enumerate(frames):
            step = self._pixels.step(state.pixels, frame, likelihood=out is None)
            observed = ((frame.values.real - self._mean) / self._scale).astype("f4")
            if len(pair) == 1 and state.outlook and step.prior.lead < START:
                expected = self._held(state.outlook.ahead(step.prior.lead).mean)
                pair["innovation"][t] = (observed - expected) * self._scale
            else:
                self._pixels.outputs.fill(step.posterior, pair, t, step.innovation)
            state, loglik = self._after(state, step, observed, frame.dt), loglik + step.loglik
            del step
            self._fill(state, wanted, t)
        return Filtered(state, loglik)

    @threads.with_serial_blas
    def forecast(self, state: NowcastState, dts: FloatArray, out: Outputs) -> None:
        if state.outlook is None or START in dts:
            return self._pixels.forecast(state.pixels, dts, out)
        for t, ahead in enumerate(state.outlook.at(state.pixels.lead + np.cumsum(dts))):
            parts = {"field": ahead.mean, "field_sd": ahead.field_sd, "obs_sd": ahead.observed_sd}
            for name, array in out.items():
                array[t] = parts[name].reshape(self._basis.window) * self._scale
        out["field"] += self._mean

    @threads.with_serial_blas
    def sample(
        self, state: NowcastState, dts: FloatArray, rng: np.random.Generator, out: Field
    ) -> None:
        if state.outlook is None or START in dts:
            return self._pixels.sample(state.pixels, dts, rng, out)
        leads, grid = state.pixels.lead + np.cumsum(dts), self._basis.shape
        for member, t, field in state.outlook.members(leads, rng.spawn(len(out)), grid):
            out[member, t] = field * self._scale + self._mean

    def has_one_spread(self, state: NowcastState, frames: Frames) -> bool:
        return False

    def present(self, state: NowcastState, out: Outputs) -> None:
        self._fill(state, out, 0)

    def simulate(self, frames: Frames, rng: np.random.Generator, out: Outputs) -> None:
        simulation.simulate(self._pixels, frames, rng, out)

    def smooth(self, runs: Sequence[Frames], names: Sequence[str]) -> Iterator[Outputs]:
        return self._pixels.smooth(runs, names)

    def store(self, state: NowcastState) -> Stored:
        beside = checkpoint.stored(state.law, "law") | checkpoint.stored(state.fed, "fed")
        return self._pixels.store(state.pixels) | beside

    def restore(self, arrays: Mapping[str, NDArray[np.generic]]) -> NowcastState:
        fed = None
        if "fed.velocity" in arrays:
            fed = checkpoint.filled(self._pixels.start(), arrays, "fed.")
        law = checkpoint.restored_law(arrays, self._basis.wraps, self._feed(fed))
        outlook = Outlook(law, self._floor) if law.origin else None
        return NowcastState(self._pixels.restore(arrays), law, fed, outlook)

    def _after(self, state: NowcastState, step: Step, observed: Map, dt: float) -> NowcastState:
        """Settle the forecasts that are due and, if this frame holds data, start from it."""
        now, law = step.posterior, state.law.verified(observed, dt)
        if now.lead == START:
            return NowcastState(now, replace(law, origin=None))
        if np.isnan(observed).all():
            return replace(state, pixels=now, law=law)
        fed = replace(now, residual=None, errors=None, run=None) if now.moments.source else None
        law = law.starting_from(self._origin(step, observed, fed), step.prior.lead)
        return NowcastState(now, law, fed, Outlook(law, self._floor))

    def _origin(self, step: Step, observed: Map, fed: PixelState | None) -> Origin:
        pixels, now, seen = self._pixels, step.posterior, np.isfinite(observed)
        assert pixels.motion and now.velocity is not None

        def window(values: Field) -> Map:
            return np.ascontiguousarray(values[self._basis.inside].real, "f4")

        field, variance = window(now.moments.field), window(pixels.outputs.field_variance(now))
        frame = field + window(now.residual.value) if now.residual else field
        white = pixels.spectral.white_noise
        level, velocity = float(frame.mean(dtype=float)), window(now.velocity)
        return Origin(
            level=level,
            seen=seen,
            variance=variance,
            noise=window(pixels.outputs.noise_variance(now, white) + 0 * now.moments.variance),
            field=field - level,
            frame=frame - level,
            outliers=np.where(seen, observed - frame, 0),
            change=np.zeros_like(frame),
            growth=window(now.moments.rate),
            standing_growth=np.zeros_like(frame),
            error=np.sqrt(window(step.innovation.variance)),
            velocity=velocity,
            turn=np.zeros_like(velocity),
            wrap=self._basis.wraps,
            feed=self._feed(fed),
        )

    def _feed(self, fed: PixelState | None) -> SourceFeed | None:
        if not (fed and fed.moments.source) or fed.velocity is None:
            return None
        parts = fed.moments.field, fed.moments.source, fed.velocity
        return SourceFeed(self._pixels.spectral, self._pixels.advection.spline, *parts)

    def _fill(self, state: NowcastState, out: Outputs, t: int) -> None:
        """The rate is the mean over the coming step."""
        outlook, lead, shape = state.outlook, state.pixels.lead, self._basis.window
        ours = {*_OF_THE_LAW, *_IN_EMPTY_FRAMES * bool(lead)} & out.keys() if outlook else set()
        self._pixels.outputs.fill(state.pixels, {k: a for k, a in out.items() if k not in ours}, t)
        if not (outlook and ours):
            return
        rate, variance = coming_rate(outlook, self._held)
        found = {"rate": rate, "rate_sd": np.sqrt(variance)}
        if lead:  # of a field that is not known, the rate is as unsure as rates are large
            now, coming = outlook.ahead(lead), outlook.ahead(lead + 1)
            variance = np.minimum(variance.ravel() + np.mean(rate**2), coming.field_sd**2)
            found = {"field": self._held(now.mean), "field_sd": now.field_sd}
            found |= {
                "rate": self._held(coming.mean) - found["field"],
                "rate_sd": np.sqrt(variance),
            }
        for name in ours:
            per = self._pixels.spectral.scales.step if name in _OF_THE_LAW else 1.0
            out[name][t] = found[name].reshape(shape) * (self._scale / per)
            out[name][t] += self._mean * (name == "field")

    def _held(self, values: Map) -> Map:
        """Reshape flat values to a map, and hold them within the bounds."""
        return np.clip(values, self._floor, self._ceiling).reshape(self._basis.window)
