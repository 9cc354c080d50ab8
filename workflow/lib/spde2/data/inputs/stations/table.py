"""Stations in CSV: long (a row for each report), or wide (a column for each station)."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from spde2.data.inputs import columns
from spde2.data.inputs.piece import Request, choose_name
from spde2.data.inputs.sheet import Sheet, read_sheet
from spde2.data.inputs.stations import labelling, timing
from spde2.data.inputs.stations.record import PLACE, Record, Sites, spelt
from spde2.data.network import names_stations, positions
from spde2.errors import Spde2Error


def read_positions(path: Path) -> Sites:
    """A table with a row for each station: its label, its position, and anything else."""
    sheet = _tidy(read_sheet(path, labelling.heads_positions, as_text=lambda name: True))
    names = sheet.names or []
    place = _place(sheet, range(len(names)))
    free = [i for i, name in enumerate(names) if i not in place]
    if not place or not free:
        raise Spde2Error(
            f"{path} is no table of positions: name its columns station, lon and lat, or x and y"
        )
    label = max(
        free,
        key=lambda i: (
            names_stations(names[i]),
            bool(names[i]) or not sheet.is_numeric(i),
            names_stations(names[i]) and sheet.cells[i].nunique(),
            bool(labelling.LIKE_A_LABEL.fullmatch(names[i])),
        ),
    )
    sheet = _with_decimal_degrees(sheet, place)
    described = {names[i]: _described(sheet, i) for i in free if names[i] and i != label}
    described |= {names[i]: _numbers(sheet, i) for i in place}
    sites = Sites.of(path, labelling.of_rows(sheet, label), described)
    for station in sites.table.index[sites.table[list(sites.place)].isna().any(axis=1)][:1]:
        raise Spde2Error(f"{path}: station {station} has no position: fill it in or remove the row")
    return replace(sites, table=sites.table.rename_axis(names[label]))


def read_listed(path: Path, request: Request) -> Record:
    """The values of the stations in a table of positions, in either form."""
    listed = request.stations
    assert listed is not None

    def is_label(name: str) -> bool:
        return name.lower() == str(listed.table.index.name).lower() != "" or labelling.may_label(
            name
        )

    def heads(cells: list[str]) -> bool:
        """A header names a column of labels, or stations; data begin with a number."""
        words = [cell for cell in cells if cell]
        is_wide = any(label in listed.table.index for label in listed.matches(words))
        return (
            len(words) > 1 and not cells[0][:1].isdigit() and (is_wide or any(map(is_label, words)))
        )

    sheet = _tidy(read_sheet(path, heads, is_label))
    if sheet.names is None:
        raise Spde2Error(f"{path} has no header: name its columns, as time, station and value")
    headed = _named_stations(sheet, listed)
    if len(headed) < 2:
        rest = [i for i in sheet.cells if i not in headed]
        labels = [i for i in rest if is_label(sheet.names[i])]
        known = {
            i: listed.table.index.isin(listed.matches(labelling.texts_of(sheet, i).unique())).sum()
            for i in labels or [i for i in rest if not sheet.is_numeric(i)]
        }
        if any(known.values()) or (labels and not headed):
            return _long(sheet, max(known, key=known.__getitem__), request)
    return _wide(sheet, listed, request)


def read_long(sheet: Sheet, request: Request) -> Record | None:
    """A table with positions on its rows; None if it has neither those nor labels."""
    sheet = _tidy(sheet)
    names = sheet.names or []
    place = _place(sheet, [i for i in sheet.cells if not _is_asked(names[i], request)])
    label = labelling.column_of(sheet, place)
    if label is not None:
        is_bare = not place and names[label].lower() == "id"
        return None if is_bare else _long(sheet, label, request)
    count = len(sheet.cells[place].drop_duplicates())
    if not place or not (request.may_be_one_frame or 1 < count <= len(sheet.cells) / 2):
        return None
    return _long(sheet, None, request)


def _long(sheet: Sheet, label: int | None, request: Request) -> Record:
    names = sheet.names or []
    columns.require_distinct(sheet.path, [name for name in names if name])
    free = [i for i, name in enumerate(names) if i != label]
    unasked = [i for i in free if not _is_asked(names[i], request)]
    place = _place(sheet, unasked)
    if request.stations is not None and len(place) == 1:
        place = []  # a lone distance or offset may be what was measured
    sheet = _with_decimal_degrees(sheet, place)
    timed, when, time = timing.of_rows(sheet, [i for i in unasked if i not in place], request)
    located = {names[i]: _numbers(sheet, i) for i in place}
    if label is None:
        columns.require_filled(sheet, place, "place")
        spots, where = np.unique(sheet.numbers(place), axis=0, return_inverse=True)
        labels = np.array([spelt(spot) for spot in spots])[where.ravel()]
    else:
        labels = labelling.of_rows(sheet, label)
    rest = [
        i
        for i in free
        if i not in timed + place
        and names[i]
        and not _numbers_rows(sheet, i)
        and (_is_asked(names[i], request) or sheet.cells[i].notna().any())
    ]
    described = {names[i]: _described(sheet, i) for i in rest}
    where, order = pd.factorize(labels)
    numeric = [i for i in rest if sheet.is_numeric(i) and not labelling.may_label(names[i])]
    value = _value_column(sheet, rest, numeric, where, request)
    for i in numeric:
        if names[i] in request.covariates:
            described[names[i]] = _numbers(sheet, i)
    described.pop(names[value])
    others = {name: each for name, each in described.items() if each.dtype.kind == "f"}
    texts = {name: each for name, each in described.items() if name not in others}
    sites = Sites.of(sheet.path, labels, texts | (located if request.stations is None else {}))
    table = sites.table.loc[sorted(order, key=labelling.natural)]
    where = table.index.get_indexer(pd.Index(order))[where]
    values = _numbers(sheet, value)
    return Record(replace(sites, table=table), time, when, where, names[value], values, others)


def _value_column(
    sheet: Sheet, rest: list[int], numeric: list[int], where: NDArray[np.intp], request: Request
) -> int:
    """The one that is asked for, or else the only one that changes at a station."""
    names = sheet.names or []
    candidates = rest
    if request.variable is None:
        plain = [
            i
            for i in numeric
            if names[i] not in request.covariates and names[i].lower() not in columns.DATE_PARTS
        ]
        varying = [i for i in plain if sheet.cells[i].groupby(where).nunique().max() > 1]
        height = positions(dict.fromkeys(["x", *names])).get("elevation")
        candidates = varying or [i for i in plain if names[i] != height]
    if not candidates:
        raise Spde2Error(
            f"{sheet.path} has no column of numbers besides its times and places: add the values"
        )
    chosen = choose_name(
        [names[i] for i in candidates], request.variable, sheet.path, "value column"
    )
    return names.index(chosen)


def _wide(sheet: Sheet, listed: Sites, request: Request) -> Record:
    names = sheet.names or []
    known = _named_stations(sheet, listed)
    timed, when, time = timing.of_rows(sheet, [i for i in sheet.cells if i not in known], request)
    shared = [i for i in sheet.cells if names[i] in request.covariates and i not in known]
    unknown = [
        i
        for i in sheet.cells
        if i not in (*known, *timed, *shared)
        and not _numbers_rows(sheet, i)
        and sheet.cells[i].notna().any()
        and sheet.is_numeric(i)
    ]
    stations = known | {i: names[i] or f"in column {i + 1}" for i in unknown}  # refused later
    if not stations:
        raise Spde2Error(f"{sheet.path} has no column for a station of {listed.path}: check both")
    sites = Sites.of(sheet.path, np.array(list(stations.values())), {})
    where = sites.table.index.get_indexer(pd.Index(list(stations.values())))
    units = {sheet.units[i] for i in stations if "(" not in stations[i]} - {""}
    if len(units) > 1:
        raise Spde2Error(
            f"{sheet.path} has stations in different units ({', '.join(sorted(units))}): "
            "convert them to one"
        )
    attrs = {"units": units.pop()} if units else {}
    each_row = np.repeat(np.arange(len(when)), where.size)
    return Record(
        sites,
        time,
        when[each_row],
        np.tile(where, len(when)),
        request.variable or "value",
        xr.Variable("row", sheet.numbers(list(stations)).ravel(), attrs),
        common={names[i]: _numbers(sheet, i)[each_row] for i in shared},
    )


def _named_stations(sheet: Sheet, listed: Sites) -> dict[int, str]:
    """The columns that are headed by a station's label. Brackets may be part of one."""
    names = sheet.names or []
    whole = [f"{name} ({unit})" for name, unit in zip(names, sheet.units, strict=True)]
    return {
        i: label
        for spelling in (names, whole)
        for i, label in enumerate(listed.matches(spelling))
        if label in listed.table.index
    }


