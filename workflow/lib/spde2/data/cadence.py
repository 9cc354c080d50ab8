"""The rhythm of a cube's frames: the usual step, and the times at which the next ones fall."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from spde2.data.grid import ORIGIN, FloatArray, is_calendar, time_dim, time_origin, time_values

Date = Any  # a `pandas.Timestamp`, or a date of one of cftime's calendars

_JITTER = 0.004  # of a step
_PAUSE = 8  # steps
_LONGEST_PAUSE = 1000  # after which a filter starts afresh, at no cost
_RECENT = 64  # frames that set the cadence of a forecast


def usual_step(times: FloatArray) -> float:
    """The mean of the gaps near the (lower) median, so that rounding in the times averages out.

    Where frames come in short bursts between long pauses, as pairs do, it is the time from one
    burst to the next: a filter crosses a pause step by step.
    """
    gaps = np.diff(times)
    if len(gaps) == 0:
        return 1.0
    middle = np.sort(gaps)[(len(gaps) - 1) // 2]
    pauses = gaps > _PAUSE * middle
    if pauses.sum() > 2:
        burst = len(times) / (pauses.sum() + 1)
        if min(np.median(gaps[pauses]) / middle, _LONGEST_PAUSE) > 2 * burst**2:
            return usual_step(times[np.append(True, pauses)])
    return float(gaps[np.abs(gaps / middle - 1) < _JITTER].mean())


def recent(earlier: xr.DataArray | None, times: xr.DataArray) -> xr.DataArray:
    """As much of two time coordinates in a row as sets the cadence."""
    values = times.values if earlier is None else np.concatenate([earlier.values, times.values])
    encoding = {ORIGIN: time_origin(times)}
    kept = xr.Variable(times.dims, values[-_RECENT:], times.attrs, encoding)
    return xr.Dataset(coords={times.name: kept})[times.name]


def empty_after(
    like: xr.DataArray, times: xr.DataArray, count: int, fitted_step: float
) -> xr.DataArray:
    """A cube on the grid of `like`, at the `count` times that follow these."""
    coords = {name: c.variable for name, c in like.coords.items() if times.name not in c.dims}
    coords[times.name] = following(times, count, fitted_step)
    empty = np.broadcast_to(np.nan, (count, *like.shape[1:]))
    return xr.DataArray(empty, coords, like.dims, like.name, like.attrs)


def following(cube: xr.DataArray, count: int, fitted_step: float) -> xr.Variable:
    """The time coordinate of the next frames: at the cube's own cadence, and on its calendar.

    The fit's step serves where the cube has one frame, or agrees with it but for rounding.
    """
    coordinate = cube[time_dim(cube)]
    recent = coordinate.values[-_RECENT:]
    later = _by_months(recent, count) if recent.dtype.kind in "MO" else None
    if later is None:
        step = usual_step(time_values(cube)[-_RECENT:]) if len(recent) > 1 else fitted_step
        step = fitted_step if abs(step / fitted_step - 1) < _JITTER else step
        later = _by_steps(coordinate, step, count)
    return xr.Variable(coordinate.dims, later, coordinate.attrs, {ORIGIN: time_origin(coordinate)})


def _by_steps(coordinate: xr.DataArray, step: float, count: int) -> NDArray[Any]:
    last, counts = coordinate.values[-1], np.arange(1, count + 1)
    if not is_calendar(coordinate):
        whole = coordinate.dtype.kind in "iu" and step == round(step)
        return int(last) + round(step) * counts if whole else float(last) + step * counts
    if coordinate.dtype.kind == "O":
        return np.array([last + timedelta(seconds=step * n) for n in counts])
    # No finer than the step needs: seconds since 1970 are rounded to a quarter of a microsecond.
    unit, ticks = ("ms", 1e3) if step > 10 else ("us", 1e6) if step > 0.01 else ("ns", 1e9)
    return last + np.round(step * ticks * counts).astype(f"timedelta64[{unit}]")


def _by_months(values: NDArray[Any], count: int) -> NDArray[Any] | None:
    """The next dates of frames that keep their place in the month; None for any others."""
    dates = list(pd.DatetimeIndex(values) if values.dtype.kind == "M" else values)
    months = [12 * date.year + date.month - 1 for date in dates]
    if len(dates) < 2 or np.diff(months).min() < 1:
        return None
    last = dates[-1]

    def start(month: int) -> Date:
        clock = dict.fromkeys(("hour", "minute", "second", "microsecond"), 0)
        return last.replace(year=month // 12, month=month % 12 + 1, day=1, **clock)

    def length(month: int) -> timedelta:
        return timedelta(days=(start(month + 1) - start(month)).days)

    since, latest = last - start(months[-1]), length(months[-1])
    day, clock = timedelta(days=since.days), since - timedelta(days=since.days)
    places: list[Callable[[int], timedelta]] = [
        lambda month: min(day, length(month) - timedelta(days=1)) + clock,  # from the start
        lambda month: length(month) - latest + since,  # from the end
        lambda month: (length(month) - latest) / 2 + since,  # from the middle
    ]
    if (latest - day).days == 1:  # the last day, rather than the 30th or the 28th
        places.insert(0, places.pop(1))

    def miss(place: Callable[[int], timedelta]) -> timedelta:
        return max(abs(start(m) + place(m) - date) for m, date in zip(months, dates, strict=True))

    best, is_even = min(places, key=miss), len(set(np.diff(values))) == 1
    if miss(best) > timedelta(days=0 if is_even else 1):
        return None
    stride = int(np.diff(months).min())
    later = [start(m) + best(m) for m in (months[-1] + stride * (n + 1) for n in range(count))]
    return pd.DatetimeIndex(later).to_numpy() if values.dtype.kind == "M" else np.array(later)
