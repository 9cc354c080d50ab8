"""A network of stations: how it is told from a line of pixels, and its one form in memory."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spde2.data.axes import role
from spde2.data.grid import Grid, is_calendar, time_dim, time_values
from spde2.errors import Spde2Error

MOST_STATIONS = 2500
ID_ROLE = "timeseries_id"  # CF's `cf_role` for the stations' labels

_PLACE = "station|stn|site|sensor|location|loc|monitor|gauge|gage|buoy|well"
_STATION = re.compile(rf"(n|num)?_?({_PLACE})s?_?(id|code|no|nr|num|number|name|index)?|ids?")
# For each position: its CF standard names, its CF units, and its names as people spell them.
_SPELLINGS = {
    "lon": ("longitude", "degrees?_?e(ast)?", "x?(lon|long|lng|longitude)"),
    "lat": ("latitude", "degrees?_?n(orth)?", "x?(lat|latitude)"),
    "x": ("projection_x_coordinate", None, "x|easting|east"),
    "y": ("projection_y_coordinate", None, "y|northing|north"),
    "distance": (None, None, "distance|dist|chainage|offset|position"),
    "elevation": (
        "altitude|surface_altitude|height_above_mean_sea_level",
        None,
        "elevation|elev|altitude|alt",
    ),
}
_PREFIX, _SUFFIX = rf"({_PLACE}|decimal|utm|nav)", "(deg|degrees|dd|wgs84|utm|coord|k?m|ft|masl)"
_DEGREES = {"lon": ("longitude", "degrees_east"), "lat": ("latitude", "degrees_north")}
_LENGTH = re.compile(r"[kcm]?m|(kilo)?met(er|re)s?|ft|feet|miles?")
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]])?", re.DOTALL)


def is_network(array: xr.DataArray) -> bool:
    """Whether an array over time and one other axis is a set of stations, not a line of pixels."""
    if array.ndim != 2:
        return False
    dim = station_dim(array)
    along = _along(array, dim)
    if _identifier(along) or str(array.attrs.get("featureType")).lower() == "timeseries":
        return True
    found = _placed(along, dim)
    if names_stations(dim):
        return bool(found) or (dim in along and along[dim].dtype.kind not in "iuf")
    if not found:
        return False
    if dim in along:
        return not _is_even(along[dim])
    even = all(_is_even(along[name]) for key, name in found.items() if key != "elevation")
    return not (even or role(dim) in ("X", "Y", "Z"))


def canonical(array: xr.DataArray) -> xr.DataArray:
    """The network over (time, station), in order of time, with its positions under plain names.

    Those are `lon` and `lat`, or else `x` and `y`, or else `x`; and `elevation`, if it has one.
    """
    if array.ndim != 2:
        raise Spde2Error(
            f"stations need two axes, and these have {array.ndim}: give them over (time, station)"
        )
    dim = station_dim(array)
    require_few(array.sizes[dim])
    if array.dtype.kind not in "biuf":
        raise Spde2Error(f"the stations' values are of type {array.dtype}: give real numbers")
    if isinstance(array.indexes.get(dim), pd.MultiIndex):
        array = array.reset_index(dim)
    array = array.transpose(..., dim).compute()
    along = _along(array, dim)
    found = _placed(along, dim)
    labelled = dim if dim in along and dim not in found.values() else _identifier(along)
    station = _labels(along.get(labelled), array.shape[1])
    if not found:
        raise Spde2Error(
            f"station {station.values[0]} has no position, nor has any other: give coordinates "
            f"lon and lat, or x and y, or x alone, along {dim}"
        )
    timed, time = _time(array)
    renamed = {array.dims[0]: "time", dim: "station"}
    coords = {
        name: xr.Variable([renamed[d] for d in each.dims], each.values, _without_role(each.attrs))
        for name, each in array.coords.items()
        if name not in (timed, labelled, *found.values())
    }
    coords |= {key: _position(key, along[name], station) for key, name in found.items()}
    coords |= {"time": time, "station": station}
    values = array.values.astype(float, copy=False)
    network = xr.DataArray(values, coords, ("time", "station"), array.name, array.attrs)
    return _checked(network)


def positions(obj: xr.DataArray | xr.Dataset | pd.DataFrame | Mapping[Any, Any]) -> dict[str, str]:
    """The names that `obj` has for lon and lat, or else x and y, or else x; and for elevation."""
    entries: dict[Any, Any]
    if isinstance(obj, pd.DataFrame):
        entries = dict.fromkeys(obj.columns)
    elif isinstance(obj, xr.DataArray):
        entries = dict(obj.coords.variables)
    elif isinstance(obj, xr.Dataset):
        entries = {**obj.coords.variables, **obj.variables}
    else:
        entries = dict(obj)
    found: dict[str, str] = {}
    for key in _SPELLINGS:
        fits = {
            name: _fit(key, name, getattr(entry, "attrs", {}))
            for name, entry in entries.items()
            if name not in found.values()
        }
        if any(fits.values()):
            found[key] = max(fits, key=fits.__getitem__)
    height = {"elevation": found["elevation"]} if "elevation" in found else {}
    for keys in (("lon", "lat"), ("x", "y")):
        if all(key in found for key in keys):
            return {key: found[key] for key in keys} | height
    line = found.get("x", found.get("distance"))
    return {} if line is None else {"x": line} | height


def names_stations(name: Hashable) -> bool:
    """Whether an axis or a column is called station, site_id, sensor or the like."""
    return bool(_STATION.fullmatch(_word(name)))


def station_dim(array: xr.DataArray) -> Hashable:
    """Which of a network's two dimensions is not time."""
    for dim in array.dims:
        if _identifier(_along(array, dim)):
            return dim
    time = next(dim for dim in array.dims if str(dim) == time_dim(array))
    other = array.dims[array.dims[0] == time]
    is_timed = is_calendar(array[time]) or role(time) == "T"
    is_placed = names_stations(time) or len(positions(_along(array, time))) > 1
    return time if is_placed and not is_timed else other


