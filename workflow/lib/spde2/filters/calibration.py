"""Forecast variances corrected by the errors that the forecasts made on the fitted frames.

A pixel's recent errors are a noisy guide to its next ones, and a worse one at longer leads,
where a misplaced edge matters more. So at each lead the log variance is regressed on the pixel's
own, on its neighbourhood's and on the forecast's steepness, such that the Gaussian 90% interval
holds 90% of the errors in quiet places and in wild ones.
"""

import numpy as np
import scipy.optimize
from scipy.special import ndtri

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Field, Indices, Map, Wrap
from spde2.numerics.blur import blur, widen
from spde2.numerics.quantiles import COVERAGE, safe_quantile

TERMS = ("offset", "own", "around", "steepness")
Table = dict[str, list[float]]  # "lead", and a coefficient for each of TERMS, by lead

_UNCORRECTED = np.array([0.0, 1.0, 0.0, 0.0])
_STRIPS = 4  # on each axis: the pieces of the window whose coverages show its sampling error
_MOST_ERRORS = 20_000


def predictors(variance: Map, field: Field, wrap: Wrap) -> Map:
    """(3, *shape): the logarithms that `TERMS` but the offset multiply."""
    axes = [axis for axis, size in enumerate(field.shape) if size > 1]
    slopes = sum((np.abs(np.gradient(field, axis=axis)) ** 2 for axis in axes), 0.01 * variance)
    around, steepness = (
        widen(np.sqrt(variance), wrap),
        blur(blur(np.sqrt(slopes), wrap=wrap), wrap=wrap),
    )
    return np.log([variance, around**2, steepness**2])


def factor(table: Table, lead: float, variance: Map, field: Field, wrap: Wrap) -> Map:
    """What to multiply variances by, `lead` steps after the last frame with data."""
    given, place = predictors(variance, field, wrap), np.log1p([0, *table["lead"]])
    offset, *slopes = (
        float(np.interp(np.log1p(lead), place, [plain, *table[term]]))
        for term, plain in zip(TERMS, _UNCORRECTED, strict=True)
    )
    return np.exp(offset + sum(s * row for s, row in zip(slopes, given, strict=True)) - given[0])


def pieces(shape: tuple[int, ...]) -> Indices:
    """Each cell's piece of the window, as a number."""
    strips = np.meshgrid(*(np.arange(n) * _STRIPS // n for n in shape), indexing="ij")
    return np.ravel_multi_index(tuple(strips), (_STRIPS,) * len(shape))


def regress(errors: FloatArray, given: FloatArray, piece: FloatArray) -> FloatArray:
    """The coefficients of `TERMS`, by quantile regression on the errors' (3, n) `predictors`.

    The errors are in order of time. The level is set on the later half, which is nearest to what
    will be forecast and furthest from the filter's start.
    """
    target = np.maximum(2 * np.log(errors / ndtri((1 + COVERAGE) / 2) + 1e-150), given[0] - 10)
    every = slice(None, None, len(errors) // _MOST_ERRORS + 1)
    centre = given.mean(axis=1)
    design = np.array([np.ones_like(target), *(given - centre[:, None])])[:, every]
    wanted = target[every] - centre[0]

    def loss(coefficients: FloatArray) -> tuple[float, FloatArray]:
        miss = wanted - np.einsum("i,in->n", coefficients, design)
        rounded = np.sqrt(miss * miss + 0.01)
        away = coefficients - _UNCORRECTED  # held to no correction as by some hundred errors
        value = np.sum(rounded / 2 + (COVERAGE - 0.5) * miss) + 5 * away[1:] @ away[1:]
        slope = -np.einsum("in,n->i", design, miss / rounded / 2 + COVERAGE - 0.5)
        return float(value), slope + np.append(0, 10 * away[1:])

    bounds = [(None, None), *[(0, 1.2)] * 3]
    slopes = scipy.optimize.minimize(loss, _UNCORRECTED, jac=True, bounds=bounds).x[1:]
    later = slice(len(errors) // 2, None)
    left = target - np.einsum("i,in->n", slopes, given)
    return np.array([safe_quantile(left[later], piece[later]), *slopes])
