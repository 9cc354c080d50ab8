"""The claims of Experiments I and II."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spde2.data.simulate.wave import wave_speed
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

_MODEL = "second_order"
# Errors are measured on about this many frames, evenly spread.
_SAMPLE = 60


@dataclass(frozen=True)
class _Reported:
    """What the paper reports of one experiment."""

    setup: Mapping[str, Any]
    delay: int
    delay_share: str
    places: str
    tolerance: float  # of the places, as a share of the domain


_WAVE = _Reported(
    {"cells": 100, "size": 10, "time_step": 0.012, "frames": 650, "train": 350}
    | {"change_step": 450, "speed": 1.4, "damping": 0.22, "decay": 0.015, "observation_sd": 0.05}
    | {"sources": 10, "anomalies": [(7.2, 1.5, 350), (2.2, 7, 350)], "ewma": 0.15, "factor": 1.2},
    delay=17,
    delay_share="3.8%",
    places="(2.20, 7.00) and (7.20, 1.50)",
    tolerance=0.01,
)
_SEISMIC = _Reported(
    {"cells": 120, "size": 10, "time_step": 0.008, "train": 350, "change_step": 600}
    | {"damping": 0.18, "decay": 0.008, "observation_sd": 0.04, "process_sd": 0.02, "sources": 6}
    | {"anomalies": [(2.5, 1.5, 300), (7.5, 8.3, 280)], "ewma": 0.15, "factor": 1.2},
    delay=8,
    delay_share="1.3%",
    places="(7.50, 8.33) and (2.50, 1.50)",
    tolerance=0.005,
)
_LONG = {"frames": 1500, "train": 850, "change_step": 1100}
_REPORTED = {
    "wave": _WAVE,
    "seismic": _SEISMIC,
    "seismic_long": replace(_SEISMIC, setup={**_SEISMIC.setup, **_LONG}),
}


def claims(name: str) -> Claims:
    """Those of the case `name`."""
    paper, claim = _REPORTED[name], Claims()
    claim("The set-up", listed(paper.setup), "the same")(partial(_setup, paper))
    if name == "seismic":
        claim("The range of wave speeds", "0.7 to 3.2", "each end within 10%")(_speeds)
    if name != "wave":
        claim("The time of the injection", "4.80 s, step 600", "the same")(_injection)
    if name != "seismic_long":
        claim(
            "The parameters are estimated by maximum likelihood", "no values", "the fit converges"
        )(_estimates)
        claim(
            "The filtered field captures the wave",
            "well, by eye",
            "its RMS error is under half of the observation noise",
        )(_field_error)
        claim(
            "β estimates the time derivative",
            "no value",
            "its RMS error is under a tenth of that of differencing the frames",
        )(_rate_error)
        claim(
            "Innovations before the injection are white noise",
            "white, of mean zero",
            "mean ÷ sd, and the correlations at one step and at one cell, are within 0.05 of zero",
        )(_whiteness)
        claim(
            "The EWMA is diffuse before the injection",
            "diffuse, by eye",
            "its mean over training is nowhere above 3 times its median",
        )(_diffuse)
        claim(
            "Hotspots grow at the anomalies",
            "progressively stronger, by eye",
            "the EWMA at each anomaly rises from each snapshot after the injection to the next",
        )(_hotspots)
    claim(
        "The delay of the alarm",
        f"{paper.delay} steps ({paper.delay_share})",
        "within half of the paper's, either way",
    )(partial(_delay, paper.delay / 2, paper.delay * 1.5))
    claim("The alarm comes right after the injection", f"{paper.delay} steps", "no later")(
        partial(_delay, 0, paper.delay)
    )
    claim("False alarms between training and injection", "0", "none")(_false_alarms)
    claim(
        "The two highest peaks locate the anomalies",
        paper.places,
        f"each anomaly is within {paper.tolerance:.1%} of the domain of one",
    )(partial(_places, paper.tolerance))
    return claim


def _settings(run: Run) -> Mapping[str, Any]:
    return run.settings("simulate", "wave")


def _setup(paper: _Reported, run: Run) -> Finding:
    settings = _settings(run)
    ours = {**settings, **run.detection("paper")["settings"], "train": run.case["train"]}
    ours["sources"] = len(settings["sources"])
    ours["anomalies"] = [(s["x"], s["y"], s["amplitude"]) for s in settings["anomalies"]]
    return compare_setup(paper.setup, ours)


def _speeds(run: Run) -> Finding:
    speed = wave_speed(_settings(run))
    ends = np.array([speed.min(), speed.max()])
    return f"{ends[0]:.2f} to {ends[1]:.2f}", (abs(ends / [0.7, 3.2] - 1) <= 0.1).all()


def _injection(run: Run) -> Finding:
    step = _settings(run)["change_step"]
    time = step * _settings(run)["time_step"]
    return f"{time:.2f} s, step {step}", step == 600 and math.isclose(time, 4.8)


def _estimates(run: Run) -> Finding:
    settings, fit = _settings(run), run.fit(_MODEL)
    speed = wave_speed(settings).mean()
    text = (
        f"wave speed {fit.fitted.derived['wave_speed']:.3g} (true mean {speed:.3g}), "
        f"γ {fit.params['damping']:.3g} ({settings['damping']}), "
        f"noise {fit.params['obs_variance'] ** 0.5:.3g} ({settings['observation_sd']})"
    )
    return text, fit.converged


def _held_out(run: Run, array: xr.DataArray, lag: int = 0) -> np.ndarray:
    """A sample of the frames that the fit did not see, up to the injection's time."""
    first, last = run.case["train"], _settings(run)["change_step"]
    frames = range(first, last + 1, math.ceil((last + 1 - first) / _SAMPLE))
    return np.stack([array.variable[frame - lag].values for frame in frames])


