"""Which model, with sources or without, forecasts held-out frames best."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from spde2 import api, verification
from spde2.analysis.request import WITH_MEDIUM, Limits
from spde2.errors import (
    BadFrameWarning,
    PinnedValueWarning,
    SolverWarning,
    Spde2Error,
    UnitsWarning,
    WeighingWarning,
)
from spde2.fitting import procedure
from spde2.fitting.request import PIXEL_LIMIT, Request
from spde2.fitting.training import Training
from spde2.models.operators.definition import Operator
from spde2.models.registry import WITH_SOURCES, model_class
from spde2.support.stages import Progress

MIN_FRAMES = 8  # half of them to fit on, half to score
# Models are compared on at most this much of a cube, so that choosing takes a bounded time.
TRIAL_VALUES, TRIAL_ORIGINS = 1 << 20, 30
FIRST_HEAT, CLOSE = 1 << 16, 1.05  # values fitted on, and the ratio of scores that earns more
HEAT_ITERATIONS = 10
TIE = 0.02  # of a score: so little is gained or lost by chance
_REPORTED = (BadFrameWarning, PinnedValueWarning, SolverWarning, UnitsWarning, WeighingWarning)


@dataclass
class Trial:
    """The held-out comparison of models, on `cube`, which is part or all of the user's."""

    cube: xr.DataArray
    fits: dict[str, api.Fit] = field(default_factory=dict)  # by `label`
    failures: dict[str, str] = field(default_factory=dict)  # label: why it was left out
    scores: pd.DataFrame | None = None  # None if a reused fit saw every frame
    fed: set[str] = field(default_factory=set)  # those in which a source stands out

    @property
    def ranking(self) -> pd.Series:
        """Each model's CRPS over that of persistence, averaged over the leads; the best first."""
        assert self.scores is not None
        models = self.scores[self.scores.model != verification.PERSISTENCE]
        return models.groupby("model", sort=False).crps_ratio.mean().sort_values(kind="stable")

    @property
    def best(self) -> str:
        """The first of the ranking. In a `TIE`, sources are kept if one of them stands out.

        A steady plume is forecast as well by a model that takes it for a picture at rest.
        """
        ranking = self.ranking
        favour = [
            (-1 if name in self.fed else name.endswith(WITH_SOURCES)) for name in ranking.index
        ]
        return str((ranking * (1 + TIE * np.array(favour))).sort_values(kind="stable").index[0])


def label(fit: api.Fit) -> str:
    """A fit's name in a trial and in scores.csv."""
    model = fit.fitted.model
    uneven = model.engine != model.filtered_by  # a map that only describes changes no score
    return fit.model + WITH_SOURCES * model.options.sources + WITH_MEDIUM * uneven


def is_quick(name: str) -> bool:
    """Whether the model of this label is fitted without a search."""
    return not procedure.fitter_of(name.removesuffix(WITH_SOURCES)).searches


