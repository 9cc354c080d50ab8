"""The covariances of the wave filter and smoother, which do not depend on the frames' values."""

from dataclasses import dataclass

import numpy as np

from spde2.data.grid import FloatArray
from spde2.models.spectral import START
from spde2.models.wave_modes import WaveModes
from spde2.numerics import autoregression as ar
from spde2.numerics.arrays import Power
from spde2.numerics.autoregression import Squares, Vectors
from spde2.numerics.stencil import nearest_step, stencils

# Unless the filter is exact, gains that change by less than this in a step are kept as they are.
_SETTLED = 1e-4


@dataclass(frozen=True)
class Tick:
    """A frame as the covariances see it."""

    shifts: float  # whole steps since the frame before, or `START`
    offset: float  # of the frame from the nearest whole step
    share: float  # of the usual pixels that were seen

    @classmethod
    def after(cls, offset: float, dt: float, share: float = 0.0) -> "Tick":
        if dt == START:
            return cls(START, 0.0, share)
        return cls(*nearest_step(offset + dt), share)


@dataclass(frozen=True)
class Gains:
    """Arrays are over (strengths, modes), after an axis for the field and its rate if so marked."""

    stencils: FloatArray  # (2, n): h, which reads each from a mode's state
    cross: Vectors  # (2, …, n): Ph before the frame
    predicted: Power  # (2, …): hᵀPh before it
    filtered: Power  # (2, …): and after it
    precision: Power  # 1/S,  where S = hᵀPh + R


@dataclass(frozen=True)
class Spread:
    """What is known of the errors after a frame."""

    covariance: Squares  # (strengths, modes, n, n): P, changed in place
    tick: Tick
    gains: Gains
    settled: bool = False  # whether another such tick would change nothing


def first(model: WaveModes) -> Spread:
    return _updated(model, model.prior(), Tick(START, 0.0, 0.0))


def advanced(model: WaveModes, spread: Spread, tick: Tick) -> Spread:
    """P ← FPFᴴ + Q for each whole step, then the frame's update."""
    if tick.shifts == START:
        return _updated(model, model.prior(), tick)
    if spread.settled and tick == spread.tick:
        return spread
    for _ in range(int(tick.shifts)):
        ar.predict_covariance(spread.covariance, model.coefficients, model.forcing)
    after = _updated(model, spread.covariance, tick)
    repeated = tick == spread.tick and tick.share > 0
    settled = repeated and _alike(model, after.gains.predicted, spread.gains.predicted)
    return Spread(after.covariance, tick, after.gains, settled)


def _updated(model: WaveModes, covariance: Squares, tick: Tick) -> Spread:
    """P ← P − share·(Ph)(Ph)ᴴ/S: its expected change, if each pixel is seen with that chance."""
    both = stencils(tick.offset, covariance.shape[-1])
    cross = ar.dot(covariance, both)
    products = ar.dot(cross, both)
    predicted = np.array([products[0, 0].real, products[1, 1].real])
    precision = 1 / (predicted[0] + model.noise)
    filtered = predicted - tick.share * precision * np.abs(products[:, 0]) ** 2
    if tick.share:
        ar.update_covariance(covariance, cross[0], tick.share * precision)
    return Spread(covariance, tick, Gains(both, cross, predicted, filtered, precision))


@dataclass(frozen=True)
class Hindsight:
    """What a frame and all later ones tell of the errors."""

    information: Squares  # N, changed in place
    gains: Gains
    smoothed: Power  # (2, strengths, modes): hᵀ(P − PNP)h
    settled: bool


def earlier(
    model: WaveModes, later: Hindsight | None, shifts: int, gains: Gains, share: float
) -> Hindsight:
    """The hindsight of the frame `shifts` whole steps before `later`, or of the last one."""
    repeated = later is not None and later.gains is gains
    if later is None:
        information = np.zeros((*gains.cross.shape[1:], gains.cross.shape[-1]), complex)
    elif repeated and later.settled:
        return later
    else:
        information = later.information
    for _ in range(shifts):
        ar.predict_information(information, model.coefficients)
    ar.update_information(information, gains.cross[0], gains.stencils[0], share * gains.precision)
    smoothed = gains.predicted - ar.quadratic(gains.cross, information)
    settled = later is not None and repeated and _alike(model, smoothed, later.smoothed)
    return Hindsight(information, gains, smoothed, settled)


def _alike(model: WaveModes, variance: Power, before: Power) -> bool:
    change = model.total(np.abs(variance - before) / (np.abs(variance) + model.noise))
    return not model.exact and bool(change.max() < _SETTLED)
