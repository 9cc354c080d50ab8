"""Finding one component of the wind, at one level, among a weather model's files."""

import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data.inputs import files, readers, selection
from spde2.data.inputs.piece import ALIASES, LEVELS, Piece, Request
from spde2.data.inputs.stack import Stack
from spde2.errors import Spde2Error

log = logging.getLogger(__name__)

_STANDARD = (r"(grid_)?eastward_wind|x_wind", r"(grid_)?northward_wind|y_wind")
_USUAL = (
    r"u(\d+m?|wnd|grd|as?|[_-]?(wind|component))([_-].*)?|u|wind_[xu]|((grid_)?eastward|x)_wind.*",
    r"v(\d+m?|wnd|grd|as?|[_-]?(wind|component))([_-].*)?|v|wind_[yv]|((grid_)?northward|y)_wind.*",
)
_CHOOSE = "choose the height of the plume among those with --wind-level"


class _Absent(Exception):
    """A file holds only the other component, another level, or neither."""


@dataclass
class _Search:
    which: int  # 0 for the eastward wind, 1 for the northward
    name: str | None
    level: float | None
    label: str
    names: set[str] = field(default_factory=set)  # that have been met
    other_levels: set[float] = field(default_factory=set)  # at which there were such winds

    def pick(self, variables: Mapping[str, Mapping[Any, Any]]) -> str:
        self.names.update(variables)
        fitting = {
            name: attrs[LEVELS] for name, attrs in variables.items() if self._fits(name, attrs)
        }
        if self.level is not None:
            self.other_levels.update(*fitting.values())
            there = {name: own for name, own in fitting.items() if self.index(own) is not None}
            fitting = there or {name: own for name, own in fitting.items() if not own}
        if len(fitting) > 1:
            raise Spde2Error(
                f"{self.label} has several winds ({', '.join(fitting)}): name two with "
                "--wind-var U V, or their level with --wind-level"
            )
        if not fitting:
            raise _Absent
        return next(iter(fitting))

    def index(self, levels: Any) -> int | None:
        """Of the wanted level among these. One side may count in Pa, and the other in hPa."""
        if self.level is None:
            return None
        level = float(self.level)
        wanted = [level, *[100 * level] * (level >= 50), *[level / 100] * (level >= 5000)]
        found = (np.flatnonzero(np.isclose(levels, each)) for each in wanted)
        return next((int(each[0]) for each in found if each.size), None)

    def _fits(self, name: str, attrs: Mapping[Any, Any]) -> bool:
        if self.name is None:
            is_standard = re.fullmatch(_STANDARD[self.which], str(attrs.get("standard_name")))
            return bool(is_standard or re.fullmatch(f"(.*/)?({_USUAL[self.which]})", name, re.I))
        spellings = [name, *attrs.get(ALIASES, ())]
        return any(re.fullmatch(f"(.*/)?{re.escape(self.name)}", each, re.I) for each in spellings)


def component(
    found: list[Path], which: int, names: Sequence[str] | None, level: float | None
) -> xr.DataArray:
    """The eastward wind (0) or the northward one (1) from those files that have it."""
    label = files.label(found)
    search = _Search(which, names[which] if names else None, level, label)
    pieces, request = (
        [],
        Request(search.name, None, "low", True, pick=search.pick, needs_dates=True),
    )
    for path in found:
        if readers.format_of(path).name not in ("NetCDF", "Zarr", "GRIB"):
            raise Spde2Error(f"{path} is not NetCDF, Zarr or GRIB: give winds as one of those")
        with suppress(_Absent):
            pieces.append(_at_level(readers.read(path, request), search))
    if not pieces and search.other_levels:
        raise Spde2Error(f"{label} has winds at {_listed(sorted(search.other_levels))}: {_CHOOSE}")
    if not pieces or pieces[0].layout.name not in {
        name.rpartition("/")[2] for name in search.names
    }:
        wanted = search.name or f"{('eastward', 'northward')[which]} wind"
        among = ", ".join(sorted(search.names)[:12]) or "its variables"
        raise Spde2Error(
            f"{label} has no {wanted} among {among}: give another file, or name two with "
            "--wind-var U V"
        )
    if level is not None and not search.other_levels and not which:
        log.warning(
            "%s does not say the level of its winds: they are taken to be at %g", label, level
        )
    stack = Stack(pieces, None)
    if stack.first.layout.ndim < 3:
        raise Spde2Error(f"{stack.first.layout.name} in {label} is not a map: give winds on a grid")
    return stack.cube(
        [np.arange(stack.time.size), *selection.pixels_in(stack.first.layout, None, label)]
    )


def _at_level(piece: Piece, search: _Search) -> Piece:
    if piece.layout.ndim < 4:
        return piece if search.level is None else replace(piece, level=None)
    axis = piece.layout[piece.layout.dims[1]]
    if (index := search.index(axis.values)) is None:
        raise Spde2Error(
            f"{search.label} has winds at {axis.name} = {_listed(axis.values)}: {_CHOOSE}"
        )
    search.other_levels.update(axis.values)

    def read(key: tuple[slice, ...]) -> NDArray[Any]:
        return piece.read((key[0], slice(index, index + 1), *key[1:]))[:, 0]

    return Piece(
        piece.path, piece.layout.isel({axis.name: index}, drop=True), read, {}, piece.packing
    )


def _listed(levels: Any) -> str:
    return ", ".join(f"{value:g}" for value in levels[:40])
