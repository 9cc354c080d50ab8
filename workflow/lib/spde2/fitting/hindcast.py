"""Forecasts made within the fitted frames, whose errors calibrate a model's spreads.

Each forecast uses only the frames up to its origin.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spde2.filters import calibration
from spde2.filters.engines import engine_of
from spde2.filters.pixels import PixelFilter
from spde2.filters.state import PixelState
from spde2.fitting.training import Training
from spde2.models.fitted import Fitted
from spde2.models.spectral import START

_LEADS = (1, 2, 4, 8, 12)


def forecasts(
    engine: PixelFilter, training: Training, origins: int
) -> Iterator[tuple[int, Any, PixelState]]:
    """(lead, standardised error, the forecast state). Leads count frames with data."""
    state = engine.start()
    dts, present = training.dts, np.flatnonzero(training.counts)
    leads = [lead for lead in _LEADS if lead <= max(0.4 * len(present), 1)]
    # The filter needs some frames to learn the noise and the flow.
    usable = present[min((len(present) - 1) // 3, 8) : -1]
    spaced = set(usable[np.linspace(0, len(usable) - 1, origins).astype(int)])
    for t, frame in enumerate(training.frames):
        if t > usable[-1]:
            break
        state = engine.step(state, frame).posterior
        if t not in usable:
            continue
        ahead, reached = replace(state, residual=None), t
        for lead, target in enumerate(present[present > t][: leads[-1] if t in spaced else 1], 1):
            if START in dts[reached + 1 : target + 1]:
                break
            for dt in dts[reached + 1 : target + 1]:
                ahead = engine.unseen(engine.predict(ahead, dt))
            reached = target
            if lead in leads:
                yield (
                    lead,
                    training.values[target] - ahead.moments.field[engine.basis.inside],
                    ahead,
                )


def calibrated(fitted: Fitted, training: Training) -> calibration.Table:
    """The table for a fit that has none yet."""
    rows: dict[int, list[Any]] = {}
    elapsed: dict[int, list[float]] = {}
    engine = engine_of(fitted).pixel_filter(training.cube, training.grid)
    for lead, error, ahead in forecasts(engine, training, 12):
        seen = np.isfinite(error)
        variance, mean = (
            engine.outputs.observed_variance(ahead, engine.spectral.white_noise)[
                engine.basis.inside
            ],
            ahead.moments.field[engine.basis.inside],
        )
        given = calibration.predictors(variance, mean, fitted.wraps)
        columns = np.array([np.abs(error), calibration.pieces(error.shape), *given])
        rows.setdefault(lead, []).append(columns[:, seen])
        elapsed.setdefault(lead, []).append(ahead.lead)
    table: calibration.Table = {name: [] for name in ("lead", *calibration.TERMS)}
    for lead in sorted(rows):
        errors, piece, *terms = np.concatenate(rows[lead], axis=1)
        steps = float(np.median(elapsed[lead]))
        if len(errors) >= 100 and steps > max(table["lead"], default=0):
            found = (steps, *calibration.regress(errors, np.array(terms), piece))
            for name, value in zip(table, found, strict=True):
                table[name].append(float(value))
    return table if table["lead"] else {}
