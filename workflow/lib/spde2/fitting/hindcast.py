"""Forecasts made within the fitted frames: the score that settings are chosen by, and calibration.

Each forecast uses only the frames up to its origin.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.filters import calibration
from spde2.filters.adaptive import AdaptiveFilter
from spde2.filters.engines import pixel_filter
from spde2.fitting.training import Training
from spde2.models.fitted import Fitted
from spde2.models.spectral import START

_LEADS = (1, 2, 4, 8, 12)


def forecasts(
    fitted: Fitted, training: Training, origins: int
) -> Iterator[tuple[int, Any, AdaptiveFilter]]:
    """(lead, standardised error, the filter that forecast it). Leads count frames with data."""
    engine = pixel_filter(fitted, training.cube, training.grid)
    assert isinstance(engine, AdaptiveFilter)
    dts, present = training.dts, np.flatnonzero(training.counts)
    leads = [lead for lead in _LEADS if lead <= max(0.4 * len(present), 1)]
    # The filter needs some frames to learn the noise and the flow.
    usable = present[min((len(present) - 1) // 3, 8) : -1]
    spaced = set(usable[np.linspace(0, len(usable) - 1, origins).astype(int)])
    for t, (frame, time, relative) in enumerate(training.frames()):
        if t > usable[-1]:
            break
        engine.step(frame, time, dts[t], relative)
        if t not in usable:
            continue
        ahead, reached = engine.forecaster(), t
        for lead, target in enumerate(present[present > t][: leads[-1] if t in spaced else 1], 1):
            if START in dts[reached + 1 : target + 1]:
                break
            for dt in dts[reached + 1 : target + 1]:
                ahead.predict(dt)
            reached = target
            if lead in leads:
                yield lead, training.values[target] - ahead.mean[0][engine.basis.inside], ahead


def scores(fitted: Fitted, training: Training) -> FloatArray:
    """For each piece of the window with data: the mean over leads of its log mean absolute error.

    In logarithms a calm piece counts as much as a wild one.
    """
    piece = calibration.pieces(training.values.shape[1:])
    sums = np.zeros((2, max(_LEADS) + 1, piece.max() + 1))
    with np.errstate(all="ignore"):
        for lead, error, _ in forecasts(fitted, training, 6):
            seen = ~np.isnan(error)
            for total, weights in zip(sums[:, lead], (np.abs(error[seen]), None), strict=True):
                total += np.bincount(piece[seen], weights, len(total))
        errors, counts = sums[:, :, sums[1].any(axis=0)]
        logs = np.log(errors / np.maximum(counts, 1) + 1e-3 * errors.sum() / counts.sum())
        return np.asarray(np.average(logs, axis=0, weights=counts > 0))


def typical_levels(fitted: Fitted, training: Training) -> tuple[float, float]:
    """The factors on the noise and on the field's variance that suit the median pixel."""
    found = []
    for lead, error, ahead in forecasts(fitted, training, 0):
        if lead == 1:
            found.append(np.array(ahead.levels[:2])[ahead.basis.inside][:, np.isfinite(error)])
    if not found:
        raise Spde2Error("the frames with data are too far apart to follow: fit a denser stretch")
    noise, field = np.median(np.concatenate(found, axis=1), axis=1)
    return float(noise), float(field)


def calibrated(fitted: Fitted, training: Training) -> calibration.Table:
    """The table for a fit that has none yet."""
    rows: dict[int, list[Any]] = {}
    elapsed: dict[int, list[float]] = {}
    for lead, error, ahead in forecasts(fitted, training, 12):
        seen = np.isfinite(error)
        variance, mean = (
            ahead.spread("obs_sd"),
            ahead.mean[0][ahead.basis.inside],
        )
        given = calibration.predictors(variance, mean, ahead.wrap)
        columns = np.array([np.abs(error), calibration.pieces(error.shape), *given])
        rows.setdefault(lead, []).append(columns[:, seen])
        elapsed.setdefault(lead, []).append(ahead.lead)
    table: calibration.Table = {name: [] for name in ("lead", *calibration.TERMS)}
    for lead in sorted(rows):
        errors, piece, *given = np.concatenate(rows[lead], axis=1)
        steps = float(np.median(elapsed[lead]))
        if len(errors) >= 100 and steps > max(table["lead"], default=0):
            found = (steps, *calibration.regress(errors, np.array(given), piece))
            for name, value in zip(table, found, strict=True):
                table[name].append(float(value))
    return table if table["lead"] else {}
