"""The transport model's one law: its priors, its rate, its simulations. The data are synthetic."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, signal

import spde2
from spde2.errors import PinnedValueWarning
from spde2.forecasting.predictors import WIDTHS, Sizes, Weights
from spde2.forecasting.skill import Case, Record
from spde2.motion import matching
from spde2.numerics.blur import blur


def labelled(values):
    axes = zip(("time", "y", "x"), values.shape, strict=True)
    return xr.DataArray(values, {name: np.arange(float(n)) for name, n in axes})


def shower(dry, wet):
    """A cell of about 5 that moves a pixel a frame, after so many dry frames."""
    t, y, x = np.ogrid[-dry:wet, :24, :24]
    cell = 5 * np.exp(-((y - 12) ** 2 + (x - 6 - t) ** 2) / 18) * (t >= 0)
    return labelled((cell * np.random.default_rng(0).lognormal(0, 0.1, cell.shape) - 0.1).clip(0))


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values)))))


@pytest.fixture(scope="module")
def rainy():
    return spde2.fit(shower(0, 12), "transport")


@pytest.fixture(scope="module")
def haze():
    """Frames of a pattern that moves 1.5 cells a step and changes, their true rate, and a fit."""
    white = np.random.default_rng(1).standard_normal((43, 32, 64))
    fine = ndimage.gaussian_filter(white, (5, 2.5, 2.5), mode=("reflect", "wrap", "wrap"))
    moved = [ndimage.shift(f, (0, 0.75 * t), mode="grid-wrap")[:, :32] for t, f in enumerate(fine)]
    halves = np.array(moved) / fine.std()
    cube = labelled(halves[1::2] + 0.1 * white[1::2, :, 32:])
    return cube, np.diff(halves[::2], axis=0), spde2.fit(cube, "transport")


@pytest.mark.parametrize(("dry", "wet"), [(0, 1), (12, 1), (12, 2), (12, 4)])
@pytest.mark.parametrize("drizzle", [0, 1e-4])
def test_rain_that_begins_is_forecast_on_its_own_scale(rainy, dry, wet, drizzle):
    cube = shower(dry, wet + 1)
    cube += drizzle * np.random.default_rng(2).random(cube.shape)
    live, peak = rainy.follow(cube[:-1]), float(cube.max())
    ahead = live.forecast(6)
    # Plain extrapolation would keep the peak, and be wrong by less than it.
    assert 0.3 * peak < ahead.field[0].max() and ahead.field.max() < 1.5 * peak
    assert ahead.obs_sd.max() < peak and live.sample(6, 4).max() < 4 * peak
    wet_cells = (cube[-1] > 0.5).values
    assert (
        np.mean((abs(ahead.field[0] - cube[-1].values) < 3 * ahead.obs_sd[0]).values[wet_cells])
        > 0.8
    )


def test_rain_that_has_ended_stays_away_until_an_outage_makes_it_unknown(rainy):
    cube = shower(0, 36)  # it has left the window by frame 27
    assert cube[-6:].max() == 0 and rainy.forecast(cube, 6).field.max() < 0.01
    later = (cube[-1:] * np.nan).assign_coords(time=[500.0])
    spread = rainy.follow(cube).update(later).field_sd
    assert float(spread.mean()) == pytest.approx(float(shower(0, 12).std()), rel=0.1)


def test_a_dry_place_that_stays_dry_is_not_clearly_rising(rainy):
    cube = labelled(np.pad(shower(0, 12).values, ((0, 0), (0, 30), (0, 30))))
    states = rainy.filter(cube).isel(time=slice(4, None), y=slice(24, None))
    assert (states.rate < 2 * states.rate_sd).all()


@pytest.mark.parametrize("dry", [0, -32], ids=["rain", "decibels"])
def test_a_dry_reference_is_watched_for_the_first_rain(dry):
    fit = spde2.fit(shower(0, 12) + dry, "transport")
    first, *_ = fit.detect(shower(24, 2) + dry, start=16).alarms
    assert first.frame == 24 and first.location == pytest.approx({"y": 12, "x": 6}, abs=2)


def test_the_rate_the_innovation_and_empty_frames_are_the_forecasts(haze):
    cube, _, fit = haze
    ahead, states = fit.forecast(cube[:15], 3), fit.filter(cube[:18].where(cube.time[:18] < 15))
    same = {"atol": 1e-5}  # single precision
    np.testing.assert_allclose((states.field + states.rate)[15:17], ahead.field[1:], **same)
    # From a frame with data it leaves out a band that is mostly noise, of which this has little.
    assert rms((states.field + states.rate)[14] - ahead.field[0].values) < 0.05 * rms(
        states.rate[14]
    )
    np.testing.assert_allclose(states.field[15:], ahead.field, **same)
    np.testing.assert_allclose(states.field_sd[15:], ahead.field_sd, **same)
    np.testing.assert_allclose(
        fit.filter(cube[:16]).innovation[15], cube[15] - ahead.field[0], **same
    )


def test_the_rate_of_a_slow_speckled_scene_holds_for_six_steps():
    rng, (t, y, x) = np.random.default_rng(3), np.ogrid[:40, :40, :40]
    speckle = signal.lfilter([0.1], [1, -0.5], rng.standard_t(3, (40, 40, 40)), axis=0)
    cube = labelled(np.sin(x / 5) * np.cos(y / 7) * (1 + t / 50) + speckle)
    rate = spde2.fit(cube[:20], "transport").filter(cube).rate.values[20:-6]
    change = cube.values[26:] - cube.values[20:-6]
    assert rms(change - 6 * rate) < rms(change)  # better than no rate at all


def test_the_smoothed_rate_beats_the_best_blurred_differences_and_has_its_spread(haze):
    cube, truth, fit = haze
    states, plain = fit.smooth(cube), np.gradient(cube.values, axis=0)
    error = (states.rate - truth)[2:-2]
    blurred = (ndimage.gaussian_filter(plain, (0, w, w)) for w in (0, 0.5, 0.75, 1, 1.5))
    assert rms(error) < min(rms((each - truth)[2:-2]) for each in blurred)  # chosen in hindsight
    assert 0.82 < np.mean(abs(error) < 1.645 * states.rate_sd[2:-2]) < 0.97


def test_a_simulation_moves_and_fades_as_the_fitted_frames_did(haze):
    cube, truth, fit = haze
    drawn = fit.simulate(cube * 0, seed=1)

    def agreement(frames, shift):
        return np.corrcoef(frames[:-4, :, :20].ravel(), frames[4:, :, shift : 20 + shift].ravel())[
            0, 1
        ]

    ours = [agreement(drawn.observed.values, shift) for shift in range(12)]
    assert np.argmax(ours) == 6 and ours[6] == pytest.approx(agreement(cube.values, 6), abs=0.2)
    assert rms(drawn.field) == pytest.approx(rms(cube), rel=0.25)
    assert rms(drawn.rate) == pytest.approx(rms(truth), rel=0.4)


def test_simulated_rain_is_dry_as_often_and_never_negative(rainy):
    drawn = rainy.simulate(shower(60, 0))
    assert drawn.field.min() == drawn.observed.min() == 0
    assert float((drawn.observed == 0).mean()) == pytest.approx(
        np.mean(shower(0, 12).values == 0), abs=0.15
    )


def test_only_what_was_estimated_is_reported_and_the_rest_keeps_its_name(rainy):
    again = spde2.Fit.from_dict(json.loads(json.dumps(rainy.to_dict())))
    for fit in (rainy, again):
        estimated = {"jitter_variance", "jitter_shape", "forcing_variance", "obs_variance", "mean"}
        assert set(fit.params) == estimated and not fit.derived
        assert fit.params["damping"] == fit.params.get("damping") == 1 / fit.derived["growth_time"]
        assert "iterations" not in repr(fit) and "damping" not in repr(fit)
    with pytest.warns(UserWarning, match="without a search"):
        held = spde2.fit(shower(0, 5), "transport", fixed={"damping": 0.2}, optimizer="adam")
    assert "damping" in held.params


def test_scaling_and_flipping_change_nothing(haze):
    cube, _, fit = haze
    other = 1e9 * cube[:, ::-1].assign_coords(y=cube.y)
    ours, theirs = fit.filter(cube), spde2.fit(other, "transport").filter(other) / 1e9
    for name in ("field", "rate"):  # to well below what a reader could notice
        assert (abs(ours[name] - theirs[name].values[:, ::-1]) / ours[f"{name}_sd"]).max() < 0.01


def test_a_flip_does_not_change_the_forecast_of_a_mostly_dry_window():
    cube = labelled(np.pad(shower(0, 10).values, ((0, 0), (0, 50), (0, 60))))
    flipped = cube[:, ::-1]
    ours, theirs = (spde2.fit(each, "transport").forecast(each, 3) for each in (cube, flipped))
    assert (abs(ours.field - theirs.field) / ours.field_sd).max() < 0.05  # as good as unnoticed


def test_values_stuck_at_a_limit_are_counted_and_left_out_but_a_true_floor_is_kept(haze, rainy):
    cube = (haze[0][:8] + 6).assign_attrs(valid_range=[0.0, 20.0])
    stuck = cube.copy()
    stuck[5:7, 10:14, 10:14], stuck[6, 20, 20] = 0, 20
    fit = spde2.fit(stuck, "transport")
    with pytest.warns(PinnedValueWarning, match="33 values") as caught:
        states = fit.filter(stuck)
    assert caught[0].filename == __file__
    assert abs(states.field - cube)[5:7, 10:14, 10:14].max() < 1  # they were off by about 6
    holes = (cube - cube.quantile(0.05).item()).clip(0).assign_attrs(cube.attrs)
    assert spde2.fit(holes, "transport").filter(holes).innovation.notnull().all()


def test_a_user_names_values_as_missing(haze, tmp_path):
    cube = haze[0][:4].rename("depth").copy()
    cube[1, 2, 3] = 7.13
    packing = {"dtype": "i2", "scale_factor": 0.003, "_FillValue": -9999}
    cube.to_netcdf(tmp_path / "packed.nc", encoding={"depth": packing})
    read = spde2.open_cube(tmp_path / "packed.nc", missing=7.13)
    assert np.argwhere(read.isnull().values).tolist() == [[1, 2, 3]]
    with pytest.raises(spde2.Spde2Error, match="missing is 'none'"):
        spde2.open_cube(tmp_path / "packed.nc", missing="none")


@pytest.mark.slow
def test_a_change_of_units_does_not_grow_from_a_cloudy_first_frame(shared_file):
    cube = xr.load_dataarray(shared_file("scenes/smoke_camp_fire.nc"))[:20, 48:144, 40:136].astype(
        float
    )
    one, other = (spde2.fit(k * cube, "transport").filter(k * cube).field / k for k in (1, 1000.1))
    assert abs(one - other).max() < 0.02 * cube.std()  # far below what a map shows


def test_one_outlier_that_turned_round_does_not_turn_the_next_ones():
    cells, row = np.arange(100), int(Weights.of(np.arange(len(WIDTHS))).outliers[0])
    predictors = np.zeros((len(WIDTHS), 100), "f4")
    predictors[row, 0] = 5
    case = Case(1, 1, cells, np.full(100, 0.01), predictors, np.ones((len(Sizes._fields), 100)), 0)
    record, case = Record(1).issuing(case, 0 * WIDTHS, 1e4)
    record = record.knowing(case, -2 * predictors[row])
    assert record.issuing(case, 0 * WIDTHS, 1e4)[1].mean[0] == 0


def test_the_finest_bands_independent_numbers_are_those_that_chance_correlations_show():
    fine = [blur(each, wrap=True) for each in np.random.default_rng(0).normal(size=(800, 32, 32))]
    bands = np.reshape([each - blur(each, 2, wrap=True) for each in fine], (2, 400, -1))
    correlations = np.mean(bands[0] * bands[1], axis=1) / bands.var()
    # The variance of 400 numbers is known to 7%.
    assert 32 * 32 * correlations.var() == pytest.approx(matching.grains()[0], rel=0.2)
