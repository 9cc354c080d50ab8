"""Operators other than the paper's: the built-in ones, and a user's own."""

import json
import pickle
import warnings

import numpy as np
import pytest

import spde2
from dense import given, noise_cube
from operator_records import TRUTHS, of_built_in, pinned_beam, record
from spde2 import theory
from spde2.fitting.likelihood import Likelihood
from spde2.models import registry
from spde2.models.operators.built_in import BUILT_IN

# Each error is about standard normal, and this file checks some twenty: 3.5 fails one seed in 100.
STATED_ERRORS = 3.5
TORUS = {"periodic": True, "noise": "uniform"}
REST = {"damping": 0.4, "forcing_variance": 0.7, "forcing_shape": 1.3, "obs_variance": 0.2}
REST |= {"mean": 0.0}
PAPER = {"decay": 0.3, "yy": 0.9, "xx": 0.6, "xy": -0.2, "along_y": 0.05, "along_x": -0.08}


def paper_symbol(omega, decay, yy, xx, xy, along_y, along_x):
    y, x = omega
    return decay + (yy * y**2 + xx * x**2) / 2 + xy * x * y + 1j * (along_y * y + along_x * x)


def papers(name="papers", symbol=paper_symbol):
    square, push = {"length": 2, "time": -2}, {"length": 1, "time": -2, "signed": True}
    units = {"decay": {"time": -2}, "yy": square, "xx": square, "xy": square | {"signed": True}}
    return spde2.Operator(name, units | {"along_y": push, "along_x": push}, symbol)


@pytest.fixture(scope="module")
def cube():
    """Even axes have a highest wavenumber that is its own opposite, and one runs backwards."""
    cube = noise_cube((12, 6, 8))
    return cube.assign_coords(time=0.5 * np.arange(12), y=-2.0 * np.arange(6), x=0.7 * np.arange(8))


@pytest.fixture(scope="module")
def own(cube):
    return spde2.fit(cube, operator=papers(), fixed=PAPER | REST, **TORUS)


def assert_recovered(fit, truth):
    errors = {name: (fit.params[name] - value) / fit.stderr[name] for name, value in truth.items()}
    assert fit.converged and max(map(abs, errors.values())) < STATED_ERRORS, errors


@pytest.mark.parametrize("name", registry.OPERATORS)
def test_a_built_in_operator_is_recovered_within_its_stated_errors(name):
    fit = spde2.fit(of_built_in(name, (12, 14), 100, seed=1), operator=name, **TORUS)
    assert_recovered(fit, TRUTHS[name][1])
    # Errors that were vast would hold anything. 16,800 values pin the first parameter to a few %.
    first, value = next(iter(TRUTHS[name][1].items()))
    assert fit.stderr[first] < 0.1 * value
    assert tuple(BUILT_IN) == registry.OPERATORS


@pytest.mark.slow
def test_a_beam_is_recovered_in_a_window_with_a_gap():
    """Its long waves stand as a large bend, which the padding must not close with a kink."""
    cube = of_built_in("beam", (200,), 100, seed=1)[:, :24].copy()
    cube[40:50, 5:9] = np.nan
    fit = spde2.fit(cube, operator="beam", periodic=False, noise="uniform")
    assert_recovered(fit, TRUTHS["beam"][1])


def test_an_approximate_likelihood_on_a_window_is_owned_up_to():
    with pytest.warns(UserWarning, match="approximate likelihood"):
        options = {"periodic": False, "noise": "adaptive", "max_iterations": 1}
        spde2.fit(pinned_beam(12, 20, seed=1), operator="beam", **options)


