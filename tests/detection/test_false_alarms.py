import numpy as np
import pytest
from scipy import signal, special, stats

from detection.scenes import blob, clouded, scene
from spde2.detection import blobs, pulses
from spde2.detection.threshold import TAIL_EDGES, simulated_threshold, tail_factor
from spde2.detection.watch import Watch


def raises_alarm(innovations, start, false_alarm):
    span = len(innovations) - start
    watch = Watch(innovations.shape[1:], start, -np.log1p(-false_alarm) / span, span)
    return any(watch.update(frame, 1.0, t).alarms for t, frame in enumerate(innovations))


def dense(shape, size):
    """Every blob of one size, as (blob, pixel)."""
    family = blobs.Blobs(shape, size)
    impulses = np.eye(np.prod(shape), dtype=np.float32).reshape(-1, *shape)
    return np.array([family.match(impulse) for impulse in impulses]).T


@pytest.mark.parametrize("shape", [(21,), (9, 20), (1, 12), (4, 5, 6)])
def test_every_blob_has_unit_length_and_cover_is_its_share_on_the_pixels_used(shape):
    used = (np.random.default_rng(0).random(shape) < 0.6).astype(np.float32)
    for size in blobs.sizes_for(shape):
        squares = dense(shape, size) ** 2
        np.testing.assert_allclose(squares.sum(axis=1), 1, rtol=1e-4)
        cover = blobs.Blobs(shape, size).cover(used)
        np.testing.assert_allclose(cover, squares @ used.ravel(), atol=1e-4)


def test_simulated_threshold_is_the_quantile_that_brute_force_finds():
    shape, scales, span, runs = (40,), (0, 1, 2, 4), 20, 3000
    space = np.vstack([dense(shape, size) for size in blobs.sizes_for(shape)])
    noise = np.random.default_rng(1).standard_normal((runs, 30 + span, *shape)) @ space.T
    highest = np.zeros(runs)
    for scale in scales:
        match = signal.lfilter([pulses.gain(scale)], np.poly([pulses.pole(scale)] * 2), noise, 1)
        highest = np.maximum(highest, np.abs(match[:, 30:]).max(axis=(1, 2)))
    threshold = simulated_threshold(shape, scales, -np.log(0.95) / span, span)
    assert 0.037 < np.mean(highest > threshold) < 0.063


def white(rng, shape):
    return rng.standard_normal(shape)


def heavy_tailed(rng, shape):
    return rng.standard_t(3, shape)


def noisy_land(rng, shape):
    return white(rng, shape) * np.where(np.indices(shape)[1] < 7, 8, 1)


def standing_sources(rng, shape):
    beat = np.sin(np.arange(shape[0]))[:, None, None]
    return white(rng, shape) + 20 * blob(shape[1:], (5, 5)) + 8 * beat * blob(shape[1:], (14, 12))


def holes(rng, shape):
    return np.where(np.repeat(rng.random((shape[0], 4, 4)), 5, 1).repeat(5, 2) < 0.3, np.nan, 1) * (
        white(rng, shape)
    )


@pytest.mark.slow
@pytest.mark.parametrize("draw", [white, heavy_tailed, noisy_land, standing_sources, holes])
def test_false_alarms_come_at_about_the_stated_rate(draw):
    rng, runs, stated = np.random.default_rng(2), 100, 0.2
    alarms = sum(raises_alarm(draw(rng, (40, 20, 20)), 26, stated) for _ in range(runs))
    assert stats.binom.ppf(0.001, runs, stated / 2) < alarms < stats.binom.ppf(0.999, runs, stated)


@pytest.mark.slow
def test_the_edges_of_clouds_over_a_standing_source_raise_no_more_alarms(fit):
    standing = [((6, 6), -20, 0.5), ((17, 15), -20, 0.5)]
    cubes = (clouded(scene(sources=standing, seed=seed), seed=seed) for seed in range(15))
    assert sum(fit.detect(cube, 35).alarm is not None for cube in cubes) <= 3


def test_held_out_scores_raise_the_threshold_only_if_their_tail_is_heavy():
    rng, edges = np.random.default_rng(3), np.append(TAIL_EDGES, np.inf)
    normal, laplace = (
        tail_factor(np.histogram(np.abs(scores), edges)[0], scores.size, 1.0, 5.0)
        for scores in (rng.standard_normal(10**5), rng.laplace(size=10**5))
    )
    assert normal == 1
    assert 5 * laplace == pytest.approx(-np.log(2 * special.ndtr(-5)), rel=0.2)


def test_a_run_length_sets_the_threshold_of_the_same_rate_a_frame(fit):
    cube = scene(130)
    by_span = fit.detect(cube, 30, false_alarm=1 - np.exp(-100 / 500)).threshold
    assert fit.detect(cube, 30, run_length=500).threshold == pytest.approx(by_span, abs=0.01)
    assert fit.detect(cube, 30, run_length=50_000).threshold > by_span + 0.5
