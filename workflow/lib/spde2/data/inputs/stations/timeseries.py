"""CF `timeSeries` in its four layouts (the conventions' Appendix H.2), and files that are like it.

In each, a value's time and station are variables that broadcast against the values.
"""

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from spde2.data import network
from spde2.data.inputs import axes, cf, checks, times
from spde2.data.inputs.piece import COMPANIONS, Request, blank
from spde2.data.inputs.stations.record import PLACE, Record, Sites
from spde2.data.netcdf import descriptive
from spde2.data.packing import scale_and_offset, unpack
from spde2.errors import Spde2Error

_RAGGED = ("sample_dimension", "instance_dimension")
_LONE = "the only station"  # as a dimension, in a file that has none for its one station


def read(path: Path, groups: Mapping[str, xr.Dataset], request: Request) -> Record | None:
    """The reports in undecoded datasets; None if the variable that is meant is on a grid."""
    dims = ((group, _station_dim(dataset, request)) for group, dataset in groups.items())
    group, dim = next(((group, dim) for group, dim in dims if dim is not None), ("/", None))
    if dim is None:
        return None
    dataset = groups[group]
    along = {
        str(key): v.set_dims([dim]) if dim == _LONE else v
        for key, v in dataset.variables.items()
        if v.dims == (() if dim == _LONE else (dim,)) and not set(_RAGGED) & set(v.attrs)
    }
    count = dataset.sizes.get(dim, 1)
    if not (request.has_box and count):
        network.require_few(count, str(path))
    index = _index(dataset, dim, path)
    timed = [key for key in dataset.variables if _is_time(dataset, key) and key not in along]
    helpers = [*timed, *(k for k, v in dataset.variables.items() if set(_RAGGED) & set(v.attrs))]
    one_time = timed and not any(dataset[key].ndim for key in timed)
    helpers += network.positions(along).values() if one_time else along
    movies = {**groups, group: dataset.set_coords(helpers)}
    chosen, name = cf.choose_variable(movies, request.variable, path, request.covariates)
    if chosen != group or not set(index.dims) <= set((stored := dataset.variables[name]).dims):
        return None
    if count == 1 and sum(size > 1 for size in stored.shape) > 1:
        return None  # one station's profile is a line of pixels
    checks.require_few_values(stored.size, str(path))
    along.pop(name, None)
    timer, stamps = _time(dataset, name, timed, dim, index, path)

    def flat(variable: xr.Variable) -> NDArray[Any]:
        return variable.set_dims(stored.sizes).values.ravel()

    # Ragged and incomplete arrays have room to spare, whose times or stations are missing.
    has_time = ~pd.isna(_decoded(stamps).values)
    if stamps.dtype == np.int64:
        has_time &= stamps.values != np.iinfo(np.int64).min  # as xarray stores NaT
    distinct, inverse = np.unique(stamps.values[has_time], return_inverse=True)
    if not distinct.size:
        raise Spde2Error(f"{name} in {path} has no times: check that it is the right file")
    codes = np.full(stamps.shape, -1)
    codes[has_time] = inverse
    when, where, values = flat(stamps.copy(data=codes)), flat(index), flat(_decoded(stored))
    used = (when >= 0) & (where >= 0)
    sites, slots = _sites(path, along, dim, count, where[used & ~np.isnan(values)])
    for station in where[(when < 0) & (where >= 0) & ~np.isnan(values)][:1]:
        raise Spde2Error(
            f"{path}: station {sites.table.index[slots[station]]} has a value without a time: "
            "fill it in or remove that value"
        )
    used &= slots[where] >= 0

    listed = str(stored.attrs.get("coordinates", "")).split()
    others: dict[str, xr.Variable] = {}
    common: dict[str, xr.Variable] = {}
    wanted = {*COMPANIONS, *request.covariates, *listed} - {name, timer, *helpers, *along}
    for key, other in dataset.variables.items():
        if key in wanted and other.dtype.kind in "biuf" and set() < {*other.dims} <= {*stored.dims}:
            own = others if set(index.dims) & set(other.dims) else common
            own[str(key)] = xr.Variable(
                "row", flat(_decoded(other))[used], descriptive(other.attrs)
            )
    attrs, scalars = cf.described(dataset, name)
    time = cf.coordinate(xr.Variable("time", distinct, stamps.attrs), "time")
    return Record(
        sites,
        times.decode(time, path, request.date_format),
        when[used],
        slots[where[used]],
        name,
        xr.Variable("row", values[used], attrs),
        others,
        common,
        scalars,
        scale_and_offset(stored.attrs),
    )


def _station_dim(dataset: xr.Dataset, request: Request) -> Hashable | None:
    """By what the file says that it is, or else by what runs along its axes."""
    feature = str(dataset.attrs.get("featureType", "")).lower()
    for variable in dataset.variables.values():
        if variable.attrs.get("cf_role") == network.ID_ROLE:
            return variable.dims[0] if variable.ndim else _LONE
    for variable in dataset.variables.values() if feature in ("", "timeseries") else ():
        if variable.ndim == 1 and set(_RAGGED) & set(variable.attrs):
            return variable.attrs.get("instance_dimension", variable.dims[0])
    is_told = feature == "timeseries" or request.stations is not None
    shapes = {array.dims for array in dataset.data_vars.values() if array.ndim > 1}
    for dims in sorted(shapes, key=str):
        for dim in dims:
            rest = [d for d in dims if d != dim and dataset.sizes[d] > 1]
            if len(rest) > 1 or any(cf.role_of(dataset, d) in axes.SPACE for d in rest):
                continue
            along = {k: v for k, v in dataset.variables.items() if v.dims == (dim,)}
            is_placed = network.names_stations(dim) or network.positions(along)
            if is_told and is_placed:
                return dim
            if (is_placed or dim in along) and cf.role_of(dataset, dim) != "T":
                size = dataset.sizes[dim]
                if size <= checks.MAX_AXIS and network.is_network(
                    xr.DataArray(blank((1, size), float), along, ("time", dim))
                ):
                    return dim
    scalars = {k: v for k, v in dataset.variables.items() if not v.ndim}
    return _LONE if feature == "timeseries" and network.positions(scalars) else None


