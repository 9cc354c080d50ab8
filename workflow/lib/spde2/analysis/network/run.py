"""One network from start to end: choose a model, fit it, map it, and leave its stations out."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spde2 import api, verification
from spde2.analysis import choosing, course, run
from spde2.analysis.choosing import MIN_FRAMES, TRIAL_ORIGINS, Trial, noting_warnings
from spde2.analysis.network import layout, leaving_out, survey
from spde2.analysis.request import Request
from spde2.errors import Spde2Error
from spde2.sources.totals import Z_90
from spde2.support.stages import Progress

Options = Mapping[str, Mapping[str, Any]]  # for each model, those of `spde2.fit`

# Models are compared, and stations left out, on so many values, within these numbers of frames.
TRIAL_VALUES, TRIAL_FRAMES = 50_000, (32, 730)
FEWEST_TIMES = 2 * MIN_FRAMES  # a fit to stations needs half of them


def perform(
    network: xr.DataArray,
    request: Request,
    progress: Progress,
    folder: Path | None = None,
    attrs: Mapping[str, str] | None = None,
    models: Options | None = None,
) -> run.Outcome:
    """As `run.perform`. `models` take the place of the request's, each with its own options."""
    shared: dict[str, Any] = {"scale": request.scale, "bounds": request.bounds}
    own = {"covariates": list(request.covariates) or None}
    models = models or dict.fromkeys(request.station_models(), own)
    models = {name: shared | dict(options) for name, options in models.items()}
    places = layout.located(request.places, network)
    grid = layout.grid(network, places)
    run.check(network, folder, request, max(network.shape[1], int(np.prod([*grid.sizes.values()]))))
    part = _trial_part(network, request.params is None)
    if fit := request.params:
        with progress.stage("Scoring the given fit"), noting_warnings():
            trial = choosing.try_given(fit, network[-len(part) :])
    else:
        trial = _compared(part, models, progress)
        with progress.stage(f"Fitting the {trial.best} model to all of the record"):
            fit = api.fit(network, trial.best, **models[trial.best])
    if folder:
        fit.save(folder / run.PARAMS)

    estimate = fit.smooth if request.smooth else fit.filter
    forecast = members = map_forecast = series = None
    with noting_warnings() as warned:
        with progress.stage(f"Estimating the field and its rate at {network.shape[1]:,} stations"):
            out = folder and folder / run.STATES
            states = estimate(
                network, out=out, attrs=dict(attrs or {}), precision=request.precision
            )
        with progress.stage("Mapping them"):
            mapped = estimate(network[-layout.mapped_frames(network) :], at=grid)
        if request.forecast:
            with progress.stage(f"Forecasting {request.forecast} frames"):
                forecast, members = run.ahead(fit.follow(network), request)
                map_forecast = run.ahead(fit.follow(network, at=grid), request)[0]
        if len(places):
            with progress.stage("Estimating the field at the named places"):
                parts = {"estimate": estimate(network, at=places)}
                if request.forecast:
                    parts["forecast"] = run.ahead(fit.follow(network, at=places), request)[0]
                series = _series(places, parts, fit)

    def refit(rest: xr.DataArray) -> api.Fit:
        return api.fit(rest, trial.best, **models[trial.best])

    with noting_warnings():
        left_out = leaving_out.leave_out(part, fit, None if request.params else refit, progress)
    stations = survey.table(network, states, left_out)
    return run.Outcome(
        cube=network,
        request=request,
        trial=trial,
        fit=fit,
        states=states,
        course=course.measure(network, states, forecast, request.above, None),
        residuals=None,
        rate_scores=None,
        forecast=forecast,
        members=members,
        detection=None,
        sources=None,
        cells={},
        places=series,
        warned=warned,
        survey=survey.Survey(mapped, map_forecast, places, left_out, stations),
    )


def _trial_part(network: xr.DataArray, to_fit: bool) -> xr.DataArray:
    """The run of frames with the most readings, within the trial's limit; the latest in a tie."""
    length = min(len(network), int(np.clip(TRIAL_VALUES // network.shape[1], *TRIAL_FRAMES)))
    counts = network.count("station").values
    totals = np.append(0, np.cumsum(counts))
    end = len(network) - int(np.argmax((totals[length:] - totals[:-length])[::-1]))
    observed = end - length + np.flatnonzero(counts[end - length : end])
    if to_fit and len(observed) < FEWEST_TIMES:
        raise Spde2Error(
            f"only {len(observed)} times to fit on hold any data, and fitting and checking a "
            f"model needs {FEWEST_TIMES}: give more, or reuse a fit with `params`"
        )
    return network[observed[0] : observed[-1] + 1]


def _compared(part: xr.DataArray, models: Options, progress: Progress) -> Trial:
    """Fit each model on the first half of the frames, and score its forecasts of the rest."""
    trial, tables = Trial(part), []
    observed = np.flatnonzero(part.count("station"))
    training = part[: observed[(len(observed) - 1) // 2] + 1]
    for name, options in models.items():
        try:
            with progress.stage(f"Trying the {name} model on held-out frames"), noting_warnings():
                fit = api.fit(training, name, **options)
                tables.append(verification.verify({name: fit}, part, max_origins=TRIAL_ORIGINS))
        except (Spde2Error, np.linalg.LinAlgError) as error:
            trial.failures[name] = str(error)
        else:
            trial.fits[name], trial.scores = fit, verification.combine(tables)
    if not tables:
        cause = next(iter(trial.failures.values()))
        raise Spde2Error(f"in the first half of the record, where models are tried, {cause}")
    return trial


def _series(places: pd.DataFrame, parts: Mapping[str, xr.Dataset], fit: api.Fit) -> pd.DataFrame:
    """A row for each place and time, the forecast's after the frames', as for a grid."""
    tables = []
    for kind, part in parts.items():
        columns = {"place": np.tile(places.index, part.sizes["time"])}
        columns["time"] = np.repeat(part["time"].values, len(places))
        values = {str(name): each.values.ravel() for name, each in part.items() if each.ndim == 2}
        tables.append(pd.DataFrame(columns | {"kind": kind} | values))
    table = pd.concat(tables, ignore_index=True)
    table["field_low"] = (table.field - Z_90 * table.field_sd).clip(*fit.bounds)
    table["field_high"] = (table.field + Z_90 * table.field_sd).clip(*fit.bounds)
    where = places.rename(columns={"lon": "longitude", "lat": "latitude"})
    return where.reset_index(names="place").merge(table, on="place")
