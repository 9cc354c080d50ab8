"""The filter and the default detector, fed frame by frame and checkpointed."""

import json
import logging
import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import xarray as xr

from spde2.api import Fit
from spde2.data.grid import time_values
from spde2.data.units import inherited
from spde2.detection.format_1 import continue_format_1
from spde2.detection.matched import check_open_watch, describe, open_watch, warn_of_short_reference
from spde2.detection.result import Source, time_label
from spde2.detection.watch import Watch
from spde2.errors import OperatorError, Spde2Error
from spde2.filters.cubes import checked, grid_of, same_grid, with_time
from spde2.filters.stream import frames, open_stream
from spde2.models.operators.definition import Operator
from spde2.monitoring.feed import Arrival, Feed, arrivals
from spde2.monitoring.forecasts import Forecaster
from spde2.monitoring.store import ALARMS, FORMAT_VERSION, FRAMES, Arrays, Store
from spde2.support.atomic import PathLike

log = logging.getLogger(__name__)

DEFAULT_START, DEFAULT_RUN_LENGTH = 48, 2000
_SECONDS_BETWEEN_CHECKPOINTS = 10.0  # within one call; every call ends with a checkpoint


class UnusableFrame(Spde2Error):
    """These frames cannot be taken, but the monitor is unharmed and later ones may be."""


