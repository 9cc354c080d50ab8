"""The world's coastline, shipped with the package so that maps need no download.

`coastline.npz` holds the outline of Natural Earth's 1:10m land polygons (version 3.0.1, public
domain, naturalearthdata.com), simplified to 0.004° and rounded to 0.005°. `steps` are the
differences between successive (lon, lat) points in that unit, and `sizes` the rings' lengths.
"""

from functools import cache
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

CREDIT = "Coastline: Natural Earth"

_STEPS_PER_DEGREE = 200


def coastline(west: float, south: float, east: float, north: float) -> list[NDArray[np.float64]]:
    """The lines that reach into a box, each an (n, 2) array of (lon, lat).

    Longitudes come back in the box's own convention: it may run 0–360 or cross the date line.
    """
    points, drawn = _outline()
    east = east + 360 if east < west else east
    lines = []
    for turn in (-360, 0, 360):
        shifted = points + np.array([turn, 0])
        low, high = np.minimum(shifted[:-1], shifted[1:]), np.maximum(shifted[:-1], shifted[1:])
        kept = drawn & (high >= (west, south)).all(axis=1) & (low <= (east, north)).all(axis=1)
        runs = np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2)
        lines += [shifted[start : stop + 1].copy() for start, stop in runs]
    return lines


@cache
def _outline() -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """All points in a row, and whether the segment from each to the next is coast."""
    with files(__package__).joinpath("coastline.npz").open("rb") as file, np.load(file) as stored:
        points = np.cumsum(stored["steps"], axis=1).T / _STEPS_PER_DEGREE
        ends = np.cumsum(stored["sizes"])[:-1] - 1
    # Polygons are closed along the date line and the pole, where there is no shore.
    on_seam = (np.abs(points) >= (179.99, 89.99)).any(axis=1)
    drawn = ~(on_seam[:-1] & on_seam[1:])
    drawn[ends] = False
    return points, drawn
