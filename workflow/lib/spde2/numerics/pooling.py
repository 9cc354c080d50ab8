"""A map of variances from a few draws of the error, pooled over pixels that are alike.

Pixels are alike if as much was seen around them. So the squared errors are regressed on how little
was seen within each of several distances, in the frame and in those near it. No coefficient is
negative and the link is monotone, so the variance cannot shrink with the distance from data.
"""

from collections.abc import Iterator

import numpy as np
import scipy.optimize
from scipy.ndimage import gaussian_filter

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Map

# Distances in cells, each with the spans of time, in frames, over which it is looked at.
_NEAR = {0: (1, 4), 1: (0, 1), 2: (0, 2), 4: (0, 4), 8: (0, 8), 16: (0, 16)}
_SAMPLE = 30_000  # values that the regression looks at
_BINS = 60


class Pool:
    """The predictors for one pattern of `noise`, which is infinite where nothing was seen."""

    def __init__(self, noise: Map, wraps: tuple[bool, ...]) -> None:
        self._predictors = [each.ravel() for each in _predictors(noise, wraps)]
        rng = np.random.default_rng(0)
        self._sample = np.sort(rng.choice(noise.size, min(noise.size, _SAMPLE), replace=False))

    def variances(self, squares: Map, least: FloatArray) -> Map:
        """The expectation of `squares`, which in each frame is its `least` or more."""
        floor = np.repeat(np.log(least + 1e-30), squares[0].size).astype("f4")
        predictors, target = [floor, *self._predictors], squares.ravel() + 1e-30
        design = np.array([each[self._sample] for each in predictors], float)
        slopes = _gamma_regression(design, target[self._sample].astype(float))
        index = np.zeros_like(floor)
        for slope, predictor in zip(slopes.astype("f4"), predictors, strict=True):
            index += slope * predictor
        return np.maximum(monotone(index, target).reshape(squares.shape).T, least).T


def _predictors(noise: Map, wraps: tuple[bool, ...]) -> Iterator[Map]:
    """Each is the logarithm of how little information there is nearby."""
    precision = (np.median(noise[np.isfinite(noise)]) / noise).astype("f4")
    modes = ["wrap" if wrap else "constant" for wrap in wraps]
    yield -np.log(precision + 1e-3)
    for width, spans in _NEAR.items():
        near = gaussian_filter(precision, width, mode=modes, axes=range(1, noise.ndim), truncate=3)
        for span in spans:
            yield -np.log(gaussian_filter(near, span, mode="constant", axes=[0], truncate=3) + 1e-3)


def _gamma_regression(design: FloatArray, target: FloatArray) -> FloatArray:
    """The b ≥ 0 for which exp(a + b·x) is the likeliest mean of χ²-distributed values."""
    centred = np.vstack([np.ones(len(target)), design - design.mean(axis=1, keepdims=True)])
    relative = target / target.mean()

    def loss(b: FloatArray) -> tuple[float, FloatArray]:
        log_mean = np.einsum("i,in->n", b, centred)
        ratio = relative * np.exp(-np.maximum(log_mean, -100))
        slopes = np.einsum("in,n->i", centred, 1 - ratio) / len(ratio)
        return float(np.mean(log_mean + ratio)), slopes

    bounds = [(None, None)] + [(0, None)] * len(design)
    start, options = np.zeros(len(centred)), {"ftol": 1e-6}
    return scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x[1:]


def monotone(index: Map, target: Map) -> Map:
    """Isotonic regression on bins of the index, which are finer among the few highest values."""
    order, count = np.argsort(index, kind="stable"), len(index)
    tail = count - np.geomspace(count / _BINS, count / 1000 + 1, 5)
    starts = np.unique(np.append(np.arange(_BINS) * count / _BINS, tail).astype(int))
    sizes = np.diff(starts, append=count)
    x, y = (np.add.reduceat(each[order], starts, dtype=float) / sizes for each in (index, target))
    rising = scipy.optimize.isotonic_regression(y, weights=sizes).x
    return np.exp(np.interp(index, x, np.log(rising)))
