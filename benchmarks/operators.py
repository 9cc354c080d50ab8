"""The built-in operators: known parameters on independent simulations, and a measured beam."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from benchmarks import measured
from benchmarks.tables import table
from scipy import signal

import operator_records as records
import spde2

SEEDS = 8
KNOWN_STIFFNESS = 0.195**2  # from ω = 0.195 k², in beam lengths and milliseconds
ABOVE_THE_BOUNCE = 0.3  # kHz: under half of the first bending mode's frequency
RINGING = slice(75, 825)  # the 50 ms after the blow, which falls at frame 59


def scenes(name: str) -> Iterator[tuple[str, Callable[[int], xr.DataArray], bool]]:
    def window(seed: int) -> xr.DataArray:
        cube = records.of_built_in(name, (200,), 150, seed)[:, :32].copy()
        cube[40:60, 5:12] = np.nan
        return cube

    yield "a torus, 16×18×100", lambda seed: records.of_built_in(name, (16, 18), 100, seed), True
    yield "a window with a gap, 32×150", window, False
    if name == "beam":
        yield "between hinges, 32×150", lambda seed: records.pinned_beam(32, 150, seed), False


def recovery() -> None:
    rows = []
    for name, (_, truth) in records.TRUTHS.items():
        for scene, make, periodic in scenes(name):
            options: dict[str, Any] = {"operator": name, "periodic": periodic, "noise": "uniform"}
            fits = [spde2.fit(make(seed), **options) for seed in range(SEEDS)]
            for key, value in truth.items():
                errors = np.array([fit.params[key] - value for fit in fits])
                z = errors / [fit.stderr.get(key, np.nan) for fit in fits]
                scores = [np.sqrt(np.mean(z**2)), np.abs(z).max()]
                rows.append([name, scene, key, value, value + errors.mean(), *scores])
    header = ["Operator", "Record", "Parameter", "True", "Mean"]
    table([*header, "Error over stated, RMS", "Largest"], rows)


def stiffness_table(cubes: dict[str, xr.DataArray], known: float, **options: Any) -> None:
    rows = []
    for label, cube in cubes.items():
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):  # the table shows what they warn of
            fit = spde2.fit(cube, operator="beam", **options)
        found, error = fit.params["stiffness"], fit.stderr.get("stiffness", np.nan)
        ended, cost = "yes" if fit.converged else "no", time.process_time() - began
        numbers = [found, error, found / known, fit.params["damping"]]
        rows.append([label, fit.info["options"]["noise"], *numbers, ended, cost])
    table(["Record", "Noise", "κ", "Its error", "Over the known", "γ", "Converged", "CPU, s"], rows)


def struck_beam() -> None:
    cube = records.pinned_beam(32, 150, 1, struck=True)
    ring = xr.concat([0 * cube[:, :1], cube, 0 * cube[:, :1], -cube[:, ::-1]], "x")
    cubes = {"Synthetic, struck": cube, "and mirrored": ring.assign_coords(x=0.5 * np.arange(66))}
    stiffness_table(cubes, records.TRUTHS["beam"][1]["stiffness"])
    stiffness_table(cubes, records.TRUTHS["beam"][1]["stiffness"], noise="adaptive")


def measured_beam() -> None:
    raw = measured.whole("beam").astype(float)
    line = xr.polyval(raw.x, raw.polyfit("x", 1).polyfit_coefficients)
    rate = 1 / float(raw.time[1] - raw.time[0])
    high_pass = signal.butter(4, ABOVE_THE_BOUNCE, "highpass", fs=rate, output="sos")
    cubes = {
        "50 ms after the blow, raw": raw,
        "less each frame's straight line": raw - line,
        "above 300 Hz": raw.copy(data=signal.sosfiltfilt(high_pass, raw, axis=0)),
    }
    ringing = {label: cube[RINGING] for label, cube in cubes.items()}
    stiffness_table(ringing, KNOWN_STIFFNESS, periodic=False)


def whole_record() -> None:
    stiffness_table({"All 250 ms, raw": measured.whole("beam")}, KNOWN_STIFFNESS)


def main() -> None:
    if measured.is_here():
        whole_record()
        measured_beam()
    struck_beam()
    recovery()
