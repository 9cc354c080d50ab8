"""Maximum likelihood for the models whose modes are independent."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import uniform_filter

from spde2.data.grid import FloatArray
from spde2.errors import OperatorError
from spde2.filters import cubes
from spde2.filters.stream import Stream
from spde2.fitting import filling, hindcast, optimise, scoring, wave_speed
from spde2.fitting.draft import Draft
from spde2.fitting.likelihood import Likelihood, Problem, WeightedLikelihood
from spde2.fitting.request import Request
from spde2.fitting.survey import Spectra
from spde2.fitting.tuning import TUNING
from spde2.models.base import Model, Survey
from spde2.models.fitted import Climate, Fitted
from spde2.models.modes import Modes
from spde2.models.parameters import Coding, Scales, Values, from_cells
from spde2.numerics.arrays import Mask
from spde2.numerics.basis import Basis

_HESSIAN_MODES = 1024
_REWEIGHTINGS = 2
_ITERATIONS = {"lbfgs": 300, "adam": 10_000}
_OPERATOR_DOUBT = (
    "The fit rests on an approximate likelihood, which the window's edges can mislead badly under "
    "a steep symbol such as a beam's. Compare it with that of spde2.fit(…, noise='uniform')."
)


@dataclass(frozen=True)
class Estimate:
    """The outcome of a search, in cells and steps and for a field of unit variance."""

    values: Values
    stderr: Values  # but these in the cube's units
    climate: Climate
    converged: bool
    info: dict[str, Any]


def fit(cube: xr.DataArray, model: Model, request: Request) -> Fitted:
    """Maximise the likelihood; then calibrate the spreads if the noise is learned."""
    draft = Draft.of(cube, model, request)
    training, found = draft.training, Estimator(draft).run()
    fitted = draft.with_gap_factor(draft.fitted(found.values, found.climate))
    if draft.needs_calibration:
        table = hindcast.calibrated(fitted, training)
        fitted = replace(fitted, calibration=fitted.calibration | table)
    with np.errstate(all="ignore"):
        stream = Stream(fitted, training.cube, training.grid)
        loglik = sum(stream.run(training.frames[part]) for part in cubes.chunks(training.cube))
    outcome = "converged in" if found.converged else "not converged after"
    message = f"{outcome} {found.info['iterations']} iterations"
    info = {"message": message, "optimizer": request.optimizer, "loglik": loglik} | found.info
    fitted = draft.finished(replace(fitted, stderr=found.stderr, converged=found.converged), info)
    estimated = "wave_speed" in fitted.derived and "diffusion" not in request.fixed
    if estimated and not model.own_operator and (caveat := wave_speed.caveat(fitted, training)):
        fitted = replace(fitted, info=fitted.info | {"wave_speed_doubt": asdict(caveat)})
    edged = draft.problem.model.options.periodic is not True
    if model.minds_kinks and edged and info.get("objective") == "composite likelihood":
        fitted = replace(fitted, info=fitted.info | {"operator_doubt": _OPERATOR_DOUBT})
    return fitted


def is_rough(fitted: Fitted) -> bool:
    """Whether the fit stopped at the composite likelihood, though its noise has an exact one."""
    composite = fitted.info.get("objective") == "composite likelihood"
    return composite and fitted.model.options.noise != "adaptive"


class Estimator:
    def __init__(self, draft: Draft) -> None:
        self.problem, self.training, self.draft = draft.problem, draft.training, draft
        self.fitted, self.optimizer = draft.fitted, draft.request.optimizer

    def run(self) -> Estimate:
        problem, training, request = self.problem, self.training, self.draft.request
        exact = problem.model.can_be_exact and training.complete
        smooth = problem.model.minds_kinks and bool(problem.coding.free)
        data = Spectra.of(self.draft.known, training, exact, smooth)
        basis, modes, (found, climate) = data.basis, data.modes, data.survey()
        free, dts, prior = problem.coding.free, training.dts, climate.at(modes.radius)
        problem.model.check_start(problem.fixed, found, modes, basis.real)
        if not (free or problem.model.settles):
            return Estimate(problem.fixed, {}, climate, True, {"iterations": 0})
        likelihood = Likelihood(problem, modes, data.spectra, dts, prior)
        scout = likelihood.thinned(TUNING.scout_modes)
        guess, theta = self._start(scout, found) if free else (np.zeros(0),) * 2
        # Adam is asked for to see what Adam does, so L-BFGS only chooses its starting point.
        theta = guess if self.optimizer == "adam" and exact else theta
        if not exact:
            trust = filling.trust(np.isfinite(data.padded))
            likelihood = WeightedLikelihood(problem, modes, basis, data.filled, trust, dts, prior)
            self._weigh(likelihood, basis, theta)
            for _ in range(_REWEIGHTINGS if free else 0):
                anchored = optimise.Anchored(likelihood, theta)
                theta = optimise.lbfgs(anchored, theta, TUNING.scout_iterations, 0.5).theta
                self._weigh(likelihood, basis, theta)
        if self._starts_stationary(scout if exact else likelihood, theta, len(climate.variance)):
            likelihood, climate = likelihood.stationary(), replace(climate, stationary=True)
        if not free:
            return Estimate(problem.fixed, {}, climate, True, {"iterations": 0})
        search = optimise.adam if self.optimizer == "adam" else optimise.lbfgs
        best = search(likelihood, theta, request.max_iterations or _ITERATIONS[self.optimizer])
        curvature = likelihood.thinned(_HESSIAN_MODES) if exact else likelihood
        theta, information = best.theta, optimise.hessian(curvature, best.theta)
        iterations, objective = best.iterations, "likelihood" if exact else "composite likelihood"
        converged = best.converged
        if exact and converged:
            theta = optimise.polished(best, information)
        if not exact and converged and not request.quick:
            start = _revived(problem.coding, theta, information, guess)
            if scored := self._scored(start, climate, modes):
                theta, information = scored.theta, scored.information
                converged = scored.converged
                iterations, objective = iterations + scored.rounds, "likelihood"
        stderr = standard_errors(problem, theta, information, training.scales)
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
            optimise.lbfgs(each, theta, TUNING.scout_iterations // 3, 0.5).loss
            for each in (stationary, likelihood)
        )
        return own <= other + rings

    def _scored(self, start: FloatArray, climate: Climate, modes: Modes) -> scoring.Scored | None:
        """The exact likelihood's optimum near the composite one's, if there is one to be found.

        Learned noise has no likelihood, and Adam is asked for to see what Adam does.
        """
        problem = self.problem
        if problem.model.options.noise == "adaptive" or self.optimizer == "adam":
            return None
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, OperatorError):
            found = scoring.maximise(
                problem, self.training, lambda t: self.fitted(problem.values(t), climate), start
            )
            problem.model.check(problem.values(found.theta), modes, self.draft.known.real)
            return found if np.isfinite(found.gain) else None
        return None

    def _weigh(self, likelihood: WeightedLikelihood, basis: Basis, theta: FloatArray) -> None:
        """Let pixels count for less that are noisier than most, as given or as found."""
        training, trust = self.training, likelihood.trust
        likelihood.volatility = 1.0
        if training.relative is not None:
            relative = np.nan_to_num(training.relative[training.counts > 0], nan=1.0)
            likelihood.volatility = basis.embed(np.maximum(relative, 1e-6) ** 2, 1.0, float)
        if self.problem.model.options.noise != "adaptive":
            return
        squares = np.abs(likelihood.residuals(theta)) ** 2 / likelihood.volatility
        window = (7, *[5] * len(basis.shape))
        local = uniform_filter(squares * trust, window) / (uniform_filter(trust, window) + 1e-9)
        middle = np.median(local[trust > 0])
        local = np.maximum(local, 0.1 * middle)
        # Student's t with four degrees of freedom, so that one wild pixel counts for little.
        local *= (4 + squares / local) / 5
        likelihood.volatility = likelihood.volatility * local / middle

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
        ends = [
            optimise.lbfgs(loss, loss.anchor, TUNING.scout_iterations // 3, 0.5) for loss in held
        ]
        # A start stays in the race while its gradient promises enough to catch up.
        lowest = min(end.loss for end in ends)
        ends = [
            optimise.lbfgs(loss, end.theta, TUNING.scout_iterations, 0.5)
            if end.loss - lowest <= 3 * end.gain + 10
            else end
            for loss, end in zip(held, ends, strict=True)
        ]
        best = min(range(len(ends)), key=lambda i: ends[i].loss)
        return starts[best], ends[best].theta


def _covariance(
    coding: Coding, theta: FloatArray, information: FloatArray
) -> tuple[FloatArray, Mask]:
    """The covariance of θ, and which of its entries the data do not determine."""
    (values, vectors), (low, high) = np.linalg.eigh(information), coding.bounds()
    inverse = vectors / np.maximum(values, 1e-5) @ vectors.T
    return inverse, (np.diag(inverse) > 9) | (theta <= low) | (theta >= high)


def _revived(
    coding: Coding, theta: FloatArray, information: FloatArray, guess: FloatArray
) -> FloatArray:
    """Put each parameter that has shrunk until it no longer matters back at its guess.

    It is searched for as a logarithm, and would have no gradient to return by. A time scale is
    left alone, since it matters the more as it shrinks.
    """
    lost = _covariance(coding, theta, information)[1] & coding.logarithms & (theta < guess)
    lost &= ~np.isin(coding.owners, [p.name for p in coding.free if p.time == 1])
    return np.where(np.isin(coding.owners, coding.owners[lost]), guess, theta)


def standard_errors(
    problem: Problem, theta: FloatArray, information: FloatArray, scales: Scales
) -> Values:
    """Apply the delta method to the parameters that the data determine, in the cube's units.

    Those are taken first, since one parameter may be a power in the unit of another.
    """
    inverse, loose = _covariance(problem.coding, theta, information)
    nudged = [
        from_cells(problem.coding.free, problem.values(theta + 1e-20j * row), scales)
        for row in np.eye(len(theta))
    ]
    errors = {}
    for name in nudged[0]:
        slopes = np.array([np.imag(values[name]) for values in nudged]) / 1e-20
        if not np.any(slopes[loose]):
            errors[name] = np.sqrt(np.einsum("i...,ij,j...->...", slopes, inverse, slopes)).tolist()
    return errors
