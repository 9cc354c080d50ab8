"""The transport model on a synthetic plume in a sheared wind, and on real smoke."""

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import spde2
from plumes import clouds, sheared_plume
from spde2.filters.stream import frames, open_stream
from spde2.motion import warp
from spde2.numerics import blur
from spde2.sources.state import gradient

ONSET, SIZE = 20, 36
INNER = {"y": slice(4, -4), "x": slice(4, -4)}


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values)))))


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def wind_error(states, truth):
    miss = np.hypot(states.velocity_x - truth.velocity_x, states.velocity_y - truth.velocity_y)
    return rms(miss.isel(INNER)) / rms(np.hypot(truth.velocity_x, truth.velocity_y))


@pytest.fixture(scope="module")
def plume():
    return sheared_plume(32, SIZE, onset=ONSET)


@pytest.fixture(scope="module")
def fit(plume):
    return spde2.fit(plume.observed[:ONSET], model="transport", max_iterations=1)


@pytest.mark.parametrize(
    ("angle", "speed", "cover"), [(0.5, 0.7, 0), (2.5, 2.5, 0), (4.4, 0.7, 0.3)]
)
def test_the_wind_is_recovered_in_any_direction_and_under_clouds(fit, angle, speed, cover):
    truth = sheared_plume(12, SIZE, angle, speed, seed=1)
    cube = truth.observed.where(~clouds(truth.field.shape, cover, 3))
    assert wind_error(fit.filter(cube).isel(time=-1), truth) < 0.12


