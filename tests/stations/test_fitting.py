"""Fitting synthetic networks: the likelihood, the parameters, the scale and awkward records."""

import numpy as np
import pandas as pd
import pytest
from autograd import grad
from scipy import integrate, stats

import networks
import spde2
from spde2.models.base import Options
from spde2.models.network import Lattice
from spde2.models.scale import Gaussian, Scale
from spde2.models.second_order import SecondOrder
from spde2.stations import cycles, scaling, search, tiles
from spde2.stations.estimate import Estimation, Point


@pytest.mark.slow
def test_a_second_order_fields_parameters_are_recovered_and_its_rates_intervals_hold():
    rng = np.random.default_rng(0)
    positions = rng.uniform(0, 32, (40, 2))
    field, rate = networks.second_order(positions, 150, rng, 1.0, 0.4, 0.05, 25, (0.3, -0.4))
    noise = 0.2 * field.std()
    values = field + noise * rng.standard_normal(field.shape) + noise * rng.standard_normal(40)
    stations = networks.network(np.where(rng.random(field.shape) < 0.1, np.nan, values), positions)
    fit = spde2.fit(stations)
    true = {"damping": 0.4, "decay": 0.05, "diffusion": 2 * np.eye(2), "advection": [0.12, -0.16]}
    true |= {"forcing_variance": 1, "forcing_shape": 25 * np.eye(2), "obs_variance": noise**2}
    for name, value in true.items():
        errors = np.array(fit.stderr[name])
        # Bonferroni's bound for 12 numbers at 1%; and errors small enough to mean something.
        assert np.all(abs(np.subtract(fit.params[name], value)) < 3.3 * errors), name
        assert errors.max() < 0.35 * np.abs(value).max(), name
    states = fit.smooth(stations)
    assert 0.85 < (abs(states.rate - rate) < 1.645 * states.rate_sd).mean() < 0.95
    # The best estimate must beat differences, even those of the record without its gaps.
    assert (states.rate - rate).std() < (np.gradient(values, axis=0) - rate).std()


def test_the_likelihoods_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    cells, values = rng.uniform(-1, 1, (5, 2)), rng.standard_normal((20, 5))
    model = SecondOrder(Options(stations=True), 2)
    found = Estimation(
        model, {}, cells, rng.random(5), values, np.ones((20, 5, 1)), np.zeros(1, bool)
    )
    found.modes, size = Lattice((2.0, 2.0), 2.0, 4.0).modes, len(found.anchor)
    start, direction = 0.5 * rng.standard_normal((2, size + 10))

    def loss(z):
        return found.loss(Point(z[:size], z[size:].reshape(2, 5)))

    found.fill(Point(start[:size], start[size:].reshape(2, 5)))
    slope = (loss(start + 1e-5 * direction) - loss(start - 1e-5 * direction)) / 2e-5
    assert grad(loss)(start) @ direction == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "bend"),
    [
        ("linear", lambda z: z + 5),
        ("sqrt", lambda z: (z + 2.5) ** 2),
        ("log", np.exp),
        ("linear", lambda z: z),
    ],
)
def test_the_scale_is_the_one_on_which_the_field_is_gaussian(name, bend):
    stations = networks.weather(20, 200, seed=2)
    cells = np.column_stack([stations.y, stations.x])
    assert scaling.chosen(None, bend(stations.values - 10), cells).name == name


@pytest.mark.parametrize("name", ["sqrt", "log"])
def test_a_bent_scale_takes_any_value_there_and_back_with_the_right_moments(name):
    scale, y = Scale(name, 10.0, 0.5, 400.0), np.array([-30, 0, 0.7, 10, 90, 1e6])
    np.testing.assert_allclose(scale.inverse(scale.forward(y)), y, atol=1e-9)
    np.testing.assert_allclose(
        scale.forward(y + 1e-4) - scale.forward(y), 1e-4 * scale.slope(y), rtol=1e-3
    )
    z = Gaussian(*np.array([[14.0], [2.0], [9.0], [4.0], [3.0]]))
    found = scale.moments(z, np.array([7.0]))
    mean = integrate.quad(lambda v: scale.inverse(v) * stats.norm.pdf(v, 14, 4), -20, 50)[0]
    assert found.field[0] == pytest.approx(mean, rel=1e-4)
    field, rate = np.random.default_rng(0).multivariate_normal([14, 2], [[9, 3], [3, 4]], 100_000).T
    moved = (scale.mean(field + 1e-6 * rate, 7.0) - scale.mean(field, 7.0)) / 1e-6
    drawn = [scale.mean(field, 7.0).var(), moved.mean(), moved.var()]
    # Monte Carlo errors are under 1%.
    np.testing.assert_allclose(
        np.ravel([found.field_variance, found.rate, found.rate_variance]), drawn, rtol=0.03
    )


