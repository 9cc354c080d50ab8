"""A cube's axes as numbers: the time of each frame, and the regular grid in space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data.axes import is_angle_around
from spde2.errors import Spde2Error

FloatArray = NDArray[np.float64]

_TIME_NAMES = ("time", "t", "times", "date", "datetime", "valid_time", "frame", "step")
_EPOCH = "seconds since 1970-01-01"
# Coordinates are often rounded or single precision; a twentieth of a cell is not irregular.
_GRID_TOLERANCE = 0.05
# Seconds since 1970 are rounded to 0.24 µs, which blurs any step much shorter than this.
_FINEST_STEP = np.timedelta64(50, "us")
ORIGIN = "spde2_origin"  # in a coordinate's encoding: that of the frames which these continue
WINDS = ("wind_x", "wind_y")  # coordinates that give a cube's flow
FIRST_GUESS = "first_guess"  # an attribute of those, "true" if the frames may correct them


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


def time_origin(time: xr.DataArray) -> np.datetime64:
    """The start of 1970; or of their own day, for dates too close together to count from then."""
    if ORIGIN in time.encoding:
        return time.encoding[ORIGIN]
    if time.dtype.kind == "M" and time.size > 1 and np.median(np.diff(time.values)) < _FINEST_STEP:
        return time.values[0].astype("datetime64[D]")
    return np.datetime64(0, "s")


def time_values(cube: xr.DataArray | xr.Dataset) -> FloatArray:
    """Numeric times as they are; dates as seconds since `time_origin`; durations as seconds."""
    dim = time_dim(cube)
    values = cube[dim].values
    if values.dtype.kind == "M":
        values = values - time_origin(cube[dim])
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
    if coordinate.size < 2:
        return 1.0
    values = continuous(coordinate)
    step, off = _departure(values)
    if not (off < _GRID_TOLERANCE * abs(step) or _is_rounded(coordinate.values, values)):
        raise Spde2Error(
            f"the coordinate {name} is not evenly spaced: interpolate onto a regular grid first"
        )
    return step


def continuous(coordinate: xr.DataArray) -> FloatArray:
    """A coordinate's values, without the jump that longitudes make at the date line."""
    values = coordinate.values.astype(float)
    return np.unwrap(values, period=360) if is_angle_around(coordinate) else values


def unrounded(coordinate: xr.DataArray) -> NDArray[Any]:
    """The values that a regular axis had before it was stored with too few digits."""
    values = continuous(coordinate)
    step, off = _departure(values)
    if off < _GRID_TOLERANCE * abs(step):
        return coordinate.values
    index = np.arange(values.size)
    return np.polyval(np.polyfit(index, values, 1), index) + (coordinate.values - values)


def _departure(values: FloatArray) -> tuple[float, float]:
    """The mean step, and the farthest that a point lies from where that step puts it."""
    step = (values[-1] - values[0]) / (values.size - 1)
    return float(step), float(np.abs(values - values[0] - step * np.arange(values.size)).max())


def _is_rounded(stored: NDArray[Any], values: FloatArray) -> bool:
    """Whether single precision, or few decimals, account for all that is uneven in an axis."""
    step, off = _departure(values)
    if not np.isfinite(off) or not (np.diff(values) * step > 0).all():
        return False
    single = stored.astype(np.float32)
    binary = float(np.spacing(np.abs(single).max())) if (single == stored).all() else 0.0
    # At under two units a step, a rounded axis looks like one that lacks some points.
    units = [10.0**power for power in range(-8, 4) if 2 * 10.0**power <= abs(step)]
    whole = [
        u for u in units if np.abs(values - u * np.round(values / u)).max() <= binary + u / 1e4
    ]
    quantum = 1.001 * (max(whole, default=0.0) + binary)
    return bool(quantum < abs(step) and max(off, np.ptp(np.diff(values))) <= quantum + binary)
