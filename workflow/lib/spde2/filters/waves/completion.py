"""Completing a frame for a filter that needs all of it, and how unsure the completed pixels are."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.ndimage import distance_transform_edt
from scipy.sparse.linalg import LinearOperator, cg

from spde2.models.wave_modes import WaveModes
from spde2.numerics.arrays import Field, Indices, Map, Mask, Power

OLD = 64  # frames unseen, after which a pixel's own past tells nothing
_ITERATIONS, _TOLERANCE = 20, 1e-2
_SHARES = 8  # into which a frame is counted, so that a few odd gaps leave the gains settled


@dataclass(frozen=True)
class Gaps:
    age: Indices  # frames with data since each pixel was seen
    unexplained: Map  # the share of the field's variance that this adds to a pixel's

    @classmethod
    def none(cls, window: tuple[int, ...]) -> "Gaps":
        return cls(np.full(window, OLD), np.zeros(window))


class Completion:
    def __init__(self, model: WaveModes) -> None:
        self.model, self.basis = model, model.basis

    def completed(self, values: Field, seen: Mask, precision: Power) -> Field:
        """An innovation on the padded grid, with its conditional mean wherever it was not seen."""
        if not seen.any():
            return np.zeros_like(values)
        if seen.all():
            return values
        return self._filled(np.where(self._padded(~seen), 0, values), seen, precision)

    def _filled(self, known: Field, seen: Mask, precision: Power) -> Field:
        """Replace the zeros in the gaps of `known` by their conditional mean:  Λᵤᵤvᵤ = −Λᵤₛvₛ."""
        gaps = np.broadcast_to(self._padded(~seen), known.shape)
        symbol = precision / precision.mean(axis=-1, keepdims=True)

        def whitened(unknown: Field, rest: Field) -> Field:
            rest[gaps] = unknown
            return self.basis.inverse(symbol * self.basis.forward(rest))[gaps]

        count = np.count_nonzero(gaps)
        operator = LinearOperator((count, count), lambda v: whitened(v, 0 * known), dtype=float)
        pull = whitened(np.zeros(count), known)
        known[gaps] = cg(operator, -pull, rtol=_TOLERANCE, maxiter=_ITERATIONS)[0]
        return known

    def _padded(self, mask: Mask) -> Mask:
        return self.basis.embed(mask.astype("f4")) > 0

    def after(self, gaps: Gaps, seen: Mask) -> tuple[Gaps, float]:
        """The gaps after this frame, and the share that it shows of the pixels seen lately.

        An unseen pixel is known as well as its own past or the nearest seen pixel would tell.
        """
        if not seen.any():
            return gaps, 0.0
        age = np.where(seen, 0, np.minimum(gaps.age + 1, OLD))
        if seen.all():
            return Gaps(age, np.zeros(seen.shape)), 1.0
        by_distance = np.interp(distance_transform_edt(~seen), *self._by_distance)
        share = seen.sum() / np.sum(age < self.model.coefficients.shape[-1])
        share = math.ceil(share * _SHARES) / _SHARES
        return Gaps(age, np.minimum(self._by_age[age], by_distance)), share

    @cached_property
    def _by_age(self) -> Map:
        """A forecast's share of the variance, by lead: q Σ|ψⱼ|² for the impulse response ψ."""
        dynamics, total = self.model.dynamics, self.model.total
        response = dynamics.continued(np.ones((len(dynamics.forcing), 1), complex), OLD - 1)
        added = total(dynamics.forcing * np.abs(response.T) ** 2).ravel()
        variance = total(self.model.autocovariance[:, 0].real).item()
        return np.concatenate([[0], np.cumsum(added) / variance, [1]])

    @cached_property
    def _by_distance(self) -> tuple[Map, Map]:
        """Distances, and 1 − ρ² for the highest correlation ρ at that distance or more."""
        covariance = self.basis.inverse(self.model.autocovariance.T.copy())
        best = np.max(np.square(covariance / covariance.flat[0]), axis=0).ravel()
        lags = np.meshgrid(*(scipy.fft.fftfreq(n, 1 / n) for n in self.basis.shape), indexing="ij")
        distance = np.linalg.norm(lags, axis=0).ravel()
        far_first = np.argsort(-distance)
        distances, first = np.unique(distance[far_first][::-1], return_index=True)
        return distances, 1 - np.maximum.accumulate(best[far_first])[::-1][first]