def require_few(count: int, label: str = "the network") -> None:
    if count < 1:
        raise Spde2Error(f"{label} has no stations: give at least one")
    if count > MOST_STATIONS:
        raise Spde2Error(
            f"{label} has {count:,} stations, over the limit of {MOST_STATIONS:,}: choose a part "
            "of them, or interpolate onto a regular grid"
        )


def _along(array: xr.DataArray, dim: Hashable) -> dict[Hashable, xr.DataArray]:
    return {name: each for name, each in array.coords.items() if each.dims == (dim,)}


def _identifier(along: Mapping[Hashable, xr.DataArray]) -> Hashable | None:
    return next((k for k, each in along.items() if each.attrs.get("cf_role") == ID_ROLE), None)


def _placed(along: Mapping[Hashable, xr.DataArray], dim: Hashable) -> dict[str, Any]:
    """The positions; an axis of any name is one if it is measured in a unit of length."""
    units = str(along[dim].attrs.get("units")).lower() if dim in along else ""
    return positions(along) or ({"x": dim} if _LENGTH.fullmatch(units) else {})


def _word(name: Hashable) -> str:
    return re.sub(r"[\s._-]+", "_", _name_and_unit(name)[0].lower())


def _name_and_unit(name: Hashable) -> tuple[str, str | None]:
    match = _NAME_AND_UNIT.fullmatch(str(name).strip())
    assert match is not None
    return match[1], match[2]


def _fit(key: str, name: Hashable, attrs: Mapping[Any, Any]) -> int:
    """How surely a name and its attributes mean this position: 0 if they do not."""
    standard, cf_units, spelling = _SPELLINGS[key]
    units = str(attrs.get("units", _name_and_unit(name)[1] or "")).lower()
    if key in _DEGREES and (_LENGTH.fullmatch(units) or units == "1"):
        return 0
    evidence = [
        cf_units and re.fullmatch(cf_units, units),
        re.fullmatch(rf"({_PREFIX}_?)?({spelling})(_?{_SUFFIX})?", _word(name)),
        standard and re.fullmatch(standard, str(attrs.get("standard_name"))),
        _word(name) == key,
        name == key,
    ]
    return max((rank for rank, holds in enumerate(evidence, 1) if holds), default=0)


