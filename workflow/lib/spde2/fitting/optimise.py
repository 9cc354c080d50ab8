"""Minimising a likelihood: L-BFGS in whitened coordinates, or the paper's Adam."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
from autograd import value_and_grad

from spde2.data.grid import FloatArray
from spde2.fitting.likelihood import Likelihood, Problem
from spde2.fitting.tuning import TUNING

ADAM_RATE = 1e-3
TOLERANCE = 0.01  # converged when Newton's step would gain less log-likelihood than this
_ROUND = 25  # iterations between two whitenings
_WALL = 1e3  # stiffness of the penalty beyond a parameter's limits
_FLAT = 0.25  # the least curvature that a direction is taken to have
_HUGE = 1e300


@dataclass(frozen=True)
class Optimum:
    theta: FloatArray
    loss: float
    iterations: int
    gain: float  # what Newton's step would still gain
    gradient: FloatArray

    @property
    def converged(self) -> bool:
        return bool(self.gain < TOLERANCE)


@dataclass(frozen=True)
class Anchored:
    """A likelihood with a weak pull towards where a search began.

    Far from the optimum, a first step can throw a parameter to where it no longer matters, such
    as a variance of nothing, and no gradient would bring it back.
    """

    inner: Likelihood
    anchor: FloatArray

    @property
    def problem(self) -> Problem:
        return self.inner.problem

    def __call__(self, theta: FloatArray) -> tuple[float, FloatArray]:
        (loss, gradient), away = self.inner(theta), theta - self.anchor
        return loss + 0.5 * TUNING.pull * float(away @ away), gradient + TUNING.pull * away

    def information(self, theta: FloatArray) -> FloatArray:
        return self.inner.information(theta) + TUNING.pull * np.eye(len(theta))


Loss = Likelihood | Anchored


def bounded(likelihood: Loss, theta: FloatArray) -> tuple[float, FloatArray]:
    """The loss and its gradient, with a soft wall at the limits and a cliff at overflow."""
    low, high = likelihood.problem.coding.bounds()
    inside = np.clip(theta, low - 1, high + 1)
    excess = theta - np.clip(theta, low, high)
    with np.errstate(all="ignore"):
        loss, gradient = likelihood(inside)
    if not (np.isfinite(loss) and np.isfinite(gradient).all()):
        return _HUGE, np.zeros_like(theta)
    problem = likelihood.problem
    if problem.aliasing(inside) > 0:
        penalty, slope = value_and_grad(problem.aliasing)(inside)
        loss, gradient = loss + _WALL * penalty, gradient + _WALL * slope
    return loss + 0.5 * _WALL * float(excess @ excess), gradient * (
        inside == theta
    ) + _WALL * excess


def whitening(curvature: FloatArray) -> FloatArray:
    """W such that Wᵀ curvature W is the identity, but for flat directions."""
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature, posinf=0.0, neginf=0.0))
    return vectors / np.sqrt(np.maximum(np.abs(values), _FLAT))


def lbfgs(
    likelihood: Loss, theta: FloatArray, iterations: int, tolerance: float = TOLERANCE / 10
) -> Optimum:
    """Rounds of L-BFGS, each in coordinates whitened by the scores at its start."""
    used, (loss, gradient) = 0, bounded(likelihood, theta)
    while True:
        with np.errstate(all="ignore"):
            scaling = whitening(likelihood.information(theta) + _wall_curvature(likelihood, theta))
        gain = 0.5 * float(np.sum((gradient @ scaling) ** 2))
        if used >= iterations or gain < tolerance:
            return Optimum(theta, loss, used, gain if loss < _HUGE else np.inf, gradient)
        before, budget = loss, min(_ROUND, iterations - used)
        theta, loss, gradient, taken = _round(
            likelihood, (theta, loss, gradient), scaling, budget, tolerance
        )
        used += max(taken, 1)
        if before - loss < tolerance:
            return Optimum(theta, loss, used, min(gain, before - loss) if taken else gain, gradient)


def _round(
    likelihood: Loss,
    start: tuple[FloatArray, float, FloatArray],
    scaling: FloatArray,
    iterations: int,
    tolerance: float,
) -> tuple[FloatArray, float, FloatArray, int]:
    origin, level, slope = start
    best = [start]

    def objective(z: FloatArray) -> tuple[float, FloatArray]:
        if not z.any():
            return 0.0, slope @ scaling
        theta = origin + scaling @ z
        loss, gradient = bounded(likelihood, theta)
        if loss < best[0][1]:
            best[0] = (theta, loss, gradient)
        # A line search cannot interpolate towards overflow; show it a steep but finite rise.
        return min(loss - level, 1e3 * (1 + abs(level))), gradient @ scaling

    options = {"maxiter": iterations, "ftol": 0, "gtol": np.sqrt(tolerance / len(origin))}
    result = scipy.optimize.minimize(
        objective,
        np.zeros_like(origin),
        jac=True,
        method="L-BFGS-B",
        options=options | {"maxcor": 25},
    )
    return (*best[0], result.nit)


def adam(likelihood: Loss, theta: FloatArray, iterations: int) -> Optimum:
    """Kingma and Ba's method with their default moments, at the paper's rate."""
    first, second = np.zeros_like(theta), np.zeros_like(theta)
    found = lbfgs(likelihood, theta, 0)
    for count in range(1, iterations + 1):
        gradient = bounded(likelihood, theta)[1]
        first += 0.1 * (gradient - first)
        second += 0.001 * (gradient**2 - second)
        size = np.sqrt(second / (1 - 0.999**count)) + 1e-8
        theta = theta - ADAM_RATE * first / (1 - 0.9**count) / size
        if count % 100 == 0 or count == iterations:
            state = lbfgs(likelihood, theta, 0)  # takes no step: only measures what is left
            found = Optimum(theta, state.loss, count, state.gain, state.gradient)
            if found.converged:
                break
    return found


def hessian(likelihood: Loss, theta: FloatArray) -> FloatArray:
    """Difference the gradient along directions in which the loss is about round."""
    with np.errstate(all="ignore"):
        scaling = whitening(likelihood.information(theta))
    centre, step = bounded(likelihood, theta)[1], 0.02
    slopes = [bounded(likelihood, theta + step * column)[1] - centre for column in scaling.T]
    whitened = np.array(slopes) @ scaling / step
    values, vectors = np.linalg.eigh((whitened + whitened.T) / 2)
    root = np.linalg.solve(scaling.T, vectors * np.sqrt(np.maximum(values, 1e-4)))
    return root @ root.T


def polished(best: Optimum, curvature: FloatArray) -> FloatArray:
    """Take the last Newton step, after which θ no longer depends on where the search stopped."""
    scaling = whitening(curvature)
    step = best.gradient @ scaling
    return best.theta - scaling @ step if step @ step / 2 < TOLERANCE else best.theta


def _wall_curvature(likelihood: Loss, theta: FloatArray) -> FloatArray:
    low, high = likelihood.problem.coding.bounds()
    return np.diag(_WALL * ((theta < low) | (theta > high)))
