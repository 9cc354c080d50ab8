"""The exact likelihood of a record with gaps, edges or stated noise, maximised by Fisher's scoring.

With A = HKHᵀ + R and w = A⁻¹y, the gradient of the negative log-likelihood is

    ½ tr(A⁻¹Aᵢ) − ½ wᵀAᵢw,    where Aᵢ = ∂A/∂θᵢ.

The trace is the expectation of the second term, so it is taken from m records that are simulated
with the same gaps (Stein, Chen and Anitescu, 2013). That leaves no bias, and multiplies the
estimate's variance by 1 + 1/m. All records get the same number of the solver's steps, so what
stopping early does to one term it does to the other. The curvature is the average information,
½ (Aᵢw)ᵀA⁻¹(Aⱼw) (Gilmour, Thompson and Cullis, 1995).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from spde2.data.grid import FloatArray
from spde2.errors import OperatorError
from spde2.filters.engines import engine_of
from spde2.filters.posterior import torus
from spde2.fitting.likelihood import Problem
from spde2.fitting.training import Training
from spde2.models.fitted import Fitted
from spde2.numerics.arrays import Field, Map, Spectrum
from spde2.numerics.basis import Basis
from spde2.numerics.completion import Completion
from spde2.numerics.mirrored import RecordNoise
from spde2.numerics.pointwise import inner
from spde2.numerics.prior import Noise, Prior

SIMULATIONS = 4  # m
_ENOUGH = 0.25  # in log-likelihood, of the last step: less than the simulations' own error
_ROUNDS = 16
_TOLERANCE, _MOST_STEPS = 1e-3, 60  # of the solver
_NUDGE = 1e-6  # of θ, for Aᵢ
_LONGEST_STEP = 1.0  # in any entry of θ, most of which are logarithms
_LEAST_RIDGE = 0.1  # holds back an entry that the data determine to no better than about 3


@dataclass(frozen=True)
class Scored:
    theta: FloatArray
    information: FloatArray  # the inverse of θ's covariance
    rounds: int
    gain: float  # what the last step was expected to gain

    @property
    def converged(self) -> bool:
        """Whether it is nearer to the optimum than the truth is, which lacks ½ an entry of θ."""
        return self.gain <= len(self.theta) / 2


def maximise(
    problem: Problem,
    training: Training,
    fitted: Callable[[FloatArray], Fitted],
    theta: FloatArray,
) -> Scored:
    """From a θ that is near. A step that gains nothing is halved.

    Where the model fits badly the last steps creep along a ridge, and they are not waited for.
    """
    low, high = problem.coding.bounds()  # which the search for the start may have passed a little
    bounds = np.array([np.minimum(low, theta), np.maximum(high, theta)])

    def at(theta: FloatArray, least: Basis | None) -> _Point:
        """The torus only grows, since another one means other random numbers."""
        basis = torus.around(fitted(theta), training.grid, training.dts)
        return _Point(
            basis if not least or basis.size > least.size else least, training, fitted, theta
        )

    here, longest, rounds = at(theta, None), _LONGEST_STEP, 1
    information, measured, earlier = here.information, theta, np.inf
    while True:
        step, gain = newton(here.theta, here.gradient, information, bounds, _LONGEST_STEP)
        last = np.clip(here.theta + step, *bounds)
        found = Scored(last, information / (1 + 1 / SIMULATIONS), rounds, gain)
        if not gain > _ENOUGH or (found.converged and gain > earlier / 2) or rounds == _ROUNDS:
            return found
        step, earlier = newton(here.theta, here.gradient, information, bounds, longest)[0], gain
        rounds += 1
        try:
            there = at(np.clip(here.theta + step, *bounds), here.basis)
        except OperatorError:  # the step has left the values at which the operator is stable
            longest = np.abs(step).max() / 2
            continue
        # By the trapezium rule, the loss has changed by the mean of the two slopes.
        if (here.gradient + there.gradient) @ (there.theta - here.theta) >= 0:
            longest = np.abs(step).max() / 2
            here = here if there.basis == here.basis else at(here.theta, there.basis)
            continue
        here, longest = there, min(2 * longest, _LONGEST_STEP)
        if np.abs(here.theta - measured).max() > _LONGEST_STEP / 4:
            information, measured = here.information, here.theta


def newton(
    theta: FloatArray,
    slope: FloatArray,
    information: FloatArray,
    bounds: FloatArray,
    longest: float,
) -> tuple[FloatArray, float]:
    """Levenberg's step, with the least ridge that keeps it this short, and its expected gain."""
    free = ~(((theta <= bounds[0]) & (slope > 0)) | ((theta >= bounds[1]) & (slope < 0)))
    step, curvature = np.zeros_like(theta), information[free][:, free]
    for ridge in _LEAST_RIDGE * 2.0 ** np.arange(60):
        step[free] = -np.linalg.solve(curvature + ridge * np.eye(len(curvature)), slope[free])
        if np.abs(step).max() <= longest:
            break
    return step, float(-step @ (slope + 0.5 * information @ step))