def test_signed_parameters_are_recovered_from_starts_that_are_far_off():
    def symbol(omega, decay, diffusion, stiffness, advection):
        k = np.abs(omega[0])
        return decay + diffusion * k**2 + stiffness * k**4 + 1j * advection * omega[0]

    truth = {"decay": 2.0, "diffusion": -1.0, "stiffness": 0.5, "advection": -0.2}
    units = {
        "decay": {"time": -2, "start": 1e4},
        "diffusion": {"length": 2, "time": -2, "start": 50, "signed": True},
        "stiffness": {"length": 4, "time": -2, "start": [1e-5, 1e3]},
        "advection": {"length": 1, "time": -2, "signed": True},
    }
    derived = {"wave_speed": {"length": 1, "time": -1, "value": lambda decay: decay**0.5}}
    cube = record(lambda omega: symbol(omega, **truth), 0.6, (32,), 150, seed=2)
    fit = spde2.fit(cube, operator=spde2.Operator("buckled", units, symbol, derived), **TORUS)
    assert_recovered(fit, truth)
    assert fit.units["stiffness"] == "m4 s-2" and fit.derived["stationary"]
    assert "buckled" in repr(fit) and "wave_speed" in repr(fit)


def test_a_fractional_fit_does_not_depend_on_the_units_of_the_axes():
    cube = of_built_in("fractional", (32,), 100, seed=3)
    other = cube.assign_coords(x=cube.x * 1000, time=cube.time / 60)
    one, two = (spde2.fit(each, operator="fractional", **TORUS) for each in (cube, other))
    power = one.params["power"]
    # The searches differ by rounding alone; the Hessian, from differences, shows that more.
    assert two.params["power"] == pytest.approx(power, rel=1e-5)
    assert two.stderr["power"] == pytest.approx(one.stderr["power"], rel=1e-3)
    expected = one.params["coefficient"] * 1000**power * 60**2
    assert two.params["coefficient"] == pytest.approx(expected, rel=1e-4)
    # log κ gains p log 1000, so by the triangle inequality its error is within the old of p's.
    old, new = (each.stderr["coefficient"] / each.params["coefficient"] for each in (one, two))
    assert abs(new - one.stderr["power"] * np.log(1000)) <= old
    assert one.units["coefficient"] == "m^power s-2"
    with pytest.raises(spde2.Spde2Error, match="fix that too"):
        spde2.fit(cube, operator="fractional", fixed={"coefficient": 6})


def test_the_telegraph_gives_back_its_circuit(cube):
    inductance, capacitance, resistance, conductance = 2.0, 0.5, 0.6, 0.05
    line = theory.telegrapher(inductance, capacitance, resistance, conductance)
    fixed = REST | {"speed": 1.0, "decay": line.decay, "damping": line.damping}
    derived = spde2.fit(cube, operator="telegraph", fixed=fixed, **TORUS).derived
    expected = {"lc": 1.0, "rc_plus_lg": 0.4, "rg": 0.03, "faster_loss": 0.3, "slower_loss": 0.1}
    assert {name: derived[name] for name in expected} == pytest.approx(expected)
    no_circuit = spde2.fit(cube, operator="telegraph", fixed=fixed | {"decay": 1}, **TORUS)
    assert "faster_loss" not in no_circuit.derived


@pytest.mark.parametrize("options", [{}, {"periodic": False}, {"sources": True}], ids=str)
def test_the_papers_operator_rewritten_is_the_papers_model(cube, options):
    rest = REST | {"source_variance": 0.7, "source_shape": 1.2, "source_time": 9.0}
    rest = rest if "sources" in options else REST
    same = {"decay": 0.3, "diffusion": [[0.9, -0.2], [-0.2, 0.6]], "advection": [0.05, -0.08]}
    theirs = spde2.fit(cube, fixed=same | rest, **TORUS | options)
    ours = spde2.fit(cube, operator=papers(), fixed=PAPER | rest, **TORUS | options)
    # The ways to λ differ by rounding. With edges the filter's solver works in that noise too.
    assert ours.loglik(cube) == pytest.approx(theirs.loglik(cube), rel=1e-8)
    gappy = cube.where((cube.x > 1) | (cube.time < 3))
    for verb in ("smooth", "draw", "forecast", "simulate"):
        a, b = (getattr(each, verb)(gappy).field for each in (ours, theirs))
        np.testing.assert_allclose(a, b, atol=1e-5, err_msg=verb)


