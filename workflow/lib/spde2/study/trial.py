"""One simulated run of one case, watched by both detectors through one model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from spde2 import api
from spde2.data.grid import time_values
from spde2.data.simulate import simulate
from spde2.detection.matched import detect_matched
from spde2.detection.paper import detect_paper
from spde2.detection.result import Detection, Innovation
from spde2.filters.stream import frames, open_stream
from spde2.paper.media import speed_error
from spde2.study.design import Case

_RATE_STRIDE = 5  # every so many watched frames go into the rate's error
_BLURS, _LAGS = (0.0, 1.0, 2.0, 3.0), (1, 2, 4, 8, 16)  # pixels; frames


def run_trial(
    case: Case, fit: api.Fit | None, seed: int, amplitude: float, score_rate: bool = True
) -> dict[str, Any]:
    """What each detector made of one run; with no anomaly, also the errors of the rate.

    Without a fit, a frame is predicted by the one before.
    """
    truth, start = simulate(case, seed, amplitude), case["train"]
    cube, rates = truth.observed, RateErrors(truth, start)
    score_rate &= amplitude == 0
    if fit is None:
        steps = list(_differences(cube, start))
        if score_rate:
            rates.of_differences()
    else:
        steps = list(_innovations(fit, cube, rates if score_rate else None))
    settings = case["detect"]
    paper = {name: settings[name] for name in ("ewma", "factor", "burn_in") if name in settings}
    found = {
        "matched": detect_matched(steps, cube, start, false_alarm=settings.get("false_alarm")),
        "paper": detect_paper(steps, cube, start, **paper),
    }
    return {
        "seed": seed,
        "amplitude": amplitude,
        "synthetic": True,
        "detectors": {name: _record(detection, truth) for name, detection in found.items()},
        "rate_errors": rates.relative(),
        "speed_error": None if fit is None else speed_error(fit, case["simulate"]),
        "params": None if fit is None else fit.params,
        "converged": None if fit is None else fit.converged,
    }


class RateErrors:
    """Root mean square errors of estimates of ∂x/∂t in the watched frames, over the truth's."""

    def __init__(self, truth: xr.Dataset, start: int) -> None:
        self._observed, self._rate = truth.observed.values, truth.rate.values
        self._step = float(np.diff(time_values(truth.observed)).mean())
        self._start = start
        self.frames = range(start, len(self._rate) - 1, _RATE_STRIDE)
        self._squares: dict[str, float] = {}

    def of_filter(self, frame: int, rate: np.ndarray, before: np.ndarray, now: np.ndarray) -> None:
        """A model's own `rate`, and the change of its filtered field since the last frame."""
        self._add("state", frame, rate)
        self._add("field_difference", frame, (now - before) / self._step)

    def of_prediction(self, frame: int, now: np.ndarray, predicted: np.ndarray) -> None:
        """The change that a model predicts: the conventional β leaves out advection and decay."""
        self._add("predicted_change", frame, (predicted - now) / self._step)

    def of_differences(self) -> None:
        """Plain differences, and the blur and lag that do best against the truth in training."""
        training = np.linspace(self._start // 2, self._start - 1, 8).astype(int)
        choices = [(blur, lag) for blur in _BLURS for lag in _LAGS if lag <= training[0]]
        best = min(
            choices,
            key=lambda c: sum(self._error(t, self._difference(t, *c)) for t in training),
        )
        for frame in self.frames:
            self._add("plain", frame, self._difference(frame, 0.0, 1))
            self._add("smoothed", frame, self._difference(frame, *best))

    def relative(self) -> dict[str, float]:
        truth = sum(self._error(frame, 0.0) for frame in self.frames)
        return {name: float(np.sqrt(total / truth)) for name, total in self._squares.items()}

    def _difference(self, frame: int, blur: float, lag: int) -> np.ndarray:
        change = self._observed[frame] - self._observed[frame - lag]
        return ndimage.gaussian_filter(change, blur) / (lag * self._step)

    def _error(self, frame: int, estimate: np.ndarray | float) -> float:
        return float(np.sum((estimate - self._rate[frame]) ** 2))

    def _add(self, name: str, frame: int, estimate: np.ndarray) -> None:
        self._squares[name] = self._squares.get(name, 0.0) + self._error(frame, estimate)


def _innovations(
    fit: api.Fit, cube: xr.DataArray, rates: RateErrors | None
) -> Iterator[Innovation]:
    stream, fields = open_stream(fit.fitted, cube), {}
    for index, (frame, time, noise) in enumerate(frames(cube)):
        step = stream.update(frame, time, noise)
        innovation = np.array(step.innovation)
        if rates is not None:
            if index in rates.frames or index + 1 in rates.frames:
                fields[index] = np.array(step.field)
            if index in rates.frames:
                rates.of_filter(index, step.rate, fields.pop(index - 1), fields[index])
            if index - 1 in rates.frames:
                rates.of_prediction(index - 1, fields.pop(index - 1), frame - innovation)
        yield innovation, np.array(step.innovation_sd), time


def _differences(cube: xr.DataArray, start: int) -> Iterator[Innovation]:
    changes = np.diff(cube.values, axis=0, prepend=cube.values[:1])
    sd = float(np.sqrt(np.mean(changes[1:start] ** 2)))
    for change, time in zip(changes, time_values(cube), strict=True):
        yield change, sd, time


def _record(detection: Detection, truth: xr.Dataset) -> dict[str, Any]:
    """Enough of a detection to give its false alarm and its delay at any other threshold."""
    change = truth.attrs["change_step"]
    places = zip(truth.attrs["source_x"], truth.attrs["source_y"], strict=True)
    statistic = np.nan_to_num(detection.statistic.values)
    highest = np.maximum.accumulate(statistic[change:])
    rises = np.flatnonzero(np.diff(highest, prepend=-np.inf) > 0)
    return {
        "threshold": detection.threshold,
        "highest": float(statistic[detection.start :].max()),
        "records": [[int(delay), float(highest[delay])] for delay in rises],
        "horizon": len(highest),
        "sources": len(detection.sources),
        "onsets": [source.onset for source in detection.sources],
        **detection.score(change, [{"x": x, "y": y} for x, y in places]),
    }
