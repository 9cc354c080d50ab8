"""A filter that is kept running gives what the whole cube gives. The data are synthetic."""

import numpy as np
import pytest
import xarray as xr

import spde2
from dense import given, noise_cube
from synthetic_plume import plume


@pytest.fixture(scope="module")
def cube():
    cube = plume(14, (12, 14))
    cube[5], cube[9, :4] = np.nan, np.nan
    return cube


@pytest.fixture(scope="module")
def fit(cube):
    return spde2.fit(cube, "transport")


def assert_follows(fit, cube):
    live = fit.follow(cube[:4])
    pieces = [live.update(cube[4:8]), *(live.update(frame) for frame in cube[8:])]
    xr.testing.assert_allclose(
        xr.concat(pieces, "time"), fit.filter(cube).isel(time=slice(4, None))
    )
    ahead = fit.forecast(cube, 3)
    xr.testing.assert_allclose(live.forecast(3), ahead)
    xr.testing.assert_allclose(live.sample(3, 2, seed=1), fit.sample(cube, 3, 2, seed=1))
    return ahead.method


def test_transport_is_followed(fit, cube):
    assert assert_follows(fit, cube.transpose("time", "x", "y")) == "streaming"


@pytest.mark.slow
def test_an_exact_forecast_is_followed_past_the_frames_that_are_kept(monkeypatch):
    monkeypatch.setattr("spde2.filters.cubes._CHUNK", 6 * 7)  # so that 32 are kept
    cube = noise_cube((40, 6, 7))
    cube[9, :2] = cube[38, 3] = np.nan
    fit = given(cube, "first_order")
    assert assert_follows(fit, cube) == "exact"
    exact = fit.smooth(cube.reindex(time=np.arange(41.0))[-30:]).field[-1]
    # The solver stops at about a hundredth of the spread, which is near 1.
    np.testing.assert_allclose(fit.forecast(cube, 1).field[0], exact, atol=0.03)


def test_the_state_stops_growing(fit, cube):
    def held():
        return sum(each.nbytes for each in live._stream.state().values())

    long = xr.DataArray(np.tile(cube.values[10:], (12, 1, 1)), dims=cube.dims)
    long = long.assign_coords(
        time=cube.time.values[0] + cube.time.diff("time").values[0] * np.arange(48),
        y=cube.y,
        x=cube.x,
    )
    live = fit.follow(long[:24])
    early = held()
    live.update(long[24:])
    assert held() == early


def test_frames_that_are_only_counted_go_on_counting():
    cube = noise_cube((6, 6, 7)).drop_vars("time")
    live = given(cube, "first_order").follow(cube[:4].values)
    assert live.update(cube[4:].values).time.values.tolist() == [4, 5]
    assert live.forecast(1).time.values.tolist() == [6]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda cube: cube[7:9], "not later"),
        (lambda cube: cube[8:, 1:], "grid"),
        (lambda cube: cube[8:].fillna(np.inf), "infinities"),
    ],
)
def test_refused_frames_leave_the_state_as_it_was(fit, cube, spoil, message):
    live = fit.follow(cube[:8])
    before = live.forecast(1)
    with pytest.raises(spde2.Spde2Error, match=message):
        live.update(spoil(cube))
    xr.testing.assert_identical(live.forecast(1), before)


def test_a_monitor_writes_that_forecast_and_keeps_its_law_through_a_restart(fit, cube, tmp_path):
    for part in (cube[:6], cube[6:]):  # the first ends in an empty frame
        with spde2.Monitor(fit, tmp_path, forecast=2, above=0.3, members=4) as monitor:
            monitor.update(part)
    written = xr.load_dataset(tmp_path / "forecast.nc")
    np.testing.assert_allclose(written.field, fit.forecast(cube, 2).field, atol=1e-6)  # single
    np.testing.assert_allclose(written.chance_above, (fit.sample(cube, 2, 4) > 0.3).mean("member"))
    assert 0 < written.chance_above.mean() < 1
