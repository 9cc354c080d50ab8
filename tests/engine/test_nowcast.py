"""Forecasts, ensembles and bounds, on synthetic rain whose scales last for known times."""

import numpy as np
import pytest
import scipy.fft
import xarray as xr

import spde2
from spde2 import verification

SIZE, SHIFT = 64, 2
WAVENUMBER = np.hypot(*np.meshgrid(*[np.fft.fftfreq(192)] * 2, indexing="ij"))
KEPT = np.exp(-(0.01 + 2 * WAVENUMBER))  # of each mode, in a frame


def weather(frames=44, seed=0):
    """A Gaussian field that moves east, and the best forecast of it four frames ahead."""
    rng, size = np.random.default_rng(seed), (1 + (40 * WAVENUMBER) ** 2) ** -0.9
    size /= np.sqrt(np.mean(size**2))
    modes, fields, best = size * scipy.fft.fft2(rng.standard_normal(size.shape)), [], []
    for t in range(frames):
        fresh = size * scipy.fft.fft2(rng.standard_normal(size.shape))
        modes = KEPT * modes + np.sqrt(1 - KEPT**2) * fresh
        for made, lead in ((fields, 0), (best, 4)):
            whole = scipy.fft.ifft2(KEPT**lead * modes).real
            made.append(np.roll(whole, SHIFT * (t + lead), 1)[:SIZE, :SIZE])
    cube = xr.DataArray(fields, {"time": np.arange(float(frames))}, ("time", "y", "x"))
    return cube.assign_attrs(synthetic="true"), np.array(best)


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def detail(frames):
    return rms(np.diff(frames, axis=-2))


@pytest.fixture(scope="module")
def gaussian():
    cube, best = weather()
    return cube, best, spde2.fit(cube[:20], "transport")


@pytest.fixture(scope="module")
def rain():
    cube = np.maximum(weather(seed=1)[0] - 0.2, 0) ** 1.5
    return cube, spde2.fit(cube[:20], "transport")


@pytest.mark.slow
def test_the_forecast_is_nearly_the_true_conditional_mean(gaussian):
    cube, best, fit = gaussian
    ours, least = [], []
    for origin in (27, 33, 39):
        truth, inner = cube.values[origin + 4], np.s_[:, 4 * SHIFT :]
        ours.append((fit.forecast(cube[: origin + 1], 4).field.values[-1] - truth)[inner])
        least.append((best[origin] - truth)[inner])
    assert rms(ours) < 1.08 * rms(least)


def test_detail_fades_with_lead_and_what_blows_in_is_the_climate(gaussian):
    cube, _, fit = gaussian
    ahead = fit.forecast(cube, 40)
    roughness = [detail(ahead.field[lead]) for lead in (0, 3, 11)]
    assert detail(cube[-1]) > roughness[0] > 1.5 * roughness[1] > 2.2 * roughness[2]
    assert rms(ahead.field[-1] - cube[-1].mean()) < 0.4 * cube.std()
    assert float(ahead.obs_sd[-1].mean()) == pytest.approx(float(cube.std()), rel=0.3)
    assert ahead.obs_sd[3, :, :3].mean() > 1.1 * ahead.obs_sd[3, :, 30:].mean()


@pytest.mark.slow
def test_rounding_and_a_shift_of_the_axes_hardly_move_a_score(gaussian):
    cube, _, fit = gaussian
    other = cube.astype("f4").assign_coords(x=1e3 + np.arange(SIZE), y=np.arange(SIZE) - 7.3)
    again = spde2.fit(other[:20], "transport").forecast(other[:32], 12).field.values
    first = fit.forecast(cube[:32], 12).field.values
    assert rms(again - cube.values[32:]) == pytest.approx(rms(first - cube.values[32:]), rel=0.01)