def _index(dataset: xr.Dataset, dim: Hashable, path: Path) -> xr.Variable:
    """Which station each element belongs to; −1 for none."""
    if dim == _LONE:
        return xr.Variable((), 0)
    if dim not in dataset.sizes:
        raise Spde2Error(f"{path} has no dimension {dim}: correct its instance_dimension")
    stations = np.arange(dataset.sizes[dim])
    for name, variable in dataset.variables.items():
        sample = variable.attrs.get("sample_dimension")
        if sample is not None and variable.dims == (dim,):
            counts = np.nan_to_num(_decoded(variable).values).astype(int)
            spare = dataset.sizes.get(sample, -1) - counts.sum()
            if spare < 0 or counts.min() < 0:
                raise Spde2Error(
                    f"the counts in {name} of {path} do not fit the dimension {sample}: "
                    "correct them"
                )
            return xr.Variable(sample, np.repeat([*stations, -1], [*counts, spare]))
        if variable.attrs.get("instance_dimension") == dim:
            index = _decoded(variable)
            if not np.isin(index.values[index.notnull().values], stations).all():
                raise Spde2Error(
                    f"{name} in {path} points outside its {stations.size} stations: "
                    "count them from 0"
                )
            return index.fillna(-1).astype(int)
    return xr.Variable([dim], stations)


def _is_time(dataset: xr.Dataset, key: Hashable) -> bool:
    """A variable that is only named T is more likely a temperature."""
    attrs = dataset.variables[key].attrs
    is_named = key in dataset.dims or "time" in str(key).lower() or "date" in str(key).lower()
    return axes.role(key if is_named else "", attrs) == "T"


def _time(
    dataset: xr.Dataset,
    name: str,
    timed: list[Hashable],
    dim: Hashable,
    index: xr.Variable,
    path: Path,
) -> tuple[Hashable, xr.Variable]:
    """The name of the variable that has the values' times, and that variable."""
    stored = dataset.variables[name]
    long = [d for d in stored.dims if d != dim and stored.sizes[d] > 1]
    if len(long) > 1:
        extra = next((d for d in long if cf.role_of(dataset, d) != "T"), long[-1])
        raise Spde2Error(
            f"{name} in {path} has an axis {extra} besides time and station: select one value of it"
        )
    fitting = [key for key in timed if {*long} <= {*dataset[key].dims} <= {*stored.dims}]
    fitting += [key for key in long if key in dataset.variables]
    if fitting:
        key = max(
            fitting, key=lambda k: (" since " in str(dataset[k].attrs.get("units")), k == "time")
        )
        return key, dataset.variables[key].to_base_variable()
    if not long or long[0] in index.dims:
        raise Spde2Error(f"{name} in {path} has no times: add a variable `time`")
    return long[0], xr.Variable(long, np.arange(stored.sizes[long[0]]), {"units": "frame"})


def _sites(
    path: Path, along: Mapping[str, xr.Variable], dim: Hashable, count: int, reporters: NDArray[Any]
) -> tuple[Sites, NDArray[np.intp]]:
    """The stations; and for each slot along their dimension its row, or −1 if it is unused."""
    columns = {key: _decoded(variable) for key, variable in along.items()}
    found = network.positions(columns)
    place = [found[key] for key in PLACE if key in found]
    named = [key for key, v in along.items() if v.attrs.get("cf_role") == network.ID_ROLE]
    named += [key for key in along if key == dim and key not in place]
    named += [key for key in along if network.names_stations(key)]
    labels = np.array([path.stem]) if dim == _LONE else np.arange(count)
    unused = np.isnan([columns[key].values for key in place[:1]]).any(axis=0) & np.ones(count, bool)
    if named:
        given = columns.pop(named[0]).values
        unused = pd.isna(given)
        labels = along[named[0]].values if along[named[0]].dtype.kind in "iu" else given
        for slot in reporters[unused[reporters]][:1]:
            raise Spde2Error(f"{path}: station number {slot} has no {named[0]}: give it one")
    unused[reporters] = False
    labels = labels[~unused]
    for label in labels[pd.Index(labels).duplicated()][:1]:
        raise Spde2Error(f"{path}: two stations are labelled {label}: give each its own label")
    kept = {
        key: variable[~unused] for key, variable in columns.items() if key != dim or key in place
    }
    return Sites.of(path, labels, kept), np.where(unused, -1, np.cumsum(~unused) - 1)


def _decoded(variable: xr.Variable) -> xr.Variable:
    """Numbers unpacked, and characters as text. What is missing is NaN or None."""
    values = variable.values
    if values.dtype.kind in "biuf":
        values = unpack(values, variable.attrs, float)
    elif values.dtype.kind == "c":
        raise Spde2Error("the stations' values are complex: give real numbers")
    elif values.dtype.kind not in "mM":
        texts = (
            x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values.flat
        )
        values = np.array([x.strip("\0 ") or None for x in texts], object).reshape(values.shape)
    return xr.Variable(variable.dims, values, descriptive(variable.attrs))
