"""The pixel filter's Rauch-Tung-Striebel smoother."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from spde2.filters import sources
from spde2.filters.advection import Advection, Motion
from spde2.filters.ageing import AGES, Ageing
from spde2.filters.outputs import Reporter
from spde2.filters.state import Moments, PixelState, Step
from spde2.forecasting import hindsight
from spde2.models.spectral import START, Spectral
from spde2.numerics import algebra
from spde2.numerics.arrays import Field, Map
from spde2.numerics.basis import Basis
from spde2.numerics.spill import Spill

_LEVELS = (0, 2, 4, 6)  # the entries of AGES at which the gain is computed
# Scaling by pixel leaks a little error into modes that the model holds to be known. Without a
# white ridge of this share of the variance, undoing their diffusion would blow that error up.
_RIDGE = 0.02


@dataclass(frozen=True)
class Record:
    """What the way back needs of one step."""

    predicted: Moments
    filtered: PixelState
    dt: float
    is_frame: bool  # or else a step within a long gap

    @classmethod
    def of(cls, step: Step, dt: float, is_frame: bool) -> "Record":
        now = step.posterior
        residual = now.residual if now.velocity is not None and not now.lead else None
        filtered = replace(now, residual=residual, errors=None, run=None)
        return cls(step.prior.moments, filtered, dt, is_frame)


@dataclass(frozen=True)
class Smoother:
    spectral: Spectral
    ageing: Ageing
    advection: Advection
    motion: Motion | None

    def backwards(self, records: Spill[Record]) -> Iterator[tuple[PixelState, Record]]:
        """The smoothed state at each step, the last one first."""
        later: Record | None = None
        smoothed: PixelState | None = None
        while records:
            record = records.pop()
            state = record.filtered
            if later and smoothed and later.dt != START:
                state = replace(state, moments=self._corrected(state, later, smoothed.moments))
                if record.dt == START:  # which has had no innovation to learn its levels from
                    state = replace(state, levels=smoothed.levels)
                state = self.motion.smoothed(state, smoothed, later.dt) if self.motion else state
            later, smoothed = record, state
            yield state, record

    def _corrected(self, state: PixelState, step: Record, later: Moments) -> Moments:
        """m ← m + J (smoothed − predicted).  J depends on a pixel's age, so several are blended."""
        spectral, predicted, system = self.spectral, step.predicted, self.spectral.system(step.dt)
        basis, total = spectral.basis, spectral.total
        now = replace(state.moments, covariance=state.moments.covariance[:4])
        surprise = np.array([later.field - predicted.field, later.rate - predicted.rate])
        if later.source and predicted.source:  # what its own correction explains is no surprise
            revised = later.source.mean - predicted.source.mean
            surprise -= self.advection.inflow(step.filtered, revised, system, step.dt)
        # Variance that arose in the step, as when a burst began, says nothing of the time before.
        surprise *= np.minimum(state.levels.field / step.filtered.levels.field, 1)
        kept: Map = later.variance / np.maximum(predicted.variance, 1e-30)
        surprise, kept = self.advection.back(step.filtered, step.dt, surprise, kept)
        spectra = basis.forward(surprise)

        table = self.ageing.table(now.covariance)
        place = np.interp(
            np.log(now.variance + 1e-30), np.log(table[0, _LEVELS]), range(len(_LEVELS))
        )
        change, explained = np.zeros_like(surprise), np.zeros(basis.shape)
        ahead = algebra.predicted(system, now.covariance)
        ridge = _RIDGE * np.array([total(ahead[0]), total(ahead[3])]) + 1e-100
        covariance, typical = now.covariance, 1.0
        for index, age in enumerate(AGES[i] for i in _LEVELS):
            weight = np.maximum(1 - np.abs(place - index), 0)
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
                fraction = float(
                    np.clip(np.nan_to_num(np.divide(told, total(aged[0]))), 0, 1 - 1e-6)
                )
            change += weight * basis.inverse(np.einsum("ijm,jm->im", gain, spectra))
            explained += weight * fraction
            if not index:
                covariance = now.covariance + algebra.sandwich(gain, later.covariance[:4] - ahead)
                typical = 1 - fraction * (
                    1 - total(later.covariance[0]) / max(total(ahead[0]), 1e-300)
                )
        # The same scalar rule for every pixel, scaled to be exact for the typical one.
        exact = total(covariance[0]) / max(total(now.covariance[0]), 1e-300)
        ratio = (1 - explained * (1 - np.clip(kept, 0, 1))) * exact / typical
        variance = (now.variance * np.clip(ratio, 0, 1)).astype(basis.precision)
        smoothed = Moments(now.field + change[0], now.rate + change[1], covariance, variance)
        if now.source is None:
            return smoothed
        risen = step.filtered.levels.field / state.levels.field
        source, spectrum = sources.smoothed(spectral, state.moments, predicted, later, risen)
        covariance = np.vstack([covariance, 0 * covariance, spectrum])
        return replace(smoothed, covariance=covariance, source=source)


def with_changes(
    steps: Iterator[tuple[PixelState, Record]], basis: Basis, reporter: Reporter
) -> Iterator[tuple[PixelState, Record]]:
    """What `Smoother.backwards` gives of a field that moves, with each frame's `change`."""

    def estimates(state: PixelState, record: Record) -> hindsight.Smoothed:
        assert state.velocity is not None
        field = state.moments.field.real

        def window(values: Field) -> Map:
            return np.ascontiguousarray(values[basis.inside].real, field.dtype)

        residual = known = window(0 * field)
        if state.residual:  # which is of the filtered field
            known = window(state.residual.known)
            revised = window(record.filtered.moments.field - field)
            residual = window(state.residual.value) + known * revised
        variance, velocity = window(reporter.field_variance(state)), window(state.velocity)
        return hindsight.Smoothed(window(field), residual, known, variance, velocity, record.dt)

    (state, record), after = next(steps), None
    now = estimates(state, record)
    for earlier in chain(steps, [None]):
        past = earlier and estimates(*earlier)
        before = hindsight.Interval.of(past, now, basis.wraps) if past and now.dt < START else None
        if record.is_frame:
            yield replace(state, change=hindsight.change(now, before, after, basis.wraps)), record
        if earlier and past:
            (state, record), now, after = earlier, past, before
