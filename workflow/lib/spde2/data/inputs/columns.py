"""Columns that tables of grids and of stations have in common: times, row labels and units."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from spde2.data.inputs import times
from spde2.data.inputs.cells import clean
from spde2.data.inputs.sheet import Sheet
from spde2.errors import Spde2Error

log = logging.getLogger(__name__)

ROW_LABELS = re.compile(r"|index|id|unnamed: ?\d+|no\.?|#", re.I)
DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
# Spreadsheets count days from here; these counts are 1970 and 2070.
_SERIAL_ORIGIN, _SERIALS = np.datetime64("1899-12-30", "ns"), (25569, 62094)
_SMALLEST_STAMP = 185000  # a month or a day beyond this is a date in digits, such as 202501


def times_of(
    sheet: Sheet, columns: list[int], date_format: str | None
) -> tuple[NDArray[np.intp], xr.Variable]:
    """Each row's position among the distinct times, and those times."""
    require_filled(sheet, columns, "time")
    values: Any
    attrs = units_of(sheet, columns[0])
    if all(map(sheet.is_numeric, columns)) and len(columns) == 1:
        values = whole_if_possible(sheet.numbers(columns)[:, 0])
        name = sheet.names[columns[0]].lower() if sheet.names else ""
        is_stamp = name in ("month", "day") and values.min() > _SMALLEST_STAMP
        if name.removesuffix("s") in (*DATE_PARTS, "frame", "step") and not is_stamp:
            attrs.setdefault("units", name)
        elif (
            not (attrs or date_format)
            and values.min() >= _SERIALS[0]
            and values.max() < _SERIALS[1]
        ):
            if "date" in name:
                values = _SERIAL_ORIGIN + np.round(values * 86400).astype("timedelta64[s]")
            else:
                log.warning(
                    "%s: times such as %s are taken as plain numbers; if they are a "
                    "spreadsheet's dates, name the column `date`",
                    sheet.path,
                    values[0],
                )
    else:
        codes, rows = pd.MultiIndex.from_frame(sheet.cells[columns]).factorize()
        texts = [_joined([clean(str(cell)).removesuffix(".0") for cell in row]) for row in rows]
        labels = [
            re.fullmatch(r"(?:t|time|frame|step|X|V)[ _]?(\d+)", text, re.I) for text in texts
        ]
        if all(labels):
            values = np.array([int(label[1]) for label in labels if label])[codes]
        else:
            values, attrs = times.parse(texts, str(sheet.path), date_format)[codes], {}
    distinct, positions = np.unique(values, return_inverse=True)
    return positions, times.decode(xr.Variable("time", distinct, attrs), sheet.path, date_format)


def _joined(parts: list[str]) -> str:
    """A date and a clock time, or a year, a month and so on, as one text."""
    if len(parts) == 1 or len(parts[0]) > 4 or not all(part.isdecimal() for part in parts):
        return " ".join(parts)
    numbers = [*map(int, parts), *(1, 1, 1, 0, 0, 0)[len(parts) :]]
    return "{:04}-{:02}-{:02} {:02}:{:02}:{:02}".format(*numbers)


def require_distinct(path: Path, names: list[str]) -> None:
    for name in {name for name in names if names.count(name) > 1}:
        raise Spde2Error(f"{path} has two columns named {name}: rename one")


def require_filled(sheet: Sheet, columns: list[int], what: str) -> None:
    for line in sheet.cells.index[sheet.cells[columns].isna().any(axis=1)][:1]:
        raise Spde2Error(f"{sheet.path}, line {line}: no {what}: fill it in or remove the row")


def whole_if_possible(values: NDArray[np.float64]) -> NDArray[Any]:
    whole = (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
    return values.astype(np.int64) if whole else values


def units_of(sheet: Sheet, column: int) -> dict[str, str]:
    return {"units": sheet.units[column]} if sheet.units[column] else {}
