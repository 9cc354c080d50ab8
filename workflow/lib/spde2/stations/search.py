"""From nothing to the optimum: starting values, EM steps, and as many modes as are worth having."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from spde2.data.grid import FloatArray
from spde2.models.base import Survey
from spde2.models.network import TRAITS, Lattice, Plane
from spde2.models.parameters import Values
from spde2.stations.estimate import Estimation, Point
from spde2.stations.tuning import TUNING

MOST_MODES = 800
_MODES_A_STATION = 8  # beyond which a network can tell nothing of further ones
_SCOUTS = 56  # stations on which starting values are compared
_ITERATIONS = 12  # of an M step
_MOST_STEPS = 12
_CONVERGED = 0.5  # a step's gain for each parameter, which is what the true values lack
_UNDETERMINED = 1.0  # the standard error of an entry of θ, above which none is stated
# For a field of unit variance, in cells and steps.
_START = {
    "local_variance": 0.1,
    "local_range": 1.0,
    "local_time": 2.0,
    "local_damping": 1.0,
    "site_variance": 0.03,
    "slow_variance": 0.1,
    "slow_range": 3.0,
    "error_variance": 0.03,
    "slow_time": 20.0,
    "lasting_variance": 0.1,
    "lasting_range": 2.0,
    "offset_variance": 0.05,
}


@dataclass(frozen=True)
class Optimum:
    point: Point
    lattice: Lattice
    steps: int
    converged: bool


def search(estimation: Estimation, plane: Plane, most_steps: int | None) -> Optimum:
    count = TUNING.fewest_modes
    lattice = Lattice.of(plane, count, TUNING.margin)
    estimation.modes = lattice.modes
    scout = estimation.sample(_SCOUTS)
    point, steps, gain = _start(scout), 0, np.inf
    estimation.anchor = scout.anchor
    enough = _CONVERGED * (len(point.theta) + point.deviations.size / len(TRAITS))
    worth = max(TUNING.worth * estimation.count, enough)
    # Each tile of a large network has all the modes, and sees only a part of their window.
    most = min(
        MOST_MODES // min(len(estimation.blocks), 2), _MODES_A_STATION * len(estimation.cells)
    )
    while gain > enough and steps < (most_steps or _MOST_STEPS):
        estimation.fill(point)
        # The traits wait until the lattice is settled, lest they take up what it lacks.
        while steps == 0 and 2 * count <= most:
            point = estimation.maximise(point, _ITERATIONS, traits=False)[0]
            finer, trial = Lattice.of(plane, 2 * count, TUNING.margin), copy(estimation)
            trial.modes = finer.modes
            moved = trial.maximise(point, _ITERATIONS, traits=False)[0]
            if estimation.loss(point) - trial.loss(moved) < worth:
                break
            point, count, lattice, estimation.modes = moved, 2 * count, finer, finer.modes
            estimation.fill(point)
        point, gain = estimation.maximise(point, _ITERATIONS)
        steps += 1
    estimation.fill(point)
    return Optimum(point, lattice, steps, gain <= enough)


def _start(estimation: Estimation) -> Point:
    """The best of the model's families of guesses, each after a short search."""
    model, modes = estimation.model, estimation.modes
    radius = np.linspace(0.1, modes.radius.max(), 8)
    shape = [(1 + (3 * each) ** 2) ** -2.0 for each in (radius, modes.radius)]
    survey = Survey(radius, 0.6 * shape[0] / (shape[1] @ modes.weight), 0.02, np.zeros(model.ndim))
    families = [
        [estimation.coding.encode(guess | _START) for guess in family]
        for family in model.guesses(survey)
    ]
    even = np.zeros((len(TRAITS), len(estimation.cells)))

    def loss(theta: FloatArray) -> float:
        estimation.anchor = theta
        return float(estimation.loss(Point(theta, even)))

    estimation.fill(Point(families[-1][len(families[-1]) // 2], even))
    ends = []
    for family in families:
        estimation.anchor = min(family, key=loss)
        point = estimation.maximise(Point(estimation.anchor, even), _ITERATIONS, traits=False)[0]
        ends.append((estimation.loss(point), estimation.anchor, point))
    _, estimation.anchor, point = min(ends, key=lambda end: end[0])
    return point


def standard_errors(estimation: Estimation, point: Point) -> Values:
    """From Fisher's information, less the gaps' share of it, by the delta method.

    Blocks see the same long waves, so the information is that of one of them.
    """
    theta, owners = point.theta, estimation.coding.owners
    information = estimation.information(point, 2) * estimation.seen.mean() / len(estimation.blocks)
    covariance = np.linalg.inv(information + TUNING.pull * np.eye(len(theta)))
    covariance *= estimation.inflation
    moved = [estimation.values(theta + nudge) for nudge in 1e-6 * np.eye(len(theta))]
    values, found = estimation.values(theta), {}
    for name in dict.fromkeys(map(str, owners)):
        if (covariance.diagonal()[owners == name] < _UNDETERMINED**2).all():
            slopes = np.array([np.subtract(each[name], values[name]) / 1e-6 for each in moved])
            found[name] = np.sqrt(np.einsum("i...,ij,j...->...", slopes, covariance, slopes))
    return found
