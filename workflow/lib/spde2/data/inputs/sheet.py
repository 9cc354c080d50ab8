"""Delimited text as people and spreadsheets save it, to a header and a table of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spde2.data.inputs import axes
from spde2.data.inputs.cells import (
    ERROR,
    clean,
    decimal_mark,
    has_decimal_point,
    is_missing,
    is_number,
    to_number,
)
from spde2.data.text import read_text
from spde2.errors import Spde2Error

_SEPARATORS = ("\t", ";", "|", ",", " ")  # the comma last but one, since it may be a decimal mark
_SAMPLE_LINES = 60
_SUMMARY = re.compile(r"((grand )?total|sum|mean|average):?", re.I)
# A row whose first cell is an error, or was too narrow for its number, is no comment.
_FAILED_CELL = re.compile(
    rf"\s*(({ERROR})(\s*[,;|\t]|\s+[-+.\d#]|\s*$)|###+[,;|\t]\"?[-+.\d])", re.I
)
_DATED = re.compile(
    r"\d+[-/.:年]\s?\d+|\d+ (days?|min|h)|\d.*\b[A-Za-z]{3,9}\b.*\d|[A-Z][a-z]{2,8}\.? \d+,? \d{4}"
)
_UNIT = re.compile(r"^[(\[°]|^deg|^k?m$|^UTC$")


@dataclass(frozen=True)
class Sheet:
    """`cells` has the file's line numbers as its index, and one column for each of `names`."""

    path: Path
    names: list[str] | None
    units: list[str]
    cells: pd.DataFrame
    decimal: str | None  # None where nothing in the file tells 1,234 from 1.234
    short_line: int | None  # the first line that has fewer cells than the others

    def numbers(self, columns: list[int]) -> NDArray[np.float64]:
        """These columns as (rows, columns) of numbers, with NaN for an empty cell."""
        part = self.cells[columns]
        spelt = np.array([dtype.kind not in "iuf" for dtype in part.dtypes])
        values = np.empty(part.shape)
        values[:, ~spelt] = part.loc[:, ~spelt].to_numpy(float)
        if spelt.any():
            codes, texts = pd.factorize(part.loc[:, spelt].to_numpy(object).ravel())
            codes = codes.reshape(len(part), -1)
            cleaned = [clean(text) if isinstance(text, str) else text for text in texts]
            # Where dots cannot all be grouping thousands, they are decimal points after all.
            dots_group = not any(map(has_decimal_point, cleaned))
            parsed = np.full(len(texts) + 1, np.nan)
            for code, text in enumerate(cleaned):
                try:
                    parsed[code] = to_number(text, self.decimal, dots_group)
                except ValueError as error:
                    line = part.index[np.argmax((codes == code).any(axis=1))]
                    raise Spde2Error(f"{self.path}, line {line}: {text[:40]!r} {error}") from None
            values[:, spelt] = parsed[codes]
        return values

    def is_numeric(self, column: int) -> bool:
        """Whether most of a column's first filled cells are numbers."""
        texts = [clean(str(cell)) for cell in self.cells[column].dropna().iloc[:200]]
        filled = [text for text in texts if not is_missing(text)]
        return 2 * sum(map(is_number, filled)) >= len(filled)


def read_sheet(
    path: Path,
    heads: Callable[[list[str]], bool] = lambda cells: False,
    as_text: Callable[[str], bool] = lambda name: False,
) -> Sheet:
    """Find the separator, the header and the rows of data among titles, comments and notes.

    Rows of data are known by their numbers. Where they may be mostly text, `heads` knows the
    header by its cells. `as_text` names the columns in which 007 is not 7.
    """
    text = read_text(path)
    lines = text.split("\n")
    content = (i for i, line in enumerate(lines) if line.strip(' \t,;|"') and not _is_remark(line))
    sample = list(islice(content, _SAMPLE_LINES))
    separator, width = _separator([lines[i] for i in sample])
    top, start = _known_header(lines, sample, separator, width, heads)
    start = _first_data_line(lines, sample, separator, width) if start is None else start
    if start is None:
        raise Spde2Error(
            f"{path} is not NetCDF, Zarr or .npy, and has no rows of numbers: check the file"
        )
    header, names, units = _header(lines, top, start, separator, width)
    texts = {i: str for i, name in enumerate(names or []) if as_text(name)}
    # A row of bare separators is kept: in a table without times it is an empty frame.
    body = [
        i
        for i, line in enumerate(lines[start:], start)
        if line.strip(" ") and line != header and not _is_remark(line)
    ]
    while len(body) > 1 and _is_note(_split(lines[body[-1]], separator)):
        body.pop()

    rows = [lines[i].strip(" ") for i in body]
    counts = np.array([_count(row, separator) for row in rows])
    if counts[-1] < width and body[-1] == len(lines) - 1 and (counts[:-1] >= width).all():
        raise Spde2Error(f"{path} is truncated in line {body[-1] + 1}: copy or save it again")
    table = "\n".join(rows)
    decimal = decimal_mark(table, separator)
    try:
        cells = pd.read_csv(
            io.BytesIO(table.encode()),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(counts.max()),
            decimal="," if decimal == "," != separator else ".",
            dtype=str if decimal == "," == separator else texts or None,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        ).set_axis(np.add(body, 1))
    except ValueError as error:
        raise Spde2Error(f"{path} has a quotation mark that is never closed: remove it") from error

    filled = cells.notna().any().to_numpy()
    width = len(names) if names else width
    for line in cells.index[cells.iloc[:, width:].notna().any(axis=1)][:1]:
        raise Spde2Error(
            f"{path}, line {line}: more cells than the table's {width} columns: "
            "remove the extra ones, or quote cells that hold the separator"
        )
    # Spreadsheets leave blank, unnamed columns around a table.
    kept = [i for i in range(min(width, counts.max())) if not names or names[i] or filled[i]]
    short = np.flatnonzero((counts <= kept[-1]) & cells.notna().any(axis=1))
    return Sheet(
        path,
        names and [names[i] for i in kept],
        [units[i] if names else "" for i in kept],
        cells[kept].set_axis(range(len(kept)), axis=1),
        decimal,
        body[short[0]] + 1 if short.size else None,
    )


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    try:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _count(line: str, separator: str) -> int:
    plain = separator != " " and '"' not in line
    return line.count(separator) + 1 if plain else len(_split(line, separator))


