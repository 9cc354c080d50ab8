"""From trials to tables, each figure with a 95% confidence interval over the seeds."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

Trial = Mapping[str, Any]
Record = Mapping[str, Any]

FALSE_ALARMS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5)
BASELINE = "second_order"
_TAILS = (0.025, 0.975)
_RESAMPLES = 1000


def share_interval(count: int, runs: int) -> tuple[float, float]:
    """Clopper and Pearson's exact interval for a proportion."""
    low = special.betaincinv(count, runs - count + 1, _TAILS[0]) if count else 0.0
    high = special.betaincinv(count + 1, runs - count, _TAILS[1]) if count < runs else 1.0
    return float(low), float(high)


def rank_for(false_alarm: float, runs: int) -> int:
    """The k whose k-th highest quiet run a new one passes with a probability, k / (runs + 1),
    nearest to `false_alarm`."""
    return min(max(round(false_alarm * (runs + 1)), 1), runs)


def delays_at(records: Sequence[Record], thresholds: np.ndarray) -> np.ndarray:
    """Each run's delay at each threshold, as (threshold, run); infinite for a miss."""
    columns = []
    for record in records:
        delays, levels = np.array(record["records"]).T
        columns.append(np.append(delays, np.inf)[np.searchsorted(levels, thresholds, "right")])
    return np.stack(columns, axis=-1)


def calibrated_delays(quiet: Sequence[Record], loud: Sequence[Record], rank: int) -> np.ndarray:
    """Delays at the threshold that the `rank`-th highest quiet run sets, as (resample, run).

    Row 0 is the sample itself; the others redraw the seeds, for the threshold too. Equal numbers
    of runs get equal redraws, so that rows of two models are paired.
    """
    highest = np.array([record["highest"] for record in quiet])
    thresholds = np.sort(highest[_redraws(len(quiet))], axis=1)[:, -rank]
    return np.take_along_axis(delays_at(loud, thresholds), _redraws(len(loud)), axis=1)


def curves(trials: Iterable[Trial]) -> pd.DataFrame:
    """Median delay against the probability of a false alarm, which quiet runs fix for all alike."""
    rows, groups = [], _by_detector(trials)
    for (case, model, detector, amplitude), loud in groups.items():
        quiet = groups[case, model, detector, 0]
        for rank in sorted({rank_for(p, len(quiet)) for p in FALSE_ALARMS}) if amplitude else ():
            delays = calibrated_delays(quiet, loud, rank)
            rate_low, rate_high = special.betaincinv(rank, len(quiet) + 1 - rank, _TAILS)
            rows.append(
                {"case": case, "model": model, "detector": detector, "amplitude": amplitude}
                | {"runs": len(loud), "horizon": loud[0]["horizon"]}
                | _columns("false_alarm", rank / (len(quiet) + 1), rate_low, rate_high)
                | _resampled("delay", np.median(delays, axis=1))
                | _share("detected", np.isfinite(delays[0]))
            )
    return pd.DataFrame(rows)


def comparisons(trials: Iterable[Trial], false_alarm: float = 0.05) -> pd.DataFrame:
    """How many frames later than the second-order model each other one alarms, seed by seed.

    A miss counts as an alarm at the end of the run, so a difference that has one is a bound.
    """
    rows, groups = [], _by_detector(trials)
    for (case, model, detector, amplitude), loud in groups.items():
        if amplitude == 0 or model == BASELINE or (case, BASELINE, detector, 0) not in groups:
            continue
        rank = rank_for(false_alarm, len(loud))
        theirs, ours = (
            calibrated_delays(groups[*key, 0], groups[*key, amplitude], rank)
            for key in ((case, model, detector), (case, BASELINE, detector))
        )
        later = np.minimum(theirs, loud[0]["horizon"]) - np.minimum(ours, loud[0]["horizon"])
        rows.append(
            {"case": case, "model": model, "detector": detector, "amplitude": amplitude}
            | {"runs": len(loud), "false_alarm": rank / (len(loud) + 1)}
            | _resampled("later", later.mean(axis=1))
            | {"misses": np.isinf(theirs[0]).sum(), "second_order_misses": np.isinf(ours[0]).sum()}
        )
    return pd.DataFrame(rows)


