"""No filter or smoother leaves the data's scale, and the flow is found, lost and found again."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import spde2
from plumes import sheared_plume
from spde2.errors import BadFrameWarning

pytestmark = pytest.mark.slow

MODELS = ["second_order", "conventional", "first_order", "transport", "wave"]
SIZE = 32


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values)))))


def haze(frames, shift=(0, 0), size=SIZE, noise=0.05, seed=0):
    """Synthetic: a pattern of unit spread about 5 that moves by whole pixels."""
    rng = np.random.default_rng(seed)
    pattern = ndimage.gaussian_filter(rng.standard_normal((400, 400)), 2, mode="wrap")
    moved = (np.roll(pattern, np.multiply(shift, t), (0, 1))[:size, :size] for t in range(frames))
    values = 5 + np.array(list(moved)) / pattern.std()
    values += noise * rng.standard_normal(values.shape)
    return xr.DataArray(values, {"time": np.arange(float(frames))}, ("time", "y", "x"))


def dropped_lines(values, rng):
    values[rng.random(values.shape[:2]) < 0.15] = np.nan


def unseen_corner(values, rng):
    values[:, 18:, 14:] = np.nan
    values[:, 17, 14:] += rng.standard_normal((len(values), SIZE - 14))  # and its rim is noisy


def sweeping_mask(values, rng):
    t, y, x = np.indices(values.shape)
    values[(x + y / 2 - 3 * t) % 60 < 30] = np.nan


def spikes(values, rng):
    values += 30 * (rng.random(values.shape) < 0.003)


def burst(values, rng):
    values[30:34, 8:16, 8:16] += 100 * rng.standard_normal((4, 8, 8))


def long_night(values, rng):
    values[22:70] = np.nan


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    return spde2.fit(haze(16, (0, 1)), request.param, max_iterations=3)


@pytest.mark.parametrize(
    "fault", [dropped_lines, unseen_corner, sweeping_mask, spikes, burst, long_night]
)
def test_no_estimate_leaves_the_scale_of_the_data(fit, fault):
    cube = haze(80, (0, 1), seed=1)
    fault(cube.values, np.random.default_rng(2))
    assert fit.bounds == (None, None)
    ahead = fit.forecast(cube[:66], 30, method="streaming")
    assert_on_the_scale(ahead, cube)
    for result in (fit.filter(cube), fit.smooth(cube, method="streaming")):
        assert_on_the_scale(result, cube)
        assert_near_the_truth(result, cube)


def test_nor_does_the_exact_smoother(fit):
    cube, rng = haze(12, (0, 1), seed=1), np.random.default_rng(2)
    for fault in (spikes, dropped_lines, unseen_corner):
        fault(cube.values, rng)
    smoothed = fit.smooth(cube)
    # An exact smoother believes a spike, and may ring beside it with up to half of its height.
    for result in (smoothed, fit.forecast(cube, 12)):
        assert_on_the_scale(result, cube, beyond=0.5)
    assert abs(smoothed.field - haze(12, (0, 1), noise=0, seed=1)).median() < 0.25


def test_learned_noise_does_not_lose_the_edge_at_which_a_drift_enters():
    fit = spde2.fit(haze(16, (0, 1)), "conventional", noise="adaptive", max_iterations=5)
    errors = fit.filter(haze(60, (0, 1), seed=1)).field - haze(60, (0, 1), noise=0, seed=1)
    assert rms(errors) < 0.05  # the noise


def assert_on_the_scale(result, cube, beyond=0.2):
    low, high = float(cube.min()), float(cube.max())
    slack = beyond * (high - low)  # the field in a gap may well pass the values that were seen
    assert low - slack < result.field.min() and result.field.max() < high + slack
    assert np.isfinite(result.field_sd).all() and result.field_sd.min() > 0


def assert_near_the_truth(result, cube):
    """The scene's spread is 1, which is the error of taking its mean for the field."""
    error = abs(result.field - haze(len(cube), (0, 1), noise=0, seed=1))
    assert error.where(cube.notnull()).median() < 0.25  # a fault spoils only its surroundings
    assert result.field_sd.max() < cube.max() - cube.min()
    if cube.isnull().any():  # the mean itself is known only from frames of another scene
        assert rms(error.where(cube.isnull())) < 1.25


