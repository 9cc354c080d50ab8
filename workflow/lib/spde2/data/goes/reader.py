"""Reading a window of one ABI Level-2 file: unpacked, screened by quality and located."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data import georef
from spde2.data.goes.products import BAND_ATTRIBUTE, band_in_name
from spde2.data.goes.quality import (
    AEROSOL_MEANINGS,
    RELATIVE_NOISE,
    FlagTable,
    UnknownFlags,
    lowest_grade,
)
from spde2.data.netcdf import descriptive
from spde2.data.packing import range_attributes, unpack
from spde2.errors import Spde2Error
from spde2.support.atomic import PathLike

log = logging.getLogger(__name__)

Window = tuple[slice, slice]  # rows, columns
WHOLE: Window = (slice(None), slice(None))

PROJECTION = "goes_imager_projection"
EPOCH = np.datetime64("2000-01-01T12:00:00", "ns")
NOISE_ATTRS = {"long_name": "relative noise standard deviation, from quality flags", "units": "1"}


def is_abi(file: netCDF4.Dataset) -> bool:
    """Whether an open file is one scan as NOAA distributes it."""
    variables = file.variables
    return {PROJECTION, "t", "x", "y"} <= set(variables) and variables["t"].ndim == 0


def read_scan(
    path: PathLike, window: Window | None = None, variable: str | None = None, quality: str = "low"
) -> xr.DataArray:
    """A one-frame cube at the scan's mid-time, reading only `window` from the file.

    Pixels of a quality below `quality` are NaN. Where the flags rank retrievals, as for AOD, the
    cube carries `relative_noise`.
    """
    with open_scan(path) as file:
        window = window or WHOLE
        layout = describe(file, variable).isel(y=window[0], x=window[1])
        values, noise = read_window(file, str(layout.name), window, quality)
    cube = layout.copy(data=values[None], deep=False)
    if noise is None:
        return cube
    return cube.assign_coords(relative_noise=(cube.dims, noise[None], NOISE_ATTRS))


def locate(path: PathLike, lon: float, lat: float) -> tuple[int, int]:
    """Row and column of the pixel that holds a place."""
    with open_scan(path) as file:
        return pixel_of(grid(file), lon, lat)


def window_around(
    path: PathLike, lon: float, lat: float, shape: tuple[int, int] = (40, 40), clip: bool = False
) -> Window:
    """The window with the place at its index shape // 2; `clip` cuts it at the scene's edge."""
    with open_scan(path) as file:
        scene = grid(file)
    spans = []
    for centre, size, limit in zip(pixel_of(scene, lon, lat), shape, scene.shape, strict=True):
        start = centre - size // 2
        if not clip and not 0 <= start < start + size <= limit:
            raise Spde2Error(
                f"a {shape[0]}×{shape[1]} window around {lat:g}°N, {lon:g}°E does not fit in the "
                "scene: choose a smaller window, or the full-disk product"
            )
        spans.append(slice(max(start, 0), min(start + size, limit)))
    return spans[0], spans[1]


@contextmanager
def open_scan(path: PathLike) -> Iterator[netCDF4.Dataset]:
    """The file, open for raw numbers. Damage met on opening or later becomes a `Spde2Error`."""
    if not Path(path).is_file():
        raise Spde2Error(f"{path} does not exist: check the path")
    try:
        with netCDF4.Dataset(path) as file:
            if not is_abi(file):
                raise Spde2Error(f"{path} is not a GOES ABI Level-2 file: leave it out")
            file.set_auto_maskandscale(False)
            yield file
    except (OSError, RuntimeError, AttributeError) as error:
        raise Spde2Error(f"{path} is truncated or corrupt ({error}): fetch it again") from error


def grid(file: netCDF4.Dataset) -> xr.DataArray:
    """An empty (y, x) picture on the file's scan angles, with its grid mapping."""
    coords: dict[str, Any] = {
        dim: (dim, unpack(file[dim][:], file[dim].__dict__, float), descriptive(file[dim].__dict__))
        for dim in ("y", "x")
    }
    coords[PROJECTION] = ((), np.int32(0), descriptive(file[PROJECTION].__dict__))
    blank = np.broadcast_to(np.float32(np.nan), (file["y"].size, file["x"].size))
    return xr.DataArray(blank, coords, ("y", "x"), attrs={"grid_mapping": PROJECTION})


def describe(file: netCDF4.Dataset, variable: str | None) -> xr.DataArray:
    """The one-frame cube that the file holds, without reading its pixels."""
    name = _choose(file, variable)
    seconds = float(file["t"][...])
    if not 0 < seconds < 5e9:
        raise Spde2Error(f"{file.filepath()} has no valid scan time: leave it out")
    cube = grid(file).expand_dims(time=[EPOCH + np.timedelta64(round(seconds * 1e3), "ms")])
    cube = cube.rename(name).assign_attrs(descriptive(file[name].__dict__), grid_mapping=PROJECTION)
    cube.attrs |= range_attributes(file[name].__dict__, file[name].dtype)
    if "synthetic" in file.ncattrs():
        cube.attrs["synthetic"] = file.synthetic
    if (band := _band(file, name)) is not None:
        cube.attrs[BAND_ATTRIBUTE] = band
    return cube


