"""The frames in a time range, and the pixels in a box, in the order of a regular grid."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from spde2.data import georef
from spde2.data.grid import Grid
from spde2.data.inputs import times
from spde2.errors import Spde2Error

Indices = NDArray[np.intp]


def parse_shape(shape: Any) -> tuple[int, ...] | None:
    """A frame's size from numbers, or from text such as "40x40"."""
    if shape is None:
        return None
    words = [word for item in np.ravel(shape) for word in re.split(r"[\sx×,]+", str(item).strip())]
    if not 1 <= len(words) <= 3 or not all(word.isdecimal() and int(word) > 0 for word in words):
        raise Spde2Error(f"the shape {shape} is not one to three sizes: give it as NY NX")
    return tuple(map(int, words))


def frames_in(time: xr.Variable, time_range: Any) -> Indices:
    """Positions in sorted `time` from the range's first to its last. A day means all of it."""
    everything = np.arange(time.size)
    if time_range is None:
        return everything
    span = f"the frames run from {times.show(time.values[0])} to {times.show(time.values[-1])}"
    try:
        if isinstance(time_range, str):
            raise ValueError(time_range)
        first, last = ("" if end is None else str(end).strip() for end in time_range)
        frames = everything[(_compared(time, first) >= 0) & (_compared(time, last) <= 0)]
    except Spde2Error:
        raise
    except (ValueError, TypeError, KeyError) as error:
        raise Spde2Error(
            f"cannot read the time range {time_range}: give a first and a last time; {span}"
        ) from error
    if not frames.size:
        raise Spde2Error(f"no frame lies in the time range {time_range}: {span}")
    return frames


def pixels_in(layout: xr.DataArray, box: Any, label: str) -> list[Indices]:
    """For each space axis, the positions that the box covers, ordered so as to be evenly spaced."""
    space = layout.dims[1:]
    if box is None:
        chosen = [np.arange(size) for size in layout.shape[1:]]
    else:
        chosen = [np.flatnonzero(inside) for inside in _inside(layout, _edges(box, len(space)))]
    if min(index.size for index in chosen) < 2:
        raise Spde2Error(
            f"the box {box} covers under two pixels each way: "
            f"give WEST SOUTH EAST NORTH within {spans(layout)}"
        )
    chosen = [i[_unrepeated(layout[dim][i])] for dim, i in zip(space, chosen, strict=True)]
    ordered = [i[_order(layout[dim][i])] for dim, i in zip(space, chosen, strict=True)]
    for dim, index in zip(space, ordered, strict=True):
        axis = layout[dim][index].reset_coords(drop=True)
        try:
            Grid.of(axis.expand_dims("time"))
        except Spde2Error as error:
            raise Spde2Error(f"{label} is not on a regular grid: {error}") from error
    return ordered


def stations_in(places: pd.DataFrame, box: Any) -> Indices:
    """The rows of lon and lat, or x and y, or x, that lie in the box or lack a position."""
    if box is None:
        return np.arange(len(places))
    edges, inside = _edges(box, places.shape[1]), np.ones(len(places), bool)
    for i, (name, column) in enumerate(places.items()):
        values, (one, other) = column.to_numpy(float), edges[i :: places.shape[1]]
        if name == "lon":
            inside &= _within_longitudes(values, one, other)
        else:
            inside &= (values >= min(one, other)) & (values <= max(one, other))
    if not inside.any():
        ranges = (f"{name} {each.min():g} to {each.max():g}" for name, each in places.items())
        raise Spde2Error(f"the box {box} has no station: give one within {' and '.join(ranges)}")
    return np.flatnonzero(inside | places.isna().any(axis=1).to_numpy())


def in_box(cube: xr.DataArray, box: Any) -> NDArray[np.bool_] | None:
    """Which pixels lie in a box of degrees, if the grid is askew to it and so has others too."""
    if box is None or cube.ndim < 3:
        return None
    covered = _on_a_skew_grid(cube, _edges(box, cube.ndim - 1))
    return None if covered is None or covered.all() else covered


def _compared(time: xr.Variable, text: str) -> NDArray[Any]:
    """For each time −1, 0 or 1: whether it is before, within or after the one in `text`."""
    values = time.values
    if not text:
        return np.zeros(time.size)
    if time.dtype.kind in "iuf":
        # Through text, so that a single-precision 0.1 equals a typed 0.1.
        return np.sign(values.astype(str).astype(float) - float(text))
    period = re.fullmatch(r"(\d{4})(?:[-/]?(\d\d)(?:[-/]?(\d\d))?)?", text)
    if time.dtype.kind == "m" or (time.dtype.kind == "M" and not period):
        moment = times.parse([text], "the time range")[0]
        if moment.dtype.kind != time.dtype.kind:
            raise ValueError(text)
        return (values > moment).astype(int) - (values < moment)
    # Field by field, since 31 December ends a range in a calendar that has no such day.
    spelt = period or re.fullmatch(
        r"(\d{4})-(\d\d?)-(\d\d?)(?:[T ](\d\d?)(?::(\d\d))?(?::(\d\d))?)?Z?", text
    )
    if spelt:
        wanted = tuple(int(field) for field in spelt.groups() if field)
    else:
        wanted = pd.Timestamp(times.parse([text], "the time range")[0]).timetuple()[:6]
    if not all(1 <= field <= most for field, most in zip(wanted[1:], (12, 31), strict=False)):
        raise ValueError(text)
    dates = pd.DatetimeIndex(values) if time.dtype.kind == "M" else values
    fields = (tuple(date.timetuple()[: len(wanted)]) for date in dates)
    return np.array([(each > wanted) - (each < wanted) for each in fields])


