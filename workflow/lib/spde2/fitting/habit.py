"""What the law learns of a moving field in the fitted frames, as far as a simulation needs it."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from spde2.filters.engines import pixel_filter
from spde2.filters.nowcast import Nowcaster
from spde2.fitting.training import Training
from spde2.forecasting.bands import WIDTHS
from spde2.forecasting.law import Law
from spde2.forecasting.origin import lifetimes
from spde2.models.fitted import Fitted, Habit

_LEAST_FIELD = 0.05  # of the observations' variance


def learned(fitted: Fitted, training: Training) -> tuple[Habit, float]:
    """With the log-likelihood of those frames, which the same pass gives."""
    engine, scales = Nowcaster(pixel_filter(fitted, training.cube, training.grid)), fitted.scales
    state = replace(engine.start(), law=Law(records=()))  # no forecast is needed
    loglik, flow, weight = 0.0, np.zeros(2), 1e-30
    energies = np.zeros((2, len(WIDTHS)))
    for t in range(len(training.frames)):
        result = engine.run(state, training.frames[t : t + 1], None)
        state, loglik = result.state, loglik + result.loglik
        if (origin := state.law.origin) and origin.settled:  # a flow shows where there is a pattern
            shown = origin.seen * origin.roughness
            flow, weight = flow + (shown * origin.velocity).sum(axis=(1, 2)), weight + shown.sum()
            energies += origin.energies
    seen = training.cube.values[np.isfinite(training.cube.values)]
    signal = max(1 - fitted.params["obs_variance"] / scales.field**2, _LEAST_FIELD) ** 0.5
    quantiles = np.quantile(seen, ndtr(Habit.SCORES))
    quantiles += (1 - signal) * (np.median(seen) - quantiles) * (quantiles != fitted.bounds.low)
    drift = flow / weight * np.array(scales.spacing) / scales.step
    lives = lifetimes(energies) * scales.step
    return Habit(drift.tolist(), lives.tolist(), quantiles.tolist()), loglik
