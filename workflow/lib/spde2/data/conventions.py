"""Coordinates as the CF conventions want them in a file, and back as a cube has them.

What is written here is what cdo, GDAL, netCDF4 and the IOOS compliance checker all read rightly.
"""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from spde2.data import georef
from spde2.data.axes import geographic_kind
from spde2.data.grid import is_calendar
from spde2.data.lazy import OnDemand

CONVENTIONS = "CF-1.9"

_TICK = "spde2_tick"  # on times stored as fractions of a second: the unit in which they are whole
OWN_UNITS = "spde2_units"  # beside `units`, where that had to leave out one of these
_UNNAMED = re.compile(r"\b(frame|cell|time_unit|length_unit)(-?\d+)?\b")
_IN_METRES = "_metres"
_DIRECTIONS = {"longitude": "east", "latitude": "north"}


def is_grid_mapping(variable: xr.DataArray | xr.Variable) -> bool:
    return bool({"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(variable.attrs))


def described(chunk: xr.Dataset, time_dim: str) -> xr.Dataset:
    """With the names, and the further coordinates, that CF asks for."""
    chunk = chunk.copy()
    for name in chunk.variables:
        variable, attrs = chunk[name], chunk.variables[name].attrs
        if name == time_dim and is_calendar(variable) and variable.dtype.kind != "m":
            attrs.update(standard_name="time", axis="T")
        elif name in chunk.coords and (kind := geographic_kind(variable)):
            attrs.update(standard_name=kind, units=f"degrees_{_DIRECTIONS[kind]}")
        if not ({"standard_name", "long_name"} & set(attrs) or is_grid_mapping(variable)):
            attrs["long_name"] = str(name)
        if is_grid_mapping(variable):
            attrs.update(_completed(attrs))
        if _UNNAMED.search(units := str(attrs.get("units", ""))):
            attrs.update(
                {"units": " ".join(_UNNAMED.sub("", units).split()) or "1", OWN_UNITS: units}
            )
    frames = _frames(chunk)
    plane = {} if frames is None else georef.plane_axes(frames)
    for letter, (dim, height) in plane.items():
        attrs, name = chunk.variables[dim].attrs, f"projection_{letter}_coordinate"
        attrs["axis"] = letter.upper()
        if height is None:
            attrs.setdefault("standard_name", name)
        else:  # CF has a name for a satellite's scan angles, yet wants its projection in metres
            attrs["standard_name"] = f"projection_{letter}_angular_coordinate"
            metres = {"standard_name": name, "units": "m"}
            chunk.coords[f"{dim}{_IN_METRES}"] = (dim, height * chunk[dim].values, metres)
    return chunk


def _completed(mapping: Mapping[Hashable, Any]) -> dict[str, Any]:
    """What CF asks of a grid mapping and PROJ leaves out."""
    name, parallel = (
        mapping.get("grid_mapping_name"),
        np.ravel(mapping.get("standard_parallel", [])),
    )
    if name is None and "Pseudo Mercator" in str(mapping.get("crs_wkt")):  # EPSG:3857
        zeros = (
            "longitude_of_projection_origin",
            "standard_parallel",
            "false_easting",
            "false_northing",
        )
        return dict.fromkeys(zeros, 0.0) | {
            "grid_mapping_name": "mercator",
            "earth_radius": 6378137.0,
        }
    if "latitude_of_projection_origin" in mapping or not parallel.size:
        return {}
    origins = {
        "polar_stereographic": np.copysign(90, parallel[0]),
        "lambert_conformal_conic": parallel[0],
    }
    is_known = name in origins and "crs_wkt" in mapping
    return {"latitude_of_projection_origin": float(origins[str(name)])} if is_known else {}


def with_own_units(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """A stored variable's attributes, with any unit that CF has no name for."""
    own = dict(attrs)
    if OWN_UNITS in own:
        own["units"] = own.pop(OWN_UNITS)
    return own


def located(chunk: xr.Dataset) -> xr.Dataset:
    """With each pixel's longitude and latitude, where only a projection gives them."""
    frames = _frames(chunk)
    if frames is None or set(_DIRECTIONS) & set(chunk.variables):
        return chunk
    return chunk.assign_coords(on_earth(frames))


def on_earth(cube: xr.DataArray) -> dict[str, xr.Variable]:
    """Those two coordinates, if the cube lacks them. They are computed when they are read."""
    if cube.ndim < 3 or set(_DIRECTIONS) & set(cube.coords):
        return {}
    if any(map(geographic_kind, cube.coords.values())) or georef.lonlat(cube[..., :1, :1]) is None:
        return {}
    axes = cube[(0,) * (cube.ndim - 2)].coords
    kept = {k: c.variable for k, c in axes.items() if k in cube.dims[-2:] or is_grid_mapping(c)}
    blank = np.broadcast_to(0, cube.shape[-2:])
    plane = _Plane(xr.DataArray(blank, kept, cube.dims[-2:], attrs=cube.attrs))
    return {
        name: xr.Variable(
            cube.dims[-2:],
            indexing.LazilyIndexedArray(_Degrees(plane, index)),
            {"standard_name": name, "units": f"degrees_{direction}"},
        )
        for index, (name, direction) in enumerate(_DIRECTIONS.items())
    }


@dataclass
class _Plane:
    """A projected grid. Locating all of a continent takes seconds, so that is done once."""

    frame: xr.DataArray
    whole: tuple[np.ndarray, np.ndarray] | None = None

    def located(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        if self.whole is None and 4 * rows.size * columns.size > self.frame.size:
            self.whole = georef.lonlat(self.frame)
        if self.whole is None:
            return georef.lonlat(self.frame[rows, columns]) or ()
        return tuple(mesh[np.ix_(rows, columns)] for mesh in self.whole)


class _Degrees(OnDemand):
    def __init__(self, plane: _Plane, index: int) -> None:
        self.shape, self.dtype = plane.frame.shape, np.dtype(float)
        self._plane, self._index = plane, index

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        picked = [np.arange(n)[k] for n, k in zip(self.shape, key, strict=True)]
        values = self._plane.located(*map(np.atleast_1d, picked))[self._index]
        return values.reshape([axis.size for axis in picked if axis.ndim])


def links(chunk: xr.Dataset, name: Hashable) -> dict[str, list[Hashable]]:
    """The attributes that tie a data variable to its coordinates and its grid mapping."""
    if name not in chunk.data_vars:
        return {}
    extra = {key: c for key, c in chunk[name].coords.items() if key not in chunk.dims}
    mappings = [key for key, coordinate in extra.items() if is_grid_mapping(coordinate)]
    # cdo places the grid by the last pair that is listed.
    listed = sorted(extra, key=lambda key: geographic_kind(extra[key]) is not None)
    found = {
        "coordinates": [key for key in listed if key not in mappings],
        "grid_mapping": mappings[:1] if chunk[name].ndim > 1 else [],
    }
    return {key: names for key, names in found.items() if names}


def encoded(variable: xr.Variable, name: Hashable) -> xr.Variable:
    """As numbers or text. Times are in no unit under a second, which few programs know."""
    values, attrs = variable.values, dict(variable.attrs)
    encoding: dict[str, object] = {"_FillValue": None}
    if values.dtype.kind in "mMO":
        attrs = {k: v for k, v in attrs.items() if k not in ("units", "calendar", "dtype")}
    if values.dtype.kind in "mM" and (tick := _tick(values)) != "s":
        if values.dtype.kind == "M":
            origin = values[~np.isnat(values)].min().astype("datetime64[s]")
            since = f"seconds since {origin}".replace("T", " ")
            values, attrs = values - origin, attrs | {"calendar": "proleptic_gregorian"}
        else:
            since, attrs = "seconds", attrs | {"dtype": "timedelta64[ns]"}
        return xr.Variable(variable.dims, _seconds(values), attrs | {"units": since, _TICK: tick})
    if values.dtype.kind == "O" and any(getattr(date, "microsecond", 0) for date in values.flat):
        origin = values.flat[0].strftime("%Y-%m-%d %H:%M:%S")
        encoding |= {"units": f"seconds since {origin}", "dtype": np.dtype(float)}
    plain = xr.Variable(variable.dims, values, attrs, encoding)
    return xr.conventions.encode_cf_variable(plain, name=name)


def restored(stored: xr.Dataset) -> xr.Dataset:
    """What a file holds, with its grid mapping as a coordinate and its times exact."""
    mappings = [name for name, array in stored.data_vars.items() if is_grid_mapping(array)]
    dataset = stored.drop_vars([f"{dim}{_IN_METRES}" for dim in stored.dims], errors="ignore")
    dataset = dataset.set_coords(mappings)
    for variable in dataset.variables.values():
        variable.attrs = with_own_units(variable.attrs)
    for name, time in stored.coords.items():
        if _TICK in time.attrs and time.dtype.kind in "mM":
            attrs = {key: value for key, value in time.attrs.items() if key != _TICK}
            exact = time.dt.round(time.attrs[_TICK]).values
            dataset = dataset.assign_coords({name: (time.dims, exact, attrs)})
    return dataset


def _frames(chunk: xr.Dataset) -> xr.DataArray | None:
    return next((array for array in chunk.data_vars.values() if array.ndim > 2), None)


def _tick(times: np.ndarray) -> str:
    """The longest unit, up to a second, in which all of these dates or durations are whole."""
    known, kind = times[~np.isnat(times)], times.dtype.kind
    units = (u for u in ("s", "ms", "us") if (known.astype(f"{kind}8[{u}]") == known).all())
    return next(units, "ns")


def _seconds(durations: np.ndarray) -> np.ndarray:
    """xarray multiplies these by a thousand three times and truncates, so none may fall short."""
    seconds = durations / np.timedelta64(1, "s")
    for _ in range(3):
        short = np.abs(seconds * 1e3 * 1e3 * 1e3) < np.abs(durations / np.timedelta64(1, "ns"))
        seconds = np.where(short, np.nextafter(seconds, 2 * seconds), seconds)
    return seconds
