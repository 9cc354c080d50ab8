"""The wave model on synthetic records with a known rate and dispersion, and on measured ones."""

import numpy as np
import pytest
import scipy.linalg
import xarray as xr

import spde2
from spde2 import cli
from spde2.data.grid import Grid
from spde2.errors import WaveSpeedWarning
from spde2.models.wave_modes import WaveModes
from wave_records import GRAVITY, blow, ground_speed, plate, record, rms, swell


@pytest.fixture(scope="module")
def sea():
    truth = swell()
    return truth, spde2.fit(truth.observed, "wave")


@pytest.mark.parametrize("shape", [(40, 9), (30, 4, 6)])
def test_it_is_the_dense_gaussian_conditional_where_it_is_exact(shape):
    cube = swell(shape).observed
    fit = spde2.fit(cube, "wave", periodic=True, noise="uniform")
    cube = cube[:14].where(cube.time[:14] != cube.time[5])
    model, scale = WaveModes(fit.fitted, Grid.of(cube)), fit.fitted.scales.field
    lags = model.dynamics.continued(model.autocovariance, 40)[:, :14]
    table = np.fft.irfftn(lags.T.reshape(14, *shape[1:-1], -1), shape[1:], range(1, len(shape)))
    index = np.indices(cube.shape).reshape(cube.ndim, -1)
    apart = index[:, :, None] - index[:, None, :]
    prior = scale**2 * table[tuple(apart * np.where(apart[0] < 0, -1, 1))]
    anomaly = cube.values.ravel() - fit.params["mean"]

    def conditional(used):
        total = prior[np.ix_(used, used)] + fit.params["obs_variance"] * np.eye(used.sum())
        gain = scipy.linalg.solve(total, prior[used], assume_a="pos").T
        variance = np.diag(prior) - np.einsum("ij,ji->i", gain, prior[used])
        return np.reshape(
            [fit.params["mean"] + gain @ anomaly[used], variance**0.5], (2, *cube.shape)
        )

    seen, early = np.isfinite(anomaly), index[0] < 10
    for ours, theirs in (
        (fit.smooth(cube), conditional(seen)),
        (fit.filter(cube).isel(time=9), conditional(seen & early)[:, 9]),
        (fit.forecast(cube[:10], 4), conditional(seen & early)[:, 10:]),
    ):
        np.testing.assert_allclose([ours.field, ours.field_sd], theirs, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_the_rate_is_better_than_the_second_order_models():
    truth = swell(noise=0.05)
    fit = spde2.fit(truth.observed, "wave")
    other = spde2.fit(truth.observed, max_iterations=30)
    ours, theirs = (rms((f.filter(truth.observed).rate - truth.rate)[50:]) for f in (fit, other))
    assert ours < 0.7 * theirs
    smoothed = fit.smooth(truth.observed)
    assert 0.6 < rms((smoothed.field - truth.field) / smoothed.field_sd) < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(400, 48), (240, 24, 32)])
@pytest.mark.parametrize("way", [1, -1])
def test_deep_water_has_its_phase_and_group_speeds_and_none_where_it_is_calm(shape, way):
    curves = spde2.fit(swell(shape, way=way).observed, "wave").dispersion([0.25, 0.33, 1.5])
    phase = GRAVITY / (2 * np.pi * curves.frequency[:2])
    np.testing.assert_allclose(curves.phase_speed[:2], phase, rtol=0.05)
    assert (abs(curves.group_speed[:2] - phase / 2) < 3 * curves.group_speed_sd[:2]).all()
    assert float(curves.group_speed[1]) == pytest.approx(float(phase[1]) / 2, rel=0.3)
    assert curves.isel(frequency=2).isnull().to_dataarray().all()
    assert curves.phase_speed.units == "m s-1" and (curves.phase_speed_sd[:2] > 0).all()


def test_waves_from_every_direction_have_their_speed_too():
    rng, k = np.random.default_rng(0), np.hypot(*np.meshgrid(*[np.fft.fftfreq(128, 1 / np.pi)] * 2))
    modes = np.fft.fft2(rng.normal(size=k.shape)) * np.exp(-(((k - 0.5) / 0.25) ** 2))
    turned = (modes * np.exp(-0.25j * t * np.sqrt(GRAVITY * k)) for t in range(240))
    cube = record(np.array([np.fft.ifft2(each).real[:40, :40] for each in turned]), 0.25, 2.0)
    speed = spde2.fit(cube + 0.05 * rng.normal(size=cube.shape), "wave").dispersion([0.35])
    assert speed.phase_speed.item() == pytest.approx(GRAVITY / (2 * np.pi * 0.35), rel=0.1)


