"""The default detector against its targets. These are statistics, not timings.

    python -m benchmarks.detection [wave] [seismic] [advection] [smoke] [--runs 200]

Everything is synthetic but the smoke file, to which a synthetic source is added.
"""

import argparse
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks.measured import DATA, ROOT

import spde2
from spde2.data.simulate import simulate
from spde2.data.text import read_yaml
from spde2.paper.fitting import fit_case
from spde2.study import summary
from spde2.study.fitting import fit_model
from spde2.study.trial import run_trial

SMOKE = DATA / "smoke_goes16.nc"
PARTS = ("wave", "seismic", "advection", "smoke")
PAPER_DELAY = {"wave": 17, "seismic": 8}

SMOKE_START, SMOKE_ONSET, SMOKE_SIZE = 30, 40, 2.0
SMOKE_PLACES = {"clear sea": (10, 10), "thin smoke": (30, 25), "thick smoke": (45, 35)}
SMOKE_PLACES |= {"land": (54, 52)}
SMOKE_EMISSIONS = 0.0125 * 2.0 ** np.arange(10)  # optical depth a frame, at the peak

Case = Mapping[str, Any]


def report(what: str, measured: str, target: str = "", met: bool | None = None) -> None:
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"| {what} | {measured} | {target} | {verdict} |", flush=True)


def report_false_alarms(name: str, alarmed: list[bool], stated: float | None) -> None:
    low, high = summary.share_interval(sum(alarmed), len(alarmed))
    measured = f"{sum(alarmed)} of {len(alarmed)} ({low:.1%} to {high:.1%})"
    if stated is None:
        report(name, measured)
    else:
        report(name, measured, f"{stated:.0%} in the interval", low <= stated <= high)


