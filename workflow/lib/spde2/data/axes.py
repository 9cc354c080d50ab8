"""What an axis is: time, height, y or x; and whether it is a longitude or a latitude."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

_ROLES = {"T": "T", "X": "X", "Y": "Y", "Z": "Z"} | {
    "time": "T",
    "longitude": "X",
    "latitude": "Y",
    "vertical": "Z",
}
# Names in common use that cf-xarray's patterns leave out.
_MORE_NAMES = {
    "T": r"(\w+_)?(times?|date|datetime|timestamp)(_\w+)?|frames?|steps?|timestep|nt"
    r"|(second|minute|hour|day|month|year)s?",
    "Y": r"rows?|lines?|north(ing)?|south_north(_stag)?|ny"
    r"|y_?(c|dim|coord|m|km|\d)|lat(itude)?_\w+",
    "X": r"col(umn)?s?|east(ing)?|west_east(_stag)?|nx"
    r"|x_?(c|dim|coord|m|km|\d)|lng|lon(gitude)?_\w+",
    "Z": r"nz|lay|layers?|plev",
}
_GEOGRAPHIC = {
    "longitude": (("lon", "long", "lng", "longitude"), "east", 720),
    "latitude": (("lat", "latitude"), "north", 90),
}


def role(name: Hashable, attrs: Mapping[Any, Any] | None = None) -> str | None:
    """By CF attributes where there are any, and otherwise by name."""
    from cf_xarray.criteria import coordinate_criteria, regex

    text = {key: value for key, value in (attrs or {}).items() if isinstance(value, str)}
    if " since " in text.get("units", ""):
        return "T"
    for kind, letter in _ROLES.items():
        if any(text.get(key) in accepted for key, accepted in coordinate_criteria[kind].items()):
            return letter
    word = re.sub(r"[\s.-]+", "_", str(name).strip().lower())
    for kind, letter in _ROLES.items():
        if (kind in regex and regex[kind].fullmatch(word)) or (
            kind in _MORE_NAMES and re.fullmatch(_MORE_NAMES[kind], word)
        ):
            return letter
    return None


def x_first(cube: xr.DataArray) -> bool:
    """Whether the last two axes are (x, y) rather than the usual (y, x)."""
    first, last = (_letter(cube[dim]) for dim in cube.dims[-2:])
    return first != last and (first == "X" or last == "Y") and first != "Z"


def geographic_kind(coordinate: xr.DataArray) -> str | None:
    """Which of "longitude" and "latitude" a coordinate is, by its CF attributes or its name."""
    units = str(coordinate.attrs.get("units", "")).lower().replace("_", "").replace(" ", "")
    standard_name = str(coordinate.attrs.get("standard_name", ""))
    if standard_name.startswith("grid_") and _may_be_rotated(coordinate, units):
        return None
    for kind, (names, direction, most) in _GEOGRAPHIC.items():
        spellings = [d + end for d in ("degree", "degrees") for end in (direction, direction[0])]
        if units in spellings or standard_name == kind:
            return kind
        if str(coordinate.name).lower() in names and coordinate.dtype.kind in "iuf":
            bare_axis = not units and coordinate.dims == (coordinate.name,)
            too_far = bare_axis and (np.abs(coordinate.values) > most).any()
            return kind if _may_be_degrees(units) and not too_far else None
    return None


def is_angle_around(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate comes back to itself after 360, as longitudes do on any pole."""
    name, units = str(coordinate.name).lower(), str(coordinate.attrs.get("units", "")).lower()
    named = re.fullmatch(r"r?lon(gitude)?(_\w+|\d+)|rlon", name) and _may_be_degrees(units)
    return bool(named) or geographic_kind(coordinate) == "longitude"


def _may_be_rotated(coordinate: xr.DataArray, units: str) -> bool:
    """Degrees about a rotated pole have no direction, or else come with their pole."""
    poles = ("grid_north_pole_latitude" in each.attrs for each in coordinate.coords.values())
    return units in ("", "degree", "degrees") or any(poles)


def _may_be_degrees(units: str) -> bool:
    return not units or units.startswith(("deg", "°"))


def _letter(axis: xr.DataArray) -> str | None:
    initials = {"x": "X", "east": "X", "y": "Y", "north": "Y"}
    guesses = (to for start, to in initials.items() if str(axis.name).lower().startswith(start))
    return role(axis.name, axis.attrs) or next(guesses, None)