def _field_error(run: Run) -> Finding:
    noise = _settings(run)["observation_sd"]
    truth = _held_out(run, run.dataset("truth.nc").field)
    error = rms(_held_out(run, run.states(_MODEL).field) - truth)
    return f"{error:.3g}, against noise of {noise}", error < noise / 2


def _rate_error(run: Run) -> Finding:
    step = _settings(run)["time_step"]
    truth = _held_out(run, run.dataset("truth.nc").rate)
    error = rms(_held_out(run, run.states(_MODEL).rate) - truth)
    crude = rms((_held_out(run, run.cube) - _held_out(run, run.cube, lag=1)) / step - truth)
    return f"{error:.3g} against {crude:.3g}: a ratio of {error / crude:.3f}", error < crude / 10


def _whiteness(run: Run) -> Finding:
    now, before = (_held_out(run, run.states(_MODEL).innovation, lag) for lag in (0, 1))
    found = [
        now.mean() / now.std(),
        correlation(now, before),
        correlation(now[..., 1:], now[..., :-1]),
    ]
    text = "mean ÷ sd {:.3f}; correlations {:.3f} in time, {:.3f} in space".format(*found)
    return text, max(map(abs, found)) < 0.05


def _maps(run: Run) -> xr.Dataset:
    run.detection("paper")
    return run.dataset("detection.nc")


def _diffuse(run: Run) -> Finding:
    before = _maps(run).before.values
    ratio = before.max() / np.median(before)
    return f"largest ÷ median {ratio:.3g}", ratio <= 3


def _hotspots(run: Run) -> Finding:
    settings, maps = _settings(run), _maps(run)
    change = settings["change_step"] * settings["time_step"]
    if "ewma" not in maps or (maps.snapshot > change).sum() < 2 or not settings["anomalies"]:
        raise NotRun("it needs an anomaly, and two of figures.times after the injection")
    after = maps.ewma.load().sortby("snapshot").sel(snapshot=slice(change, None))
    courses = [
        after.sel(x=s["x"], y=s["y"], method="nearest").values for s in settings["anomalies"]
    ]
    text = "; ".join(", ".join(f"{value:.2g}" for value in course) for course in courses)
    return text, (np.diff(courses) > 0).all()


def _delay(shortest: float, longest: float, run: Run) -> Finding:
    change, delay = _settings(run)["change_step"], run.detection("paper")["delay"]
    if delay is None:
        return "no alarm", False
    text = f"{delay} steps ({delay / change:.1%}), at step {change + delay}"
    return text, shortest <= delay <= longest


def _false_alarms(run: Run) -> Finding:
    watched = _settings(run)["change_step"] - run.case["train"]
    count = run.detection("paper")["false_alarms"]
    return f"{count} in {watched} steps", count == 0


def _places(tolerance: float, run: Run) -> Finding:
    settings = _settings(run)
    peaks = [(place["x"], place["y"]) for place in run.detection("paper")["locations"][:2]]
    if not peaks or not settings["anomalies"]:
        return "no place found", False
    misses = [min(math.dist((s["x"], s["y"]), p) for p in peaks) for s in settings["anomalies"]]
    worst = max(misses) / settings["size"]
    text = " and ".join(f"({x:.2f}, {y:.2f})" for x, y in peaks)
    return f"{text}: within {worst:.2%}", worst <= tolerance + 1e-9
