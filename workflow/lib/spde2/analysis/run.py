"""One cube from start to end: choose a model, fit it, and find its states, forecast and alarms."""

from __future__ import annotations

import math
import shutil
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from spde2 import api, verification
from spde2.analysis import choosing, course, places, residuals, speeds
from spde2.analysis.choosing import MIN_FRAMES, TRIAL_ORIGINS, Trial, label, noting_warnings
from spde2.analysis.rates import RateScorer
from spde2.analysis.request import FALSE_ALARM, Request
from spde2.analysis.weighing import with_totals
from spde2.answers import datasets, requests
from spde2.data import masks
from spde2.data.grid import WINDS
from spde2.errors import OperatorWarning, Spde2Error, WaveSpeedWarning
from spde2.filters import cubes
from spde2.fitting import procedure
from spde2.fitting.medium.procedure import refuse_misfits
from spde2.fitting.training import has_pattern
from spde2.live import Live
from spde2.models.registry import model_class
from spde2.stations.live import Live as StationsLive
from spde2.support.stages import Progress

if TYPE_CHECKING:
    from spde2.analysis.network.survey import Survey
    from spde2.detection import Detection

PARAMS, STATES = "params.json", "states.nc"

MAX_FORECAST_VALUES = 50_000_000
MAX_FORECAST_STEPS = 10_000
MAX_ENSEMBLE_VALUES = 200_000_000
CHANCE_MEMBERS = 50  # that a chance is counted from, at the least
IN_MEMORY = 1 << 24  # values: a smaller cube is read once
# A fit on this much gains little from a second half.
ENOUGH_FRAMES, ENOUGH_VALUES = 24, 50_000


@dataclass(frozen=True, repr=False, eq=False)
class Outcome:
    """All that an analysis found. `spde2.Analysis` explains the parts that are public."""

    cube: xr.DataArray
    request: Request
    trial: Trial
    fit: api.Fit
    states: xr.Dataset
    course: course.Course
    residuals: residuals.Residuals | None
    rate_scores: pd.DataFrame | None
    forecast: xr.Dataset | None
    members: xr.DataArray | None
    detection: Detection | None
    sources: xr.Dataset | None
    cells: Mapping[str, places.Cell]  # of the named places
    places: pd.DataFrame | None
    warned: Mapping[type[Warning], str]  # what the library said meanwhile
    survey: Survey | None = None  # of a network of stations
    speed_map: xr.Dataset | None = None
    speed_caveat: str = ""  # why that map is missing or in doubt

    @property
    def latest(self) -> int:
        return self.course.gauge.cover.latest

    @property
    def dispersion(self) -> xr.Dataset | None:
        if (branches := self.fit.fitted.branches) is None:
            return None
        curves = self.fit.dispersion(branches.ridge.round_frequencies)
        return curves.dropna("frequency", subset=["branch"])


