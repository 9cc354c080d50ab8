"""Maximum likelihood for the models whose modes are independent."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from spde2.data.grid import FloatArray
from spde2.filters.engines import pixel_filter
from spde2.fitting import filling, optimise, scoring
from spde2.fitting.likelihood import Likelihood, Problem, WeightedLikelihood
from spde2.fitting.survey import survey
from spde2.fitting.training import Training
from spde2.models.base import Survey
from spde2.models.fitted import Climate, Fitted
from spde2.models.modes import Modes
from spde2.models.parameters import Coding, Values, from_cells
from spde2.models.spectral import modes_of
from spde2.numerics.arrays import (
    Field,
    Mask,
    Spectrum,
)
from spde2.numerics.basis import Basis

_SCOUT_MODES = 384  # of the cheap likelihood on which starting values are compared
_HESSIAN_MODES = 1024
_HEAT = 8  # iterations that every start gets
_SCOUT_ITERATIONS = 25
_REFILLS = 2
_ITERATIONS = {"lbfgs": 300, "adam": 10_000}


@dataclass(frozen=True)
class Estimate:
    """In cells and steps, for a field of unit variance."""

    values: Values
    stderr: Values
    climate: Climate
    converged: bool
    info: dict[str, Any]


@dataclass(frozen=True)
class Estimator:
    problem: Problem
    training: Training
    draft: Fitted  # all but the numbers
    optimizer: str = "lbfgs"
    max_iterations: int | None = None
    quick: bool = False  # whether the composite likelihood's optimum will do

    def fitted(self, values: Values, climate: Climate) -> Fitted:
        params = from_cells(self.problem.model.parameters, values, self.training.scales)
        return replace(self.draft, params=params | self.draft.params, climate=climate)

    def first_look(self) -> tuple[Survey, Climate]:
        _, modes, _, _, spectra = self._transformed(exact=False)
        return self._surveyed(spectra, modes)

    def _surveyed(self, spectra: Spectrum, modes: Modes) -> tuple[Survey, Climate]:
        """Filled gaps have no detail, so the climate's power is that of the part that was seen."""
        found, climate = survey(spectra, modes)
        counts = self.training.counts
        share = counts[counts > 0].mean() / self.training.values[0].size
        return found, replace(climate, variance=(np.array(climate.variance) / share).tolist())

    def _transformed(self, exact: bool) -> tuple[Basis, Modes, Field, Field, Spectrum]:
        """Beside the basis and modes: the frames padded with NaN, filled in, and as spectra."""
        model, training = self.problem.model, self.training
        basis = Basis.of(training.grid.shape, self.draft.wraps, self.draft.real)
        cycle = 2 * np.pi / np.array(self.draft.shape)
        modes = modes_of(model, basis, training.scales.spacing, cycle)
        padded = training.values if exact else basis.embed(training.values, np.nan)
        filled = padded if exact else filling.interpolated(padded)
        return basis, modes, padded, filled, basis.forward_frames(filled)

    def run(self) -> Estimate:
        problem, training = self.problem, self.training
        exact = problem.model.can_be_exact and training.complete
        basis, modes, padded, filled, spectra = self._transformed(exact)
        found, climate = self._surveyed(spectra, modes)
        free, dts, prior = problem.coding.free, training.dts, climate.at(modes.radius)
        if not (free or problem.model.settles):
            return Estimate(problem.fixed, {}, climate, True, {"iterations": 0})
        likelihood = Likelihood(problem, modes, spectra, dts, prior)
        scout = likelihood.thinned(_SCOUT_MODES)
        guess, theta = self._start(scout, found) if free else (np.zeros(0),) * 2
        # Adam is asked for to see what Adam does, so L-BFGS only chooses its starting point.
        theta = guess if self.optimizer == "adam" and exact else theta
        if not exact:
            trust = filling.trust(np.isfinite(padded))
            for round_ in range(0 if free else _REFILLS, _REFILLS + 1):
                if round_:
                    filled = self._refill(
                        self.fitted(problem.values(theta), climate), filled, padded
                    )
                likelihood = WeightedLikelihood(problem, modes, basis, filled, trust, dts, prior)
                self._weigh(likelihood, basis, theta)
                if round_ < _REFILLS:
                    anchored = optimise.Anchored(likelihood, theta)
                    theta = optimise.lbfgs(anchored, theta, _SCOUT_ITERATIONS, 0.5).theta
        if self._starts_stationary(scout if exact else likelihood, theta, len(climate.variance)):
            likelihood, climate = likelihood.stationary(), replace(climate, stationary=True)
        if not free:
            return Estimate(problem.fixed, {}, climate, True, {"iterations": 0})
        search = optimise.adam if self.optimizer == "adam" else optimise.lbfgs
        best = search(likelihood, theta, self.max_iterations or _ITERATIONS[self.optimizer])
        curvature = likelihood.thinned(_HESSIAN_MODES) if exact else likelihood
        theta, information = best.theta, optimise.hessian(curvature, best.theta)
        iterations, objective = best.iterations, "likelihood" if exact else "composite likelihood"
        converged = best.converged
        if not exact and converged and not self.quick:
            start = _revived(problem.coding, theta, information, guess)
            if scored := self._scored(start, climate):
                theta, information = scored.theta, scored.information
                converged = scored.converged
                iterations, objective = iterations + scored.rounds, "likelihood"
        stderr = standard_errors(problem.coding, theta, information)
        info = {"iterations": iterations, "objective": objective}
        return Estimate(problem.values(theta), stderr, climate, converged, info)

    def _starts_stationary(self, likelihood: Likelihood, theta: FloatArray, rings: int) -> bool:
        """Whether the first state is the stationary one, or has the spectrum of the frames.

        A record may start from rest, or have a pattern that its forcing does not explain. Akaike's
        criterion decides, in which each ring of that spectrum is a parameter.
        """
        if not self.problem.model.settles:
            return False
        stationary = likelihood.stationary()
        with np.errstate(all="ignore"):
            bar, loss = likelihood.value(theta) + rings, stationary.value(theta)
        if loss <= bar or not (len(theta) and np.isfinite(loss)):
            return loss <= bar
        # θ was found for the other start. It is worth moving if its gradient promises enough.
        if loss - 3 * optimise.lbfgs(stationary, theta, 0).gain > bar:
            return False
        own, other = (
            optimise.lbfgs(each, theta, _HEAT, 0.5).loss for each in (stationary, likelihood)
        )
        return own <= other + rings

    def _scored(self, start: FloatArray, climate: Climate) -> scoring.Scored | None:
        """The exact likelihood's optimum near the composite one's, if there is one to be found.

        Learned noise has no likelihood, and Adam is asked for to see what Adam does.
        """
        problem = self.problem
        if problem.model.options.noise == "adaptive" or self.optimizer == "adam":
            return None
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            found = scoring.maximise(
                problem, self.training, lambda t: self.fitted(problem.values(t), climate), start
            )
            return found if np.isfinite(found.gain) else None
        return None

    def _start(self, scout: Likelihood, found: Survey) -> tuple[FloatArray, FloatArray]:
        """The most promising guess, and where a short search takes it."""

        def value(theta: FloatArray) -> float:
            with np.errstate(all="ignore"):
                return float(np.nan_to_num(scout.value(theta), nan=np.inf))

        encode = self.problem.coding.encode
        starts = [
            min(map(encode, family), key=value) for family in self.problem.model.starts(found)
        ]
        held = [optimise.Anchored(scout, theta) for theta in starts]
        ends = [optimise.lbfgs(loss, loss.anchor, _HEAT, 0.5) for loss in held]
        # A start stays in the race while its gradient promises enough to catch up.
        lowest = min(end.loss for end in ends)
        ends = [
            optimise.lbfgs(loss, end.theta, _SCOUT_ITERATIONS, 0.5)
            if end.loss - lowest <= 3 * end.gain + 10
            else end
            for loss, end in zip(held, ends, strict=True)
        ]
        best = min(range(len(ends)), key=lambda i: ends[i].loss)
        return starts[best], ends[best].theta

    def _refill(self, fitted: Fitted, filled: Field, padded: Field) -> Field:
        """Gaps and padding from the smoother, for the frames that have any data."""
        training, filled = self.training, filled.copy()
        engine = pixel_filter(fitted, training.cube, training.grid)
        smoothed = engine.smoothed_states(iter(training.frames))
        for t, state in zip(reversed(range(len(filled))), smoothed, strict=True):
            if training.counts[t] and np.abs(state.moments.field).max() < 1e3:
                filled[t] = np.where(np.isfinite(padded[t]), padded[t], state.moments.field)
        return filled

    def _weigh(self, likelihood: WeightedLikelihood, basis: Basis, theta: FloatArray) -> None:
        """Let pixels that are noisier than the typical one count for less."""
        training = self.training
        if training.relative is not None:
            relative = np.nan_to_num(training.relative[training.counts > 0], nan=1.0)
            likelihood.volatility = basis.embed(np.maximum(relative, 1e-6) ** 2, 1.0, float)
        if self.problem.model.options.noise != "adaptive":
            return
        trust = likelihood.trust
        squares = np.abs(likelihood.residuals(theta)) ** 2 / likelihood.volatility
        window = (7, *[5] * len(basis.shape))
        local = uniform_filter(squares * trust, window) / (uniform_filter(trust, window) + 1e-9)
        middle = np.median(local[trust > 0])
        local = np.maximum(local, 0.1 * middle)
        # Student's t with four degrees of freedom, so that one wild pixel counts for little.
        local *= (4 + squares / local) / 5
        likelihood.volatility = likelihood.volatility * local / middle


