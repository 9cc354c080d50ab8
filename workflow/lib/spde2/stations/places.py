"""Where answers are wanted: at a network's stations, at other places, or on a grid."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from spde2.data import georef, masks, network
from spde2.data.grid import FloatArray, is_calendar
from spde2.errors import Spde2Error

MOST_PLACES = 1 << 18
_AXES = (("lat", "lon"), ("y", "x"), ("x",))
At: TypeAlias = (
    xr.DataArray | xr.Dataset | pd.DataFrame | Mapping[str, Any] | Sequence[Mapping[str, float]]
)


@dataclass(frozen=True)
class Places:
    frame: xr.DataArray  # blank, over the dimensions of space, with the coordinates of an answer
    positions: FloatArray  # (places, d), as `axes` name them; NaN for a place that is to be skipped
    axes: tuple[str, ...]
    known: Mapping[Hashable, xr.DataArray]  # what may serve as a covariate there

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def elevations(self) -> FloatArray:
        """NaN where a place has none."""
        given = self.known.get("elevation")
        if given is None or given.dtype.kind not in "iuf" or set(given.dims) - set(self.frame.dims):
            return np.full(len(self), np.nan)
        found = given.variable.set_dims(self.frame.sizes).values.ravel()
        return np.where(np.isfinite(found), found, np.nan)


def axes(stations: xr.DataArray) -> tuple[str, ...]:
    """The positions' coordinates of a canonical network: (lat, lon), (y, x) or (x,)."""
    return next(each for each in _AXES if set(each) <= set(stations.coords))


def of_stations(stations: xr.DataArray) -> Places:
    """Those of a canonical network."""
    timed = [name for name, each in stations.coords.items() if "time" in each.dims]
    frame = stations[0].drop_vars(timed).drop_attrs(deep=False)
    positions = np.column_stack([stations[axis].values for axis in axes(stations)])
    return Places(frame, positions, axes(stations), dict(stations.coords))


def wanted(at: At, axes: tuple[str, ...]) -> Places:
    """What a user gave as `at`, for a fit whose positions are `axes`."""
    given = _dataset(at)
    names = network.positions(given)
    found = _positions(at, given, axes)
    if any(each.dtype.kind not in "iuf" for each in found):
        raise Spde2Error("the positions in at= are not numbers: give them as decimal numbers")
    if not any(each.ndim for each in found):
        found = [each.expand_dims("place") for each in found]
    order = [*getattr(at, "dims", ()), *(dim for each in found for dim in each.dims)]
    order = order if isinstance(at, xr.DataArray) else order[len(getattr(at, "dims", ())) :]
    sizes = {dim: each.sizes[dim] for dim in order for each in found if dim in each.dims}
    if not 0 < math.prod(sizes.values()) <= MOST_PLACES:
        raise Spde2Error(
            f"at= has {math.prod(sizes.values()):,} places: give from 1 to {MOST_PLACES:,}"
        )
    positions = np.column_stack([each.variable.set_dims(sizes).values.ravel() for each in found])
    positions = np.where(np.isfinite(positions).all(axis=1, keepdims=True), positions, np.nan)
    if axes[0] == "lat" and np.any(np.abs(positions[:, 0]) > 90):
        raise Spde2Error("a latitude in at= is beyond 90°: check whether lon and lat are swapped")
    if masks.MASK in given.coords and set(given[masks.MASK].dims) <= set(sizes):
        positions[given[masks.MASK].variable.set_dims(sizes).values.ravel() == 0] = np.nan
    known = {name: given[name] for name in given.variables}
    known |= {"elevation": given[names["elevation"]]} if "elevation" in names else {}
    coords = {
        name: given[name].variable
        for name in (*given.coords, *names.values())
        if set(given[name].dims) <= set(sizes) and name != "time" and not is_calendar(given[name])
    }
    attrs = {key: value for key, value in given.attrs.items() if key == "grid_mapping"}
    blank = np.broadcast_to(np.nan, tuple(sizes.values()))
    return Places(xr.DataArray(blank, coords, tuple(sizes), attrs=attrs), positions, axes, known)


def _positions(at: At, given: xr.Dataset, axes: tuple[str, ...]) -> list[xr.DataArray]:
    names = network.positions(given)
    if axes[0] != "lat":  # whether or not it has longitudes too
        names = network.positions(given.drop_vars([names[k] for k in ("lon", "lat") if k in names]))
    if all(axis in names for axis in axes) and (len(axes) > 1 or "y" not in names):
        return [given[names[axis]] for axis in axes]
    maps = [at] if isinstance(at, xr.DataArray) else given.data_vars.values()
    for each in maps:
        if axes[0] == "lat" and each.ndim > 1 and (meshes := georef.lonlat(each)):  # projected
            return [xr.DataArray(mesh, dims=each.dims[-2:]) for mesh in meshes[::-1]]
    raise Spde2Error(
        f"the stations are placed by {' and '.join(axes[::-1])}: give at= those coordinates too"
    )


def _dataset(at: At) -> xr.Dataset:
    if isinstance(at, xr.DataArray):
        return at.coords.to_dataset().assign_attrs(at.attrs)
    if isinstance(at, xr.Dataset):
        return at
    refusal = Spde2Error(
        "at= takes a grid, as an xarray object, or a table of places with columns of one length, "
        "such as {'lon': [8.1, 9.3], 'lat': [50.2, 48.7]}"
    )
    if isinstance(at, str | os.PathLike):
        raise refusal
    try:
        if isinstance(at, Mapping):
            if all(isinstance(each, xr.DataArray) for each in at.values()):
                return xr.Dataset(coords={name: each.variable for name, each in at.items()})
            at = {name: np.atleast_1d(each) for name, each in at.items()}
        table = pd.DataFrame(at)
    except (TypeError, ValueError):
        raise refusal from None
    columns = {str(name): ("place", _plain(table[name])) for name in table}
    return xr.Dataset(coords={"place": _plain(table.index)} | columns)


def _plain(column: pd.Series | pd.Index) -> np.ndarray:
    values = column.to_numpy()
    return np.array(list(map(str, values))) if values.dtype.kind == "O" else values
