"""Covariates of synthetic stations: their own coordinates, the daily cycle, and cubes with gaps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import networks
import spde2
from spde2.stations import places
from spde2.stations.covariates import Terms

HOURS = pd.date_range("2020-06-01", periods=60, freq="h")


@pytest.fixture(scope="module")
def on_earth():
    plane = networks.weather(times=HOURS).assign_attrs(units="K")
    degrees = {"lon": (179.5 + plane.x / 30 + 180) % 360 - 180, "lat": 10 + plane.y / 30}
    return plane.assign_coords(degrees).drop_vars(["x", "y"])


def satellite(values):
    """Scans every 20 minutes, on a grid across the date line."""
    times = pd.date_range(HOURS[0] - pd.Timedelta("20min"), periods=180, freq="20min")
    axes = {"time": times, "lat": np.linspace(11.2, 9.8, 15), "lon": np.linspace(179.3, 180.7, 15)}
    return xr.DataArray(np.broadcast_to(values, (180, 15, 15)).copy(), axes, attrs={"units": "1"})


def test_a_cube_is_interpolated_to_the_stations_averaged_in_time_and_bridged_over_gaps(on_earth):
    blank = satellite(0.0)
    hour = (blank.time - HOURS.values[0]) / np.timedelta64(1, "h")
    cube = blank + hour + 2 * blank.lat - blank.lon + np.tile([1, -2, 1], 60)[:, None, None]
    cube[30:45] = cube[-6:] = np.nan
    west = on_earth.lon % 360 < 179.8
    cube = cube.where(cube.lon > 179.95)
    east, here = on_earth.lon % 360 > 180, places.of_stations(on_earth)
    found = Terms(["aod"], {"aod": cube}, here, here).values(on_earth.time, 3600.0)[..., 0]
    expected = (
        np.minimum(np.arange(60), 57)[:, None] + (2 * on_earth.lat - on_earth.lon % 360).values
    )
    np.testing.assert_allclose(found[:, east], expected[:, east], atol=1e-9)
    assert east.any() and west.any() and np.isnan(found[:, west]).all()


def test_a_cube_that_explains_the_values_helps_at_stations_left_out(
    on_earth, weather, fit, tmp_path
):
    rng = np.random.default_rng(0)
    floor = (fit.smooth(weather.where(weather.station > "s2")).field - weather)[:, :3].var()
    cube = satellite(np.repeat(rng.standard_normal((60, 15, 15)), 3, axis=0))
    stations = on_earth + 2 * cube[1::3].interp(lon=on_earth.lon % 360, lat=on_earth.lat).values
    seen = stations.where(stations.station > "s2")
    fit = spde2.fit(seen, covariates={"aod": cube})
    effect = fit.covariates["aod"]
    assert abs(effect["coefficient"] - 2) < 3 * effect["stderr"] < 0.15 and effect["units"] == "K"
    states = fit.smooth(seen)
    # The cube's part is white, so without it all of its variance would add to the plain field's.
    assert (states.field - stations)[:, :3].var() - floor < 0.2 * (stations - on_earth).var()
    np.testing.assert_allclose(states.explained / effect["coefficient"] * 2 + on_earth, stations)
    fit.save(tmp_path / "params.json")
    with pytest.raises(spde2.Spde2Error, match=r"give it again, as in spde2\.load"):
        spde2.load(tmp_path / "params.json").smooth(seen)
    assert (
        spde2.load(tmp_path / "params.json", covariates={"aod": cube}).smooth(seen).equals(states)
    )
    with pytest.raises(spde2.Spde2Error, match="covers none of the places"):
        spde2.fit(seen, covariates={"aod": cube.assign_coords(lat=cube.lat + 30)})


def test_elevation_and_the_daily_cycle_are_found_unasked_and_the_rate_has_the_cycle(on_earth):
    elevation = xr.DataArray(np.random.default_rng(1).uniform(0, 2000, 12), dims="station")
    phase = xr.DataArray(2 * np.pi * np.arange(60) / 24, dims="time")
    amplitude = 8 + 3 * (on_earth.lat - on_earth.lat.mean()) / on_earth.lat.std()
    stations = (on_earth - 0.0065 * elevation + amplitude * np.sin(phase)).assign_coords(
        elevation=elevation
    )
    fit = spde2.fit(stations, scale="linear")
    for name, true in (("elevation", -0.0065), ("daily_cycle_sin", 8)):
        effect = fit.covariates[name]
        assert abs(effect["coefficient"] - true) < 3 * effect["stderr"] < 0.2 * abs(true)
    rate = amplitude * np.cos(phase) * 2 * np.pi / 86400
    assert (fit.smooth(stations).rate - rate).std() < 0.3 * rate.std()
    at = {"lon": [180] * 3, "lat": [10.5] * 3, "elevation": [500, 1500, np.nan]}
    found = fit.smooth(stations, at=at).mean("time")
    assert float(found.field[1] - found.field[0]) == pytest.approx(-6.5, abs=1)
    # Where the height is not known, its whole effect is in the spread.
    assert found.field_sd[2] > 0.0055 * elevation.std() > 2 * found.field_sd[0]
    assert spde2.fit(stations[:12], "first_order", covariates=()).covariates == {}