def _edges(box: Any, axes: int) -> list[float]:
    try:
        edges = [
            float(word) for item in np.ravel(box) for word in str(item).replace(", ", " ").split()
        ]
    except ValueError:
        edges = []
    if len(edges) != min(2 * axes, 4) or np.isnan(edges).any():
        names = "WEST SOUTH EAST NORTH" if axes > 1 else "FIRST LAST"
        raise Spde2Error(f"cannot read the box {box}: give the numbers {names}")
    return edges


def _inside(layout: xr.DataArray, edges: list[float]) -> list[NDArray[np.bool_]]:
    """Along each space axis, whether the box reaches there."""
    space = layout.dims[1:]
    if len(space) == 1:
        return [_between(layout[space[0]], *edges)]
    west, south, east, north = edges
    whole = [np.ones(size, bool) for size in layout.shape[1:-2]]
    y, x = (layout[dim] for dim in space[-2:])
    covered = _on_a_skew_grid(layout, edges)
    if covered is None:
        return [*whole, _between(y, south, north), _between(x, west, east)]
    rows, columns = (np.zeros(size, bool) for size in covered.shape)
    rows[_span(covered.any(axis=1))] = columns[_span(covered.any(axis=0))] = True
    return [*whole, rows, columns]


def _on_a_skew_grid(layout: xr.DataArray, edges: list[float]) -> NDArray[np.bool_] | None:
    """Which pixels of a projected or curved grid lie in a box of degrees."""
    (west, east), (south, north) = edges[::2], sorted(edges[1::2])
    in_degrees = max(abs(south), abs(north)) <= 90 and max(abs(west), abs(east)) <= 360
    if not in_degrees or georef.geographic_kind(layout[layout.dims[-1]]):
        return None
    near = [np.ones(size, bool) for size in layout.shape[-2:]]
    # Locating every pixel of a continent takes seconds: first find roughly where the box is.
    lon = np.linspace(west, east + 360 * (east < west), 64)
    lattice = georef.project(layout, *np.meshgrid(lon, np.linspace(south, north, 64)))
    if lattice is not None and np.isfinite(lattice).all():
        for mask, dim, values in zip(near, layout.dims[-2:], lattice[::-1], strict=True):
            margin = np.ptp(values) / 16
            mask &= _between(layout[dim], values.min() - margin, values.max() + margin)
    meshes = georef.lonlat(layout[..., _span(near[0]), _span(near[1])])
    if meshes is None:
        return None
    covered = np.zeros(layout.shape[-2:], bool)
    in_latitude = (meshes[1] >= south) & (meshes[1] <= north)
    covered[_span(near[0]), _span(near[1])] = (
        _within_longitudes(meshes[0], west, east) & in_latitude
    )
    return covered


def _between(axis: xr.DataArray, one: float, other: float) -> NDArray[np.bool_]:
    if axis.dtype.kind not in "iuf":
        return np.ones(axis.size, bool)  # refused later, as not a grid
    values = axis.values.astype(float)
    slack = 1e-3 * np.abs(np.diff(values)).min()  # an edge typed as a pixel's centre includes it
    if georef.geographic_kind(axis) == "longitude":
        return _within_longitudes(values, one - slack, other + slack)
    return (values >= min(one, other) - slack) & (values <= max(one, other) + slack)


def _within_longitudes(lon: NDArray, west: float, east: float) -> NDArray[np.bool_]:
    """Eastwards from `west` to `east`, whichever of 0–360 and ±180 either side uses."""
    return (lon - west) % 360 <= (360 if east - west >= 360 else (east - west) % 360)


def _span(marks: ArrayLike) -> slice:
    """From the first mark to the last; a slice, since a mask would copy the blank cube."""
    found = np.flatnonzero(marks)
    return slice(found[0], found[-1] + 1) if found.size else slice(0)


def _unrepeated(axis: xr.DataArray) -> Indices:
    """All positions but those of longitudes that come round again, as 360° does after 0°."""
    if axis.dtype.kind not in "iuf" or georef.geographic_kind(axis) != "longitude":
        return np.arange(axis.size)
    values = axis.values.astype(float)
    cell = np.median(np.abs(georef.wrap_longitude(np.diff(values))))
    return np.flatnonzero(~(np.abs(values - values[0]) > 360 - cell / 4))


def _order(axis: xr.DataArray) -> Indices:
    """The file's order if it runs one way, else ascending; longitudes start after their gap."""
    as_stored = np.arange(axis.size)
    if axis.dtype.kind not in "iuf":
        return as_stored
    values = axis.values.astype(float)
    if georef.geographic_kind(axis) != "longitude":
        return as_stored if (np.diff(values) < 0).all() else np.argsort(values)
    steps = georef.wrap_longitude(np.diff(values))
    if np.ptp(steps) < 0.5 * np.abs(steps).min():
        return as_stored
    order = np.argsort(values % 360)
    gaps = np.diff(values[order] % 360, append=values[order[0]] % 360 + 360)
    return np.roll(order, -1 - np.argmax(gaps))


def spans(layout: xr.DataArray) -> str:
    """A grid's extent, for a message."""
    sparse = {d: slice(None, None, 1 + n // 500) for d, n in layout.sizes.items()}
    meshes = georef.lonlat(layout.isel(sparse))
    if meshes is None:
        ends = {str(dim): layout[dim].values for dim in layout.dims[:0:-1][:2]}
    else:
        ends = dict(zip(("longitude", "latitude"), meshes, strict=True))
    ranges = (f"{name} {np.nanmin(v):g} to {np.nanmax(v):g}" for name, v in ends.items())
    return " and ".join(ranges)