def perform(
    cube: xr.DataArray,
    request: Request,
    progress: Progress,
    folder: Path | None = None,
    attrs: Mapping[str, str] | None = None,
) -> Outcome:
    """With a `folder`, the fit is saved there, and the states stream to a file, left open."""
    models = request.models(WINDS[0] in cube.coords)
    if not any(model_class(name).takes_noise_map for name in models):
        cube = cube.drop_vars(cubes.NOISE, errors="ignore")
    cube = cubes.checked(cube, request.params.fitted if request.params else None)
    own_mask = masks.stored(cube)  # a box is not the fit's: that may serve another window
    area = masks.counted(cube) if masks.IN_BOX in cube.coords else None
    cube = procedure.masked(cube, area, request.covariates)
    check(cube, folder, request, math.prod(cube.shape[1:]))
    cells = places.located(request.places, cube)
    if cube.size <= IN_MEMORY:
        cube = cube.compute()
    if fit := request.params:
        with progress.stage("Scoring the given fit"), noting_warnings():
            trial = choosing.try_given(fit, cube)
    else:
        trial, fit = _chosen(cube, models, request, progress)
        fit.fitted = replace(fit.fitted, mask=own_mask)
    if folder:
        fit.save(folder / PARAMS)

    with progress.stage("Checking the rate and the residuals"):
        checks, rate_scores = _checked(trial.fits[label(fit)], trial)
    with noting_warnings() as warned:
        detection = _watched(fit, cube, request, progress) if request.detect else None
        with progress.stage(f"Estimating the field and its rate in {len(cube)} frames"):
            into = (folder and folder / STATES, dict(attrs or {}), request.precision)
            if request.smooth:
                states = fit.smooth(cube, *into, method=request.smooth_method or "auto")
            else:
                live = Live(fit.fitted, cube, "auto" if request.forecast else "streaming")
                states = live.update(cube, *into)
        forecast = members = totals = None
        if request.forecast:
            with progress.stage(f"Forecasting {request.forecast} frames"):
                forecast, members = ahead(fit.follow(cube) if request.smooth else live, request)
    if "source" in states:
        with progress.stage("Totalling the sources"):
            totals = fit.sources(states)
    with progress.stage("Measuring the peak, the extent and the trend"):
        centre = fit.fitted.mean.real if fit.fitted.branches else None
        measured = course.measure(cube, states, forecast, request.above, centre)
        series = places.series(cells, cube, states, forecast, fit.bounds) if cells else None
    speed_map, speed_caveat = speeds.mapped(fit, cube)
    return Outcome(
        cube=cube,
        request=request,
        trial=trial,
        fit=fit,
        states=states,
        course=measured,
        residuals=checks,
        rate_scores=rate_scores,
        forecast=forecast,
        members=members,
        detection=detection,
        sources=totals,
        cells=cells,
        places=series,
        warned=warned,
        speed_map=speed_map,
        speed_caveat=speed_caveat,
    )


def _chosen(
    cube: xr.DataArray, models: Sequence[str], request: Request, progress: Progress
) -> tuple[Trial, api.Fit]:
    """The trial of the models, and the winner's fit."""
    # The watched frames have no say in the model that watches them.
    known = cube[: request.detect]
    if not any(has_pattern(frame.values) for frame in known):  # unless all before them are dry
        known = cube
    bounds, covariates, operator = request.bounds, request.covariates, request.operator
    # Models are ranked with one speed, since a map is slow to fit. It takes no sources.
    sources = False if request.medium else request.sources
    trial = choosing.compare(known, models, progress, bounds, sources, covariates, operator)
    fit = trial.fits[trial.best]
    model, sources = fit.model, fit.fitted.model.options.sources
    partial_fit = fit.info["subset"] or procedure.fitter_of(model).is_rough(fit.fitted)
    if request.medium or len(models) == 1 or partial_fit or not _learned_enough(trial, known):
        how = "with a map of the medium" if request.medium else "again"
        with progress.stage(f"Fitting the {model} model {how}"), warnings.catch_warnings():
            warnings.simplefilter("ignore", WaveSpeedWarning)  # the report gives it
            warnings.filterwarnings("ignore", "The fit rests on", OperatorWarning)  # likewise
            fit = api.fit(
                known,
                model,
                bounds=bounds,
                sources=sources,
                covariates=covariates,
                operator=operator,
                medium=request.medium,
            )
    if label(fit) not in trial.fits:
        with progress.stage("Trying such a map on held-out frames"), noting_warnings():
            trial = choosing.with_medium(trial, fit, covariates, bounds)
    return trial, fit


def _checked(fit: api.Fit, trial: Trial) -> tuple[residuals.Residuals | None, pd.DataFrame | None]:
    """The residuals and the rate's scores, on the frames and origins that scored the forecasts."""
    first = verification.first_origin([] if trial.scores is None else [fit], trial.cube)
    if trial.scores is None:
        return residuals.check(fit, trial.cube, first + 1), None
    rates = RateScorer(*verification.schedule(first, len(trial.cube), None, TRIAL_ORIGINS))
    checks, table = residuals.check(fit, trial.cube, first + 1, rates), rates.table()
    return checks, table if len(table) else None


