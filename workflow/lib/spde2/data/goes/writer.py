"""Writing synthetic aerosol optical depth in the file format of ABI-L2-AODC."""

from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data.goes import schedule
from spde2.data.goes.quality import AEROSOL_MEANINGS
from spde2.data.goes.reader import EPOCH, PROJECTION
from spde2.errors import Spde2Error
from spde2.support.atomic import PathLike, atomic_path

PIXEL = 5.6e-5  # radians: 2 km at nadir
_SCAN = timedelta(seconds=157.3)
_SCALE, _OFFSET, _LARGEST, _FILL = 7.706e-5, -0.05, 65530, 65535
_LONGITUDES = {16: -75.0, 17: -137.0, 18: -137.0, 19: -75.0}


def fixed_grid(satellite: int, x0: float, y0: float, shape: tuple[int, int]) -> xr.DataArray:
    """An empty (y, x) picture whose north-west pixel is at the scan angles (x0, y0)."""
    if satellite not in _LONGITUDES:
        raise Spde2Error(f"GOES-{satellite} is unknown: choose one of {list(_LONGITUDES)}")
    projection = {
        "long_name": "GOES-R ABI fixed grid projection",
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35786023.0,
        "semi_major_axis": 6378137.0,
        "semi_minor_axis": 6356752.31414,
        "inverse_flattening": 298.2572221,
        "latitude_of_projection_origin": 0.0,
        "longitude_of_projection_origin": _LONGITUDES[satellite],
        "sweep_angle_axis": "x",
    }
    coords: dict[str, Any] = {PROJECTION: ((), 0, projection)}
    for dim, first, step, size in (("y", y0, -PIXEL, shape[0]), ("x", x0, PIXEL, shape[1])):
        attrs = {
            "units": "rad",
            "axis": dim.upper(),
            "long_name": f"GOES fixed grid projection {dim}-coordinate",
            "standard_name": f"projection_{dim}_coordinate",
        }
        coords[dim] = (dim, first + step * np.arange(size), attrs)
    blank = np.broadcast_to(np.nan, shape)
    return xr.DataArray(blank, coords, ("y", "x"), attrs={"grid_mapping": PROJECTION})


def write_scan(
    directory: PathLike,
    satellite: int,
    start: datetime,
    grid: xr.DataArray,
    aod: NDArray,
    flags: NDArray,
    signed: bool = False,
) -> Path:
    """One scan under its NOAA name. `signed` stores it as files before September 2020 were."""
    path = Path(directory) / schedule.file_name("ABI-L2-AODC", satellite, start, start + _SCAN)
    with atomic_path(path) as scratch, netCDF4.Dataset(scratch, "w") as file:
        file.setncatts(
            {
                "title": "Synthetic plume in the format of ABI L2 Aerosol Optical Depth",
                "synthetic": "true",
                "Conventions": "CF-1.7",
                "platform_ID": f"G{satellite}",
                "dataset_name": path.name,
                "time_coverage_start": f"{start:%FT%T.%f}"[:-5] + "Z",
                "time_coverage_end": f"{start + _SCAN:%FT%T.%f}"[:-5] + "Z",
            }
        )
        _write_axes(file, grid, start)
        counts = np.clip(np.round((aod - _OFFSET) / _SCALE), 0, _LARGEST)
        counts = np.nan_to_num(counts, nan=_FILL).astype(np.uint16)
        _write_picture(file, "AOD", counts, _LARGEST, signed).setncatts(
            {
                "long_name": "aerosol optical depth at 550 nm",
                "standard_name": "atmosphere_extinction_optical_thickness_due_to_ambient_aerosol",
                "scale_factor": np.float32(_SCALE),
                "add_offset": np.float32(_OFFSET),
                "ancillary_variables": "DQF",
            }
        )
        quality = _write_picture(file, "DQF", flags.astype(np.uint8), 3, signed)
        quality.setncatts(
            {
                "standard_name": "status_flag",
                "flag_values": np.arange(4, dtype=quality.dtype),
                "flag_meanings": AEROSOL_MEANINGS,
            }
        )
    return path


def _write_axes(file: netCDF4.Dataset, grid: xr.DataArray, start: datetime) -> None:
    for dim, step in (("y", -PIXEL), ("x", PIXEL)):
        file.createDimension(dim, grid.sizes[dim])
        axis = file.createVariable(dim, "i2", (dim,))
        axis[:] = np.arange(grid.sizes[dim])
        packing = {"scale_factor": np.float32(step), "add_offset": np.float32(grid[dim][0])}
        axis.setncatts(grid[dim].attrs | packing)
    file.createVariable(PROJECTION, "i4").setncatts(grid[PROJECTION].attrs)
    bounds = (np.array([start, start + _SCAN], "datetime64[us]") - EPOCH) / np.timedelta64(1, "s")
    file.createDimension("number_of_time_bounds", 2)
    file.createVariable("time_bounds", "f8", ("number_of_time_bounds",))[:] = bounds
    middle = file.createVariable("t", "f8")
    middle[...] = bounds.mean()
    middle.setncatts(
        {
            "standard_name": "time",
            "units": "seconds since 2000-01-01 12:00:00",
            "axis": "T",
            "bounds": "time_bounds",
        }
    )


def _write_picture(
    file: netCDF4.Dataset, name: str, counts: NDArray, largest: int, signed: bool
) -> netCDF4.Variable:
    stored = np.dtype(f"{'i' if signed else 'u'}{counts.itemsize}")
    low, high, fill = np.array([0, largest, np.iinfo(counts.dtype).max], counts.dtype).view(stored)
    chunks = [min(250, size) for size in counts.shape]
    picture = file.createVariable(
        name, stored, ("y", "x"), zlib=True, complevel=1, chunksizes=chunks, fill_value=fill
    )
    picture[:] = counts.view(stored)
    picture.setncatts(
        {"valid_range": [low, high], "units": "1", "coordinates": "t y x"}
        | {"grid_mapping": PROJECTION}
        | ({"_Unsigned": "true"} if signed else {})
    )
    return picture
