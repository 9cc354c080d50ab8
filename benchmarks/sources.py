"""Standing sources against their targets, on synthetic movies from independent solvers.

The seeds are ones that no choice in the method was made on.
"""

import sys
import tempfile
import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from benchmarks import measured
from benchmarks.tables import table

import spde2
from spde2.data.simulate import simulate
from spde2.data.text import read_yaml
from spde2.paper.fitting import fit_case
from spde2.verification import training_frames
from spde2.workflow import scans

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
from plumes import blown, clouds, fed_plume, sheared_plume  # noqa: E402

SEEDS = range(1000, 1005)
CASES = read_yaml(ROOT / "config.yaml")["cases"]
PAPER = {"periodic": True, "noise": "uniform", "spectrum": "gaussian"}
PLUMES: dict[str, dict[str, float]] = {
    "Steady": {},
    "Flaring by 30%": {"flaring": 0.3},
    "Steady, with other smoke blowing in": {"weather": 0.1},
    "Flaring, under 20% cloud": {"flaring": 0.3, "cover": 0.2},
}
SETTLED, LOOKED_AT = 10, 30  # frames: those left out of a mean, and the one whose interval counts


def main() -> None:
    plumes_with_known_strength()
    for part in (totals, demo, example_iii, without_sources, cost):
        part(SEEDS)


def plumes_with_known_strength() -> None:
    """FLEXPART's simulated release of 1 kg/h in the first 12 frames, and Etna's measured flux."""
    if not measured.is_here():
        return
    cube = measured.cube("flexpart_barcelona")
    total = spde2.fit(cube, "transport", sources=True).sources(cube).total.values[0]
    total *= 500 * 1e6 * 3600 / 1e12  # from ng m⁻³ km² s⁻¹ in a layer of 500 m, to kg/h
    cube, ends = measured.cube("etna_so2_camera"), ({"x": 1377, "y": 615}, {"x": 1796, "y": 1234})
    flux = spde2.fit(cube, "transport").flux(cube, *ends)
    rows = [
        ["FLEXPART, during the release, kg/h", f"{total[1:12].mean():.2f}"],
        ["FLEXPART, after it", f"{total[14:20].mean():.2f}"],
        ["Etna, kg/s", f"{abs(flux.flux.mean()) / 1e3:.1f} ± {flux.flux_sd.mean() / 1e3:.1f}"],
    ]
    table(["Plume", "Found"], rows)


def totals(seeds: Iterable[int]) -> None:
    """Each run has two sources."""
    rows = []
    for name, kind in PLUMES.items():
        truths = [fed_plume(seed, **kind) for seed in seeds]
        for winds in ("fixed", "a right guess", "a guess 15% off", "none"):
            errors, held, listed = np.array([_totals(each, winds) for each in truths]).swapaxes(
                0, 1
            )
            rows.append(
                [
                    name,
                    winds,
                    f"{(abs(errors) < 0.2).sum()} of {errors.size}",
                    f"{np.median(abs(errors)):.0%}",
                    "{:.0f} and {:.0f} of {}".format(*held.sum(axis=0), len(held)),
                    f"{listed.sum():.0f}",
                ]
            )
    header = ["Within 20%", "Median error", "90% interval holds", "Listed unasked"]
    table(["Plumes", "Winds", *header], rows)


def _totals(truth: xr.Dataset, winds: str) -> list[Any]:
    cube = truth.observed
    if winds != "none":
        turn = np.exp(2j * np.pi * np.random.default_rng(truth.attrs["seed"] + 1).random())
        cube = blown(truth, 1 + 0.15 * turn * ("off" in winds), guess="guess" in winds)
    fit = spde2.fit(cube, "transport", sources=True)
    states = fit.smooth(cube)
    found = fit.sources(states, [{"y": y, "x": x} for y, x in truth.place.values])
    total, unasked = truth.total.values.T, fit.sources(states)
    apart = np.hypot(*(truth.place.values.T[..., None] - np.array([unasked.y, unasked.x])[:, None]))
    return [
        found.total.values[:, SETTLED:].mean(axis=1) / total[:, SETTLED:].mean(axis=1) - 1,
        ((found.total_low < total) & (total < found.total_high)).values[:, LOOKED_AT],
        (apart < 3).any(axis=1),
    ]


def demo_cube(seed: int) -> xr.DataArray:
    settings = CASES["goes_demo"]["goes"]
    settings = settings | {"synthetic": settings["synthetic"] | {"seed": seed}}
    with tempfile.TemporaryDirectory() as folder:
        (listing := Path(folder) / "scans.json").write_text(scans.make_up(settings, folder))
        return scans.cut(settings, str(listing))[0].load()


def demo_scores(cube: xr.DataArray) -> np.ndarray:
    """[rmse|crps, model, lead], over persistence, as the pipeline scores them."""
    train = cube[: training_frames(cube)]
    fits = {
        "sources": spde2.fit(train, "transport", sources=True),
        "plain": spde2.fit(train, "transport"),
        "conventional": spde2.fit(train, "conventional", **PAPER),
    }
    scores = spde2.verify(fits, cube, leads=[1, 2, 4, 8])
    return scores[["rmse_ratio", "crps_ratio"]].values.T.reshape(2, 4, 4)[:, :3]