def _watched(fit: api.Fit, cube: xr.DataArray, request: Request, progress: Progress) -> Detection:
    assert request.detect
    with progress.stage(f"Watching from frame {request.detect}"):
        chance, direction = request.false_alarm or FALSE_ALARM, request.direction or "both"
        found = fit.detect(cube, request.detect, false_alarm=chance, direction=direction)
        return found if fit.fitted.model.options.sources else with_totals(found, cube, fit.fitted)


def _members(request: Request) -> int:
    return max(request.members or 0, 0 if request.above is None else CHANCE_MEMBERS)


def ahead(live: Live | StationsLive, request: Request) -> tuple[xr.Dataset, xr.DataArray | None]:
    """The forecast, and the ensemble if one is asked for."""
    assert request.forecast
    forecast = live.forecast(request.forecast)
    if not (count := _members(request)):
        return forecast, None
    paths = live.sample(request.forecast, count)
    if request.above is not None:
        forecast["chance_above"] = datasets.chance_above(paths, request.above)
    return forecast, paths[: request.members].copy() if request.members else None


def _learned_enough(trial: Trial, cube: xr.DataArray) -> bool:
    """Whether the winner's held-out fit may stand, which about halves the wait for an answer."""
    training = trial.cube[: verification.training_frames(trial.cube)]
    much = len(training) >= ENOUGH_FRAMES and int(training.count()) >= ENOUGH_VALUES
    return much and trial.cube.shape[1:] == cube.shape[1:]


def check(cube: xr.DataArray, folder: Path | None, request: Request, pixels: int) -> None:
    """Refuse now what would fail after the long work. A frame of results has `pixels` values."""
    count = len(cube)
    if request.params is None and count < MIN_FRAMES:
        raise Spde2Error(
            f"there are only {count} frames, and fitting and checking a model needs {MIN_FRAMES}: "
            "give more, or reuse a fit with `params`"
        )
    if request.detect is not None and not MIN_FRAMES <= request.detect < count:
        raise Spde2Error(
            f"`detect={request.detect}` must leave {MIN_FRAMES} frames before it and one to watch, "
            f"and there are {count}: "
            + (f"choose from {MIN_FRAMES} to {count - 1}" if count > MIN_FRAMES else "give more")
        )
    if request.detect is not None and cube.dtype.kind == "c":
        raise Spde2Error("`detect` needs a real field: give its real part or its modulus")
    if request.medium:
        refuse_misfits(cube)
    most = max(1, min(MAX_FORECAST_STEPS, MAX_FORECAST_VALUES // pixels))
    if request.forecast is not None and request.forecast > most:
        raise Spde2Error(
            f"`forecast={request.forecast}` is past the limit of {most} frames of this size: "
            "ask for fewer, or take a smaller `box`"
        )
    if (request.forecast or 0) * _members(request) * pixels > MAX_ENSEMBLE_VALUES:
        raise Spde2Error(
            f"{_members(request)} members of {request.forecast} frames of this size are past the "
            f"limit of {MAX_ENSEMBLE_VALUES:,} values: ask for fewer `members` or frames, or take "
            "a smaller `box`"
        )
    if request.above is not None and cube.dtype.kind == "c":
        raise Spde2Error("`above` needs a real field: give its real part or its modulus")
    if not any(frame.count() for frame in cube):
        raise Spde2Error("every value is missing: give frames that hold data")
    if folder is None:
        requests.refuse_huge(10 * cube.size, "pass `out` to stream it to a folder")
        return
    try:
        str(folder.resolve()).encode(sys.getfilesystemencoding())
    except UnicodeEncodeError:
        raise Spde2Error(
            f"the NetCDF library cannot spell {folder}: choose a plainer name for `out`"
        ) from None
    # A field, its rate and the innovations, of three bytes a value once compressed.
    needed, free = 9 * cube.size, shutil.disk_usage(folder).free
    if needed > free:
        raise Spde2Error(
            f"the results need at least {needed / 1e6:,.1f} MB, and {folder} has {free / 1e6:,.1f} "
            "MB free: free some space, or take a smaller `box` or `time_range`"
        )
