"""From an undecoded CF dataset to the variable that was meant and the layout of its cube."""

import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from spde2.data.georef import geographic_kind
from spde2.data.inputs import axes, checks, times
from spde2.data.inputs.piece import COMPANIONS, VERSIONS, Request, blank, choose_name
from spde2.data.netcdf import descriptive
from spde2.data.packing import range_attributes, unpack, unpacked_dtype
from spde2.errors import Spde2Error

_LINKS = ("coordinates", "bounds", "climatology", "ancillary_variables", "cell_measures")
_HELPER_NAMES = re.compile(r"(.*_)?(land|sea|landsea)?_?mask|lsm|land|.*_(bnds|bounds)", re.I)
# Where a file has several times for a frame, the one at which the field holds.
_PREFERRED_TIMES = ("valid_time", "time")


def choose_variable(
    groups: Mapping[str, xr.Dataset], wanted: str | None, path: Path, beside: Sequence[str] = ()
) -> tuple[str, str]:
    """The group and the name of the variable asked for, or of the only one that is a movie."""
    places, ranks = {}, {}
    for group, dataset in groups.items():
        linked = {*COMPANIONS, *beside} | {
            word
            for variable in dataset.variables.values()
            for key in _LINKS
            for word in str(variable.attrs.get(key, "")).split()
        }
        for name, array in dataset.data_vars.items():
            extent = sum(size > 1 for size in array.shape)
            if array.dtype.kind not in "biufc" or array.ndim == 0 or geographic_kind(array):
                continue
            flags = {"flag_values", "flag_masks"} & set(array.attrs)
            helper = bool(name in linked or flags or _HELPER_NAMES.fullmatch(str(name)))
            timed = any(role_of(dataset, dim) == "T" for dim in array.dims)
            full = f"{group}/{name}".lstrip("/")
            places[full] = group, str(name)
            ranks[full] = (not helper and extent > 0, min(extent, 2), timed, extent)
    best = max(ranks.values(), default=(False,))
    if not ranks or (wanted is None and not best[0]):
        raise Spde2Error(
            f"{path} has no numeric variable over time and space: check that it is the right file"
        )
    names = [name for name, rank in ranks.items() if wanted is not None or rank == best]
    within_groups = [name for name in names if wanted and name.endswith(f"/{wanted}")]
    if wanted not in names and len(within_groups) == 1:
        wanted = within_groups[0]
    return places[choose_name(names, wanted and wanted.lstrip("/"), path, "candidate variable")]


def with_inherited(groups: Mapping[str, xr.Dataset], group: str, name: str) -> xr.Dataset:
    """A variable's group, with the axes of those around it and positions from any other."""
    dataset, sizes = groups[group], groups[group][name].sizes
    parents = [str(parent) for parent in PurePosixPath(group).parents if str(parent) in groups]
    for place in dict.fromkeys([*parents, *groups]):
        other, found = groups[place], {}
        for key, variable in other.variables.items():
            fits = all(sizes.get(dim) == size for dim, size in variable.sizes.items())
            if fits and key not in dataset.variables:
                is_axis = place in parents and variable.ndim < 2
                if is_axis or (variable.ndim and geographic_kind(other[key])):
                    found[key] = variable
        dataset = dataset.assign_coords(xr.Coordinates(found, indexes={}))
        if place in parents:
            dataset = dataset.assign_attrs(other.attrs | dataset.attrs)
    return dataset


def levels(dataset: xr.Dataset, name: Hashable) -> list[float]:
    """The values of a variable's vertical axis, or its one level. Pascals become hPa."""
    variable = dataset.variables[name]
    for key in (*variable.dims, *str(variable.attrs.get("coordinates", "")).split()):
        is_scalar = key in dataset.variables and dataset.variables[key].ndim == 0
        if is_scalar and axes.role(key, dataset[key].attrs) == "Z":
            axis = coordinate(dataset.variables[key], key)
        elif key in variable.dims and role_of(dataset, key) == "Z":
            axis = _axis(dataset, key)
        else:
            continue
        if axis.dtype.kind in "iuf":
            return list(axis.values / (100 if axis.attrs.get("units") == "Pa" else 1))
    return []


