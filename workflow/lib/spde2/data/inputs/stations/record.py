"""What a file of stations holds, whatever its layout: the stations, and a list of reports."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from spde2.data.network import positions
from spde2.errors import Spde2Error

PLACE = ("lon", "lat", "x", "y")
_SAME_PLACE = 2e-7  # relative: positions differ by this much when one is single precision


@dataclass(frozen=True)
class Sites:
    """What is known of each station. `table` has the labels as its index, each once."""

    path: Path
    table: pd.DataFrame
    attrs: Mapping[str, Mapping[Any, Any]]  # of the columns
    place: tuple[str, ...]  # the columns that give the position, named as in `PLACE`

    @classmethod
    def of(cls, path: Path, labels: NDArray[Any], columns: Mapping[str, xr.Variable]) -> "Sites":
        """From rows that may repeat a station. Any column that then varies is left out."""
        found = {name: key for key, name in positions(columns).items() if key in PLACE}
        kept = {name: each for name, each in columns.items() if name not in found.values()}
        kept = {k: v for k, v in kept.items() if k not in found} | {
            key: columns[name] for name, key in found.items()
        }
        rows = pd.DataFrame({name: each.values for name, each in kept.items()}, labels)
        place = tuple(found.values())
        require_one_place(rows[list(place)], str(path))
        stations = rows.groupby(level=0, sort=False)
        steady = [name for name in rows if name in place or stations[name].nunique().max() <= 1]
        attrs = {name: each.attrs for name, each in kept.items()}
        return cls(path, stations.first()[steady], attrs, place)

    def matches(self, labels: Iterable[Any]) -> list[Any]:
        """Each label as this table spells it; or as it is, if the table lacks it."""
        own = self.table.index
        loose = pd.Series(own, [_loosely(label) for label in own])
        spelt = loose[~loose.index.duplicated(keep=False)].to_dict()
        return [label if label in own else spelt.get(_loosely(label), label) for label in labels]


@dataclass(frozen=True)
class Record:
    """One file's reports. Report i is `values[i]`, at `time[when[i]]`, by station `where[i]`."""

    sites: Sites
    time: xr.Variable
    when: NDArray[np.intp]
    where: NDArray[np.intp]
    name: str
    values: xr.Variable
    others: Mapping[str, xr.Variable] = field(default_factory=dict)  # a number for each report
    common: Mapping[str, xr.Variable] = field(default_factory=dict)  # likewise, but by time alone
    scalars: Mapping[Any, xr.Variable] = field(default_factory=dict)  # a grid mapping
    packing: tuple[float, float] = (1.0, 0.0)


def require_one_place(rows: pd.DataFrame, label: str) -> None:
    """`rows` has positions, by the labels of their stations."""
    first = rows.groupby(level=0, sort=False).transform("first") if rows.size else rows
    usual, values = first.to_numpy(float), rows.to_numpy(float)
    moved = ~np.isclose(values, usual, _SAME_PLACE, 0) & ~np.isnan(values)
    for row in np.flatnonzero(moved.any(axis=1))[:1]:
        raise Spde2Error(
            f"{label}: station {rows.index[row]} has two positions ({spelt(usual[row])}; "
            f"{spelt(values[row])}): correct one, or give it a new label where it was moved"
        )


def spelt(position: Iterable[float]) -> str:
    return ", ".join(f"{value:.10g}" for value in position)


def _loosely(label: Any) -> str:
    """Without what spreadsheets and R do to labels: 007 becomes 7, 7.0 or X007."""
    text = re.sub(r"^x?0*(\d+)(\.0)?$", r"\1", str(label).casefold())
    return re.sub(r"[\s._-]+", " ", text)
