"""The claims of Example III, where "visible by eye" becomes a statistic.

A change is *visible* in an amplitude if the four steps after it leave the straight line through
the eight before by more than three standard errors, and do not in a control: the same noise
without the change. The control keeps a curving trend from counting as the change.
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from spde2 import api
from spde2.data.simulate import simulate
from spde2.detection import detect
from spde2.filters.stream import open_stream
from spde2.models import theory
from spde2.paper.claims.base import (
    Claims,
    Finding,
    NotRun,
    Run,
    compare_setup,
    correlation,
    listed,
    rms,
)
from spde2.paper.fitting import fit_case, given_process
from spde2.paper.series import coefficients

Wavenumbers = Sequence[tuple[int, int]]

_BEFORE, _AFTER, _STANDARD_ERRORS = 8, 4, 3
_SOON, _NEAR = 2, 3  # steps, and cells
_SHOWN = [(0, 0), (0, 1), (0, 2), (0, 3), (1, 0), (2, 0), (3, 0), (1, 1), (2, 2), (3, 3)]
_SEEN_IN_ALPHA = [(0, 1), (0, 2), (0, 3)]
_SEEN_IN_BETA = [*_SEEN_IN_ALPHA, (2, 0), (2, 2), (3, 3)]
_SETUP: dict[str, Any] = {"cells": 40, "size": 1, "time_step": 0.1, "frames": 34, "change_step": 20}
_SETUP |= {"velocity": (1, 0), "diffusivity": 0.02, "decay": 0.1, "initial_range": 0.25}
_SETUP |= {"sources": 10, "anomalies": [(10, 5), (10, 5)]}
_VISIBLE = (
    f"the {_AFTER} steps after the change leave the line through the {_BEFORE} before by over "
    f"{_STANDARD_ERRORS} standard errors, and do not with the same noise and no change"
)


def departure(series: np.ndarray, change: int) -> np.ndarray:
    """Student's t of each column's mean after `change`, against its straight line up to it."""
    steps = np.arange(1 - _BEFORE, _AFTER + 1)
    design = np.c_[np.ones(len(steps)), steps]
    before, after = np.split(series[change + steps], [_BEFORE])
    solver = np.linalg.pinv(design[:_BEFORE])
    scatter = np.sqrt(((before - design[:_BEFORE] @ solver @ before) ** 2).sum(0) / (_BEFORE - 2))
    weights = design[_BEFORE:].mean(axis=0) @ solver
    error = scatter * np.sqrt(1 / _AFTER + weights @ weights)
    return (after.mean(axis=0) - weights @ before) / error


def claims(case: Mapping[str, Any]) -> Claims:
    """The fixed claims, and the comparison of the models at each γ of the case's sweep."""
    claim = Claims()
    claim("The set-up", listed(_SETUP), "the same")(_setup)
    claim(
        "The process settles",
        "gradually more stationary",
        "the true rate's RMS just before the change is under half of that at step 1",
    )(_settles)
    claim(
        "The change is hard to see in the frames",
        "hardly detectable by eye",
        "its RMS effect on the next frame is under the observation noise",
    )(_subtle)
    claim(
        "Both models filter the field satisfactorily",
        "by eye",
        "each one's RMS error is under the observation noise",
    )(_field_errors)
    claim(
        "The given parameters make a stationary process",
        "Section 2 assumes one",
        "a > b²/γ² in every mode",
    )(_stationary)
    claim(
        "α is the time derivative of β",
        "α = dβ/dt",
        "α follows dβ/dt more closely than β follows dα/dt",
    )(_which_derivative)
    for model, variable, among, expected in (
        ("second_order", "field", [(0, 0)], False),
        ("second_order", "field", _SEEN_IN_ALPHA, True),
        ("second_order", "rate", _SEEN_IN_BETA, True),
        ("conventional", "field", _SHOWN, False),
        ("conventional", "rate", _SHOWN, False),
    ):
        state = f"{model.replace('_', '-')} {'α' if variable == 'field' else 'β'}"
        state += " of the spatial mean" if among == [(0, 0)] else ""
        claim(
            f"The change is {'visible' if expected else 'not visible'} in the {state}",
            f"at {_names(among)}",
            f"at {'over half' if expected else 'none'} of those wavenumbers, {_VISIBLE}",
        )(partial(_shows, model, variable, among, expected))
    given = case.get("given", {"damping": 1})
    sweep = sorted({given["damping"], *given.get("damping_sweep", ())})
    for damping in sweep:
        claim(
            f"β shows the change better in the second-order model, at γ = {damping:g}",
            "6 of ten wavenumbers against 0; γ not given",
            f"at more of the ten than in the conventional model, {_VISIBLE}",
        )(partial(_better, damping))
    claim(
        "The second-order model detects the change better",
        "strong evidence, by eye",
        "at some γ the default detector's delay is shorter than with the conventional model",
    )(partial(_sooner, sweep))
    for sources, how in ((False, "fitted"), (True, "fitted and with sources")):
        claim(
            f"β shows the change better in the second-order model, {how}",
            "6 of ten wavenumbers against 0, with the parameters given",
            f"at more of the ten than in the conventional model, {_VISIBLE}",
        )(partial(_better_fitted, sources))
        claim(
            f"The second-order model detects the change, {how}",
            "strong evidence, by eye, with the parameters given",
            f"the default detector's delay is at most {_SOON} steps, with no alarm before, and it "
            f"places each weakened source within {_NEAR} cells",
        )(partial(_finds, sources))
        claim(
            f"The second-order model detects the change better, {how}",
            "strong evidence, by eye, with the parameters given",
            "the default detector's delay is shorter than with the conventional model, "
            "given or fitted",
        )(partial(_sooner_fitted, sources))
    return claim