def layout_of(dataset: xr.Dataset, name: str, request: Request, path: Path) -> xr.DataArray:
    """The variable's blank cube: time first, axes of length one left out."""
    variable = dataset.variables[name]
    if len(set(variable.dims)) < variable.ndim or 0 in variable.shape:
        raise Spde2Error(f"{name} in {path} is empty or repeats an axis: choose another with --var")
    long = [dim for dim, size in variable.sizes.items() if size > 1 and dim != VERSIONS]
    roles = {dim: role_of(dataset, dim) for dim in long}
    time_dim = _time_dim(dataset, variable, roles, request.may_be_one_frame, path)
    space = axes.space_order({d: letter for d, letter in roles.items() if d != time_dim}, path)
    dims = (time_dim, *space)
    shape = tuple(variable.sizes.get(dim, 1) for dim in dims)
    checks.require_axes(shape, str(path))

    coords = {dim: _axis(dataset, dim) for dim in space}
    time = _time(dataset, time_dim, shape[0], request.needs_dates)
    if time is not None:
        coords[time_dim] = times.decode(time, path, request.date_format)
    for key, other in dataset.variables.items():
        spans = {dim for dim, size in other.sizes.items() if size > 1}
        if (
            key not in (*dims, name)
            and spans
            and spans <= set(dims)
            and spans != {time_dim}
            and geographic_kind(dataset[key])
            and not _is_computational(dataset, key, variable)
        ):
            fixed = _unmoving(other, time_dim, path).squeeze()
            flat = fixed.transpose(*(dim for dim in space if dim in spans))
            values = unpack(flat.values, flat.attrs)
            coords[key] = xr.Variable(flat.dims, values, descriptive(flat.attrs))

    if any(each.ndim > 1 for each in coords.values()):  # true positions, so the axes are not
        for dim in space:
            if str(coords[dim].attrs.get("standard_name")).startswith("grid_l"):
                coords[dim].attrs["units"] = "degrees"

    attrs, mapping = described(dataset, name)
    values = blank(shape, unpacked_dtype(variable.dtype, variable.attrs))
    return xr.DataArray(values, coords | mapping, dims, name, attrs)


def described(dataset: xr.Dataset, name: str) -> tuple[dict[Any, Any], dict[Hashable, xr.Variable]]:
    """A variable's attributes once it is unpacked, and its grid mapping as a coordinate."""
    variable, coords = dataset.variables[name], {}
    attrs = {k: v.strip() if isinstance(v, str) else v for k, v in variable.attrs.items()}
    attrs = descriptive(attrs) | range_attributes(variable.attrs, variable.dtype)
    mapping = _grid_mapping(dataset, str(attrs.pop("grid_mapping", "")))
    if mapping is not None:
        coords[mapping] = xr.Variable((), np.int32(0), descriptive(dataset[mapping].attrs))
        attrs["grid_mapping"] = mapping
    if "synthetic" in dataset.attrs:
        attrs.setdefault("synthetic", dataset.attrs["synthetic"])
    return attrs, coords


def _is_computational(dataset: xr.Dataset, key: Hashable, variable: xr.Variable) -> bool:
    """Whether a longitude or latitude is a model's own, as WRF's CLAT is, beside the true one."""
    listed, kind = str(variable.attrs.get("coordinates", "")).split(), geographic_kind(dataset[key])
    if key not in listed and any(
        n in dataset and geographic_kind(dataset[n]) == kind for n in listed
    ):
        return True
    said = f"{key} {dataset[key].attrs.get('description', '')}"
    return bool(re.search(r"^CL(AT|ONG) |COMPUTATIONAL", said, re.IGNORECASE)) and "XLAT" in dataset


def role_of(dataset: xr.Dataset, dim: Hashable) -> str | None:
    """A dimension's role, from its coordinate, its name, or the variables that run along it."""
    along = {key: v for key, v in dataset.variables.items() if v.dims == (dim,)}
    own = along.get(dim)
    if own is not None and (own.dtype.kind in "mM" or "timedelta" in str(own.attrs.get("dtype"))):
        return "T"
    found = axes.role(dim, None if own is None else own.attrs)
    if found is None and own is None:
        others = {axes.role(key, variable.attrs) for key, variable in along.items()} - {None}
        return others.pop() if len(others) == 1 else None
    return found


