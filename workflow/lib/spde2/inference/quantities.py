"""Units, and the derived quantities that people think in."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spde2.data import georef
from spde2.data.grid import Grid
from spde2.inference.fitted import Fitted
from spde2.models.parameters import unit_product


def field_unit(cube: xr.DataArray) -> str:
    return str(cube.attrs.get("units", "")) or "1"


def length_unit(cube: xr.DataArray) -> str:
    """The unit that the axes of space share."""
    dims = Grid.of(cube).dims
    if not any(dim in cube.coords for dim in dims):
        return "cell"
    units = {str(cube[dim].attrs.get("units", "")) for dim in dims}
    if all(unit.lower().startswith("degree") for unit in units):
        return "degree"
    return units.pop() if len(units) == 1 and not units & {"", "1"} else "length_unit"


def ground_speeds(cube: xr.DataArray) -> Any:
    """(2, 2, n₀, n₁) or less: m/s east and north for one cell per unit of time along each axis."""
    steps = georef.ground_steps(cube) if cube.ndim == 3 else None
    seconds = georef.seconds_per_time_unit(cube)
    return None if steps is None or seconds is None else steps / seconds


def described(fitted: Fitted, cube: xr.DataArray) -> Fitted:
    """The fit with its `units` and `derived`."""
    field, length, model = field_unit(cube), length_unit(cube), fitted.model
    units = {p.name: p.unit(field, fitted.time_unit, length, model.ndim) for p in model.parameters}
    derived = {}
    for name, (value, lengths, times) in model.derived(fitted.params).items():
        derived[name] = np.asarray(value).tolist()
        units[name] = unit_product((length, lengths), (fitted.time_unit, times))
    # At the window's middle, on a few cells, since a whole continent's geometry is slow.
    middle = {
        dim: slice(max(n // 2 - 1, 0), n // 2 + 2)
        for dim, n in zip(fitted.dims, fitted.shape, strict=True)
    }
    speeds = ground_speeds(cube.isel(middle))
    if speeds is not None and np.isfinite(speeds).all():
        per_unit = np.reshape(speeds, (2, 2, -1)).mean(axis=2) / np.array(fitted.scales.spacing)
        on_ground = {}
        if "drift" in derived:
            on_ground["drift_east"], on_ground["drift_north"] = per_unit @ derived["drift"]
        if "wave_speed" in derived:
            spread = per_unit @ np.array(fitted.params["diffusion"]) @ per_unit.T
            on_ground["ground_wave_speed"] = np.sqrt(np.trace(spread) / 4)
        derived |= {name: float(value) for name, value in on_ground.items()}
        units |= dict.fromkeys(on_ground, "m s-1")
    return replace(fitted, units=units | {"mean": field}, derived=derived)