class Monitor:
    """Watches frames as they arrive, and keeps its checkpoint and logs in the folder `out`.

    The first `start` frames show what is usual. From then on a scene where nothing changes raises
    an alarm once in `run_length` frames, on average. `direction` is "up" for rises alone, "down"
    for losses alone, or "both". The alarms and scores are those of `fit.detect` with these three
    settings, on all the frames at once.

    If `out` holds a checkpoint the monitor continues from it. `fit` and the settings may then be
    left out; if given, they must be the checkpoint's. A user's own `operator` is not stored: give
    it again, or the fit that has it.

    With `forecast`, each update replaces `forecast.nc` in `out` by one of that many frames. With
    `above`, it also has the chance of passing that level, from so many `members` (20 by default).
    """

    def __init__(
        self,
        fit: Fit | None,
        out: PathLike,
        *,
        start: int | None = None,
        run_length: float | None = None,
        direction: str | None = None,
        forecast: int | None = None,
        above: float | None = None,
        members: int | None = None,
        operator: Operator | PathLike | None = None,
    ) -> None:
        if fit is not None and fit.fitted.network is not None:
            raise Spde2Error(
                "this fit is to stations, which cannot be monitored: use spde2 analyze"
            )
        self._forecaster = Forecaster.asked(forecast, above, members)
        self._header: dict[str, Any] = {
            "fit": None if fit is None else json.loads(json.dumps(fit.to_dict())),
            "start": DEFAULT_START if start is None else start,
            "run_length": DEFAULT_RUN_LENGTH if run_length is None else run_length,
            "direction": "both" if direction is None else direction,
            "grid": None,
            "frames": 0,
            "last_time": None,
            "dark": False,
        }
        check_open_watch(*self._settings)
        self._header["start"] = int(self._header["start"])
        self._header["run_length"] = float(self._header["run_length"])
        self._saved: Arrays = {}
        self._saved_format = FORMAT_VERSION
        self._stream: Any = None
        self._watch: Watch | None = None
        self._lines: dict[str, list[dict]] = {ALARMS: [], FRAMES: []}
        self._store: Store | None = Store(out)
        try:
            given = {"fit": fit, "start": start, "run_length": run_length, "direction": direction}
            self._resume(self._store, given)
            self.fit = fit or Fit.from_dict(self._header["fit"], operator=operator)
        except BaseException:
            self.close()
            raise

    @property
    def frames(self) -> int:
        """How many frames have been taken, in all runs."""
        return self._header["frames"]

    @property
    def last_time(self) -> float | None:
        """The last frame's time: the coordinate if numeric, else seconds since 1970."""
        return self._header["last_time"]

    def update(self, cube: xr.DataArray) -> list[Source]:
        """Take `cube`, one frame or several, and return the alarms that they raise.

        Frames that are no later than the last one taken are logged and left out.
        """
        if self._store is None:
            raise Spde2Error("this monitor is closed: make a new one on the same folder")
        cube = self._accept(cube)
        stale = 0 if self.last_time is None else int(np.sum(time_values(cube) <= self.last_time))
        if stale:
            log.warning(
                "left out %d late or duplicate frame(s) from %s", stale, time_label(cube, 0)
            )
        if stale == len(cube):
            return []
        cube = cube[stale:]
        alarms, saved_at = [], time.monotonic()
        try:
            for index, (frame, moment, noise) in enumerate(_readable(cube)):
                raised = self._take(cube, index, frame, moment, noise)
                alarms += raised
                if raised or time.monotonic() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS:
                    self._commit()
                    saved_at = time.monotonic()
            self._commit()
        except UnusableFrame:
            self._commit()
            raise
        except BaseException:
            self.close()  # half a frame may have been taken; the checkpoint has not
            raise
        if self._forecaster:
            try:
                self._forecaster.write(self._stream, cube, self._store.folder)
            except (Spde2Error, OSError) as error:  # which must not cost the alarms
                log.warning("the forecast could not be written: %s", error)
        return alarms

    def follow(self, feed: Feed, once: bool = False) -> Iterator[Source]:
        """Yield the alarms of `feed`'s frames, for ever; or, `once`, of those that are there."""
        return self.take(arrivals(feed, lambda: self.last_time, once))

    def take(self, files: Iterable[Arrival]) -> Iterator[Source]:
        """Yield the alarms of `files`, pairs of a name and frames. Unusable ones are left out."""
        for name, cube in files:
            try:
                yield from self.update(cube)
            except UnusableFrame as error:
                log.warning("%s is corrupt or unusable, and is left out: %s", name, error)

    def close(self) -> None:
        """Give up the folder. Everything taken is already on disk."""
        if self._store is not None:
            self._store.close()
            self._store = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _settings(self) -> tuple[int, float, str]:
        return self._header["start"], self._header["run_length"], self._header["direction"]

    def _resume(self, store: Store, given: dict[str, Any]) -> None:
        loaded = store.load()
        if loaded is None:
            if given["fit"] is None:
                raise Spde2Error(f"{store.folder} has no checkpoint to continue from: give a fit")
            return
        header, self._saved = loaded
        self._saved_format = header["format_version"]
        header.setdefault("direction", "both")  # format 1 knew no other
        for name, value in given.items():
            ours, theirs = self._header[name], header[name]
            if name == "fit" and value is not None:
                ours, theirs = (_model_and_params(each, value.operator) for each in (ours, theirs))
            if value is not None and ours != theirs:
                raise Spde2Error(
                    f"the checkpoint in {store.folder} was made with another {name}: leave {name} "
                    "out to continue it, or choose another folder"
                )
        self._header = {name: header[name] for name in self._header}
        log.info("continuing after frame %d", self.frames - 1)

    def _accept(self, cube: xr.DataArray) -> xr.DataArray:
        """The frames in the monitor's own order of axes, if they are on its grid."""
        try:
            cube = checked(with_time(cube, self.fit.fitted), self.fit.fitted)
            if cube.dims[0] not in cube.coords:
                raise Spde2Error("the frames have no time coordinate: give each its time")
            grid = grid_of(cube)
        except Spde2Error as error:
            raise UnusableFrame(str(error)) from error
        if self._header["grid"] is not None and not same_grid(grid, self._header["grid"]):
            raise UnusableFrame(
                "the frame's grid or kind of time is not that of the earlier frames: "
                "watch it from another folder"
            )
        if self._watch is None or self._header["grid"] is None:
            if self._forecaster:
                self._forecaster.check(cube)
            self._stream = open_stream(self.fit.fitted, cube, lean=self._forecaster is None)
            self._watch = open_watch(cube, *self._settings)
            if self._saved:
                self._restore(self._watch)
        try:
            self._stream.follow(cube)
        except Spde2Error as error:
            raise UnusableFrame(str(error)) from error
        return cube

    def _restore(self, watch: Watch) -> None:
        self._stream.restore(_taken_out(self._saved, "filter_"))
        state = _taken_out(self._saved, "watch_")
        if self._saved_format == 1:
            next_time = self._stream.time + self.fit.fitted.scales.step
            continue_format_1(watch, state, self._stream.forecast([next_time]).obs_sd[0])
        else:
            watch.restore(state)

    def _take(
        self, cube: xr.DataArray, index: int, frame: np.ndarray, moment: float, noise: Any
    ) -> list[Source]:
        assert self._watch is not None
        pinned, step = self._stream.pinned, self._stream.update(frame, moment, noise)
        verdict = self._watch.update(step.innovation, step.innovation_sd, moment, frame, noise)
        alarms = [describe(track, cube, index) for track in verdict.alarms]
        label, seen = time_label(cube, index), float(np.isfinite(frame).mean())
        if (seen == 0) != self._header["dark"]:
            log.warning("no data from %s on" if seen == 0 else "data again from %s on", label)
        if step.fault:
            log.warning("the frame of %s %s, and is treated as missing", label, step.fault.reason)
            seen = 0.0
        if self._stream.pinned and not pinned:
            stuck = (
                "%d values of %s are stuck at a limit: these and any later ones count as missing"
            )
            log.warning(stuck, self._stream.pinned, label)
        if self._watch.start == self.frames:
            log.info("watching from frame %d, %s", self.frames, label)
            warn_of_short_reference(self._watch)

        marks = {"format_version": 1, "synthetic": inherited(cube).get("synthetic") == "true"}
        self._lines[ALARMS] += [{**asdict(alarm), **marks} for alarm in alarms]
        score = None if np.isnan(verdict.score) else verdict.score
        record = {"frame": self.frames, "time": label, "seen": seen, "score": score}
        self._lines[FRAMES].append({**record, "threshold": self._watch.threshold, **marks})
        self._header.update(frames=self.frames + 1, last_time=float(moment), dark=seen == 0)
        self._header["grid"] = self._header["grid"] or grid_of(cube)
        return alarms

    def _commit(self) -> None:
        assert self._store is not None and self._watch is not None
        if self._lines[FRAMES]:
            arrays = {f"filter_{name}": array for name, array in self._stream.state().items()}
            arrays |= {f"watch_{name}": array for name, array in self._watch.state().items()}
            self._store.commit(self._header, arrays, self._lines)
            self._lines = {ALARMS: [], FRAMES: []}


def _readable(cube: xr.DataArray) -> Iterator[tuple[np.ndarray, float, Any]]:
    """A lazy cube's damage shows only when it is read."""
    try:
        for frame in frames(cube):
            if np.isinf(frame[0]).any():
                raise Spde2Error("the frame holds infinities: replace them by NaN")
            yield frame
    except (Spde2Error, OSError, RuntimeError) as error:
        raise UnusableFrame(str(error)) from error


def _model_and_params(
    stored: dict[str, Any], operator: Operator | None
) -> tuple[str, dict[str, Any]] | None:
    """None for a fit with another operator."""
    try:
        fit = Fit.from_dict(stored, operator=operator)
    except OperatorError:
        return None
    return fit.model, fit.fitted.params | fit.fitted.coefficients


def _taken_out(arrays: Arrays, prefix: str) -> Arrays:
    """Removed from `arrays`, so that each can be freed as soon as it has been restored."""
    return {k.removeprefix(prefix): arrays.pop(k) for k in list(arrays) if k.startswith(prefix)}
