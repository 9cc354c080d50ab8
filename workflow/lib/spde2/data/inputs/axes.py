"""Which axis is which: T, Z, Y or X."""

import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr
from cf_xarray.criteria import coordinate_criteria, regex

from spde2.data.georef import geographic_kind
from spde2.errors import Spde2Error

SPACE = ("Z", "Y", "X")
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
    "Y": r"rows?|lines?|northing|south_north|ny|y_?(c|dim|coord|m|km|\d)|lat(itude)?_\w+",
    "X": r"col(umn)?s?|easting|west_east|nx|x_?(c|dim|coord|m|km|\d)|lng|lon(gitude)?_\w+",
    "Z": r"nz|layers?|plev",
}


def role(name: Hashable, attrs: Mapping[Any, Any] | None = None) -> str | None:
    """By CF attributes where there are any, and otherwise by name."""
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


def space_order(roles: Mapping[Hashable, str | None], path: Path) -> list[Hashable]:
    """The space dimensions as (z, y, x). Those of unknown role keep their order."""
    unknown = [dim for dim, letter in roles.items() if letter not in SPACE]
    if len(roles) > 3 or (unknown and {"X", "Y"} <= set(roles.values())):
        extra = (unknown or list(roles))[0]
        raise Spde2Error(
            f"{path} has an axis {extra} that is neither time nor space: "
            "select one value of it, or name it z if it is a height"
        )
    if not roles:
        raise Spde2Error(f"{path} has one value for each time, and no grid: give a stack of frames")
    free = [letter for letter in SPACE if letter not in roles.values()]
    filled = {**roles, **dict(zip(unknown[::-1], free[::-1], strict=False))}
    return sorted(filled, key=lambda dim: SPACE.index(str(filled[dim])))


def with_cf_attributes(layout: xr.DataArray) -> xr.DataArray:
    """Say in CF terms which coordinates are longitude and latitude, so that GIS tools see it."""
    for coordinate in layout.coords.values():
        kind = geographic_kind(coordinate)
        if kind is not None:
            direction = "east" if kind == "longitude" else "north"
            coordinate.attrs.update(standard_name=kind, units=f"degrees_{direction}")
    return layout