def test_skewed_values_come_back_in_their_own_units_with_skewed_intervals(weather):
    values = np.exp(weather - 10)
    hidden = (values.time // 6 + np.arange(12) * values.station.notnull()) % 5 == 0
    fit = spde2.fit(values.where(~hidden))
    states, truth = fit.smooth(values.where(~hidden)), values.where(hidden)
    assert fit.info["scale"] == "log" and states.obs_low.min() >= 0
    assert (states.obs_high - states.field).mean() > 1.2 * (states.field - states.obs_low).mean()
    # About 130 values in runs of six.
    assert ((states.obs_low <= truth) & (truth <= states.obs_high)).sum() / truth.count() > 0.78
    assert float(states.field.where(truth.notnull()).mean() / truth.mean()) == pytest.approx(
        1, abs=0.2
    )


def test_a_fit_does_not_depend_on_units_or_on_where_the_origin_is(fit, weather):
    moved = (1e3 * weather - 7e4).assign_coords(
        x=weather.x * 1e3 + 5e5, y=weather.y * 1e3, time=weather.time * 60
    )
    states, found = fit.smooth(weather), spde2.fit(moved).smooth(moved)
    # Rounding may change where a search stops, by far less than the spread.
    assert abs(((found.field.values + 7e4) / 1e3 - states.field) / states.field_sd).max() < 0.05
    assert abs((found.rate.values * 0.06 - states.rate) / states.rate_sd).max() < 0.05


def test_layers_can_be_fixed_at_nothing(weather):
    names = ("local", "site", "slow", "error", "lasting", "offset")
    fit = spde2.fit(weather[:20], "first_order", fixed={f"{name}_variance": 0 for name in names})
    states = fit.smooth(weather[:20])
    assert (
        abs(states.departure).max() < 1e-6 and (states.field - weather).std() < 0.5 * weather.std()
    )


def test_each_stations_own_daily_cycle_is_found_and_the_weather_is_not_taken_for_one():
    hours = pd.date_range("2020-01-01", periods=240, freq="h")
    stations, rng = networks.weather(20, 240, times=hours), np.random.default_rng(0)
    names, true = cycles.resolved(stations, 3600.0), rng.standard_normal(20)
    assert cycles.own_amplitudes(names, stations.values, stations.time) == {}
    values = stations.values + np.sin(2 * np.pi * np.arange(240) / 24)[:, None] * true
    found = cycles.own_amplitudes(names, values, stations.time)
    assert set(found) == {"daily_cycle_cos", "daily_cycle_sin"}
    # Ten days of weather of unit variance, with a memory of some hours, leave about 0.2.
    assert np.std(found["daily_cycle_sin"] - true) < 0.3 > np.std(found["daily_cycle_cos"])


def test_a_fit_whose_last_step_widens_the_margin_is_saved(weather, monkeypatch, tmp_path):
    monkeypatch.setattr(search, "_CLEAR", -np.inf)
    monkeypatch.setattr(search, "_CONVERGED", -np.inf)  # so that there is a second step
    fit = spde2.fit(weather[:20], "first_order", max_iterations=2)
    lattice = fit.fitted.network.lattice
    assert lattice.margin == pytest.approx(1.5 * max(lattice.window))
    fit.save(tmp_path / "params.json")
    assert spde2.load(tmp_path / "params.json").converged is fit.converged


def stuck(stations):
    return stations.where(stations.station != "s3", 9.0)


def on_a_line(stations):
    return stations.assign_coords(y=stations.y * 0)


def paused(stations):
    return stations.assign_coords(time=stations.time + 1e5 * (stations.time > 30))


def sparse(stations):
    return stations.where((stations.time + np.arange(12) * stations.station.notnull()) % 3 == 0)


@pytest.mark.slow
@pytest.mark.parametrize("spoil", [stuck, on_a_line, paused, sparse])
def test_an_awkward_record_is_smoothed_to_near_its_values(weather, spoil):
    stations = spoil(weather)
    states = spde2.fit(stations).smooth(stations)
    assert all(np.isfinite(each).all() for each in states.data_vars.values())
    # The noise is 0.2, and the field's spread is 1.
    assert (states.field - stations).std() < 0.4 and states.field_sd.max() < 2


@pytest.mark.slow
def test_a_network_that_is_fitted_in_blocks_gives_about_the_same_noise(monkeypatch):
    monkeypatch.setattr(tiles, "WHOLE", 20)
    monkeypatch.setattr(tiles, "_CORE", 12)
    fit = spde2.fit(networks.weather(24, 100), "second_order")
    assert abs(fit.params["obs_variance"] - 0.04) < 3 * fit.stderr["obs_variance"] < 0.03
