"""The prediction error of an `Observer`, and its gradient by the maps.

    loss = ½ Σ (w e² + trust · mean over modes of log S),    e = S^−½ v

It is the negative log-likelihood where the observer is the best filter, and then w = trust = 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.medium.observer import Observer, Pattern, Trace
from spde2.filters.medium.propagator import Propagator
from spde2.models.kriging import Canvas
from spde2.models.medium import FORMS, Maps
from spde2.models.spectral import Spectral
from spde2.numerics.arrays import Field, Map, Power

_LIMITS = np.array([(-2.0, 1.5), (-4.0, 5.0)])  # of log c/c̄ and of log √q


@dataclass(frozen=True)
class Sample:
    """The frames to fit, standardised. Maps are (T, *torus)."""

    values: Field  # zero where unseen
    pattern: Pattern
    noise: Map  # each pixel's variance over the model's R
    canvas: Canvas
    spectral: Callable[[FloatArray], Spectral]  # the even medium at θ


@dataclass(frozen=True)
class Weights:
    precision: Map  # w, (T, *torus)
    trust: Map
    heeded: Map  # (2, *window): how far the evidence on each map counts, from 0 to 1


_EVEN = Weights(*np.ones((3, 1)))


@dataclass(frozen=True)
class Point:
    """A sample under one medium."""

    sample: Sample
    theta: FloatArray
    logs: Map  # (2, *canvas): log c/c̄ and log √q
    form: str = FORMS[0]
    weights: Weights = _EVEN
    pace: float = 0.0  # the propagator's, which a difference quotient must not change

    @property
    def maps(self) -> Maps:
        """Over the window."""
        speed, size = np.clip(self.logs[self.sample.canvas.basis.inside].T, *_LIMITS.T).T
        return Maps(np.exp(2 * speed), np.exp(2 * size), self.form)

    @cached_property
    def observer(self) -> Observer:
        spectral = self.sample.spectral(self.theta)
        maps = self.maps.astype(self.sample.values.dtype).extended(spectral.basis)
        return Observer(Propagator(spectral, maps, self.pace), self.sample.pattern)

    @cached_property
    def trace(self) -> Trace:
        return self.observer.forward(self.sample.values, tape=not self.pace)

    @cached_property
    def residuals(self) -> Field:
        """e"""
        return self._whitened(self.trace.innovations)

    @property
    def log_variances(self) -> Power:
        """log S, (T, M)"""
        return np.log(self.observer.gains[0].variances)

    @property
    def counts(self) -> Power:
        """How often each log S counts."""
        seen = self.weights.trust.reshape(len(self.weights.trust), -1).sum(axis=1, dtype=float)
        return np.outer(seen, self.observer.propagator.spectral.share)

    @cached_property
    def loss(self) -> float:
        squares = np.sum(self.weights.precision * self.residuals**2, dtype=float)
        total = squares + np.sum(self.counts * self.log_variances)
        return float(np.nan_to_num(total / 2, nan=np.inf))

    @cached_property
    def score(self) -> Map:
        """−∂loss/∂`logs`"""
        total = self.scores(self.weights.precision * self.residuals).sum(axis=1, dtype=float)
        return self.sample.canvas.basis.embed(total * self.weights.heeded)

    def scores(self, slopes: Field) -> Map:
        """(2, T, *window): minus the gradient of Σ slopes · e by `logs`, frame by frame.

        What the speed does to the gain is left out, since the innovations say nothing of it there.
        """
        observer = self.observer
        pulls = observer.backward(self._whitened(slopes), tape=self.trace.tape)
        by_speed = 2 * observer.propagator.maps.ratio * pulls.ratio  # as m = (c/c̄)²
        both = by_speed, pulls.forcing * self.trace.innovations
        return -np.array([each[observer.basis.inside] for each in both])

    def weighted(self, weights: Weights) -> "Point":
        """With other weights, and without filtering again."""
        other = replace(self, weights=weights)
        vars(other).update(observer=self.observer, trace=self.trace, residuals=self.residuals)
        return other

    def _whitened(self, values: Field) -> Field:
        return self.observer.basis.convolve(values, self.observer.gains[0].variances ** -0.5)
