"""Adaptive noise: how noisy each pixel is, and how lively the field is there, learned as we go.

Large innovations v have two causes, which call for opposite gains. They are told apart by d,
the error of the forecast that believes the last frame entirely. Under noise, filtering pays and
|d| exceeds |v|; under real change it does not. What noise does not explain is put down to the
field, as a local factor on its covariance.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spde2.inference.blur import SPLINE, TRIANGLE, blur

OUTLIER = 4.0  # standard deviations from which a lone pixel is discounted
_MEMORY = 0.8  # the weight that the past keeps when a pixel is seen again
_MEMORY_UNSEEN = 0.95
_PRIOR = 0.02  # frames' worth of belief in the level of the wider neighbourhood
_LEAST_NOISE = 0.01  # as a share of the innovation's variance
_LEAST_LEVEL = 1e-4  # of the model's own
_OWN = 0.3  # the share of the field's error that a pixel's neighbours cannot reveal


@dataclass(frozen=True)
class Levels:
    """Factors on the model's variances, for each pixel."""

    noise: Any
    field: Any
    rate: Any


def tallied(sums: Any, seen: Any, terms: tuple[Any, ...]) -> Any:
    """Fading sums of v² over its expected value, of 1, and of standardised |v| and |d|."""
    sums = sums * np.where(seen, _MEMORY, _MEMORY_UNSEEN).astype(sums.dtype)
    for total, term in zip(sums, terms, strict=True):
        total += term
    return sums


def levels(sums: Any, noise_share: Any, wrap: bool) -> Levels:
    """`noise_share` is the part of the innovation's variance that the model calls noise."""
    ndim = sums.ndim - 1
    near = blur(sums[:2], 1, TRIANGLE, wrap, ndim)
    wide = blur(blur(near, 1, SPLINE, wrap, ndim), 2, SPLINE, wrap, ndim)
    around = (wide[0] + 1e-3) / (wide[1] + 1e-3)
    total = np.maximum((near[0] + _PRIOR * around) / (near[1] + _PRIOR), _LEAST_LEVEL)
    filtered, believed = blur(sums[2:], 1, SPLINE, wrap, ndim)
    # If noise has the share θ, then d²/v² − 1 = θ²/(θ + (1 − θ) own).
    excess = np.maximum((believed / (filtered + 1e-9)) ** 2 - 1, 0)
    half = excess * (1 - _OWN) / 2
    share = half + np.sqrt(half * half + excess * _OWN)
    share = np.clip((filtered * share + 0.1 * noise_share) / (filtered + 0.1), _LEAST_NOISE, 1)
    # Where noise rules, the field's part is a small difference of large numbers: believe it
    # only as far as it exceeds its own sampling error.
    doubt = 0.05 + 4 / (3.6**ndim * (filtered + 0.1))
    belief = (1 - share) ** 4 / ((1 - share) ** 4 + (doubt * share) ** 2)
    assumed = np.minimum(total, 1) * (1 - noise_share)
    field = belief * total * (1 - share) + (1 - belief) * assumed
    noise = (total - field) / noise_share
    field = np.maximum(field / np.maximum(1 - noise_share, 1e-6), _LEAST_LEVEL)
    # A pixel that jumps about says little of the rate: that is no livelier than around it.
    calm = 1 / blur(blur(1 / field, 1, SPLINE, wrap), 2, SPLINE, wrap)
    return Levels(noise, field, np.minimum(field, 2 * calm))


def outlier_factor(innovation: Any, seen: Any, variance: Any, wrap: bool) -> Any:
    """≥ 1: how many times its variance a pixel deserves that stands out from its neighbours.

    Change that neighbours share is never an outlier, so that a new plume is followed at once.
    """
    square = np.abs(innovation) ** 2 / variance
    if not square.max() > OUTLIER**2:
        return np.ones_like(square)
    ndim, own = square.ndim, 0.5**square.ndim
    # A mean of logarithms, so that one outlier does not excuse the next.
    logs = np.array([np.log1p(square) * seen, seen], square.dtype)
    others = blur(logs, 1, TRIANGLE, wrap, ndim) - own * logs
    usual = np.maximum(np.expm1(others[0] / np.maximum(others[1], 1e-3)), 1)
    return np.maximum(square / (OUTLIER**2 * usual), 1) ** 2
