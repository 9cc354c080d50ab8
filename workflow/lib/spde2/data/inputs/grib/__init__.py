"""GRIB 1 and 2, through ecCodes. Frames are dated by the time at which they hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data.inputs import checks
from spde2.data.inputs.grib import fields, messages
from spde2.data.inputs.grib.fields import Field
from spde2.data.inputs.grib.grids import Geometry
from spde2.data.inputs.grib.messages import Message
from spde2.data.inputs.piece import Level, Piece, Request, Stored, blank
from spde2.errors import Spde2Error

Slot = tuple[datetime, tuple[float, float]]  # a valid time and a level


def read(path: Path, request: Request) -> Piece:
    every = fields.named(messages.scan(path))
    field = fields.chosen(every, request, path)
    first, slots, levels = field[0], _slots(field, path), fields.levels(field)
    times = sorted({valid for valid, _ in slots})
    checks.require_axes(first.geometry.shape or (1,), str(path))
    coords = first.geometry.coordinates(str(path))
    plane = tuple(coords)[:2]
    dims = ("time", *[first.kind] * (len(levels) > 1), *plane)
    coords["time"] = np.array(times, "datetime64[ns]")
    if len(levels) > 1:
        coords[first.kind] = (
            first.kind,
            list(levels),
            {"units": "hPa"} if "hPa" in first.kind else {},
        )
    shape = (len(times), *[len(levels)] * (len(levels) > 1), *(first.geometry.shape or ()))
    attrs = first.attrs | ({"grid_mapping": "crs"} if "crs" in coords else {})
    layout = xr.DataArray(blank(shape, "f4"), coords, dims, first.names[0], attrs)

    def stored(own: Field) -> Stored:
        """A covariate that is given once, as the ground's height is, holds at all times."""
        held, layers = _slots(own, path), list(fields.levels(own).values())
        if len(layers) > 1 and layers != list(levels.values()):
            raise Spde2Error(
                f"{own[0].names[0]} in {path} has several levels: name one, as in kind/level/name"
            )
        flips = {each.geometry: _way(each.geometry, first.geometry, path) for each in own}
        valid = [own[0].valid] * len(times) if len(held) == len(layers) else times
        table = [[held.get((moment, layer)) for layer in layers] for moment in valid]
        fetch = _Fetch(path.absolute(), table, flips, shape[-2:])
        axes = ("time", first.kind if len(layers) > 1 else "", *plane)
        return Stored(
            path, fetch, axes, dims, {k: v for k, v in own[0].attrs.items() if k == "units"}
        )

    beside = [name for name in request.covariates if fields.meant(every, name)]
    starts = {each.valid: each.start for each in slots.values()}
    return Piece(
        path,
        layout,
        stored(field),
        {name: stored(fields.called(every, name, path)) for name in beside},
        level=Level(first.kind, tuple(levels), first.step_type),
        starts=np.array([starts[moment] for moment in times], "datetime64[ns]"),
    )


def _slots(field: Field, path: Path) -> dict[Slot, Message]:
    """Of two sums that end together, as GFS gives its rain, the shorter is kept."""
    slots: dict[Slot, Message] = {}
    for each in sorted(field, key=lambda message: message.start, reverse=True):
        if slots.setdefault((each.valid, each.level), each).run != each.run:
            raise Spde2Error(
                f"{path} has {each.names[0]} twice for {each.valid}, from several runs or members: "
                "keep one with `grib_copy -w`"
            )
    return slots


def _way(own: Geometry, first: Geometry, path: Path) -> int:
    """1 if a message's rows run as the first one's, and −1 if they run the other way."""
    if own == first:
        return 1
    ours, theirs = (
        [axis[1] for axis in each.coordinates(str(path)).values()][:2] for each in (own, first)
    )
    if (own.shape, own.projection, own.pole) == (first.shape, first.projection, first.pole):
        for way in (1, -1):
            pairs = zip((ours[0][::way], ours[1]), theirs, strict=True)
            if all(np.abs(a - b).max() <= 0.02 * np.ptp(b) / len(b) for a, b in pairs):
                return way
    raise Spde2Error(f"{path} has these messages on several grids: keep one with `grib_copy -w`")


@dataclass(frozen=True)
class _Fetch:
    path: Path
    table: Sequence[Sequence[Message | None]]  # by time and level
    ways: Mapping[Geometry, int]
    shape: tuple[int, ...]

    def __call__(self, key: tuple[Any, ...]) -> NDArray[np.float32]:
        rows = [row[key[1]] for row in self.table[key[0]]]
        return np.array(
            [
                [self._one(each, key) for each in row]
                if isinstance(row, list)
                else self._one(row, key)
                for row in rows
            ]
        )

    def _one(self, message: Any, key: tuple[Any, ...]) -> NDArray[np.float32]:
        if message is None:
            return blank(self.shape, "f4")[key[2:]]
        values = messages.decoded(self.path, message)[:: self.ways[message.geometry]]
        return values[key[2:]].astype("f4")
