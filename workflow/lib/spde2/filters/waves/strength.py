"""How strong the forcing is at each place, judged by the innovations near it and just before."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import softmax

from spde2.filters.waves.tuning import TUNING
from spde2.numerics.arrays import Field, Map, Mask


@dataclass(frozen=True)
class Evidence:
    """Sums over the seen pixels around each one, fading with distance and with age."""

    deviance: Map  # (strengths, *window): −2 log likelihood
    energy: Map  # squared whitened innovations
    count: Map

    @classmethod
    def none(cls, strengths: int, window: tuple[int, ...]) -> "Evidence":
        return cls(np.zeros((strengths, *window)), np.zeros(window), np.zeros(window))

    @classmethod
    def of(cls, whitened: Field, log_variance: Map, seen: Mask, past: "Evidence") -> "Evidence":
        """One frame's evidence, from each strength's whitened innovation and mean log S."""
        squares = np.square(whitened)
        student = (TUNING.freedom + 1) * np.log1p(squares / TUNING.freedom)
        deviance = _around(seen * (student + log_variance))
        energy = np.sum(softmax(-0.5 * (past.deviance + deviance), axis=0) * squares, axis=0)
        return cls(deviance, *_around(seen * np.array([energy, np.ones_like(energy)])))

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(
            self.deviance + other.deviance, self.energy + other.energy, self.count + other.count
        )

    def faded(self, frames: float) -> "Evidence":
        kept = np.exp(-frames / TUNING.memory)
        return Evidence(kept * self.deviance, kept * self.energy, kept * self.count)

    @property
    def weights(self) -> Map:
        """The probability of each strength."""
        return np.asarray(softmax(-0.5 * self.deviance, axis=0))

    @property
    def misfit(self) -> Map:
        """The variance found over that expected: it covers strengths between and beyond these."""
        return (self.energy + 1) / (self.count + 1)


def log_density(whitened: Field, log_variance: Map, past: Evidence) -> Map:
    """The log density of each pixel's innovation, under the mixture that the past expected."""
    misfit = past.misfit
    each = -0.5 * (np.square(whitened) / misfit + log_variance + np.log(2 * np.pi * misfit))
    prior = -0.5 * past.deviance
    return np.asarray(np.logaddexp.reduce(each + prior) - np.logaddexp.reduce(prior))


def _around(maps: Map) -> Map:
    """Sums under a Gaussian of height 1, over all axes but the first."""
    ndim = maps.ndim - 1
    mean = gaussian_filter(maps, TUNING.radius, mode="constant", axes=range(1, maps.ndim))
    return np.asarray(mean * (2 * np.pi * TUNING.radius**2) ** (ndim / 2))
