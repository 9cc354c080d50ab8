"""Whether the second-order model's wave speed can be taken as fact.

Its waves have ω² = η + ½kᵀΣk. The record's own typical ω and k, which need no model, must agree.
"""

from dataclasses import dataclass

import numpy as np

from spde2.fitting.training import Training
from spde2.models.fitted import Fitted
from spde2.numerics.arrays import Field

_AGREES = 1.4  # the largest ratio of the two frequencies
_DETERMINED = 0.25  # the largest relative standard error of Σ
_SWINGS = -0.1  # the correlation in time that a wave record falls below
_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_SAMPLE = 1 << 18  # values


@dataclass(frozen=True)
class Caveat:
    reason: str
    swings: bool  # whether the record looks like one of waves at all


def caveat(fitted: Fitted, training: Training) -> Caveat | None:
    """Why the fitted wave speed is no measurement; None if it is one."""
    frames = max(_SAMPLE // training.values[0].size, 2 * _LAGS[-1])
    values = np.nan_to_num(training.values[-frames:].real)
    values = values - values.mean(axis=0)
    params, scales = fitted.params, fitted.scales
    omega, *k = (_wavenumber(values, axis) for axis in range(values.ndim))
    stiffness = np.diag(params["diffusion"]) / 2 * (scales.step / np.array(scales.spacing)) ** 2
    modelled = np.sqrt(params["decay"] * scales.step**2 + stiffness @ np.square(k))
    error = np.trace(fitted.stderr.get("diffusion", [[np.inf]]))
    if params["damping"] * scales.step > 2 * modelled:
        reason = "its waves die before they swing once"
    elif not error < _DETERMINED * np.trace(params["diffusion"]):
        reason = "the data do not determine it"
    elif not omega / _AGREES <= modelled <= omega * _AGREES:
        reason = "it disagrees with the record's own frequencies and wavelengths"
    else:
        return None
    lags = (lag for lag in _LAGS if 3 * lag < len(values))
    least = min((_covariance(values, 0, lag) for lag in lags), default=0)
    return Caveat(
        f"second_order's wave_speed is no measurement here: {reason}. For a record of waves, "
        "fit model='wave' and read its dispersion curve.",
        swings=len(values) >= 2 * _LAGS[-1] and bool(least < _SWINGS * values.var()),
    )


def _wavenumber(values: Field, axis: int) -> float:
    """Solve C(2)/C(1) = cos 2k / cos k, which white noise does not enter, for k a sample."""
    along = np.moveaxis(values, axis, 0)
    # Both are taken about the same samples, or the record's ends would swamp a small k.
    first = np.sum(along[2:-2] * (along[1:-3] + along[3:-1])) if len(along) > 4 else 0.0
    if not first:
        return 0.0
    ratio = np.sum(along[2:-2] * (along[:-4] + along[4:])) / first
    return float(np.arccos(np.clip((ratio + np.sign(first) * np.hypot(ratio, 8**0.5)) / 4, -1, 1)))


def _covariance(values: Field, axis: int, lag: int) -> float:
    along = np.moveaxis(values, axis, 0)
    return float(np.mean(along[lag:] * along[:-lag]))