@pytest.mark.parametrize("model", MODELS)
def test_far_from_data_the_field_and_its_spread_are_the_scenes(model):
    changing = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(150, 24, 24)), 2)
    cube = haze(150, size=24).copy(data=5 + changing / changing.std())
    cube += 0.2 * np.random.default_rng(1).normal(size=cube.shape)
    fit = spde2.fit(cube[:30], model, max_iterations=30)
    last = fit.filter(cube.where(cube.time < 30)).isel(time=-1)
    # The scene has a mean of 5 and a spread of 1, which 30 correlated frames show to about 0.15.
    assert rms(last.field - 5) < 0.4
    # The wave model keeps each place's last strength, and its strengths are √6 apart in spread.
    assert 0.6 < last.field_sd.min() <= last.field_sd.max() < (2 if model == "wave" else 1.4)


@pytest.mark.parametrize("model", ["second_order", "transport"])
def test_the_smoother_is_no_worse_than_the_filter_on_a_burst(model):
    truth = haze(60, (0, 1), noise=0) - 5
    truth *= np.where(np.arange(60) < 30, 0.02, 1)[:, None, None] * (truth.x > 8).values
    cube = truth + 0.15 * np.random.default_rng(0).standard_normal(truth.shape)
    fit = spde2.fit(cube, model, max_iterations=10)
    assert rms(fit.smooth(cube).field - truth) < rms(fit.filter(cube).field - truth)


@pytest.fixture(scope="module")
def moving():
    return spde2.fit(haze(12, (0, 1), 64), "transport")


def flow_error(states, shift):
    return np.hypot(states.velocity_y - shift[0], states.velocity_x - shift[1]).median(["y", "x"])


@pytest.mark.parametrize("shift", [(0, 10), (-7, 7)])
def test_a_flow_of_ten_pixels_a_frame_is_found(moving, shift):
    assert flow_error(moving.filter(haze(5, shift, 64)), shift)[2:].max() < 0.3


def test_a_noisy_dawn_with_a_moving_edge_gives_no_flow(moving):
    cube, rng = haze(16, size=64), np.random.default_rng(0)
    for t in range(8):
        lit = (np.indices((64, 64)).sum(axis=0) < 8 * t) & (rng.random((64, 64)) < 0.1 * (t + 1))
        cube[t] = np.where(lit, cube[t] + (8 - t) * rng.standard_normal((64, 64)), np.nan)
    states = moving.filter(cube)
    assert flow_error(states, (0, 0)).max() < 0.3
    assert states.velocity_x_sd[3].median() > 10 * states.velocity_x_sd[-1].median()
    assert states.rate_sd[3].median() > 3 * states.rate_sd[-1].median()


def test_a_wrong_flow_is_given_up_within_a_few_frames(moving):
    cube = xr.concat([haze(8, (5, -4), 64), haze(5, (0, 1), 64, seed=1)], "time")
    states = moving.filter(cube.assign_coords(time=np.arange(13.0)))
    assert flow_error(states, (5, -4))[7] < 0.2 and flow_error(states, (0, 1))[-2:].max() < 0.2


@pytest.mark.parametrize("spoil", [lambda f: 0 * f, lambda f: f + 50, lambda f: 1000 * f])
def test_a_bad_frame_is_named_and_treated_as_missing(fit, spoil):
    clean = haze(14, (0, 1), size=10)
    bad, missing = clean.copy(), clean.where(clean.time != 11)
    bad[11] = spoil(bad[11])
    for run in (fit.filter, fit.smooth, fit.forecast):
        with pytest.warns(BadFrameWarning, match="frame 11 "):
            field = run(bad).field
        np.testing.assert_allclose(field, run(missing).field)


def test_the_monitor_logs_a_bad_frame_and_raises_no_alarm(tmp_path, caplog):
    cube = haze(40)
    cube[33] = 0
    fit = spde2.fit(cube[:24], "first_order", max_iterations=5)
    with spde2.Monitor(fit, tmp_path, start=24) as monitor:
        assert monitor.update(cube) == []
    assert "the frame of 33.0 is 0 everywhere" in caplog.text


def test_the_camp_fire_stands_still_from_dawn_to_dusk(camp_fire):
    cube = spde2.open_cube(camp_fire[:40], box=(-123, 38, -121, 40)).load()
    fit = spde2.fit(cube, "transport")
    states = fit.filter(cube)
    speed = np.hypot(states.velocity_x, states.velocity_y).where(cube.notnull())
    assert speed[cube.notnull().mean(["y", "x"]) > 0.2].median(["y", "x"]).max() < 10
    assert fit.bounds == pytest.approx((-0.05, 5), abs=1e-3)


def test_a_steady_plume_is_not_lost_to_its_own_growth():
    truth = sheared_plume(20, 28, speed=0.4)
    states = spde2.fit(truth.observed, "transport").filter(truth.observed)
    assert rms(states.growth[-1]) < 0.3 * rms(truth.rate[-1])
