"""Refusing input that no model could use, before any time is spent on it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from spde2.data.inputs.piece import Piece
from spde2.data.netcdf import time_slices
from spde2.errors import Spde2Error

MIN_FRAMES = 3  # the fewest that show an acceleration
MAX_AXIS = 10**7
MAX_PIXELS = 2**25  # a GOES full disk at 2 km has 5424² of them
MAX_STATION_VALUES = 2**25  # times × stations: 2,500 of them, hourly, for a year and a half
_SAME_GRID = 0.02  # of a cell: files differ by this much when one is single precision


def require_axes(shape: Sequence[int], label: str) -> None:
    if max(shape) > MAX_AXIS:
        raise Spde2Error(
            f"{label} has an axis of {max(shape):,} points, over the limit of {MAX_AXIS:,}: "
            "split it"
        )


def require_size(shape: Sequence[int], label: str) -> None:
    if math.prod(shape[1:]) > MAX_PIXELS:
        raise Spde2Error(
            f"{label} has frames of {_size(shape[1:])}, over the limit of {MAX_PIXELS:,} pixels: "
            "choose a part with --box"
        )


def require_shape(found: Sequence[int], given: Sequence[int] | None, label: str) -> None:
    if given is not None and [size for size in given if size > 1] != list(found):
        raise Spde2Error(
            f"{label} has frames of {_size(found)}, not {_size(given)}: correct or omit --shape"
        )


def require_alike(first: Piece, piece: Piece) -> None:
    """Two files of one movie must agree in grid, variable, units and kind of time."""
    one, other = first.layout, piece.layout
    pair = f"{first.path} and {piece.path}"
    if not _same_grid(one, other):
        raise Spde2Error(f"{pair} are on different grids: regrid them to one, or leave one out")
    require_same(pair, _traits(first), _traits(piece))


def require_same(pair: str, one: Mapping[str, Any], other: Mapping[str, Any]) -> None:
    for what, ours in one.items():
        if None not in (ours, theirs := other[what]) and str(ours).lower() != str(theirs).lower():
            raise Spde2Error(
                f"{pair} have different {what} ({ours}; {theirs}): convert one, or leave it out"
            )


def require_few_values(count: int, label: str) -> None:
    if count > MAX_STATION_VALUES:
        raise Spde2Error(
            f"{label} has {count:,} values of stations, over the limit of {MAX_STATION_VALUES:,}: "
            "take a shorter period, or average over longer steps"
        )


def require_a_movie(cube: xr.DataArray, label: str) -> None:
    """Enough frames, and a pixel that changes. Reading stops as soon as one does."""
    if cube.shape[0] < MIN_FRAMES:
        raise Spde2Error(
            f"too few frames in {label} ({cube.shape[0]}): give at least {MIN_FRAMES}, "
            "and 20 or more for a useful fit"
        )
    first_seen = np.full(cube.shape[1:], np.nan, cube.dtype)
    for part in time_slices(cube):
        for frame in cube.variable[part].values:
            first_seen = np.where(np.isnan(first_seen), frame, first_seen)
            if (np.abs(frame - first_seen) > 0).any():
                return
    if np.isnan(first_seen).all():
        raise Spde2Error(
            f"every value of {cube.name} in {label} is missing: "
            "check the variable, its fill value and valid range, the box and the time range"
        )
    raise Spde2Error(
        f"{cube.name} in {label} is constant in time, so there is nothing to model: "
        "check the variable, the box and the time range"
    )


def _same_grid(one: xr.DataArray, other: xr.DataArray) -> bool:
    if one.shape[1:] != other.shape[1:]:
        return False
    pairs = [(one[a], other[b]) for a, b in zip(one.dims[1:], other.dims[1:], strict=True)]
    shared = [name for name in one.coords if name in other.coords and name not in one.dims]
    pairs += [(one[name], other[name]) for name in shared]
    for ours, theirs in pairs:
        if ours.ndim == 0:
            if _numeric(ours.attrs) != _numeric(theirs.attrs):  # the grid mapping
                return False
        elif ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf":
            a, b = ours.values.astype(float), theirs.values.astype(float)
            cell = max(np.nanmedian(np.abs(np.diff(a, axis=axis))) for axis in range(a.ndim))
            if a.shape != b.shape or (np.abs(a - b) > _SAME_GRID * cell).any():
                return False
    return True


def _numeric(attrs: dict[Any, Any]) -> dict[Any, Any]:
    return {
        k: np.float32(v).tolist() for k, v in attrs.items() if np.asarray(v).dtype.kind in "iuf"
    }


def _traits(piece: Piece) -> dict[str, Any]:
    layout, time = piece.layout, piece.layout.dims[0]
    return {
        "variables": layout.name,
        "levels": piece.level,
        "units": layout.attrs.get("units"),
        "kinds of time": kind_of_time(layout[time].variable) if time in layout.coords else "none",
    }


def kind_of_time(time: xr.Variable) -> str:
    if time.dtype.kind == "O":
        return f"{time.values[0].calendar} dates"
    return {"M": "dates", "m": "durations"}.get(time.dtype.kind, time.attrs.get("units", "numbers"))


def _size(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))
