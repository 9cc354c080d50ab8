"""Arrays as labelled datasets on a cube's coordinates."""

import numpy as np
import xarray as xr

from spde2.data import masks
from spde2.data.grid import WINDS
from spde2.data.units import field_unit, unit_product
from spde2.filters.cubes import NOISE
from spde2.filters.protocol import Outputs
from spde2.models.fitted import Fitted
from spde2.motion.wind import velocity_meanings

_CARRIED = ("synthetic", "source", "title")


def within_mask(arrays: Outputs, cube: xr.DataArray) -> Outputs:
    """With NaN outside the cube's mask; in place, unless an array is a read-only view."""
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
