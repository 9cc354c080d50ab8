import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gcs_emulator import dead_bucket, gcs_emulator  # noqa: F401
from spde2.data import goes

LOS_ANGELES = (-118.2437, 34.0522)


@pytest.fixture(scope="session")
def afternoon(tmp_path_factory):
    """Times and files of a synthetic afternoon that crosses midnight UTC and lacks frame 2."""
    times = goes.frame_times("2025-01-09", "14:40", 9, 20, "America/Los_Angeles")
    folder = tmp_path_factory.mktemp("afternoon")
    return times, goes.write_demo(folder, times, *LOS_ANGELES, shape=(60, 70), missing=[2])


@pytest.fixture
def movie():
    """A small, clean cube whose sizes all differ, with one missing value."""
    values = np.random.default_rng(0).normal(2, 0.5, (5, 4, 6)).round(3)
    values[1, 2, 3] = np.nan
    coords = {
        "time": pd.date_range("2025-01-13 14:00", periods=5, freq="20min", unit="ns"),
        "lat": 34 + 0.25 * np.arange(4),
        "lon": -119 + 0.5 * np.arange(6),
    }
    return xr.DataArray(values, coords, name="AOD")