def _covariance(
    coding: Coding, theta: FloatArray, information: FloatArray
) -> tuple[FloatArray, Mask]:
    """That of θ, and which of its entries the data do not determine."""
    (values, vectors), (low, high) = np.linalg.eigh(information), coding.bounds()
    inverse = vectors / np.maximum(values, 1e-5) @ vectors.T
    return inverse, (np.diag(inverse) > 9) | (theta <= low) | (theta >= high)


def _revived(
    coding: Coding, theta: FloatArray, information: FloatArray, guess: FloatArray
) -> FloatArray:
    """With each parameter that has shrunk until it no longer matters back at its guess.

    It is searched for as a logarithm, and would have no gradient to return by. A time scale is
    left alone, since it matters the more as it shrinks.
    """
    lost = _covariance(coding, theta, information)[1] & (theta < guess)
    lost &= ~np.isin(coding.owners, [p.name for p in coding.free if p.time == 1])
    return np.where(np.isin(coding.owners, coding.owners[lost]), guess, theta)


def standard_errors(coding: Coding, theta: FloatArray, information: FloatArray) -> Values:
    """By the delta method, for the parameters that the data determine."""
    inverse, loose = _covariance(coding, theta, information)
    nudged = [coding.decode(theta + 1e-20j * row) for row in np.eye(len(theta))]
    errors = {}
    for name in nudged[0]:
        slopes = np.array([np.imag(values[name]) for values in nudged]) / 1e-20
        if not np.any(slopes[loose]):
            errors[name] = np.sqrt(np.einsum("i...,ij,j...->...", slopes, inverse, slopes)).tolist()
    return errors
