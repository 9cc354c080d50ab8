"""Maps of the speed, as a user gets them. All records are synthetic."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr

import media
import spde2
from spde2.errors import WaveSpeedWarning
from spde2.models.kriging import krige

INNER = {"x": slice(6, -6)}


@pytest.fixture(scope="module")
def line():
    return media.record(media.lens, (56,), 120, margin=20)


@pytest.fixture(scope="module")
def fit(line):
    cloudy = line.observed.where(abs(line.x - 0.5 * line.time + 10) > 3)
    return spde2.fit(cloudy[:90], medium=True, periodic=False)


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


def test_the_map_of_a_cloudy_window_is_right_and_says_how_right(line, fit):
    found = fit.speed_map()
    assert found.speed.dims == ("x",) and found.x.equals(line.x)
    # One speed for all is off by 12%; 3% is what the product promises of a map.
    assert rms((found.speed / line.speed - 1).isel(INNER)) < 0.03
    # A line has about ten independent errors, so only a gross misstatement can be told.
    assert 0.4 < rms((found.speed - line.speed) / found.speed_sd) < 2
    assert fit.params["obs_variance"] == pytest.approx(0.04, rel=0.1)  # five standard errors


def test_the_map_improves_the_rate_and_the_forecast_and_outlasts_storage(line, fit, tmp_path):
    fit.save(tmp_path / "params.json")
    again, cube = spde2.load(tmp_path / "params.json"), line.observed
    assert again.speed_map().identical(fit.speed_map())
    even = spde2.fit(cube[:90], periodic=False, noise="uniform")
    mapped, plain = (each.filter(cube) for each in (again, even))
    assert mapped.identical(fit.filter(cube))
    assert rms((mapped.rate - line.rate)[90:]) < rms((plain.rate - line.rate)[90:])
    live = fit.follow(cube[:90], method="streaming")
    np.testing.assert_allclose(live.update(cube[90:]).rate, mapped.rate[90:], atol=1e-9)
    ahead = [each.forecast(cube[:108], 12, method="streaming").field for each in (fit, even)]
    assert rms(ahead[0] - line.field) < rms(ahead[1] - line.field)


def test_a_source_is_found_in_the_fit_s_own_simulation(line, fit):
    made = fit.simulate(line.observed, seed=1)
    assert float((made.observed - made.field).std()) == pytest.approx(0.2, rel=0.1)
    push = 2 * np.exp(-((made.x - 30) ** 2) / 8) * np.sin(0.6 * (made.time - 100).clip(0))
    assert not fit.detect(made.observed, start=60, false_alarm=0.01).sources
    first = fit.detect(made.observed + push, start=60, false_alarm=0.01).sources[0]
    assert abs(first.location["x"] - 30) <= 3


def test_a_part_or_a_mirror_of_the_window_is_taken_and_what_lies_beyond_it_is_refused(line, fit):
    cube = line.observed[:40]
    whole = fit.filter(cube).rate
    assert rms(fit.filter(cube[:, ::-1]).rate - whole) < 0.01 * rms(whole)  # the solver's rest
    part = fit.filter(cube[:, 4:]).rate
    assert rms((part - whole)[:, 16:]) < 0.1 * rms(whole)  # far from the new edge
    with pytest.raises(spde2.Spde2Error, match="covers x from 0 to 55, and the cube has 3 to 58"):
        fit.forecast(cube.assign_coords(x=cube.x + 3))


def test_a_line_with_half_of_its_sensors_dead_is_mapped_as_well(line):
    found = spde2.fit(line.observed.where(line.x % 6 < 3), medium=True, periodic=False).speed_map()
    assert rms((found.speed / line.speed - 1).isel(INNER)) < 0.03  # as promised of any map


def test_sensors_with_offsets_of_their_own_do_not_hide_the_waves(line):
    offsets = np.random.default_rng(0).normal(0, 0.4, line.sizes["x"])
    found = spde2.fit(line.observed + offsets, medium=True, periodic=False).speed_map()
    assert rms((found.speed / line.speed - 1).isel(INNER)) < 0.06  # half that of one speed for all


def test_strips_too_narrow_to_measure_in_get_a_spread_that_says_so(line):
    strips = line.observed[:60].where(line.x % 12 < 4)
    with warnings.catch_warnings(action="ignore"):
        found = spde2.fit(strips, medium=True, periodic=False, max_iterations=1).speed_map()
    assert (abs(found.speed - line.speed) < 2 * found.speed_sd).all()


def test_a_pulse_without_noise_maps_an_even_medium_flat_and_only_where_it_passed():
    pulse = media.record(media.even, (24, 40), 18, margin=8, noise=0, damping=0.005, pulse=(12, 9))
    cube = pulse.observed.assign_coords(x=pulse.x * 30, y=pulse.y * 30, time=pulse.time / 4)
    found = spde2.fit(cube, medium=True, periodic=False, max_iterations=2).speed_map()
    assert float(abs(found.speed / (0.8 * 30 * 4) - 1).max()) < 0.02  # the promised flatness
    doubt = found.speed_sd / found.speed
    assert doubt[8:16, 8:16].max() < 0.02 and doubt[:, 34:].min() > 0.2


def test_the_wave_model_maps_the_phase_speed_in_the_cube_s_units(tmp_path):
    x, t, rng = np.arange(64) * 5.0, np.arange(256) * 0.5, np.random.default_rng(0)
    speed = 10 + x / 100
    delay = 100 * np.log(speed / 10)  # ∫ dx/c
    tones = [np.cos(2 * np.pi * f * (t[:, None] - delay) + 9 * rng.random()) for f in t[20:34] / 64]
    values = sum(tones) + rng.standard_normal((256, 64))
    axes = {"time": ("time", t, {"units": "s"}), "x": ("x", x, {"units": "m"})}
    cube = xr.DataArray(values, axes, ("time", "x"))
    spde2.fit(cube, "wave", medium=True, mask=cube.x < 300).save(tmp_path / "params.json")
    fit = spde2.load(tmp_path / "params.json")
    found = fit.speed_map(frequency=0.2)
    assert found.speed.units == "m s-1" and found.speed[60:].isnull().all()
    assert rms((found.speed / speed - 1)[6:54]) < 0.03  # one speed for all is off by 6%
    assert 0.15 < fit.speed_map().frequency < 0.27
    for frequency, cause in (
        (0.9, "no travelling wave at 0.9"),
        (-1, "above zero"),
        ("a", "above"),
    ):
        with pytest.raises(spde2.Spde2Error, match=cause):
            fit.speed_map(frequency)


def test_a_field_without_waves_gets_a_warning_with_its_map():
    steps = np.random.default_rng(0).standard_normal((20, 16))
    fit = spde2.fit(np.cumsum(steps, axis=0), medium=True, max_iterations=1)
    with pytest.warns(WaveSpeedWarning, match="no measurement"):
        assert np.isfinite(fit.speed_map().speed).all()


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((20, 9, 9, 9), {}, "one or two axes"),
        ((20, 4, 30), {}, "4 cells along an axis"),
        ((2, 600, 600), {}, "the limit for a medium"),
        ((10, 16), {}, "a fit needs 16"),
        ((20, 16), {"model": "first_order"}, "no wave speed to map"),
        ((20, 16), {"sources": True}, "not offered with sources"),
        ((20, 16), {"noise": "adaptive"}, "not offered with noise"),
        ((20, 16), {"operator": "beam"}, "another operator"),
        ((20, 16), {"medium": "yes"}, "choose from True, False"),
    ],
)
def test_what_has_no_map_is_refused_with_its_cause(shape, options, cause):
    with pytest.raises(spde2.Spde2Error, match=cause):
        spde2.fit(np.random.default_rng(0).random(shape), **{"medium": True} | options)


def test_a_missing_or_damaged_map_is_refused(fit):
    stored = json.loads(json.dumps(fit.to_dict()))
    for change in ({"float32": "AAAA"}, {"form": "other"}, {"axes": [[0, 1]]}):
        with pytest.raises(spde2.Spde2Error, match="damaged"):
            spde2.Fit.from_dict(stored | {"medium": stored["medium"] | change})
    del stored["options"]["medium"]
    with pytest.raises(spde2.Spde2Error, match="fit again with medium=True"):
        spde2.Fit.from_dict(stored).speed_map()


def test_kriging_smooths_as_much_as_the_estimates_ask_for():
    rows, columns = np.indices((20, 20))
    noise, precision = np.random.default_rng(0).normal(0, 0.02, (20, 20)), 2500.0 * (columns > 4)
    flat, truth = krige(noise, precision), 0.1 * np.sin(columns / 3) + rows / 100
    assert np.ptp(flat.mean) < 0.005 and flat.sd[:, 0].min() > 0.3
    found = krige(truth + noise, precision)
    assert rms((found.mean - truth)[:, 5:]) < 0.01  # half of the estimates' own error
    assert 0.7 < rms(((found.mean - truth) / found.sd)[:, 5:]) < 1.4
