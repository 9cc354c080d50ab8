"""A place as users give it, as a position among a cube's cells, and back."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from spde2.data import georef
from spde2.data.grid import FloatArray, Grid
from spde2.errors import Spde2Error

_ON_EARTH = ("longitude", "latitude")


def cell_at(like: xr.DataArray, where: Mapping[str, float]) -> FloatArray:
    """With fractions. The place is in the cube's coordinates, or a longitude and a latitude."""
    grid, keys = Grid.of(like), set(where) if isinstance(where, Mapping) else set()
    if not set(grid.dims) <= keys and set(_ON_EARTH) <= keys and like.ndim == 3:
        cell = _on_earth(like, *_numbers(where, _ON_EARTH))
    elif set(grid.dims) <= keys:
        given = _numbers(where, grid.dims)
        nearest = np.array(
            [np.abs(like[d].values - x).argmin() for d, x in zip(grid.dims, given, strict=True)]
        )
        found = [like[dim].values[i] for dim, i in zip(grid.dims, nearest, strict=True)]
        cell = nearest + (given - found) / grid.spacing
    else:
        raise Spde2Error(f"a place is {where!r}: give a mapping with {' and '.join(grid.dims)}")
    if not np.all((cell >= -0.5001) & (cell <= np.array(grid.shape) - 0.4999)):
        raise Spde2Error(f"{dict(where)} lies outside the window: give a place in its coordinates")
    return np.asarray(cell, float)


def _numbers(where: Mapping[str, float], keys: tuple[str, ...]) -> FloatArray:
    for key in keys:
        value = where[key]
        value = value.item() if getattr(value, "ndim", None) == 0 else value  # type: ignore[attr-defined]
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise Spde2Error(f"a place's {key} is {value!r}: give a number")
    return np.array([float(where[key]) for key in keys])


def _on_earth(like: xr.DataArray, longitude: float, latitude: float) -> FloatArray:
    """From the nearest cell, by the grid's slopes there."""
    if (found := georef.lonlat(like)) is None:
        raise Spde2Error("the cube has no place on the Earth: give a place in its coordinates")
    east = ((found[0] - longitude + 180) % 360 - 180) * np.cos(np.radians(latitude))
    away = np.array(np.broadcast_arrays(east, found[1] - latitude))
    i, j = np.unravel_index(np.nanargmin(np.hypot(*away)), away.shape[1:])
    slopes = np.array(np.gradient(away, axis=(1, 2)))[:, :, i, j].T
    return np.asarray((i, j) - np.linalg.solve(slopes, away[:, i, j]))


def place(like: xr.DataArray, index: Sequence[float]) -> dict[str, Any]:
    """The `location`, `longitude` and `latitude` of a fractional pixel index on `like`'s grid."""
    location = {}
    grid = Grid.of(like)
    for dim, spacing, position in zip(grid.dims, grid.spacing, index, strict=True):
        # From the nearest pixel, since a longitude may jump between two.
        nearest = round(position)
        location[dim] = float(like[dim].values[nearest]) + float(position - nearest) * spacing
    lon, lat = (georef.lonlat_at(like, location) if like.ndim > 2 else None) or (None, None)
    return {"location": location, "longitude": lon, "latitude": lat}