def compare(
    cube: xr.DataArray,
    models: Sequence[str],
    progress: Progress,
    bounds: Limits | None = None,
    sources: bool | None = None,
    covariates: Sequence[str] = (),
    operator: Operator | None = None,
) -> Trial:
    """Fit each model on the first half of a bounded part of the cube, and score it on the rest.

    If `sources` is None, they are then tried in the winner and in the models that fit quickly.
    """
    trial = Trial(trial_part(cube))
    training = trial.cube[: verification.training_frames(trial.cube)]
    tables: dict[str, pd.DataFrame] = {}
    sizes: dict[str, int] = {}  # of what each was fitted on

    def attempt(name: str, most: int, again: bool = False) -> None:
        model, choices = name.removesuffix(WITH_SOURCES), {"sources": name.endswith(WITH_SOURCES)}
        what = f"Trying the {model} model{' with sources' * choices['sources']}"
        what += " again, fitted on more" if again else " on held-out frames"
        try:
            with progress.stage(what), noting_warnings():
                # A heat on a part only ranks its model, which is fitted again if it is close.
                ranks = most == FIRST_HEAT < training.size and not is_quick(name)
                steps = HEAT_ITERATIONS if ranks else None
                request = Request(
                    model, choices, {}, "lbfgs", steps, bounds, most, quick=True, operator=operator
                )
                fit = api.Fit(procedure.fit(training, request, covariates))
                scores = verification.verify({name: fit}, trial.cube, max_origins=TRIAL_ORIGINS)
        except (Spde2Error, np.linalg.LinAlgError) as error:
            if name not in tables:
                trial.failures[name] = str(error)
        else:
            tables[name], sizes[name] = scores, most
            trial.fits[name], trial.scores = fit, verification.combine(tables.values())

    def is_slow(name: str) -> bool:
        return len(models) > 1 and not is_quick(name)

    # A likelihood with gaps is slow. Each is first fitted on a part, and in full if that is close.
    names = [model + WITH_SOURCES * bool(sources) for model in models]
    for name in names:
        attempt(name, FIRST_HEAT if is_slow(name) else PIXEL_LIMIT)
    if not tables:
        raise Spde2Error(trial.failures[names[0]])
    close = trial.ranking[trial.ranking < CLOSE * trial.ranking.iloc[0]].index
    for name in close if len(close) > 1 else []:
        if is_slow(name) and trial.fits[name].info["subset"]:
            attempt(name, PIXEL_LIMIT, again=True)
    hopeful = [name for name in tables if is_quick(name) or name == trial.best]
    for name in hopeful if sources is None else []:
        if model_class(name).takes_sources:
            attempt(name + WITH_SOURCES, sizes[name])
    for name in trial.ranking[(1 - TIE) * trial.ranking < trial.ranking.iloc[0]].index:
        fit = trial.fits[name]
        if name.endswith(WITH_SOURCES) and fit.params.get("standing", 1) and len(tables) > 1:
            with noting_warnings():
                totals = fit.sources(fit.filter(trial.cube))
            if totals.sizes["source"]:
                trial.fed.add(name)
    return trial


def with_medium(
    trial: Trial, fit: api.Fit, covariates: Sequence[str], bounds: Limits | None
) -> Trial:
    """The trial with the like of `fit`, which has a map, from the frames that its rivals saw.

    If those are too few for a map, `fit` stands alone, with no scores.
    """
    training, name = trial.cube[: verification.training_frames(trial.cube)], label(fit)
    request = Request(fit.model, {"medium": True}, bounds=bounds)
    try:
        held_out = api.Fit(procedure.fit(training, request, covariates))
        scores = verification.verify({name: held_out}, trial.cube, max_origins=TRIAL_ORIGINS)
    except (Spde2Error, np.linalg.LinAlgError):
        return Trial(trial.cube, {name: fit})
    assert trial.scores is not None
    scores = verification.combine([trial.scores, scores])
    return replace(trial, fits=trial.fits | {name: held_out}, scores=scores)


def trial_part(cube: xr.DataArray) -> xr.DataArray:
    """The part of the cube with the most to learn from, within the trial's limit, in memory."""
    part = cube.isel(Training.of(cube, TRIAL_VALUES).where).compute()
    observed = verification.observed_frames(part)
    if len(observed) < MIN_FRAMES:
        raise Spde2Error(
            f"only {len(observed)} frames to fit on hold any data, and fitting and checking a "
            f"model needs {MIN_FRAMES}: give more, or reuse a fit with `params`"
        )
    return part[observed[0] : observed[-1] + 1]


def try_given(fit: api.Fit, cube: xr.DataArray) -> Trial:
    # A given fit may belong to its grid (a periodic one does), so the window stays whole.
    count = max(4 * MIN_FRAMES, TRIAL_VALUES // cube[0].size)
    trial = Trial(cube[-count:], {label(fit): fit})
    if verification.first_origin([fit], trial.cube) < len(trial.cube) - 1:
        trial.scores = verification.verify(trial.fits, trial.cube, max_origins=TRIAL_ORIGINS)
    return trial


@contextmanager
def noting_warnings() -> Iterator[dict[type[Warning], str]]:
    """Collect the first warning of each kind that the report gives."""
    noted: dict[type[Warning], str] = {}
    with warnings.catch_warnings(record=True) as caught:
        for category in _REPORTED:
            warnings.simplefilter("always", category)
        yield noted
    for each in caught:
        if each.category in _REPORTED:
            noted.setdefault(each.category, str(each.message))
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
