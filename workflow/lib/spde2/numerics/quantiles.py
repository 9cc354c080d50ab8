"""Quantiles of errors that have weights and come in patches, and of the largest of many."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Indices, Map

COVERAGE = 0.9


def is_signed(values: ArrayLike) -> bool:
    """Whether values swing about zero, rather than only dip below it through noise."""
    finite = np.asarray(values)[np.isfinite(np.asarray(values))]
    low, high = np.percentile(finite, [2, 98]) if finite.size else (0, 0)
    return bool(low < 0 < high and min(-low, high) > 0.3 * max(-low, high))


def weighted_quantile(values: Map, levels: ArrayLike, weight: Map) -> FloatArray:
    order = np.argsort(values)
    return _of_sorted(values[order], np.asarray(levels), weight[order])


def safe_quantile(
    values: Map, piece: Indices | Map, weight: Map | None = None, shared: float = 1
) -> float:
    """The quantile at `COVERAGE`, two standard errors on the safe side.

    Errors come in patches, and so are far fewer than they seem. The standard error is taken from
    how the coverage differs between the numbered pieces, of which `shared` in a row err alike.
    """
    order = np.argsort(values)
    values, weight = values[order], np.ones(len(values)) if weight is None else weight[order]
    inside = values < _of_sorted(values, COVERAGE, weight)
    excess = np.bincount(piece[order].astype(int), weight * (inside - COVERAGE))
    margin = min(2 * np.sqrt(shared * np.sum(excess**2)) / weight.sum(), 0.03 * shared**0.2)
    return float(_of_sorted(values, COVERAGE + margin, weight))


def _of_sorted(values: Map, levels: FloatArray | float, weight: Map) -> FloatArray:
    total = np.cumsum(weight, dtype=float)
    return np.asarray(np.interp(levels * total[-1], total - weight / 2, values))


def largest_normal(count: int, chance: float = 0.05) -> float:
    """The size that any of so many standard normal values passes by this chance (Bonferroni)."""
    return -float(ndtri(chance / (2 * count)))
