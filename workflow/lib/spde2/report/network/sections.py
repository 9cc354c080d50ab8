"""The sections on the stations that were left out, and on each station."""

import numpy as np
import pandas as pd

from spde2.analysis.course import CHANCE
from spde2.analysis.network import layout
from spde2.analysis.network.leaving_out import GROUPS, INVERSE_DISTANCE, POWERS
from spde2.plots import style, views
from spde2.report import charts, checks, page
from spde2.report.page import Section
from spde2.report.scene import Scene
from spde2.support.words import cell, short

_COLUMNS = {
    "count": "readings",
    "mean": "mean",
    "departure": "own departure",
    "left_out_bias": "left-out bias",
    "left_out_rmse": "left-out RMSE",
    "inverse_distance_rmse": "inverse distance's",
    "misfit": "misfit",
}


def left_out(scene: Scene) -> Section | None:
    if (found := scene.survey.left_out) is None or (scores := found.scores) is None:
        return None
    cube, values = scene.result.cube, found.values.isel(station=found.unseen)
    text = f"The stations were dealt at random into up to {GROUPS} groups, each hidden in turn. "
    if not found.fits:
        text += "The given fit predicted them; only stations that it never saw are scored. "
    elif found.unseen.sum() < np.sum(found.values["observed"].count("time").values > 0):
        text += "To save time, only the groups for which the model was fitted again are scored. "
    else:
        text += "The model was fitted again without each group. "
    text += (
        "It predicted each hidden reading from the other stations' readings up to that time. "
        f"Inverse distance has the power that suits these very readings best, {found.power:g}, of "
        f"{POWERS[0]:g} to {POWERS[-1]:g}."
    )
    if values.sizes["time"] < len(cube):
        text += f" This used a part of the record: {checks.size_of(found.values['observed'])}."
    name = views.model_name(found.model)
    table = pd.DataFrame(
        {
            "method": [f"{name} model", "inverse distance"],
            views.label(cube, "RMSE"): scores.rmse,
            views.label(cube, "mean absolute error"): scores.mae,
            "inside the 90% intervals (%)": 100 * scores.coverage,
        }
    )
    counted = f"{scores.readings[0]:,} readings of {scores.stations[0]:,} stations"

    methods = (("field", name, style.BLUE), (INVERSE_DISTANCE, "inverse distance", style.ORANGE))
    squares = {key: (values[key] - values["observed"]) ** 2 for key, _, _ in methods}
    by_station = {key: np.sqrt(each.mean("time").values) for key, each in squares.items()}
    order = np.argsort(by_station[INVERSE_DISTANCE])[: scores.stations[0]]
    names = [short(scene.survey.stations.name[i], 40) for i in np.flatnonzero(found.unseen)[order]]
    drawn = [
        charts.chart(
            views.label(cube, "RMSE at each station"),
            charts.axis("stations, by inverse distance's error", 1 + np.arange(len(order)), names),
            [
                charts.series(text, by_station[key][order], hue, "dots")
                for key, text, hue in methods
            ],
        ),
        charts.chart(
            views.label(cube, "RMSE at each time"),
            charts.time_axis(values["time"]),
            [
                charts.series(text, np.sqrt(squares[key].mean("station")), hue)
                for key, text, hue in methods
            ],
        ),
    ]
    tables = [page.table(f"On {counted}, as in left_out.csv", table)]
    return Section("left-out", "Stations left out", text, drawn, tables)


def stations(scene: Scene) -> Section:
    table, cube = scene.survey.stations, scene.result.cube
    unit = views.units(cube)
    text = (
        "A station's own departure is the part of its readings that its neighbours do not share. "
        "Its left-out bias is its reading less what the others predict, on average"
        f"{f'; these are in {unit}' if unit else ''}. Its misfit is the size of that error over "
        "the size expected, so 1 is as expected. A station disagrees if its misfit is far above "
        f"those of the rest, allowing for their number, at a false discovery rate of {CHANCE:.0%}."
    )
    shown = pd.DataFrame({"station": table.name.map(lambda name: short(name, 40))})
    for key in layout.axes(cube)[::-1]:
        shown[key] = table[key].map(lambda value: cell(value, 6))
    shown = shown.join(table.filter(list(_COLUMNS)).rename(columns=_COLUMNS))
    if "misfit" in shown:
        shown = shown.sort_values("misfit", ascending=False)
    odd = shown[table.disagrees[shown.index]]
    tables = [page.table("Those that disagree with their neighbours", odd)] if len(odd) else []
    every = page.table("The largest misfit first; stations.csv has more", shown)
    return Section("stations", "Stations", text, [], tables, every, "Every station")
