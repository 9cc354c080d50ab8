"""Arrays as labelled datasets on a cube's coordinates."""

import json
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from spde2.data import conventions, masks, netcdf
from spde2.data.grid import WINDS, time_unit, time_values
from spde2.data.units import field_unit, unit_product
from spde2.filters import cubes
from spde2.filters.cubes import NOISE
from spde2.filters.protocol import Outputs
from spde2.models.fitted import Fitted
from spde2.motion.wind import velocity_meanings
from spde2.support.atomic import PathLike
from spde2.support.words import amount
from spde2.version import __version__

Order = tuple[Hashable, ...] | None  # of a user's own axes
_CARRIED = ("synthetic", "source", "title")


def within_mask(arrays: Outputs, cube: xr.DataArray) -> Outputs:
    """Set what is outside the cube's mask to NaN; in place, unless an array is read-only."""
    if (inside := masks.inside(cube)) is None or inside.all():
        return arrays
    arrays = {name: np.require(array, requirements="W") for name, array in arrays.items()}
    for array in arrays.values():
        array[..., ~inside] = np.nan
    return arrays


def dataset(arrays: Outputs, cube: xr.DataArray, fitted: Fitted, kind: str) -> xr.Dataset:
    """`arrays` have the shape of `cube`; `kind` is filtered, smoothed, forecast or the like."""
    unit = field_unit(cube)
    per_time = unit_product((unit, 1), (fitted.time_unit, -1))
    subject, rate = cube.attrs.get("long_name", cube.name or "field"), fitted.model.rate_name
    meanings = {
        "observed": (f"{kind} observation", unit),
        "field": (f"{kind} {subject}", unit),
        "rate": (f"{kind} {rate}", per_time),
        "field_sd": ("standard deviation of the field", unit),
        "rate_sd": (f"standard deviation of the {rate}", per_time),
        "obs_sd": ("standard deviation of a future observation", unit),
        "obs_low": ("lower end of an observation's 90% interval", unit),
        "obs_high": ("upper end of an observation's 90% interval", unit),
        "departure": ("the station's own part of the field", unit),
        "innovation": ("observation less its prediction from earlier frames", unit),
        "explained": (f"part of the {subject} that the covariates explain", unit),
        "growth": (f"{kind} growth along the flow", per_time),
        "source": (f"{kind} source, fixed to the ground", per_time),
        "source_sd": ("standard deviation of the source", per_time),
    }
    if "velocity_x" in arrays:
        meanings |= velocity_meanings(cube)
    shared = {key: cube.attrs[key] for key in ("grid_mapping", "synthetic") if key in cube.attrs}
    variables = {}
    for name, values in within_mask(arrays, cube).items():
        long_name, units = meanings.get(name, (name, "1"))
        variables[name] = (cube.dims, values, {"long_name": long_name, "units": units} | shared)
    attrs = {"title": f"The {kind} {subject}, by the {fitted.model.name} model"}
    attrs |= {key: cube.attrs[key] for key in _CARRIED if key in cube.attrs}
    if kind == "simulated":
        attrs = {"synthetic": "true"}
        for variable in variables.values():
            variable[2]["synthetic"] = "true"
    beside = [name for name in fitted.coefficients if name not in cube.dims]
    coords = cube.drop_vars([NOISE, *WINDS, *beside], errors="ignore").coords
    return xr.Dataset(variables, coords, attrs | {"model": fitted.model.name, "estimate": kind})


def labelled(
    arrays: Outputs, cube: xr.DataArray, fitted: Fitted, kind: str, order: Order
) -> xr.Dataset:
    """The `dataset`, placed on the Earth, and with its axes in the user's own order."""
    result = conventions.located(dataset(arrays, cube, fitted, kind))
    return result if order is None or order == cube.dims else result.transpose(*order)


def ensemble(
    arrays: Outputs, cube: xr.DataArray, fitted: Fitted, kind: str, order: Order
) -> xr.Dataset:
    """The dataset of arrays that have members on their first axis."""
    arrays = within_mask(arrays, cube)
    first = dataset({name: each[0] for name, each in arrays.items()}, cube, fitted, kind)
    first = conventions.located(first)
    members = first.expand_dims(member=np.arange(len(arrays["field"]))).copy(data=arrays)
    return members.transpose("member", *(order or cube.dims))


def with_lead(forecast: xr.Dataset, future: xr.DataArray, origin: float) -> xr.Dataset:
    """`lead` is a coordinate, so that every variable of a forecast is a map over time."""
    attrs = {"long_name": "time since the last frame", "units": time_unit(future)}
    return forecast.assign_coords(lead=(future.dims[:1], time_values(future) - origin, attrs))


def chance_above(paths: xr.DataArray, level: float) -> xr.DataArray:
    passed = amount(level, paths.attrs["units"], 6)
    name = f"chance that the field is above {passed}, from {paths.sizes['member']} members"
    shared = {key: paths.attrs[key] for key in ("grid_mapping", "synthetic") if key in paths.attrs}
    chance = (paths > level).mean("member").where(paths[0].notnull().values).drop_attrs(deep=False)
    return chance.assign_attrs(shared, long_name=name, units="1", level=level)


def written(
    pieces: Iterator[Outputs],
    cube: xr.DataArray,
    fitted: Fitted,
    kind: str,
    path: PathLike,
    attrs: dict[str, Any] | None,
    precision: str,
) -> xr.Dataset:
    """`pieces` are for each of `cubes.chunks(cube)`. The file is returned opened lazily."""
    chunks = (
        dataset(piece, cube[part], fitted, kind)
        for piece, part in zip(pieces, cubes.chunks(cube), strict=True)
    )
    attrs = provenance(fitted) | (attrs or {})
    netcdf.write_results(path, chunks, str(cube.dims[0]), attrs, precision)
    return netcdf.open_states(path)


def provenance(fitted: Fitted) -> dict[str, Any]:
    """The attributes by which a file of states names the fit that made it."""
    version = {"spde2_version": __version__}
    return version | {"spde2_params": json.dumps(fitted.to_dict() | version)}
