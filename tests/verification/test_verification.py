import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import spde2
from spde2 import verification
from spde2.analysis import residuals
from spde2.data.netcdf import read_cube, write_cube
from spde2.plots.skill import skill
from spde2.verification import gaussian_crps, holdout, verify
from synthetic_plume import plume


@pytest.fixture(scope="module")
def cube():
    cube = plume(32, (12, 14))
    return cube.where(np.random.default_rng(1).random(cube.shape) > 0.1)


@pytest.fixture(scope="module")
def fit(cube):
    return spde2.fit(cube[:16], "second_order", periodic=True, noise="uniform")


def as_cube(values):
    dims = ("t", "z", "y", "x")[:1] + ("z", "y", "x")[4 - values.ndim :]
    return xr.DataArray(values, {d: np.arange(n) for d, n in zip(dims, values.shape, strict=True)})


@pytest.mark.parametrize(("error", "sd"), [(0, 1), (0.3, 2), (-4, 0.5), (1e-3, 1e-3)])
def test_crps_equals_its_defining_integral(error, sd):
    below = integrate.quad(lambda x: stats.norm.cdf(x, 0, sd) ** 2, -20 * sd, error)[0]
    above = integrate.quad(lambda x: stats.norm.sf(x, 0, sd) ** 2, error, 20 * sd)[0]
    assert gaussian_crps(np.array(error), np.array(sd)) == pytest.approx(below + above)


def test_crps_of_a_certain_forecast_is_its_absolute_error():
    assert gaussian_crps(np.array([-2.0, 0.0]), np.zeros(2)).tolist() == [2, 0]


@pytest.mark.slow
def test_scores_equal_those_of_forecasts_made_one_origin_at_a_time(cube, fit):
    west = (cube.x < cube.x[5]).broadcast_like(cube[0]).transpose("x", "y")
    table = verify({"model": fit}, cube, leads=[3, 1], regions={"west": west})
    table = table.set_index(["model", "region", "lead"])
    origins = range(15, 29)
    forecasts = [fit.forecast(cube[: origin + 1], 3, method="streaming") for origin in origins]
    last_seen = cube.to_series().unstack(["y", "x"]).ffill().to_numpy().reshape(cube.shape)
    for lead in (1, 3):
        observed = cube.values[np.add(origins, lead), :, :5]
        error = observed - np.stack([f.field.values[lead - 1, :, :5] for f in forecasts])
        sd = np.stack([f.obs_sd.values[lead - 1, :, :5] for f in forecasts])
        seen = np.isfinite(observed)
        baseline = np.sqrt(np.nanmean((observed - last_seen[origins, :, :5]) ** 2))
        row = table.loc["model", "west", lead]
        assert (row.origins, row.pixels) == (14, seen.sum())
        assert row.rmse == pytest.approx(np.sqrt(np.nanmean(error**2)), rel=1e-5)
        assert row.mae == pytest.approx(np.nanmean(abs(error)), rel=1e-5)
        assert row.crps == pytest.approx(np.nanmean(gaussian_crps(error, sd)), rel=1e-5)
        assert row.coverage == pytest.approx(np.mean((abs(error) < 1.6448536 * sd)[seen]))
        assert row.rmse_ratio == pytest.approx(row.rmse / baseline, rel=1e-5)


@pytest.mark.parametrize("shape", [(400,), (20, 20), (8, 8, 8)])
def test_persistence_is_calibrated_on_a_random_walk_in_calm_and_noisy_places_alike(shape):
    noisy = np.indices(shape)[-1] >= shape[-1] // 2
    steps = np.random.default_rng(0).standard_normal((120, *shape)) * np.where(noisy, 3, 1)
    inside = abs(np.indices(shape)[-1] - (shape[-1] - 1) / 2) > 1
    regions = {"calm": ~noisy & inside, "noisy": noisy & inside}
    table = verify({}, as_cube(steps.cumsum(0)), leads=[1, 4], regions=regions)
    for row in table[table.region != "all"].itertuples():
        sd = np.sqrt(row.lead) * (3 if row.region == "noisy" else 1)
        assert row.rmse == pytest.approx(sd, rel=0.04)
        assert row.crps == pytest.approx(sd / np.sqrt(np.pi), rel=0.04)  # the best possible
        assert row.coverage == pytest.approx(0.9, abs=0.02)


