"""Masks, which say where the field is: False is outside it, as land is for the sea's temperature.

A mask rides on a cube as its coordinate `mask`. Values outside are not read, and results are NaN.
"""

import base64
import zlib
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data import lazy
from spde2.data.axes import is_angle_around
from spde2.data.netcdf import time_slices
from spde2.errors import Spde2Error

MASK = "mask"
IN_BOX = "in_box"  # the coordinate that marks a box of degrees on a grid that is askew to it
SEEN = "seen"  # names the mask of the pixels that have data in any frame
_ATTRS = {"long_name": "whether the place is inside the field", "units": "1"}
_IN_MEMORY = 1 << 24  # values


def inside(cube: xr.DataArray) -> NDArray[np.bool_] | None:
    """The mask that `applied` left on a cube whose time is first, over its axes of space."""
    return None if own(cube) is None else cube[MASK].transpose(*cube.dims[1:]).values.astype(bool)


def own(cube: xr.DataArray) -> xr.DataArray | None:
    """The coordinate that `applied` left. Another one of that name may mean anything."""
    marked = MASK in cube.coords and cube[MASK].attrs.get("long_name") == _ATTRS["long_name"]
    return cube[MASK] if marked else None


def with_box(cube: xr.DataArray, covered: NDArray[np.bool_] | None) -> xr.DataArray:
    """Mark the pixels of a box. The values outside it stay, since they help a filter inside."""
    attrs = {"long_name": "whether the place is inside the box", "units": "1"}
    return (
        cube if covered is None else cube.assign_coords({IN_BOX: (cube.dims[-2:], covered, attrs)})
    )


def counted(cube: xr.DataArray) -> NDArray[np.bool_]:
    """The pixels that count in a score: those inside both the cube's mask and its box."""
    keep = np.ones(cube.shape[1:], bool) if (mask := inside(cube)) is None else mask
    return keep & on_grid(IN_BOX, cube) if IN_BOX in cube.coords else keep


def applied(cube: xr.DataArray, mask: object) -> xr.DataArray:
    """The cube, whose time is first, with NaN outside `mask` and with that as its coordinate."""
    if mask is None:
        return cube
    keep = on_grid(mask, cube)
    cube = cube.assign_coords({MASK: (cube.dims[1:], keep, _ATTRS)})
    if keep.all():
        return cube
    kind, variable = np.result_type(cube.dtype, np.float32), cube.variable
    if cube.size <= _IN_MEMORY:
        return cube.copy(deep=False, data=np.where(keep, cube.values, np.array(np.nan, kind)))
    hidden = lazy.computed(
        cube, lambda t: np.where(keep, variable[t].values, np.nan), kind, cube.attrs
    )
    result = xr.DataArray(hidden, cube.coords, name=cube.name)
    result.encoding = cube.encoding
    return result


def on_grid(mask: object, cube: xr.DataArray) -> NDArray[np.bool_]:
    """A user's mask on the cube's pixels: by its coordinates if it has any, else by its shape."""
    time, *space = cube.dims
    if isinstance(mask, str):
        mask = _named(mask, cube)
    if not isinstance(mask, xr.DataArray):
        values = np.ma.filled(mask, 0) if np.ma.isMaskedArray(mask) else np.asarray(mask)
        if values.shape != cube.shape[1:]:
            raise Spde2Error(
                f"the mask has the shape {values.shape} and a frame {cube.shape[1:]}: give one "
                "true or false value for each pixel"
            )
        return _truth(values)
    if time in mask.dims:
        if (mask.fillna(0) != mask.isel({time: 0}, drop=True).fillna(0)).any():
            raise Spde2Error("the mask changes with time: give one map, and NaN for passing gaps")
        mask = mask.isel({time: 0})
    mask = mask.squeeze([d for d, n in mask.sizes.items() if n == 1 and d not in space], drop=True)
    if not set(mask.dims) <= set(space):
        if mask.ndim != len(space):
            raise Spde2Error(
                f"the mask is over {', '.join(map(str, mask.dims))}: give one over "
                f"{', '.join(map(str, space))}"
            )
        pairs = {dim: new for dim, new in zip(mask.dims, space, strict=True) if dim != new}
        mask = mask.reset_coords(drop=True).rename(pairs)
    picked = mask.variable.isel({dim: _nearest(mask, cube, str(dim)) for dim in mask.dims})
    return _truth(picked.set_dims(dict(zip(space, cube.shape[1:], strict=True))).values)


def stored(cube: xr.DataArray) -> dict[str, Any] | None:
    """The mask that `applied` left on a cube, as JSON holds it."""
    if (keep := inside(cube)) is None or keep.all():
        return None
    axes = {str(d): cube[d].values.tolist() if d in cube.coords else None for d in cube.dims[1:]}
    bits = base64.b64encode(zlib.compress(np.packbits(keep).tobytes(), 9)).decode()
    return {"dims": list(axes), "shape": list(keep.shape), "axes": axes, "bits": bits}


def restored(record: dict[str, Any]) -> xr.DataArray:
    """The inverse of `stored`."""
    size = int(np.prod(record["shape"]))
    try:
        packed = zlib.decompressobj().decompress(base64.b64decode(record["bits"]), size // 8 + 1)
    except zlib.error:
        raise ValueError("its mask cannot be unpacked") from None
    keep = np.unpackbits(np.frombuffer(packed, np.uint8))[:size].reshape(record["shape"])
    axes = {dim: axis for dim, axis in record["axes"].items() if axis is not None}
    return xr.DataArray(keep.astype(bool), axes, record["dims"], MASK)


def _named(name: str, cube: xr.DataArray) -> xr.DataArray | NDArray[np.bool_]:
    if name in cube.coords:
        return cube[name]
    if name.strip().casefold() != SEEN:
        raise Spde2Error(
            f"mask is {name!r}: give an array, one of the cube's coordinates, or {SEEN!r} for the "
            "pixels that have data in any frame"
        )
    seen = np.zeros(cube.shape[1:], bool)
    for part in time_slices(cube):
        seen |= np.isfinite(cube.variable[part].values).any(axis=0)
    return seen


def _nearest(mask: xr.DataArray, cube: xr.DataArray, dim: str) -> NDArray[np.intp]:
    """For each of the cube's cells along an axis, the mask's cell that holds its centre."""
    size = mask.sizes[dim]
    if dim in mask.coords and dim in cube.coords and mask[dim].dtype.kind in "iuf":
        theirs, ours = mask[dim].values.astype(float), cube[dim].values.astype(float)
        order = np.argsort(theirs)
        reach = 0.55 * np.median(np.diff(theirs[order])) if size > 1 else 360.0
        if is_angle_around(cube[dim]):
            ours = (ours - theirs.min() + reach) % 360 + theirs.min() - reach
        index = order[np.searchsorted((theirs[order][1:] + theirs[order][:-1]) / 2, ours)]
        if np.abs(theirs[index] - ours).max() <= reach:
            return index
    elif size == cube.sizes[dim]:
        return np.arange(size)
    raise Spde2Error(
        f"the mask does not cover the cube along {dim}: give one that does; a fit's own mask gives "
        "way to a coordinate `mask` on the cube"
    )


def _truth(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Zero and NaN are outside. One other value may stand for the inside, as 255 in an image."""
    if values.dtype.kind in "biuf":
        keep = np.nan_to_num(values) != 0
        if not keep.any():
            raise Spde2Error("the mask is false everywhere: make it true where the field is")
        if values[keep].min() == values[keep].max():
            return keep
    raise Spde2Error(
        "the mask holds more than true and false: choose the inside, as in mask == 1 or depth > 0"
    )
