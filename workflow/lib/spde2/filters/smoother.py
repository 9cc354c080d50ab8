"""The pixel filter's Rauch-Tung-Striebel smoother."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.advection import Advection
from spde2.filters.ageing import AGES, Ageing
from spde2.filters.outputs import Reporter
from spde2.filters.state import Moments, PixelState, Step
from spde2.filters.tuning import TUNING
from spde2.filters.winds import Motion
from spde2.forecasting import hindsight
from spde2.models.spectral import START, Spectral
from spde2.numerics import algebra
from spde2.numerics.algebra import Covariance
from spde2.numerics.arrays import Field, Level, Map, Matrices
from spde2.numerics.basis import Basis
from spde2.numerics.spill import Spill
from spde2.sources import state as sources

_LEVELS = (0, 2, 4, 6)  # the entries of AGES at which the gain is computed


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
        spectral, now, system = self.spectral, state.moments, self.spectral.system(step.dt)
        basis, total, pair = spectral.basis, spectral.total, state.moments.covariance.pair
        revision, kept = self._revision(state, step, later)
        spectra, ahead = basis.forward(revision), algebra.predicted(system, pair)
        ridge = TUNING.smoother_ridge * np.array([total(ahead.field), total(ahead.rate)]) + 1e-100
        variances = self.ageing.table(pair).field[list(_LEVELS)]
        place = np.interp(np.log(now.variance + 1e-30), np.log(variances), range(len(_LEVELS)))
        change, explained = np.zeros_like(revision), np.zeros(basis.shape)
        for index, age in enumerate(AGES[i] for i in _LEVELS):
            weight = np.maximum(1 - np.abs(place - index), 0)
            if index and weight.max() < 1e-3:
                continue
            gain, share = self._gain(pair, age, step.dt, ridge)
            change += weight * basis.inverse(np.einsum("ijm,jm->im", gain, spectra))
            explained += weight * share
            if not index:  # P ← P + J (smoothed − predicted) Jᴴ
                gained = algebra.sandwich(gain, Covariance(later.covariance.pair.rows - ahead.rows))
                covariance = Covariance(pair.rows + gained.rows)
                typical = 1 - share * (
                    1 - total(later.covariance.field) / max(total(ahead.field), 1e-300)
                )
        # Each pixel follows that rule for its own variances, scaled to be exact for a typical one.
        exact = total(covariance.field) / max(total(pair.field), 1e-300)
        ratio = (1 - explained * (1 - np.clip(kept, 0, 1))) * exact / typical
        variance, source = (now.variance * np.clip(ratio, 0, 1)).astype(basis.precision), None
        if now.source:
            three = now, step.predicted, later
            maps = [each.source for each in three if each.source]
            source, spectrum = sources.smoothed(
                spectral, maps, [m.covariance.source for m in three]
            )
            covariance = covariance.with_source(spectrum)
        return Moments(now.field + change[0], now.rate + change[1], covariance, variance, source)

    def _revision(self, state: PixelState, step: Record, later: Moments) -> tuple[Field, Map]:
        """The next step's smoothed means less its predicted ones, and the ratio of their variances.

        Both are carried back along the flow, to where the air was at `state`.
        """
        predicted, end = step.predicted, step.filtered
        revision = np.array([later.field - predicted.field, later.rate - predicted.rate])
        if later.source and predicted.source:  # less what the source's own revision explains
            system, revised = (
                self.spectral.system(step.dt),
                later.source.mean - predicted.source.mean,
            )
            revision -= sources.inflow(revised, system, self.spectral.basis, end.velocity, step.dt)
        revision *= share_from_before(state.levels.field, end.levels.field)
        kept = later.variance / np.maximum(predicted.variance, 1e-30)
        return self.advection.back(end, step.dt, revision, kept)

    def _gain(
        self, cov: Covariance, age: int, dt: float, ridge: FloatArray
    ) -> tuple[Matrices, float]:
        """J for a pixel of this age, and the share of its variance that the next state explains."""
        spectral, system = self.spectral, self.spectral.system(dt)
        with np.errstate(all="ignore"):
            aged = algebra.predicted(spectral.system(float(age)), cov) if age else cov
            gain = np.nan_to_num(algebra.smoother_gain(system, aged, ridge), posinf=0, neginf=0)
            explained = algebra.sandwich(gain, algebra.predicted(system, aged)).field
            share = np.divide(spectral.total(explained), spectral.total(aged.field))
        return gain, float(np.clip(np.nan_to_num(share), 0, 1 - 1e-6))


def share_from_before(earlier: Level, later: Level) -> Level:
    """Variance that arose within a step, as when a burst began, says nothing of the time before."""
    return np.minimum(earlier / later, 1)


def with_changes(
    steps: Iterator[tuple[PixelState, Record]], basis: Basis, reporter: Reporter
) -> Iterator[tuple[PixelState, Record]]:
    """Add each frame's `change` to what `Smoother.backwards` gives of a field that moves."""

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