def test_complex_errors_are_scored_as_two_real_ones():
    steps = np.random.default_rng(0).standard_normal((100, 300, 2)) @ [1, 1j]
    row = verify({}, as_cube(steps.cumsum(0)), leads=[1]).iloc[0]
    assert (row.rmse, row.coverage) == pytest.approx((1, 0.9), abs=0.02)


def test_a_pixel_never_seen_before_the_origin_is_not_scored():
    values = np.random.default_rng(0).standard_normal((8, 5))
    values[:7, 0] = np.nan
    row = verify({}, as_cube(values), leads=[1]).iloc[0]
    assert row.pixels == 4 * row.origins
    assert np.isfinite(row.crps)


def test_frames_that_the_fit_saw_are_never_scored(cube, fit):
    with pytest.raises(spde2.Spde2Error, match="saw every frame"):
        verify({"model": fit}, cube[:16])
    with pytest.raises(spde2.Spde2Error, match="there are 2"):
        verify({"model": fit}, cube[:18], leads=[3])
    assert verify({"model": fit}, cube[:17]).pixels[0] == cube[16].count()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leads": [0]}, "whole numbers"),
        ({"leads": []}, "whole numbers"),
        ({"level": 90}, "between 0 and 1"),
        ({"max_origins": 0}, "1 or more"),
        ({"regions": {"sea": np.ones((3, 3), bool)}}, "'sea'.*boolean mask"),
    ],
)
def test_impossible_options_are_refused_by_name(cube, options, message):
    with pytest.raises(spde2.Spde2Error, match=message):
        verify({}, cube, **options)


@pytest.mark.slow
def test_held_out_tables_combine_with_one_baseline_and_are_drawn_as_they_are(cube):
    options = {"periodic": True, "noise": "uniform"}
    table = verification.combine(
        holdout(cube, m, **options) for m in ("first_order", "conventional")
    )
    assert list(table.model.unique()) == ["first_order", "conventional", "persistence"]
    assert table.lead.tolist() == [1, 2, 4, 8] * 3
    line = skill(table).axes[1].lines[1]
    assert line.get_ydata().tolist() == table.mae_ratio[4:8].tolist()


def test_memory_does_not_grow_with_the_number_of_frames(tmp_path):
    peaks = []
    for frames in (80, 320):
        values = np.random.default_rng(0).standard_normal((frames, 256, 256), np.float32)
        write_cube(as_cube(values), tmp_path / f"{frames}.nc")
        with read_cube(tmp_path / f"{frames}.nc") as lazy:
            tracemalloc.start()
            verify({}, lazy, leads=[2], max_origins=3)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_residuals_are_standard_normal_for_the_true_model_and_not_for_noisier_data(fit):
    like = plume(120, (12, 14))
    drawn = fit.simulate(like, seed=3).observed
    found = residuals.check(fit, drawn, 10)
    assert (found.mean, found.sd, found.time_correlation) == pytest.approx((0, 1, 0), abs=0.06)
    assert (found.density * np.diff(found.edges)).sum() == pytest.approx(1)

    noise = 0.3 * np.random.default_rng(0).standard_normal(like.shape) * (like.x > like.x[9]).values
    spoiled = residuals.check(fit, drawn + noise, 10)
    assert spoiled.by_pixel[:, 11].mean() > 3 * spoiled.by_pixel[:, 4].mean()
    errors = fit.filter(drawn + noise).innovation.values[10:]
    expected = np.corrcoef(errors[:-1].ravel(), errors[1:].ravel())[0, 1]
    assert spoiled.time_correlation == pytest.approx(expected, abs=0.005)
