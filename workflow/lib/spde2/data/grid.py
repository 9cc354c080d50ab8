"""A cube's axes as numbers: the time of each frame, and the regular grid in space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.errors import Spde2Error

FloatArray = NDArray[np.float64]

_TIME_NAMES = ("time", "t", "times", "date", "datetime", "valid_time", "frame", "step")
_EPOCH = "seconds since 1970-01-01"
# Coordinates are often rounded or single precision; a twentieth of a cell is not irregular.
_GRID_TOLERANCE = 0.05


def time_dim(cube: xr.DataArray | xr.Dataset) -> str:
    """The dimension that holds dates, else the one named like time, else the first."""
    dims = [str(dim) for dim in cube.dims]
    for dim in dims:
        if dim in cube.coords and is_calendar(cube[dim]):
            return dim
    by_name = {dim.lower(): dim for dim in dims}
    return next((by_name[name] for name in _TIME_NAMES if name in by_name), dims[0])


def is_calendar(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate holds dates or durations rather than plain numbers."""
    if coordinate.dtype.kind in "mM":
        return True
    values = coordinate.values
    return values.dtype.kind == "O" and values.size > 0 and hasattr(values.flat[0], "calendar")


def time_values(cube: xr.DataArray | xr.Dataset) -> FloatArray:
    """A numeric time coordinate as it is; dates as seconds since 1970; durations as seconds."""
    dim = time_dim(cube)
    values = cube[dim].values
    if values.dtype.kind == "M":
        values = values - np.datetime64(0, "s")
    if values.dtype.kind == "m":
        return np.asarray(values / np.timedelta64(1, "s"), dtype=float)
    if is_calendar(cube[dim]):
        import cftime

        return np.asarray(cftime.date2num(values, _EPOCH, values[0].calendar), dtype=float)
    if values.dtype.kind not in "iuf":
        raise Spde2Error(f"the coordinate {dim} holds text: convert it to numbers or dates")
    return values.astype(float)


def time_unit(cube: xr.DataArray) -> str:
    """The unit of `time_values`, which rates are per."""
    dim = time_dim(cube)
    if dim not in cube.coords:
        return "frame"
    if is_calendar(cube[dim]):
        return "s"
    unit = str(cube[dim].attrs.get("units", "")).split(" since ")[0].strip()
    return unit if unit not in ("", "1") else "time_unit"


def later_times(cube: xr.DataArray, offsets: FloatArray) -> NDArray[Any]:
    """Values of the time coordinate at `offsets` (in `time_unit`) after the last frame."""
    coordinate = cube[time_dim(cube)]
    last = coordinate.values[-1]
    if not is_calendar(coordinate):
        whole = coordinate.dtype.kind in "iu" and np.all(offsets == np.round(offsets))
        return int(last) + offsets.astype(np.int64) if whole else float(last) + offsets
    durations = np.round(offsets * 1e6).astype("timedelta64[us]")
    if coordinate.dtype.kind == "O":
        return np.array([last + duration.item() for duration in durations])
    return last + durations


@dataclass(frozen=True)
class Grid:
    """A regular grid in space. A descending coordinate has a negative spacing."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    @classmethod
    def of(cls, cube: xr.DataArray) -> "Grid":
        time = time_dim(cube)
        dims = tuple(str(dim) for dim in cube.dims if dim != time)
        shape = tuple(cube.sizes[dim] for dim in dims)
        return cls(dims, shape, tuple(_spacing(cube[dim]) for dim in dims))


def _spacing(coordinate: xr.DataArray) -> float:
    name = str(coordinate.name)
    if coordinate.dtype.kind not in "iuf":
        raise Spde2Error(f"the coordinate {name} is not numeric: select one value of it")
    values = coordinate.values.astype(float)
    if values.size < 2:
        return 1.0
    if name.lower().startswith("lon") or "east" in str(coordinate.attrs.get("units", "")).lower():
        values = np.unwrap(values, period=360)
    step = (values[-1] - values[0]) / (values.size - 1)
    off = np.abs(values - values[0] - step * np.arange(values.size)).max()
    if not off < _GRID_TOLERANCE * abs(step):
        raise Spde2Error(
            f"the coordinate {name} is not evenly spaced: interpolate onto a regular grid first"
        )
    return float(step)
