"""What measured scenes ask of the detector, on synthetic ones first and then on the real fires."""

import logging

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import spde2
from detection.scenes import EVEN, blob, pixels_off, scene
from spde2.detection.watch import Watch

SHAPE, START = (48, 48), 30


def noise(seed=0, frames=60):
    return np.random.default_rng(seed).normal(size=(frames, *SHAPE))


def alarms(innovations, direction="both", frames=None):
    watch, found = Watch(SHAPE, START, 2e-4, 30, direction), []
    for t, each in enumerate(innovations):
        found += watch.update(each, 1.0, t, None if frames is None else frames[t]).alarms
    return found


def near(found, at, pixels=3):
    return [alarm for alarm in found if np.hypot(*np.subtract(alarm.position, at)) <= pixels]


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.1, 1, 3, 8])
@pytest.mark.parametrize("noise_model", ["uniform", "adaptive"])
def test_a_louder_source_never_scores_lower_nor_is_found_later(size, noise_model):
    cube = scene(46, (40, 40), seed=3)
    fit = spde2.fit(cube[:30], "first_order", periodic=True, noise=noise_model, max_iterations=5)
    source = blob((40, 40), (20, 21), size) * (np.arange(46) >= 38)[:, None, None]
    found = [fit.detect(cube + 0.1 * loud * source, 30) for loud in (3, 10, 30, 1e2, 1e4, 1e6)]
    scores = [float(each.statistic[38:].max()) for each in found]
    frames = [each.alarm or 99 for each in found]
    assert np.all(np.diff(scores) > -1e-3) and frames == sorted(frames, reverse=True)
    assert frames[-3:] == [38] * 3
    assert pixels_off(found[-1].alarms[0], (20, 21)) < 1 + size / 2


def test_a_fire_that_already_burns_does_not_deafen_the_rest():
    frames = noise()
    frames += 200 * np.random.default_rng(1).standard_t(2, (60, 1, 1)) * blob(SHAPE, (10, 10), 2)
    frames[45:] += 6 * blob(SHAPE, (36, 34))
    assert [alarm.frame for alarm in near(alarms(frames), (36, 34))] == [45]


@pytest.mark.parametrize("land", [1, 8])
def test_a_reported_source_does_not_hide_the_next(land):
    frames = noise(2) * np.where(np.indices(SHAPE)[1] < 20, land, 1)
    frames[35:] += 100 * land * blob(SHAPE, (10, 10))
    frames[42:] += 10 * land * blob(SHAPE, (36, 10))
    assert [alarm.frame for alarm in alarms(frames)] == [35, 42]


def test_a_ragged_change_that_spreads_and_drifts_is_followed_as_one():
    frames, rng = noise(3), np.random.default_rng(4)
    for age in range(22):
        within = blob(SHAPE, (24, 10 + age), 1.5 + 0.4 * age) > 0.5
        ragged = ndimage.gaussian_filter(rng.normal(size=SHAPE), 1.2)
        frames[38 + age] -= within * (15 + 40 * ragged)
    first, *others = alarms(frames)
    assert first.frame == 38 and near([first], (24, 10))
    # The loss is one alarm. A twentieth of its ragged pixels rise, which is a change of its own.
    assert [alarm.strength > 0 for alarm in others] in ([], [True])


@pytest.mark.parametrize(("direction", "signs"), [("up", [1]), ("down", [-1]), ("both", [1, -1])])
def test_the_direction_chooses_rises_or_losses(direction, signs):
    frames = noise(5)
    frames[40:] += 30 * blob(SHAPE, (12, 12))
    frames[44:] -= 30 * blob(SHAPE, (34, 36))
    assert [np.sign(alarm.strength) for alarm in alarms(frames, direction)] == signs


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_whole_counts_on_coarse_pixels_at_sunrise_with_repeated_frames_are_quiet(seed):
    rng, time = np.random.default_rng(seed), np.arange(90.0)
    ground = 20 * ndimage.gaussian_filter(rng.normal(size=(16, 16)), 1.5)
    sunrise = np.maximum(time - 45, 0)[:, None, None] * (0.1 + np.arange(16) / 300)
    counts = np.rint(100 + ground + sunrise + 0.1 * rng.normal(size=(90, 16, 16)))
    counts[[40, 41, 70]], counts[55] = counts[[39, 39, 69]], np.nan
    cube = xr.DataArray(counts.repeat(2, 1).repeat(2, 2), {"time": time}, ("time", "y", "x"))
    assert not spde2.fit(cube[:24], max_iterations=5).detect(cube, 24).alarms


def test_too_short_a_reference_is_said_to_be_so(caplog):
    cube = scene(sources=[])
    fit = spde2.fit(cube[:10], "first_order", **EVEN)
    with caplog.at_level(logging.WARNING):
        assert "too few to promise" in fit.detect(cube, 10).settings["caveat"]
    assert "too few to promise" in caplog.text
    assert fit.detect(cube, 40).settings["caveat"] is None


@pytest.mark.slow
def test_the_kenneth_fire_is_found_in_its_first_frame(shared_file):
    cube = xr.load_dataarray(shared_file("fires/kenneth.nc")).astype(float)
    first = spde2.fit(cube[:24], max_iterations=5).detect(cube, 24, direction="up").alarms[0]
    assert first.time.startswith("2025-01-09T22:41")
    assert first.location == pytest.approx({"x": -26, "y": 9}, abs=2)


@pytest.mark.slow
def test_the_hammer_blow_is_found_where_and_when_it_fell(shared_file):
    cube = xr.load_dataarray(shared_file("waves/hammer.nc"), decode_timedelta=False)[:230]
    first = spde2.fit(cube[:180]).detect(cube, 180).alarms[0]
    assert abs(first.time) < 0.005 and abs(first.location["x"] - 30.02) < 2


def test_a_source_that_outshines_an_earlier_event_in_its_place_is_new():
    frames = noise(6)
    frames[33:38] += 8 * blob(SHAPE, (24, 24), 2)
    frames[57:] += 200 * blob(SHAPE, (24, 26))
    assert [alarm.frame for alarm in alarms(frames)] == [33, 57]


def test_what_a_filter_spreads_of_a_huge_source_is_no_further_alarm():
    frames = noise(7)
    frames[40:] += 1e5 * blob(SHAPE, (12, 12)) + 30 * blob(SHAPE, (40, 40))
    assert len(alarms(frames)) == 1


def test_a_standing_source_that_piles_up_while_frames_are_absent_raises_no_alarm():
    frames, times = noise(8) + 6 * blob(SHAPE, (10, 10)), np.r_[:45, 50:65]
    frames[45] += 5 * 6 * blob(SHAPE, (10, 10))
    watch = Watch(SHAPE, START, 2e-4, 30)
    assert not [
        a
        for t, frame in zip(times, frames, strict=True)
        for a in watch.update(frame, 1.0, t).alarms
    ]
