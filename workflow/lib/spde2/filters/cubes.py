"""Checking a user's cube, and reading it a bounded piece at a time."""

import math
import os
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from spde2.data import masks, network
from spde2.data.grid import Grid, is_calendar, time_dim, time_unit, time_values
from spde2.errors import Spde2Error
from spde2.models.fitted import Fitted
from spde2.numerics.arrays import Field, Map

NOISE = "relative_noise"
MOST_CELLS = 1 << 25  # a frame of 5792²; the GOES full disk is 5424²
_SAME_GRID = 0.05  # of a cell
_CHUNK = 1 << 20  # values read at once


def describe(cube: xr.DataArray) -> str:
    return "the cube" if cube.name is None else str(cube.name)


def checked(cube: object, fitted: Fitted | None = None) -> xr.DataArray:
    """The cube with time first and, given a fit, its other axes in the fit's order.

    A fit also brings its mask, unless the cube has its own.
    """
    if isinstance(cube, str | os.PathLike):
        from spde2.data.inputs import open_cube

        cube = open_cube(cube)
    if isinstance(cube, xr.Dataset):
        names = ", ".join(map(str, cube.data_vars))
        raise Spde2Error(f"got a Dataset ({names}): choose one variable, as in data[name]")
    if isinstance(cube, np.ndarray) and 2 <= cube.ndim <= 4:
        cube = xr.DataArray(cube, dims=("time", *"zyx"[4 - cube.ndim :]))
    if not isinstance(cube, xr.DataArray) or not 2 <= cube.ndim <= 4:
        raise Spde2Error(
            "a cube is an xarray.DataArray over time and one to three axes of space: make one, or "
            "read files with spde2.open_cube"
        )
    if network.is_network(cube) or (fitted is not None and fitted.network):
        raise Spde2Error(
            "this is offered only for grids, with a fit to a grid: stations and their fits have "
            "filter, smooth, forecast, sample, draw, follow and verify"
        )
    if cube.dtype.kind not in "biufc":
        raise Spde2Error(f"{describe(cube)} holds {cube.dtype}: give numbers")
    if cube.size == 0:
        raise Spde2Error(f"{describe(cube)} is empty: check the range that you selected")
    time = time_dim(cube)
    space = [dim for dim in cube.dims if dim != time]
    if fitted is not None and sorted(map(str, space)) == sorted(fitted.dims):
        space = list(fitted.dims)
    if cube.dims != (time, *space):
        cube = cube.transpose(time, *space)
    if not np.all(np.diff(time_values(cube)) > 0) or not np.isfinite(time_values(cube)).all():
        raise Spde2Error(f"{time} does not increase: sort the frames and drop repeated times")
    if math.prod(cube.shape[1:]) > MOST_CELLS:
        raise Spde2Error(
            f"a frame has {math.prod(cube.shape[1:]):,} cells and the limit is {MOST_CELLS:,}: "
            "choose a smaller box, or coarsen the grid"
        )
    if fitted is not None:
        _refuse_mismatch(cube, fitted)
        mask = masks.own(cube)
        if fitted.mask:
            mask = cube[masks.MASK] if masks.MASK in cube.coords else masks.restored(fitted.mask)
        cube = masks.applied(cube, mask)
    return cube


def order(cube: object) -> tuple[Hashable, ...] | None:
    """A user's own order of axes, which results keep."""
    return getattr(cube, "dims", None)


def with_time(frames: xr.DataArray, fitted: Fitted) -> xr.DataArray:
    """A single frame as a cube of one. Its time is a coordinate with no dimension."""
    if not (isinstance(frames, xr.DataArray) and frames.ndim == len(fitted.dims)):
        return frames
    scalars = [name for name, coordinate in frames.coords.items() if coordinate.ndim == 0]
    scalars = [name for name in scalars if name != frames.attrs.get("grid_mapping")]
    if len(scalars) != 1 and "time" not in scalars:
        raise Spde2Error("the frame does not say its time: pass it as cube[i : i + 1]")
    return frames.expand_dims(str(scalars[0]) if len(scalars) == 1 else "time")


def grid_of(cube: xr.DataArray) -> dict[str, Any]:
    """As much of a cube's axes as tells whether another frame belongs with it."""
    grid = Grid.of(cube)
    return {
        "shape": list(grid.shape),
        "spacing": list(grid.spacing),
        "ends": [cube[dim].values[[0, -1]].astype(float).tolist() for dim in grid.dims],
        "dates": is_calendar(cube[cube.dims[0]]),
    }


def same_grid(a: dict[str, Any], b: dict[str, Any]) -> bool:
    if (a["shape"], a["dates"]) != (b["shape"], b["dates"]):
        return False
    shift = np.abs(np.subtract(a["ends"], b["ends"])).max(axis=1)
    return bool(np.all(shift <= _SAME_GRID * np.abs(b["spacing"])))


def _refuse_mismatch(cube: xr.DataArray, fitted: Fitted) -> None:
    if cube.ndim - 1 != len(fitted.dims):
        raise Spde2Error(
            f"the fit is over {len(fitted.dims)} axes of space and {describe(cube)} has "
            f"{cube.ndim - 1}: fit again on this cube"
        )
    if fitted.real and cube.dtype.kind == "c":
        raise Spde2Error(f"the fit is of a real field and {describe(cube)} is complex: fit again")
    refuse_other_time(cube, fitted)
    if fitted.medium:
        fitted.medium.places(cube)
    zoom = np.abs(np.divide(Grid.of(cube).spacing, fitted.scales.spacing))
    if np.any((np.abs(np.log(zoom)) > np.log(16)) & (np.array(cube.shape[1:]) > 1)):
        raise Spde2Error(
            f"the cells of {describe(cube)} are over 16 times larger or smaller than those fitted: "
            "use the same units for its coordinates, or fit again"
        )


def refuse_other_time(cube: xr.DataArray, fitted: Fitted) -> None:
    ours, theirs = _spelling(fitted.time_unit), _spelling(time_unit(cube))
    if ours != theirs and "time_unit" not in (ours, theirs):
        raise Spde2Error(
            f"the fit counts time in {fitted.time_unit} and {describe(cube)} in {time_unit(cube)}: "
            "convert the time coordinate, or fit again"
        )


def _spelling(unit: str) -> str:
    unit = unit.lower().removesuffix("s")
    return {"": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour",
            "d": "day"}.get(unit, unit)  # fmt: skip


def read(cube: xr.DataArray, frames: slice | list[int] = slice(None)) -> tuple[Field, Map | None]:
    """The values of some frames, and their relative noise in the same shape if there is any."""
    part = cube.variable[frames]
    values = part.values
    if NOISE not in cube.coords:
        return values, None
    given = cube[NOISE].variable.isel({cube.dims[0]: frames}, missing_dims="ignore")
    relative = given.set_dims(dict(part.sizes)).values
    if np.any(np.isfinite(values) & ~(relative > 0)):
        raise Spde2Error(f"{NOISE} must be above zero wherever there is data: correct it")
    return values, relative


def frames_at_once(cells: int) -> int:
    """How many frames of this many cells are small enough to hold."""
    return max(1, _CHUNK // cells)


def chunks(cube: xr.DataArray) -> Iterator[slice]:
    """Runs of frames that are small enough to hold."""
    size = frames_at_once(math.prod(cube.shape[1:]))
    return (slice(start, min(start + size, len(cube))) for start in range(0, len(cube), size))


def refuse_infinities(values: Field) -> None:
    if np.isinf(values).any():
        raise Spde2Error("the data holds infinities: replace them by NaN to mark them as missing")
