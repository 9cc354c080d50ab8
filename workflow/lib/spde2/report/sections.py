"""Each case's part of results/report.html."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from spde2.api import load
from spde2.data.netcdf import read_cube
from spde2.paper import PAPER_CASES
from spde2.plots import views
from spde2.report import parameters
from spde2.report.paper import Figure, Section
from spde2.workflow.config import Case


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
    found = json.loads((folder / "detection.json").read_text(encoding="utf-8"))
    tables = {}
    for watcher, record in {found["model"]: found, **found.get("beside", {})}.items():
        if rows := [_alarm_row(outcome, cube) for outcome in record["methods"].values()]:
            tables[f"Alarms, from the {views.model_name(watcher)} model"] = pd.DataFrame(rows)
    if "simulate" not in case:
        scores = pd.read_csv(folder / "scores.csv")
        shown = ["model", "lead", "rmse", "mae", "crps", "coverage", "rmse_ratio"]
        tables["Forecasts of frames that the fits did not see"] = scores[shown]

    text = [f"{len(cube)} frames of {' × '.join(map(str, cube.shape[1:]))}."]
    if "not_run" in found:
        text.append(f"Detection was not run: {found['not_run']}.")
    for model in case["models"]:
        fit, label = load(folder / model / "params.json"), views.model_name(model)
        if not fit.converged:
            text.append(f"The {label} model's fit did not converge.")
        for table in parameters.tables(fit, cube)[: 1 + bool(fit.covariates)]:
            tables[table.caption] = pd.DataFrame(table.rows, columns=table.columns)
    return Section(
        title=f"{name}: {PAPER_CASES[name]}" if name in PAPER_CASES else name,
        text=" ".join(text),
        figures=[
            Figure(results / "figures" / f"{name}_{figure}.png", caption)
            for figure, caption in captions.items()
        ],
        tables=tables,
        synthetic=views.is_synthetic(cube),
    )


def _alarm_row(outcome: Mapping[str, Any], cube: Any) -> dict[str, Any]:
    row = {"method": outcome["method"], "watched from frame": outcome["start"]}
    row["first alarm"] = "none" if outcome["alarm"] is None else str(outcome["alarm"])
    if outcome["false_alarms"] is not None:
        row["delay (steps)"] = "missed" if outcome["delay"] is None else str(outcome["delay"])
        row["false alarms (frames)"] = outcome["false_alarms"]
    row["places"] = "; ".join(views.place_label(place, cube) for place in outcome["locations"])
    return row
