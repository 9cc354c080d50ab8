"""Global grids, dry starts, frames in pairs, and where forecasts fall in time. All synthetic."""

import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spde2
from spde2 import verification
from spde2.data import cadence, georef
from spde2.data.grid import Grid
from spde2.fitting.training import Training

QUICK = {"noise": "uniform", "max_iterations": 15}


def channel(frames=24, times=None, shape=(12, 24)):
    """Waves that run around x, over a slope in y."""
    rng = np.random.default_rng(0)
    t, y, x = np.ogrid[:frames, : shape[0], : shape[1]]
    t = t if times is None else times[:, None, None]
    field = 0.4 * y + sum(
        np.cos(2 * np.pi * m * (x - 0.6 * t) / shape[1] + 0.2 * m * y + m) for m in (1, 2, 3)
    )
    values = field + 0.05 * rng.standard_normal(field.shape)
    return xr.DataArray(values, dims=("time", "y", "x"), name="u")


def on_earth(cube, step):
    coords = {"y": -30 + 5.0 * np.arange(cube.shape[1]), "x": step * np.arange(cube.shape[2])}
    return cube.assign_coords(coords).rename(y="lat", x="lon")


def periodic(cube, **options):
    return spde2.fit(cube, noise="uniform", max_iterations=1, **options).info["options"]["periodic"]


@pytest.mark.slow
def test_each_axis_is_judged_by_itself():
    assert periodic(channel()) == ["x"]
    assert periodic(channel().transpose("time", "x", "y")) == ["x"]
    assert periodic(channel()[..., :17]) is False
    assert periodic(on_earth(channel(), 1.0)) is False


def test_a_global_grid_wraps_in_longitude_even_with_land_on_the_seam():
    cube = on_earth(channel(), 15.0)
    assert periodic(cube.where(cube.lon > 0)) == ["lon"]


def test_edges_that_are_only_quiet_do_not_wrap():
    cube = channel()
    assert periodic(cube.where((cube.x > 2) & (cube.x < 21), 0)) is False


def test_axes_are_named_in_any_order_and_case_and_a_wrong_one_is_refused():
    assert periodic(channel(), periodic="Y") == ["y"]
    assert periodic(channel(), periodic=["x", "y"]) is True
    assert periodic(channel(), periodic=[]) is False
    with pytest.raises(spde2.Spde2Error, match="the axes y, x"):
        periodic(channel(), periodic=["lon"])


@pytest.mark.parametrize("model", ["second_order", "transport"])
def test_forecasts_at_the_seam_are_as_good_as_elsewhere_and_the_fit_keeps_its_axes(model, tmp_path):
    cube = on_earth(channel(27), 15.0)
    spde2.fit(cube[:24], model, max_iterations=3).save(tmp_path / "params.json")
    fit = spde2.load(tmp_path / "params.json")
    assert fit.info["options"]["periodic"] == ["lon"]
    error = ((fit.forecast(cube[:24], 3).field.values - cube[24:].values) ** 2).mean((0, 1))
    assert np.sqrt(error[[-1, 0, 1]].mean()) < 1.5 * np.sqrt(error[6:18].mean())


@pytest.mark.slow
def test_frames_that_begin_dry_are_fitted_and_scored_on_the_rain():
    rain = np.maximum(channel(30) - 3, 0)
    rain[:18] = 0
    assert verification.training_frames(rain) == 24
    scores = verification.holdout(rain, "second_order", leads=[1], **QUICK)
    assert scores.rmse_ratio.iloc[0] < 1


@pytest.mark.parametrize("wet", [slice(300, None), slice(101, 106)])
def test_the_part_of_a_long_record_that_is_fitted_is_not_its_dry_part(wet):
    rain = xr.zeros_like(channel(400))
    rain[wet] = channel(400)[wet]
    assert Training.of(rain, 32 * rain[0].size).cube.std() > 0


