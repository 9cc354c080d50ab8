"""A small synthetic network: two slow waves over twelve stations, one of which is faulty."""

import numpy as np
import pandas as pd
import xarray as xr

FAULTY, SILENT, HOSTILE = "S05", "S12", "=1+1 </script><b>"


def truth(hours, lon, lat):
    phase = np.asarray(hours)[:, None]
    east, north = np.asarray(lon) + 122, np.asarray(lat) - 38
    return 20 + 6 * np.sin(0.25 * phase - 2 * east) + 4 * np.cos(0.11 * phase + 2.5 * north)


def network(times=48):
    """A thirteenth station has a position and no readings."""
    rng = np.random.default_rng(3)
    east, north = np.divmod(np.arange(13), 3) + rng.uniform(-0.3, 0.3, (2, 13))
    lon, lat = -122 + east / 4, 38 + north / 3
    values = truth(np.arange(times), lon, lat) + rng.normal(0, 0.3, (times, 13))
    values[:, 5] += 8 * rng.standard_normal(times)
    values[10:20, 2] = values[:, 12] = np.nan
    coords = {
        "time": pd.date_range("2024-07-01", periods=times, freq="h"),
        "station": [HOSTILE, *(f"S{index:02}" for index in range(1, 13))],
        "lon": ("station", lon.round(4)),
        "lat": ("station", lat.round(4)),
    }
    attrs = {"units": "ug m-3", "synthetic": "true"}
    return xr.DataArray(values.round(3), coords, ("time", "station"), "pm25", attrs)


def save_tables(stations, folder):
    """As readings.csv, with a column for each station, and positions.csv."""
    stations.to_pandas().to_csv(folder / "readings.csv")
    stations["station"].to_dataframe()[["lon", "lat"]].to_csv(folder / "positions.csv")
