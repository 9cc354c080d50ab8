"""Users' files, as they have them, to a cube.

Each file becomes a `Piece`: its axes, and a function that reads its values. The pieces are
ordered in time, cut to the requested range and box, and joined into one lazy cube. A file of
stations becomes a `Record` instead, and those are joined into a network.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

import xarray as xr
from tqdm import tqdm

from spde2.data import conventions
from spde2.data.covariates import COMPUTED, UNITS
from spde2.data.inputs import checks, files, fills, readers, selection, stamps
from spde2.data.inputs.files import Paths, find_files
from spde2.data.inputs.piece import Piece, Request
from spde2.data.inputs.stack import Stack
from spde2.data.inputs.stations.join import joined
from spde2.data.inputs.stations.record import Record
from spde2.data.inputs.stations.table import read_positions
from spde2.data.masks import with_box
from spde2.data.netcdf import time_slices
from spde2.data.network import is_network
from spde2.errors import Spde2Error
from spde2.support.atomic import PathLike

__all__ = ["find_files", "open_cube", "open_frames"]

Part = TypeVar("Part", Piece, Record)


def open_cube(
    paths: Paths,
    variable: str | None = None,
    *,
    shape: Sequence[int] | None = None,
    time_range: Sequence[Any] | None = None,
    box: Sequence[float | str] | None = None,
    quality: str = "low",
    date_format: str | None = None,
    covariates: Sequence[str] = (),
    missing: float | Sequence[float] = (),
    spacing: float | None = None,
    shot_time: float | str | None = None,
    stations: PathLike | None = None,
) -> xr.DataArray:
    """The movie in gridded, radar or seismic files, or in tables, as a cube.

    Its axes are (time, ..., y, x), and NaN marks what was not seen. A large cube stays on disk and
    is read as it is indexed. A projected grid gets the coordinates `longitude` and `latitude`.
    Stations come over (time, station), with `lon` and `lat`, or `x` and `y`, or `x`, along them.

    Args:
        paths: one or several files, directories of files, or glob patterns.
        variable: the variable or column to read; needed only where there are several.
        shape: a frame's size, such as (ny, nx), where the file holds each frame as one row.
        time_range: (first, last), both included; None leaves an end open.
        box: (west, south, east, north), in degrees where the grid is georeferenced and
            otherwise in its own coordinates. A projected grid is cut to the rectangle around it,
            and its coordinate `in_box` marks the pixels that `analyze` and `verify` then count.
        quality: the lowest quality accepted from ABI files: "high", "medium" or "low".
        date_format: how the files' names, or their times, spell a date, as in "%d-%m-%Y";
            "number" if their digits are no date. Needed only where that is in doubt.
        covariates: other variables of a NetCDF, Zarr or GRIB file, to read as coordinates.
        missing: values that mean that nothing was seen, though the files do not say so.
        spacing: metres between the sensors of a seismic record, in place of what its headers say.
        shot_time: that record's time zero, likewise: a date, or seconds after its first sample.
        stations: a CSV table of the stations' labels and positions, for values that lack them.

    Raises:
        Spde2Error: for input that cannot be read or fitted; the message says what to change.
    """
    found = _without(find_files(paths), stations)
    names = (covariates,) if isinstance(covariates, str) else tuple(covariates)
    sizes = selection.parse_shape(shape)
    if spacing is not None and not (isinstance(spacing, Real) and 0 < spacing < math.inf):
        raise Spde2Error(f"the spacing is {spacing!r}: give a number of metres above zero")
    request = Request(variable, sizes, quality, len(found) > 1, date_format, names)
    if spacing is not None or shot_time is not None:
        if readers.format_of(found[0]).name not in readers.SEISMIC:
            raise Spde2Error(
                f"{found[0]} is no seismic record: leave out its spacing and shot time"
            )
        request = replace(request, spacing=spacing, shot_time=shot_time)
    cube = _join(found, request, time_range, box, missing, stations)
    known = {*cube.coords, *COMPUTED, *UNITS}
    if is_network(cube):  # whose fit computes more cycles, and checks their names
        known |= {name for name in names if "_cycle" in name}
    for name in [name for name in names if name not in known][:1]:
        raise Spde2Error(
            f"{files.label(found)} has no covariate {name} on the axes of {cube.name}: name "
            f"another of its variables, or one of {', '.join(COMPUTED)}"
        )
    cube = with_box(cube, selection.in_box(cube, box))
    cube = cube.assign_coords(conventions.on_earth(cube))
    if len(time_slices(cube)) == 1:
        cube = cube.load()
    checks.require_a_movie(cube, files.label(found))
    return cube


def open_frames(
    paths: Paths,
    variable: str | None = None,
    *,
    shape: Sequence[int] | None = None,
    time_range: Sequence[Any] | None = None,
    box: Sequence[float | str] | None = None,
    quality: str = "low",
    date_format: str | None = None,
    covariates: Sequence[str] = (),
    missing: float | Sequence[float] = (),
    stations: PathLike | None = None,
) -> xr.DataArray:
    """`open_cube` for frames as they arrive: one is enough, and it may be empty or constant."""
    request = Request(
        variable, selection.parse_shape(shape), quality, True, date_format, tuple(covariates)
    )
    return _join(_without(find_files(paths), stations), request, time_range, box, missing, stations)


def _without(found: list[Path], stations: PathLike | None) -> list[Path]:
    """A table of positions may lie in one folder with the values."""
    if stations is None:
        return found
    table, *more = find_files(stations)
    if more or readers.format_of(table).name != "CSV":
        raise Spde2Error(f"{stations} is not one CSV file: give one table of labels and positions")
    return [path for path in found if path.resolve() != table.resolve()] or found


def _all_of(kind: type[Part], parts: Iterable[Piece | Record], label: str) -> Iterator[Part]:
    for part in parts:
        if not isinstance(part, kind):
            raise Spde2Error(f"{label} has both stations and a grid: give files of one kind")
        yield part


def _join(
    found: list[Path],
    request: Request,
    time_range: Any,
    box: Any,
    missing: Any,
    stations: PathLike | None,
) -> xr.DataArray:
    named = fills.checked(missing)
    progress = tqdm(found, "reading", unit="file", delay=3, disable=None, leave=False)
    stamps.check_format(request.date_format)
    listed = None if stations is None else read_positions(find_files(stations)[0])
    request = replace(request, may_be_stations=True, stations=listed, has_box=box is not None)
    parts, label = readers.read_all(progress, request), files.label(found)
    first = next(parts)
    parts = chain([first], parts)
    if isinstance(first, Record):
        return joined(list(_all_of(Record, parts, label)), request, time_range, box, named, label)
    if listed is not None:
        raise Spde2Error(f"{label} holds a grid, and no stations: leave out --stations")
    stack = Stack(_all_of(Piece, parts, label), request.date_format)
    indices = [
        selection.frames_in(stack.time, time_range),
        *selection.pixels_in(stack.first.layout, box, label),
    ]
    checks.require_size([index.size for index in indices], label)
    checks.require_shape(stack.first.layout.shape[1:], request.shape, label)
    return stack.cube(indices, named)
