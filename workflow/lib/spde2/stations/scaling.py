"""Choosing between the linear, square-root and logarithmic scales, by likelihood.

A fit on each scale would take three times as long. So each is scored by a model that is solved in
closed form: a station's value is regressed on its own last two, and on those of its nearest
neighbours among the stations before it. That is a proper density of the whole record (Vecchia,
1988), and with the scale's Jacobian it is one in the data's own units.
"""

import numpy as np
from scipy.spatial.distance import cdist

from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.models.scale import POWERS, Scale

_KNEE = 0.05  # the share of the positive values that lie below the lower knee
_BELOW = 0.1  # the share of values at or below zero from which no logarithm, or below it no root
_WORTH = 0.01  # the log-likelihood for each value by which a bent scale must beat the linear one
_NEIGHBOURS = 4


def chosen(name: str | None, values: FloatArray, cells: FloatArray) -> Scale:
    """For (frames, stations) values at these positions."""
    if name is not None and name not in POWERS:
        raise Spde2Error(f"scale is {name!r}: choose from {', '.join(map(repr, POWERS))}")
    seen = values[np.isfinite(values)]
    able = {"linear": True, "sqrt": np.mean(seen < 0) < _BELOW, "log": np.mean(seen <= 0) < _BELOW}
    if name == "linear" or not (seen > 0).any() or not able["sqrt"]:
        able = {"linear": True}
    if name is not None and not able.get(name):
        raise Spde2Error(f"too many values are zero or less for scale={name!r}: choose another")
    if len(able) == 1:
        return Scale()
    low, pivot, high = map(float, np.quantile(seen[seen > 0], [_KNEE, 0.5, 1]))
    scales = [
        Scale(each, pivot, low, high) for each in POWERS if able[each] and name in (None, each)
    ]
    return max(scales, key=lambda s: log_density(s, values, cells) + _WORTH * (s.name == "linear"))


def log_density(scale: Scale, values: FloatArray, cells: FloatArray) -> float:
    """For each value, but for a constant."""
    z, seen = scale.forward(values), np.isfinite(values)
    anomalies, total, count = np.nan_to_num(z - np.nanmean(z, axis=0)), 0.0, 0
    floor = 1e-4 * np.nanvar(z)  # of a stuck sensor's variance
    for i, distances in enumerate(cdist(cells, cells)):
        near, rows = np.argsort(distances[:i])[:_NEIGHBOURS], np.flatnonzero(seen[:, i])
        if len(rows) < 12:  # twice the regression's numbers
            continue
        around = anomalies[rows][:, near].sum(axis=1) / np.maximum(seen[rows][:, near].sum(1), 1)
        own = anomalies[rows, i]
        design = np.column_stack([own[1:-1], own[:-2], around[2:], around[1:-1], 1 + 0 * own[2:]])
        residual = own[2:] - design @ np.linalg.lstsq(design, own[2:])[0]
        jacobian = np.log(scale.slope(values[rows[2:], i])).sum()
        total += jacobian - len(residual) / 2 * np.log(np.mean(residual**2) + floor)
        count += len(residual)
    return total / max(count, 1)
