"""Each case's part of results/report.html."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from spde2.analysis import speeds
from spde2.api import Fit, load
from spde2.data.netcdf import read_cube
from spde2.paper import PAPER_CASES
from spde2.plots import views
from spde2.report import checks, medium, parameters
from spde2.report.paper import Figure, Section
from spde2.workflow.config import Case
from spde2.workflow.outputs import compares_media


def seeds(cases: Mapping[str, Case]) -> dict[str, int]:
    """The seed of each synthetic case."""
    sources = {
        name: case.get("simulate") or case.get("goes", {}).get("synthetic")
        for name, case in cases.items()
    }
    return {name: source["seed"] for name, source in sources.items() if source}


def section(results: Path, name: str, case: Case, captions: Mapping[str, str]) -> Section:
    """The figures in `captions`, the alarms, the scores, and each model's parameters."""
    folder = results / name
    cube = read_cube(folder / "cube.nc")
    figures = [
        Figure(results / "figures" / f"{name}_{n}.png", text) for n, text in captions.items()
    ]
    if "network" in case:
        told, link = f"{checks.size_of(cube)}.", f"{name}/report.html"
        return Section(
            name, told, figures, _of_stations(folder, cube), views.is_synthetic(cube), link
        )
    found = json.loads((folder / "detection.json").read_text(encoding="utf-8"))
    tables = {}
    for watcher, record in {found["model"]: found, **found.get("beside", {})}.items():
        if rows := [_alarm_row(outcome, cube) for outcome in record["methods"].values()]:
            tables[f"Alarms, from the {views.model_name(watcher)} model"] = pd.DataFrame(rows)
    if compares_media(case):
        tables |= _media(folder)
    if "simulate" not in case:
        tables |= _forecasts(folder)

    text = [f"{len(cube)} frames of {' × '.join(map(str, cube.shape[1:]))}."]
    if "not_run" in found:
        text.append(f"Detection was not run: {found['not_run']}.")
    for model in case["models"]:
        fit = load(folder / model / "params.json", operator=case["models"][model].get("operator"))
        label = views.model_name(model)
        if not fit.converged:
            text.append(f"The {label} model's fit did not converge.")
        if (speed_map := speeds.mapped(fit)[0]) is not None:
            text.append(f"From the {label} model: {medium.described(speed_map)}")
        tables |= _parameters(fit, cube)
    return Section(
        title=f"{name}: {PAPER_CASES[name]}" if name in PAPER_CASES else name,
        text=" ".join(text),
        figures=figures,
        tables=tables,
        synthetic=views.is_synthetic(cube),
    )


def _of_stations(folder: Path, cube: xr.DataArray) -> dict[str, pd.DataFrame]:
    tables = {}
    if (folder / "left_out.csv").exists():
        scores = pd.read_csv(folder / "left_out.csv")
        tables["Stations that the fits did not see"] = scores[["method", "rmse", "mae", "coverage"]]
    stations = pd.read_csv(folder / "stations.csv", dtype={"name": str})
    if len(odd := stations[stations.disagrees]):
        shown = ["name", "left_out_bias", "left_out_rmse", "misfit"]
        tables["Stations that disagree with their neighbours"] = odd[shown]
    return tables | _forecasts(folder) | _parameters(load(folder / "params.json"), cube)


def _forecasts(folder: Path) -> dict[str, pd.DataFrame]:
    scores = pd.read_csv(folder / "scores.csv")
    shown = ["model", "lead", "rmse", "mae", "crps", "coverage", "rmse_ratio"]
    return {"Forecasts of frames that the fits did not see": scores[shown]}


def _media(folder: Path) -> dict[str, pd.DataFrame]:
    table = pd.read_csv(folder / "media.csv").drop(columns="synthetic")
    table = table.assign(model=table.model.map(views.model_name)).replace(math.inf, "missed")
    caption = (
        "One speed against a map. The speed's error is the median over the cells, and the rate's "
        "is an RMS; each is a share of the truth. False alarms and delays count frames."
    )
    return {caption: table}


def _parameters(fit: Fit, cube: xr.DataArray) -> dict[str, pd.DataFrame]:
    tables = parameters.tables(fit, cube)[: 1 + bool(fit.covariates)]
    return {table.caption: pd.DataFrame(table.rows, columns=table.columns) for table in tables}


def _alarm_row(outcome: Mapping[str, Any], cube: Any) -> dict[str, Any]:
    row = {"method": outcome["method"], "watched from frame": outcome["start"]}
    row["first alarm"] = "none" if outcome["alarm"] is None else str(outcome["alarm"])
    if outcome["false_alarms"] is not None:
        row["delay (steps)"] = "missed" if outcome["delay"] is None else str(outcome["delay"])
        row["false alarms (frames)"] = outcome["false_alarms"]
    row["places"] = "; ".join(views.place_label(place, cube) for place in outcome["locations"])
    return row
