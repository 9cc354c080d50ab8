"""A fit on a torus that is so much wider than the window that nothing comes back around it."""

from dataclasses import replace

import numpy as np
import scipy.fft

from spde2.data.grid import FloatArray, Grid
from spde2.filters.engines import engine_of
from spde2.models.fitted import Fitted
from spde2.models.spectral import START
from spde2.numerics.basis import Basis

# The correlation that may be left across the padding. On synthetic waves, a torus that is wider
# still takes under 1% off the error, and moves the fitted damping by under 2%.
_NEGLIGIBLE = 0.1
_WIDEST = 64  # cells of padding
_MOST_GROWTH = 4  # times the window's cells
_LONGEST_LAG = 128  # steps


def around(fitted: Fitted, grid: Grid, dts: FloatArray) -> Basis:
    """Each axis that does not wrap is padded as far as the model carries a correlation."""
    least = Basis.of(grid.shape, fitted.wraps, fitted.real)
    if engine_of(fitted).absorbs:
        return least
    lags = int(np.clip(dts[1:].sum(), 1, _LONGEST_LAG))
    shape = list(least.shape)
    for axis, size in enumerate(grid.shape):
        if not least.wraps[axis]:
            most = int((size + 8) * (_MOST_GROWTH ** (1 / len(shape)) - 1))
            padding = min(_reach(fitted, grid, axis, lags), most, _WIDEST)
            shape[axis] = max(scipy.fft.next_fast_len(size + padding, real=True), shape[axis])
    return replace(least, shape=tuple(shape))


def _reach(fitted: Fitted, grid: Grid, axis: int, lags: int) -> int:
    """The furthest that plane waves along an axis are correlated or are carried, at any lag."""
    size = 4 * _WIDEST
    shape = tuple(size if other == axis else 1 for other in range(len(grid.shape)))
    line, dts = Basis(shape, shape, fitted.real), np.append(START, np.ones(lags))
    with np.errstate(all="ignore"):
        prior = engine_of(fitted).prior(line, replace(grid, shape=shape), dts)
        covariance = prior.covariance_with(0)[0].reshape(-1, size)
        spread = np.sqrt(prior.variances[0])
        correlated = ~(
            np.abs(covariance.T) <= _NEGLIGIBLE * np.minimum(spread, spread[0]) * spread[0]
        )
    distances = np.abs(scipy.fft.fftfreq(size, 1 / size))
    return int(distances[correlated.any(axis=1)].max(initial=0))
