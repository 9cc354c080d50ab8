"""Maximum likelihood for the models whose modes are independent."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from spde2.data.grid import FloatArray
from spde2.filters.engines import pixel_filter
from spde2.fitting import filling, optimise
from spde2.fitting.likelihood import Likelihood, Problem, WeightedLikelihood
from spde2.fitting.optimise import Optimum
from spde2.fitting.survey import survey
from spde2.fitting.training import Training
from spde2.models.base import Survey
from spde2.models.fitted import Climate, Fitted
from spde2.models.modes import Modes
from spde2.models.parameters import Values, from_cells
from spde2.models.spectral import modes_of
from spde2.numerics.arrays import (
    Field,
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
        if not problem.coding.free:
            return Estimate(problem.fixed, {}, climate, True, {"iterations": 0})
        dts, prior = training.dts, climate.at(modes.radius)
        likelihood = Likelihood(problem, modes, spectra, dts, prior)
        theta = self._start(likelihood.thinned(_SCOUT_MODES), found, exact)
        if not exact:
            trust = filling.trust(np.isfinite(padded))
            for round_ in range(_REFILLS + 1):
                if round_:
                    filled = self._refill(
                        self.fitted(problem.values(theta), climate), filled, padded
                    )
                likelihood = WeightedLikelihood(problem, modes, basis, filled, trust, dts, prior)
                self._weigh(likelihood, basis, theta)
                if round_ < _REFILLS:
                    anchored = optimise.Anchored(likelihood, theta)
                    theta = optimise.lbfgs(anchored, theta, _SCOUT_ITERATIONS, 0.5).theta
        search = optimise.adam if self.optimizer == "adam" else optimise.lbfgs
        best = search(likelihood, theta, self.max_iterations or _ITERATIONS[self.optimizer])
        info = {
            "iterations": best.iterations,
            "objective": "likelihood" if exact else "composite likelihood",
        }
        stderr = standard_errors(likelihood.thinned(_HESSIAN_MODES) if exact else likelihood, best)
        return Estimate(problem.values(best.theta), stderr, climate, best.converged, info)

    def _start(self, scout: Likelihood, found: Survey, exact: bool) -> FloatArray:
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
        # Adam is asked for to see what Adam does, so L-BFGS only chooses its starting point.
        return starts[best] if self.optimizer == "adam" and exact else ends[best].theta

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


def standard_errors(likelihood: Likelihood, best: Optimum) -> Values:
    """By the inverse Hessian and the delta method, for the parameters that the data determine."""
    coding, theta = likelihood.problem.coding, best.theta
    inverse, loose = optimise.covariance(likelihood, theta)
    nudged = [coding.decode(theta + 1e-20j * row) for row in np.eye(len(theta))]
    errors = {}
    for name in nudged[0]:
        slopes = np.array([np.imag(values[name]) for values in nudged]) / 1e-20
        if not np.any(slopes[loose]):
            errors[name] = np.sqrt(np.einsum("i...,ij,j...->...", slopes, inverse, slopes)).tolist()
    return errors
