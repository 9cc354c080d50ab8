"""Times as files store them and as people type them."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from dateutil import parser
from numpy.typing import NDArray

from spde2.data.goes.schedule import utc
from spde2.data.inputs import stamps
from spde2.errors import Spde2Error

_DAY_AND_MONTH = re.compile(r"(?<![\d:./-])(\d\d?)([./-]) ?(\d\d?)\2 ?\d{2,4}(?!\d)")
_CLOCK = re.compile(r"\d+:\d\d(:\d\d(\.\d+)?)?")
_DURATION = re.compile(r"-?[\d.]+ ?(days?|d|h|hours?|min|minutes?|s|sec|seconds?|ms)\b.*|P[\dT].*")
_ABSOLUTE = re.compile(r"(day|month|year)s? as %Y(%m)?(%d)?(\.%f)?", re.I)  # as cdo writes times
_NO_UNIT = re.compile(r"|1|none|unitless|<?(yyyy|ccyy|%y).*|date|utc", re.I)


def decode(time: xr.Variable, path: Path, date_format: str | None = None) -> xr.Variable:
    """Dates and durations where a time variable says or spells so; other numbers stay so."""
    units = str(time.attrs.get("units", "")).strip()
    described = {k: v for k, v in time.attrs.items() if k not in ("units", "calendar", "dtype")}
    if time.dtype.kind in "mM":
        return time
    if time.dtype.kind not in "iuf":
        texts = [t.decode(errors="replace") if isinstance(t, bytes) else str(t) for t in time.data]
        return xr.Variable(time.dims, parse(texts, str(path), date_format), described)
    if not np.isfinite(time.values).all():
        raise Spde2Error(f"{path} has a frame without a time: fill it in or remove that frame")
    if is_bare(time) and (dates := from_digits(time.values, path, date_format)) is not None:
        return xr.Variable(time.dims, dates, described)
    if absolute := _ABSOLUTE.fullmatch(units):
        return xr.Variable(time.dims, _absolute(time, absolute[1].lower(), path), described)
    if not re.search(r"\ssince\s+-?\d", units, re.I) and "timedelta" not in str(
        time.attrs.get("dtype")
    ):
        return time
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of dates beyond numpy's range, which cftime takes
            values = _calendar_times(time, units)
    except (ValueError, OverflowError, TypeError) as error:
        raise Spde2Error(
            f"{path} has times in {units!r} that cannot be decoded: "
            "use units such as 'hours since 2025-01-09' and a CF calendar"
        ) from error
    return xr.Variable(time.dims, values, described)


def is_bare(time: xr.Variable) -> bool:
    """Whether times are numbers of no stated unit, which may therefore spell dates."""
    unit = str(time.attrs.get("units", "")).strip()
    return time.dtype.kind in "iuf" and bool(_NO_UNIT.fullmatch(unit))


def from_digits(numbers: NDArray, path: Path, date_format: str | None) -> NDArray[Any] | None:
    """The dates that numbers such as 20250109 spell, if they do."""
    if date_format is None:
        return stamps.in_numbers(numbers, str(path))
    if date_format == stamps.PLAIN or (numbers % 1).any():
        return None
    width = len(datetime(2000, 1, 1).strftime(date_format))
    return stamps.by_format([f"{int(number):0{width}}" for number in numbers], date_format)


def parse(texts: Sequence[str], where: str, date_format: str | None = None) -> NDArray[Any]:
    """Dates (made UTC) or durations from text. Day and month are never guessed."""
    dates = None
    if all(text.strip().isdecimal() for text in texts):
        dates = from_digits(pd.to_numeric(texts), Path(where), date_format)
    elif date_format not in (None, stamps.PLAIN):
        dates = _by_format(texts, str(date_format))
    if dates is not None:
        return dates
    texts = [re.sub(r"(?<=\d)_(?=\d\d:)", " ", text.strip()) for text in texts]
    try:
        if all(_CLOCK.fullmatch(text) or _DURATION.fullmatch(text) for text in texts):
            whole = [text + ":00" * (text.count(":") == 1) for text in texts]
            return pd.to_timedelta(whole).as_unit("ns").to_numpy()
        if all(re.match(r"\d{4}", text) for text in texts):
            moments = pd.to_datetime(texts, format="ISO8601", utc=True)
            return moments.tz_localize(None).as_unit("ns").to_numpy()
    except (ValueError, OverflowError):
        pass  # the slower parser below knows more spellings, and names the one that it does not
    day_first = _is_day_first(texts, where)
    return np.array([_date(text, day_first, where) for text in texts], "datetime64[ns]")


def show(moment: Any) -> str:
    """A time for a message."""
    if isinstance(moment, np.datetime64):
        return str(pd.Timestamp(moment))
    return str(pd.Timedelta(moment) if isinstance(moment, np.timedelta64) else moment)


def _calendar_times(time: xr.Variable, units: str) -> NDArray[Any]:
    def by_xarray(values: Any, unit: str) -> NDArray[Any]:
        attrs = {k: v for k, v in time.attrs.items() if k in ("calendar", "dtype")}
        if "calendar" in attrs:
            attrs["calendar"] = {"360": "360_day", "365": "noleap"}.get(
                attrs["calendar"], str(attrs["calendar"]).lower()
            )
        encoded = xr.Dataset({"t": ("frame", values, attrs | {"units": unit})})
        return xr.decode_cf(encoded, decode_timedelta=True)["t"].values

    months = re.fullmatch(r"(month|year)s?\s+since\s+(.*)", units, re.I)
    if months is None:
        return by_xarray(time.values, re.sub(r"(?i)\s+since\s+", " since ", units))
    # CF's month is a twelfth of a year, but those who write it mean the calendar's.
    origin = by_xarray([0], f"days since {months[2]}")[0]
    origin = pd.Timestamp(origin) if isinstance(origin, np.datetime64) else origin

    def later(count: int) -> Any:
        year, month = divmod(origin.year * 12 + origin.month - 1 + count, 12)
        return origin.replace(year=year, month=month + 1, day=min(origin.day, 28))

    counts = time.values.astype(float) * (12 if months[1].lower() == "year" else 1)
    moments = []
    for whole, fraction in zip(*np.divmod(counts, 1), strict=True):
        start, end = later(int(whole)), later(int(whole) + 1)
        moments.append(start + (end - start) * fraction)
    return np.array(moments, "datetime64[ns]" if isinstance(origin, pd.Timestamp) else object)


def _by_format(texts: Sequence[str], date_format: str) -> NDArray[Any] | None:
    """Dates whose whole text is in the format, but perhaps for a clock time after it."""
    for layout in (date_format + clock for clock in ("", " %H:%M", " %H:%M:%S")):
        with suppress(ValueError, re.error):
            moments = pd.to_datetime([text.strip() for text in texts], format=layout, utc=True)
            return moments.tz_localize(None).as_unit("ns").to_numpy()
    return None


def _absolute(time: xr.Variable, unit: str, path: Path) -> NDArray[Any]:
    """Times such as 20250109.25: a day, a month or a year, and the part of it that has passed."""
    calendar = str(time.attrs.get("calendar", "standard")).lower()
    moments = []
    try:
        for whole, part in zip(*np.divmod(time.values.astype(float), 1), strict=True):
            digits = int(whole) * {"day": 1, "month": 100, "year": 10_000}[unit]
            year, month, day = digits // 10_000, digits // 100 % 100 or 1, digits % 100 or 1
            start = cftime.datetime(year, month, day, calendar=calendar)
            days = {"day": 1, "month": start.daysinmonth, "year": 365}[unit]
            moments.append(start + timedelta(seconds=round(86400 * days * part)))
    except ValueError as error:
        raise Spde2Error(f"{path} has a time that is no date ({error}): correct it") from error
    if "gregorian" in calendar or calendar == "standard":
        return np.array([moment.isoformat() for moment in moments], "datetime64[s]")
    return np.array(moments)


def _is_day_first(texts: Sequence[str], where: str) -> bool:
    found = [match for match in map(_DAY_AND_MONTH.search, texts) if match]
    day_first = [m for m in found if int(m[1]) > 12 or m[2] == "."]
    month_first = [m for m in found if int(m[3]) > 12]
    unclear = [m for m in found if int(m[1]) != int(m[3])]
    if unclear and bool(day_first) == bool(month_first):
        raise Spde2Error(
            f"{where}: the date {unclear[0][0]} could be day first or month first: "
            "write dates as YYYY-MM-DD, or say which with --date-format, as in '%d/%m/%Y %H:%M'"
        )
    return bool(day_first)


def _date(text: str, day_first: bool, where: str) -> datetime:
    spelt = re.sub(r"(\d+)\s*[年년]\s*(\d+)\s*[月월]\s*(\d+)\s*[日일]", r"\1-\2-\3 ", text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # dateutil only warns of a time zone that it ignores
            first = day_first and not re.match(r"\d{4}", spelt)
            # What the text leaves out comes from the default: it must not matter which year.
            one, other = (
                utc(parser.parse(spelt, default=datetime(year, 1, 1), dayfirst=first))
                for year in (2000, 2004)
            )
        if (
            one == other or re.fullmatch(r"[\d:. ]+[AaPp]\.?[Mm]\.?", text)
        ) and 1678 < one.year < 2262:
            return one
    except (ValueError, OverflowError, Warning):
        pass
    raise Spde2Error(
        f"{where}: cannot read {text[:40]!r} as a time: write a number or a date such as "
        "2025-01-09 14:07"
    )
