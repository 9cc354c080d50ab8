"""The values that a field cannot leave: as the user says, or as its file or its data show."""

import numpy as np
import xarray as xr

from spde2.data import packing
from spde2.errors import Spde2Error
from spde2.models.fitted import Bounds
from spde2.numerics.arrays import Field

_ON_THE_FLOOR = 0.01  # the share of values at exactly zero, with none below, that shows a floor


def chosen(given: object, cube: xr.DataArray, values: Field) -> Bounds:
    """`values` are those of the cube that the fit looks at."""
    if given is not None:
        return _checked(given, values)
    if values.dtype.kind == "c":
        return Bounds()
    seen = values[np.isfinite(values)] if np.isnan(values.min()) else values
    least = seen.min()
    on_floor = least == 0 and np.mean(seen == 0) >= _ON_THE_FLOOR
    low, high = packing.valid_range(cube.attrs, cube.encoding)
    # A range that the data leave was not meant for them, as after a change of units.
    slack = 1e-6 * float(seen.max() - least)
    if (low, high) == (-np.inf, np.inf) or least < low - slack or seen.max() > high + slack:
        return Bounds(0.0, None, "floor") if on_floor else Bounds()
    return _of(max(low, 0) if on_floor else low, high, "valid_range")


def _checked(given: object, values: Field) -> Bounds:
    try:
        low, high = np.array(given, float)  # None gives NaN
    except (TypeError, ValueError):
        low = high = np.inf
    if np.ndim(low) or low >= high or low == np.inf or high == -np.inf:
        raise Spde2Error(
            f"bounds is {given!r}: give the lowest and the highest value, such as (0, None)"
        )
    bounds = _of(low, high, "given")
    if bounds and values.dtype.kind == "c":
        raise Spde2Error("a complex field has no bounds: leave them out")
    if bounds and not np.any(np.isfinite(values) & ~(values < low) & ~(values > high)):
        raise Spde2Error(f"no value lies within the bounds {given!r}: give them in the data's unit")
    return bounds


def _of(low: float, high: float, source: str) -> Bounds:
    first, second = (float(end) if np.isfinite(end) else None for end in (low, high))
    return Bounds(first, second, source)
