"""A weather model's winds, from its own grid and times to a cube's."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spde2.data import georef, lazy
from spde2.data.axes import x_first
from spde2.data.grid import FIRST_GUESS, WINDS, FloatArray, is_calendar, time_dim, time_values
from spde2.data.inputs import files, readers, selection, times
from spde2.data.inputs.piece import Request
from spde2.data.inputs.stack import Stack
from spde2.data.regrid import regridding
from spde2.data.units import ground_speeds
from spde2.errors import Spde2Error

_STANDARD = (r"eastward_wind|x_wind", r"northward_wind|y_wind")
_USUAL = (
    r"u(\d+m?|wnd|grd|as?|[_-]?(wind|component))([_-].*)?|u|wind_[xu]|(eastward|x)_wind.*",
    r"v(\d+m?|wnd|grd|as?|[_-]?(wind|component))([_-].*)?|v|wind_[yv]|(northward|y)_wind.*",
)
_SPEEDS = {
    r"m(et(er|re)s?)?((/|per)s(ec(ond)?)?|s(ec(ond)?)?-1)": 1.0,
    r"km((/|per)h(r|our)?|h(r|our)?-1)|kph": 1 / 3.6,
    r"kn(ots?)?|kts?": 1852 / 3600,
    r"mph": 0.44704,
}
_SLACK = 0.05  # of the winds' step in time, by which frames may lie outside them
_LONGEST_GAP = 4.0  # of those steps
_FASTEST = 200.0  # m/s


class _Absent(Exception):
    """A file holds only the other component, or neither."""


def with_winds(
    cube: xr.DataArray,
    paths: files.Paths,
    variables: Sequence[str] | None = None,
    *,
    level: float | None = None,
) -> xr.DataArray:
    """The cube with a weather model's winds, as a first guess of the transport model's flow.

    They are interpolated linearly in space and time, as each frame is read.

    Args:
        cube: the frames, on a georeferenced grid and with dates.
        paths: NetCDF, Zarr or GRIB files that cover the cube's window and times.
        variables: the names of the eastward and the northward wind, where they are in doubt.
        level: the value on a vertical axis, if the files have one, such as 850 for that many hPa.
    """
    if not isinstance(cube, xr.DataArray) or cube.ndim != 3:
        raise Spde2Error("winds need a cube over time and two axes of space: leave them out")
    if variables is not None and (isinstance(variables, str) or len(variables) != 2):
        raise Spde2Error(f"the winds' variables are {variables!r}: give two names, as in u10 v10")
    found = files.find_files(paths)
    label, movie = files.label(found), cube.transpose(time_dim(cube), ...)
    u, v = (_at_level(_component(found, i, variables), level, label) for i in (0, 1))
    if u.shape != v.shape or not all(u[dim].equals(v[dim]) for dim in u.dims):
        raise Spde2Error(
            f"{u.name} and {v.name} in {label} differ in grid or times: put them on the same ones"
        )
    onto = regridding(u, movie)
    if onto is None:
        raise Spde2Error(
            f"the grid of {label} cannot be matched with the frames': give both a place on the "
            "Earth, or both the same axes"
        )
    if onto.outside.any():
        raise Spde2Error(
            f"{label} does not cover the window: it has {selection.spans(u)}, and the frames "
            f"{selection.spans(movie)}; give winds for a larger area, or take a smaller --box"
        )
    when, box = _positions(u, movie, label), onto.box
    factors = [_factor(each, movie, label) for each in (u, v)]
    turn = _turning(u[(slice(1), *box)])

    @lru_cache(4)
    def regridded(step: int) -> FloatArray:
        own = np.array([each.variable[(step, *box)].values for each in (u, v)], float)
        own = np.einsum("ab...,b...->a...", turn, own * np.reshape(factors, (2, 1, 1)))
        winds = np.array([onto(each, box) for each in own])
        if np.isnan(winds).all() or (unit and np.nanmax(np.abs(winds)) > _FASTEST):
            raise Spde2Error(
                f"the winds in {label} are missing, or too fast to be winds, over the window at "
                f"{times.show(u[u.dims[0]].values[step])}: check the variables and the level"
            )
        return winds

    def frame(component: int, t: int) -> FloatArray:
        step, share = int(when[t]), when[t] % 1
        winds = regridded(step)[component]
        return (1 - share) * winds + share * regridded(step + 1)[component] if share else winds

    unit = {"units": "m s-1"} if _on_the_ground(movie) else {}
    frame(0, 0)  # a fault should show now, not in the middle of a fit
    coords = {
        name: lazy.computed(movie, partial(frame, i), "f4", unit | {FIRST_GUESS: "true"})
        for i, name in enumerate(WINDS)
    }
    return cube.assign_coords(coords)


def _component(found: list[Path], which: int, names: Sequence[str] | None) -> xr.DataArray:
    """The eastward wind (0) or the northward one (1), from those files that have it."""
    label, others = files.label(found), set[str]()

    def pick(variables: Mapping[str, Mapping[Any, Any]]) -> str:
        others.update(variables)
        pattern = re.escape(names[which]) if names else _USUAL[which]
        fitting = [
            name
            for name, attrs in variables.items()
            if re.fullmatch(f"(.*/)?({pattern})", name, re.I)
            or (not names and re.fullmatch(_STANDARD[which], str(attrs.get("standard_name"))))
        ]
        if len(fitting) > 1:
            raise Spde2Error(
                f"{label} has several winds ({', '.join(fitting)}): name two with --wind-var U V"
            )
        if not fitting:
            raise _Absent
        return fitting[0]

    pieces, request = [], Request(None, None, "low", True, pick=pick)
    for path in found:
        if files.file_format(path) not in ("netcdf", "zarr", "grib"):
            raise Spde2Error(f"{path} is not NetCDF, Zarr or GRIB: give winds as one of those")
        with suppress(_Absent):
            pieces.append(readers.read(path, request))
    if not pieces or pieces[0].layout.name not in {name.rpartition("/")[2] for name in others}:
        wanted = names[which] if names else f"{('eastward', 'northward')[which]} wind"
        raise Spde2Error(
            f"{label} has no {wanted} among {', '.join(sorted(others)[:12]) or 'its variables'}: "
            "give another file, or name two with --wind-var U V"
        )
    stack = Stack(pieces, None)
    layout = stack.first.layout
    if layout.ndim < 3:
        raise Spde2Error(f"{layout.name} in {label} is not a map: give winds on a grid")
    levels = [np.arange(size) for size in layout.shape[1:-2]]
    plane = selection.pixels_in(layout[(slice(None), *[0] * len(levels))], None, label)
    return stack.cube([np.arange(stack.time.size), *levels, *plane])


def _at_level(wind: xr.DataArray, level: float | None, label: str) -> xr.DataArray:
    if wind.ndim == 3:
        return wind
    axis = wind[wind.dims[1]]
    chosen = np.flatnonzero(np.isclose(axis.values, np.nan if level is None else level))
    if not chosen.size:
        raise Spde2Error(
            f"{label} has winds at {axis.name} = {', '.join(f'{v:g}' for v in axis.values[:40])}: "
            "choose the height of the plume among those with --wind-level"
        )
    return wind[:, chosen[0]]


def _positions(wind: xr.DataArray, movie: xr.DataArray, label: str) -> FloatArray:
    """Each frame's fractional index among the winds' times. One undated map holds throughout."""
    ours, theirs = movie[movie.dims[0]], wind[wind.dims[0]]
    if len(wind) == 1 and theirs.attrs.get("units") == "frame":
        return np.zeros(len(movie))
    spans = " and the frames ".join(
        f"from {times.show(each.values[0])} to {times.show(each.values[-1])}"
        for each in (theirs, ours)
    )
    given, wanted = time_values(wind), time_values(movie)
    step = float(np.median(np.diff(given))) if len(given) > 1 else 0.0
    later = np.clip(np.searchsorted(given, wanted), 1, len(given) - 1)
    nearest = np.minimum(np.abs(given[later] - wanted), np.abs(wanted - given[later - 1]))
    between = (given[0] <= wanted) & (wanted <= given[-1])
    bridged = between & (given[later] - given[later - 1] <= _LONGEST_GAP * step)
    missed = np.flatnonzero(~(bridged | (nearest <= _SLACK * step)))
    if is_calendar(ours) != is_calendar(theirs) or missed.size:
        first = times.show(ours.values[missed[0] if missed.size else 0])
        raise Spde2Error(
            f"{label} does not cover the times: it has no winds around {first}, and runs {spans}; "
            "give winds from before the first frame to after the last, or a shorter --time-range"
        )
    return np.interp(wanted, given, np.arange(len(given), dtype=float))


def _on_the_ground(movie: xr.DataArray) -> bool:
    """Whether the cube's flow is in m/s."""
    return ground_speeds(movie[:, :2, :2]) is not None


