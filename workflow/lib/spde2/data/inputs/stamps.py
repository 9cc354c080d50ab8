"""Dates written as digits, in the names of files or as the values of a time variable.

A spelling is taken only if it reads every one of them. Where two do and disagree, neither is.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spde2.data.goes.schedule import scan_start, utc
from spde2.errors import Spde2Error

Dates = NDArray[np.datetime64]

PLAIN = "number"  # as a `date_format`: the digits count something, and are no date

_FIELDS = {
    "Y": r"(?:1[89]|2[012])\d\d",
    "j": r"\d{3}",
    "b": "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?",
    "f": r"\d{1,6}",
    "s": r"[12]\d{9}",
    "z": r"Z|[-+]\d\d:?\d\d",
    "p": "[ap]m",
} | dict.fromkeys("ymdHIMS", r"\d\d")
_JOINT = "[-_. ]?"
_CLOCK = (
    r"(?:[-_.T ]?(?P<H>\d\d)(?:[-_.:h]?(?P<M>\d\d)(?:[-_.:m]?(?P<S>\d\d)"
    r"(?:[-_.]?(?P<f>\d{3}|\d{6}))?)?)?)?"
)
# Orders of a date's fields. The first group in which any reads all the stamps decides.
_CERTAIN = (("Ymd", "Ybd"), ("dmY", "mdY", "dbY", "bdY"), ("Yj",), ("Ym", "Yb", "mY", "bY"), ("s",))
_DOUBTFUL = ("ymd", "dmy", "mdy", "dby", "ym", "HM", "HMS")
_LONGEST_COUNTER = 1e6  # longer runs of digits are stamps of some kind
_EPOCH = datetime(1970, 1, 1)


def check_format(date_format: str | None) -> None:
    if date_format not in (None, PLAIN):
        _given(str(date_format))


def by_format(texts: Sequence[str], date_format: str) -> Dates | None:
    """The date within each text, spelt as for `strptime`; None unless each has one."""
    return next(_readings(texts, _given(date_format)), None)


def in_names(paths: Sequence[Path], date_format: str | None) -> NDArray[Any] | None:
    """A date in each name, else the last number in each, provided that they tell files apart."""
    if date_format is not None and date_format != PLAIN:
        depth = date_format.count("/") + 1
        tails = ["/".join(path.absolute().parts[-depth:]) for path in paths]
        readings = list(_readings(tails, _given(date_format)))
        return next(filter(_are_distinct, readings), readings[0]) if readings else None
    names = [re.sub(r"\.[^\W\d]\w*$", "", path.name) for path in paths]
    numbers = _counters(names)
    if date_format == PLAIN:
        return numbers
    scans = [scan_start(path) for path in paths]
    if None not in scans and len(set(scans)) == len(paths):
        return np.array(scans, "datetime64[ns]")
    where = f"the name of {paths[0]}"
    dates = _certain(names, where)
    if dates is not None:
        return dates
    numbers = None if numbers is None or numbers.max() >= _LONGEST_COUNTER else numbers
    _refuse_doubtful(names, numbers, where)
    return numbers


def in_labels(texts: Sequence[str], date_format: str | None, where: str) -> Dates | None:
    """A different date within each text, if there is one."""
    if date_format is None:
        return _certain(texts, where)
    return None if date_format == PLAIN else by_format(texts, date_format)


def in_numbers(numbers: NDArray[Any], where: str) -> Dates | None:
    """Whole numbers such as 202501 or 202501091400, if every one of them is a date."""
    if not numbers.size or not ((numbers >= 185001) & (numbers < 1e17) & (numbers % 1 == 0)).all():
        return None
    distinct, positions = np.unique(numbers.astype(np.int64), return_inverse=True)
    # Seconds since 1970 are good times as they are.
    dates = _certain(list(distinct.astype(str)), where, _CERTAIN[:-1])
    return None if dates is None else dates[positions]


def require_plain(numbers: NDArray[Any], where: str) -> None:
    """Refuse times such as 950, 955, 1000, which are steadier as clock times or short dates."""
    if ((numbers >= 0) & (numbers < _LONGEST_COUNTER) & (numbers % 1 == 0)).all():
        whole = np.unique(numbers.astype(int))
        width = 4 if whole[-1] < 10_000 else 6
        _refuse_doubtful([f"{number:0{width}}" for number in whole], whole, where)


def _certain(
    texts: Sequence[str], where: str, groups: Iterable[Sequence[str]] = _CERTAIN
) -> Dates | None:
    for group in groups:
        found = _distinct_readings(texts, group)
        if len({dates.tobytes() for dates in found.values()}) > 1:
            raise _ambiguous(texts[0], where, [_spelling(texts[0], order) for order in found])
        if found:
            return found.popitem()[1]
    return None


def _refuse_doubtful(texts: Sequence[str], numbers: NDArray[Any] | None, where: str) -> None:
    to_beat = -1.0 if numbers is None else _steadiness(numbers)
    if to_beat < 1 and len(texts) > 1:
        found = _distinct_readings(texts, _DOUBTFUL)
        better = [order for order, dates in found.items() if _steadiness(dates) > to_beat]
        if better:
            raise _ambiguous(texts[0], where, [*(_spelling(texts[0], o) for o in better), PLAIN])


def _ambiguous(text: str, where: str, spellings: Sequence[str]) -> Spde2Error:
    choices = " or ".join(f"'{spelling}'" for spelling in spellings)
    return Spde2Error(
        f"{where} has a time ({text}) that can be read in several ways: "
        f"say which with --date-format {choices}"
    )


def _steadiness(times: NDArray[Any]) -> float:
    """The share of gaps that are about as long as the usual one, as months are."""
    gaps = np.diff(np.sort(times)).astype(float)
    return float(np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.11)) if gaps.size else 1.0


def _counters(names: Sequence[str]) -> NDArray[Any] | None:
    runs = [re.findall(r"\d+(?:\.\d+)?", name) for name in names]
    if not all(runs) or len({tuple(run[:-1]) for run in runs}) > 1:
        return None
    last = pd.to_numeric([run[-1] for run in runs])
    return last if _are_distinct(last) else None


def _are_distinct(times: NDArray[Any]) -> bool:
    return np.unique(times).size == times.size


def _distinct_readings(texts: Sequence[str], orders: Iterable[str]) -> dict[str, Dates]:
    found = {o: next(filter(_are_distinct, _readings(texts, _usual(o))), None) for o in orders}
    return {order: dates for order, dates in found.items() if dates is not None}


def _readings(texts: Sequence[str], pattern: re.Pattern[str]) -> Iterator[Dates]:
    """The dates at the pattern's first match in each text, then those at its second, and so on."""
    for index in range(len(list(pattern.finditer(texts[0])))):
        try:
            dates = [_date(list(pattern.finditer(text))[index].groupdict()) for text in texts]
        except (IndexError, ValueError):
            continue
        yield np.array(dates, "datetime64[ns]")


