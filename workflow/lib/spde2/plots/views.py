"""How any cube is put before a reader: a bounded slice of it, its aspect, and its labels."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from spde2.analysis.request import WITH_MEDIUM
from spde2.data import georef
from spde2.models.registry import WITH_SOURCES
from spde2.numerics.quantiles import is_signed as is_signed
from spde2.plots.style import MODEL_NAMES
from spde2.support.words import DURATIONS, cell, readable, short


def spread(count: int, most: int) -> list[int]:
    """Up to `most` indices, evenly spread over range(count), the last among them."""
    return sorted({round(index) for index in np.linspace(count - 1, 0, min(most, count))})


def plane(
    array: xr.DataArray, frames: list[int], side: int, level: int | None = None
) -> xr.DataArray:
    """Read these frames only, keeping every n-th pixel so that no side exceeds `side`.

    The result is real, with increasing space coordinates. A volume is cut at index `level` of
    its first axis, by default the middle.
    """
    if array.ndim == 4:
        array = array.isel({array.dims[1]: array.shape[1] // 2 if level is None else level})
    space = array.dims[1:]
    timed = [name for name, c in array.coords.items() if c.ndim > 1 and array.dims[0] in c.dims]
    array = array.drop_vars(timed)
    # A dimension without a coordinate must be numbered before it is thinned.
    array = array.assign_coords({dim: unwrapped(array[dim]) for dim in array.dims})
    thin = tuple(slice(None, None, -(-array.sizes[dim] // side)) for dim in space)
    # HDF5 reads a whole frame far faster than a strided one.
    values = np.stack([array.variable[frame].values[thin].real.copy() for frame in frames])
    return array[(frames, *thin)].copy(data=values).sortby(list(space))


def unwrapped(axis: xr.DataArray) -> xr.Variable:
    """A coordinate that does not jump at the date line."""
    if axis.dtype.kind in "iuf" and georef.geographic_kind(axis) == "longitude":
        return axis.variable.to_base_variable().copy(data=np.unwrap(axis.values, period=360))
    return axis.variable


def flow(states: xr.Dataset, frames: list[int], arrows: int) -> tuple[xr.DataArray, xr.DataArray]:
    """The velocity to the right and upward, at about `arrows` points along the longer side."""
    right, up = (plane(states[f"velocity_{axis}"], frames, 10 * arrows) for axis in "xy")
    steps = georef.ground_steps(right) if right.attrs.get("units") == "m s-1" else None
    if steps is not None:
        # These are east and north, which on a satellite's grid lie askew to the page.
        (east_up, east_right), (north_up, north_right) = steps / np.hypot(*steps)
        area = east_right * north_up - east_up * north_right
        east, north = right.values, up.values
        right = right.copy(data=(north_up * east - east_up * north) / area)
        up = up.copy(data=(east_right * north - north_right * east) / area)
    shape = aspect(states["velocity_x"])
    counts = (max(1, round(arrows * min(1, side))) for side in (shape, 1 / shape))
    points = [
        np.unique(((np.arange(count) + 0.5) * size / count).astype(int))
        for count, size in zip(counts, right.shape[1:], strict=True)
    ]
    return right[:, points[0], points[1]], up[:, points[0], points[1]]


def added(states: xr.Dataset) -> xr.DataArray:
    """What the transport model adds along the flow: its growth, and any source."""
    if "source" not in states:
        return states["growth"].load()
    total = (states["growth"] + states["source"]).assign_attrs(states["growth"].attrs)
    return total.rename("source and growth")


def typical_speed(right: xr.DataArray, up: xr.DataArray) -> float:
    """A round speed near the fast end of a flow, to scale its arrows by."""
    return float(f"{np.nanpercentile(np.hypot(right, up), 90):.1g}")


def caveat(array: xr.DataArray, level: int | None = None) -> str:
    """What `plane` leaves out, beyond resolution."""
    notes = ["real part"] if array.dtype.kind == "c" else []
    if array.ndim == 4:
        axis = array[array.dims[1]]
        value = axis.values[len(axis) // 2 if level is None else level]
        notes.append(f"slice at {short(axis.name)} = {value:.5g} {units(axis)}".strip())
    return ", ".join(notes)


def aspect(array: xr.DataArray) -> float:
    """Height over width of a frame: true to the ground if known, but never a sliver."""
    corner = array[(slice(0, 1),) * (array.ndim - 2)]
    middle = corner[(..., *(slice(max(n // 2 - 1, 0), n // 2 + 2) for n in array.shape[-2:]))]
    steps = georef.ground_steps(middle)
    rows, columns = (array[dim] for dim in array.dims[-2:])
    if steps is not None and np.isfinite(steps).all():
        height, width = np.hypot(*steps).mean(axis=(1, 2)) * array.shape[-2:]
    elif units(rows) == units(columns):
        height, width = (np.ptp(axis.values.astype(float)) for axis in (rows, columns))
    else:
        height, width = array.shape[-2:]
    return float(np.clip(height / width, 0.25, 2.5)) if height and width else 1.0


def is_synthetic(*things: xr.DataArray | xr.Dataset) -> bool:
    return any(str(thing.attrs.get("synthetic", "")).lower() == "true" for thing in things)


def model_name(model: str) -> str:
    if model.endswith(WITH_MEDIUM):
        return f"{model_name(model.removesuffix(WITH_MEDIUM))} with a map"
    plain = model.removesuffix(WITH_SOURCES)
    return MODEL_NAMES.get(plain, short(plain, 24)) + " with sources" * (plain != model)


def units(array: xr.DataArray) -> str:
    return readable(array.attrs.get("units", ""))


def hourly(unit: str, cube: xr.DataArray) -> tuple[float, str]:
    """A factor and a unit for a rate: per hour, if the frames are dated and minutes apart."""
    time = cube[cube.dims[0]]
    if unit.endswith("s-1") and time.dtype.kind in "MO" and elapsed(time)[1] != "seconds":
        name = "days" if elapsed(time)[1] == "days" else "hours"
        return DURATIONS[name], f"{unit.removesuffix('s-1')}{name}-1"
    return 1.0, unit


def label(array: xr.DataArray, name: Any = None, width: int = 60) -> str:
    """An axis or colour bar label: "name (units)"."""
    text = short(name or array.name or "value")
    return textwrap.fill(f"{text} ({units(array)})" if units(array) else text, width)


def few_ticks(axes: Axes) -> None:
    """Keep a small map's tick labels off each other, and off those of the map beside it."""
    left, right = axes.get_xlim()
    margin = 0.08 * (right - left)
    ticks = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(left + margin, right - margin)
    axes.set_xticks([tick for tick in ticks if left + margin <= tick <= right - margin])
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))


