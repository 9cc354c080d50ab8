"""The wave model's filter: a Kalman filter for each strength of the forcing, blended by place.

Each of them takes the modes as independent, so a frame's gaps are first filled (see `completion`).
Each place and time then weighs the filters by how well they predicted its surroundings, which is
multiple-model adaptive estimation. With one strength, on a periodic window whose frames are whole
or empty, it is the exact Kalman filter.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.filters.cubes import NOISE, refuse_infinities
from spde2.filters.protocol import Filtered, Frame, Frames, Outputs, Stored, allocate
from spde2.filters.waves import gains, paths, strength
from spde2.filters.waves.completion import Completion, Gaps
from spde2.filters.waves.gains import Gains, Spread, Tick
from spde2.filters.waves.strength import Evidence
from spde2.models.spectral import START
from spde2.models.wave_modes import WaveModes
from spde2.numerics import autoregression as ar
from spde2.numerics.arrays import Field, Mask, Power, Spectrum
from spde2.numerics.autoregression import Vectors
from spde2.numerics.quantiles import largest_normal
from spde2.numerics.spill import Spill

UNEVEN = (
    "wave takes the noise as even, and these frames state each pixel's own: choose another model, "
    f"or use cube.drop_vars({NOISE!r})"
)
_INNOVATIONS = {"innovation", "innovation_sd"}


@dataclass(frozen=True)
class State:
    """Each mode's values at whole steps, from `stencil.REACH` after the present backwards."""

    mean: Vectors  # (strengths, modes, n)
    spread: Spread
    evidence: Evidence
    gaps: Gaps


@dataclass(frozen=True)
class Record:
    """What became of one frame: with its gains, all that the smoother needs of it."""

    tick: Tick
    new_gains: bool
    predicted: Spectrum  # (2, strengths, modes): the field and its rate
    seen: Mask
    innovation: Field  # at each strength, on the padded grid
    whitened: Field  # the same, on the window
    added: Evidence  # by this frame alone
    evidence: Evidence  # up to and with it
    gaps: Gaps


