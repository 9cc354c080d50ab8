"""What a map of the medium gains on a simulated wave, whose true speed and rate are known."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spde2 import api
from spde2.analysis import speeds
from spde2.data.netcdf import open_states
from spde2.data.simulate.wave import wave_speed

_SAMPLE = 60  # the rate's error is measured on about this many frames, evenly spread


def speed_error(fit: api.Fit, settings: Mapping[str, Any]) -> float | None:
    """The median over the cells of |ĉ/c − 1|; None if the fit or the simulation has no speed."""
    found = speeds.mapped(fit)[0]
    speed = fit.fitted.derived.get("wave_speed") if found is None else found["speed"].values
    if speed is None or settings["equation"] != "wave":
        return None
    return float(np.median(np.abs(speed / wave_speed(settings) - 1)))


def comparison(folder: Path, case: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each model of the case that has a speed. One that was not watched has no alarms.

    The rate's RMS error, over the RMS of the true rate, is from the end of training to the change.
    """
    settings, rows = case["simulate"], []
    first, last = case["train"], settings["change_step"] + 1
    frames = slice(first, last, math.ceil((last - first) / _SAMPLE))
    truth = open_states(folder / "truth.nc")["rate"][frames].values
    found = json.loads((folder / "detection.json").read_text(encoding="utf-8"))
    watched = {found["model"]: found, **found["beside"]}
    for model, options in case["models"].items():
        if "operator" in options:
            continue
        fit = api.load(folder / model / "params.json")
        if (error := speed_error(fit, settings)) is None:
            continue
        rate = open_states(folder / model / "states.nc")["rate"][frames].values
        row = {"model": model, "speed_error": error, "damping": fit.params.get("damping")}
        row["true_damping"] = settings["damping"]
        row["rate_error"] = math.sqrt(np.mean((rate - truth) ** 2) / np.mean(truth**2))
        for method, outcome in watched.get(model, {}).get("methods", {}).items():
            row[f"{method}_false_alarms"] = outcome["false_alarms"]
            row[f"{method}_delay"] = math.inf if outcome["delay"] is None else outcome["delay"]
        rows.append(row)
    return pd.DataFrame(rows or {"model": []})