def place_label(place: Mapping[Any, float], cube: xr.DataArray) -> str:
    """A point in words: latitude and longitude where known, else the cube's own coordinates."""
    found = georef.lonlat_at(cube, place) if cube.ndim > 2 else None
    parts = []
    if found is not None:
        lon, lat = found
        parts = [f"{abs(lat):.2f}°{'NS'[lat < 0]}", f"{abs(lon):.2f}°{'EW'[lon < 0]}"]
    for dim in cube.dims[1 : -2 if parts else None]:
        parts.append(f"{short(dim)} = {cell(float(place[dim]), 7)} {units(cube[dim])}".strip())
    return ", ".join(parts)


def time_labels(time: xr.DataArray) -> list[str]:
    """Each time as text, no finer than it needs to be."""
    values = time.values
    if values.dtype.kind == "m":
        numbers, unit = elapsed(time, from_zero=True)
        return [f"{number:.6g} {unit}" for number in numbers]
    if units(time) == "frame":
        return [f"frame {value:.10g}" for value in values]
    if values.dtype.kind not in "MO":
        prefix = "" if units(time) else f"{short(time.name, 20)} = "
        digits = 7 if values.dtype == np.float32 else 10
        return [f"{prefix}{value:.{digits}g} {units(time)}".strip() for value in values]
    stamps = pd.DatetimeIndex(values) if values.dtype.kind == "M" else values
    pattern = "%Y-%m-%d %H:%M" if any(t.hour or t.minute for t in stamps) else "%Y-%m-%d"
    for candidate in (pattern, "%Y-%m-%d %H:%M:%S", "%Y-%m-%d %H:%M:%S.%f"):
        labels = [stamp.strftime(candidate) for stamp in stamps]
        if len(set(labels)) == len(labels):
            break
    return labels


def frame_label(time: str, frame: int) -> str:
    """A time and its frame's number, unless the file's times are those numbers."""
    return time if time == f"frame {frame}" else f"{time} · frame {frame}"


def time_axis(time: xr.DataArray) -> tuple[Any, str]:
    """Numbers to plot times at, and the axis's label."""
    if time.dtype.kind not in "mMO":
        return time.values, label(time)
    since, unit = elapsed(time)
    return since, f"{unit} since {time_labels(time)[0]}"


def elapsed(time: xr.DataArray, from_zero: bool = False) -> tuple[Any, str]:
    """Times as numbers since the first (or since zero), and their unit."""
    values = time.values
    since = values if from_zero else values - values[0]
    if values.dtype.kind not in "mMO":
        return since.astype(float), units(time).split(" since ")[0]
    seconds = since.astype("timedelta64[us]") / np.timedelta64(1, "s")
    step = np.median(np.diff(seconds)) if len(seconds) > 1 else abs(seconds[0])
    unit = next((name for name, length in DURATIONS.items() if step >= 0.99 * length), "seconds")
    return seconds / DURATIONS[unit], unit