def test_the_gradient_is_the_likelihoods_slope(cube, monkeypatch):
    calls, call = [], Likelihood.__call__
    monkeypatch.setattr(Likelihood, "__call__", lambda *pair: calls.append(pair) or call(*pair))
    spde2.fit(cube, operator=papers(), fixed=REST, max_iterations=1, **TORUS)
    likelihood, theta = calls[0]
    steps = 1e-5 * np.eye(len(theta))
    slopes = [(likelihood.value(theta + h) - likelihood.value(theta - h)) / 2e-5 for h in steps]
    # Differences of a loss of some hundreds round to 1e-8, and are truncated at about 1e-9.
    np.testing.assert_allclose(call(likelihood, theta)[1], slopes, rtol=1e-6, atol=1e-6)


def test_the_theory_follows_from_the_symbol(own):
    ours, u = theory.with_operator(own.operator, own.params), np.array([[0.3, -1.0], [2.0, 0.5]])
    diffusion, push = np.array([[0.9, -0.2], [-0.2, 0.6]]), np.array([0.05, -0.08])
    theirs = theory.Process(0.4, 0.3, diffusion, push, 1.3 * np.eye(2))
    for a, b in ((ours, theirs), (theory.overdamped(ours, 9), theory.overdamped(theirs, 9))):
        np.testing.assert_allclose(*(theory.mode_covariance(each, u, 0.7) for each in (a, b)))
    assert theory.is_stationary(ours)
    assert not theory.is_stationary(theory.with_operator(papers(), own.params | {"damping": 0.05}))
    beam = theory.with_operator("beam", {"damping": 1, "stiffness": 2})
    assert theory.eigenvalue(beam, [3.0]) == 162 and not theory.is_stationary(beam)


@pytest.mark.parametrize(
    ("symbol", "message"),
    [
        (lambda w, c: -c * (w**2).sum(axis=0), "unstable at ω = .*check the signs"),
        (lambda w, c: 1j * c * w[0], "unstable"),
        (lambda w, c: c / (w**2).sum(axis=0), r"not finite at ω = \(0, 0\)"),
        (lambda w, c: c * w**2, "one value for each column"),
        (lambda w, c: c * np.linalg.norm(w), r"shape \(\)"),
        (lambda w, c: c * np.sum(w**2) + w[0] ** 2, "mixes wavenumbers"),
        (lambda w, c: c * np.exp(w[0]), "symmetry.*1j"),
        (lambda w, c: c * w[2], "raised IndexError"),
        (lambda w, speed: w[0], "raised TypeError.*given omega, c"),
        (lambda w, c: None, "return numbers"),
    ],
)
def test_a_bad_symbol_is_refused_with_its_cure(cube, symbol, message):
    with pytest.raises(spde2.Spde2Error, match=message):
        spde2.fit(cube, operator=spde2.Operator("bad", {"c": {"time": -2}}, symbol))


def test_a_fit_refuses_a_finer_grid_on_which_it_is_unstable(cube):
    arch = spde2.Operator("arch", {}, lambda omega: 30 - (omega**2).sum(axis=0))
    with pytest.warns(UserWarning, match="powers of length and time"):
        fit = spde2.fit(cube, operator=arch, fixed=REST, **TORUS)
    with pytest.raises(spde2.Spde2Error, match="unstable"):
        fit.filter(cube.assign_coords(x=cube.x / 2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": "../mine"}, "give a word"),
        ({"parameters": ["c"]}, "give a dict"),
        ({"parameters": {"c": 1.0}}, "give a dict"),
        ({"parameters": {"wave speed": {}}}, "that Python allows"),
        ({"parameters": {"damping": {}}}, "model's own name"),
        ({"parameters": {"c": {"lenght": 1}}}, "choose from length"),
        ({"parameters": {"c": {"time": "s"}}}, "give a power"),
        ({"parameters": {"c": {"length": "c"}}}, "parameter without units"),
        ({"parameters": {"c": {"start": np.nan}}}, "finite number"),
        ({"parameters": {"c": {"start": -1}}}, "signed=True"),
        ({"symbol": 2}, "give a function"),
        ({"derived": {"c": {"value": lambda c: c}}}, "rename one"),
        ({"derived": {"d": {"value": lambda e: e}}}, "some of c, damping"),
    ],
)
def test_a_bad_definition_is_refused_with_its_cure(change, message):
    with pytest.raises(spde2.Spde2Error, match=message):
        spde2.Operator(**{"name": "mine", "parameters": {"c": {}}, "symbol": abs} | change)