def alarms(trials: Iterable[Trial]) -> pd.DataFrame:
    """Each detector at its own threshold. At amplitude 0, `alarmed` is the false-alarm rate."""
    rows = []
    for (case, model, detector, amplitude), records in _by_detector(trials).items():
        row = {"case": case, "model": model, "detector": detector, "amplitude": amplitude}
        row["runs"] = len(records)
        if amplitude == 0:
            row |= _share("alarmed", [r["highest"] > r["threshold"] for r in records])
        else:
            delays = np.array([np.inf if r["delay"] is None else r["delay"] for r in records])
            row |= _share("alarmed", np.isfinite(delays))
            row |= _resampled("delay", np.median(delays[_redraws(len(delays))], axis=1))
        rows.append(row)
    return pd.DataFrame(rows)


def rates(trials: Iterable[Trial]) -> pd.DataFrame:
    """The error of each estimate of the rate, over the size of the true rate."""
    errors = defaultdict(list)
    for trial in _in_order(trials):
        for estimate, error in trial["rate_errors"].items():
            errors[trial["case"], trial["model"], estimate].append(error)
    return pd.DataFrame(
        {"case": case, "model": model, "estimate": estimate, "runs": len(values)}
        | _mean_error(values)
        for (case, model, estimate), values in errors.items()
    )


def speeds(trials: Iterable[Trial]) -> pd.DataFrame:
    """The median error of c(s), as a share of the true speed, of each model that has a speed."""
    errors = defaultdict(list)
    for trial in _in_order(trials):
        if trial["amplitude"] == 0 and trial["speed_error"] is not None:
            errors[trial["case"], trial["model"]].append(trial["speed_error"])
    return pd.DataFrame(
        {"case": case, "model": model, "runs": len(values)} | _mean_error(values)
        for (case, model), values in errors.items()
    )


def fits(trials: Iterable[Trial]) -> pd.DataFrame:
    """Each fit's scalar parameters, and whether it converged."""
    return pd.DataFrame(
        {name: trial[name] for name in ("case", "model", "seed", "converged")}
        | {name: value for name, value in trial["params"].items() if np.isscalar(value)}
        for trial in _in_order(trials)
        if trial["amplitude"] == 0 and trial["params"]
    )


def _in_order(trials: Iterable[Trial]) -> list[Trial]:
    return sorted(trials, key=lambda trial: trial["seed"])


def _by_detector(trials: Iterable[Trial]) -> dict[tuple, list[Record]]:
    groups = defaultdict(list)
    for trial in _in_order(trials):
        for detector, record in trial["detectors"].items():
            groups[trial["case"], trial["model"], detector, trial["amplitude"]].append(record)
    return dict(groups)


def _redraws(runs: int) -> np.ndarray:
    drawn = np.random.default_rng(0).integers(runs, size=(_RESAMPLES, runs))
    return np.vstack([np.arange(runs), drawn])


def _columns(name: str, value: float, low: float, high: float) -> dict[str, Any]:
    return {name: float(value), f"{name}_low": float(low), f"{name}_high": float(high)}


def _resampled(name: str, values: np.ndarray) -> dict[str, Any]:
    return _columns(name, values[0], *np.quantile(values[1:], _TAILS, method="nearest"))


def _mean_error(values: Sequence[float]) -> dict[str, Any]:
    return _resampled("error", np.array(values)[_redraws(len(values))].mean(axis=1))


def _share(name: str, outcomes: Any) -> dict[str, Any]:
    count, runs = int(np.sum(outcomes)), len(outcomes)
    return _columns(name, count / runs, *share_interval(count, runs))