def _is_even(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate could be a grid's axis, as it is or once it is sorted."""
    if coordinate.dtype.kind not in "iuf":
        return False
    name = coordinate.name
    for values in (coordinate.values, np.sort(coordinate.values)):
        axis = xr.DataArray(values, {name: (name, values, coordinate.attrs)}, [name])
        try:
            Grid.of(axis.expand_dims("time"))
        except Spde2Error:
            continue
        return True
    return False


def _without_role(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if key != "cf_role"}


def _labels(given: xr.DataArray | None, count: int) -> xr.Variable:
    labels = np.arange(count) if given is None else np.asarray(given.values)
    if labels.dtype.kind in "SOT":
        texts = [x.decode(errors="replace").strip() if isinstance(x, bytes) else x for x in labels]
        labels = np.array(texts)
        labels = labels.astype(str) if labels.dtype.kind == "O" else labels
    for label in labels[pd.Index(labels).duplicated()][:1]:
        raise Spde2Error(f"two stations are labelled {label}: give each a label of its own")
    attrs = {} if given is None else given.attrs
    return xr.Variable("station", labels, attrs | {"cf_role": ID_ROLE})


def _position(key: str, given: xr.DataArray, station: xr.Variable) -> xr.Variable:
    values = np.asarray(pd.to_numeric(given.values, errors="coerce"), float)
    attrs = {name: value for name, value in given.attrs.items() if name not in ("axis", "cf_role")}
    if unit := _name_and_unit(given.name)[1]:
        attrs.setdefault("units", unit)
    if key == "elevation":
        return xr.Variable("station", np.where(np.isfinite(values), values, np.nan), attrs)
    for label in station.values[~np.isfinite(values)][:1]:
        raise Spde2Error(
            f"station {label} has no position: give its {given.name}, or leave the station out"
        )
    if key in _DEGREES:
        attrs.update(zip(("standard_name", "units"), _DEGREES[key], strict=True))
        for index in np.flatnonzero(np.abs(values) > (90 if key == "lat" else 360))[:1]:
            swapped = "check whether longitude and latitude are swapped, and " * (key == "lat")
            raise Spde2Error(
                f"station {station.values[index]} has the {attrs['standard_name']} "
                f"{values[index]:g}, which is impossible: {swapped}give degrees, or name the "
                "positions x and y"
            )
    return xr.Variable("station", values, attrs)


def _time(array: xr.DataArray) -> tuple[Hashable, xr.Variable]:
    """The coordinate that has the times, and those times; they are counted if none has."""
    dim = array.dims[0]
    along = _along(array, dim)
    dated = (name for name, each in along.items() if name == "time" or is_calendar(each))
    name = dim if dim in along else next(dated, None)
    if name is None:
        return dim, xr.Variable("time", np.arange(array.shape[0]), {"units": "frame"})
    given = along[name]
    return name, xr.Variable("time", given.values, given.attrs, given.encoding)


def _checked(network: xr.DataArray) -> xr.DataArray:
    """In order of time, if each time is there once and each value is finite or missing."""
    times = time_values(network)
    if not np.isfinite(times).all():
        raise Spde2Error("one of the stations' times is missing: fill it in, or remove its values")
    if not (np.diff(times) > 0).all():
        network = network.sortby("time")
    index = network.indexes["time"]
    for time in index[index.duplicated()][:1]:
        raise Spde2Error(f"the stations have the time {time} twice: keep one row for each time")
    for row, column in np.argwhere(np.isinf(network.values))[:1]:
        raise Spde2Error(
            f"station {network.station.values[column]} has an infinite value at {index[row]}: "
            "set it to NaN if it means missing"
        )
    return network
