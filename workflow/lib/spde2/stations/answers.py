"""What `Fit` does with stations: its verbs, from a user's arrays to labelled results."""

import os
from typing import Any

import numpy as np
import xarray as xr

from spde2.answers import datasets, notices, requests
from spde2.data import cadence, netcdf, network, units
from spde2.data.grid import ORIGIN, is_calendar, time_origin, time_values
from spde2.errors import Spde2Error, UnitsWarning
from spde2.filters import cubes
from spde2.models.fitted import Fitted
from spde2.models.scale import Gaussian
from spde2.stations import posterior
from spde2.stations.engine import Arrays, Engine
from spde2.stations.places import At
from spde2.support import threads
from spde2.support.atomic import PathLike

_WORKING = 24  # arrays of a result's size that are held while it is made


def opened(given: object) -> object:
    """What a path holds; anything else as it is."""
    if not isinstance(given, str | os.PathLike):
        return given
    from spde2.data.inputs import open_cube

    return open_cube(given)


def checked(given: object, fitted: Fitted) -> xr.DataArray:
    """The canonical network, if this fit can take it."""
    given = opened(given)
    if not (isinstance(given, xr.DataArray) and network.is_network(given)):
        raise Spde2Error(
            "the fit is of stations: give a DataArray over (time, station) with their positions, "
            "and any grid as at="
        )
    stations = network.canonical(given)
    if not len(stations):
        raise Spde2Error("the stations have no times: check the range that you selected")
    cubes.refuse_other_time(stations, fitted)
    pairs = [("values", fitted.units["mean"], units.field_unit(stations))]
    if "lon" not in stations.coords:
        pairs.append(("positions", fitted.length_unit, units.field_unit(stations.x)))
    for what, ours, theirs in pairs:
        if units.differ(ours, theirs):
            said = f"The fit is for {what} in {ours}, and these are in {theirs}."
            notices.warn(f"{said} Convert them, or fit again.", UnitsWarning)
    return stations


class Labels:
    """Puts arrays on the coordinates of the stations, as the user gave them, or of the places."""

    def __init__(self, engine: Engine, given: object) -> None:
        self._engine, self._given = engine, given

    def __call__(self, arrays: Arrays, frames: xr.DataArray, kind: str) -> xr.Dataset:
        """The arrays are (frames, targets), or have members before that."""
        engine, frame = self._engine, self._engine.places.frame
        shape, whole = (len(frames), *frame.shape), {}
        for name, array in arrays.items():
            spread = np.full((*array.shape[:-1], frame.size), np.nan)
            spread[..., engine.placed] = array
            whole[name] = spread.reshape(*array.shape[:-2], *shape)
        like = frames
        if not engine.at_stations:
            attrs = {k: v for k, v in frames.attrs.items() if k != "grid_mapping"} | frame.attrs
            coords = {**frame.coords.variables, "time": frames.time.variable}
            blank = np.broadcast_to(np.nan, shape)
            like = xr.DataArray(blank, coords, ("time", *frame.dims), frames.name, attrs)
        label = datasets.ensemble if whole["field"].ndim > like.ndim else datasets.labelled
        found = label(whole, like, engine.fitted, kind, None)
        if not engine.at_stations:
            return found.assign_attrs(scale=engine.scale.name)
        kept = {name: like[name].variable for name in engine.fitted.effects if name in like.coords}
        found = found.assign_coords({k: v for k, v in kept.items() if "time" not in v.dims})
        return found.assign_attrs(scale=engine.scale.name, featureType="timeSeries")

    def finished(
        self,
        found: xr.Dataset,
        out: PathLike | None = None,
        attrs: dict[str, Any] | None = None,
        precision: str = "double",
    ) -> xr.Dataset:
        """Written to `out` and opened lazily; or else with the user's own names and order."""
        if out is not None:
            attrs = datasets.provenance(self._engine.fitted) | (attrs or {})
            netcdf.write_results(out, [found], "time", attrs, precision)
            return netcdf.open_states(out)
        found, given = found.assign_attrs(attrs or {}), self._given
        if not (isinstance(given, xr.DataArray) and self._engine.at_stations):
            return found
        dim = network.station_dim(given)
        names = {"station": dim, "time": given.dims[given.dims[0] == dim]}
        if dim != "station":
            found = found.drop_vars([dim], errors="ignore").rename(station=dim).drop_vars([dim])
            found = found.assign_coords({dim: given[dim].variable} if dim in given.coords else {})
        if names["time"] != "time":
            found = found.drop_vars([names["time"]], errors="ignore").rename(time=names["time"])
        return found.transpose(..., *given.dims)


