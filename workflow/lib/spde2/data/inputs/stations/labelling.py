"""The stations' labels in a table: which column has them, and what they are."""

import re
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from spde2.data.inputs.cells import clean, is_missing, is_number
from spde2.data.inputs.sheet import Sheet
from spde2.data.network import names_stations, positions
from spde2.errors import Spde2Error

LIKE_A_LABEL = re.compile(r"(.*[\s._-])?(id|code|name)|.+[._]index", re.I)


def column_of(sheet: Sheet, place: list[int]) -> int | None:
    """Of the columns that are named like labels, the one that tells most stations apart."""
    names, cells = sheet.names or [], sheet.cells
    labels = [i for i, name in enumerate(names) if may_label(name)]
    if not labels:
        return None
    places = len(cells[place].drop_duplicates()) if place else 0
    counts = {}
    for i in labels:
        count = texts_of(sheet, i).nunique()
        counts_rows = count == len(cells) > places and LIKE_A_LABEL.fullmatch(names[i])
        if names_stations(names[i]):
            fits = count > 1 or places <= 2  # a sensor's make is no label
        else:
            fits = bool(place) and places <= count == len(cells[[i, *place]].drop_duplicates())
        if fits and count and not (counts_rows and (place or names[i].lower() == "id")):
            counts[i] = (names_stations(names[i]), count, "name" not in names[i].lower())
    return max(counts, key=counts.__getitem__, default=None)


def heads_stations(cells: list[str]) -> bool:
    """Whether a row is the header of a long table with labels."""
    return any(map(may_label, cells)) and heads_positions(cells)


def heads_positions(cells: list[str]) -> bool:
    return bool(positions(dict.fromkeys(cells))) and not any(map(is_number, cells))


def may_label(name: str) -> bool:
    return names_stations(name) or bool(LIKE_A_LABEL.fullmatch(name))


def texts_of(sheet: Sheet, column: int) -> "pd.Series[Any]":
    cells = sheet.cells[column]
    cleaned = {cell: clean(str(cell)) for cell in cells.dropna().unique()}
    return cells.map({cell: text for cell, text in cleaned.items() if not is_missing(text)})


def of_rows(sheet: Sheet, column: int) -> NDArray[Any]:
    labels = texts_of(sheet, column)
    for line in labels.index[labels.isna()][:1]:
        raise Spde2Error(f"{sheet.path}, line {line}: no station: fill it in or remove the row")
    return labels.to_numpy(object)


def natural(label: str) -> tuple[list[Any], str]:
    """A key that puts 2 before 10."""
    return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"([0-9]+)", label))], label
