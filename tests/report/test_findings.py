"""What an analysis says of synthetic fields whose peak, extent and trend are known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spde2
from spde2.analysis import course
from spde2.analysis.rates import RateScorer, holds_for
from spde2.detection.result import WeighedSource
from spde2.report import alarms, movie
from spde2.report.scene import Scene
from synthetic_plume import plume

KM = {"units": "km"}


def labelled(values):
    coords = {"time": ("time", 10.0 * np.arange(len(values)), {"units": "minutes"})}
    coords |= {
        dim: (dim, 2.0 * np.arange(n), KM) for dim, n in zip("yx", values.shape[1:], strict=True)
    }
    return xr.DataArray(
        values, coords, ("time", "y", "x"), "smoke", {"units": "ppm", "synthetic": "true"}
    )


def blob(heights, noise=0.02, seed=0):
    """A Gaussian 8 km wide, at y = 30 km and x = 20 km."""
    y, x = np.ogrid[:32, :32]
    values = np.reshape(heights, (-1, 1, 1)) * np.exp(-((y - 15) ** 2 + (x - 10) ** 2) / 32)
    return labelled(1 + values + np.random.default_rng(seed).normal(0, noise, values.shape))


def measured(cube, sd=0.02, level=None):
    """The course of a cube that is its own estimate."""
    states = xr.Dataset({"field": cube.fillna(1), "field_sd": xr.full_like(cube, sd)})
    return course.measure(cube, states, None, level, None)


def saying(result, words):
    (found,) = (each for each in result.warnings + result.findings if words in each)
    return found


@pytest.fixture(scope="module")
def growing():
    cube = blob(np.linspace(2, 4, 24))
    cube[:, :, 24:] = np.nan  # a quarter that no instrument covers
    return spde2.analyze(cube, "transport", sources=False, above=3, forecast=2)


@pytest.fixture(scope="module")
def drifting():
    return spde2.fit(plume(24)[:12, ::-1], "transport")


@pytest.mark.slow
def test_the_peak_the_extent_the_reach_and_the_trend_are_the_true_ones(growing):
    peak = saying(growing, "was greatest")
    assert "at 230 minutes" in peak and "y = 30 km, x = 20 km" in peak
    assert float(peak.split(": ")[1].split()[0]) == pytest.approx(5, abs=0.1)
    radius = 8 * np.sqrt(2 * np.log(2))  # at half of its height
    area, share = saying(growing, "it is above 3 ppm").split(" over ")[1].split()[:3:2]
    assert float(area) == pytest.approx(np.pi * radius**2, rel=0.05)  # a pixel is 1.4% of it
    assert float(share[:-1]) == pytest.approx(100 * float(area) / (4 * 32 * 24), abs=0.1)
    assert float(saying(growing, "It reaches").split()[2]) == pytest.approx(radius, abs=1)
    assert saying(growing, "On the whole").startswith("On the whole it is growing")
    assert saying(growing, "never observed").startswith("25% of the window")


@pytest.mark.slow
def test_both_errors_are_stated_and_a_worse_one_is_not_called_a_win(growing):
    scores = growing.scores.assign(rmse_ratio=0.9, crps_ratio=0.9, mae_ratio=1.04)
    said = saying(replace(growing, trial=replace(growing.trial, scores=scores)), "RMSE was 10%")
    assert "do not always beat" in said and "absolute error 4% larger" in said
    checks = replace(
        growing.residuals, mean=0, sd=2, outliers=0.1, time_correlation=0.5, space_correlation=0.9
    )
    assert saying(replace(growing, residuals=checks), "residual").startswith("4 of 5 residual")


@pytest.mark.slow
def test_a_pixel_just_out_of_a_gap_is_no_clear_rate(growing):
    states, cube = growing.states.copy(deep=True), growing.cube.copy()
    states.rate[-1], states.rate_sd[-1] = 0, 1
    states.rate[-1, 5, 5] = 50
    found = replace(growing, states=states, rate_scores=None)
    assert "y = 10 km, x = 10 km" in saying(found, "largest clear rate")
    cube[-2, 5, 5] = np.nan
    assert "chance explains" in saying(replace(found, cube=cube), "No local change")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strength", "before", "total", "shown"),
    [
        (19, 0, 10, True),
        (19, -20, -10, False),
        (19, 9, 10, False),
        (-19, 10, 2, True),
        (-19, 0, 10, False),
    ],
)
def test_a_total_is_given_only_if_it_changed_as_the_strength_says(
    growing, strength, before, total, shown
):
    totals = {"total": total, "total_sd": 1, "total_units": "km2", "total_before": before}
    source = WeighedSource({"y": 0, "x": 0}, 9, 90, 9, 9, strength, 1, **totals)
    assert (alarms._row(Scene(growing), 1, source)["total"] != "not determined") == shown


@pytest.mark.slow
def test_noise_gives_no_finding():
    cube = labelled(5 + np.random.default_rng(0).normal(size=(24, 24, 24)))
    said = " ".join(spde2.analyze(cube, "transport", sources=False).findings)
    for words in ("No peak stands out", "No recent trend", "No local change"):
        assert words in said
    assert "It reaches" not in said and "it is above" not in said


@pytest.mark.parametrize("memory", [0, 1])
def test_noise_and_a_random_walk_have_a_trend_no_more_often_than_stated(memory):
    steps = np.random.default_rng(0).normal(size=(400, 48))
    found = measured(blob(np.ones(48)))
    walks = steps.cumsum(axis=1) if memory else steps
    clear = [
        replace(found, frames=found.frames.assign(mean=each)).trend().is_clear for each in walks
    ]
    assert np.mean(clear) < 0.05 + 2 * 0.011  # the standard error of 400 trials


def test_clouds_that_come_are_no_trend_and_what_they_hide_is_no_peak():
    cube = blob(np.full(24, 3.0))
    for t in range(18, 24):
        cube[t, 12 : t + 1, 6:14] = np.nan
    states = xr.Dataset({"field": blob(np.full(24, 3.0)), "field_sd": xr.full_like(cube, 0.02)})
    found = course.measure(cube, states, None, None, None)
    assert not found.trend().is_clear
    assert found.frames.peak.iloc[-1] == cube[-1].max() < 3


def test_of_many_scores_only_those_beyond_chance_are_discoveries():
    z = np.random.default_rng(0).normal(size=(200, 1000))
    assert np.mean([course.discoveries(each).any() for each in z]) < 0.05 + 2 * 0.016
    z[0, :100] += 6
    found = course.discoveries(z[0])
    assert found[:100].sum() > 95 and found[100:].sum() < 12


def scored(rate_of):
    """The scores of a rate on sin(ωt + φ), whose period is 24 frames."""
    phases, omega = np.linspace(0, 2 * np.pi, 50, endpoint=False), 2 * np.pi / 24
    scorer = RateScorer([1, 2, 4, 8, 12], range(30))
    for t in range(42):
        field, rate = np.sin(omega * t + phases), rate_of(omega * np.cos(omega * t + phases))
        scorer.add(
            t,
            field,
            t,
            SimpleNamespace(field=field, rate=rate, rate_sd=0 * rate + 0.1, innovation=field),
        )
    return scorer.table(), omega


def test_the_rates_score_is_that_of_a_sine_waves_tangent():
    table, omega = scored(lambda true: true)
    angle = omega * table.lead
    exact = abs(np.exp(1j * angle) - 1 - 1j * angle) / abs(np.exp(1j * angle) - 1)
    np.testing.assert_allclose(table.rmse_ratio, exact)
    assert holds_for(table) == 4 and table.right_sign[0] == 1  # a tangent helps while a < 2 sin a
    assert holds_for(scored(lambda true: -true)[0]) == 0


@pytest.mark.slow
def test_the_flow_is_told_in_metres_a_second_and_by_the_compass(drifting):
    # 0.25 pixels south and 0.15 east in five minutes, on 0.04° cells at 35°N: 4.1 m/s.
    result = spde2.analyze(plume(24)[:, ::-1], params=drifting)
    flow = saying(result, "The flow is")
    assert float(flow.split()[4]) == pytest.approx(4.1, rel=0.25) and "towards the south" in flow
    arrows = np.array(movie.pack(Scene(result), [])["arrows"][-1])
    assert arrows[:, 2].mean() > 0 > arrows[:, 3].mean()


@pytest.mark.slow
def test_dawn_and_dusk_give_no_peak():
    times = pd.date_range("2018-11-15 14:00", periods=24, freq="30min")  # the sun is up 14:45–01:00
    cube = plume(24)[:, ::-1].assign_coords(time=times)
    cube[[3, 4, 20]] += 1
    cube[:2] = cube[-2:] = np.nan
    found = measured(cube)
    assert found.fair.index[0] > 4 and found.fair.index[-1] == found.gauge.cover.latest < 20


@pytest.mark.slow
def test_a_fit_that_did_not_converge_or_that_loses_to_persistence_says_so():
    fit = spde2.fit(plume(28), periodic=True, max_iterations=1)
    # Fitted to a drift, and used on a scene that stands still.
    still = plume(noise=0)[0].drop_vars("time") + 0.001 * plume(noise=1, seed=1)
    still = still.transpose("time", ...).assign_coords(time=1000 + plume().time)
    result = spde2.analyze(still, params=fit)
    assert saying(result, "converge") in result.warnings
    assert saying(result, "worse than persistence") in result.warnings


@pytest.mark.slow
def test_a_source_that_begins_after_the_fitted_frames_is_not_taken_for_ground(visit, tmp_path):
    fed = spde2.analyze(plume(source_from=32), "transport", detect=28, sources=True, out=tmp_path)
    assert not any("ground" in each for each in fed.warnings)
    assert fed.sources.sizes["source"] == 1 and fed.detection.sources[0].total > 0
    page = visit(tmp_path / "report.html")
    page.locator("#sources svg").first.wait_for()
    assert "S1" in page.inner_text("#sources")