def _settings(run: Run) -> Mapping[str, Any]:
    return run.settings("simulate", "advection")


def _names(wavenumbers: Wavenumbers) -> str:
    return ", ".join(map(str, wavenumbers)) or "none"


@cache
def _control(run: Run) -> xr.Dataset:
    return simulate({"simulate": _settings(run)}, amplitude_scale=0)


def _visible(run: Run, fit: api.Fit, variable: str, wavenumbers: Wavenumbers) -> Wavenumbers:
    change = _settings(run)["change_step"]
    if not _BEFORE <= change < len(run.cube) - _AFTER:
        raise NotRun(f"it needs {_BEFORE} steps before the change and {_AFTER} after")
    changed, control = (
        abs(departure(abs(coefficients(fit.filter(cube)[variable], wavenumbers)), change))
        for cube in (run.cube, _control(run).observed)
    )
    seen = (changed > _STANDARD_ERRORS) & (control <= _STANDARD_ERRORS)
    return [wavenumber for wavenumber, yes in zip(wavenumbers, seen, strict=True) if yes]


def _setup(run: Run) -> Finding:
    ours = dict(_settings(run))
    ours["velocity"] = (ours["velocity"]["x"], ours["velocity"]["y"])
    ours["sources"] = len(ours["sources"]) + len(ours["anomalies"])
    ours["anomalies"] = [(s["amplitude"], s["amplitude_after"]) for s in ours["anomalies"]]
    return compare_setup(_SETUP, ours)


def _settles(run: Run) -> Finding:
    last = _settings(run)["change_step"] - 1
    early, late = (rms(run.dataset("truth.nc").rate[step]) for step in (1, last))
    return f"{early:.3g} at step 1, {late:.3g} at step {last}", late < early / 2


def _subtle(run: Run) -> Finding:
    step, noise = _settings(run)["change_step"] + 1, _settings(run)["observation_sd"]
    effect = rms(run.cube[step].values - _control(run).observed[step].values)
    return f"{effect:.3g}, against noise of {noise}", effect < noise


def _error(run: Run, states: xr.Dataset, variable: str) -> float:
    unseen = slice(run.case["train"], None)
    return rms(states[variable][unseen].values - run.dataset("truth.nc")[variable][unseen].values)


def _field_errors(run: Run) -> Finding:
    noise = _settings(run)["observation_sd"]
    errors = [_error(run, run.states(model), "field") for model in ("second_order", "conventional")]
    text = "second-order {:.3g}, conventional {:.3g}".format(*errors)
    return f"{text}, against noise of {noise}", max(errors) < noise