@dataclass(frozen=True)
class _Solved:
    """A record with its gaps filled."""

    filled: Spectrum  # u
    weights: Spectrum  # S⁻¹u, which is w on the seen pixels and zero elsewhere
    left: Field  # y − u on the seen pixels, which is Nw for their noise N beyond the floor


class _Point:
    """The likelihood's slope and curvature at one θ."""

    def __init__(
        self,
        basis: Basis,
        training: Training,
        fitted: Callable[[FloatArray], Fitted],
        theta: FloatArray,
    ) -> None:
        self.theta, self.basis, self._training, self._fitted = theta, basis, training, fitted
        self._prior, self._white = self._model(theta)
        relative = 1.0 if training.relative is None else np.square(training.relative)
        noise = Noise(np.where(np.isfinite(training.values), self._white * relative, np.inf))
        self._further: Map = np.where(noise.seen, noise.variance - noise.floor, 0)  # N
        self._completion = completion = Completion(self._prior, noise)
        data = completion.filled(training.values, completion.settled(_TOLERANCE, _MOST_STEPS))
        self._steps, self._data = completion.iterations, self._solved(training.values, data)

    @cached_property
    def gradient(self) -> FloatArray:
        records, completion = [self._data], self._completion
        values = self._training.values
        for number in range(SIMULATIONS):  # with the same numbers at every θ, and in any units
            white = [RecordNoise(values, self.basis, number)] * len(values)
            records.append(self._solved(self._prior.simulate(completion.noise, white).observed))
        shares = np.array([-1, *[1 / SIMULATIONS] * SIMULATIONS])
        pulls = [self._prior.covariance_times(each.weights)[0] for each in records]
        slopes = np.empty(len(self.theta))
        for i in range(len(self.theta)):
            derivative = self._derivative(i)
            forms = []
            for record, pull in zip(records, pulls, strict=True):
                even, uneven = derivative(record, pull)
                forms.append(
                    self._dot(record.weights, even) + self._uneven_dot(record.left, uneven)
                )
            slopes[i] = self._half * shares @ forms
        return slopes

    @cached_property
    def information(self) -> FloatArray:
        pull, solved = self._prior.covariance_times(self._data.weights)[0], []
        for i in range(len(self.theta)):
            even, uneven = self._derivative(i)(self._data, pull)
            solved.append(self._solved(self._prior.on_window(even) + uneven))
        information = np.empty((len(solved), len(solved)))
        for (j, b), (i, a) in combinations_with_replacement(enumerate(solved), 2):
            form = self._dot(a.filled, b.weights) + self._uneven_dot(a.left, b.left)
            information[i, j] = information[j, i] = self._half * form
        return information

    def _derivative(self, index: int) -> Callable[[_Solved, Spectrum], tuple[Spectrum, Field]]:
        """Aᵢw from a record and its Kw, as the parts of S on the torus and of N on the window."""
        prior, white = self._model(self.theta + _NUDGE * (np.arange(len(self.theta)) == index))
        louder = (white / self._white - 1) / _NUDGE
        coloured = (prior.coloured_noise - self._prior.coloured_noise) / _NUDGE
        noise = louder * self._completion.noise.floor + coloured

        def times(record: _Solved, pull: Spectrum) -> tuple[Spectrum, Field]:
            signal = (prior.covariance_times(record.weights)[0] - pull) / _NUDGE
            return signal + noise * record.weights, louder * record.left

        return times

    def _model(self, theta: FloatArray) -> tuple[Prior, float]:
        """The field's prior at θ, and the variance of the white noise."""
        fitted, training = self._fitted(theta), self._training
        prior = engine_of(fitted).prior(self.basis, training.grid, training.dts)
        return prior.of_the_field(), fitted.params["obs_variance"] / fitted.scales.field**2

    def _solved(self, values: Field, filled: Field | None = None) -> _Solved:
        completion = self._completion
        if filled is None:
            filled = completion.filled(values, lambda gains: len(gains) >= self._steps)
        left = np.where(self._further > 0, values - filled[self.basis.inside], 0)
        spectra = self.basis.forward(filled).astype(complex)
        return _Solved(spectra, completion.weights(spectra), left)

    @property
    def _half(self) -> float:
        """A complex value's density has no ½."""
        return 0.5 if self.basis.real else 1.0

    def _dot(self, a: Spectrum, b: Spectrum) -> float:
        """The inner product of the fields that these spectra stand for."""
        return self.basis.size * inner(a * self._prior.share, b)

    def _uneven_dot(self, a: Field, b: Field) -> float:
        """aᵀN⁻¹b"""
        return (
            inner(a / (self._further + 1e-300), b) if self._training.relative is not None else 0.0
        )
