"""The places that a user has named: their pixels, and their series."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from spde2.analysis.request import Limits, Place
from spde2.data import georef, masks, places
from spde2.data.axes import x_first
from spde2.errors import Spde2Error
from spde2.sources.totals import Z_90

Cell = tuple[int, ...]


def located(named: Mapping[str, Place], cube: xr.DataArray) -> dict[str, Cell]:
    """The pixel that holds each place."""
    found, inside = {}, masks.counted(cube)
    keys = [str(dim) for dim in cube.dims[:0:-1]]
    if cube.ndim == 3 and georef.lonlat(cube[:1, :1, :1]) is not None:
        keys = ["longitude", "latitude"]
    elif cube.ndim == 3 and x_first(cube):
        keys.reverse()
    wanted = " and ".join(keys)
    for name, where in named.items():
        if not isinstance(where, Mapping):
            if np.size(where) != len(keys):
                raise Spde2Error(f"the place {name} is at {where}: give its {wanted}")
            where = dict(zip(keys, np.ravel(where).tolist(), strict=True))
        try:
            position = places.cell_at(cube, where)
        except Spde2Error as error:
            cause = str(error).rpartition(": give")[0]
            raise Spde2Error(f"cannot find the place {name}; {cause}: give its {wanted}") from None
        cell = tuple(np.clip(np.rint(position), 0, np.array(inside.shape) - 1).astype(int).tolist())
        if not inside[cell]:
            raise Spde2Error(f"the place {name} is outside the box or the mask: leave it out")
        found[str(name)] = cell
    return found


def series(
    cells: Mapping[str, Cell],
    cube: xr.DataArray,
    states: xr.Dataset,
    forecast: xr.Dataset | None,
    bounds: Limits,
) -> pd.DataFrame:
    """A row for each place and time, the forecast's after the frames'."""
    index, tables = tuple(np.transpose(list(cells.values()))), []
    past = {"observed": cube, **{n: states[n] for n in ("field", "field_sd", "rate", "rate_sd")}}
    later = {} if forecast is None else {str(n): a for n, a in forecast.items() if a.ndim > 1}
    for kind, arrays in (("estimate", past), ("forecast", later))[: 1 + bool(later)]:
        times = arrays["field"][cube.dims[0]].values
        columns = {"place": np.tile(list(cells), len(times)), "time": np.repeat(times, len(cells))}
        for name, array in arrays.items():
            frames = (array.variable[t].values.real[index] for t in range(len(times)))
            columns[name] = np.concatenate(list(frames))
        tables.append(pd.DataFrame(columns).assign(kind=kind))
    table = pd.concat(tables, ignore_index=True)
    table["field_low"] = (table.field - Z_90 * table.field_sd).clip(*bounds)
    table["field_high"] = (table.field + Z_90 * table.field_sd).clip(*bounds)
    centres = pd.DataFrame(_centre(cube, cell) | {"place": name} for name, cell in cells.items())
    first = [*centres.columns[::-1], "time", "kind"]
    table = centres.merge(table, on="place")
    return table[first + [name for name in table if name not in first]]


def _centre(cube: xr.DataArray, cell: Cell) -> dict[str, float]:
    at = places.place(cube, cell)
    if cube.ndim == 3 and at["longitude"] is not None:
        return {"latitude": at["latitude"], "longitude": at["longitude"]}
    return dict(at["location"])
