"""What is refused for stations, and the parts of their analysis that need no fit."""

import numpy as np
import pandas as pd
import pytest

from spde2 import cli, open_cube
from spde2.analysis.course import CHANCE
from spde2.analysis.network import layout, leaving_out
from synthetic_plume import plume
from synthetic_stations import network, save_tables

TABLES = ["readings.csv", "--stations", "positions.csv"]


@pytest.fixture
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_tables(network(), tmp_path)
    (tmp_path / "feed").mkdir()
    network().to_netcdf("feed/stations.nc")
    plume(10, (8, 8)).to_netcdf("grid.nc")
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["analyze", *TABLES, "--detect", "20"], "--detect is not offered for stations"),
        (["analyze", *TABLES, "--model", "wave"], "use second_order or first_order"),
        (["analyze", *TABLES, "--wind", "grid.nc"], "--wind is not offered for stations"),
        (["analyze", *TABLES, "--place", "Far", "38", "-80"], "far from every station"),
        (["analyze", *TABLES, "--place", "Half", "38"], "give its longitude and latitude"),
        (["analyze", "feed", "--sources", "yes"], "--sources yes is not offered for stations"),
        (["analyze", "feed", "--mask", "seen"], "--mask is not offered for stations"),
        (["analyze", "grid.nc", "--scale", "log"], "--scale is for stations"),
        (["monitor", "feed", "--once"], "stations, which cannot be monitored"),
    ],
)
def test_what_is_not_offered_is_refused_in_one_line(in_scratch, capsys, arguments, cause):
    assert cli.main([*arguments, "--out", "out"]) == 1
    *_, line = capsys.readouterr().err.splitlines()
    assert cause in line and not (in_scratch / "out" / "params.json").exists()


def test_a_cycle_that_the_fit_computes_need_not_be_in_the_file(in_scratch):
    stations = open_cube("feed", covariates=["weekly_cycle", "half_daily_cycle_cos"])
    np.testing.assert_array_equal(stations, network())


def test_inverse_distance_weighs_only_the_stations_that_report():
    readings = np.array([[1.0, 4.0], [np.nan, 4.0], [np.nan, np.nan]])
    found = leaving_out.inverse_distance(readings, np.array([[1.0], [2.0]]))
    np.testing.assert_allclose(found[leaving_out.POWERS.index(2), :, 0], [1.6, 4, np.nan])


@pytest.mark.parametrize("count", [8, 20, 150])
def test_a_sound_network_seldom_has_a_station_flagged(count):
    misfits = np.exp(0.3 * np.random.default_rng(0).standard_normal((400, count)))
    flagged = [leaving_out.disagreeing(each)[1].any() for each in misfits]
    assert np.mean(flagged) < 1.5 * CHANCE


def test_a_map_across_the_date_line_is_the_short_way_round():
    stations = network()
    stations["lon"] = (stations.lon + 301.5 + 180) % 360 - 180
    grid = layout.grid(stations, pd.DataFrame(columns=["lon", "lat"], dtype=float))
    assert stations.lon.min() < -179 and 179 < grid.lon[0] < 179.5 and 180.5 < grid.lon[-1] < 181
