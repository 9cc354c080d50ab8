"""A fit's units, and the derived quantities that people think in."""

from dataclasses import replace

import numpy as np
import xarray as xr

from spde2.data.grid import FloatArray
from spde2.data.units import field_unit, ground_speeds, length_unit, unit_product
from spde2.models.fitted import Fitted


def described(fitted: Fitted, cube: xr.DataArray) -> Fitted:
    """The fit with its `units` and `derived`."""
    # At the window's middle, on a few cells, since a whole continent's geometry is slow.
    middle = {
        dim: slice(max(n // 2 - 1, 0), n // 2 + 2)
        for dim, n in zip(fitted.dims, fitted.shape, strict=True)
    }
    speeds, per_unit = ground_speeds(cube.isel(middle)), None
    if speeds is not None and np.isfinite(speeds).all():
        per_unit = np.reshape(speeds, (2, 2, -1)).mean(axis=2) / np.array(fitted.scales.spacing)
    return in_units(fitted, field_unit(cube), length_unit(cube), per_unit)


def in_units(fitted: Fitted, field: str, length: str, per_unit: FloatArray | None) -> Fitted:
    """`per_unit` is the m/s east and north of a unit speed along each axis, if that is known."""
    model = fitted.model
    units = {p.name: p.unit(field, fitted.time_unit, length, model.ndim) for p in model.parameters}
    derived = {}
    for name, (value, lengths, times) in model.derived(fitted.params).items():
        derived[name] = np.asarray(value).tolist()
        units[name] = unit_product((length, lengths), (fitted.time_unit, times))
    on_grid = model.derived_on(fitted.params, fitted.shape, fitted.scales)
    derived, units = derived | on_grid, units | dict.fromkeys(on_grid, "1")
    if per_unit is not None and not model.own_operator:
        on_ground = {}
        if "drift" in derived:
            on_ground["drift_east"], on_ground["drift_north"] = per_unit @ derived["drift"]
        if "wave_speed" in derived:
            spread = per_unit @ np.array(fitted.params["diffusion"]) @ per_unit.T
            on_ground["ground_wave_speed"] = np.sqrt(np.trace(spread) / 4)
        derived |= {name: float(value) for name, value in on_ground.items()}
        units |= dict.fromkeys(on_ground, "m s-1")
    return replace(fitted, units=units | {"mean": field}, derived=derived)
