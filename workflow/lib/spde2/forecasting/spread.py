"""The distribution of one lead's errors, from its latest outcomes: e = s Q(Φ(z)), z normal.

The size s = aᵀu, with a ≥ 0 by least squares on |e|, says where errors are large. The shape Q is
that of e/s among forecasts of about the same value, since errors are skewed at either end.

The prior is a normal error as large as the detail that is lost by then. It counts for all at first,
and again when the field outgrows the outcomes, as when rain enters a dry window.
"""

from functools import cached_property

import numpy as np
import scipy.optimize
from scipy.special import ndtr, ndtri

from spde2.data.grid import FloatArray
from spde2.forecasting.predictors import Sizes
from spde2.forecasting.skill import Record
from spde2.forecasting.tuning import TUNING
from spde2.motion import warp
from spde2.numerics.arrays import Indices, Map, Mask
from spde2.numerics.quantiles import COVERAGE, safe_quantile, weighted_quantile

ON_FLOOR = 1e-5  # in spreads of the scene: what rounding may leave above a floor
_SCORES = np.linspace(-4, 4, 65)  # the z at which Q is kept
_NORMAL_90 = float(ndtri(0.5 + COVERAGE / 2))
_NORMAL_SD = (np.pi / 2) ** 0.5  # over the mean of |e|
_LEAST_PRIOR = 0.02  # origins' worth, which holds a predictor that has so far been tiny
_ENOUGH = 200  # cells, for an outcome to count in full
_TRIED = 1024  # cells, at which the members' total is found
_TO_MEAN = np.array([[1], [0], [0]], "f4")


