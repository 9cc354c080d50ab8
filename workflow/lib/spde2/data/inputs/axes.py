"""A file's axes in the order of a cube's."""

from collections.abc import Hashable, Mapping
from pathlib import Path

import xarray as xr

from spde2.data.axes import geographic_kind
from spde2.data.axes import role as role
from spde2.errors import Spde2Error

SPACE = ("Z", "Y", "X")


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
