"""The distribution of one lead's errors, from its latest outcomes: e = s Q(Φ(z)), z normal.

The size s = aᵀu, with a ≥ 0 by least squares on |e|, says where errors are large. The shape Q is
that of e/s among forecasts of about the same value, since errors are skewed at either end.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.optimize
from scipy.special import ndtr, ndtri

from spde2.data.grid import FloatArray
from spde2.filters import calibration
from spde2.filters.nowcast.skill import Outcome
from spde2.motion import warp
from spde2.numerics.arrays import Map

_CLASSES = 12
_SCORES = np.linspace(-4, 4, 65)  # the z at which Q is kept
_NORMAL_90 = float(ndtri(0.5 + calibration.COVERAGE / 2))


class Errors:
    def __init__(
        self, outcomes: Sequence[Outcome], weights: FloatArray, floor: float | None
    ) -> None:
        """`floor` is a lower bound, on which values may sit."""
        self._floor, cases = floor, [each.case for each in outcomes]
        self._observed = np.concatenate([each.observed for each in outcomes])
        self._mean = np.concatenate([case.mean(weights) for case in cases])
        sizes = self._rows(np.concatenate([case.sizes for case in cases], axis=1), self._mean)
        self._coefficients = _regressed(sizes, np.abs(self._observed - self._mean))
        self._size = self._combined(sizes)
        # Intervals are set by the errors of the forecasts as they were issued. Today's weights have
        # seen these outcomes, and would flatter them.
        issued = np.concatenate([case.issued for case in cases])
        origins = np.repeat(np.arange(len(cases)), [len(case.cells) for case in cases])
        ratios = np.abs(self._observed - issued) / self._size
        self.to_sd = max(calibration.safe_quantile(ratios, origins) / _NORMAL_90, 1e-3)

    def size(self, sizes: Map, mean: Map) -> Map:
        """s, from `Origin.sizes`. Times `to_sd`, its Gaussian 90% interval holds 90%."""
        return self._combined(self._rows(sizes, mean))

    def classes(self, mean: Map) -> Map:
        """Each place's row in the table of shapes, with a fraction."""
        keys = self._shapes[0]
        return np.interp(mean, keys, np.arange(len(keys))).astype("f4")

    def drawn(self, classes: Map, mean: Map, size: Map, scores: Map) -> Map:
        """μ + s Q(Φ(z)), or less than the floor as often as that class sat on it."""
        _, quantiles, dry = self._shapes
        column = (scores - float(_SCORES[0])) / float(_SCORES[1] - _SCORES[0])
        values = mean + size * warp.linear(quantiles, np.array([classes, column]), False)
        if self._floor is None:
            return values
        return np.where(scores < dry[(classes + 0.5).astype(np.uint8)], self._floor - 1, values)

    def _rows(self, sizes: Map, mean: Map) -> Map:
        """u: with the height above a floor, and last a constant."""
        height = [] if self._floor is None else [np.maximum(mean - self._floor, 0)]
        return np.array([*sizes, *height, np.ones_like(mean)])

    def _combined(self, rows: Map) -> Map:
        return np.einsum("r,rn->n", self._coefficients.astype("f4"), rows)

    @cached_property
    def _shapes(self) -> tuple[Map, Map, Map]:
        """For classes with about equal shares of the error: μ, Q, and the z of the floor."""
        order = np.argsort(self._mean, kind="stable")
        share = np.cumsum(self._size[order] + self._size.mean() / 4, dtype=float)
        ends = np.searchsorted(share, share[-1] * np.arange(1, _CLASSES) / _CLASSES)
        groups = [group for group in np.split(order, ends) if len(group)]
        ratios = (self._observed - self._mean) / self._size
        dry = self._observed <= (-np.inf if self._floor is None else self._floor + 1e-6)
        return (
            np.array([np.median(self._mean[group]) for group in groups]),
            np.array([np.quantile(ratios[group], ndtr(_SCORES)) for group in groups], "f4"),
            ndtri([dry[group].mean() for group in groups]).astype("f4"),
        )


def _regressed(rows: Map, errors: Map) -> FloatArray:
    """a ≥ 0, weighted by 1/s in a second and third pass, since large errors vary more."""
    usual, size = float(errors.mean()) + 1e-9, np.ones(len(errors))
    exact = rows.astype(float)
    for _ in range(3):
        weighted = exact / (size + 0.05 * usual)
        gram = weighted @ exact.T
        root = np.linalg.cholesky(gram + 1e-9 * np.trace(gram) * np.eye(len(gram)))
        found = scipy.optimize.nnls(root.T, np.linalg.solve(root, weighted @ errors))[0]
        size = found @ exact
    found[-1] += 0.01 * usual  # no place is quite sure
    return np.asarray(found)
