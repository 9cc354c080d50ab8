"""The pixel filter's Rauch-Tung-Striebel smoother."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spde2.filters.advection import Motion
from spde2.filters.ageing import AGES, Ageing
from spde2.filters.state import Moments, PixelState, Step
from spde2.models.spectral import START, Spectral
from spde2.numerics import algebra
from spde2.numerics.spill import Spill

_LEVELS = (0, 2, 4, 6)  # the entries of AGES at which the gain is computed
# Scaling by pixel leaks a little error into modes that the model holds to be known. Without a
# white ridge of this share of the variance, undoing their diffusion would blow that error up.
_RIDGE = 0.02


@dataclass(frozen=True)
class Record:
    """What the way back needs of one step."""

    predicted: PixelState
    filtered: PixelState
    dt: float
    is_frame: bool  # or else a step within a long gap

    @classmethod
    def of(cls, step: Step, dt: float, is_frame: bool) -> "Record":
        return cls(step.prior, step.posterior, dt, is_frame)


def backwards(
    spectral: Spectral, ageing: Ageing, motion: Motion, records: Spill[Record]
) -> Iterator[PixelState]:
    """The smoothed state at each frame, the last one first."""
    later: Record | None = None
    while records:
        record = records.pop()
        if later is not None and later.dt != START:
            moments = _corrected(spectral, ageing, motion, record.filtered.moments, later)
            record = replace(record, filtered=replace(record.filtered, moments=moments))
        later = record
        if record.is_frame:
            yield record.filtered


def _corrected(
    spectral: Spectral, ageing: Ageing, motion: Motion, now: Moments, record: Record
) -> Moments:
    """m ← m + J (smoothed − predicted).  J depends on a pixel's age, so several are blended."""
    basis, total = spectral.basis, spectral.total
    later, predicted = record.filtered.moments, record.predicted.moments
    system, table = spectral.system(record.dt), ageing.table(now.covariance)
    surprise, kept = motion.carried_back(
        record.predicted,
        record.dt,
        np.array([later.field - predicted.field, later.rate - predicted.rate]),
        later.variance / np.maximum(predicted.variance, 1e-30),
    )
    surprise = basis.forward(surprise)
    level = np.interp(np.log(now.variance + 1e-30), np.log(table[0, _LEVELS]), range(len(_LEVELS)))
    mean, explained = np.array([now.field, now.rate]), np.zeros(basis.shape)
    ahead = algebra.predicted(system, now.covariance)
    ridge = _RIDGE * np.array([total(ahead[0]), total(ahead[3])]) + 1e-100
    cov, typical = now.covariance, 1.0
    for index, age in enumerate(AGES[i] for i in _LEVELS):
        weight = np.maximum(1 - np.abs(level - index), 0)
        if index and weight.max() < 1e-3:
            continue
        with np.errstate(all="ignore"):
            aged = (
                algebra.predicted(spectral.system(float(age)), now.covariance)
                if age
                else now.covariance
            )
            gain = np.nan_to_num(algebra.smoother_gain(system, aged, ridge), posinf=0, neginf=0)
            told = total(algebra.sandwich(gain, algebra.predicted(system, aged))[0])
            fraction = float(np.clip(np.nan_to_num(np.divide(told, total(aged[0]))), 0, 1 - 1e-6))
        mean += weight * basis.inverse(np.einsum("ijm,jm->im", gain, surprise))
        explained += weight * fraction
        if not index:
            cov = now.covariance + algebra.sandwich(gain, later.covariance - ahead)
            typical = 1 - fraction * (1 - total(later.covariance[0]) / max(total(ahead[0]), 1e-300))
    # The same scalar rule for every pixel, scaled to be exact for the typical one.
    exact = total(cov[0]) / max(total(now.covariance[0]), 1e-300)
    ratio = (1 - explained * (1 - np.clip(kept, 0, 1))) * exact / typical
    return Moments(*mean, cov, (now.variance * np.clip(ratio, 0, 1)).astype(basis.precision))