def waves(name: str, case: Case, args: argparse.Namespace) -> None:
    amplitudes, stated = (1.0, 0.2, 0.05), case["detect"]["false_alarm"]
    trials: dict[float, list[dict]] = {amplitude: [] for amplitude in (0.0, *amplitudes)}
    for run in range(args.runs):
        seed = args.first_seed + run
        if run % args.refit_every == 0:
            fit = fit_model(case, "second_order", seed)
        # The runs with an anomaly are spread evenly over the fits.
        loud = run % max(args.runs // args.anomaly_runs, 1) == 0
        for amplitude in (0.0, *amplitudes) if loud else (0.0,):
            trial = run_trial(case, fit, seed, amplitude, score_rate=False)
            trials[amplitude].append(trial["detectors"])
    ours, papers = ({a: [t[d] for t in trials[a]] for a in trials} for d in ("matched", "paper"))

    for label, records, rate in (("", ours, stated), (", paper's rule", papers, None)):
        alarmed = [record["highest"] > record["threshold"] for record in records[0]]
        report_false_alarms(f"{name}: false alarms{label}", alarmed, rate)

    delay = {a: _delays(ours[a]) for a in amplitudes}
    median, limit = np.median(delay[1.0]), PAPER_DELAY[name]
    measured = f"{median:g} in {len(delay[1.0])} runs"
    report(f"{name}: median delay", measured, f"≤ {limit}", median <= limit)
    error = _worst_errors(ours[1.0]).max() / case["simulate"]["size"]
    report(f"{name}: worst place, over the domain", f"{error:.2%}", "≤ 0.5%", error <= 0.005)
    report(
        f"{name}: runs with just the two sources", _count([r["sources"] == 2 for r in ours[1.0]])
    )
    onsets = [r["onsets"][0] - case["simulate"]["change_step"] for r in ours[1.0] if r["onsets"]]
    report(f"{name}: median onset, after the change", f"{np.median(onsets):g}")

    rank = summary.rank_for(stated, args.runs)
    fast, slow = (
        np.median(summary.calibrated_delays(r[0], r[0.2], rank)[0]) for r in (ours, papers)
    )
    measured = f"{fast:g} against {slow:g}"
    report(f"{name} ÷ 5: delay against the paper's statistic", measured, "≤ half", 2 * fast <= slow)

    near = 2 * case["simulate"]["source_width"]
    found = list(_errors(ours[0.05]).min(axis=1) < near)
    measured = f"{_count(found)}, median delay {np.median(delay[0.05]):g}"
    target = ("≥ 80%", bool(np.mean(found) >= 0.8)) if name == "wave" else ()
    report(f"{name} ÷ 20: found in the right place", measured, *target)


def advection(case: Case, args: argparse.Namespace) -> None:
    """A source shows half a frame's drift downwind, so within 0.1 is its place."""
    start, change = case["train"], case["simulate"]["change_step"]
    truth = [{"x": source["x"], "y": source["y"]} for source in case["simulate"]["anomalies"]]
    fitters = {
        "default fit": lambda cube: spde2.fit(cube[:start]),
        "conventional, given": lambda cube: fit_case(cube, "conventional", case),
        "second-order, given, γ = 1": lambda cube: fit_case(cube, "second_order", case),
    }
    for label, fitter in fitters.items():
        alarmed, scores, both = [], [], []
        for seed in range(args.first_seed, args.first_seed + args.anomaly_runs):
            quiet, cube = (simulate(case, seed, scale).observed for scale in (0.0, 1.0))
            fit = fitter(quiet)
            alarmed.append(fit.detect(quiet, start).alarm is not None)
            found = fit.detect(cube, start)
            scores.append(found.score(change, truth))
            weaker = sum((source.strength or 0) < 0 for source in found.sources)
            both.append(weaker >= 2 and _worst_errors(scores[-1:])[0] < 0.1)
        report(
            f"advection, {label}",
            f"both sources in {_count(both)}, median delay {np.median(_delays(scores)):g}, "
            f"false alarms in {_count(alarmed)}",
            "both sources",
            bool(np.mean(both) > 0.5),
        )


def smoke(path: Path) -> None:
    """The weakest steady emission that is found within three pixels."""
    if not path.exists():
        report("smoke", f"not run: {path.name} is not in {path.parent}")
        return
    cube = spde2.open_cube(path).load()
    rows, columns = np.indices(cube.shape[1:])
    age = np.maximum(np.arange(len(cube)) - SMOKE_ONSET, 0)[:, None, None]
    for model in ("second_order", "transport"):
        fit = spde2.fit(cube[:SMOKE_START], model)
        report(f"smoke, {model}: alarms as it is", str(len(fit.detect(cube, SMOKE_START).alarms)))
        for name, (row, column) in SMOKE_PLACES.items():
            blob = np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * SMOKE_SIZE**2))
            weakest = f"none up to {SMOKE_EMISSIONS[-1]:g}"
            for emission in SMOKE_EMISSIONS:
                found = fit.detect(cube + emission * age * blob, SMOKE_START)
                hits = [
                    alarm.frame - SMOKE_ONSET
                    for alarm in found.alarms
                    if alarm.frame > SMOKE_ONSET and _pixels_off(cube, alarm, (row, column)) <= 3
                ]
                if hits:
                    weakest = f"{emission:g} a frame, delay {min(hits)}"
                    break
            report(f"smoke, {model}: weakest source in {name}", weakest)


def _pixels_off(cube: Any, source: Any, pixel: tuple[int, int]) -> float:
    nearest = [np.abs(cube[dim].values - source.location[dim]).argmin() for dim in cube.dims[1:]]
    return float(np.hypot(*np.subtract(nearest, pixel)))


def _delays(records: list[dict]) -> np.ndarray:
    return np.array([np.inf if r["delay"] is None else r["delay"] for r in records])


def _errors(records: list[dict]) -> np.ndarray:
    return np.array([[np.inf if e is None else e for e in r["location_errors"]] for r in records])


def _worst_errors(records: list[dict]) -> np.ndarray:
    return _errors(records).max(axis=1)


def _count(outcomes: list[bool]) -> str:
    return f"{sum(outcomes)} of {len(outcomes)}"


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--runs", type=int, default=200, help="with no anomaly")
    parser.add_argument("--anomaly-runs", type=int, default=10, help="at each amplitude")
    parser.add_argument("--refit-every", type=int, default=10, help="so many runs share a fit")
    parser.add_argument("--first-seed", type=int, default=40001)
    args = parser.parse_args(arguments)
    if set(args.parts) - set(PARTS):
        parser.error(f"choose parts among {', '.join(PARTS)}")
    cases = read_yaml(ROOT / "config.yaml")["cases"]
    print("| What | Measured | Target | |\n|---|---|---|---|")
    for part in args.parts or PARTS:
        if part == "smoke":
            smoke(SMOKE)
        elif part == "advection":
            advection(cases[part], args)
        else:
            waves(part, cases[part], args)


if __name__ == "__main__":
    main(sys.argv[1:])