def _date(groups: dict[str, str | None]) -> datetime:
    fields = {code: text[:3] if code == "b" else text for code, text in groups.items() if text}
    if "s" in fields:
        return _EPOCH + timedelta(seconds=int(fields["s"]))
    date = datetime.strptime(" ".join(fields.values()), " ".join(f"%{code}" for code in fields))
    if "j" in fields and int(fields["j"]) != date.timetuple().tm_yday:
        raise ValueError("the year has no such day")
    return utc(date)


@cache
def _usual(order: str) -> re.Pattern[str]:
    """Fields in this order, with or without separators, and after a day perhaps a clock time."""
    joint = "[-_.:]?" if "H" in order else _JOINT
    body = joint.join(f"(?P<{code}>{_FIELDS[code]})" for code in order)
    clock = _CLOCK if set(order) & set("dj") else ""
    # A month's name stands apart from other letters, and a date in digits from other digits.
    before = "(?<![a-z])" if order[0] == "b" else r"(?<!\d)"
    after = "(?![a-z])" if order[-1] == "b" else r"(?!\d)"
    # Nor is 01-2025 a month if it is the end of 18-01-2025.
    alone = r"(?<!(?<!\w)\d\d[-.])" if order in ("mY", "bY") else ""
    return re.compile(alone + before + body + clock + after, re.IGNORECASE)


def _spelling(text: str, order: str) -> str:
    """The `date_format` that reads `text` with its fields in this order."""
    match = _usual(order).search(text)
    assert match is not None
    spelt, end = "", match.start()
    for code in filter(match.group, match.groupdict()):
        spelt, end = f"{spelt}{text[end : match.start(code)]}%{code}", match.end(code)
    return spelt


@cache
def _given(date_format: str) -> re.Pattern[str]:
    parts = re.split("%(.?)", date_format.replace("%B", "%b"))
    codes = parts[1::2]
    if not codes or not set(codes) <= set(_FIELDS) or len(set(codes)) < len(codes):
        raise Spde2Error(
            f"cannot read the date format {date_format!r}: spell it as in '%d-%m-%Y_%H%M', with "
            f"each of {' '.join(f'%{code}' for code in _FIELDS)} at most once, or give '{PLAIN}'"
        )
    pattern = re.escape(parts[0])
    for index, code in enumerate(codes):
        before, after = parts[2 * index], parts[2 * index + 2]
        # A leading zero may be left out where that confuses nothing: in 9/1/2025, and in 950.
        is_free = code in "mdHI" and (index == 0 or (before and (after or code == codes[-1])))
        field = r"\d\d?" if is_free else r"\d{4}" if code == "Y" else _FIELDS[code]
        pattern += f"(?P<{code}>{field}){re.escape(after)}"
    start = "" if parts[0] or codes[0] == "b" else r"(?<!\d)"
    return re.compile(start + pattern + ("" if parts[-1] else r"(?!\d)"), re.IGNORECASE)
