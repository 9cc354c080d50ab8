"""A series' value and slope between its samples, from the polynomial through the nearest nine."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from spde2.data.grid import FloatArray

REACH = 4  # samples on each side. The slope is within 3% down to four samples a period.
WIDTH = 2 * REACH + 1


def nearest_step(time: float) -> tuple[int, float]:
    """The whole step nearest to a time, and the time's offset from it."""
    whole = round(time)
    return whole, round(float(time - whole), 9)


@lru_cache(64)
def stencils(offset: float, size: int) -> FloatArray:
    """(2, size): the weights of the value and of the slope, `offset` steps after sample `REACH`.

    The samples are in order of age, the latest first.
    """
    lagrange = BarycentricInterpolator(REACH - np.arange(WIDTH), np.eye(WIDTH, size))
    return np.array([lagrange(offset), lagrange.derivative(offset)]).round(14)