def test_growth_marks_the_source_and_rate_the_moving_edge(plume, fit):
    states = fit.filter(plume.observed)
    before, late = states.isel(time=ONSET - 1), states.isel(time=-1)
    assert float(abs(before.growth.isel(INNER)).max()) < 0.2 * 0.15
    assert correlation(late.growth, plume.source) > 0.8
    assert 0.5 * 0.15 < float(late.growth[SIZE // 2, SIZE // 2]) < 1.3 * 0.15
    assert correlation(late.rate.isel(INNER), plume.rate[-1].isel(INNER)) > 0.9
    assert abs(correlation(late.rate, plume.source)) < 0.4


def test_forecasts_beat_persistence_and_their_intervals_hold(plume, fit):
    truth = sheared_plume(32, SIZE)
    forecast, later = fit.forecast(truth.observed[:24], 8), truth.observed[24:]
    assert rms(forecast.field - later) < 0.55 * rms(truth.observed[23] - later)
    assert 0.82 < float((abs(forecast.field - later) < 1.645 * forecast.obs_sd).mean()) < 0.98
    assert fit.params["obs_variance"] == pytest.approx(0.02**2, rel=0.5)


def test_a_hidden_patch_is_restored_along_the_flow(plume, fit):
    cube, patch = plume.observed[:ONSET].copy(), np.s_[8:15, 12:24, 12:24]
    cube[patch] = np.nan
    errors = [
        rms((got - plume.field)[patch])
        for got in (fit.smooth(cube).field, cube.interpolate_na("time"))
    ]
    assert errors[0] < 0.4 * errors[1]


@pytest.mark.parametrize("every", [2, 3])
def test_the_wind_is_fitted_when_most_frames_are_empty(every):
    truth = sheared_plume(8 * every, 28, speed=0.4)
    cube = truth.observed.where(truth.time % every == 0)
    fit = spde2.fit(cube, "transport", max_iterations=1)
    assert wind_error(fit.filter(cube).isel(time=-1), truth) < 0.2


def test_given_winds_are_used_and_returned(plume, fit):
    cube = plume.observed.assign_coords(wind_x=plume.velocity_x, wind_y=plume.velocity_y)
    states = fit.filter(cube)
    assert wind_error(states, plume) < 1e-12
    assert correlation(states.growth[-1], plume.source) > 0.8
    with pytest.raises(spde2.Spde2Error, match="give both"):
        fit.filter(cube.drop_vars("wind_y"))


def test_velocities_are_in_metres_per_second_on_a_georeferenced_grid(plume, fit):
    cube = plume.observed[:10].rename(y="lat", x="lon").assign_coords(
        time=np.datetime64("2025-01-09") + np.arange(10) * np.timedelta64(5, "m"),
        lat=("lat", 60 - 0.01 * np.arange(SIZE), {"units": "degrees_north"}),
        lon=("lon", 0.01 * np.arange(SIZE), {"units": "degrees_east"}),
    )  # fmt: skip
    held = spde2.fit(cube, "transport", max_iterations=1, fixed={"smoothness": 1, "decay": 0})
    states = held.filter(cube).isel(time=-1)
    assert states.velocity_x.units == "m s-1" and states.rate.units == "s-1"
    east, north = 1113 * np.cos(np.radians(59.8)) / 300, -1113 / 300
    assert float(states.velocity_x.mean()) == pytest.approx(
        east * float(plume.velocity_x.mean()), rel=0.1
    )
    assert float(states.velocity_y.mean()) == pytest.approx(
        north * float(plume.velocity_y.mean()), rel=0.1
    )
    winds = {"wind_x": states.velocity_x.variable, "wind_y": states.velocity_y.variable}
    again = held.filter(cube.assign_coords(winds))
    np.testing.assert_allclose(again.velocity_y[3], states.velocity_y, atol=1e-9)


def test_a_restored_stream_continues_bit_for_bit(plume, fit):
    cube = plume.observed[:6]
    whole, resumed = open_stream(fit.fitted, cube), open_stream(fit.fitted, cube)
    *early, last = frames(cube)
    for arguments in early:
        whole.update(*arguments)
    resumed.restore(whole.state())
    assert np.array_equal(resumed.update(*last).rate, whole.update(*last).rate)


@pytest.mark.slow
def test_a_large_scene_in_single_precision_strips_finds_the_same_wind(fit):
    rng = np.random.default_rng(0)
    haze = 4 * scipy.ndimage.gaussian_filter(rng.standard_normal((530, 530)), 3)
    values = np.array([haze[t : t + 510, 12 - 2 * t : 522 - 2 * t] for t in range(4)])
    cube = xr.DataArray(values + 0.02 * rng.standard_normal(values.shape), dims=("time", "y", "x"))
    states = fit.filter(cube.where(~clouds(cube.shape, 0.2, 8))).isel(time=-1)
    assert rms(np.hypot(states.velocity_x - 2, states.velocity_y + 1)) < 0.15


def test_transport_refuses_what_it_cannot_model(plume):
    with pytest.raises(spde2.Spde2Error, match="two axes"):
        spde2.fit(plume.observed.isel(y=0), "transport")
    with pytest.raises(spde2.Spde2Error, match="real field"):
        spde2.fit(plume.observed + 1j, "transport")


@pytest.mark.slow
def test_real_smoke_is_forecast_far_better_than_by_persistence(smoke_path):
    cube = xr.load_dataarray(smoke_path)
    fit = spde2.fit(cube[:30], model="transport", max_iterations=1)
    forecast, sea = fit.forecast(cube[:40], 4).field[-1], np.s_[:42, :42]
    assert rms((forecast - cube[43])[sea]) < 0.55 * rms((cube[39] - cube[43])[sea])


def test_kernels_agree_with_scipy():
    rng = np.random.default_rng(0)
    field, wind = rng.standard_normal((9, 14)), np.ones((2, 9, 14)) * [[[1.3]], [[-20.6]]]
    weights = scipy.ndimage.spline_filter(field, mode="grid-wrap")
    origin = warp.upstream(wind, warp.centres(field.shape, float), 0.5, True)
    for order, ours in (
        (3, warp.cubic(weights, origin, True)),
        (1, warp.linear(field, origin, True)),
    ):
        expected = scipy.ndimage.shift(field, (0.65, -10.3), order=order, mode="grid-wrap")
        np.testing.assert_allclose(ours, expected, atol=1e-12)
    slope = scipy.ndimage.correlate1d(field, np.array([1, -8, 0, 8, -1]) / 12, 1, mode="wrap")
    np.testing.assert_allclose(gradient(field)[1], slope, atol=1e-12)
    for shape in ((11,), (9, 14), (3, 7, 6)):
        for wrap, mode in ((True, "wrap"), (False, "reflect")):
            expected = values = rng.standard_normal(shape)
            for axis in range(len(shape)):
                taps = np.array([1, 0, 4, 0, 6, 0, 4, 0, 1]) / 16
                expected = scipy.ndimage.correlate1d(expected, taps, axis, mode=mode)
            np.testing.assert_allclose(blur.blur(values, 2, wrap=wrap), expected, atol=1e-12)