def _time_dim(
    dataset: xr.Dataset,
    variable: xr.Variable,
    roles: Mapping[Hashable, str | None],
    may_be_one_frame: bool,
    path: Path,
) -> Hashable:
    """The time dimension; for a lone frame, the name that it is to have."""
    timed = [dim for dim, letter in roles.items() if letter == "T"]
    if len(timed) > 1:
        raise Spde2Error(
            f"{path} has two time axes ({timed[0]}, {timed[1]}): select one value of either"
        )
    timed = timed or [dim for dim in variable.dims if role_of(dataset, dim) == "T"]
    if timed:
        return timed[0]
    unknown = [dim for dim, letter in roles.items() if letter is None]
    if unknown and len(roles) > (2 if may_be_one_frame else 1):
        return unknown[0]
    return "time"


def _time(dataset: xr.Dataset, dim: Hashable, frames: int, needs_dates: bool) -> xr.Variable | None:
    """The frames' times: the coordinate, another time variable, or the global attributes."""

    def preference(name: Hashable) -> tuple[Any, ...]:
        dated = " since " in str(dataset[name].attrs.get("units"))
        is_axis = frames > 1 and name == dim
        return (
            needs_dates and dated and name == "valid_time",
            is_axis,
            dated,
            *(name == n for n in _PREFERRED_TIMES),
            name == dim,
        )

    names = [
        name
        for name, variable in dataset.variables.items()
        if variable.size == frames
        and (variable.dims == (dim,) or frames == 1)
        and (name == dim or axes.role(name, variable.attrs) == "T")
    ]
    if names:
        return coordinate(dataset.variables[max(names, key=preference)], dim)
    start = dataset.attrs.get("time_coverage_start")
    if frames == 1 and isinstance(start, str):
        return xr.Variable((dim,), [start])
    return None


def _axis(dataset: xr.Dataset, dim: Hashable) -> xr.Variable:
    if dim in dataset.variables and dataset.variables[dim].dims == (dim,):
        return coordinate(dataset.variables[dim], dim)
    letter = role_of(dataset, dim)
    for name, variable in dataset.variables.items():
        if variable.dims == (dim,) and letter and axes.role(name, variable.attrs) == letter:
            return coordinate(variable, dim)
    # An axis that is named lat but has no values is counted in cells, not degrees.
    counted = {"units": "1"} if geographic_kind(xr.DataArray(0, name=dim)) else {}
    return xr.Variable((dim,), np.arange(dataset.sizes[dim]), counted)


def _unmoving(position: xr.Variable, time_dim: Hashable, path: Path) -> xr.Variable:
    """Longitudes or latitudes that are stored again with each frame, as WRF's are, once."""
    first, last = (position.isel({time_dim: end}, missing_dims="ignore") for end in (0, -1))
    if time_dim in position.dims and not first.equals(last):
        raise Spde2Error(f"{path} has a grid that moves: interpolate onto a fixed one")
    return first


def coordinate(stored: xr.Variable, dim: Hashable) -> xr.Variable:
    """A coordinate's values, unpacked if packed, and otherwise untouched."""
    values = np.ravel(stored.values)
    # Valid ranges of coordinates are often wrong (±180 on a 0–360 axis), and never needed.
    attrs = {k: v for k, v in stored.attrs.items() if not str(k).startswith("valid_")}
    if values.dtype.kind in "iuf":
        unpacked = unpack(values, attrs, float)
        unchanged = np.array_equal(unpacked, values.astype(float))
        values = values.astype(values.dtype.newbyteorder("=")) if unchanged else unpacked
    return xr.Variable((dim,), values, descriptive(attrs))


def _grid_mapping(dataset: xr.Dataset, named: str) -> Hashable | None:
    name = named.partition(":")[0].strip().rpartition("/")[2]  # CF's long form is "crs: x y"
    if name in dataset.variables:
        return name
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    return next((key for key, v in dataset.variables.items() if marks & set(v.attrs)), None)
