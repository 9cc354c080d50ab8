import json
from pathlib import Path

import numpy as np
import pytest

import spde2
from detection.scenes import EVEN, blob, clouded, pixels_off, scene
from spde2.data.netcdf import read_cube, write_cube
from spde2.data.simulate import simulate
from spde2.data.text import read_yaml
from spde2.detection.watch import Watch

CASES = read_yaml(Path(__file__).parents[2] / "config.yaml")["cases"]
NEW = ((7.4, 15.7), 40, 0.6)


def test_a_new_source_gets_its_alarm_onset_place_and_sign(fit):
    found = fit.detect(scene(sources=[NEW]), start=30)
    (source,) = found.sources
    assert found.alarm == 40 and found.onset in (39, 40)
    assert pixels_off(source, NEW[0]) < 0.3
    assert 0.5 < source.strength < 1.5
    assert found.locations == [source.location]
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["synthetic"] is True


def test_the_onset_of_a_faint_source_is_put_before_its_late_alarm():
    rng, errors, delays = np.random.default_rng(0), [], []
    for _ in range(10):
        watch = Watch((16, 16), 130, 1e-5)
        frames = rng.standard_normal((200, 16, 16))
        frames[140:] += 0.9 * blob((16, 16), (8, 8))
        first, *_ = (a for t, frame in enumerate(frames) for a in watch.update(frame, 1, t).alarms)
        errors.append(abs(first.onset - 140))
        delays.append(first.frame - 140)
    assert np.median(errors) < np.median(delays) / 2


def test_sources_are_counted_without_being_told_how_many(fit):
    sources = [((5, 5), 36, 0.9), ((18, 6), 36, 0.7), ((12, 18), 48, 0.8)]
    found = fit.detect(scene(sources=sources), start=30)
    assert [alarm.frame for alarm in found.alarms] == [36, 36, 48]
    for at, _, _ in sources:
        assert min(pixels_off(source, at) for source in found.sources) < 0.4


def test_a_standing_source_that_weakens_is_found_with_a_negative_strength(fit):
    standing = [((6, 6), -20, 1.0), ((16, 17), -20, 1.0)]
    (source,) = fit.detect(scene(sources=[*standing, ((16, 17), 42, -0.5)]), 30).sources
    assert pixels_off(source, (16, 17)) < 0.5
    assert source.strength < 0


def test_a_wide_faint_source_is_found_with_its_size():
    watch, frames = Watch((48, 48), 40, 1e-4), np.random.default_rng(0).normal(size=(75, 48, 48))
    frames[45:] += 0.7 * blob((48, 48), (20, 27), size=4)
    for time, frame in enumerate(frames):
        watch.update(frame, 1.0, time)
    (track,) = watch.tracks
    track.settle((48, 48))
    assert track.size == pytest.approx(4, abs=1)
    assert track.position == pytest.approx([20, 27], abs=1)


def test_wild_pixels_raise_no_alarm_where_they_have_been_usual():
    rng, watch = np.random.default_rng(0), Watch((20, 20), 30, 1e-4)
    frames = rng.normal(size=(60, 20, 20))
    frames += (rng.random(frames.shape) < 0.005) * rng.choice([-40, 40], frames.shape)
    assert not [a for t, frame in enumerate(frames) for a in watch.update(frame, 1.0, t).alarms]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", ["second_order", "conventional", "first_order", "transport", "wave"]
)
def test_every_model_finds_a_source_through_gaps(model):
    whole = scene(50, sources=[((7.4, 15.7), 40, 1.0)])
    cube = clouded(whole, 0.2)
    cube[:, 4:12, 12:20] = whole[:, 4:12, 12:20]
    cube[20] = np.nan
    cube = cube.drop_isel(time=25)
    found = spde2.fit(cube[:30], model, max_iterations=1).detect(cube, 30)
    assert found.alarm in (39, 40)
    assert pixels_off(found.sources[0], (7.4, 15.7)) < 1


@pytest.mark.parametrize("shape, at", [((64,), (40.3,)), ((10, 12, 14), (4, 7.5, 6))])
def test_one_and_three_axes_of_space_work(shape, at):
    cube = scene(50, shape, [(at, 40, 1.0)])
    found = spde2.fit(cube[:30], "first_order", **EVEN).detect(cube, 30, false_alarm=0.01)
    assert found.alarm == 40
    assert pixels_off(found.sources[0], at) < 0.4


