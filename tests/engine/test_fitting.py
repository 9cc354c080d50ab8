"""Maximum likelihood, on data from the dense oracle's simulator."""

import numpy as np
import pytest

import spde2
from dense import SECOND_ORDER, Dense, given, noise_cube
from plumes import clouds
from spde2.data.grid import Grid
from spde2.fitting import filling
from spde2.fitting.likelihood import Likelihood, Problem, WeightedLikelihood
from spde2.models.parameters import Coding
from spde2.models.spectral import START, Spectral
from wave_records import rms
from windows import Waves

TRUE = {"damping": 0.4, "decay": 0.08, "advection": [0.1, -0.05], "obs_variance": 0.05}


def drawn(model="second_order", params=TRUE, shape=(120, 12, 14), seed=0, **options):
    like = noise_cube(shape, spacing=(0.8, -1.3), step=0.5)
    truth = given(like, model, params, **options)
    return truth, Dense(truth, like).simulate(like, seed, burn_in=100)


@pytest.fixture(scope="module")
def case():
    truth, data = drawn()
    return truth, data, spde2.fit(data.observed)


def assert_within_errors(fit, truth, names=None):
    for name in names or fit.params.keys() - {"mean"}:
        miss = (np.array(fit.params[name]) - truth.params[name]) / fit.stderr[name]
        assert np.abs(miss).max() < 4, name


def test_fit_recovers_every_parameter_within_its_standard_error(case):
    truth, _, fit = case
    assert fit.converged and fit.info["objective"] == "likelihood"
    assert_within_errors(fit, truth)
    assert fit.stderr["damping"] < 0.15 * TRUE["damping"]
    assert fit.derived["wave_speed"] == pytest.approx(np.sqrt(1.5 / 4), rel=0.05)
    np.testing.assert_allclose(fit.derived["drift"], [0.25, -0.125], atol=0.1)


@pytest.mark.slow
def test_standard_errors_are_the_spread_over_repeated_draws():
    like = noise_cube((60, 24))
    truth = given(like, params={"advection": [0.1], "obs_variance": 0.05})
    dense, scores = Dense(truth, like), []
    for seed in range(16):
        fit = spde2.fit(dense.simulate(like, seed, 50).observed, periodic=True, noise="uniform")
        for name in ("damping", "diffusion", "advection", "obs_variance"):
            miss = np.subtract(fit.params[name], truth.params[name]) / fit.stderr[name]
            scores.append(miss.item())
    assert 0.7 < np.std(scores) < 1.35


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "params", "options"),
    [
        ("first_order", {}, {}),
        ("conventional", {"growth_decay": 0.2}, {"growth": "ar1"}),
        ("second_order", {"damping": 1.5, "diffusion": 0.3}, {"scheme": "euler", "modes": 3}),
        ("second_order", {"smoothness": 1.0, "forcing_shape": 4}, {"spectrum": "matern"}),
        ("second_order", {"viscosity": 0.3}, {"viscoelastic": True}),
        ("second_order", {"coloured_variance": 0.3, "coloured_shape": 3}, {"noise": "coloured"}),
    ],
)
def test_other_models_and_options_fit_at_least_as_well_as_the_truth(model, params, options):
    truth, data = drawn(model, params, (100, 10, 10), **options)
    fit = spde2.fit(data.observed, model, **{"periodic": True, "noise": "uniform"} | options)
    known = spde2.fit(data.observed, model, **fit.info["options"],
                      fixed=truth.params | {"mean": fit.params["mean"]})  # fmt: skip
    assert fit.converged
    assert 0 < fit.info["loglik"] - known.info["loglik"] < 25
    assert_within_errors(fit, truth, ["diffusion", "advection"])


def test_a_complex_field_is_fitted():
    (truth, one), (_, other) = drawn(seed=1), drawn(seed=2)
    fit = spde2.fit(one.observed + 1j * other.observed)
    assert_within_errors(fit, truth, ["damping", "diffusion", "advection"])
    assert fit.params["obs_variance"] == pytest.approx(2 * TRUE["obs_variance"], rel=0.05)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("model", "params", "options"),
    [
        (
            "second_order",
            {"viscosity": 0.2, "smoothness": 2},
            {"viscoelastic": True, "spectrum": "matern"},
        ),
        (
            "second_order",
            {"coloured_variance": 0.3, "coloured_shape": 3},
            {"noise": "coloured", "scheme": "euler"},
        ),
        ("conventional", {"growth_decay": 0.2}, {"growth": "ar1"}),
        ("first_order", {}, {"modes": 2}),
        ("first_order", {}, {"sources": True}),
        ("second_order", {}, {"sources": True}),
    ],
)
def test_gradient_matches_finite_differences(model, params, options, weighted):
    cube = noise_cube((9, 6, 7)) - 3
    fitted = given(cube, model, params, **options).fitted
    spectral = Spectral(fitted, Grid.of(cube))
    modes, basis, values = spectral.modes, spectral.basis, cube.values.copy()
    problem = Problem(fitted.model, Coding(fitted.model.parameters, 2), {}, (6, 7))
    values[3] = np.nan
    dts, prior = np.array([START, 1, 1, 1, 0.4, 1, 2, 1, 1]), np.ones(len(modes))
    if weighted:
        trust = filling.trust(np.isfinite(values) & ~clouds(cube.shape, 0.2, 1))
        loss = WeightedLikelihood(problem, modes, basis, values, trust, dts, prior)
    else:
        loss = Likelihood(problem, modes, basis.forward(values), dts, prior)
    theta = problem.coding.encode(spectral.values)
    numeric = [
        (loss.value(theta + h) - loss.value(theta - h)) / 2e-6 for h in 1e-6 * np.eye(len(theta))
    ]
    np.testing.assert_allclose(loss(theta)[1], numeric, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0.0), (1e5, 3e7)])
