"""From nothing to the optimum: starting values, EM steps, and as many modes as are worth having."""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde2.data.grid import FloatArray
from spde2.models.base import Survey
from spde2.models.network import LAYERS, TRAITS, Lattice, Plane
from spde2.models.parameters import Values
from spde2.stations.estimate import SAMPLE, Estimation, Point
from spde2.stations.tuning import TUNING

MOST_MODES = 800
_MODES_A_STATION = 8  # beyond which a network can tell nothing of further ones
_ITERATIONS = 12  # of an M step
_MOST_STEPS = 12
_WIDEST = 4.0  # margin, in lengths of the window
_CLEAR = 3.0  # a gain in log-likelihood
_A_STATION = 0.25  # of a parameter: its traits need not settle as closely as the network's
_CONVERGED = 0.5  # a step's gain for each parameter, which is what the true values lack
_UNDETERMINED = 1.0  # the standard error of an entry of θ, above which none is stated
# In cells and steps. Variances are shares of that within the stations, or of that between them.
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
    "lasting_variance": 0.6,
    "lasting_range": 2.0,
    "offset_variance": 0.3,
    "elevation_share": 0.05,
}
# The local layer may also stand for weather that is broad, and new in every frame.
_BROAD = {"local_variance": 0.4, "local_range": 10.0, "local_time": 0.4, "local_damping": 4.0}


@dataclass(frozen=True)
class Optimum:
    point: Point
    lattice: Lattice
    steps: int
    converged: bool


def search(estimation: Estimation, plane: Plane, most_steps: int | None) -> Optimum:
    """The modes are doubled, and later the margin, for as long as that pays."""
    count, margin, size = TUNING.fewest_modes, TUNING.margin, len(estimation.cells)
    estimation.modes = Lattice.of(plane, count, margin).modes
    scout = estimation.sample(SAMPLE)
    point, estimation.anchor = _start(scout), scout.anchor
    estimation.fill(point)
    # The traits wait for the modes, lest they take up what those lack.
    point = _step(estimation, point, traits=False).point
    # Each tile of a large network has all the modes, and sees only a part of their window.
    most = min(MOST_MODES // min(len(estimation.blocks), 2), _MODES_A_STATION * size)
    worth, grown = max(TUNING.worth * estimation.count, _CLEAR), True
    while grown and 2 * count <= most:
        finer = Lattice.of(plane, 2 * count, margin)
        point, _, grown = _step(estimation, point, False, finer, worth)
        count *= 1 + grown
    steps, gain, grown = 0, np.inf, True
    enough = _CONVERGED * (len(point.theta) + size * _A_STATION)
    while gain > enough and steps < (most_steps or _MOST_STEPS):
        # A wider margin costs nothing, so any clear gain will do.
        tries = grown and steps > 0 and 2 * margin <= _WIDEST
        wider = Lattice.of(plane, count, 2 * margin) if tries else None
        point, gain, widened = _step(estimation, point, True, wider, _CLEAR)
        steps, margin, grown = steps + 1, margin * (1 + widened), widened or steps == 0
    return Optimum(point, Lattice.of(plane, count, margin), steps, gain <= enough)


class Step(NamedTuple):
    point: Point
    gain: float
    on_rival: bool


def _step(
    estimation: Estimation,
    start: Point,
    traits: bool,
    rival: Lattice | None = None,
    worth: float = 0.0,
) -> Step:
    """One of EM. It moves to a `rival` lattice if the same search there ends `worth` higher."""
    trial = copy(estimation)
    found = Step(*estimation.maximise(start, _ITERATIONS, traits), on_rival=False)
    if rival is not None:
        trial.modes = rival.modes
        moved = trial.maximise(start, _ITERATIONS, traits)[0]
        trial.spreads = estimation.spreads
        if (lead := estimation.loss(found.point) - trial.loss(moved)) > worth:
            found, estimation.modes = Step(moved, found.gain + float(lead), True), trial.modes
    estimation.fill(found.point)
    return found


def _start(estimation: Estimation) -> Point:
    """The best of the model's families of guesses, each after a short search."""
    model, modes = estimation.model, estimation.modes
    radius = np.linspace(0.1, modes.radius.max(), 8)
    shape = [(1 + (3 * each) ** 2) ** -2.0 for each in (radius, modes.radius)]
    survey = Survey(radius, 0.6 * shape[0] / (shape[1] @ modes.weight), 0.02, np.zeros(model.ndim))
    guesses = list(model.guesses(survey))
    starts = [*((family, _START) for family in guesses), (guesses[-1], _START | _BROAD)]

    def encoded(values: Values) -> FloatArray:
        for each in model.parameters:
            if each.field:  # a variance
                lasts = each.name in ("lasting_variance", LAYERS["lasting"])
                values[each.name] *= estimation.between if lasts else estimation.within
        return estimation.coding.encode(values)

    families = [[encoded(guess | rest) for guess in family] for family, rest in starts]
    even = np.zeros((len(TRAITS), len(estimation.cells)))

    def loss(theta: FloatArray) -> float:
        estimation.anchor = theta
        return float(estimation.loss(Point(theta, even)))

    estimation.fill(Point(families[-2][len(families[-2]) // 2], even))
    ends = []
    for family in families:
        estimation.anchor = min(family, key=loss)
        point = Point(estimation.anchor, even)
        for _ in range(2):
            point = estimation.maximise(point, _ITERATIONS * 2 // 3, traits=False)[0]
        ends.append((estimation.loss(point), estimation.anchor, point))
    _, estimation.anchor, point = min(ends, key=lambda end: end[0])
    return point


def standard_errors(estimation: Estimation, point: Point) -> Values:
    """From Fisher's information, less the gaps' share of it, by the delta method.

    Blocks see the same long waves, so the information is that of one of them.
    """
    theta, owners = point.theta, estimation.coding.owners
    information = estimation.information(point) * estimation.seen.mean() / len(estimation.blocks)
    covariance = np.linalg.inv(information + TUNING.pull * np.eye(len(theta)))
    covariance *= estimation.inflation
    moved = [estimation.values(theta + nudge) for nudge in 1e-6 * np.eye(len(theta))]
    values, found = estimation.values(theta), {}
    for name in dict.fromkeys(map(str, owners)):
        if (covariance.diagonal()[owners == name] < _UNDETERMINED**2).all():
            slopes = np.array([np.subtract(each[name], values[name]) / 1e-6 for each in moved])
            found[name] = np.sqrt(np.einsum("i...,ij,j...->...", slopes, covariance, slopes))
    return found