def demo(seeds: Iterable[int]) -> None:
    own = demo_scores(demo_cube(CASES["goes_demo"]["goes"]["synthetic"]["seed"]))
    runs = np.array([demo_scores(demo_cube(seed)) for seed in seeds])
    models = ("`transport` with sources", "`transport`", "`conventional`")
    rows = [
        [f"{model}, {which}", *(f"{a:.3f}, {b:.3f}" for a, b in scores[:, i].T)]
        for which, scores in (("the case's seed", own), ("mean of the seeds", runs.mean(axis=0)))
        for i, model in enumerate(models)
    ]
    for rival, score in (("persistence", 1.0), ("`conventional`", runs[:, :, 2])):
        wins = (runs[:, :, 0] < score).sum(axis=0).T
        rows.append([f"Runs in which sources beat {rival}", *(f"{a}, {b}" for a, b in wins)])
    table(["RMSE, CRPS over persistence", "1 frame", "2", "4", "8"], rows)


def example_iii(seeds: Iterable[int]) -> None:
    case, rows = CASES["advection"], []
    settings, train = case["simulate"], case["train"]
    places = [{"x": each["x"], "y": each["y"]} for each in settings["anomalies"]]
    cubes = [simulate({"simulate": settings | {"seed": seed}}).observed for seed in seeds]
    for name, model, options in (
        ("Second-order, given, γ = 1", "second_order", None),
        ("Second-order, fitted", "second_order", PAPER),
        ("Second-order, fitted, with sources", "second_order", PAPER | {"sources": True}),
        ("Conventional, given", "conventional", None),
        ("Conventional, fitted", "conventional", PAPER),
    ):
        own = case if options is None else {"train": train, "models": {model: options}}
        scores = [
            fit_case(cube, model, own).detect(cube, train).score(settings["change_step"], places)
            for cube in cubes
        ]
        reach = 3 * settings["size"] / settings["cells"]
        both = sum(all(e is not None and e <= reach for e in s["location_errors"]) for s in scores)
        delay = np.median([np.inf if s["delay"] is None else s["delay"] for s in scores])
        early = sum(s["false_alarms"] > 0 for s in scores)
        rows.append([name, f"{both} of {len(scores)}", f"{delay:g}", str(early)])
    table(["Example III", "Both within 3 cells", "Median delay", "Runs with an early alarm"], rows)


def _drawn(model: str, seed: int) -> xr.DataArray:
    """Example III's equation, or Experiment I's, with its noise and no source."""
    settings = CASES["advection" if model == "first_order" else "wave"]["simulate"]
    changes = {"sources": [], "anomalies": [], "cells": 32, "frames": 60, "change_step": 59}
    changes |= {"time_step": 0.1, "process_sd": 0.3}
    return simulate({"simulate": settings | changes | {"seed": seed}}).observed


def _puffs(cover: float, seed: int) -> xr.DataArray:
    cube = sheared_plume(seed=seed).observed
    return cube.where(~clouds(cube.shape, cover, seed=seed)) if cover else cube


def without_sources(seeds: Iterable[int]) -> None:
    rows = []
    for name, model, make in (
        ("`transport`, puffs in a shear", "transport", partial(_puffs, 0.0)),
        ("`transport`, under 20% cloud", "transport", partial(_puffs, 0.2)),
        ("`transport`, advection", "transport", partial(_drawn, "first_order")),
        ("`first_order`, advection", "first_order", partial(_drawn, "first_order")),
        ("`second_order`, waves", "second_order", partial(_drawn, "second_order")),
    ):
        runs = []
        for cube in map(make, seeds):
            fits = {
                str(s): spde2.fit(cube[: len(cube) // 2], model, sources=s) for s in (True, False)
            }
            states = fits["True"].filter(cube)
            within = (abs(states.source) <= 2 * states.source_sd)[SETTLED:].mean()
            crps = spde2.verify(fits, cube).groupby("model").crps_ratio.mean()
            listed = fits["True"].sources(states).sizes["source"]
            runs.append([within, crps["True"] / crps["False"] - 1, listed])
        within, loss, listed = np.array(runs, float).T
        shares = (within.mean(), within.min(), loss.mean(), loss.max())
        rows.append([name, *(f"{each:.1%}" for each in shares), str(np.count_nonzero(listed))])
    header = ["Within 2 sd", "Least", "CRPS lost", "Most", "Runs that list a source"]
    table(["No source", *header], rows)


def cost(_: Iterable[int]) -> None:
    """On the exact path: 200 frames of Example III on 128×128 cells."""
    settings = CASES["advection"]["simulate"] | {"cells": 128, "frames": 200}
    cube, rows = simulate({"simulate": settings}).observed, []
    for model in ("second_order", "first_order"):
        seconds = []
        for sources in (False, True):
            work = partial(spde2.fit, cube, model, sources=sources, **PAPER)
            fit = work()
            parts = (fit.filter, fit.smooth, fit.loglik)
            seconds.append([_best(work, 2), *(_best(partial(each, cube), 7) for each in parts)])
        rows.append([f"`{model}`", *(f"{b / a:.1f} ({b:.2f} s)" for a, b in np.transpose(seconds))])
    table(
        ["Time with sources over time without", "`fit`", "`filter`", "`smooth`", "`loglik`"], rows
    )


def _best(work: Any, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)
