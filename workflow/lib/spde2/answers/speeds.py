"""A fit's map of the speed, as a labelled dataset."""

import math

import numpy as np
import xarray as xr

from spde2.data import masks
from spde2.data.units import unit_product
from spde2.errors import Spde2Error
from spde2.models.fitted import Fitted
from spde2.models.phases import PhaseMaps
from spde2.numerics.arrays import Map


def speed_map(fitted: Fitted, frequency: float | None) -> xr.Dataset:
    if (medium := fitted.medium) is None:
        raise Spde2Error("this fit has one speed for all places: fit again with medium=True")
    coords = {
        dim: xr.Variable(dim, axis, {"units": unit} if unit else {})
        for dim, axis, unit in zip(fitted.dims, medium.axes, medium.units, strict=True)
    }
    if frequency is not None and not (np.ndim(frequency) == 0 and _is_positive(frequency)):
        raise Spde2Error(f"frequency is {frequency!r}: give one number above zero")
    if medium.phases:
        speed, sd, frequency = _phase_speed(fitted, medium.phases, frequency)
        per_time = {"units": unit_product((fitted.time_unit, -1))}
        words, coords["frequency"] = "phase speed", xr.Variable((), frequency, per_time)
    else:
        assert medium.maps and medium.log_sd is not None
        speed = fitted.derived["wave_speed"] * np.sqrt(medium.maps.ratio, dtype=float)
        words, sd = "wave speed", speed * medium.log_sd
    unit = unit_product((fitted.length_unit, 1), (fitted.time_unit, -1))
    spread = {"long_name": f"standard deviation of the {words}", "units": unit}
    variables = {
        "speed": (fitted.dims, speed, {"long_name": words, "units": unit}),
        "speed_sd": (fitted.dims, sd, spread),
    }
    attrs = {"model": fitted.model.name} | ({"form": medium.maps.form} if medium.maps else {})
    found = xr.Dataset(variables, coords, attrs)
    if fitted.mask:
        found = found.where(xr.DataArray(masks.restored(fitted.mask).values, dims=fitted.dims))
    return found


def _is_positive(number: object) -> bool:
    return np.asarray(number).dtype.kind in "iuf" and 0 < float(np.asarray(number)) < math.inf


def _phase_speed(
    fitted: Fitted, phases: PhaseMaps, frequency: float | None
) -> tuple[Map, Map, float]:
    """The speed and its sd in the cube's units, and the frequency: by default the strongest."""
    radians = 2 * math.pi * fitted.scales.step  # a step, for each unit of frequency
    if phases.strongest is None or phases.span is None:
        raise Spde2Error(
            "the fitted record shows no travelling wave to map: give a record of waves"
        )
    frequency = phases.strongest / radians if frequency is None else float(frequency)
    if (found := phases.at(frequency * radians)) is None:
        low, high = (omega / radians for omega in phases.span)
        raise Spde2Error(
            f"the fitted record shows no travelling wave at {frequency:g} cycles per "
            f"{fitted.time_unit}: try from {low:.2g} to {high:.2g}, or leave the frequency out"
        )
    size = fitted.scales.length / fitted.scales.step
    return size * found[0], size * found[1], frequency