def _tidy(sheet: Sheet) -> Sheet:
    return replace(sheet, cells=sheet.cells.dropna(how="all"))


def _numbers_rows(sheet: Sheet, column: int) -> bool:
    """Only a first column does: elsewhere, NO is nitric oxide."""
    return column == 0 and bool(columns.ROW_LABELS.fullmatch((sheet.names or [])[0]))


def _is_asked(name: str, request: Request) -> bool:
    return request.variable is not None and name.casefold() == request.variable.strip().casefold()


def _place(sheet: Sheet, among: Sequence[int]) -> list[int]:
    """The columns of lon and lat, or x and y, or x."""
    names = sheet.names or []
    found = positions({names[i]: xr.Variable((), 0, columns.units_of(sheet, i)) for i in among})
    return [names.index(found[key]) for key in PLACE if key in found]


def _with_decimal_degrees(sheet: Sheet, place: list[int]) -> Sheet:
    """A latitude of 52,125 shows that the file's commas are decimal."""
    names = [(sheet.names or [])[i] for i in place]
    in_doubt = sheet.decimal is None and "lat" in positions(dict.fromkeys(names))
    if in_doubt and sheet.cells[place[1]].astype(str).str.contains(",").any():
        return replace(sheet, decimal=",")
    return sheet


def _numbers(sheet: Sheet, column: int) -> xr.Variable:
    return xr.Variable("row", sheet.numbers([column])[:, 0], columns.units_of(sheet, column))


def _described(sheet: Sheet, column: int) -> xr.Variable:
    """A column that was not asked for: numbers if all of it is, and otherwise text."""
    if not labelling.may_label((sheet.names or [])[column]):
        with suppress(Spde2Error):
            return _numbers(sheet, column)
    return xr.Variable("row", labelling.texts_of(sheet, column).to_numpy(object))
