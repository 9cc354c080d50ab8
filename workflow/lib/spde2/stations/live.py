"""A filter of stations that is kept running. `filter`, `forecast` and `sample` use one too."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from spde2.answers import datasets, requests
from spde2.data import cadence
from spde2.data.grid import ORIGIN, is_calendar, time_origin, time_values
from spde2.errors import Spde2Error
from spde2.models.fitted import Fitted
from spde2.models.scale import Gaussian
from spde2.numerics.arrays import Indices
from spde2.stations import posterior
from spde2.stations.checks import WORKING, checked, opened, refuse_huge, with_values
from spde2.stations.engine import Engine, Trend
from spde2.stations.labels import Labels
from spde2.stations.places import At
from spde2.support import threads
from spde2.support.atomic import PathLike


class Live:
    """The state after the frames so far. Its answers are those of all of them as one record."""

    def __init__(self, fitted: Fitted, like: object, at: At | None, whole: bool = False) -> None:
        """Start before any frame. If `like` is the `whole` record, empty stations cost nothing."""
        self._record, self._at, self._last = checked(like, fitted), at, None
        self._reported = np.zeros(self._record.shape[1], bool)
        self._engine = Engine(
            fitted, self._record, at, with_values(self._record) if whole else None
        )
        self._labels = Labels(self._engine, like)
        with threads.serial_blas():
            self._filter = posterior.Filter(self._engine.layout)

    @threads.with_serial_blas
    def update(
        self,
        frames: xr.DataArray,
        out: PathLike | None = None,
        attrs: dict[str, Any] | None = None,
        precision: str = "double",
    ) -> xr.Dataset:
        """Take later frames, and give their states as `Fit.filter` does.

        Args:
            frames: one or several, of all or some of the first frames' stations.
            out, attrs, precision: as in `Fit.filter`.
        """
        (frames, record), engine = self._accepted(frames), self._engine
        refuse_huge(engine, len(frames), WORKING)
        reported = self._reported | np.logical_or.accumulate(frames.notnull().values)
        trend = engine.trend(record, frames.time)
        moments = posterior.Moments.empty(len(frames), len(engine.layout.targets))
        foreseen = self._take(frames, record, moments)
        arrays = engine.described(moments, trend, reported)
        if engine.at_stations:
            arrays["innovation"] = frames.values - engine.expected(foreseen, trend)
        return self._labels.finished(
            self._labels(arrays, frames, "filtered"), out, attrs, precision
        )

    @threads.with_serial_blas
    def forecast(self, steps: int = 12) -> xr.Dataset:
        """`field`, `field_sd`, `obs_sd`, `obs_low`, `obs_high` and `lead`, after the last frame."""
        future, engine = self._future(steps, WORKING), self._engine
        ahead = self._filter.ahead(engine.steps(future.time, self._last))
        given = (ahead, engine.trend(self._record, future.time), self._reported)
        arrays, reading = engine.described(*given), engine.reading(*given)
        arrays["obs_sd"] = np.sqrt(engine.scale.expected(reading.field, reading.field_variance)[1])
        names = ("field", "field_sd", "obs_sd", "obs_low", "obs_high")
        found = self._labels({name: arrays[name] for name in names}, future, "forecast")
        return self._labels.finished(datasets.with_lead(found, future, self._last or 0.0))

    @threads.with_serial_blas
    def sample(self, steps: int = 12, members: int = 20, seed: int | None = 0) -> xr.DataArray:
        """An ensemble of future paths of the field, with a leading dimension `member`.

        Args:
            steps: the number of frames ahead.
            members: the number of paths.
            seed: of the random numbers; None gives new ones each time.
        """
        record, seed = self._record, requests.seed_of(seed)
        future = self._future(steps, 4 * requests.count_of("members", members))
        engine = Engine(self._engine.fitted, record, self._at, with_values(record))
        values = engine.residuals(record, engine.trend(record, record.time, False))
        dts = engine.steps(record.time), engine.steps(future.time, time_values(record)[-1])
        paths = posterior.sampled(engine.layout, values, *dts, members, seed)
        arrays = engine.members(paths[:, None], engine.trend(record, future.time), seed)
        return self._labels.finished(self._labels(arrays, future, "forecast"))["field"]

    @threads.with_serial_blas
    def _skim(self, frames: xr.DataArray) -> "Live":
        """Take frames as `update` does, without working out their states."""
        self._take(*self._accepted(frames), None)
        return self

    @threads.with_serial_blas
    def _replay(self, row: int) -> None:
        """Take one frame of the record that it was made on."""
        self._take(self._record[row : row + 1], self._record, None, self._trend.of([row]))

    @threads.with_serial_blas
    def _readings(self, rows: Indices) -> Gaussian:
        """The stations' readings in these later frames of that record, on the fit's scale."""
        ahead = self._filter.ahead(self._engine.steps(self._record.time[rows], self._last))
        return self._engine.reading(ahead, self._trend.of(rows), self._reported)

    @cached_property
    def _trend(self) -> Trend:
        return self._engine.trend(self._record, self._record.time)

    def _accepted(self, frames: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        """The frames at all the stations, and the record with them. Nothing is changed yet."""
        record, given = self._record, opened(frames)
        if self._last is None:  # the first frames are those that it was made on
            return record, record
        if isinstance(given, xr.DataArray) and given.ndim == 1:
            if "time" not in given.coords:
                raise Spde2Error("the frame does not say its time: pass it as stations[i : i + 1]")
            given = given.expand_dims("time")
        new = checked(given, self._engine.fitted)
        if record.time.attrs.get("units") == "frame" and "time" not in getattr(given, "coords", ()):
            new["time"] = new.time.copy(data=new.time.values + record.time.values[-1] + 1)
        new.time.encoding[ORIGIN] = time_origin(record.time)
        if is_calendar(new.time) != is_calendar(record.time) or time_values(new)[0] <= self._last:
            raise Spde2Error("the frames do not come after the earlier ones: give only later times")
        for label in new.indexes["station"].difference(record.indexes["station"])[:1]:
            raise Spde2Error(
                f"station {label} was not among the first frames' stations: follow anew, with it "
                "there as missing values"
            )
        timed = [name for name, each in record.coords.items() if "time" in each.dims]
        for name in set(timed) & set(self._engine.fitted.effects) - set(new.coords):
            raise Spde2Error(f"the frames lack the covariate {name}: add it as a coordinate")
        new = new.drop_vars(set(new.coords) - {*timed, "station"}).reindex(station=record.station)
        new = new.assign_coords({k: v for k, v in record.coords.items() if k not in timed})
        whole = xr.concat(
            [record.drop_vars(set(timed) - set(new.coords)), new],
            "time",
            coords="minimal",
            compat="override",
        )
        whole.time.encoding[ORIGIN] = time_origin(record.time)
        return whole[len(record) :], whole

    def _take(
        self,
        frames: xr.DataArray,
        record: xr.DataArray,
        out: posterior.Moments | None,
        trend: Trend | None = None,
    ) -> np.ndarray:
        engine = self._engine
        values = engine.residuals(frames, trend or engine.trend(record, frames.time, False))
        foreseen = self._filter.take(values[..., None], engine.steps(frames.time, self._last), out)
        self._record, self._last = record, time_values(frames)[-1]
        self._reported = self._reported | with_values(frames)
        return foreseen

    def _future(self, steps: int, copies: int) -> xr.DataArray:
        refuse_huge(self._engine, requests.count_of("steps", steps), copies)
        record = self._record
        return cadence.empty_after(record, record.time, steps, self._engine.fitted.scales.step)
