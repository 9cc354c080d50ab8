"""One cube from start to end: choose a model, fit it, and write its states, forecast and alarms."""

from __future__ import annotations

import json
import math
import shutil
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from spde2 import api, verification
from spde2.analysis import residuals
from spde2.analysis.choosing import (
    MIN_FRAMES,
    Limits,
    Progress,
    Trial,
    compare,
    label,
    noting_warnings,
    try_given,
)
from spde2.analysis.weighing import with_totals
from spde2.answers import datasets
from spde2.data import georef
from spde2.data.netcdf import write_results
from spde2.errors import Spde2Error, WaveSpeedWarning
from spde2.filters import cubes
from spde2.fitting import procedure
from spde2.fitting.training import has_pattern
from spde2.live import Live
from spde2.support.atomic import write_text

if TYPE_CHECKING:
    from spde2.detection import Detection

PARAMS, STATES, SCORES = "params.json", "states.nc", "scores.csv"
FORECAST, ENSEMBLE, DETECTION = "forecast.nc", "ensemble.nc", "detection.json"
SOURCES = "sources.csv"
FILES = (PARAMS, STATES, SCORES, SOURCES, FORECAST, ENSEMBLE, DETECTION)

MAX_FORECAST_VALUES = 50_000_000
MAX_FORECAST_STEPS = 10_000
MAX_ENSEMBLE_VALUES = 200_000_000
CHANCE_MEMBERS = 50  # that a chance is counted from, at the least
LOW_SUN, DUSK = 70.0, 80.0  # degrees from the zenith; retrievals drift under a low sun
WELL_SEEN = 0.9  # of what is usually seen
IN_MEMORY = 1 << 24  # values: a smaller cube is read once
# A fit on this much gains little from a second half.
ENOUGH_FRAMES, ENOUGH_VALUES = 24, 50_000


@dataclass(frozen=True)
class Request:
    models: Sequence[str]  # to choose among
    fit: api.Fit | None = None  # used as it is, in place of `models`
    forecast: int | None = None  # frames ahead
    detect: int | None = None  # the first frame to watch
    false_alarm: float = 0.05
    precision: str = "single"  # of the files
    direction: str = "both"
    bounds: Limits | None = None
    members: int | None = None  # of an ensemble of that forecast
    above: float | None = None  # the level whose chance of being passed is wanted
    sources: bool | None = None  # None: if they forecast better
    covariates: Sequence[str] = ()
    smooth: str | None = None  # the smoother's method, if the states are to use all frames


@dataclass(frozen=True)
class Analysis:
    cube: xr.DataArray
    request: Request
    trial: Trial
    fit: api.Fit
    states: xr.Dataset
    residuals: residuals.Residuals | None
    forecast: xr.Dataset | None
    detection: Detection | None
    warned: Mapping[type[Warning], str]  # what the library said meanwhile
    sources: xr.Dataset | None = None  # their totals, if the fit has any

    @cached_property
    def latest(self) -> int:
        """The last frame that is well seen; a day's scans end with a few pixels in the dusk."""
        cube, enough = self.cube, max(WELL_SEEN * self.usually_seen, 1)
        seen = (i for i in reversed(range(len(cube))) if cube[i].count() >= enough)
        last, zenith = next(seen, 0), _solar_zenith(cube)
        if last < len(cube) - 1 and zenith[-1] > DUSK:  # the product needs daylight
            return next((i for i in (last, *seen) if zenith[i] < LOW_SUN), last)
        return last

    @cached_property
    def usually_seen(self) -> float:
        """How many pixels the median frame with data shows."""
        sampled = np.unique(np.linspace(0, len(self.cube) - 1, 40).astype(int))
        counts = [count for i in sampled if (count := int(self.cube[i].count()))]
        return float(np.median(counts or [0]))


