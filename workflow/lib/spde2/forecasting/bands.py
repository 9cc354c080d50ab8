"""A map as a sum of bands of wavelength, each twice as broad as the last (à trous)."""

from itertools import pairwise

import numpy as np

from spde2.data.grid import FloatArray
from spde2.forecasting.tuning import TUNING
from spde2.numerics.arrays import Map, Wrap
from spde2.numerics.blur import blur

WIDTHS = np.array([0.7, 1.5, 3.2, 6.5, 13.0, 26.0])  # cells
_TO_SPLINE = (-0.464, 0.124)  # √3 (√3 − 2)ᵏ: from values to the weights of their cubic B-spline


def lifetimes() -> FloatArray:
    """Each band's life in steps, until frames show otherwise. As for eddies, life ∝ width^⅔."""
    return TUNING.cell_life * WIDTHS ** (2 / 3)


def smoothed(values: Map, wrap: Wrap, passes: int = len(WIDTHS) - 1) -> list[Map]:
    """The values, and ever smoother versions of them."""
    levels = [values]
    for level in range(passes):
        levels.append(blur(levels[-1], 2**level, wrap=wrap))
    return levels


def split(levels: list[Map], out: Map | None = None) -> Map:
    """(bands, n₀, n₁): the differences of the levels that `smoothed` gives, and the last one."""
    out = np.empty((len(levels), *levels[0].shape), levels[0].dtype) if out is None else out
    for band, (fine, coarse) in zip(out, pairwise(levels), strict=False):
        np.subtract(fine, coarse, out=band)
    out[-1] = levels[-1]
    return out


def spline(values: Map, wrap: Wrap) -> Map:
    """The weights of the values' cubic B-spline, which `warp.cubic` takes."""
    return blur(values, 1, _TO_SPLINE, wrap)
