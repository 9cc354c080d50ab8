"""Filtering frames as they come, in constant time and memory, by whichever filter they need."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from spde2.data.covariates import Covariates
from spde2.data.grid import WINDS, FloatArray, Grid, time_values
from spde2.errors import Spde2Error
from spde2.filters import checkpoint, cubes, pinned
from spde2.filters.engines import engine_of
from spde2.filters.protocol import Frames, Outputs, Stored, allocate
from spde2.filters.screen import Fault, Screen, screened, without
from spde2.models.fitted import Bounds, Fitted
from spde2.models.spectral import steps_between
from spde2.numerics.arrays import Field, Map
from spde2.support import progress

STATES = ("field", "rate", "field_sd", "rate_sd")
EXPLAINED = "explained"
_MOST_FAULTS = 10_000


@dataclass(frozen=True)
class Forecast:
    field: Field
    field_sd: Map
    obs_sd: Map


class Step:
    """One frame's result. All but the innovation is computed on demand, before the next frame."""

    def __init__(
        self, stream: "Stream", innovation: Field, innovation_sd: Map, fault: Fault | None
    ) -> None:
        self._stream, self.innovation, self.innovation_sd = stream, innovation, innovation_sd
        self.fault = fault  # why the frame was treated as missing

    @cached_property
    def _states(self) -> Outputs:
        return self._stream.present(STATES)

    field = property(lambda self: self._states["field"])
    rate = property(lambda self: self._states["rate"])
    field_sd = property(lambda self: self._states["field_sd"])
    rate_sd = property(lambda self: self._states["rate_sd"])


class Stream:
    """A filter with its present state and time: the one thing here that changes.

    Whatever the filter, bad frames and what covariates explain are kept from it. Its fields get the
    latter back, and are held within their bounds.
    """

    def __init__(
        self, fitted: Fitted, cube: xr.DataArray, grid: Grid | None = None, lean: bool = False
    ) -> None:
        """A `lean` one is for innovations alone: a moving field's law is then not learned."""
        self.fitted, self.grid = fitted, grid or Grid.of(cube)
        self.engine = engine_of(replace(fitted, bounds=Bounds()) if fitted.effects else fitted)
        self._filter_on = partial(self.engine.filter, grid=self.grid, lean=lean)
        self.filter = self._filter_on(cube)
        self._covariates = Covariates(list(fitted.effects), cube, fitted.fields)
        self.time, self._state = -np.inf, self.filter.start()
        self._screen = Screen.blank()
        self.faults: deque[Fault] = deque(maxlen=_MOST_FAULTS)  # the latest
        self.pinned = 0  # values left out so far

    def follow(self, cube: xr.DataArray) -> None:
        """Take the winds and the covariates of the frames to come from this cube."""
        if self.fitted.model.moves and WINDS[0] in cube.coords:
            self.filter = self._filter_on(cube)
        self._covariates = Covariates(list(self.fitted.effects), cube, self.fitted.fields)

    def state(self) -> Stored:
        """All that `restore` needs to continue bit for bit."""
        own = checkpoint.stored(self._screen, "screen") | {"time": np.array(self.time)}
        return self.filter.store(self._state) | own

    def restore(self, stored: Mapping[str, NDArray[np.generic]]) -> None:
        self.time, self._state = stored["time"].item(), self.filter.restore(stored)
        self._screen = checkpoint.filled(Screen.blank(), stored, "screen.")

    def allocate(self, names: Iterable[str], count: int) -> Outputs:
        """Empty arrays for `run` to fill."""
        return allocate(names, (count, *self.grid.shape), self.fitted.real)

    def steps_to(self, times: FloatArray) -> FloatArray:
        """The time steps from the present to each of `times` in turn."""
        elapsed = np.diff(times, prepend=self.time)
        if not np.all(elapsed > 0):
            raise Spde2Error("a frame is not later than the one before it: give frames in order")
        return steps_between(elapsed, self.fitted.scales.step)

    def runs(self, cube: xr.DataArray) -> "Runs":
        """The cube's frames, which must follow the present, a bounded run at a time."""
        return Runs(cube, self.steps_to(time_values(cube)))

    def run(self, frames: Frames, out: Outputs | None = None) -> float:
        """Filter frames into the arrays of `out`; without `out`, return their log-likelihood."""
        if frames.values.shape[1:] != self.grid.shape:
            raise Spde2Error(
                f"a frame is {frames.values.shape[1:]} and the grid {self.grid.shape}: crop it"
            )
        result = self.filter.run(self._state, self.prepared(frames, self.screen(frames)), _own(out))
        self.finished(out or {}, frames.times)
        self.time, self._state = float(frames.times[-1]), result.state
        return result.loglik

    def update(self, frame: Field, time: float, relative_noise: Map | None = None) -> Step:
        out = self.allocate(("innovation", "innovation_sd"), 1)
        if relative_noise is not None:
            relative_noise = np.broadcast_to(relative_noise, self.grid.shape)[None]
        times = np.array([time], dtype=float)
        self.run(Frames(np.asarray(frame)[None], times, self.steps_to(times), relative_noise), out)
        fault = self.faults[-1] if self.faults and self.faults[-1].time == self.time else None
        return Step(self, out["innovation"][0], out["innovation_sd"][0], fault)

    def filtered(
        self, cube: xr.DataArray, names: Sequence[str], done: Callable[[Frames], None]
    ) -> Outputs:
        """The named variables for all of the cube's frames, in memory. `done` gets each run.

        A standard deviation that all pixels share throughout is a read-only view of one number a
        frame: writing it out would take longer than filtering.
        """
        arrays = self.allocate(names, len(cube))
        spreads = [name for name in names if name.endswith("_sd")]
        shared = allocate(spreads, (len(cube), *[1] * (cube.ndim - 1)), real=True)
        for part, run in zip(cubes.chunks(cube), self.runs(cube), strict=True):
            if shared and not self.filter.has_one_spread(self._state, run):
                for name in spreads:
                    arrays[name][: part.start] = shared.pop(name)[: part.start]
            self.run(run, {name: array[part] for name, array in (arrays | shared).items()})
            done(run)
        return arrays | {name: np.broadcast_to(each, cube.shape) for name, each in shared.items()}

    def screen(self, frames: Frames) -> list[Fault]:
        """Judge the next frames, and note the bad ones and the pinned values among them."""
        if (found := self.engine.stuck_values(frames.values)) is not None:
            self.pinned += int(found.sum())
        self._screen, faults = screened(self._screen, frames)
        self.faults.extend(faults)
        return faults

    def prepared(self, frames: Frames, faults: Sequence[Fault]) -> Frames:
        """As a filter is to see them."""
        values = pinned.without(frames.values, self.engine.stuck_values(frames.values))
        return self._unexplained(without(replace(frames, values=values), faults))

    def present(self, names: Sequence[str]) -> Outputs:
        """The estimates after the last frame."""
        out = self.allocate(names, 1)
        self.filter.present(self._state, out)
        return {name: each[0] for name, each in self.finished(out, np.array([self.time])).items()}

    def forecast(self, times: ArrayLike) -> Forecast:
        dts = self.steps_to(np.asarray(times, dtype=float))
        out = self.allocate(("field", "field_sd", "obs_sd"), len(dts))
        self.filter.forecast(self._state, dts, out)
        self.finished(out, np.asarray(times, dtype=float))
        return Forecast(out["field"], out["field_sd"].real, out["obs_sd"].real)

    def sample(
        self, times: FloatArray, members: int, seed: int | None, mean: Field | None = None
    ) -> Field:
        """(members, times, *grid): future paths of the field, about its own forecast or `mean`."""
        shape, dts = (members, len(times), *self.grid.shape), self.steps_to(times)
        paths = allocate(["field"], shape, self.fitted.real)["field"]
        self.filter.sample(self._state, dts, np.random.default_rng(seed), paths)
        if mean is None:
            return self.finished({"field": paths}, times)["field"]
        own = self.allocate(["field"], len(times))
        self.filter.forecast(self._state, dts, own)
        np.add(paths, mean - own["field"], out=paths)
        self.fitted.bounds.hold(paths)
        return paths

    def simulate(self, times: FloatArray, seed: int | None) -> Outputs:
        """`observed`, `field`, `rate` and any `source`, drawn from the model."""
        names = ("observed", "field", "rate", *("source",) * self.fitted.model.options.sources)
        out = self.allocate(names, len(times))
        empty = np.broadcast_to(np.nan, out["field"].shape)
        self.filter.simulate(
            Frames(empty, times, self.steps_to(times)), np.random.default_rng(seed), out
        )
        return self._with_explained(out, times)

    def _unexplained(self, frames: Frames) -> Frames:
        if not self.fitted.effects:
            return frames
        left = self._covariates.removed(self.fitted.coefficients, frames.values, frames.times)
        return replace(frames, values=left)

    def _with_explained(self, out: Outputs, times: FloatArray) -> Outputs:
        if self.fitted.effects and out.keys() & {"observed", "field", EXPLAINED}:
            explained = self._covariates.explained(self.fitted.coefficients, times)
            for name in out.keys() & {"observed", "field"}:
                out[name] += explained
            if EXPLAINED in out:
                out[EXPLAINED][...] = explained
        return out

    def finished(self, out: Outputs, times: FloatArray) -> Outputs:
        """What a filter gave, with the covariates' part and within the bounds, in place."""
        if "field" in self._with_explained(out, times):
            self.fitted.bounds.hold(out["field"])
        return out