@contextmanager
def analyze(
    cube: xr.DataArray, folder: Path, request: Request, progress: Progress, attrs: Mapping[str, str]
) -> Iterator[Analysis]:
    """Write the results into `folder`, and yield them with the states' file still open."""
    cube = cubes.checked(cube, request.fit.fitted if request.fit else None)
    if request.fit is None:
        cube = procedure.masked(cube, None, request.covariates)
    _check(cube, folder, request)
    if cube.size <= IN_MEMORY:
        cube = cube.compute()
    if request.fit is None:
        # The watched frames have no say in the model that watches them.
        known = cube[: request.detect]
        if not any(has_pattern(frame.values) for frame in known):  # unless all before them are dry
            known = cube
        trial = compare(
            known, request.models, progress, request.bounds, request.sources, request.covariates
        )
        fit = trial.fits[trial.best]
        model, sources = fit.model, fit.fitted.model.options.sources
        partial_fit = fit.info["subset"] or procedure.fitter_of(model).is_rough(fit.fitted)
        if len(request.models) == 1 or partial_fit or not _learned_enough(trial, known):
            with (
                progress.stage(f"Fitting the {model} model on {len(known)} frames"),
                warnings.catch_warnings(),
            ):
                warnings.simplefilter("ignore", WaveSpeedWarning)  # the report gives it
                fit = api.fit(
                    known,
                    model,
                    bounds=request.bounds,
                    sources=sources,
                    covariates=request.covariates,
                )
    else:
        fit = request.fit
        with progress.stage("Scoring the given fit"):
            trial = try_given(fit, cube)
    fit.save(folder / PARAMS)
    if trial.scores is not None:
        write_text(folder / SCORES, trial.scores.to_csv(index=False, lineterminator="\n"))

    with progress.stage("Checking the residuals"):
        tried = trial.fits[label(fit)]
        after = [] if trial.scores is None else [tried]
        checks = residuals.check(
            tried, trial.cube, verification.first_origin(after, trial.cube) + 1
        )

    detection = forecast = None
    watching: dict[type[Warning], str] = {}
    if request.detect is not None:
        with progress.stage(f"Watching from frame {request.detect}"), noting_warnings() as watching:
            detection = fit.detect(
                cube, request.detect, false_alarm=request.false_alarm, direction=request.direction
            )
            if not fit.fitted.model.options.sources:
                detection = with_totals(detection, cube, fit.fitted)
            write_text(folder / DETECTION, json.dumps(detection.to_dict(), indent=2) + "\n")
    with (
        progress.stage(f"Estimating the field and its rate in {len(cube)} frames"),
        noting_warnings() as noted,
    ):
        if request.smooth:
            states = fit.smooth(
                cube, folder / STATES, dict(attrs), request.precision, method=request.smooth
            )
        else:
            live = Live(fit.fitted, cube, "auto" if request.forecast else "streaming")
            states = live.update(cube, folder / STATES, dict(attrs), request.precision)
    ahead: dict[type[Warning], str] = {}
    with states:
        if request.forecast is not None:
            stage = progress.stage(f"Forecasting {request.forecast} frames")
            with stage, noting_warnings() as ahead:
                forecast = _ahead(
                    fit.follow(cube) if request.smooth else live, request, folder, attrs
                )
        totals = None
        if "source" in states:
            with progress.stage("Totalling the sources"):
                totals = fit.sources(states)
                write_text(folder / SOURCES, _totals_table(totals))
        warned = watching | ahead | noted
        yield Analysis(
            cube, request, trial, fit, states, checks, forecast, detection, warned, totals
        )


