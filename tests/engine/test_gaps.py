"""Clouds, uneven noise and edges, against the dense filter and the truth."""

import numpy as np
import pytest

import spde2
from dense import Dense, given, noise_cube
from plumes import clouds
from spde2.filters.stream import frames, open_stream
from windows import Waves

WAVES = {"damping": 0.1, "decay": 0.02, "diffusion": 0.3, "advection": 0, "forcing_variance": 0.3,
         "forcing_shape": 2, "obs_variance": 0.1}  # fmt: skip


def rms(values):
    return float(np.sqrt(np.nanmean(np.abs(np.asarray(values)) ** 2)))


@pytest.fixture(scope="module")
def scene():
    like = noise_cube((30, 16, 16))
    data = Dense(given(like, params=WAVES), like).simulate(like, 0, burn_in=100)
    fit = given(data.observed, params=WAVES)
    return data, fit, Dense(fit, like)


@pytest.mark.slow
def test_under_clouds_errors_are_within_five_percent_of_the_dense_filters(scene):
    data, fit, dense = scene
    cube = data.observed.where(~clouds(data.field.shape, 0.3))
    ours, best = fit.filter(cube), dense.run(cube, smooth=False)
    for name in ("field", "rate"):
        assert rms(ours[name] - data[name]) < 1.05 * rms(best.filtered[name] - data[name])
        assert 0.85 < np.median(ours[f"{name}_sd"] / best.filtered[f"{name}_sd"]) < 1.15
    assert np.array_equal(np.isnan(ours.innovation), np.isnan(cube))
    assert fit.loglik(cube) == pytest.approx(best.loglik, abs=0.05 * int(cube.count()))
    assert rms(fit.smooth(cube).field - data.field) < 0.8 * rms(ours.field - data.field)


@pytest.mark.slow
def test_given_noise_weighs_pixels_as_the_dense_filter_does(scene):
    data, fit, dense = scene
    relative = np.where(np.arange(16) < 8, 1.0, 5.0) * np.ones((16, 1))
    cube = data.field + (data.observed - data.field) * relative
    best = dense.run(cube, relative, smooth=False).filtered["field"]
    ours = fit.filter(cube.assign_coords(relative_noise=(("y", "x"), relative))).field
    assert rms(ours - data.field) < 1.06 * rms(best - data.field)
    assert rms(ours - data.field) < 0.85 * rms(fit.filter(cube).field - data.field)


def test_adaptive_noise_finds_noisy_pixels_and_outliers(scene):
    data, fit, _ = scene
    rng = np.random.default_rng(1)
    noisy = data.observed + 3 * rng.standard_normal(data.field.shape) * (data.x >= 11).values
    spiked = data.observed + 60 * (rng.random(data.field.shape) < 0.01)
    adaptive = given(data.observed, params=WAVES, noise="adaptive")

    def error(model, cube):
        return rms((model.filter(cube).field - data.field)[10:])

    assert error(adaptive, noisy) < 0.7 * error(fit, noisy)
    assert error(adaptive, spiked) < 1.3 * error(fit, data.observed)
    assert error(adaptive, data.observed) < 1.15 * error(fit, data.observed)
    for cube, expected in ((noisy, "adaptive"), (spiked, "adaptive"), (data.observed, "uniform")):
        assert given(cube, params=WAVES, noise=None).info["options"]["noise"] == expected


@pytest.mark.parametrize("model", ["second_order", "conventional", "first_order"])
def test_the_pixel_filter_is_the_exact_one_on_complete_frames(model):
    cube = noise_cube((8, 6, 7))
    fit = given(cube, model, {"coloured_variance": 0.2, "coloured_shape": 2}, noise="coloured")
    even = cube.assign_coords(relative_noise=cube.x * 0 + 1)
    assert fit.loglik(even) == pytest.approx(fit.loglik(cube), rel=1e-9)
    exact, ours = fit.filter(cube), fit.filter(even)
    for name in exact:
        np.testing.assert_allclose(ours[name], exact[name], rtol=1e-6, atol=1e-6)


def test_spread_grows_under_a_cloud_and_shrinks_after_it(scene):
    data, fit, _ = scene
    cube = data.observed.copy()
    cube[10:16, 4:12, 4:12] = np.nan
    spread = fit.filter(cube).field_sd[:, 8, 8].values
    assert np.all(np.diff(spread[9:14]) > 0) and spread[15] > 3 * spread[9]
    assert spread[19] < 1.1 * spread[9]
    smoothed = fit.smooth(cube).field_sd[:, 8, 8].values
    assert smoothed[9] < smoothed[15] < smoothed[12] < spread[12]