def _own(out: Outputs | None) -> Outputs | None:
    """The arrays of `out` that a filter fills."""
    return out and {name: array for name, array in out.items() if name != EXPLAINED}


class Runs(Sequence[Frames]):
    """A cube's frames in runs that are small enough to hold, each read when it is asked for."""

    def __init__(
        self, cube: xr.DataArray, dts: FloatArray, prepare: Callable[[Frames], Frames] | None = None
    ) -> None:
        self._prepare = prepare
        self._cube, self._times, self.dts = cube, time_values(cube), dts
        self._parts = list(cubes.chunks(cube))

    def __len__(self) -> int:
        return len(self._parts)

    @overload
    def __getitem__(self, index: int) -> Frames: ...
    @overload
    def __getitem__(self, index: slice) -> list[Frames]: ...
    def __getitem__(self, index: int | slice) -> Frames | list[Frames]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        return self.between(self._parts[index])

    def between(self, part: slice) -> Frames:
        """Any run of the frames."""
        values, relative_noise = cubes.read(self._cube, part)
        run = Frames(values, self._times[part], self.dts[part], relative_noise)
        return self._prepare(run) if self._prepare else run

    def __iter__(self) -> Iterator[Frames]:
        for index, part in enumerate(self._parts):
            progress.reached(part.start, len(self._cube))
            yield self[index]


def open_stream(fitted: Fitted, cube: xr.DataArray, lean: bool = False) -> Stream:
    """A stream on the grid of `cube`, before its first frame."""
    return Stream(fitted, cubes.checked(cube, fitted), lean=lean)


def frames(cube: xr.DataArray) -> Iterator[tuple[Field, float, Map | None]]:
    """The arguments of `Stream.update` for each frame."""
    for run in Runs(cube, np.full(len(cube), np.nan)):
        for frame in run:
            yield frame.values, frame.time, frame.relative_noise
