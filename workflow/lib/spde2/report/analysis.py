"""The page that `spde2 analyze` writes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from spde2.analysis.choosing import TIE, label
from spde2.analysis.residuals import OUTLIER
from spde2.detection.weighing import LATER
from spde2.plots import checks, views, waves
from spde2.plots.chance import chance_maps
from spde2.plots.skill import skill
from spde2.report import findings, movie, page, parameters, sources
from spde2.report.page import cell
from spde2.support.atomic import PathLike
from spde2.version import __version__

if TYPE_CHECKING:
    from spde2.analysis.run import Analysis


def write_analysis_report(path: PathLike, result: Analysis, provenance: Mapping[str, str]) -> None:
    cube = result.cube
    name = views.short(cube.attrs.get("long_name") or cube.name or "Your data", 120)
    synthetic = views.is_synthetic(cube)
    page.write_page(
        path,
        "analysis.html",
        title=name,
        subtitle=_extent(cube),
        synthetic=synthetic,
        warnings=findings.warnings(result),
        findings=findings.findings(result),
        movie=movie.pack(result),
        alarms=_alarms(result),
        sources=sources.section(result),
        waves=_waves(result, synthetic),
        chance=_chance(result, synthetic),
        parameters=parameters.tables(result.fit, cube),
        skill=_skill(result, synthetic),
        residuals=_residuals(result, synthetic),
        provenance={
            **provenance,
            "variable": views.label(cube, width=200),
            **{key: views.short(cube.attrs[key], 300) for key in ("source",) if key in cube.attrs},
            "fit": parameters.describe(result.fit),
            "version": f"spde2 {__version__}",
        },
    )


def _extent(cube: xr.DataArray) -> str:
    times, size = views.time_labels(cube[cube.dims[0]]), " × ".join(map(str, cube.shape[1:]))
    return f"{len(cube):,} frames of {size} pixels, from {times[0]} to {times[-1]}"


def _alarms(result: Analysis) -> dict[str, Any] | None:
    detection, cube = result.detection, result.cube
    if detection is None:
        return None
    times = views.time_labels(cube[cube.dims[0]])
    rows = [
        {
            "place": views.place_label(source.location, cube),
            "alarm": times[source.frame],
            "onset": None if source.onset is None else times[source.onset],
            views.label(cube, "strength"): source.strength,
            "size (pixels)": source.size,
            "score": source.score,
            **sources.detected(source, cube),
        }
        for source in detection.sources
    ]
    caption = "Sources, strongest first. A negative strength is a source that weakened, or a sink."
    if any(sources.detected(source, cube) for source in detection.sources):
        caption += f" A total is all that is put out there, {LATER} frames after the alarm."
    return {
        "picture": page.drawn(checks.alarm_course(detection, views.is_synthetic(cube))),
        "caption": "The detector's score in each frame. An alarm is raised where a watched frame's "
        "score passes the threshold.",
        "table": page.table(caption, pd.DataFrame(rows)) if rows else None,
    }


def _waves(result: Analysis, synthetic: bool) -> list[tuple[page.Picture, str]]:
    drawn, branches = [], result.fit.fitted.branches
    if result.cube.ndim == 2:
        figure = waves.section(result.cube, result.states["field"], synthetic)
        drawn.append((page.drawn(figure), "The line, as time against distance."))
    if branches and max(result.trial.cube.shape[1:]) > 4:
        curves = result.fit.dispersion(branches.ridge.frequencies)
        caption = (
            "The record's spectrum with the strongest branch on it, and that branch's speeds and "
            "damping, with one standard deviation."
        )
        drawn.append((page.drawn(waves.dispersion(result.trial.cube, curves, synthetic)), caption))
    return drawn


def _chance(result: Analysis, synthetic: bool) -> dict[str, Any] | None:
    if result.forecast is None or "chance_above" not in result.forecast:
        return None
    chance = result.forecast["chance_above"].transpose(*result.cube.dims)
    return {
        "picture": page.drawn(chance_maps(chance, synthetic)),
        "caption": f"The {chance.attrs['long_name']}. forecast.nc has every lead.",
    }


def _skill(result: Analysis, synthetic: bool) -> dict[str, Any]:
    trial = result.trial
    if trial.scores is None or findings.own_scores(result) is None:
        return {
            "text": "Not measured: a fit is never scored on frames that it saw.",
            "picture": None,
        }
    text = "Persistence is the forecast that each pixel keeps its last seen value. "
    if result.request.fit is None:
        text += (
            "Each model was fitted on the first half of the frames, and then forecast the second "
            f"half from {trial.scores.origins.iloc[0]} starting points, knowing only the past. "
            "The one with the lowest CRPS, which judges a forecast together with its stated "
            "uncertainty, "
        )
        kept = result.fit is trial.fits[label(result.fit)]
        text += "is used as it was scored." if kept else "was then fitted again on both halves."
    else:
        text += "The given fit was scored on frames that it had not seen, knowing only the past."
    if trial.cube.shape != result.cube.shape:
        text += f" This used a part of the data: {_extent(trial.cube)}."
    rows = [
        (model, score, "" if trial.fits[model].converged else "the fit did not converge")
        for model, score in trial.ranking.items()
    ]
    rows += [(model, float("nan"), f"left out: {why}") for model, why in trial.failures.items()]
    ranking = pd.DataFrame(rows, columns=["model", "CRPS ÷ persistence", "note"])
    used = list(ranking.model).index(label(result.fit))
    ranking.loc[used, "note"] = "; ".join(filter(None, ["used", ranking.note[used]]))
    ranking.loc[: used - 1, "note"] = f"a tie: within {TIE:.0%}, sources are kept if one stands out"
    every = trial.scores.drop(columns=["region", "level", "origins"])
    return {
        "text": text,
        "picture": page.drawn(skill(trial.scores, synthetic=synthetic)),
        "caption": "Errors over those of persistence, by lead: below 1 is better than it. Right: "
        "the share of observations inside the forecast's intervals, which should meet the dotted "
        "line.",
        "ranking": page.table("The models, averaged over the leads", _named(ranking)),
        "table": page.table("By model and lead, as in scores.csv", _named(every)),
    }


def _named(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(model=table.model.map(views.model_name))


def _residuals(result: Analysis, synthetic: bool) -> dict[str, Any]:
    found = result.residuals
    if found is None:
        return {"text": "No observed frame was left to check.", "picture": None}
    # (check, value, ideal, how far from it is still unremarkable, what a larger departure means)
    tests = [
        ("Mean", found.mean, 0, 0.1, "forecasts are biased"),
        ("Standard deviation", found.sd, 1, 0.2, "the stated uncertainty is of the wrong size"),
        (f"Percent beyond ±{OUTLIER:g}", 100 * found.outliers, 0, 0.5, "there are outliers"),
        ("Correlation with the next frame", found.time_correlation, 0, 0.2, "the model misses "
         "some of the dynamics"),
        ("Correlation with the next pixel", found.space_correlation, 0, 0.3, "errors come in "
         "patches, as they also do where the data are nearly free of noise"),
    ]  # fmt: skip
    rows = [
        (
            name,
            round(value, 3),
            f"{ideal} ± {cell(slack)}",
            *_verdict(value - ideal, slack, meaning),
        )
        for name, value, ideal, slack, meaning in tests
    ]
    table = pd.DataFrame(rows, columns=["check", "found", "expected", "verdict", "meaning"])
    frames = "that the fit saw, which flatters it" if result.trial.scores is None else "held out"
    return {
        "text": "A residual is an observation minus its forecast from the frame before, over that "
        "forecast's standard deviation. If the model is right, residuals look like standard normal "
        f"noise. These come from {len(found.by_frame)} frames {frames}.",
        "picture": page.drawn(checks.residual_checks(found, synthetic)),
        "caption": "The residuals' distribution beside the standard normal one, and their size by "
        "frame and by place. Above 1 the model is surer than it should be.",
        "table": page.table("Rules of thumb for the residuals", table),
    }


def _verdict(departure: float, slack: float, meaning: str) -> tuple[str, str]:
    if pd.isna(departure):
        return "not measured", ""
    return ("as expected", "") if abs(departure) <= slack else ("differs", meaning)