def test_the_units_of_a_plate_change_nothing():
    cube = swell(relation=plate).observed
    tiny = (1e-9 * cube).assign_coords(time=cube.time * 1e-8, x=cube.x * 1e-3)
    plain, other = spde2.fit(cube, "wave"), spde2.fit(tiny, "wave")
    curve = plain.dispersion([0.3])
    assert curve.phase_speed.item() == pytest.approx(np.sqrt(14 * 2 * np.pi * 0.3), rel=0.07)
    assert other.dispersion([0.3e8]).phase_speed.item() == pytest.approx(
        1e5 * curve.phase_speed.item()
    )


@pytest.mark.slow
def test_a_blow_on_a_short_line_with_dead_loud_and_clipped_channels():
    truth = blow()
    cube = truth.observed.clip(-0.5, 0.5)
    cube[:, 7], cube[:, 15] = 0, 3 * cube[:, 15]
    fit = spde2.fit(cube, "wave")
    smoothed = fit.smooth(cube)
    assert fit.info["options"]["periodic"] is False
    assert rms((smoothed.field - truth.field)[:, 7]) < 0.7 * rms(truth.field[:, 7])
    assert rms((smoothed.field - truth.field)[:60]) < 0.5 * 0.003  # half the noise, in the quiet
    assert fit.dispersion([25]).phase_speed.item() == pytest.approx(ground_speed(25), rel=0.05)


@pytest.mark.slow
def test_gaps_forecasts_members_and_the_stored_form(sea, tmp_path):
    truth, fit = sea
    fit.save(tmp_path / "params.json")
    fit, cube = spde2.load(tmp_path / "params.json"), truth.observed[:300].copy()
    cube[100:120, 20:24] = cube[200:203] = np.nan
    assert rms((fit.smooth(cube).field - truth.field).where(cube.isnull())) < 0.4
    ahead, paths = fit.forecast(cube, 8), fit.sample(cube, 8, 40)
    assert rms(ahead.field - truth.field) < 0.5
    assert rms(paths - ahead.field) == pytest.approx(rms(ahead.field_sd), rel=0.15)
    xr.testing.assert_identical(fit.dispersion([0.3]), sea[1].dispersion([0.3]))


def test_the_monitor_continues_and_finds_what_detect_finds(sea, tmp_path):
    truth, fit = sea
    cube = truth.observed[:140].copy()
    cube[120:, 29:32] += 4 * np.sin(np.arange(1, 21))[:, None]
    alarms = []
    for part in (cube[:110], cube[110:]):
        with spde2.Monitor(fit, tmp_path, start=100) as monitor:
            alarms += monitor.update(part)
    assert alarms == fit.detect(cube, 100, run_length=2000).alarms
    assert alarms[0].frame == 120 and alarms[0].location["x"] == pytest.approx(60, abs=3)


@pytest.mark.slow
def test_analyze_chooses_it_and_draws_the_line_and_its_curves(tmp_path):
    swell((240, 24), noise=0.02).observed.to_netcdf(tmp_path / "sea.nc")
    assert cli.main(["analyze", str(tmp_path / "sea.nc"), "--out", str(tmp_path / "out")]) == 0
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    for words in ("wave model forecast best", "Those waves travel at", "Branch 1", "Observed"):
        assert words in page


def test_other_models_have_no_dispersion_and_smoke_has_no_wave_speed():
    fit = spde2.fit(record(np.random.default_rng(0).normal(size=(30, 16)).cumsum(0), 1, 1))
    with pytest.raises(spde2.Spde2Error, match="model='wave'"):
        fit.dispersion([1])
    with pytest.warns(WaveSpeedWarning, match="model='wave'"):
        assert "wave_speed" in fit.derived


@pytest.mark.slow
def test_measured_ground_waves_get_their_speed_and_second_order_a_warning(shared_file):
    cube = xr.load_dataarray(shared_file("waves/wellington.nc"), decode_timedelta=False)[450:950]
    assert spde2.fit(cube, "wave").dispersion([20]).phase_speed.item() == pytest.approx(198, abs=8)
    with pytest.warns(WaveSpeedWarning, match="model='wave'"):
        spde2.fit(cube, max_iterations=10)