@pytest.mark.slow
def test_members_have_the_datas_texture_and_dry_share_and_move_with_the_flow(rain):
    cube, fit = rain
    paths = fit.sample(cube[:34], 6, 12).values
    assert fit.bounds == (0, None) and paths.min() == 0
    # One frame's dry share wanders by about 0.08, so five are pooled: 0.07 is twice their error.
    later = np.array([fit.sample(cube[:t], 3, 6)[:, -1] for t in range(25, 42, 4)])
    assert np.mean(later == 0) == pytest.approx(float((cube[27::4] == 0).mean()), abs=0.07)
    assert detail(later) == pytest.approx(detail(cube[27::4]), rel=0.25)
    errors = paths - paths.mean(axis=0)
    agreement = [np.mean(np.roll(errors[:, -2], by, -1) * errors[:, -1]) for by in range(5)]
    assert np.argmax(agreement) == SHIFT
    assert np.array_equal(fit.sample(cube[:34], 6, 3).values, paths[:3])


@pytest.mark.slow
@pytest.mark.parametrize("scene", ["gaussian", "rain"])
def test_verified_ensembles_have_level_ranks_and_intervals_that_hold(scene, request):
    cube, *_, fit = request.getfixturevalue(scene)
    table = spde2.verify({"ours": fit}, cube, leads=[1, 4], max_origins=6, members=9)
    ours = table[table.model == "ours"]
    assert (ours.ensemble_crps_ratio < 0.75).all() and ours.coverage.between(0.85, 0.97).all()
    assert np.abs(np.array(ours.ranks.tolist()) - 0.1).max() < 0.05


def test_the_fair_crps_of_normal_members_is_the_closed_form():
    rng = np.random.default_rng(0)
    observed = rng.standard_normal(50_000)
    sums = verification.ensemble_sums(2 * rng.standard_normal((4, len(observed))), observed)
    assert sums[0] == pytest.approx(verification.gaussian_crps(observed, 2).sum(), rel=0.01)
    tied = verification.ensemble_sums(np.array([[0.0], [0.0], [1.0]]), np.zeros(1))
    assert tied[1:] == pytest.approx([1 / 3, 1 / 3, 1 / 3, 0])


@pytest.mark.slow
@pytest.mark.parametrize("frames", [1, 2, 3, 5])
def test_a_few_frames_and_a_dry_spell_are_enough_for_a_forecast(rain, frames):
    cube, fit = rain
    for past in (cube[:frames], 0 * cube[: frames + 3]):
        assert np.isfinite(fit.forecast(past, 14).to_dataarray()).all()
        assert np.isfinite(fit.sample(past, 14, 2)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", ["second_order", "conventional", "first_order", "transport", "wave"]
)
def test_bounds_hold_for_fields_forecasts_and_members(model, tmp_path):
    cube = weather(12)[0][:, :20, :20].clip(-0.5, 0.5)
    spde2.fit(cube, model, bounds=(-0.5, 0.5), max_iterations=3).save(tmp_path / "params.json")
    fit = spde2.load(tmp_path / "params.json")
    fields = [run(cube).field for run in (fit.filter, fit.smooth, fit.forecast)]
    assert all(abs(each).max() <= 0.5 for each in fields)
    assert abs(fit.sample(cube, 4, 3)).max() == 0.5


def test_the_default_bounds_are_the_files_valid_range(tmp_path):
    cube = (
        weather(8)[0][:, :12, :12].rename("depth").assign_attrs(valid_range=np.int16([-600, 900]))
    )
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -9999}
    cube.to_netcdf(tmp_path / "packed.nc", encoding={"depth": packing})
    for read in (spde2.open_cube, xr.load_dataarray):
        assert spde2.fit(read(tmp_path / "packed.nc"), "transport").bounds == pytest.approx((-6, 9))
    assert spde2.fit(100 * spde2.open_cube(tmp_path / "packed.nc"), "transport").bounds == (
        None,
        None,
    )


@pytest.mark.parametrize("bounds", [(1, 0), 3, ("a", 1), (50, 60)])
def test_impossible_bounds_are_refused(bounds):
    with pytest.raises(spde2.Spde2Error, match="bounds"):
        spde2.fit(weather(6)[0], bounds=bounds)