def _stationary(run: Run) -> Finding:
    settings, damping = _settings(run), run.settings("given")["damping"]
    holds = theory.is_stationary(given_process(settings, damping))
    least = sum(part**2 for part in settings["velocity"].values()) / settings["diffusivity"]
    return f"{'yes' if holds else 'no'} at γ = {damping:g}; it takes γ ≥ {least:.3g}", holds


def _which_derivative(run: Run) -> Finding:
    states = run.states("second_order")
    alpha, beta = (coefficients(states[name], _SHOWN)[1:] for name in ("field", "rate"))
    printed = correlation(alpha[1:], np.diff(beta, axis=0))
    reverse = correlation(beta[1:], np.diff(alpha, axis=0))
    return f"correlation {printed:.2f}; of β with dα/dt, {reverse:.2f}", printed > reverse


def _shows(model: str, variable: str, among: Wavenumbers, expected: bool, run: Run) -> Finding:
    seen = _visible(run, run.fit(model), variable, among)
    return f"visible at {_names(seen)}", len(seen) > len(among) / 2 if expected else not seen


@cache
def _refitted(run: Run, damping: float) -> api.Fit:
    # These two raise NotRun for a case that cannot be swept.
    run.settings("given")
    run.fit("second_order")
    return fit_case(run.cube, "second_order", {**run.case, "given": {"damping": damping}})


@cache
def _fitted(run: Run, model: str, sources: bool = False) -> api.Fit:
    """With the case's options and training frames, and no parameter given."""
    run.fit(model)
    options = run.case["models"][model] | {"sources": sources}
    return fit_case(run.cube, model, {"train": run.case["train"], "models": {model: options}})


def _better(damping: float, run: Run) -> Finding:
    return _shows_better(run, _refitted(run, damping))


def _better_fitted(sources: bool, run: Run) -> Finding:
    return _shows_better(run, _fitted(run, "second_order", sources))


def _shows_better(run: Run, fit: api.Fit) -> Finding:
    ours, theirs = (len(_visible(run, f, "rate", _SHOWN)) for f in (fit, run.fit("conventional")))
    error = _error(run, fit.filter(run.cube), "rate")
    return f"{ours} against {theirs}; the rate's RMS error is {error:.3g}", ours > theirs


def _score(run: Run, fit: api.Fit) -> dict[str, Any]:
    settings = _settings(run)
    places = [{"x": source["x"], "y": source["y"]} for source in settings["anomalies"]]
    found = detect(open_stream(fit.fitted, run.cube), run.cube, run.case["train"])
    return found.score(settings["change_step"], places)


def _delay(delay: int | None) -> str:
    return "missed" if delay is None else f"delay {delay}"


def _race(run: Run, ours: Mapping[str, api.Fit], theirs: Mapping[str, api.Fit]) -> Finding:
    delays = {name: _score(run, fit)["delay"] for name, fit in {**ours, **theirs}.items()}
    first, second = (
        min(np.inf if delays[name] is None else delays[name] for name in side)
        for side in (ours, theirs)
    )
    return "; ".join(f"{name}: {_delay(delay)}" for name, delay in delays.items()), first < second


def _sooner(sweep: Sequence[float], run: Run) -> Finding:
    fits = {f"γ = {damping:g}": _refitted(run, damping) for damping in sweep}
    return _race(run, fits, {"conventional": run.fit("conventional")})


def _sooner_fitted(sources: bool, run: Run) -> Finding:
    rivals = {
        "conventional": run.fit("conventional"),
        "conventional, fitted": _fitted(run, "conventional"),
    }
    return _race(run, {"second-order": _fitted(run, "second_order", sources)}, rivals)


def _finds(sources: bool, run: Run) -> Finding:
    fit, settings = _fitted(run, "second_order", sources), _settings(run)
    score, reach = _score(run, fit), _NEAR * settings["size"] / settings["cells"]
    placed = [error is not None and error <= reach for error in score["location_errors"]]
    soon = score["delay"] is not None and score["delay"] <= _SOON and not score["false_alarms"]
    return (
        f"{_delay(score['delay'])}, {score['false_alarms']} frames over the threshold before; "
        f"{sum(placed)} of {len(placed)} sources placed; γ = {fit.params['damping']:.3g}",
        soon and all(placed),
    )
