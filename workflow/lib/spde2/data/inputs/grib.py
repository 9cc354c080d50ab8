"""GRIB 1 and 2, through cfgrib. Frames are dated by the time at which they hold."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data.inputs import gridded
from spde2.data.inputs.piece import Piece, Request, damaged, needs_extra
from spde2.errors import Spde2Error

# No index is written beside the user's file, and a damaged message is not passed over.
_OPTIONS = {"indexpath": "", "errors": "raise"}


def read_grib(path: Path, request: Request) -> Piece:
    # ecCodes brings a copy of PROJ, and the process ends in a crash if that one is loaded first.
    import pyproj  # noqa: F401

    try:
        import cfgrib
        from eccodes import CodesInternalError
    except (ImportError, RuntimeError):
        raise needs_extra(path, "GRIB", "grib", "cdo -f nc copy") from None

    with gridded.reading(path):
        try:
            found = cfgrib.open_datasets(str(path.absolute()), backend_kwargs=_OPTIONS)
        except (CodesInternalError, EOFError) as error:
            raise damaged(path, error) from error
        # cfgrib parts the variables by their kind of level; the later parts become groups.
        groups = {f"/{index or ''}": _by_valid_time(part) for index, part in enumerate(found)}
        arrays = {
            f"{group}/{name}".lstrip("/"): array.variable
            for group, dataset in groups.items()
            for name, array in dataset.data_vars.items()
        }
        piece = gridded.labelled(path, groups, request, lambda name: partial(_fetch, arrays[name]))
    if piece.layout.dims[-1] == "values":
        raise Spde2Error(f"{path} is on a reduced grid: regrid it with `cdo setgridtype,regular`")
    return piece


def _by_valid_time(dataset: xr.Dataset) -> xr.Dataset:
    """Runs and their steps as one axis of time, where no two of them hold at the same moment."""
    valid = dataset.variables.get("valid_time")
    if valid is not None and valid.ndim and np.unique(valid.values).size == valid.size:
        frame = dict(zip(valid.dims, np.indices(valid.shape), strict=True))
        dataset = dataset.isel({dim: xr.Variable("frame", i.ravel()) for dim, i in frame.items()})
        dataset = dataset.drop_vars(["time", "step"], errors="ignore").swap_dims(frame="valid_time")
        dataset = dataset.rename(valid_time="time")
    for array in dataset.data_vars.values():
        short, along_grid = (
            array.attrs.get(f"GRIB_{k}") for k in ("shortName", "uvRelativeToGrid")
        )
        if along_grid and (wind := re.fullmatch(r"\d*([uv])", str(short))):
            array.attrs["standard_name"] = {"u": "x_wind", "v": "y_wind"}[wind[1]]
        array.attrs = {
            key: value
            for key, value in array.attrs.items()
            if not key.startswith("GRIB_") and not (isinstance(value, str) and value == "unknown")
        }
    return dataset


def _fetch(variable: xr.Variable, key: tuple[Any, ...]) -> NDArray:
    return variable[key].values