def _factor(wind: xr.DataArray, movie: xr.DataArray, label: str) -> float:
    """To m/s. A cube that has no metres and seconds takes winds in its own units, unnamed."""
    unit = str(wind.attrs.get("units", ""))
    word = re.sub(r"[\s*^._]", "", unit.lower().replace("⁻¹", "-1").replace("−", "-"))
    factor = next((v for pattern, v in _SPEEDS.items() if re.fullmatch(pattern, word)), None)
    if factor and not _on_the_ground(movie):
        raise Spde2Error(
            f"{label} is in {unit}, and the frames do not say their size in metres and their times "
            "in seconds: give their coordinates units"
        )
    if word and not factor and _on_the_ground(movie):
        raise Spde2Error(f"{wind.name} in {label} is in {unit}: give winds in m/s, km/h or knots")
    return factor or 1.0


def _turning(wind: xr.DataArray) -> FloatArray:
    """[east|north, u|v, …]. Some models give winds along their axes; WRF's do not say so."""
    along_grid = "x_wind" in str(wind.attrs.get("standard_name")) or "MemoryOrder" in wind.attrs
    steps = georef.ground_steps(wind) if along_grid else None
    if steps is None:
        return np.eye(2)[..., None, None]
    dims = wind.dims[1:]
    signs = np.reshape(
        [np.sign(wind[dim].values[-1] - float(wind[dim][0])) for dim in dims], (2, 1, 1)
    )
    directions = signs * steps / np.linalg.norm(steps, axis=0)
    return directions if x_first(wind) else directions[:, ::-1]
