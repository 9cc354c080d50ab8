"""A mask as the command and the config name it."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spde2.data import masks
from spde2.data.inputs import readers
from spde2.data.inputs.piece import Request, choose_name
from spde2.errors import Spde2Error


def with_mask(
    cube: xr.DataArray,
    files: Sequence[Path],
    path: Path | None,
    variable: str | None,
    invert: bool = False,
) -> xr.DataArray:
    """With the mask in `path`; or else the `variable` of the cube's `files`, or `masks.SEEN`.

    `invert` is for a mask that marks the outside, as a land mask does for the sea.
    """
    if path is None and (variable or "").strip().casefold() == masks.SEEN:
        keep = masks.on_grid(masks.SEEN, cube)
    else:
        keep = masks.on_grid(_placed(_read(path or files[0], variable, cube), cube), cube)
    return masks.applied(cube, ~keep if invert else keep)


def _placed(mask: xr.DataArray, cube: xr.DataArray) -> xr.DataArray:
    """A plain array of a frame's shape only counts its cells, so those are no coordinates."""
    plain = all(np.array_equal(mask[dim], np.arange(size)) for dim, size in mask.sizes.items())
    if plain and mask.shape == cube.shape[1:]:
        return mask.drop_vars(list(mask.coords))
    return mask


def _read(path: Path, variable: str | None, cube: xr.DataArray) -> xr.DataArray:
    def pick(variables: Mapping[str, Any]) -> str:
        named = [name for name in variables if re.search("mask|lsm", name, re.IGNORECASE)]
        return choose_name(named or list(variables) or ["mask"], None, path, "variable")

    shape = cube.shape[1:] if readers.format_of(path).name == "CSV" else None  # a table of 0 and 1
    request = Request(variable, shape, "low", True, pick=None if variable else pick)
    try:
        piece = readers.read(path, request)
    except Spde2Error as error:
        cause = str(error).replace(" with --var", "")
        if shape:
            cause = f"{path} is no plain table of {'×'.join(map(str, shape))} cells: give 0 or 1 "
            cause += "in each, without labels; or columns named y, x and mask"
        raise Spde2Error(f"cannot read the mask: {cause}") from None
    layout = piece.layout[:1]
    values = piece.read(tuple(slice(0, size) for size in layout.shape))
    return layout.copy(data=values)[0].reset_coords(drop=True)
