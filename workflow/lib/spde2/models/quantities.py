"""A fit's units, and the derived quantities that people think in."""

from dataclasses import replace

import numpy as np
import xarray as xr

from spde2.data.units import field_unit, ground_speeds, length_unit, unit_product
from spde2.models.fitted import Fitted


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