def _solar_zenith(cube: xr.DataArray) -> np.ndarray:
    """The sun's angle at the window's middle in each frame; zero without a place or dates."""
    times = cube[cube.dims[0]].values
    if cube.ndim == 3 and times.dtype.kind == "M":
        middle = {dim: float(cube[dim][cube.sizes[dim] // 2]) for dim in cube.dims[1:]}
        if place := georef.lonlat_at(cube, middle):
            return np.ravel(georef.solar_zenith(times, *place))
    return np.zeros(len(cube))


def _members(request: Request) -> int:
    return max(request.members or 0, 0 if request.above is None else CHANCE_MEMBERS)


def _ahead(live: Live, request: Request, folder: Path, attrs: Mapping[str, str]) -> xr.Dataset:
    """The forecast, which is written with any ensemble."""
    assert request.forecast
    forecast = live.forecast(request.forecast)
    time = str(forecast["field"].dims[0])
    if members := _members(request):
        paths = live.sample(request.forecast, members)
        if request.members:
            ensemble = [paths[: request.members].to_dataset().assign_attrs(forecast.attrs)]
            write_results(folder / ENSEMBLE, ensemble, time, attrs, request.precision)
        if request.above is not None:
            forecast["chance_above"] = datasets.chance_above(paths, request.above)
    write_results(folder / FORECAST, [forecast], time, attrs, request.precision)
    return forecast


def _learned_enough(trial: Trial, cube: xr.DataArray) -> bool:
    """Whether the winner's held-out fit may stand, which about halves the wait for an answer."""
    training = trial.cube[: verification.training_frames(trial.cube)]
    much = len(training) >= ENOUGH_FRAMES and int(training.count()) >= ENOUGH_VALUES
    return much and trial.cube.shape[1:] == cube.shape[1:]


def _totals_table(totals: xr.Dataset) -> str:
    """sources.csv: a row for each source and frame."""
    table = totals.to_dataframe(totals["total"].dims).reset_index()
    unit = str(totals["total"].attrs["units"])
    table = table.assign(units=_inert(unit), synthetic=totals.attrs.get("synthetic") == "true")
    return table.rename(columns=_inert).to_csv(
        index=False, lineterminator="\n", float_format="%.7g"
    )


def _inert(text: str) -> str:
    """A user's text, which a spreadsheet will not take for a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def _check(cube: xr.DataArray, folder: Path, request: Request) -> None:
    """Refuse now what would fail after the long work."""
    count, pixels = len(cube), math.prod(cube.shape[1:])
    if request.fit is None and count < MIN_FRAMES:
        raise Spde2Error(
            f"there are only {count} frames, and fitting and checking a model needs {MIN_FRAMES}: "
            "give more, or reuse a fit with --params"
        )
    if request.detect is not None and not MIN_FRAMES <= request.detect < count:
        raise Spde2Error(
            f"--detect {request.detect} must leave {MIN_FRAMES} frames before it and one to watch, "
            f"and there are {count}: "
            + (f"choose from {MIN_FRAMES} to {count - 1}" if count > MIN_FRAMES else "give more")
        )
    if request.detect is not None and cube.dtype.kind == "c":
        raise Spde2Error("--detect needs a real field: give its real part or its modulus")
    most = max(1, min(MAX_FORECAST_STEPS, MAX_FORECAST_VALUES // pixels))
    if request.forecast is not None and request.forecast > most:
        raise Spde2Error(
            f"--forecast {request.forecast} is past the limit of {most} frames of this size: "
            "ask for fewer, or take a smaller --box"
        )
    if (request.forecast or 0) * _members(request) * pixels > MAX_ENSEMBLE_VALUES:
        raise Spde2Error(
            f"{_members(request)} members of {request.forecast} frames of this size are past the "
            f"limit of {MAX_ENSEMBLE_VALUES:,} values: ask for fewer --members or frames, or take "
            "a smaller --box"
        )
    if request.above is not None and cube.dtype.kind == "c":
        raise Spde2Error("--above needs a real field: give its real part or its modulus")
    try:
        str(folder.resolve()).encode(sys.getfilesystemencoding())
    except UnicodeEncodeError:
        raise Spde2Error(
            f"the NetCDF library cannot spell {folder}: choose a plainer name for --out"
        ) from None
    # A field, its rate and the innovations, of three bytes a value once compressed.
    needed, free = 9 * count * pixels, shutil.disk_usage(folder).free
    if needed > free:
        raise Spde2Error(
            f"the results need at least {needed / 1e6:,.1f} MB, and {folder} has {free / 1e6:,.1f} "
            "MB free: free some space, or take a smaller --box or --time-range"
        )
