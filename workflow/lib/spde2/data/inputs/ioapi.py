"""The times and the grid of CMAQ, SMOKE and CAMx files, which follow I/O API and not CF."""

from typing import Any

import numpy as np
import xarray as xr

_EARTH_RADIUS = 6_370_000.0  # of the sphere that these models assume
_DEGREES, _LAMBERT, _POLAR = 1, 2, 6  # values of GDTYP
_GRID = {"GDTYP", "P_ALP", "P_BET", "P_GAM", "XCENT", "YCENT", "XORIG", "YORIG", "XCELL", "YCELL"}


def as_cf(dataset: xr.Dataset) -> xr.Dataset:
    """With coordinates in place of `TFLAG` and of the grid's attributes; any other as it is."""
    flags = dataset.variables.get("TFLAG")
    if flags is None or flags.ndim != 3 or flags.shape[-1] != 2:
        return dataset
    days, clocks = flags[:, 0].values.astype(np.int64).T  # YYYYDDD and HHMMSS
    seconds = 86400 * (days % 1000 - 1) + clocks // 10_000 * 3600 + clocks // 100 % 100 * 60
    years = (days // 1000 - 1970).astype("datetime64[Y]")
    times = (years + (seconds + clocks % 100).astype("timedelta64[s]")).astype("datetime64[ns]")
    dataset = dataset.drop_vars(["TFLAG", "ETFLAG"], errors="ignore")
    dataset = dataset.assign_coords({flags.dims[0]: times})
    if not (set(dataset.attrs) >= _GRID and {"ROW", "COL"} <= set(dataset.dims)):
        return dataset
    return dataset.assign_coords(_grid(dataset))


def _grid(dataset: xr.Dataset) -> dict[str, Any]:
    given = {key: float(dataset.attrs[key]) for key in _GRID}
    coords: dict[str, Any] = {}
    for dim, letter, direction in (("ROW", "Y", "north"), ("COL", "X", "east")):
        cells = np.arange(dataset.sizes[dim]) + 0.5
        centres = given[f"{letter}ORIG"] + given[f"{letter}CELL"] * cells
        units = f"degrees_{direction}" if given["GDTYP"] == _DEGREES else "m"
        coords[dim] = (dim, centres, {"units": units})
    mapping: dict[str, Any]
    if given["GDTYP"] == _LAMBERT:
        mapping = {
            "grid_mapping_name": "lambert_conformal_conic",
            "standard_parallel": [given["P_ALP"], given["P_BET"]],
            "longitude_of_central_meridian": given["P_GAM"],
            "latitude_of_projection_origin": given["YCENT"],
        }
        is_centred = given["XCENT"] == given["P_GAM"]
    else:
        mapping = {
            "grid_mapping_name": "polar_stereographic",
            "standard_parallel": given["P_BET"],
            "straight_vertical_longitude_from_pole": given["P_GAM"],
            "latitude_of_projection_origin": 90 * given["P_ALP"],
        }
        is_centred = given["GDTYP"] == _POLAR and abs(given["YCENT"]) == 90
    if is_centred:
        coords["crs"] = ((), 0, mapping | {"earth_radius": _EARTH_RADIUS})
    return coords