def read_window(
    file: netCDF4.Dataset, variable: str, window: Window, quality: str
) -> tuple[NDArray[np.float32], NDArray[np.float32] | None]:
    """The screened values, and their relative noise where the flags rank retrievals."""
    lowest = lowest_grade(quality)
    values = unpack(file[variable][window], file[variable].__dict__, np.float32)
    flags = _flags(file, variable)
    if flags is None:
        return values, None
    stored, table = flags
    codes = stored[window]
    for meaning in table.unexplained(codes):
        _warn(file, f"the flag {meaning} of {variable} is not understood: its pixels are kept")
    grades = table.grades(codes, variable)
    rejected = grades > lowest
    values[rejected] = np.nan
    return values, RELATIVE_NOISE[np.where(rejected, 0, grades)] if table.is_ranking else None


def has_relative_noise(file: netCDF4.Dataset, variable: str) -> bool:
    """Whether `read_window` gives the variable's relative noise."""
    flags = _flags(file, variable)
    return flags is not None and flags[1].is_ranking


def pixel_of(scene: xr.DataArray, lon: float, lat: float) -> tuple[int, int]:
    """Row and column of a place in a picture from `grid`."""
    angles = georef.project(scene, lon, lat)
    if angles is None:
        raise Spde2Error(f"the file's {PROJECTION} is incomplete: fetch the file again")
    index = []
    for dim, angle in zip(("y", "x"), angles[::-1], strict=True):
        axis = scene[dim].values
        position = (angle - axis[0]) / (axis[-1] - axis[0]) * (axis.size - 1)
        if not -0.5 <= position < axis.size - 0.5:
            raise Spde2Error(
                f"{lat:g}°N, {lon:g}°E is outside this satellite's scene: check that western "
                "longitudes are negative, or choose another satellite or the full-disk product"
            )
        index.append(int(position + 0.5))
    return index[0], index[1]


def _choose(file: netCDF4.Dataset, variable: str | None) -> str:
    pictures = [name for name, v in file.variables.items() if v.dimensions == ("y", "x")]
    if variable is None:
        found = [name for name in pictures if "DQF" not in name]
        # Later AOD files also hold Ångström exponents; the product's name tells the main field.
        product = _name(file).partition("-L2-")[2]
        found = [name for name in found if product.startswith(name)] or found
    else:
        found = [n for n in pictures if n == variable]
        found = found or [n for n in pictures if n.lower() == variable.lower()]
    if len(found) != 1:
        problem = f"has no variable {variable}" if variable else "has no single main variable"
        raise Spde2Error(
            f"{file.filepath()} {problem}: choose one of {', '.join(pictures)} with --var"
        )
    return found[0]


def _name(file: netCDF4.Dataset) -> str:
    """The name that NOAA gave the file, whatever it is called now."""
    return str(getattr(file, "dataset_name", Path(file.filepath()).name))


def _band(file: netCDF4.Dataset, variable: str) -> int | None:
    if "band_id" in file.variables and file["band_id"].size == 1:
        return int(np.ravel(file["band_id"][...])[0])
    return band_in_name(variable) or band_in_name(_name(file))


def _flags(file: netCDF4.Dataset, variable: str) -> tuple[netCDF4.Variable, FlagTable] | None:
    """The variable's quality flags and their meaning; None if it has none that are understood."""
    names = [*getattr(file[variable], "ancillary_variables", "").split(), "DQF"]
    found = [file[name] for name in names if name in file.variables and "DQF" in name]
    if "DQF" in variable or not found:
        return None
    stored, attrs = found[0], found[0].__dict__
    if variable == "AOD" and "flag_masks" not in attrs:
        # Tools that cut files often drop the attributes, and this product's codes are well known.
        attrs = {"flag_values": range(4), "flag_meanings": AEROSOL_MEANINGS} | attrs
    try:
        if stored.dimensions != file[variable].dimensions:
            raise UnknownFlags("they are on another grid")
        return stored, FlagTable.parse(attrs, stored.dtype)
    except UnknownFlags as reason:
        _warn(file, f"the quality flags of {variable} are not understood ({reason}): no screening")
        return None


def _warn(file: netCDF4.Dataset, message: str) -> None:
    _warn_once(Path(file.filepath()).absolute().parent, message)


@lru_cache(maxsize=64)
def _warn_once(folder: Path, message: str) -> None:
    """Once for a folder, since each of a day's files has the same flags."""
    log.warning("in %s, %s", folder, message)
