"""Arrays that say nothing of their axes: time comes first, and coordinates are indices."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data.inputs import checks
from spde2.data.inputs.piece import Piece, Request, Stored, blank, damaged
from spde2.data.packing import unpacked_dtype
from spde2.errors import Spde2Error

Fetch = Callable[[tuple[Any, ...]], NDArray]


def read_npy(path: Path, request: Request) -> Piece:
    try:
        array = np.load(path, mmap_mode="r")
    except (ValueError, OSError, EOFError) as error:
        if "objects" in str(error):
            raise _not_numbers(path) from error
        raise damaged(path, error) from error
    return unlabelled(path, array.shape, array.dtype, partial(_fetch, path.absolute()), request)


def unlabelled(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, fetch: Fetch, request: Request
) -> Piece:
    """A stack of frames, a single frame, or rows that `request.shape` folds into frames."""
    if dtype.kind not in "biufc":
        raise _not_numbers(path)
    long = [axis for axis, size in enumerate(shape) if size != 1]
    sizes = tuple(shape[axis] for axis in long)
    frame = request.shape
    if frame and len(frame) > 1 and len(shape) == 2 and shape[1] == math.prod(frame):
        fetch, shape = partial(_fold, fetch, frame), (shape[0], *frame)
        long, is_frame = [0, *(1 + axis for axis, size in enumerate(frame) if size > 1)], False
    elif frame:
        is_frame = sizes == tuple(size for size in frame if size > 1)
    elif len(sizes) == 2 == len(shape) and not request.may_be_one_frame:
        raise Spde2Error(
            f"{path} is a {sizes[0]}×{sizes[1]} table: if each row is a frame, give the frame's "
            f"size with --shape NY NX, or --shape {sizes[1]} for a line"
        )
    else:
        is_frame = len(sizes) < 3 and (request.may_be_one_frame or shape[:1] == (1,))
    space = len(long) - (not is_frame)
    if not 1 <= space <= 3 or 0 in shape:
        raise Spde2Error(
            f"{path} holds an array of shape {shape}: give time, then one to three space axes"
        )
    dims = ("time", *"zyx"[-space:])
    names = dict(zip(long, dims[is_frame:], strict=True))
    stored_dims = tuple(names.get(axis, axis) for axis in range(len(shape)))
    extent = (1,) * is_frame + tuple(shape[axis] for axis in long)
    checks.require_axes(extent, str(path))
    coords = {dim: np.arange(size) for dim, size in zip(dims[1:], extent[1:], strict=True)}
    values = blank(extent, unpacked_dtype(dtype, {}))
    layout = xr.DataArray(values, coords, dims, request.variable or "value")
    return Piece(path, layout, Stored(path, fetch, stored_dims, dims))


def _fetch(path: Path, key: tuple[Any, ...]) -> NDArray:
    # Mapped anew each time, so that pages already read do not count as this process's memory.
    return np.load(path, mmap_mode="r")[key]


def _fold(fetch: Fetch, frame: tuple[int, ...], key: tuple[Any, ...]) -> NDArray:
    return fetch(key[:1]).reshape(-1, *frame)[(slice(None), *key[1:])]


def _not_numbers(path: Path) -> Spde2Error:
    return Spde2Error(f"{path} does not hold plain numbers: save an array of floats")