class Live:
    """The state after the frames so far. Its answers are those of all of them as one record."""

    def __init__(self, fitted: Fitted, like: object, at: At | None, whole: bool = False) -> None:
        """Start before any frame. If `like` is the `whole` record, empty stations cost nothing."""
        self._record, self._at, self._last = checked(like, fitted), at, None
        self._reported = np.zeros(self._record.shape[1], bool)
        self._engine = Engine(
            fitted, self._record, at, _with_values(self._record) if whole else None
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
        _refuse_huge(engine, len(frames), _WORKING)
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
        future, engine = self._future(steps, _WORKING), self._engine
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
        engine = Engine(self._engine.fitted, record, self._at, _with_values(record))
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
    def _readings(self, time: xr.DataArray) -> Gaussian:
        """The stations' readings at these later times, on the fit's scale."""
        ahead = self._filter.ahead(self._engine.steps(time, self._last))
        trend = self._engine.trend(self._record, time)
        return self._engine.reading(ahead, trend, self._reported)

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
        self, frames: xr.DataArray, record: xr.DataArray, out: posterior.Moments | None
    ) -> np.ndarray:
        engine = self._engine
        values = engine.residuals(frames, engine.trend(record, frames.time, False))
        foreseen = self._filter.take(values[..., None], engine.steps(frames.time, self._last), out)
        self._record, self._last = record, time_values(frames)[-1]
        self._reported = self._reported | _with_values(frames)
        return foreseen

    def _future(self, steps: int, copies: int) -> xr.DataArray:
        _refuse_huge(self._engine, requests.count_of("steps", steps), copies)
        record = self._record
        return cadence.empty_after(record, record.time, steps, self._engine.fitted.scales.step)


@threads.with_serial_blas
def smooth(
    fitted: Fitted,
    given: object,
    at: At | None,
    out: PathLike | None,
    attrs: dict[str, Any] | None,
    precision: str,
) -> xr.Dataset:
    stations, engine, values = _whole(fitted, given, at, _WORKING)
    trend, labels = engine.trend(stations, stations.time), Labels(engine, given)
    moments = posterior.smoothed(engine.layout, values, engine.steps(stations.time))
    found = labels(engine.described(moments, trend, _with_values(stations)), stations, "smoothed")
    return labels.finished(found, out, attrs, precision)


@threads.with_serial_blas
def draw(
    fitted: Fitted, given: object, at: At | None, members: int, seed: int | None
) -> xr.Dataset:
    stations, engine, values = _whole(fitted, given, at, 8 * requests.count_of("members", members))
    trend, labels = engine.trend(stations, stations.time), Labels(engine, given)
    seed = requests.seed_of(seed)
    draws = posterior.drawn(engine.layout, values, engine.steps(stations.time), members, seed)
    return labels.finished(labels(engine.members(draws, trend, seed), stations, "drawn"))


@threads.with_serial_blas
def simulate(fitted: Fitted, given: object, seed: int | None) -> xr.Dataset:
    stations, seed = checked(given, fitted), requests.seed_of(seed)
    engine = Engine(fitted, stations, None)
    trend, labels = engine.trend(stations, stations.time), Labels(engine, given)
    (prior, _), draws = engine.layout.simulation(1, seed), []
    for dt in engine.steps(stations.time):
        prior.advance(dt)
        states = prior.states()
        draws.append([*states, prior.read(states[0])])
    states = np.array(draws)
    arrays = engine.members(states[:, :2], trend._replace(variance=0 * trend.variance), seed)
    z = fitted.mean.real + trend.explained + fitted.scales.field * states[:, 2, :, 0]
    observed = np.where(stations.isnull().values, np.nan, engine.scale.inverse(z))
    fitted.bounds.hold(observed)
    arrays = {"observed": observed} | {name: each[0] for name, each in arrays.items()}
    return labels.finished(labels(arrays, stations, "simulated"))


def log_density(fitted: Fitted, given: object) -> float:
    """In the data's own units, so that fits on different scales can be compared."""
    live = Live(fitted, given, None, whole=True)
    values = live._skim(live._record)._record.values
    slopes = live._engine.scale.slope(values[np.isfinite(values)]) / fitted.scales.field
    return float(live._filter.log_density + np.log(slopes).sum())


def _whole(
    fitted: Fitted, given: object, at: At | None, copies: int
) -> tuple[xr.DataArray, Engine, np.ndarray]:
    stations = checked(given, fitted)
    engine = Engine(fitted, stations, at, _with_values(stations))
    _refuse_huge(engine, len(stations), copies)
    return (
        stations,
        engine,
        engine.residuals(stations, engine.trend(stations, stations.time, False)),
    )


def _with_values(stations: xr.DataArray) -> np.ndarray:
    return np.asarray(np.isfinite(stations.values).any(axis=0))


def _refuse_huge(engine: Engine, frames: int, copies: int) -> None:
    size = frames * len(engine.places) * copies
    requests.refuse_huge(size, "ask for fewer places, times or members")