def test_units_and_the_direction_of_an_axis_do_not_change_the_result(fit):
    cube = scene(sources=[NEW])
    other = (1e-9 * cube).isel(y=slice(None, None, -1))
    plain, found = (
        fit.detect(cube, 30),
        spde2.fit(other[:30], "first_order", **EVEN).detect(other, 30),
    )
    assert found.alarm == plain.alarm
    assert found.locations[0] == pytest.approx(plain.locations[0], abs=0.05)
    assert found.sources[0].strength == pytest.approx(1e-9 * plain.sources[0].strength, rel=0.05)


def test_a_cube_on_disk_gives_the_result_of_one_in_memory(fit, tmp_path):
    cube = scene(sources=[NEW])
    write_cube(cube, tmp_path / "cube.nc")
    assert fit.detect(read_cube(tmp_path / "cube.nc"), 30).alarms == fit.detect(cube, 30).alarms


def test_a_score_does_not_depend_on_later_frames(fit):
    cube = scene(sources=[NEW])
    whole, part = (fit.detect(c, 30, run_length=1000).statistic for c in (cube, cube[:43]))
    np.testing.assert_array_equal(whole[:43], part)


def test_memory_stays_constant_and_a_lasting_source_becomes_a_standing_one():
    rng, watch, sizes, verdicts = np.random.default_rng(0), Watch((12, 12), 20, 1e-6), [], []
    for time in range(400):
        source = 6 * np.sin(time / 2) * blob((12, 12), (6, 6)) * (time >= 30)
        verdicts.append(watch.update(rng.standard_normal((12, 12)) + source, 1.0, time))
        sizes.append(sum(a.nbytes for name, a in watch.state().items() if name != "numbers"))
    assert sizes[-1] == sizes[10]
    assert sum(len(v.alarms) for v in verdicts) == sum(len(v.ended) for v in verdicts) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name, delay", [("wave", 17), ("seismic", 8)])
def test_the_papers_cases_are_found_within_its_delay_and_half_a_percent(name, delay):
    cube = simulate(CASES[name], seed=7).observed
    found = spde2.fit(cube[:350]).detect(cube, start=350)
    truth = [{"x": s["x"], "y": s["y"]} for s in CASES[name]["simulate"]["anomalies"]]
    score = found.score(cube.attrs["change_step"], truth)
    assert score["delay"] <= delay
    assert max(score["location_errors"]) < 0.005 * cube.attrs["domain_size"]
    assert len(found.sources) <= 2 + score["false_alarms"]


def test_the_weakened_sources_of_the_advection_case_are_found():
    cube = simulate(CASES["advection"], seed=7).observed
    found = spde2.fit(cube[:16]).detect(cube, start=16)
    truth = [{"x": s["x"], "y": s["y"]} for s in CASES["advection"]["simulate"]["anomalies"]]
    assert found.alarm > 20
    assert max(found.score(20, truth)["location_errors"]) < 0.1
    assert [source.strength < 0 for source in found.sources] == [True, True]


@pytest.mark.slow
def test_a_loud_synthetic_source_is_found_in_real_smoke(smoke_path):
    cube = spde2.open_cube(smoke_path).load()
    age = np.maximum(np.arange(60) - 40, 0)[:, None, None]
    found = spde2.fit(cube[:30]).detect(cube + age * blob((60, 60), (30, 25), 2), 30)
    place = {dim: float(cube[dim][at]) for dim, at in zip(cube.dims[1:], (30, 25), strict=True)}
    assert found.alarm == 41
    assert found.locations[0] == pytest.approx(place, abs=0.04)


@pytest.mark.parametrize(
    "start, options, words",
    [
        (3, {}, "from 8 on"),
        (60, {}, "below 60"),
        (30.5, {}, "index of the first frame"),
        (30, {"false_alarm": 5}, "0.05 for 5%"),
        (30, {"false_alarm": float("nan")}, "probability"),
        (30, {"run_length": 0}, "number of frames"),
        (30, {"false_alarm": 0.1, "run_length": 100}, "one of them"),
        (30, {"method": "cusum"}, "matched, paper"),
        (30, {"ewma": 0.2}, "no option ewma"),
        (30, {"method": "paper", "ewma": 0}, "weight"),
        (30, {"method": "paper", "burn_in": 30}, "before start"),
    ],
)
def test_an_impossible_request_is_refused_in_words(fit, start, options, words):
    with pytest.raises(spde2.Spde2Error, match=words):
        fit.detect(scene(), start, **options)


def test_a_reference_with_too_little_data_is_refused(fit):
    cube = scene()
    cube[:21] = np.nan
    with pytest.raises(spde2.Spde2Error, match="start later"):
        fit.detect(cube, 30)
