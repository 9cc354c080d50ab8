"""The scale on which a skewed quantity is Gaussian, and the way back to its own units."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from spde2.data.grid import FloatArray

POWERS = {"linear": 1.0, "sqrt": 0.5, "log": 0.0}


class Gaussian(NamedTuple):
    """The moments of a field z and its rate ż."""

    field: FloatArray
    rate: FloatArray
    field_variance: FloatArray
    rate_variance: FloatArray
    covariance: FloatArray


@dataclass(frozen=True)
class Scale:
    """Box and Cox's  z = p + p ((y/p)^λ − 1)/λ  between two knees, and straight beyond them.

    λ is 1, ½ or 0. z has the value and the slope of y at the pivot p, so parameters keep the data's
    units. The knees give zero, a negative reading and a new record a place on the scale.
    """

    name: str = "linear"
    pivot: float = 1.0
    low: float = 1.0
    high: float = 1.0

    def __post_init__(self) -> None:
        if self.name not in POWERS or not 0 < self.low <= self.pivot <= self.high:
            raise ValueError("its scale is none of ours")

    def forward(self, y: FloatArray) -> FloatArray:
        bent = np.clip(y, self.low, self.high)
        z = self.pivot * (1 + special.boxcox(bent / self.pivot, POWERS[self.name]))
        return np.asarray(z + self.slope(y) * (y - bent))

    def slope(self, y: FloatArray) -> FloatArray:
        """dz/dy"""
        return (np.clip(y, self.low, self.high) / self.pivot) ** (POWERS[self.name] - 1)

    def inverse(self, z: FloatArray) -> FloatArray:
        if self.name == "linear":
            return z
        bent = np.clip(z, *self.forward(np.array([self.low, self.high])))
        y = self.pivot * special.inv_boxcox(bent / self.pivot - 1, POWERS[self.name])
        return np.asarray(y + (z - bent) / self.slope(y))

    def mean(self, z: FloatArray, noise: FloatArray) -> FloatArray:
        """The mean of y, where z is read with noise of this variance."""
        if self.name == "linear":
            return z
        return np.asarray(sum(w * self.inverse(z + x * np.sqrt(noise)) for x, w in _rule(3)))

    def expected(self, mean: FloatArray, variance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance of y, from those of z."""
        zero = np.zeros(mean.shape)
        found = self.moments(Gaussian(mean, zero, variance, zero, zero), zero)
        return found.field.copy(), found.field_variance

    def moments(self, z: Gaussian, noise: FloatArray) -> Gaussian:
        """Those of `mean` and of its rate, by Gauss–Hermite quadrature. No covariance is given."""
        if self.name == "linear":
            return z
        sd = np.sqrt(z.field_variance)
        tied = z.covariance / np.where(sd > 0, sd, np.inf)
        free, centre = np.maximum(z.rate_variance - tied**2, 0), self.mean(z.field, noise)
        sums = np.zeros((4, *z.field.shape))
        for node, weight in _rule(9):
            value = slope = np.zeros(())
            for x, w in _rule(3):
                y = self.inverse(z.field + node * sd + x * np.sqrt(noise))
                value, slope = value + w * (y - centre), slope + w / self.slope(y)
            rate = slope * (z.rate + node * tied)
            sums += weight * np.array([value, rate, value**2, rate**2 + slope**2 * free])
        spreads = np.maximum(sums[2:] - sums[:2] ** 2, 0)
        return Gaussian(centre + sums[0], sums[1], spreads[0], spreads[1], np.nan * sd)

    def rate(self, z: FloatArray, rate: FloatArray, noise: FloatArray) -> FloatArray:
        """That of `mean`, where z changes at this one."""
        slopes = (w / self.slope(self.inverse(z + x * np.sqrt(noise))) for x, w in _rule(3))
        return np.asarray(rate * sum(slopes))


@cache
def _rule(count: int) -> list[tuple[float, float]]:
    """Nodes and weights for a mean over the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return list(zip(nodes, weights / weights.sum(), strict=True))
