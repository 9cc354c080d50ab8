"""A fit's map of the speed, as an analysis gives it, and what can be said of it in short."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from spde2 import api
from spde2.data.axes import geographic_kind
from spde2.data.conventions import is_grid_mapping
from spde2.errors import Spde2Error, WaveSpeedWarning

KNOWN = 0.1  # of the speed: where its standard deviation is larger, little is known
FLAT = 0.02  # of the median speed


class Extent(NamedTuple):
    """Of the speeds that are known."""

    low: float
    median: float
    high: float
    share: float  # of the mapped cells
    flat: bool  # whether nearly all are within `FLAT` or one standard deviation of the median


def mapped(fit: api.Fit, cube: xr.DataArray | None = None) -> tuple[xr.Dataset | None, str]:
    """The map if there is one, and any reason why it is missing or in doubt.

    If it lies on the grid of `cube`, it takes the coordinates that place that on the Earth.
    """
    if fit.fitted.medium is None:
        return None, ""
    try:
        with warnings.catch_warnings(action="ignore", category=WaveSpeedWarning):
            found = fit.speed_map()
    except Spde2Error as error:
        return None, f"{str(error).capitalize()}."
    dims = found["speed"].dims
    if cube is not None and all(np.array_equal(found[dim], cube[dim]) for dim in dims):
        found = found.assign_coords(
            {
                name: c.variable.compute()
                for name, c in cube.coords.items()
                if cube.dims[0] not in c.dims
                and (name in dims or is_grid_mapping(c) or geographic_kind(c))
            }
        )
    return found, fit.info.get("wave_speed_doubt", {}).get("reason", "")


def extent(found: xr.Dataset) -> Extent | None:
    """None if the speed is known nowhere."""
    speed, sd = found["speed"].values, found["speed_sd"].values
    if not (known := sd <= KNOWN * speed).any():
        return None
    share, speed, sd = known.sum() / np.isfinite(speed).sum(), speed[known], sd[known]
    median = float(np.median(speed))
    flat = np.mean(np.abs(speed - median) <= np.maximum(FLAT * median, sd)) >= 0.95
    return Extent(float(speed.min()), median, float(speed.max()), float(share), bool(flat))
