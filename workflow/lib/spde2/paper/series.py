"""The time series that the paper draws, and makes claims about."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spde2.data.goes.schedule import frame_times
from spde2.data.netcdf import time_slices

SECONDS_PER_HOUR = 3600


def coefficients(array: xr.DataArray, wavenumbers: Sequence[Sequence[int]]) -> np.ndarray:
    """Fourier coefficients, (time, wavenumber), scaled so that that of (0, 0) is the mean.

    A wavenumber counts cycles across the window along x, then along y. The paper's α_k and β_k
    are the moduli of those of the field and of the rate.
    """
    # On the GOES grid y descends, which would otherwise mirror each wave.
    direction = [int(np.sign(array[dim].values[1] - array[dim].values[0])) for dim in "xy"]
    columns, rows = (np.array(wavenumbers) * direction).T
    parts = (np.fft.fft2(array[part].values, norm="forward") for part in time_slices(array))
    return np.concatenate([part[:, rows, columns] for part in parts])


def valid_fraction(cube: xr.DataArray) -> np.ndarray:
    """The share of each frame's pixels that were observed."""
    shares = (np.isfinite(cube[part].values).mean(axis=(1, 2)) for part in time_slices(cube))
    return np.concatenate(list(shares))


def local_times(time: xr.DataArray, goes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """UTC times in the time zone of a case's `goes` settings."""
    return pd.DatetimeIndex(time.values).tz_localize("UTC").tz_convert(goes["timezone"])


def moment(goes: Mapping[str, Any], clock: str) -> np.datetime64:
    """A local time of day, such as "14:07", on the case's day, in UTC."""
    return frame_times(goes["day"], clock, 1, 1, goes["timezone"])[0]