def test_fit_does_not_depend_on_units_or_offset(case, gain, offset):
    _, data, fit = case
    cube = data.observed * gain + offset
    other = spde2.fit(cube.assign_coords(time=cube.time * 60, x=cube.x * 1e3 + 5, y=cube.y * 1e3))
    assert other.params["damping"] * 60 == pytest.approx(fit.params["damping"], rel=1e-4)
    assert other.derived["wave_speed"] * 0.06 == pytest.approx(fit.derived["wave_speed"], rel=1e-4)
    assert other.params["obs_variance"] / gain**2 == pytest.approx(
        fit.params["obs_variance"], rel=1e-4
    )


def test_any_parameter_can_be_held(case):
    truth, data, _ = case
    for name in SECOND_ORDER:
        fit = spde2.fit(data.observed[:20], fixed={name: truth.params[name]}, max_iterations=2)
        assert fit.params[name] == truth.params[name] and name not in fit.stderr


def test_adam_reaches_the_optimum_of_lbfgs(case):
    truth, data, _ = case
    held = {k: v for k, v in truth.params.items() if k not in ("obs_variance", "forcing_variance")}
    slow, fast = (spde2.fit(data.observed[:30], fixed=held, optimizer=o) for o in ("adam", "lbfgs"))
    assert slow.converged and slow.info["iterations"] > fast.info["iterations"]
    assert slow.info["loglik"] == pytest.approx(fast.info["loglik"], abs=0.05)


def test_a_fit_that_stops_early_says_so(case):
    fit = spde2.fit(case[1].observed, optimizer="adam", max_iterations=3)
    assert not fit.converged and "not converged" in repr(fit)


@pytest.mark.slow
def test_fit_copes_with_clouds_edges_and_uneven_times():
    truth, data = drawn(shape=(90, 20, 20))
    cube = data.observed.where(~clouds(data.field.shape, 0.25))[:, :16, :16]
    cube[10] = np.nan
    fit = spde2.fit(cube.drop_isel(time=[20, 21, 40]))
    assert fit.converged and fit.info["options"]["periodic"] is False
    assert fit.derived["wave_speed"] == pytest.approx(truth.derived["wave_speed"], rel=0.1)
    assert fit.params["obs_variance"] == pytest.approx(TRUE["obs_variance"], rel=0.2)
    ideal = spde2.fit(cube, fixed=truth.params, periodic=False)
    errors = [float(((f.filter(cube).rate - data.rate) ** 2).mean()) for f in (fit, ideal)]
    assert errors[0] < 1.1 * errors[1]


def test_a_large_cube_is_fitted_on_a_stated_subset(case, monkeypatch):
    monkeypatch.setattr("spde2.fitting.draft.EXACT_LIMIT", 60 * 12 * 14)
    cube = case[1].observed.copy()
    cube[:55] = np.nan
    fit = spde2.fit(cube)
    assert fit.info["frames"] == 60 and fit.info["subset"].startswith("time[")
    assert fit.info["time_range"][0] > 20
    assert_within_errors(fit, case[0], ["damping", "diffusion"])


def test_no_drift_beyond_what_frames_can_show_is_found():
    cube = noise_cube((12, 12, 12)) * 0.01 + np.hanning(12)[:, None] * np.hanning(12)
    fit = spde2.fit(cube, "conventional", periodic=True)
    assert np.abs(fit.derived["drift"]).max() < 1.2 * 12 / 4


@pytest.mark.slow
@pytest.mark.parametrize("cover", [0, 0.3])
def test_on_a_window_of_a_larger_field_the_fit_is_unbiased(cover):
    waves, shape = Waves(speed=0.7, damping=0.2), (40, 24, 24)
    truth = waves.movie(shape)
    cube = truth.observed.where(~clouds(shape, cover)) if cover else truth.observed
    fit = spde2.fit(cube)
    assert fit.converged and fit.info["objective"] == "likelihood"
    for name in ("damping", "diffusion", "forcing_shape", "obs_variance"):
        found, error = (np.ravel(each[name])[0] for each in (fit.params, fit.stderr))
        assert abs(found - waves.params[name]) < 3 * error < 0.4 * found, name
    differences = cube.differentiate("time") - truth.rate
    assert rms((fit.smooth(cube).rate - truth.rate) + 0 * differences) < 0.7 * rms(differences)
