"""The sections on skill and residuals, which follow what happened."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spde2.analysis.choosing import TIE, label
from spde2.data.network import is_network
from spde2.models.registry import WITH_SOURCES
from spde2.plots import style, views
from spde2.report import charts, diagnostics, page
from spde2.report.page import Section
from spde2.report.scene import Scene
from spde2.verification import PERSISTENCE

_SCORES = {"rmse_ratio": "RMSE", "mae_ratio": "Mean absolute error", "crps_ratio": "CRPS"}
_WORST_SHOWN = 2.5  # a model that blows up must not flatten the curves of the rest


def size_of(cube: xr.DataArray) -> str:
    times, size = views.time_labels(cube[cube.dims[0]]), " × ".join(map(str, cube.shape[1:]))
    if is_network(cube):
        return f"{cube.shape[1]:,} stations at {len(cube):,} times, from {times[0]} to {times[-1]}"
    return f"{len(cube):,} frames of {size} pixels, from {times[0]} to {times[-1]}"


def fitted_on(scene: Scene) -> str:
    """The frames that the fit which is used saw. Every statement of them comes from here."""
    info, cube = scene.result.fit.info, scene.result.cube
    if scene.result.request.params is not None:
        return f"{info['frames']:,} frames"
    some = f"{info['frames']:,} of the" if info["frames"] < len(cube) else "all"
    return f"{some} {len(cube):,} frames"


def skill(scene: Scene) -> Section:
    result, trial = scene.result, scene.result.trial
    if trial.scores is None or scene.scores is None:
        return Section(
            "skill", "Skill", "Not measured: a fit is never scored on frames that it saw."
        )
    each = "station" if result.survey else "pixel"
    text = f"Persistence is the forecast that each {each} keeps its last seen value. "
    if result.request.params is None:
        text += (
            "Each model was fitted within the first half of the trial's frames, and then forecast "
            f"the second half from {trial.scores.origins.iloc[0]} starting points, knowing only "
            "the past. The lowest CRPS wins, which judges a forecast together with its stated "
            "uncertainty. "
        )
        if result.request.medium:
            text += "Only models with one speed for all places competed. "
        kept = result.fit is trial.fits[label(result.fit)]
        how = "is used as it was scored, fitted" if kept else "was fitted again,"
        how += " with a map of the medium," * result.request.medium
        text += f"The winner {how} on {fitted_on(scene)}."
    else:
        text += "The given fit was scored on frames that it had not seen, knowing only the past."
    if trial.cube.shape != result.cube.shape:
        text += f" The trial had a part of the data: {size_of(trial.cube)}."
    tables = [page.table("The models, averaged over the leads", _named(_ranking(scene)))]
    every = trial.scores.drop(columns=["region", "level", "origins"])
    more = page.table("By model and lead, as in scores.csv", _named(every))
    title = "Forecast skill" if result.survey else "Skill"
    return Section("skill", title, text, _by_lead(scene), tables + _rate_table(scene), more)


def _ranking(scene: Scene) -> pd.DataFrame:
    trial = scene.result.trial
    rows = [
        (model, score, "" if trial.fits[model].converged else "the fit did not converge")
        for model, score in trial.ranking.items()
    ]
    # An error ends with its cure, which is for someone who asked for that model.
    causes = {model: why.rpartition(": ")[0] or why for model, why in trial.failures.items()}
    rows += [(model, np.nan, f"left out: {cause}") for model, cause in causes.items()]
    ranking = pd.DataFrame(rows, columns=["model", "CRPS ÷ persistence", "note"])
    used = list(ranking.model).index(label(scene.result.fit))
    ranking.loc[used, "note"] = "; ".join(filter(None, ["used", ranking.note[used]]))
    ranking.loc[: used - 1, "note"] = f"a tie: within {TIE:.0%}, sources are kept if one stands out"
    return ranking


def _named(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(model=table.model.map(views.model_name))


def _by_lead(scene: Scene) -> list[dict[str, Any]]:
    scores = scene.result.trial.scores
    assert scores is not None
    leads, level = sorted(set(scores.lead)), 100 * scores.level.iloc[0]
    x = charts.axis("frames ahead", leads, [scene.duration(lead) for lead in leads], marked=True)
    models = scores[scores.model != PERSISTENCE].groupby("model", sort=False)

    def curves(column: str, factor: float = 1) -> list[dict[str, Any]]:
        return [
            charts.series(
                views.model_name(name),
                factor * rows[column],
                style.MODEL_COLOURS.get(name.removesuffix(WITH_SOURCES), style.SKY),
                "dashes" if name.endswith(WITH_SOURCES) else "line",
            )
            for name, rows in models
        ]

    found = []
    for column, name in _SCORES.items():
        cut = scores[column].max() > _WORST_SHOWN
        more: dict[str, Any] = {
            "rules": [{"y": 1, "label": "persistence"}],
            "limits": [0, _WORST_SHOWN] if cut else None,
        }
        found.append(charts.chart(f"{name} ÷ persistence", x, curves(column), **more))
    title, stated = f"Inside the {level:.0f}% intervals (%)", [{"y": level, "label": "stated"}]
    return [*found, charts.chart(title, x, curves("coverage", 100), rules=stated)]


def _rate_table(scene: Scene) -> list[page.Table]:
    if (scores := scene.result.rate_scores) is None:
        return []
    columns = {
        "carried on for": scores.lead.map(scene.duration),
        "RMSE ÷ no rate": scores.rmse_ratio,
        "clearly helps": scores.helps,
        "right sign where clear (%)": 100 * scores.right_sign,
    }
    table = pd.DataFrame(columns).dropna(axis="columns", how="all")
    return [page.table("The rate on held-out frames, as in rate_scores.csv", table)]


def residuals(scene: Scene) -> Section:
    if (found := scene.result.residuals) is None:
        return Section("residuals", "Residuals", "No observed frame was left to check.")
    held_out = scene.result.trial.scores is not None
    text = (
        "A residual is an observation minus its forecast from the frame before, over that "
        "forecast's standard deviation. If the model is right, residuals look like standard normal "
        "noise; where their size is above 1 it is too sure. Patches are usual where the data are "
        f"nearly free of noise. These come from {len(found.by_frame)} frames "
        f"{'held out' if held_out else 'that the fit saw, which flatters it'}."
    )
    middles, one = (found.edges[1:] + found.edges[:-1]) / 2, [{"y": 1, "label": ""}]
    normal = np.exp(-(middles**2) / 2) / np.sqrt(2 * np.pi)
    shapes = [
        charts.series("residuals", found.density),
        charts.series("normal", normal, style.GREY, "dashes"),
    ]
    time = found.by_frame[found.by_frame.dims[0]]
    place = views.plane(found.by_pixel.expand_dims([time.name]), [0], 200)[0]
    title, across = "Root mean square by place", place[place.dims[-1]]
    if place.ndim == 1:
        x = charts.axis(views.label(across), across)
        by_place = charts.chart(title, x, [charts.series("residuals", place)], rules=one)
    else:
        logs = place.copy(data=np.log2(place.values.clip(1e-3)))
        by_place = charts.picture(title, logs, style.DIVERGING, (-2, 2), ("¼", "4"))
    by_frame = [charts.series("residuals", found.by_frame)]
    drawn = [
        charts.chart("Their density", charts.axis("residual", middles), shapes),
        charts.chart("Root mean square by frame", charts.time_axis(time), by_frame, rules=one),
        by_place,
    ]
    table = page.table("Rules of thumb for the residuals", diagnostics.residual_table(found))
    return Section("residuals", "Residuals", text, drawn, [table])