def _separator(sample: list[str]) -> tuple[str, int]:
    """The first separator that splits most lines, and the usual number of cells."""
    for separator in _SEPARATORS:
        counts = [n for line in sample if (n := _count(line, separator)) > 1]
        if 2 * len(counts) > len(sample):
            return separator, max(Counter(counts).items(), key=lambda item: item[::-1])[0]
    return ",", 1


def _is_remark(line: str) -> bool:
    start = line.lstrip()[:4].lower()
    return start.startswith(("#", "%", "//", "sep=")) and not _FAILED_CELL.match(line)


def _is_note(cells: list[str]) -> bool:
    """Whether a last row is a remark or a spreadsheet's sum."""
    filled = [cell for cell in map(clean, cells) if cell]
    if not filled or _SUMMARY.fullmatch(filled[0]):
        return True
    return len(filled) == 1 and not is_number(filled[0]) and not filled[0][0].isdigit()


def _known_header(
    lines: list[str],
    sample: list[int],
    separator: str,
    width: int,
    heads: Callable[[list[str]], bool],
) -> tuple[int | None, int | None]:
    """The line that `heads` takes for the header, and the first of data, after any of units."""
    rows = [[clean(cell) for cell in _split(lines[i], separator)] for i in sample]
    for n, cells in enumerate(rows[:-1]):
        if len(cells) >= width - 1 and 2 * sum(map(bool, cells)) > sum(map(bool, rows[-1])):
            if heads(cells):
                data = {cell for cell in rows[n + 1] if is_number(cell) or _DATED.match(cell)}
                has_units = not data or (data == {"1"} and any(map(_UNIT.search, rows[n + 1])))
                return sample[n], sample[min(n + 1 + has_units, len(sample) - 1)]
            if any(_DATED.match(cell) for cell in cells[:1]) and any(map(is_number, cells)):
                break
    return None, None


def _first_data_line(lines: list[str], sample: list[int], separator: str, width: int) -> int | None:
    for index in sample if width > 1 else ():
        cells = [clean(cell) for cell in _split(lines[index], separator)]
        filled = [cell for cell in cells if not is_missing(cell)]
        data = [cell for cell in filled if is_number(cell) or _DATED.match(cell)]
        if 2 * len(data) <= len(filled) or 2 * len(cells) <= width or _numbers_columns(cells):
            continue
        # "time, 0.5, 1.5, …" heads columns with their places; a date alone is a title.
        if axes.role(cells[0]) != "T" and (len(data) > 1 or is_number(data[0]) or len(cells) > 12):
            return index
    return None


def _numbers_columns(cells: list[str]) -> bool:
    """Whether a row is pandas' default header: 0, 1, 2, … after an optional index cell."""
    has_index = not is_number(cells[0]) and not _DATED.match(cells[0])
    labels = [cell.replace(",", ".") for cell in cells[has_index:] if cell]
    numbers = pd.to_numeric(labels, errors="coerce")
    enough = len(labels) > (1 if has_index else 5)
    return enough and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _header(
    lines: list[str], top: int | None, start: int, separator: str, width: int
) -> tuple[str | None, list[str] | None, list[str]]:
    """The header's line, its names, and units from "x (km)" or from a row below it."""
    above = [
        (line, [clean(cell) for cell in _split(line.lstrip("#% "), separator)])
        for line in lines[max(0, start - _SAMPLE_LINES) if top is None else top : start]
    ]
    above = [(line, cells) for line, cells in above if len(cells) >= width - 1 and any(cells)]
    scores = [
        (sum(bool(axes.role(_name_and_unit(c)[0])) for c in cells[:12]), sum(map(bool, cells)), i)
        for i, (_, cells) in enumerate(above)
    ]
    if not scores or max(scores)[1] < max(2, width // 2):
        return None, None, []
    best = max(scores)[2] if top is None else 0
    line, cells = above[best]
    if len(cells) < width and all(_split(lines[start], separator)[-1:]):
        cells = ["", *cells]  # R leaves out the name of the index column
    names, units = (list(part) for part in zip(*map(_name_and_unit, cells), strict=True))
    if best + 1 < len(above) and len(above[best + 1][1]) == len(names):
        units = [
            u or below.strip("()[]") for u, below in zip(units, above[best + 1][1], strict=True)
        ]
    return line, names, units


def _name_and_unit(cell: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", cell)
    return (match[1], match[2].strip()) if match else (cell, "")
