"""A grid in CSV: long (time, y, x, value), or one row for each frame. Or else stations."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from spde2.data.inputs import arrays, axes, selection
from spde2.data.inputs.columns import (
    DATE_PARTS,
    ROW_LABELS,
    require_distinct,
    require_filled,
    times_of,
    units_of,
    whole_if_possible,
)
from spde2.data.inputs.piece import Piece, Request, blank, choose_name
from spde2.data.inputs.sheet import Sheet, read_sheet
from spde2.data.inputs.stations import labelling
from spde2.data.inputs.stations import table as stations
from spde2.data.inputs.stations.record import Record
from spde2.data.network import names_stations
from spde2.errors import Spde2Error

MAX_VALUES = 2**28
_MAX_LONG_COLUMNS = 50
_FILLED_ENOUGH = 0.75  # of an axis's points, for the absent ones to count as gaps in a grid


def read_csv(path: Path, request: Request) -> Piece | Record:
    if request.stations is not None:
        return stations.read_listed(path, request)
    sheet = _without_trailing_separator(
        read_sheet(path, labelling.heads_stations, labelling.may_label), request.shape
    )
    roles = [axes.role(name) for name in sheet.names or []]
    width = sheet.cells.shape[1]
    # Pixels named x1, x2, … or lat_3 are not axes.
    named = any(0 < roles.count(letter) <= 2 for letter in ("X", "Y"))
    if request.shape is not None and not (named and width <= _MAX_LONG_COLUMNS):
        return _rows(sheet, request)
    is_grid = not (request.may_be_stations and sheet.names) or _is_grid(sheet, roles, named)
    if not is_grid and (record := stations.read_long(sheet, request)):
        return record
    if not named and width != 4:
        raise Spde2Error(
            f"{path} has {width} columns and none named x, y, lon or lat: name them (time, y, x, "
            "value), or give --shape NY NX if each row is a frame, or --stations with a table of "
            "positions if each column is a station"
        )
    if not named:
        roles = ["T", "Y", "X", None]
        sheet = replace(sheet, names=sheet.names or ["time", "y", "x", "value"])
    return _long(_without_empty_rows(sheet), roles, request)


def _is_grid(sheet: Sheet, roles: list[str | None], named: bool) -> bool:
    """Whether the rows' places are a grid's: with labels, only if they fill an even one."""
    sheet, names = _without_empty_rows(sheet), sheet.names or []
    if not named:
        return len(names) == 4 and not any(map(names_stations, names))
    space = _plane(names, roles, list(range(len(names))))
    try:
        found = {names[i]: _axis(sheet, i) for i in space}
    except Spde2Error:
        return False
    long = {
        name: (name, axis.values, axis.attrs) for name, (_, axis) in found.items() if axis.size > 1
    }
    if not long:
        return False
    shape = [axis.size for _, axis in found.values()]
    cells = pd.Series(np.ravel_multi_index([codes for codes, _ in found.values()], shape))
    places = cells.nunique()
    is_full, is_even = places == math.prod(shape), True
    try:
        sizes = (1, *(size for size in shape if size > 1))
        selection.pixels_in(xr.DataArray(blank(sizes, float), long, ("time", *long)), None, "")
    except Spde2Error:
        is_even = False
    label = labelling.column_of(sheet, space)
    count = 0 if label is None else sheet.cells[label].nunique()
    share_places = count > places and "Z" not in roles
    # A bare id or a cell's code may as well number the pixels of a masked grid.
    is_station = label is not None and names_stations(names[label]) and names[label].lower() != "id"
    if not (is_station or share_places):
        is_scattered = len(long) > 1 and all(np.unique(c).size == places for c, _ in found.values())
        return (is_even and not is_scattered) or (is_full and len(long) > 1 and label is None)
    labels_regions = cells.groupby(sheet.cells[label].to_numpy()).nunique().median() > 1
    return is_even and (labels_regions or (is_full and not share_places))


def _plane(names: list[str], roles: list[str | None], free: list[int]) -> list[int]:
    """The columns of y and x. Beside those, longitude and latitude are taken to be derived."""
    having = {letter: [i for i in free if roles[i] == letter] for letter in "YX"}
    return [min(own, key=lambda i: names[i].upper() != k) for k, own in having.items() if own]


def _without_trailing_separator(sheet: Sheet, shape: tuple[int, ...] | None) -> Sheet:
    """With no header to tell, an empty last column is either that or a masked last pixel."""
    last = sheet.cells.columns[-1]
    if sheet.names or sheet.cells[last].notna().any():
        return sheet
    first = sheet.cells[0].dropna()
    indexed = first.is_unique and (first.is_monotonic_increasing or not sheet.is_numeric(0))
    if shape is not None and last + 1 in (math.prod(shape), math.prod(shape) + indexed):
        return sheet
    return replace(sheet, cells=sheet.cells.drop(columns=last))


def _without_empty_rows(sheet: Sheet) -> Sheet:
    return replace(sheet, cells=sheet.cells.dropna(how="all"))


def _rows(sheet: Sheet, request: Request) -> Piece:
    """Each row is a frame, x running fastest, after an optional column of times."""
    assert request.shape is not None
    width, pixels = sheet.cells.shape[1], math.prod(request.shape)
    if sheet.short_line is not None:
        raise Spde2Error(
            f"{sheet.path}, line {sheet.short_line}: fewer cells than the other rows: complete it"
        )
    name = sheet.names[0] if sheet.names else "value"
    indexed = width == pixels + 1 or not name or axes.role(name) == "T"
    if width - indexed != pixels and sheet.cells.shape != request.shape:
        raise Spde2Error(
            f"{sheet.path} has {width} columns, but frames of {'×'.join(map(str, request.shape))} "
            f"need {pixels}, or {pixels + 1} with an index: correct --shape"
        )
    sheet = _without_empty_rows(sheet) if indexed else sheet
    values = sheet.numbers(list(range(indexed, width)))
    piece = arrays.unlabelled(sheet.path, values.shape, values.dtype, values.__getitem__, request)
    if not indexed:
        return piece
    codes, time = times_of(sheet, [0], request.date_format)
    if axes.role(name) != "T" and time.dtype.kind in "iuf":
        time.attrs.setdefault("units", "frame")
    return replace(piece, layout=piece.layout.assign_coords(time=time[codes]))


def _long(sheet: Sheet, roles: list[str | None], request: Request) -> Piece:
    """Each row is one value. Rows that are absent are missing pixels."""
    names = [name or f"column {i + 1}" for i, name in enumerate(sheet.names or [])]
    time_columns, space_columns, value_column = _columns(sheet, names, roles, request)
    axis_columns = [time_columns[:1], *([column] for column in space_columns)]
    dims = [names[column[0]] if column else "time" for column in axis_columns]
    dims[0] = dims[0] if len(time_columns) == 1 else "time"
    found = [_axis(sheet, column) for column in space_columns]
    one_frame = np.zeros(len(sheet.cells), np.intp), xr.Variable("time", [0])
    timed = times_of(sheet, time_columns, request.date_format) if time_columns else one_frame
    found.insert(0, timed)
    kept = [i for i, (_, axis) in enumerate(found) if i == 0 or axis.size > 1]
    if len(kept) == 1:
        raise Spde2Error(f"{sheet.path} has values at one place only: give a grid of them")
    shape = tuple(found[i][1].size for i in kept)
    if math.prod(shape) > min(MAX_VALUES, 1000 * len(sheet.cells)):
        raise Spde2Error(
            f"{sheet.path} spreads {len(sheet.cells):,} rows over {math.prod(shape):,} cells, so "
            "it is scattered or too large: interpolate onto a regular grid and save as NetCDF"
        )
    places = np.ravel_multi_index([found[i][0] for i in kept], shape)
    for row in np.flatnonzero(pd.Series(places).duplicated())[:1]:
        first, again = sheet.cells.index[[np.argmax(places == places[row]), row]]
        raise Spde2Error(
            f"{sheet.path}, lines {first} and {again}: duplicate time and place: keep one of them"
        )
    values = np.full(shape, np.nan)
    values.flat[places] = sheet.numbers([value_column])[:, 0]
    coords = {dims[i]: (dims[i], found[i][1].values, found[i][1].attrs) for i in kept}
    cube_dims = list(coords)
    if not time_columns:
        del coords["time"]
    name, attrs = names[value_column], units_of(sheet, value_column)
    layout = xr.DataArray(blank(shape, float), coords, cube_dims, name, attrs)
    return Piece(sheet.path, layout, values.__getitem__)


def _columns(
    sheet: Sheet, names: list[str], roles: list[str | None], request: Request
) -> tuple[list[int], list[int], int]:
    """The columns that give the time, those that give (z, y, x), and the one with the values."""
    lower = [name.lower() for name in names]
    require_distinct(sheet.path, names)
    free = [i for i, name in enumerate(sheet.names or []) if not ROW_LABELS.fullmatch(name)]
    value = None
    if request.variable is not None:
        value = names.index(
            choose_name([names[i] for i in free], request.variable, sheet.path, "column")
        )
        free.remove(value)

    def having(letter: str | None) -> list[int]:
        return [i for i in free if roles[i] == letter]

    time = [lower.index(part) for part in DATE_PARTS if part in lower]
    if not {"year", "month"} <= set(lower):
        time = [lower.index(part) for part in ("date", "time") if part in lower] or having("T")[:1]
    if not time and not request.may_be_one_frame:
        time = having(None)[:1] if len(having(None)) > (value is None) else []
        if not time:
            raise Spde2Error(f"{sheet.path} has no time column: name one `time`")
    space = _plane(names, roles, free)
    if sheet.cells[time + space].duplicated().any():
        space = having("Z")[:1] + space
    rest = [i for i in free if i not in time + space and sheet.is_numeric(i)]
    plain = [i for i in rest if roles[i] not in ("T", "X", "Y")]
    varying = [i for i in plain if sheet.cells[i].nunique() > 1]
    candidates = varying or plain or rest
    if value is None and not candidates:
        raise Spde2Error(f"{sheet.path} has no column of numbers besides its axes: add the values")
    if value is None:
        value = names.index(
            choose_name([names[i] for i in candidates], None, sheet.path, "value column")
        )
    return time, space, value


def _axis(sheet: Sheet, column: int) -> tuple[NDArray[np.intp], xr.Variable]:
    """Each row's position along a space axis, and the axis, with any absent points put back."""
    require_filled(sheet, [column], "place")
    values = sheet.numbers([column])[:, 0]
    if not np.isfinite(values).all():
        line = sheet.cells.index[np.argmin(np.isfinite(values))]
        raise Spde2Error(f"{sheet.path}, line {line}: the place is not a number: correct it")
    distinct, positions = np.unique(values, return_inverse=True)
    # 0.3 and 0.30000000000000004 are one point.
    new = np.diff(distinct, prepend=-np.inf) > 1e-9 * np.ptp(distinct)
    axis, positions = distinct[new], (np.cumsum(new) - 1)[positions]
    if axis.size > 2:
        strides = np.diff(axis) / np.median(np.diff(axis))
        slots = np.cumsum([0, *np.round(strides)]).astype(int)
        on_lattice = np.abs(strides - np.round(strides)).max() < 0.1 and strides.min() > 0.5
        if on_lattice and axis.size >= _FILLED_ENOUGH * (slots[-1] + 1):
            axis, positions = np.interp(np.arange(slots[-1] + 1), slots, axis), slots[positions]
    if (np.diff(pd.unique(positions)) < 0).all():  # north to south stays so
        axis, positions = axis[::-1], axis.size - 1 - positions
    return positions, xr.Variable("axis", whole_if_possible(axis), units_of(sheet, column))
