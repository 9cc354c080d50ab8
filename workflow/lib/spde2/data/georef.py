"""Where on Earth a cube lies, and how long its steps are in metres and seconds."""

import json
import re
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from spde2.data.axes import geographic_kind as geographic_kind
from spde2.data.axes import x_first

if TYPE_CHECKING:
    import pyproj

Floats = NDArray[np.float64]

_EQUATORIAL_RADIUS = 6378137.0  # WGS 84
_ECCENTRICITY_SQUARED = 6.69437999014e-3
_METRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometre"), 1e3),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
}
_RADIANS = {"rad": 1.0, "radian": 1.0, "microradian": 1e-6}
_SECONDS = {
    **dict.fromkeys(("ms", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
    "week": 604800.0,
}


def lonlat(cube: xr.DataArray) -> tuple[Floats, Floats] | None:
    """Each pixel's longitude and latitude in degrees (NaN off the Earth), if the cube says."""
    dims = cube.dims[-2:]
    pair = _geographic_pair(cube)
    if pair is not None:
        lon, lat = (c.variable.set_dims({d: cube.sizes[d] for d in dims}).values for c in pair)
        return lon.astype(float), lat.astype(float)
    if _projection(cube) is None:
        return None
    meshes = np.meshgrid(*(cube[dim].values for dim in dims), indexing="ij")
    return _unproject(cube, dict(zip(dims, meshes, strict=True)))


def lonlat_at(cube: xr.DataArray, place: Mapping[Any, float]) -> tuple[float, float] | None:
    """Longitude (−180 to 180) and latitude of a point given as {dimension: coordinate}."""
    from scipy.ndimage import map_coordinates

    dims = cube.dims[-2:]
    pair = _geographic_pair(cube)
    found: Any
    if pair is not None and all(c.name in dims for c in pair):
        found = [place[c.name] for c in pair]
    elif _projection(cube) is not None:
        found = _unproject(cube, place)
    elif (meshes := lonlat(cube)) is not None:
        index = [[_fractional_index(cube[dim].values, place[dim])] for dim in dims]
        east, north, lat = (
            map_coordinates(mesh, index, order=1, mode="nearest")[0]
            for mesh in (np.sin(np.radians(meshes[0])), np.cos(np.radians(meshes[0])), meshes[1])
        )
        found = [np.degrees(np.arctan2(east, north)), lat]
    else:
        return None
    return (float(wrap_longitude(found[0])), float(found[1])) if np.isfinite(found).all() else None


def project(cube: xr.DataArray, lon: ArrayLike, lat: ArrayLike) -> tuple[Floats, Floats] | None:
    """(x, y) in a projected cube's own coordinates, NaN where the projection has no such place."""
    projection = _projection(cube)
    if projection is None:
        return None
    transformer, (x_dim, y_dim) = projection
    x, y = transformer.transform(lon, lat, direction="INVERSE")
    return _finite(x) / _axis_scale(cube, x_dim), _finite(y) / _axis_scale(cube, y_dim)


def plane_axes(cube: xr.DataArray) -> dict[str, tuple[Hashable, float | None]]:
    """A map projection's "x" and "y": each one's dimension and, for a scan angle, its metres."""
    mapping = _mapping(cube).get("grid_mapping_name", "latitude_longitude")
    if "latitude_longitude" in mapping or not all(dim in cube.coords for dim in cube.dims[-2:]):
        return {}
    found: dict[str, tuple[Hashable, float | None]] = {}
    for letter, dim in zip("xy", _x_and_y(cube), strict=True):
        is_angle = _lookup(_RADIANS, str(cube[dim].attrs.get("units", ""))) is not None
        found[letter] = dim, _axis_scale(cube, dim) if is_angle else None
    return found


def ground_steps(cube: xr.DataArray) -> Floats | None:
    """Metres moved per +1 index step, broadcastable to ([east, north], space axis, n0, n1).

    Axes in a unit of length but with no projection count as x east and y north.
    """
    dims = cube.dims[-2:]
    if min(cube.shape[-2:]) < 2:
        return None
    meshes = lonlat(cube)
    if meshes is None:
        return _planar_steps(cube)
    lon, lat = np.radians(meshes)
    flattening = 1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2
    parallel_radius = _EQUATORIAL_RADIUS * np.cos(lat) / np.sqrt(flattening)
    meridian_radius = _EQUATORIAL_RADIUS * (1 - _ECCENTRICITY_SQUARED) / flattening**1.5
    steps = np.empty((2, len(dims), *lon.shape))
    for axis in range(len(dims)):
        steps[0, axis] = parallel_radius * _angle_per_step(lon, axis)
        steps[1, axis] = meridian_radius * _angle_per_step(lat, axis)
    return steps


def seconds_per_time_unit(cube: xr.DataArray) -> float | None:
    """The length of the time unit that rates are given in; None where the cube does not say."""
    time = cube[cube.dims[0]]
    if time.dtype.kind in "mMO":
        return 1.0
    return _lookup(_SECONDS, str(time.attrs.get("units", "")).split(" since ")[0])


def solar_zenith(times: ArrayLike, lon: ArrayLike, lat: ArrayLike) -> Floats:
    """The sun's angle from the zenith in degrees, shaped (*times.shape, *place's shape).

    `times` are UTC. These are the Astronomical Almanac's low-precision formulas, without
    refraction: good to about 0.01° from 1950 to 2050.
    """
    lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    elapsed = np.asarray(times, "datetime64[ms]") - np.datetime64("2000-01-01T12:00")
    days = np.asarray(elapsed / np.timedelta64(1, "D"))[(..., *(None,) * lon.ndim)]
    anomaly = np.radians(357.528 + 0.9856003 * days)
    ecliptic = np.radians(
        280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly)
    )
    obliquity = np.radians(23.439 - 4e-7 * days)
    declination = np.arcsin(np.sin(obliquity) * np.sin(ecliptic))
    right_ascension = np.arctan2(np.cos(obliquity) * np.sin(ecliptic), np.cos(ecliptic))
    hour_angle = np.radians(280.46061837 + 360.98564736629 * days) + lon - right_ascension
    height = np.sin(lat) * np.sin(declination)
    height = height + np.cos(lat) * np.cos(declination) * np.cos(hour_angle)
    return np.degrees(np.arccos(np.clip(height, -1, 1)))


def is_from_greenwich(earth: "pyproj.CRS") -> bool:
    """Whether a system's longitudes are degrees from Greenwich, and not grads from Paris."""
    in_degrees = all(
        np.isclose(axis.unit_conversion_factor, np.pi / 180) for axis in earth.axis_info[:2]
    )
    return in_degrees and not (earth.prime_meridian and earth.prime_meridian.longitude)


def wrap_longitude(degrees: ArrayLike) -> Floats:
    """The same longitudes from −180 up to 180."""
    return (np.asarray(degrees, float) + 180) % 360 - 180


def _geographic_pair(cube: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The longitude and latitude coordinates, 1-D or 2-D, that span the last two dimensions."""
    dims = set(cube.dims[-2:])
    found = {
        geographic_kind(coordinate): coordinate
        for coordinate in cube.coords.values()
        if coordinate.ndim and set(coordinate.dims) <= dims
    }
    if "longitude" not in found or "latitude" not in found:
        return None
    lon, lat = found["longitude"], found["latitude"]
    return (lon, lat) if len({*lon.dims, *lat.dims}) == 2 else None


def _mapping(cube: xr.DataArray) -> dict[Hashable, Any]:
    name = cube.attrs.get("grid_mapping", cube.encoding.get("grid_mapping"))
    if name in cube.coords:
        return cube.coords[name].attrs
    # Arithmetic on a cube drops its attributes but keeps its coordinates.
    marks = {"grid_mapping_name", "crs_wkt"}
    return next((c.attrs for c in cube.coords.values() if marks & set(c.attrs)), {})


def _x_and_y(cube: xr.DataArray) -> tuple[Hashable, Hashable]:
    first, last = cube.dims[-2:]
    return (first, last) if x_first(cube) else (last, first)


def _projection(
    cube: xr.DataArray,
) -> "tuple[pyproj.Transformer, tuple[Hashable, Hashable]] | None":
    """The transformer from the grid mapping's plane to (lon, lat), and the x and y dimensions."""
    mapping = _mapping(cube)
    if not mapping or cube.ndim < 2 or not all(dim in cube.coords for dim in cube.dims[-2:]):
        return None
    plain = {str(key): np.asarray(value).tolist() for key, value in mapping.items()}
    transformer = _transformer(json.dumps(plain, sort_keys=True, default=str))
    return None if transformer is None else (transformer, _x_and_y(cube))


@lru_cache(maxsize=16)
def _transformer(mapping_json: str) -> "pyproj.Transformer | None":
    import pyproj

    mapping = json.loads(mapping_json)
    try:
        if mapping.get("grid_mapping_name") == "geostationary" and "crs_wkt" not in mapping:
            # Naming the meridian spares pyproj a search of its database that takes half a second.
            mapping.setdefault("longitude_of_prime_meridian", 0.0)
        crs = pyproj.CRS.from_cf(mapping)
        earth = crs.source_crs if crs.is_geographic and crs.is_derived else crs.geodetic_crs
        if earth and not is_from_greenwich(earth):
            earth = pyproj.CRS.from_epsg(4326)
        return pyproj.Transformer.from_crs(crs, earth, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError):
        return None


def _axis_scale(cube: xr.DataArray, dim: Hashable) -> float:
    """What turns a coordinate's values into the unit of the projection's plane."""
    units = str(cube[dim].attrs.get("units", ""))
    mapping = _mapping(cube)
    angle = _lookup(_RADIANS, units)
    if angle is not None and "perspective_point_height" in mapping:
        return angle * float(mapping["perspective_point_height"])
    projection, metres = _projection(cube), _lookup(_METRES, units)
    plane = projection and projection[0].source_crs
    if not (plane and plane.is_projected and metres):
        return 1.0
    scale = metres / plane.axis_info[0].unit_conversion_factor
    return 1.0 if abs(scale - 1) < 1e-4 else float(scale)  # a foot means the plane's own foot


def _unproject(cube: xr.DataArray, place: Mapping[Any, Any]) -> tuple[Floats, Floats]:
    projection = _projection(cube)
    assert projection is not None
    transformer, dims = projection
    lon, lat = transformer.transform(
        *(np.asarray(place[dim], float) * _axis_scale(cube, dim) for dim in dims)
    )
    return _finite(lon), _finite(lat)


def _planar_steps(cube: xr.DataArray) -> Floats | None:
    steps = np.zeros((2, 2, 1, 1))
    for direction, dim in enumerate(_x_and_y(cube)):
        metres = _lookup(_METRES, str(cube[dim].attrs.get("units", "")))
        if metres is None:
            return None
        steps[direction, cube.dims[-2:].index(dim)] = metres * np.diff(cube[dim].values).mean()
    return steps


def _angle_per_step(angles: Floats, axis: int) -> Floats:
    """Central differences that do not jump at the date line, one-sided beside a NaN or an edge."""
    moves = np.moveaxis((np.diff(angles, axis=axis) + np.pi) % (2 * np.pi) - np.pi, axis, 0)
    behind, ahead = np.concatenate([moves[:1], moves]), np.concatenate([moves, moves[-1:]])
    # fmin and fmax pass over a NaN, so their mean is that of the differences that exist.
    return np.moveaxis((np.fmin(behind, ahead) + np.fmax(behind, ahead)) / 2, 0, axis)


def _fractional_index(axis: NDArray, value: float) -> float:
    order = np.argsort(axis)
    return float(np.interp(value, axis[order], order))


def _lookup(table: Mapping[str, float], units: str) -> float | None:
    units = re.sub(r"[\s_]+(east|north)\w*$", "", units.strip().lower())
    return table.get(units, table.get(units.removesuffix("s")) if len(units) > 2 else None)


def _finite(values: ArrayLike) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)