def test_no_operator_may_take_a_name_of_the_models(cube):
    options = {"viscoelastic": True, "spectrum": "matern", "noise": "coloured", "sources": True}
    more = dict.fromkeys(["viscosity", "smoothness", "coloured_variance", "coloured_shape"], 1)
    for name in given(cube, params=more, **options).params.keys() - {
        "decay",
        "diffusion",
        "advection",
    }:
        with pytest.raises(spde2.Spde2Error, match="own name"):
            spde2.Operator("mine", {name: {}}, abs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"operator": "plate"}, "choose from beam"),
        ({"operator": "absent.py"}, "no file absent.py"),
        ({"operator": "beam", "model": "first_order"}, "use second_order"),
        ({"operator": "beam", "fixed": {"diffusion": 1}}, "choose from damping, stiffness"),
    ],
)
def test_a_bad_request_is_refused_with_its_cure(cube, options, message):
    with pytest.raises(spde2.Spde2Error, match=message):
        spde2.fit(cube, **options)


def test_a_stored_fit_opens_with_its_own_operator_and_no_other(cube, own, tmp_path):
    own.save(path := tmp_path / "params.json")
    assert spde2.load(path, operator=papers()).filter(cube).identical(own.filter(cube))
    doubled = papers(symbol=lambda omega, **values: 2 * paper_symbol(omega, **values))
    for operator, message in (
        (None, "give it again"),
        ("beam", "built-in beam was given"),
        (papers("other"), "other was given"),
        (spde2.Operator("papers", {}, abs), "other parameters"),
        (doubled, "another symbol"),
    ):
        with pytest.raises(spde2.Spde2Error, match=message):
            spde2.load(path, operator=operator)
    with pytest.raises(spde2.Spde2Error, match="without an operator"):
        spde2.Fit.from_dict(given(cube).to_dict(), operator="beam")


def test_a_users_operator_is_not_taken_for_the_built_in_of_its_name(cube):
    mine = spde2.Operator(
        "beam", {"stiffness": {"length": 4, "time": -2}}, lambda w, stiffness: stiffness * w[0] ** 4
    )
    fixed = REST | {"stiffness": 0.1}
    ours, theirs = (spde2.fit(cube, operator=each, fixed=fixed, **TORUS) for each in (mine, "beam"))
    for fit, operator in ((ours, None), (ours, "beam"), (theirs, mine)):
        with pytest.raises(spde2.Spde2Error, match="was fitted with"):
            spde2.Fit.from_dict(fit.to_dict(), operator=operator)
    again = spde2.Fit.from_dict(pickle.loads(pickle.dumps(theirs)).to_dict())
    assert again.loglik(cube) == theirs.loglik(cube) != ours.loglik(cube)


@pytest.mark.parametrize("built_in", [True, False])
def test_opening_a_fit_runs_no_file_that_it_names(own, tmp_path, built_in):
    (file := tmp_path / "named.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    stored = own.to_dict()
    stored["operator"] |= {"name": str(file), "built_in": built_in}
    (tmp_path / "params.json").write_text(json.dumps(stored))
    with pytest.raises(spde2.Spde2Error):
        spde2.load(tmp_path / "params.json")
    assert not (tmp_path / "ran").exists()


def test_a_monitor_continues_once_it_is_given_the_operator_again(cube, own, tmp_path):
    with warnings.catch_warnings(action="error"), spde2.Monitor(own, tmp_path) as monitor:
        monitor.update(cube[:4])
    with pytest.raises(spde2.Spde2Error, match="give it again"):
        spde2.Monitor(None, tmp_path)
    with pytest.raises(spde2.Spde2Error, match="another fit"):
        spde2.Monitor(given(cube), tmp_path)
    for fit, options in ((own, {}), (None, {"operator": papers()})):
        with spde2.Monitor(fit, tmp_path, **options) as monitor:
            assert monitor.frames == 4