class Errors:
    def __init__(self, record: Record, floor: float | None) -> None:
        """`floor` is a lower bound, on which values may sit."""
        assert record.latest
        self._floor, tried = floor, [*record.recent, record.latest]
        self._weight, sizes, self._mean, self._error = (
            np.concatenate(each, axis=-1)
            for each in zip(*(vars(outcome).values() for outcome in tried), strict=True)
        )
        origins = np.repeat(np.arange(len(tried)), [len(each.mean) for each in tried])
        self._known = known = slice(len(origins) - len(record.latest.mean))
        expected = Sizes.prior(record.lead) @ sizes
        self._prior_share = _prior_share(expected, self._weight, origins)

        rows = self._rows(sizes, self._mean)
        share = np.where(
            np.isnan(self._error), max(self._prior_share, _LEAST_PRIOR), 1 - self._prior_share
        )
        target = np.where(np.isnan(self._error), expected, np.abs(self._error))
        self._coefficients = _regressed(rows, target, share * self._weight)
        self._size, learned = self._combined(rows), 0.0
        if record.recent:
            ratios, weight = target[known] / self._size[known], self._weight[known]
            learned = safe_quantile(ratios, origins[known], weight, record.lead) / _NORMAL_90
        self.to_sd = max(learned + self._prior_share * (_NORMAL_SD - learned), 1e-3)

    def size(self, sizes: Map, mean: Map) -> Map:
        """The size s, from `Origin.sizes`. Times `to_sd`, its Gaussian 90% interval holds 90%."""
        return self._combined(self._rows(sizes, mean))

    def centred(self, mean: Map, size: Map, seen: Mask) -> Map:
        """(μ + δs, s, the row in the table of shapes, with a fraction), as `drawn` takes them.

        δ gives the members the forecast's total where it is `seen`, which skewed errors do not.
        """
        keys = self._shapes[0]
        maps = np.array([mean, size, np.interp(mean, keys, np.arange(len(keys)))], "f4")
        chance = seen * (size + size.mean(where=seen) / 4)
        total = chance.cumsum(dtype=float)
        some = np.searchsorted(total, total[-1] * (np.arange(_TRIED) + 0.5) / _TRIED)
        tried, z = maps[:, some, None].repeat(len(_SCORES[::2]), axis=2), _SCORES[::2].astype("f4")
        weight = np.outer(1 / chance[some], np.exp(-z * z / 2))
        floor = -np.inf if self._floor is None else self._floor
        # Clipping makes the forecast itself a little too wet, unless it is nearly all dry.
        wanted = np.average(np.maximum(tried[0], floor), weights=weight)
        wanted = max(np.average(tried[0], weights=weight), (wanted + floor) / 2)

        def excess(shift: float) -> float:
            values = self.drawn(tried + _TO_MEAN[:, None] * shift * tried[1], z + 0 * tried[0])
            return float(np.average(np.maximum(values, floor), weights=weight) - wanted)

        low, high = excess(-1), excess(1)
        shift = scipy.optimize.brentq(excess, -1, 1, xtol=1e-3) if low * high < 0 else -np.sign(low)
        return maps + _TO_MEAN * float(shift) * size

    def drawn(self, maps: Map, scores: Map) -> Map:
        """μ + s Q(Φ(z)), or less than the floor as often as that class sat on it.

        A long tail, learned where s was small, leads no further than values have been seen.
        """
        (mean, size, classes), (_, quantiles, dry) = maps, self._shapes
        column = (scores - float(_SCORES[0])) / float(_SCORES[1] - _SCORES[0])
        values = mean + size * warp.linear(quantiles, np.array([classes, column]), False)
        normal, (low, high) = mean + size * self.to_sd * scores, self._seen
        values = np.clip(values, np.minimum(normal, low), np.maximum(normal, high))
        if self._floor is None:
            return values
        return np.where(scores < dry[(classes + 0.5).astype(np.uint8)], self._floor - 1, values)

    def _rows(self, sizes: Map, mean: Map) -> Map:
        """The predictors u: the sizes, the height above any floor, and a constant."""
        height = [] if self._floor is None else [np.maximum(mean - self._floor, 0)]
        return np.array([*sizes, *height, np.ones_like(mean)])

    def _combined(self, rows: Map) -> Map:
        return np.einsum("r,rn->n", self._coefficients.astype("f4"), rows)

    @cached_property
    def _seen(self) -> tuple[float, float]:
        values = self._mean + np.nan_to_num(self._error)
        return float(values.min()), float(values.max())

    @cached_property
    def _shapes(self) -> tuple[Map, Map, Map]:
        """For classes with about equal shares of the error: μ, Q, and the z of the floor."""
        normal = (_NORMAL_SD * _SCORES).astype("f4")
        mean, error, size, weight = (
            each[self._known] for each in (self._mean, self._error, self._size, self._weight)
        )
        if not len(mean):
            return np.zeros(1), normal[None], np.full(1, -np.inf)
        order = np.argsort(mean, kind="stable")
        # By size, so that the members' errors sum to what the outcomes' did.
        weight = weight * (size + np.average(size, weights=weight) / 4)
        share = np.cumsum(weight[order], dtype=float)
        ends = np.searchsorted(share, share[-1] * np.arange(1, TUNING.classes) / TUNING.classes)
        groups = [group for group in np.split(order, ends) if len(group)]
        dry = mean + error <= (-np.inf if self._floor is None else self._floor + ON_FLOOR)
        shapes = [weighted_quantile(error[g] / size[g], ndtr(_SCORES), weight[g]) for g in groups]
        chances = np.array([np.average(dry[g], weights=weight[g]) for g in groups])
        return (
            np.array([np.median(mean[group]) for group in groups]),
            (self._prior_share * normal + (1 - self._prior_share) * np.array(shapes)).astype("f4"),
            ndtri((1 - self._prior_share) * chances).astype("f4"),
        )


def _prior_share(expected: Map, weight: Map, origins: Indices) -> float:
    """The prior's share, e⁻²ⁿ, after n outcomes with errors as large as are now expected."""
    *before, now = np.bincount(origins, weight * expected**2) / np.bincount(origins, weight)
    worth = np.minimum(np.bincount(origins)[:-1] / _ENOUGH, 1)
    return float(np.exp(-2 * worth @ np.minimum(np.array(before) / (now + 1e-60), 1)))


def _regressed(rows: Map, errors: Map, weight: Map) -> FloatArray:
    """Regress with a ≥ 0, weighted by 1/s in two more passes, since large errors vary more."""
    usual, size = float(np.average(errors, weights=weight)) + 1e-9, np.ones(len(errors))
    exact = rows.astype(float)
    for _ in range(3):
        weighted = exact * (weight / (size + 0.05 * usual))
        gram = weighted @ exact.T
        root = np.linalg.cholesky(gram + 1e-9 * np.trace(gram) * np.eye(len(gram)))
        found = scipy.optimize.nnls(root.T, np.linalg.solve(root, weighted @ errors))[0]
        size = found @ exact
    found[-1] += 0.01 * usual  # no place is quite sure
    return np.asarray(found)