@pytest.mark.slow
def test_frames_in_close_pairs_are_stepped_from_pair_to_pair():
    hours = np.sort(np.r_[np.arange(20), np.arange(20) + 1e-3])
    cube = channel(times=hours).assign_coords(time=hours)
    fit = spde2.fit(cube[:38], **QUICK)
    assert fit.to_dict()["grid"]["time_step"] == pytest.approx(1)
    error = fit.forecast(cube[:38], 1).field.values[0] - cube[38].values
    assert error.std() < 0.5 * (cube[38] - cube[37]).std()


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (np.add.outer(900 * np.arange(9), np.arange(5)), 900),  # bursts of five
        (np.add.outer(288 * np.arange(5), np.arange(100)), 1),  # days of scans
        (np.r_[:10, 500:510], 1),  # one outage
    ],
)
def test_only_short_bursts_change_the_step(times, step):
    assert cadence.usual_step(times.ravel().astype(float)) == step


@pytest.fixture(scope="module")
def hourly():
    cube = channel().assign_coords(time=pd.date_range("2025-01-30", periods=24, freq="h"))
    return spde2.fit(cube, periodic=True, **QUICK)


def mid_months(count):
    edges = pd.date_range("2020-01-01", periods=count + 1, freq="MS")
    return edges[:-1] + (edges[1:] - edges[:-1]) / 2


@pytest.mark.parametrize(
    "times",
    [
        *(
            pd.date_range("2020-01-01 06:00", periods=24, freq=freq)
            for freq in ("10min", "MS", "ME", "QS", "YS", "30D", "31D")
        ),
        pd.date_range("2020-01-01", periods=24, freq="MS") + pd.Timedelta(days=14),
        mid_months(24),
        *(
            xr.date_range("2020-01-01", periods=24, freq="ME", calendar=calendar)
            for calendar in ("noleap", "360_day")
        ),
    ],
)
def test_forecasts_fall_where_the_cubes_next_frames_do(hourly, times):
    cube = channel().assign_coords(time=times)
    assert (hourly.forecast(cube[:11], 13).time.values == cube.time.values[11:]).all()


def test_one_frame_is_forecast_at_the_fits_cadence(hourly):
    cube = channel(1).assign_coords(time=[np.datetime64("2025-03-01", "ns")])
    assert hourly.forecast(cube, 1).time == np.datetime64("2025-03-01T01")


@pytest.mark.slow
@pytest.mark.parametrize(
    "origin", [np.datetime64("2025-06-01T17:30", "ns"), np.timedelta64(0, "ns")]
)
def test_steps_under_a_microsecond_give_what_plain_numbers_give(origin):
    plain, fine = channel(), channel().assign_coords(time=origin + 100 * np.arange(24))
    expected, found = (spde2.fit(c, periodic=True, **QUICK).forecast(c, 1) for c in (plain, fine))
    assert found.time == origin + 2400
    np.testing.assert_allclose(found.field, expected.field, atol=0.01)


@pytest.mark.parametrize("names", [("easting", "northing"), ("xc", "yc"), ("col", "row")])
def test_x_before_y_keeps_east_and_north(names):
    axes = {
        name: (name, step * np.arange(4), {"units": "m"})
        for name, step in zip(names, (9, 11), strict=True)
    }
    cube = xr.DataArray(np.zeros((2, 4, 4)), axes, ("time", *names))
    assert georef.ground_steps(cube)[..., 0, 0].tolist() == [[9, 0], [0, 11]]


@pytest.mark.parametrize(("name", "units"), [("x", "meters east"), ("longshore", "m"), ("lon", "")])
def test_a_length_is_not_taken_for_a_longitude(name, units):
    axis = {name: (name, 1000.0 * np.arange(5), {"units": units})}
    assert Grid.of(xr.DataArray(np.zeros((2, 5)), axis, ("time", name))).spacing == (1000,)


SPILLING = """
import os, signal, numpy
from spde2.numerics import spill
spill.MEMORY = 0
with spill.Spill() as stack:
    stack.push(numpy.ones(1000))
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_a_killed_smoother_leaves_no_scratch_file(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    assert subprocess.run([sys.executable, "-c", SPILLING]).returncode == -signal.SIGKILL
    assert not list(tmp_path.iterdir())