class WaveFilter:
    def __init__(self, model: WaveModes) -> None:
        self.model, self.basis, self.completion = model, model.basis, Completion(model)

    def start(self) -> State:
        spread, window = gains.first(self.model), self.basis.window
        mean = np.zeros_like(spread.gains.cross[0])
        return State(mean, spread, Evidence.none(len(mean), window), Gaps.none(window))

    def predict(self, state: State, dt: float, share: float = 0.0) -> State:
        """x̂ ← Fx̂, with the gains for a frame that shows this share of the pixels."""
        tick, mean = Tick.after(state.spread.tick.offset, dt, share), state.mean
        for _ in range(0 if dt == START else int(tick.shifts)):
            mean = ar.shifted(mean, self.model.coefficients)
        return replace(state, mean=mean, spread=gains.advanced(self.model, state.spread, tick))

    def step(self, state: State, frame: Frame) -> tuple[State, Record]:
        """x̂ ← x̂ + Ph·v/S,  where v is the completed innovation."""
        model, basis = self.model, self.basis
        if frame.relative_noise is not None:
            raise Spde2Error(UNEVEN)
        refuse_infinities(frame.values)
        state = self.start() if frame.dt == START else state
        values = model.reading(frame.values)
        seen = np.isfinite(values)
        gaps, share = self.completion.after(state.gaps, seen)
        prior = self.predict(state, frame.dt, share)
        gain = prior.spread.gains
        predicted = ar.dot(prior.mean, gain.stencils)
        expected = basis.inverse(predicted[0].copy())
        observed = basis.embed(values)  # the padding is seen as zero, as it was in the fit
        innovation = self.completion.completed(observed - expected, seen, gain.precision)
        spectrum = basis.forward(innovation)
        mean = prior.mean + gain.cross[0] * (gain.precision * spectrum)[..., None]

        whitened = basis.inverse(spectrum * np.sqrt(gain.precision))[basis.inside]
        added = evidence = prior.evidence
        if model.adapts:
            added = Evidence.of(whitened, model.total(-np.log(gain.precision)), seen, evidence)
            evidence = evidence.faded(share) + added
        record = Record(
            tick=prior.spread.tick,
            new_gains=gain is not state.spread.gains,
            predicted=predicted,
            seen=seen,
            innovation=innovation,
            whitened=whitened,
            added=added,
            evidence=evidence,
            gaps=gaps,
        )
        return State(mean, prior.spread, evidence, gaps), record

    def run(self, state: State, frames: Frames, out: Outputs | None) -> Filtered[State]:
        loglik = 0.0
        for t, frame in enumerate(frames):
            before = self.start() if frame.dt == START else state
            state, record = self.step(before, frame)
            gain = state.spread.gains
            if out is None:
                log_variance = self.model.total(-np.log(gain.precision))
                density = strength.log_density(record.whitened, log_variance, before.evidence)
                loglik += float(np.sum((density - np.log(self.model.scale))[record.seen]))
                continue
            if out.keys() & _INNOVATIONS:
                found = self._blend(record.predicted, gain.predicted, before.evidence, before.gaps)
                innovation = np.where(record.seen, frame.values - found["field"], np.nan)
                _fill(out, t, {"innovation": innovation, "innovation_sd": found["obs_sd"]})
            if out.keys() - _INNOVATIONS:
                _fill(out, t, self._present(state))
        return Filtered(state, loglik)

    def has_one_spread(self, state: State, frames: Frames) -> bool:
        return False

    def present(self, state: State, out: Outputs) -> None:
        _fill(out, 0, self._present(state))

    def forecast(self, state: State, dts: FloatArray, out: Outputs) -> None:
        for t, later in enumerate(self._ahead(state, dts)):
            _fill(out, t, self._present(later))

    def sample(self, state: State, dts: FloatArray, rng: np.random.Generator, out: Field) -> None:
        """The forecast plus errors drawn at the usual strength, scaled to each pixel's spread."""
        usual = int(np.argmax(state.evidence.weights.reshape(len(state.mean), -1).sum(1)))
        means, scales = [], []
        for later in self._ahead(state, dts):
            found = self._present(later)
            drawn_variance = self.model.total(later.spread.gains.filtered[0, usual])
            means.append(found["field"])
            scales.append(found["field_sd"] / np.sqrt(drawn_variance))
        root, offset = ar.root(state.spread.covariance[usual]), state.spread.tick.offset
        for member in out:
            path = paths.draw(self.model, root, self.model.forcing[usual], offset, dts, rng)
            for t, (error, _) in enumerate(path):
                member[t] = means[t] + scales[t] * error

    def simulate(self, frames: Frames, rng: np.random.Generator, out: Outputs) -> None:
        """At strength 1 throughout: the model does not say when bursts come."""
        model = self.model
        root = ar.root(ar.toeplitz(model.autocovariance))
        dts = np.append(0.0, frames.dts[1:])
        path = paths.draw(model, root, model.dynamics.forcing, 0.0, dts, rng)
        for t, (field, rate) in enumerate(path):
            out["field"][t] = model.centre + model.scale * field
            out["rate"][t] = model.scale * rate / model.step
            noise = np.sqrt(model.noise) * rng.standard_normal(field.shape)
            out["observed"][t] = out["field"][t] + model.scale * noise

    def smooth(self, runs: Sequence[Frames], names: Sequence[str]) -> Iterator[Outputs]:
        with Spill[Record]() as records, Spill[Gains]() as used:
            state, lengths = self.start(), []
            for run in runs:
                lengths.append(len(run))
                for frame in run:
                    state, record = self.step(state, frame)
                    records.push(record)
                    if record.new_gains:
                        used.push(state.spread.gains)
            smoothed = self._backwards(records, used)
            for length in reversed(lengths):
                out = allocate(names, (length, *self.basis.window), real=True)
                for t in reversed(range(length)):
                    _fill(out, t, next(smoothed))
                yield out

    def evidence(self, frames: Frames) -> list[Evidence]:
        """For each frame, what it and those on both sides of it say of the strengths."""
        state, steps = self.start(), []
        for frame in frames:
            state, record = self.step(state, frame)
            steps.append((record.evidence, record.added, record.tick))
        found, later = [], state.evidence.faded(np.inf)
        for evidence, added, tick in reversed(steps):
            found.append(evidence + later)
            later = (later + added).faded(np.inf if tick.shifts == START else tick.share)
        return found[::-1]

    def store(self, state: State) -> Stored:
        spread = state.spread
        named = {"mean": state.mean, "covariance": spread.covariance, "settled": spread.settled}
        for part in (spread.tick, spread.gains, state.evidence, state.gaps):
            named |= vars(part)
        return {name: np.array(value) for name, value in named.items()}

    def restore(self, stored: Mapping[str, NDArray[np.generic]]) -> State:
        named: dict[str, Any] = {
            name: np.array(a) if a.ndim else a.item() for name, a in stored.items()
        }
        tick, gain, evidence, gaps = (
            {entry.name: named[entry.name] for entry in fields(kind)}
            for kind in (Tick, Gains, Evidence, Gaps)
        )
        spread = Spread(named["covariance"], Tick(**tick), Gains(**gain), named["settled"])
        return State(named["mean"], spread, Evidence(**evidence), Gaps(**gaps))

    def _backwards(self, records: Spill[Record], used: Spill[Gains]) -> Iterator[Outputs]:
        """The smoother of Bryson and Frazier, which inverts no covariance:

        r ← r + h(v − hᵀPr)/S,    x̂ ← x̂ + Pr,    P ← P − PNP,    and between frames  r ← Fᴴr.
        """
        model, basis = self.model, self.basis
        shifts, gain = START, used.pop()
        while records:
            record = records.pop()
            if shifts == START:
                adjoint, hindsight, shifts = np.zeros_like(gain.cross[0]), None, 0
                later = record.evidence.faded(np.inf)
            for _ in range(int(shifts)):
                adjoint = ar.shifted_back(adjoint, model.coefficients)
            explained = basis.inverse(np.vecdot(gain.cross[0], adjoint))
            left = self.completion.completed(
                record.innovation - explained, record.seen, gain.precision
            )
            adjoint = adjoint + (gain.precision * basis.forward(left))[..., None] * gain.stencils[0]
            hindsight = gains.earlier(model, hindsight, int(shifts), gain, record.tick.share)
            mean = record.predicted + np.vecdot(gain.cross, adjoint)
            yield self._blend(mean, hindsight.smoothed, record.evidence + later, record.gaps)
            later, shifts = (later + record.added).faded(record.tick.share), record.tick.shifts
            if record.new_gains and used:
                gain = used.pop()

    def _ahead(self, state: State, dts: FloatArray) -> Iterator[State]:
        spread = replace(state.spread, covariance=state.spread.covariance.copy())
        state = replace(state, spread=spread)
        for dt in dts:
            state = self.predict(self.start() if dt == START else state, dt)
            yield state

    def _present(self, state: State) -> Outputs:
        gain = state.spread.gains
        mean = ar.dot(state.mean, gain.stencils)
        return self._blend(mean, gain.filtered, state.evidence, state.gaps)

    def _blend(self, mean: Spectrum, variance: Power, evidence: Evidence, gaps: Gaps) -> Outputs:
        """The mean and spread of the mixture of strengths, in the cube's units."""
        model, weights = self.model, evidence.weights
        means = self.basis.inverse(mean.copy())[self.basis.inside]
        if gaps.unexplained.any():
            # An estimate varies only by the part of the field's variance that it explains.
            explained = (1 - np.minimum(gaps.unexplained, 1)) * model.variance
            most = largest_normal(gaps.unexplained.size) * np.sqrt(explained)
            means = np.where(gaps.unexplained > 0, np.clip(means, -most, most), means)
        field, rate = blended = np.sum(weights * means, axis=1)
        own = np.maximum(model.total(variance), 0) + gaps.unexplained * model.variance
        known = 1 - np.minimum(own / model.variance, 1) ** 2  # the misfit is that of short leads
        spreads = evidence.misfit**known * own + (means - blended[:, None]) ** 2
        of_field, of_rate = np.sum(weights * spreads, axis=1)
        return {
            "field": model.centre + model.scale * field,
            "rate": model.scale * rate / model.step,
            "field_sd": model.scale * np.sqrt(of_field),
            "rate_sd": model.scale * np.sqrt(of_rate) / model.step,
            "obs_sd": model.scale * np.sqrt(of_field + evidence.misfit * model.noise),
        }


def _fill(out: Outputs, t: int, found: Outputs) -> None:
    for name in out.keys() & found.keys():
        out[name][t] = found[name]
