"""Sources that stay put, on synthetic plumes from solvers that share no code with the models."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter, shift

import spde2
from detection.scenes import scene
from monitoring.live import lines
from plumes import blown, fed_plume, sheared_plume
from spde2.filters.stream import frames, open_stream


@cache
def plume(**kind):
    return fed_plume(11, frames=28, size=44, **kind)


def places(truth):
    return [{"y": y, "x": x} for y, x in truth.place.values]


def with_and_without(cube, count):
    return {str(s): spde2.fit(cube[:count], "transport", sources=s) for s in (True, False)}


def ratio(fits, cube):
    crps = spde2.verify(fits, cube).groupby("model").crps.mean()
    return crps["True"] / crps["False"]


@pytest.mark.slow
@pytest.mark.parametrize("guess", [False, True])
@pytest.mark.parametrize("kind", [{}, {"flaring": 0.3, "cover": 0.2}], ids=["steady", "flaring"])
def test_with_winds_each_source_is_found_and_weighed(kind, guess):
    truth = plume(**kind)
    cube = blown(truth, guess=guess)
    found = spde2.fit(cube, "transport", sources=True).sources(cube)
    assert found.sizes["source"] == 2 and found.synthetic == "true"
    for place, total in zip(truth.place.values, truth.total.values.T[:, 10:], strict=True):
        apart = np.hypot(found.y - place[0], found.x - place[1])
        own = found.isel(source=int(apart.values.argmin()), time=slice(10, None))
        assert apart.min() < 1.5 and own.total.mean() == pytest.approx(total.mean(), rel=0.2)
        assert ((own.total_low < total) & (total < own.total_high)).mean() > 0.8


def test_sources_and_totals_are_in_the_cubes_own_units():
    cube = blown(plume())
    other = (1000 * cube).assign_attrs(units="ug m-2")
    other = other.assign_coords(
        time=("time", 5 * cube.time.values, {"units": "min"}),
        **{d: (d, 2 * cube[d].values, {"units": "km"}) for d in "yx"},
        **{w: cube[w].variable * 2000 / 300 for w in ("wind_x", "wind_y")},
    )
    one, two = (spde2.fit(each, "transport", sources=True).sources(each) for each in (cube, other))
    np.testing.assert_allclose(two.total, one.total.values * 1000 * 4 / 5, rtol=0.01)
    assert two.total.units == "ug m-2 km2 min-1"


def test_a_forecast_keeps_a_steady_plume_at_its_source():
    truth = plume()
    cube = blown(truth)
    fed, plain = (fit.forecast(cube, 10).field[-1] for fit in with_and_without(cube, 28).values())
    errors = [float(abs(each - truth.field[-1]).max()) for each in (fed, plain)]
    assert errors[0] < 0.15 * truth.field.max() and errors[0] <= errors[1]


def test_without_winds_a_steady_plume_says_that_its_flow_and_total_are_unknown():
    truth = plume()
    fit = spde2.fit(truth.observed, "transport", sources=True)
    states = fit.filter(truth.observed)
    for name in ("velocity_x", "velocity_y"):
        assert (abs(states[name] - truth[name]) < 2 * states[f"{name}_sd"])[-1].all()
    found = fit.sources(states, places(truth)).isel(time=-1)
    assert (found.total_sd > truth.total.values[-1]).all()
    assert fit.sources(states).sizes["source"] == 0


@pytest.mark.slow
def test_bright_ground_does_not_drag_the_flow_and_is_marked_as_no_source():
    data = sheared_plume(28, 44)
    cube = data.observed + gaussian_filter(np.random.default_rng(0).standard_normal((44, 44)), 1.5)
    fits = with_and_without(cube, 16)
    fed, plain = (fit.filter(cube) for fit in fits.values())
    errors = [float(abs(each.velocity_x - data.velocity_x)[12:].mean()) for each in (fed, plain)]
    assert errors[0] < 0.15 < 0.3 < errors[1]
    assert ratio(fits, cube) < 0.95 and fits["True"].sources(fed).sink_ratio > 0.6


def test_the_frames_correct_a_wrong_first_guess():
    data = sheared_plume(16, 40)
    cube = blown(data, 1.3 * np.exp(-0.2j), guess=True)
    states = spde2.fit(cube, "transport").filter(cube)
    assert abs(states.velocity_x - data.velocity_x)[-1].mean() < 0.05
    assert abs(cube.wind_x - data.velocity_x).mean() > 0.09


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0.1, 0.7])
def test_puffs_that_pass_however_slowly_are_no_source(speed):
    cube = sheared_plume(24, 40, speed=speed).observed
    fits = with_and_without(cube, 12)
    states = fits["True"].filter(cube)
    assert (abs(states.source) < 2 * states.source_sd).mean() > 0.9
    assert ratio(fits, cube) < 1.02 and fits["True"].sources(states).sizes["source"] == 0


def test_a_field_that_changes_at_random_has_no_source_and_no_inflated_loss():
    rng, field, movie = np.random.default_rng(0), 0.0, []
    for _ in range(50):
        fresh = gaussian_filter(rng.standard_normal((40, 40)), 2.5, mode="wrap")
        field = shift(0.9 * field + fresh, (0, 0.8), mode="grid-wrap")
        movie.append(field + 0.02 * rng.standard_normal(fresh.shape))
    cube = xr.DataArray(movie[20:], dims=("time", "y", "x"))
    fit = spde2.fit(cube[:12], "transport", sources=True)
    states = fit.filter(cube)
    assert (abs(states.source) < 2 * states.source_sd).mean() > 0.9
    assert fit.params["loss"] < 0.13


@pytest.mark.slow
def test_a_detected_source_is_weighed_without_another_fit(monkeypatch):
    data = sheared_plume(34, 44, onset=22)
    fit = spde2.fit(data.observed[:18], "transport", sources=True)
    monkeypatch.delattr("spde2.fitting.procedure.fit")
    found = fit.detect(data.observed, 18)
    source, total = found.sources[0], float(data.source.sum())
    assert source.total == pytest.approx(total, rel=0.25)
    assert abs(source.total - total) < 2 * source.total_sd < total
    assert found.to_dict()["sources"][0]["total"] == source.total


@pytest.mark.slow
@pytest.mark.parametrize("model", ["transport", "first_order"])
def test_a_stored_state_continues_bit_for_bit(model):
    cube = blown(plume(flaring=0.3, cover=0.2), guess=True)[:12, :24, :24]
    fitted = spde2.fit(cube, model, sources=True, max_iterations=2).fitted
    whole, broken = open_stream(fitted, cube), open_stream(fitted, cube)
    for frame in frames(cube):
        expected = whole.update(*frame).innovation
        np.testing.assert_array_equal(broken.update(*frame).innovation, expected)
        stored, broken = broken.state(), open_stream(fitted, cube)
        broken.restore(stored)


def test_what_has_no_sources_says_so():
    cube = plume().observed[:8, :12, :12]
    for model in ("conventional", "wave"):
        with pytest.raises(spde2.Spde2Error, match="takes no sources"):
            spde2.fit(cube, model, sources=True)
    with pytest.raises(spde2.Spde2Error, match="sources=True"):
        spde2.fit(cube, "transport").sources(cube)
    with pytest.raises(spde2.Spde2Error, match="outside the window"):
        spde2.fit(cube, "transport", sources=True).sources(cube, [{"x": 99, "y": 1}])


def test_a_small_window_gets_no_sources_broader_than_itself():
    cube = scene(32, (12, 12), [((3, 8), 18, 1.5)])
    fit = spde2.fit(cube[:15], "transport", sources=True)
    assert fit.filter(cube[:15]).source_sd.max() < 1 and fit.detect(cube, 16).alarm == 18


def test_a_monitor_takes_each_frames_own_winds(tmp_path):
    data = sheared_plume(20, 20, onset=16)
    cube = blown(data)
    cube = cube.assign_coords(wind_x=cube.wind_x * (cube.time > 0))
    fit = spde2.fit(cube[:16], "transport")
    with spde2.Monitor(fit, tmp_path, start=16) as monitor:
        for t in range(20):
            monitor.update(cube[t : t + 1])
    scores = [line["score"] for line in lines(tmp_path / "frames.jsonl")[16:]]
    np.testing.assert_array_equal(scores, fit.detect(cube, 16, run_length=2000).statistic[16:])


@pytest.mark.slow
def test_an_error_of_the_flow_is_not_taken_for_loss():
    truth = fed_plume(1001, weather=0.1)
    fit = spde2.fit(truth.observed, "transport", sources=True)
    found = fit.sources(fit.smooth(truth.observed), places(truth)).total[:, 10:].mean("time")
    # The bound is the one that the manual's table counts by. Taken for loss, it triples a total.
    np.testing.assert_allclose(found, truth.total[10:].mean(axis=0), rtol=0.2)
