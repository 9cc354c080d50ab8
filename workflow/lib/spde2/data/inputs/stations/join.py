"""The records of one or many files as one network, cut to a time range and a box."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from spde2.data import network
from spde2.data.grid import FloatArray
from spde2.data.inputs import checks, selection, stamps, times
from spde2.data.inputs.fills import UndeclaredFills, without
from spde2.data.inputs.piece import Request
from spde2.data.inputs.stations.record import Record, Sites, require_one_place
from spde2.data.netcdf import legal_name
from spde2.errors import Spde2Error

Indices = NDArray[np.intp]

# A table of more cells than this is refused if reports fill less than that share of it.
_SPARSE_CELLS, _LEAST_SHARE = 10**6, 0.05


def joined(
    records: Sequence[Record],
    request: Request,
    time_range: Any,
    box: Any,
    missing: Sequence[float],
    label: str,
) -> xr.DataArray:
    """The canonical network. A station that is listed but never reports is kept, all NaN."""
    if request.shape is not None:
        raise Spde2Error(f"{label} holds stations, which have no frames: leave out --shape")
    first = records[0]
    for record in records[1:]:
        checks.require_same(
            f"{first.sites.path} and {record.sites.path}", _traits(first), _traits(record)
        )
    sites, where = _stations(records, request.stations, label)
    time, when = _times(records, request.date_format, label)
    rows = selection.frames_in(time, time_range)
    columns = selection.stations_in(sites.table[list(sites.place)], box)
    network.require_few(columns.size, label)
    row, column = _among(rows, time.size)[when], _among(columns, len(sites.table))[where]
    kept = (row >= 0) & (column >= 0)
    shape, cells = (rows.size, columns.size), row[kept] * columns.size + column[kept]
    _require_compact(shape, column[kept], label)

    def spread(reports: FloatArray) -> FloatArray:
        table, seen = np.full(shape, np.nan), ~np.isnan(reports[kept])
        table.flat[cells[seen]] = reports[kept][seen]
        return table

    own = [without(record.values.values, missing, record.packing) for record in records]
    reports = _without_fills(np.concatenate(own), first)
    values = spread(reports)
    given, taken = reports[kept], values.flat[cells]
    for index in np.flatnonzero((given != taken) & ~np.isnan(given))[:1]:
        raise Spde2Error(
            f"{label}: station {sites.table.index[where[kept][index]]} has two values at "
            f"{times.show(time.values[when[kept][index]])} ({given[index]:.10g} and "
            f"{taken[index]:.10g}): keep one, or give each instrument a label of its own"
        )

    coords = dict(first.scalars)
    others = {k: v.attrs for each in records for k, v in {**each.others, **each.common}.items()}
    for name, attrs in others.items():
        other = _without_fills(np.concatenate([_column(each, name) for each in records]), first)
        low, high = _ranges(other, where, len(sites.table))
        if any(name in record.common for record in records):
            coords[name] = xr.Variable("time", np.fmax.reduce(spread(other), axis=1), attrs)
        elif (high > low).any():
            coords[name] = xr.Variable(("time", "station"), spread(other), attrs)
        else:
            coords[name] = xr.Variable("station", low[columns], attrs)
    for name, each in sites.table.items():
        known = each.to_numpy() if each.dtype.kind in "biuf" else each.fillna("").to_numpy(str)
        if name not in sites.place and known.dtype.kind == "f":
            known = _without_fills(known, first)
        coords[name] = xr.Variable("station", known[columns], sites.attrs[str(name)])
    coords = {legal_name(name): each for name, each in coords.items() if name != first.name}
    coords |= {"time": time[rows], "station": xr.Variable("station", sites.table.index[columns])}
    array = xr.DataArray(
        values, coords, ("time", "station"), legal_name(first.name), first.values.attrs
    )
    try:
        return network.canonical(array)
    except Spde2Error as error:
        raise Spde2Error(f"{label}: {error}") from error


def _traits(record: Record) -> dict[str, Any]:
    return {
        "variables": record.name,
        "units": record.values.attrs.get("units"),
        "kinds of time": checks.kind_of_time(record.time),
        "kinds of position": " and ".join(record.sites.place) or None,
    }


def _stations(records: Sequence[Record], listed: Sites | None, label: str) -> tuple[Sites, Indices]:
    """All the stations, and which of them made each report. A table's positions come first."""
    parts = [record.sites for record in records]
    tables = [sites.table for sites in parts]
    if listed is not None:
        tables = [
            sites.table.drop(columns=list(sites.place)).set_axis(listed.matches(sites.table.index))
            for sites in parts
        ]
        for table in tables:
            for station in table.index.difference(listed.table.index, sort=False)[:1]:
                raise Spde2Error(
                    f"station {station} of {label} has no position in {listed.path}: add it "
                    "there, or leave the station out"
                )
        parts.insert(0, listed)
    rows = pd.concat(tables if listed is None else [listed.table, *tables])
    place = next((sites.place for sites in parts if sites.place), ())
    if not place and len(rows):
        raise Spde2Error(
            f"{label}: station {rows.index[0]} has no position, nor has any other: add lon and "
            "lat, or x and y, or give a table of them with --stations"
        )
    require_one_place(rows[list(place)], label)
    table = rows.groupby(level=0, sort=False).first()
    attrs = {name: own for sites in reversed(parts) for name, own in sites.attrs.items()}
    where = [
        table.index.get_indexer(own.index)[record.where]
        for own, record in zip(tables, records, strict=True)
    ]
    return replace(parts[0], table=table, attrs=attrs, place=place), np.concatenate(where)


