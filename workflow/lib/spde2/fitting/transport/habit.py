"""What the law learns of a moving field in the fitted frames, as far as a simulation needs it."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from spde2.data.grid import FloatArray
from spde2.filters.engines import engine_of
from spde2.filters.nowcast import Nowcaster
from spde2.fitting.training import Training
from spde2.forecasting import bands
from spde2.forecasting.law import Law
from spde2.models.fitted import Fitted, Habit
from spde2.motion import warp

_LEAST_FIELD = 0.05  # of the observations' variance
_PAST = 0.7  # the weight that earlier frames keep in a mean along the flow


def learned(fitted: Fitted, training: Training) -> tuple[Habit, float]:
    """Filter the frames, and give the habit that they show and their log-likelihood."""
    engine, scales = (
        Nowcaster(engine_of(fitted).pixel_filter(training.cube, training.grid)),
        fitted.scales,
    )
    state = replace(engine.start(), law=Law(records=()))  # no forecast is needed
    loglik, flow, weight = 0.0, np.zeros(2), 1e-30
    energies, past = np.zeros((2, len(bands.WIDTHS))), np.zeros(training.grid.shape, "f4")
    for t in range(len(training.frames)):
        dt = state.pixels.lead + training.dts[t]
        result = engine.run(state, training.frames[t : t + 1], None)
        state, loglik = result.state, loglik + result.loglik
        if not (origin := state.law.origin) or state.pixels.lead:
            continue
        departure = np.zeros_like(past)
        if origin.settled:
            points = warp.origins(origin.velocity, dt, origin.wrap)
            departure = _PAST ** float(dt) * origin.increment(past, points)
            shown = origin.seen * origin.activity.broad  # a flow shows where there is a pattern
            flow, weight = flow + (shown * origin.velocity).sum(axis=(1, 2)), weight + shown.sum()
            for energy, values in zip(energies, (origin.frame, departure), strict=True):
                split = bands.split(bands.smoothed(values, origin.wrap))
                energy += (split**2).sum(axis=(1, 2), where=origin.seen, dtype=float)
        past = origin.frame - departure
    seen = training.cube.values[np.isfinite(training.cube.values)]
    signal = max(1 - fitted.params["obs_variance"] / scales.field**2, _LEAST_FIELD) ** 0.5
    quantiles = np.quantile(seen, ndtr(Habit.SCORES))
    quantiles += (1 - signal) * (np.median(seen) - quantiles) * (quantiles != fitted.bounds.low)
    drift = flow / weight * np.array(scales.spacing) / scales.step
    lives = _lifetimes(energies) * scales.step
    return Habit(drift.tolist(), lives.tolist(), quantiles.tolist()), loglik


def _lifetimes(energies: FloatArray) -> FloatArray:
    """Each band's life in steps, from its energy in the frames and in their innovations.

    If it keeps ρ a step, and the past keeps a, their ratio is  2a² (1 − ρ) / ((1 + a)(1 − aρ)).
    """
    if not energies[0].all():
        return bands.lifetimes()
    lost = np.clip(energies[1] / energies[0] * (1 + _PAST) / (2 * _PAST**2), 1e-3, 0.95)
    return np.asarray(-1 / np.log((1 - lost) / (1 - _PAST * lost)))