def test_gaps_are_not_read_as_zeros(scene):
    data, fit, _ = scene
    cube = (data.observed + 1000).where(~clouds(data.field.shape, 0.5))
    raised = given(cube, params=WAVES | {"mean": 1003.0}).filter(cube).field
    np.testing.assert_allclose(raised - 1000, fit.filter(cube - 1000).field, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["second_order", "conventional", "first_order"])
def test_nothing_wraps_around_a_window_that_is_not_periodic(model):
    calm = noise_cube((7, 8, 40)) * 0.01
    cube = calm + 5 * np.exp(-((calm.x - 30 - calm.time) ** 2) / 8)
    leaving = {
        "decay": 0.001,
        "diffusion": 0.02,
        "advection": [0, 1.0],
        "obs_variance": 1e-4,
        "mean": 0,
    }
    if model == "second_order":
        leaving |= {"damping": 0.02, "diffusion": 2.0, "advection": 0}
    arrived = {}
    for periodic in (True, False):
        fit = given(cube, model, leaving, periodic=periodic)
        effect = fit.forecast(cube, 25).field - fit.forecast(calm, 25).field
        arrived[periodic] = float(abs(effect[:, :, :5]).max())
    assert arrived[False] < 0.1 * arrived[True]


def test_edges_are_judged_from_the_data(scene):
    cube = scene[0].observed
    for part, periodic in ((cube, True), (cube[:, :, :11], ["y"]), (cube[:, :11, :11], False)):
        assert given(part, params=WAVES, periodic=None).info["options"]["periodic"] == periodic


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(12,), (4, 5, 6), (1, 9)])
@pytest.mark.parametrize("kind", [float, complex])
def test_gaps_and_adaptive_noise_work_in_any_dimension(shape, kind):
    """A smooth synthetic field is restored from its noise, seen or not."""
    rng, grid = np.random.default_rng(0), np.indices((16, *shape))
    phase = (0.15 * grid[0] + 0.4 * grid[1:].sum(axis=0)).astype(complex)
    truth = 3 + (2 * np.exp(1j * phase) if kind is complex else 2 * np.cos(phase.real))
    cube = noise_cube(truth.shape).copy(data=truth + 0.3 * rng.standard_normal(truth.shape))
    gaps = clouds(truth.shape, 0.2, 1)
    cube = cube.where(~gaps)[:-1]
    fit = spde2.fit(cube, periodic=False, noise="adaptive", max_iterations=20)
    filtered, smoothed = (run(cube).field.values - truth[:-1] for run in (fit.filter, fit.smooth))
    assert rms(smoothed[~gaps[:-1]]) < rms(filtered[~gaps[:-1]]) < 0.3  # the noise
    # In a gap, and one frame ahead, the mean alone would be off by the field's whole spread.
    assert rms(smoothed[gaps[:-1]]) < rms(truth - 3) / 2
    assert rms(fit.forecast(cube, 1).field.values - truth[-1]) < rms(truth - 3) / 2


def test_a_gap_of_years_starts_the_filter_afresh(scene):
    data, fit, _ = scene
    cube = data.observed[:10].assign_coords(time=[*range(5), *range(10**7, 10**7 + 5)])
    for movie in (cube, cube.where(~clouds(cube.shape))):
        np.testing.assert_allclose(
            fit.filter(movie).field[5:], fit.filter(movie[5:]).field, atol=1e-9
        )


@pytest.mark.parametrize("noise", ["uniform", "adaptive"])
def test_a_restored_stream_continues_bit_for_bit(scene, noise):
    cube = scene[0].observed[:12].copy()
    cube[6:, :5, :5] = np.nan
    fit = given(cube, params=WAVES, noise=noise)
    whole, state = open_stream(fit.fitted, cube), None
    for arguments in frames(cube):
        resumed = open_stream(spde2.Fit.from_dict(fit.to_dict()).fitted, cube)
        if state:
            resumed.restore(state)
        assert np.array_equal(resumed.update(*arguments).rate, whole.update(*arguments).rate)
        state = resumed.state()
    np.testing.assert_allclose(
        whole.present(["rate"])["rate"], fit.filter(cube).rate[-1], atol=1e-12
    )


@pytest.mark.slow
def test_less_noise_never_makes_the_filter_worse_on_a_window():
    """An update magnifies what the padding absorbs by the ratio of signal to noise."""
    errors = []
    for noise in (0.1, 0.01, 1e-4):
        waves = Waves(noise=noise)
        truth = waves.movie((40, 24, 24))
        errors.append(rms(waves.given(truth.observed).filter(truth.observed).rate - truth.rate))
    assert max(errors[1:]) < 1.05 * errors[0]  # 5% for the filter's approximation