def _times(
    records: Sequence[Record], date_format: str | None, label: str
) -> tuple[xr.Variable, Indices]:
    """All the times, in order, and which of them each report has."""
    moments = np.concatenate([record.time.values for record in records])
    if (moments != moments).any():
        raise Spde2Error(f"{label} has a report without a time: fill it in or remove that report")
    distinct, index = np.unique(moments, return_inverse=True)
    time = xr.Variable("time", distinct, records[0].time.attrs)
    if date_format not in (None, stamps.PLAIN) and time.dtype.kind not in "MO":
        raise Spde2Error(
            f"the date format {date_format!r} does not fit the times of {label}: "
            "correct --date-format"
        )
    if date_format is None and times.is_bare(time):
        stamps.require_plain(distinct, label)
    starts = np.cumsum([0, *(record.time.size for record in records)])
    when = [index[start + record.when] for start, record in zip(starts, records, strict=False)]
    return time, np.concatenate(when)


def _among(chosen: Indices, size: int) -> Indices:
    """For each of `size` things, its position among the chosen ones, or −1."""
    position = np.full(size, -1)
    position[chosen] = np.arange(chosen.size)
    return position


def _require_compact(shape: tuple[int, int], reporters: Indices, label: str) -> None:
    cells = shape[0] * np.count_nonzero(np.bincount(reporters))
    if cells > _SPARSE_CELLS and reporters.size < _LEAST_SHARE * cells:
        raise Spde2Error(
            f"{label} has {reporters.size:,} reports at {shape[0]:,} different times, so its "
            "stations seldom report together: round the times to a common step, such as the "
            "hour, and average each station's reports within it"
        )
    checks.require_few_values(shape[0] * shape[1], label)


def _column(record: Record, name: str) -> FloatArray:
    found = record.others.get(name, record.common.get(name))
    return np.full(record.when.size, np.nan) if found is None else found.values


def _without_fills(values: FloatArray, record: Record) -> FloatArray:
    return UndeclaredFills(lambda: [values], record.packing).removed(values, record.sites.path)


def _ranges(reports: FloatArray, where: Indices, stations: int) -> FloatArray:
    """Each station's least and greatest report."""
    ends = np.full((2, stations), np.nan)
    np.fmin.at(ends[0], where, reports)
    np.fmax.at(ends[1], where, reports)
    return ends
