"""The pixel filter, with forecasts that are tried on every frame and mended by their errors.

What they learn is neither fitted nor stored: a forecast learns it from the frames that it is given.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from spde2.data.grid import FloatArray
from spde2.filters.nowcast.feed import Feed
from spde2.filters.nowcast.origin import Origin
from spde2.filters.nowcast.outlook import Lesson, Outlook
from spde2.filters.nowcast.skill import Case, Record
from spde2.filters.nowcast.spread import Errors
from spde2.filters.pixels import PixelFilter
from spde2.filters.protocol import Filtered, Frames, Outputs, Stored
from spde2.filters.state import PixelState, Step
from spde2.models.spectral import START
from spde2.numerics.arrays import Field, Map, Mask

_LEADS = (1, 2, 3, 4, 6, 8, 12)  # steps
_SAMPLE = 4096  # cells at which each origin's forecasts are tried
_FEWEST = 200  # errors that a spread can be learned from


@dataclass(frozen=True)
class Pending:
    """A case that waits for its frame."""

    due: float  # in steps from now
    index: int  # of its lead
    case: Case


@dataclass(frozen=True)
class NowcastState:
    pixels: PixelState
    records: tuple[Record, ...]  # for each lead
    pending: tuple[Pending, ...] = ()
    origin: Origin | None = None  # the last frame with data
    then: PixelState | None = None  # after that frame
    seen: Mask | bool = False  # in it
    most: int = 1  # the most cells that a frame has shown


class Nowcaster:
    """A `Filter` for a field that moves. Until a forecast has come true, it gives the model's."""

    def __init__(self, pixels: PixelFilter) -> None:
        self._pixels, self._basis, fitted = pixels, pixels.basis, pixels.spectral.fitted
        self._mean, self._scale = fitted.mean.real, pixels.spectral.scales.field
        low = fitted.bounds.low
        self._floor = None if low is None else (low - self._mean) / self._scale

    def start(self) -> NowcastState:
        return self._fresh(self._pixels.start())

    def run(
        self, state: NowcastState, frames: Frames, out: Outputs | None
    ) -> Filtered[NowcastState]:
        loglik = 0.0
        for t, frame in enumerate(frames):
            step = self._pixels.step(state.pixels, frame, likelihood=out is None)
            self._pixels.outputs.fill(step.posterior, out or {}, t, step.innovation)
            observed = ((frame.values.real - self._mean) / self._scale).astype("f4")
            state = self._verified(replace(state, pixels=step.posterior), observed, frame.dt)
            state, loglik = self._issued(state, step, observed), loglik + step.loglik
        return Filtered(state, loglik)

    def forecast(self, state: NowcastState, dts: FloatArray, out: Outputs) -> None:
        if (outlook := self._outlook(state)) is None or START in dts:
            return self._pixels.forecast(state.pixels, dts, out)
        for t, ahead in enumerate(outlook.at(state.pixels.lead + np.cumsum(dts))):
            parts = {"field": ahead.mean, "field_sd": ahead.field_sd, "obs_sd": ahead.observed_sd}
            for name, array in out.items():
                array[t] = parts[name].reshape(self._basis.window) * np.float64(self._scale)
        out["field"] += self._mean

    def sample(
        self, state: NowcastState, dts: FloatArray, rng: np.random.Generator, out: Field
    ) -> None:
        if (outlook := self._outlook(state)) is None or START in dts:
            return self._pixels.sample(state.pixels, dts, rng, out)
        leads = state.pixels.lead + np.cumsum(dts)
        for member, t, field in outlook.members(leads, rng.spawn(len(out)), self._basis.shape):
            out[member, t] = field * np.float64(self._scale) + self._mean

    def has_one_spread(self, state: NowcastState, frames: Frames) -> bool:
        return False

    def present(self, state: NowcastState, out: Outputs) -> None:
        self._pixels.present(state.pixels, out)

    def simulate(self, dts: FloatArray, rng: np.random.Generator, out: Outputs) -> None:
        self._pixels.simulate(dts, rng, out)

    def smooth(self, runs: Sequence[Frames], names: Sequence[str]) -> Iterator[Outputs]:
        return self._pixels.smooth(runs, names)

    def store(self, state: NowcastState) -> Stored:
        """The filter alone: forecasts start to learn afresh."""
        return self._pixels.store(state.pixels)

    def restore(self, stored: Mapping[str, NDArray[np.generic]]) -> NowcastState:
        return self._fresh(self._pixels.restore(stored))

    @staticmethod
    def _fresh(pixels: PixelState) -> NowcastState:
        return NowcastState(pixels, (Record.blank(),) * len(_LEADS))

    def _verified(self, state: NowcastState, observed: Map, dt: float) -> NowcastState:
        """With the cases that this frame settles."""
        records, waiting = list(state.records), []
        for each in state.pending:
            if each.due - dt > 0.5:
                waiting.append(replace(each, due=each.due - dt))
            elif each.due - dt > -0.5:
                values = observed.ravel()[each.case.cells]
                records[each.index] = records[each.index].knowing(each.case, values)
        return replace(state, records=tuple(records), pending=tuple(waiting))

    def _issued(self, state: NowcastState, step: Step, observed: Map) -> NowcastState:
        """With this frame as the origin, and its forecasts pending, if it holds any data."""
        cells = np.flatnonzero(np.isfinite(observed))
        if not len(cells):
            return state
        origin, last = self._origin(step, observed), state.origin
        state = replace(state, origin=origin, then=step.posterior, seen=np.isfinite(observed))
        state = replace(state, most=max(state.most, len(cells)))
        if last is None or step.prior.lead == START:  # one frame shows no flow
            return state
        origin = origin.after(last, step.prior.lead)
        if len(cells) > _SAMPLE:  # one from each of as many equal runs, the same on every machine
            within = np.random.default_rng(len(state.pending)).random(_SAMPLE)
            cells = cells[((np.arange(_SAMPLE) + within) * (len(cells) / _SAMPLE)).astype(int)]
        places, reached, pending = origin.places(cells), 0, list(state.pending)
        for index, (lead, weights) in enumerate(zip(_LEADS, _weights(state), strict=True)):
            places, reached = origin.later(places, lead - reached), lead
            given = origin.predictors(places)
            mean = np.einsum("r,rn->n", weights.astype("f4"), given) + origin.level
            case = Case(cells, given, origin.sizes(places), origin.level, mean)
            pending.append(Pending(lead, index, case))
        # A copy, so that the bands need not be kept.
        return replace(state, origin=replace(origin), pending=tuple(pending))

    def _origin(self, step: Step, observed: Map) -> Origin:
        now, inside = step.posterior, self._basis.inside
        assert now.velocity is not None
        field = now.moments.field + (now.residual.value if now.residual else 0)
        frame, growth, variance, velocity = (
            np.ascontiguousarray(each[inside].real, "f4")
            for each in (field, now.moments.rate, step.innovation.variance, now.velocity)
        )
        outliers = np.where(np.isnan(observed), 0, observed - frame)
        level, wrap = float(frame.mean(dtype=float)), self._basis.wraps
        frame, error = frame - level, np.sqrt(variance)
        feed = (
            Feed(self._pixels.spectral, self._pixels.advection, now) if now.moments.source else None
        )
        return Origin(level, frame, outliers, 0 * frame, growth, frame, error, velocity, wrap, feed)

    def _outlook(self, state: NowcastState) -> Outlook | None:
        if state.origin is None:
            return None
        lessons = [
            Lesson(lead, weights, Errors(record.recent, weights, self._floor))
            for lead, weights, record in zip(_LEADS, _weights(state), state.records, strict=True)
            if sum(len(each.observed) for each in record.recent) >= _FEWEST
        ]
        pixels, then, inside = self._pixels, state.then, self._basis.inside
        if not (lessons and then and pixels.motion and state.pixels.lead < START):
            return None
        variance = pixels.outputs.field_variance(then)
        noise = pixels.outputs.observed_variance(then, pixels.spectral.white_noise) - variance
        field, variance, noise = (
            each[inside].real.astype("f4") for each in (then.moments.field, variance, noise)
        )
        flow_sd = np.sqrt(np.median(pixels.motion.variance(then), axis=(1, 2)))
        return Outlook(state.origin, lessons, field, variance, state.seen, noise, flow_sd)


def _weights(state: NowcastState) -> Iterator[FloatArray]:
    assert state.origin
    weights, cells = state.origin.unchanged, state.most * state.origin.lively
    for lead, record in zip(_LEADS, state.records, strict=True):
        yield (weights := record.weights(weights, lead, cells))
