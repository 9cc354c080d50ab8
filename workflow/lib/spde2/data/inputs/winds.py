"""A weather model's winds, from its own grid and times to a cube's."""

import re
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
import xarray as xr

from spde2.data import georef, lazy
from spde2.data.axes import x_first
from spde2.data.grid import (
    FIRST_GUESS,
    WINDS,
    FloatArray,
    continuous,
    is_calendar,
    time_dim,
    time_values,
)
from spde2.data.inputs import files, selection, times
from spde2.data.inputs.components import component
from spde2.data.regrid import Regridding, regridding
from spde2.data.units import ground_speeds
from spde2.errors import Spde2Error

_SPEEDS = {
    r"m(et(er|re)s?)?((/|per)s(ec(ond)?)?|s(ec(ond)?)?-1)": 1.0,
    r"km((/|per)h(r|our)?|h(r|our)?-1)|kph": 1 / 3.6,
    r"kn(ots?)?|kts?": 1852 / 3600,
    r"mph": 0.44704,
}
_SLACK = 0.05  # of the winds' step in time, by which frames may lie outside them
_LONGEST_GAP = 4.0  # of those steps
_FASTEST = 200.0  # m/s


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
    parts = [component(found, which, variables, level) for which in (0, 1)]
    ours, theirs = (each[each.dims[0]].values for each in parts)
    if not np.array_equal(ours, theirs):
        raise Spde2Error(
            f"{parts[0].name} and {parts[1].name} in {label} differ in times: give both at the same"
        )
    # Each has its own grid, since a model may keep them on the faces of its cells.
    ways = [_onto(each, movie, label) for each in parts]
    when = _positions(parts[0], movie, label)
    pointing = [
        _factor(part, movie, label) * _direction(part[(slice(1), *onto.box)], which, parts[0])
        for which, (part, onto) in enumerate(zip(parts, ways, strict=True))
    ]

    @lru_cache(4)
    def regridded(step: int) -> FloatArray:
        winds = np.zeros((2, *movie.shape[1:]))
        for part, onto, direction in zip(parts, ways, pointing, strict=True):
            values = part.variable[(step, *onto.box)].values.astype(float)
            winds += [onto(values * each, onto.box) for each in direction]
        if np.isnan(winds).all() or (unit and np.nanmax(np.abs(winds)) > _FASTEST):
            raise Spde2Error(
                f"the winds in {label} are missing, or too fast to be winds, over the window at "
                f"{times.show(ours[step])}: check the variables and "
                "the level"
            )
        return winds

    def frame(which: int, t: int) -> FloatArray:
        step, share = int(when[t]), when[t] % 1
        winds = regridded(step)[which]
        return (1 - share) * winds + share * regridded(step + 1)[which] if share else winds

    unit = {"units": "m s-1"} if _on_the_ground(movie) else {}
    frame(0, 0)  # a fault should show now, not in the middle of a fit
    coords = {
        name: lazy.computed(movie, partial(frame, i), "f4", unit | {FIRST_GUESS: "true"})
        for i, name in enumerate(WINDS)
    }
    return cube.assign_coords(coords)


def _onto(wind: xr.DataArray, movie: xr.DataArray, label: str) -> Regridding:
    onto = regridding(wind, movie)
    if onto is None:
        raise Spde2Error(
            f"the grid of {label} cannot be matched with the frames': give both a place on the "
            "Earth, or both the same axes"
        )
    if onto.outside.any():
        raise Spde2Error(
            f"{label} does not cover the window: it has {selection.spans(wind)}, and the frames "
            f"{selection.spans(movie)}; give winds for a larger area, or take a smaller --box"
        )
    return onto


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


def _direction(wind: xr.DataArray, which: int, u: xr.DataArray) -> FloatArray:
    """[east|north, …] of the way in which the first component (0) or the second (1) is counted.

    Along a grid, the second is to the left of the first, whichever way the rows are stored.
    """
    steps = georef.ground_steps(wind) if _is_along_the_grid(u) else None
    if steps is None:
        return np.eye(2)[which, :, None, None]
    steps = steps / np.linalg.norm(steps, axis=0)
    along_x, along_y = np.moveaxis(steps, 1, 0)[:: 1 if x_first(wind) else -1]
    x = continuous(wind[wind.dims[1 if x_first(wind) else 2]])
    along_x = along_x * np.sign(x[-1] - x[0])
    return (
        along_y * np.sign(along_x[0] * along_y[1] - along_x[1] * along_y[0]) if which else along_x
    )


def _is_along_the_grid(u: xr.DataArray) -> bool:
    """As GRIB's flag says, or else the variable's names. WRF's are so unless they say otherwise."""
    if "GRIB_uvRelativeToGrid" in u.attrs:
        return str(u.attrs["GRIB_uvRelativeToGrid"]) == "1"
    said = [u.attrs.get(key, "") for key in ("standard_name", "long_name", "description")]
    for words in map(str.lower, map(str, (said[0], u.name, *said[1:]))):
        if re.search(r"grid.(eastward|relative)|^x_wind", words):
            return True
        if re.search(r"eastward|earth|zonal|uv?met", words):
            return False
    return "MemoryOrder" in u.attrs
