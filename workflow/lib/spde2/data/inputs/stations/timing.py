"""The time of each row in a table of stations, from one column or several."""

import re

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data.inputs import axes, columns
from spde2.data.inputs.cells import clean, is_number
from spde2.data.inputs.piece import Request
from spde2.data.inputs.sheet import Sheet
from spde2.errors import Spde2Error

# The columns that were used; each row's position among the distinct times; and those times.
Timed = tuple[list[int], NDArray[np.intp], xr.Variable]

_ZONES = ("_utc", "_gmt", "", "_local")  # as in `Date GMT`, in order of preference
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d")


def of_rows(sheet: Sheet, free: list[int], request: Request) -> Timed:
    """From a day and a clock time if the `free` columns have those, and otherwise from one."""
    names = sheet.names or []
    words = {re.sub(r"[\s.-]+", "_", names[i].lower()): i for i in reversed(free)}

    def named(*wanted: str) -> list[int]:
        return [words[word] for word in wanted if word in words]

    def first(column: int) -> str:
        return clean(str(sheet.cells[column].iloc[0]))

    zone = next((zone for zone in _ZONES if named(f"date{zone}")), "")
    parts = named("year", "month", "day") if len(named("year", "month")) == 2 else []
    day = named(f"date{zone}") or parts
    clock = named(f"time{zone}", f"hour{zone}", f"hr{zone}")[:1]
    if day and clock and is_number(first(clock[0])):
        columns.require_filled(sheet, clock, "time")
        if sheet.numbers(clock).max() <= 2400:
            return _days_and_hours(sheet, day, clock + named("minute"), request.date_format)
    elif day and (
        re.match(r"\d\d?:\d\d", first(clock[0])) if clock else not named("datetime", "timestamp")
    ):
        return day + clock, *columns.times_of(sheet, day + clock, request.date_format)
    timed = [i for i in free if axes.role(names[i]) == "T" and i not in day]
    # A column T is a temperature, and one of hours a detail, where another has the time.
    timed.sort(key=lambda i: (names[i].lower() != "time", not re.search("(?i)time|date", names[i])))
    dated = [i for i in free if _DATE.match(first(i))]
    if not any(len(names[i]) > 1 for i in timed):
        timed = dated or timed
    if not timed and (request.stations is None or 0 not in free):
        raise Spde2Error(f"{sheet.path} has no time column: name one `time`")
    used = timed[:1] or [0]
    return used + day + clock, *columns.times_of(sheet, used, request.date_format)


def _days_and_hours(
    sheet: Sheet, day: list[int], clock: list[int], date_format: str | None
) -> Timed:
    """Hours run from 0 to 24, or to 2400 with their minutes."""
    codes, days = columns.times_of(sheet, day, date_format)
    hours, *minutes = sheet.numbers(clock).T
    if hours.max() > 24:
        hours, minutes = hours // 100, [hours % 100]
    seconds = 3600 * hours + 60 * sum(minutes)
    if days.dtype.kind != "M" or not (seconds >= 0).all() or np.max(minutes, initial=0) >= 60:
        raise Spde2Error(
            f"{sheet.path} has dates and hours that make no times: write them in one column, as "
            "2025-01-09 14:07"
        )
    starts = days.values[codes]
    is_midnight = starts == starts.astype("datetime64[D]")  # or else the date has its hour
    moments = starts + np.round(seconds * is_midnight.all()).astype("timedelta64[s]")
    distinct, when = np.unique(moments, return_inverse=True)
    return day + clock, when, xr.Variable("time", distinct)
