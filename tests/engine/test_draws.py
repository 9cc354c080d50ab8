"""Joint draws of the past, which give an area's mean its error bar."""

import numpy as np
import pytest

import spde2
from dense import given, noise_cube
from plumes import clouds
from spde2.filters import cubes
from wave_records import rms
from windows import Exact, Waves

WAVES = Waves(speed=0.5, damping=0.3)


@pytest.mark.slow
def test_draws_have_the_exact_spread_of_an_areas_mean_and_of_its_change():
    shape = (12, 14, 14)
    cube = WAVES.movie(shape).observed.where(~clouds(shape, 0.5, life=3))
    exact, draws = Exact(WAVES, cube), WAVES.given(cube).draw(cube, 100)
    assert draws.field.dims == ("member", *cube.dims) and draws.attrs["method"] == "exact"
    means = np.eye(12)[:, :, None, None] * np.ones(shape[1:]) / 14**2
    for name in ("field", "rate"):
        values = draws[name].values
        assert rms((values.mean(axis=0) - exact.states[name]) / exact.states[f"{name}_sd"]) < 0.2
        for weights in (means, means[1:] - means[:-1]):
            ours = np.tensordot(values, weights, ([1, 2, 3], [1, 2, 3])).std(axis=0, ddof=1)
            # A hundred members give a spread to 7%.
            assert rms(np.log(ours / exact.sd_of_sums(name, weights))) < 0.14


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("second_order", {"noise": "adaptive"}),
        ("first_order", {"noise": "uniform", "sources": True, "max_iterations": 5}),
        ("transport", {}),
        ("wave", {"noise": "uniform"}),
    ],
)
def test_every_models_draws_scatter_as_its_smoother_says(model, options):
    truth = WAVES.movie((24, 16, 16))
    cube = truth.observed.where(~clouds(truth.field.shape, life=2))
    fit = spde2.fit(cube, model, **options)
    states, draws = fit.smooth(cube), fit.draw(cube, 12)
    assert set(draws) == {"field", "rate", "source"} & set(states)
    assert draws.attrs["method"] == states.attrs["method"]
    for name in draws:
        scores = (draws[name] - states[name]) / states[f"{name}_sd"]
        assert 0.8 < rms(scores) < 1.25, name
    # Errors under a cloud hang together, so a mean's is far above that of independent pixels.
    independent = np.sqrt((states.field_sd**2).sum(["y", "x"])) / 16**2
    assert rms(draws.field.mean(["y", "x"]).std("member")) > 1.5 * rms(independent)


@pytest.mark.parametrize("method", ["exact", "streaming"])
def test_draws_of_a_complex_field_scatter_in_both_parts(method):
    cube = noise_cube((8, 9, 9)) + 1j * noise_cube((8, 9, 9), 1)
    fit = given(cube, periodic=False)
    states = fit.smooth(cube, method=method)
    scores = ((fit.draw(cube, 8, method=method).field - states.field) / states.field_sd).values
    assert [rms(scores.real), rms(scores.imag)] == pytest.approx([0.5**0.5] * 2, rel=0.1)


@pytest.mark.parametrize("periodic", [True, False])
def test_draws_follow_their_seed(periodic):
    cube = noise_cube((6, 5, 4)).transpose("x", "time", "y")
    fit = given(cube.transpose("time", ...), periodic=periodic)
    draws = fit.draw(cube, 3, seed=1)
    assert draws.rate.dims == ("member", "x", "time", "y")
    assert fit.draw(cube, 2, seed=1).equals(draws.isel(member=[0, 1]))
    assert not np.isclose(fit.draw(cube, 3, seed=2).rate, draws.rate).any()
    for bad, message in (({"members": 0}, "members is 0"), ({"seed": -1}, "seed is -1")):
        with pytest.raises(spde2.Spde2Error, match=message):
            fit.draw(cube, **bad)
    with pytest.raises(spde2.Spde2Error, match="fewer members"):
        fit.draw(cube, 10**9)


@pytest.mark.slow
def test_a_draw_goes_on_smoothly_from_one_run_of_frames_to_the_next(monkeypatch):
    cube = WAVES.movie((110, 10, 10)).observed.where(lambda cube: cube.x < 6)
    fit = WAVES.given(cube)
    monkeypatch.setattr(cubes, "_CHUNK", 16 * 24**2)  # runs of about 64 frames
    errors = fit.draw(cube, 8).field - fit.smooth(cube).field
    steps = np.sqrt((errors.diff("time") ** 2).mean(["member", "y", "x"]))
    assert steps.max() < 0.5 * np.sqrt(2) * rms(errors)  # half of the step to a fresh draw
