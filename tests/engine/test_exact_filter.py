"""On complete frames the spectral filter, smoother and forecast are the dense ones."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dense import Dense, given, noise_cube
from spde2.filters import cubes

SPACING = (0.8, -1.3, 1.1)


def assert_same(result, expected):
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, rtol=1e-9, atol=1e-9, err_msg=name)


def assert_matches_dense(fit, cube):
    expected = Dense(fit, cube).run(cube)
    assert fit.loglik(cube) == pytest.approx(expected.loglik, rel=1e-11, abs=1e-9)
    assert_same(fit.filter(cube), expected.filtered)
    assert_same(fit.smooth(cube), expected.smoothed)


@pytest.mark.parametrize("shape", [(6, 6), (5, 7), (4, 5), (5, 4), (8,), (9,), (3, 4, 4), (2, 2)])
@pytest.mark.parametrize("scheme", ["exact", "euler"])
def test_second_order_matches_dense_on_even_and_odd_grids(shape, scheme):
    cube = noise_cube((11, *shape), spacing=SPACING, step=0.4)
    assert_matches_dense(given(cube, scheme=scheme), cube)


@pytest.mark.parametrize(
    ("model", "params", "options"),
    [
        ("conventional", {}, {}),
        ("conventional", {"growth_decay": 0.4}, {"growth": "ar1"}),
        ("conventional", {"decay": 0.0}, {"scheme": "euler"}),
        ("first_order", {}, {}),
        ("first_order", {"decay": 0.0}, {}),
        ("second_order", {}, {"modes": 2}),
        ("second_order", {"damping": 0.0, "decay": 0.0}, {}),
        ("second_order", {"viscosity": 0.3}, {"viscoelastic": True}),
        ("second_order", {"smoothness": 0.8}, {"spectrum": "matern"}),
        ("second_order", {"coloured_variance": 0.5, "coloured_shape": 2}, {"noise": "coloured"}),
        ("second_order", {}, {"sources": True}),
        ("second_order", {}, {"sources": True, "scheme": "euler", "modes": 2}),
        ("second_order", {"damping": 30.0, "decay": 0.0}, {"sources": True}),
        ("second_order", {"viscosity": 0.3}, {"sources": True, "viscoelastic": True}),
        ("first_order", {}, {"sources": True}),
        ("first_order", {"decay": 0.0}, {"sources": True, "scheme": "euler"}),
    ],
)
def test_every_model_and_option_matches_dense(model, params, options):
    cube = noise_cube((9, 6, 7), spacing=SPACING, step=0.4)
    assert_matches_dense(given(cube, model, params, **options), cube)


@pytest.mark.parametrize("model", ["second_order", "first_order"])
def test_uneven_steps_and_empty_frames_match_dense(model):
    cube = noise_cube((8, 4, 5)).assign_coords(time=[0, 1, 2, 2.3, 3.3, 6.1, 7.1, 8.1])
    cube[[0, 4, 7]] = np.nan
    assert_matches_dense(given(cube, model), cube)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("second_order", {}),
        ("second_order", {"scheme": "euler"}),
        ("second_order", {"sources": True}),
        ("conventional", {}),
    ],
)
def test_absent_frames_equal_empty_ones(model, options):
    cube = noise_cube((14, 4, 5), step=0.3)
    cube[4:9] = np.nan
    fit, short = given(cube, model, **options), cube.dropna("time")
    assert fit.loglik(short) == pytest.approx(fit.loglik(cube), rel=1e-12)
    assert_same(fit.smooth(short), fit.smooth(cube).sel(time=short.time))


def test_results_do_not_depend_on_chunks(monkeypatch):
    monkeypatch.setattr(cubes, "_CHUNK", 70)
    monkeypatch.setattr("spde2.numerics.spill.MEMORY", 0)
    cube = noise_cube((11, 4, 5))
    assert_matches_dense(given(cube), cube)


@pytest.mark.parametrize("sources", [False, True])
def test_forecast_is_the_dense_filter_through_empty_frames(sources):
    cube = noise_cube((10, 5, 6), step=0.4)
    fit, future = given(cube, sources=sources), slice(7, None)
    forecast = fit.forecast(cube[:7], steps=3)
    cube[future] = np.nan
    expected = Dense(fit, cube).run(cube).filtered
    spread = np.sqrt(expected["field_sd"] ** 2 + fit.params["obs_variance"])
    assert_same(forecast, {"field": expected["field"][future], "obs_sd": spread[future]})
    assert_same(forecast, {"field_sd": expected["field_sd"][future], "time": cube.time[future]})


def test_likelihood_and_states_match_statsmodels():
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    cube = noise_cube((12, 4, 3), step=0.5)
    fit = given(cube)
    dense = Dense(fit, cube)
    (g, q), size = dense.step(0.5), len(dense.prior)
    peer = KalmanSmoother(12, size, design=dense.field, obs_cov=dense.noise, transition=g,
                          selection=np.eye(size), state_cov=q, tolerance=0)  # fmt: skip
    peer.bind(cube.values.reshape(12, -1) - dense.mean)
    peer.initialize_known(np.zeros(size), dense.prior)
    result = peer.smooth()
    assert fit.loglik(cube) == pytest.approx(result.llf, abs=1e-9)
    for ours, state in ((fit.filter, result.filtered_state), (fit.smooth, result.smoothed_state)):
        assert_same(ours(cube), {"rate": (dense.rate @ state).T.reshape(cube.shape)})


def test_a_complex_field_is_two_independent_real_ones():
    real, imaginary = noise_cube((9, 4, 6), 1), noise_cube((9, 4, 6), 2)
    half = given(real)
    stored = half.to_dict()
    stored["grid"] |= {"real": False, "field_scale": half.fitted.scales.field * np.sqrt(2)}
    stored["params"] |= {"mean": [3.0, 3.0], "forcing_variance": 2.6, "obs_variance": 0.4}
    whole, cube = type(half).from_dict(stored), real + 1j * imaginary
    assert whole.loglik(cube) == pytest.approx(half.loglik(real) + half.loglik(imaginary))
    parts = half.smooth(real), half.smooth(imaginary)
    expected = {
        "rate": parts[0].rate + 1j * parts[1].rate,
        "rate_sd": np.sqrt(2) * parts[0].rate_sd,
    }
    assert_same(whole.smooth(cube), expected)


def test_likelihood_is_the_joint_gaussian_density():
    cube = noise_cube((3, 5))
    fit = given(cube)
    dense = Dense(fit, cube)
    (g, q), h, covs = dense.step(1.0), dense.field, [dense.prior]
    covs += [g @ covs[0] @ g.T + q, g @ (g @ covs[0] @ g.T + q) @ g.T + q]
    joint = np.kron(np.eye(3), dense.noise)
    for s in range(3):
        for t in range(s, 3):
            block = h @ np.linalg.matrix_power(g, t - s) @ covs[s] @ h.T
            joint[5 * t : 5 * t + 5, 5 * s : 5 * s + 5] += block
    joint = np.tril(joint) + np.tril(joint, -1).T
    expected = multivariate_normal(np.full(15, 3.0), joint).logpdf(cube.values.ravel())
    assert fit.loglik(cube) == pytest.approx(expected, abs=1e-9)


def test_sample_paths_have_the_forecasts_moments_and_follow_their_seed():
    cube = noise_cube((8, 4, 6))
    fit = given(cube)
    paths, forecast = fit.sample(cube, 3, members=600, seed=1), fit.forecast(cube, 3)
    standard = (paths - forecast.field) / forecast.field_sd
    assert float(abs(standard.mean("member")).max()) < 4.5 / np.sqrt(600)
    np.testing.assert_allclose(standard.std(["member", "y", "x"]), 1, atol=0.04)
    dense = Dense(fit, cube)
    fresh = np.sum(dense.field @ dense.step(1.0)[1] * dense.field, axis=1).mean()
    # Paths hang together in time: a step differs by far less than two independent draws do.
    errors = paths - forecast.field
    assert fresh < float((errors[:, 2] - errors[:, 1]).var()) < float(errors[:, 2].var())
    assert fit.sample(cube, 3, 2, seed=1).equals(paths[:2])
    assert not fit.sample(cube, 3, 2, seed=2).equals(paths[:2])
