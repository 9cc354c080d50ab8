"""A filter that is kept running: `Fit.follow` gives one, and `filter` and `forecast` use one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from spde2.answers import datasets, notices, requests
from spde2.data import cadence
from spde2.data.grid import ORIGIN, time_origin, time_values
from spde2.errors import Spde2Error
from spde2.filters import cubes
from spde2.filters.posterior.record import Record
from spde2.filters.posterior.tail import Tail
from spde2.filters.protocol import Frames, Outputs
from spde2.filters.stream import STATES, Stream
from spde2.models.fitted import Fitted
from spde2.numerics.arrays import Field
from spde2.support.atomic import PathLike


class Live:
    """The state after the frames so far. Its answers are those of all of them as one cube."""

    def __init__(self, fitted: Fitted, like: xr.DataArray, method: str = "auto") -> None:
        """Start before any frame, on the grid of `like`. Users get theirs from `Fit.follow`."""
        self._fitted, self._order, like = fitted, cubes.order(like), cubes.checked(like, fitted)
        self._stream, self._grid = Stream(fitted, like), cubes.grid_of(like)
        self._tail = Tail(fitted, like.shape[1:], method)
        self._like = like  # the latest frames
        self._times: xr.DataArray | None = None  # of as many as set the cadence

    def update(
        self,
        frames: xr.DataArray,
        out: PathLike | None = None,
        attrs: dict[str, Any] | None = None,
        precision: str = "double",
    ) -> xr.Dataset:
        """Take later frames, and give their states as `Fit.filter` does.

        Args:
            frames: one or several, on the grid of the earlier ones.
            out, attrs, precision: as in `Fit.filter`.
        """
        cube, stream = self._accepted(frames), self._stream
        names = (*STATES, "innovation", *self._fitted.extra_outputs)

        def pieces() -> Iterator[Outputs]:
            for run in stream.runs(cube):
                arrays = stream.allocate(names, len(run))
                stream.run(run, arrays)
                self._keep(run)
                yield arrays

        if out is None:
            requests.refuse_to_hold(names, cube)
        with notices.naming_faults(stream, cube):
            if out is None:
                arrays = stream.filtered(cube, names, self._keep)
                states = datasets.labelled(arrays, cube, self._fitted, "filtered", self._order)
                states.attrs.update(attrs or {})
            else:
                states = datasets.written(
                    pieces(), cube, self._fitted, "filtered", out, attrs, precision
                )
        self._passed(cube)
        return states

    def forecast(self, steps: int = 12) -> xr.Dataset:
        """`field`, `field_sd`, `obs_sd` and `lead` for the `steps` frames after the last one."""
        future, exact, method = self._future(steps, 3)
        arrays = vars(self._stream.forecast(time_values(future)))
        arrays |= {} if exact is None else {"field": exact}
        ahead = datasets.labelled(arrays, future, self._fitted, "forecast", self._order)
        return datasets.with_lead(ahead, future, self._stream.time).assign_attrs(method=method)

    def sample(self, steps: int = 12, members: int = 20, seed: int | None = 0) -> xr.DataArray:
        """An ensemble of future paths of the field, with a leading dimension `member`.

        Args:
            steps: the number of frames ahead.
            members: the number of paths.
            seed: of the random numbers; None gives new ones each time.
        """
        seed = requests.seed_of(seed)
        future, exact, _ = self._future(steps, members)
        paths = {"field": self._stream.sample(time_values(future), members, seed, exact)}
        return datasets.ensemble(paths, future, self._fitted, "forecast", self._order)["field"]

    def _skim(self, frames: xr.DataArray) -> "Live":
        """Take frames as `update` does, without working out their states."""
        cube = self._accepted(frames)
        with notices.naming_faults(self._stream, cube):
            for run in self._stream.runs(cube):
                self._stream.run(run, {})
                self._keep(run)
        self._passed(cube)
        return self

    def _accepted(self, frames: xr.DataArray) -> xr.DataArray:
        """Frames that are refused leave the state as it was."""
        if self._times is None:  # the first frames are those that it was made on
            return self._like
        cube, time = cubes.checked(cubes.with_time(frames, self._fitted), self._fitted), self._times
        cube = cube.rename({cube.dims[0]: time.name})
        if time.name not in cube.coords:  # frames that are only counted
            cube = cube.assign_coords({time.name: self._tail.count + np.arange(len(cube))})
        if not cubes.same_grid(cubes.grid_of(cube), self._grid):
            raise Spde2Error(
                "the frames' grid or kind of time is not that of the earlier ones: select the same "
                "window, or follow them anew"
            )
        cube[time.name].encoding = cube[time.name].encoding | {ORIGIN: time_origin(time)}
        for run in self._stream.runs(cube):
            cubes.refuse_infinities(run.values)
        self._stream.follow(cube)
        return cube

    def _keep(self, run: Frames) -> None:
        self._tail.add(run, lambda: self._stream.prepared(run, self._stream.faults))

    def _passed(self, cube: xr.DataArray) -> None:
        self._like, self._times = cube, cadence.recent(self._times, cube[cube.dims[0]])

    def _future(self, steps: int, copies: int) -> tuple[xr.DataArray, Field | None, str]:
        """An empty cube on the times that follow, the field's exact mean at those times unless the
        stream's own is to be used, and the method."""
        assert self._times is not None
        requests.check_request(self._like, steps, copies)
        future = cadence.empty_after(self._like, self._times, steps, self._fitted.scales.step)
        with notices.solving(Record.before(self._stream, self._like, self._tail, steps)) as record:
            return future, record.forecast(time_values(future)), record.method


def following(fitted: Fitted, cube: xr.DataArray, method: str) -> Live:
    """A running filter that has taken all of the cube's frames."""
    return Live(fitted, cube, method)._skim(cube)
