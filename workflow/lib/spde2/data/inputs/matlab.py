"""MAT files. Their arrays have no named axes, so vectors beside them, or `shape`, must tell."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data.inputs import axes, gridded
from spde2.data.inputs.piece import Piece, Request, choose_name, damaged
from spde2.errors import Spde2Error

_DATENUM_OF_1970 = 719529
_DATENUMS = (675_700, 803_500)  # MATLAB counts days from year 0; these are 1850 and 2200


def read_mat(path: Path, request: Request) -> Piece:
    stored = _numeric_arrays(path)
    vectors = {
        # MATLAB stores whole doubles in the smallest integers that hold them.
        name: array.ravel().astype(np.int64 if array.dtype.kind in "iu" else array.dtype)
        for name, array in stored.items()
        if array.size == max(array.shape, default=0) > 1 and axes.role(name)
    }
    ranks = {name: np.squeeze(array).ndim for name, array in stored.items() if name not in vectors}
    if max(ranks.values(), default=0) < 1:
        raise Spde2Error(f"{path} is a MAT file with no numeric array: save the movie as one")
    names = [name for name in ranks if request.variable or ranks[name] == max(ranks.values())]
    name = choose_name(names, request.variable, path, "array")
    values = np.squeeze(stored[name])
    dims = _dims(values.shape, vectors, request, f"{path} is a MAT file, and its array {name}")
    coords = {dim: _dated(dim, vectors[dim]) for dim in dims if dim in vectors}
    dataset = xr.Dataset({name: (dims, values)}, coords)
    return gridded.labelled(path, {"/": dataset}, request, lambda _: values.__getitem__)


def _numeric_arrays(path: Path) -> dict[str, NDArray[Any]]:
    from scipy.io import loadmat

    try:
        stored = loadmat(path)
    except NotImplementedError:
        stored = _from_hdf5(path)
    except Exception as error:  # scipy and zlib have exceptions of their own
        raise damaged(path, error) from error
    arrays = {name: array for name, array in stored.items() if isinstance(array, np.ndarray)}
    return {name: array for name, array in arrays.items() if array.dtype.kind in "biufc"}


def _from_hdf5(path: Path) -> dict[str, NDArray[Any]]:
    """Version 7.3, which stores each array with its axes reversed."""
    import netCDF4

    try:
        with netCDF4.Dataset(path, auto_complex=True) as file:
            file.set_auto_maskandscale(False)
            texts = [
                k for k, v in file.variables.items() if v.__dict__.get("MATLAB_class") == "char"
            ]
            return {k: np.asarray(v[...]).T for k, v in file.variables.items() if k not in texts}
    except (OSError, RuntimeError) as error:
        raise Spde2Error(
            f"{path} is a MAT file of version 7.3 that cannot be read: save it with '-v7'"
        ) from error


def _dims(
    shape: tuple[int, ...], vectors: dict[str, NDArray[Any]], request: Request, subject: str
) -> list[str]:
    """Each axis takes the name of a vector of its length; the rest are time, then z, y and x."""
    if len(shape) > 4:
        raise Spde2Error(f"{subject} has {len(shape)} axes: give time and one to three of space")
    roles = {name: axes.role(name) for name in vectors}
    fitting = [{roles[k] for k, v in vectors.items() if v.size == size} for size in shape]
    time = _time_axis(shape, fitting, request, subject)
    space = [axis for axis in range(len(shape)) if axis != time]
    letters = dict(zip(space, axes.SPACE[-len(space) :], strict=False))
    matched = [next(iter(found)) for a in space if len(found := fitting[a] - {"T"}) == 1]
    if len(set(matched)) == len(space):
        letters = dict(zip(space, map(str, matched), strict=True))
    dims = []
    for axis, size in enumerate(shape):
        letter = letters.get(axis, "T")
        named = (name for name in vectors if roles[name] == letter and vectors[name].size == size)
        dims.append(next(named, "time" if letter == "T" else letter.lower()))
    return dims


def _time_axis(
    shape: tuple[int, ...], fitting: list[set[str | None]], request: Request, subject: str
) -> int | None:
    """None for a lone frame."""
    if request.shape == shape or (
        not request.shape and request.may_be_one_frame and len(shape) < 3
    ):
        return None
    ends = {0: shape[1:], len(shape) - 1: shape[:-1]}
    for possible in (
        [axis for axis, frame in ends.items() if frame == request.shape],
        [axis for axis, roles in enumerate(fitting) if "T" in roles],
        [axis for axis, roles in enumerate(fitting) if not roles],
    ):
        if len(possible) == 1:
            return possible[0]
    first, last = (" ".join(map(str, frame)) for frame in (shape[1:], shape[:-1]))
    cure = f"give --shape {first} if it is the first, or --shape {last} if it is the last"
    raise Spde2Error(
        f"{subject} ({'×'.join(map(str, shape))}) does not say which axis is time: "
        + (cure if first != last else "drop a frame, so that --shape can tell time from space")
    )


def _dated(name: str, values: NDArray[Any]) -> NDArray[Any]:
    if axes.role(name) != "T" or not (_DATENUMS[0] < values.min() <= values.max() < _DATENUMS[1]):
        return values
    return np.round((values - _DATENUM_OF_1970) * 86_400_000).astype("datetime64[ms]")
