"""The stations' filter and smoother against one dense Gaussian over all times and places."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr

import networks
import spde2
from spde2.stations import kalman, traits

TIMES = np.array([0, 1, 2, 3.5, 4.5, 5.5, 9, 10, 11, 12])  # the last two are forecast
COUNT, SEEN = 7, 8
VALUES = {
    "damping": 0.4,
    "decay": 0.2,
    "forcing_variance": 30.0,
    "obs_variance": 0.05,
    "local_variance": 0.3,
    "local_range": 6.0,
    "local_time": 1.5,
    "local_damping": 0.7,
    "site_variance": 0.06,
    "slow_variance": 0.2,
    "slow_range": 12.0,
    "slow_time": 9.0,
    "error_variance": 0.04,
    "lasting_variance": 0.25,
    "lasting_range": 9.0,
    "offset_variance": 0.1,
    "elevation_share": 0.3,
    "mean": 2.0,
}
MATRICES = {
    "diffusion": np.array([[3.0, 0.5], [0.5, 2.0]]),
    "forcing_shape": np.array([[20.0, -3], [-3, 12]]),
}


@dataclass
class Case:
    fit: spde2.Fit
    stations: xr.DataArray
    places: dict
    whole: np.ndarray  # the covariance at the stations, and then at the places
    values: np.ndarray
    noise: np.ndarray

    def given(self, frames=SEEN):
        """The mean, the standard deviation and the covariance given the first frames."""
        values = np.where(np.arange(len(TIMES))[:, None] < frames, self.values - 2, np.nan)
        mean, covariance, _ = networks.conditional(self.whole, values, self.noise)
        return (
            mean + np.reshape([2, 0], (2, 1, 1)),
            np.sqrt(covariance.diagonal()).reshape(mean.shape),
            covariance,
        )


@pytest.fixture(
    scope="module", params=[("second_order", 2), ("first_order", 2), ("second_order", 1)]
)
def case(request):
    """Two stations share a place, one starts late, one has no values, and one frame is empty."""
    (model, ndim), rng = request.param, np.random.default_rng(1)
    positions = rng.uniform(0, 30, (COUNT + 3, ndim))
    positions[1], positions[COUNT:] = positions[0], positions[[2, 3, 4]] / 2 + positions[5] / 2
    elevation = np.where(np.isin(np.arange(COUNT + 3), [3, COUNT]), np.nan, rng.random(COUNT + 3))
    values = np.full((len(TIMES), COUNT + 3), np.nan)
    values[:SEEN, : COUNT - 1] = 2 + rng.standard_normal((SEEN, COUNT - 1))
    values[:3, 2] = values[4] = values[6, 0] = np.nan
    heights = {"elevation": ("station", elevation[:COUNT])}
    stations = networks.network(values[:SEEN, :COUNT], positions[:COUNT], TIMES[:SEEN], **heights)
    fixed = VALUES | {name: each[:ndim, :ndim] for name, each in MATRICES.items()}
    fixed = {k: v for k, v in fixed.items() if model == "second_order" or "damping" not in k}
    fixed["advection"] = [0.2, -0.3][:ndim]
    fitted = spde2.fit(
        stations.fillna(stations.mean("time")), model, fixed=fixed, scale="linear"
    ).fitted
    own = {name: list(rng.uniform(0.6, 1.6, COUNT - 1)) for name in ("gain", "noise")}
    network = replace(fitted.network, traits=own, variograms={"gain": [2.0, 0.2]})
    fit = spde2.Fit(replace(fitted, network=network, effects={}))
    labels = [*stations.station.values, "", "", ""]
    sites = traits.Traits(network, positions, elevation, labels).sites
    assert np.allclose(sites.gain[: COUNT - 1], own["gain"]) and np.ptp(sites.gain[COUNT:]) > 0.01
    is_station = np.arange(COUNT + 3) < COUNT - 1
    whole = networks.covariance(fit, positions, sites.gain, sites.height, is_station, TIMES)
    places = dict(zip("yx"[-ndim:], positions[COUNT:].T, strict=True))
    places["elevation"] = elevation[COUNT:]
    return Case(fit, stations, places, whole, values, 0.05 * sites.noise)


def assert_same(found, mean, sd, names=("field", "rate")):
    for k, name in enumerate(names):
        np.testing.assert_allclose(found[name], mean[k], rtol=0, atol=1e-9)
        np.testing.assert_allclose(found[f"{name}_sd"], sd[k], rtol=0, atol=1e-9)


def test_the_smoother_matches_at_the_stations_and_at_other_places(case):
    mean, sd, _ = case.given()
    assert_same(case.fit.smooth(case.stations), mean[:, :SEEN, :COUNT], sd[:, :SEEN, :COUNT])
    elsewhere = case.fit.smooth(case.stations, at=case.places)
    assert_same(elsewhere, mean[:, :SEEN, COUNT:], sd[:, :SEEN, COUNT:])


def test_the_smoother_is_the_same_in_stretches_and_at_more_places_than_it_has_states(
    case, monkeypatch
):
    mean, sd, _ = case.given()
    monkeypatch.setattr(kalman, "_KEPT", 1)
    many = {name: np.tile(each, 60) for name, each in case.places.items()}
    found = case.fit.smooth(case.stations, at=many).isel(place=slice(3))
    assert_same(found, mean[:, :SEEN, COUNT:], sd[:, :SEEN, COUNT:])


def test_the_filter_and_its_innovations_match(case):
    found, elsewhere = (case.fit.filter(case.stations, at=at) for at in (None, case.places))
    for t in range(3, SEEN):  # once the late station has reported
        mean, sd, _ = case.given(t + 1)
        assert_same(found.isel(time=t), mean[:, t, :COUNT], sd[:, t, :COUNT])
        assert_same(elsewhere.isel(time=t), mean[:, t, COUNT:], sd[:, t, COUNT:])
        surprise = case.values[t, :COUNT] - case.given(t)[0][0, t, :COUNT]
        np.testing.assert_allclose(found.innovation[t], surprise, rtol=0, atol=1e-9)


def test_forecasts_and_the_interval_of_a_measurement_match(case):
    mean, sd, _ = case.given()
    found = case.fit.forecast(case.stations, 2)
    assert_same(found, mean[:, SEEN:, :COUNT], sd[:, SEEN:, :COUNT], ["field"])
    own = (np.arange(COUNT) == COUNT - 1) * (0.06 + 0.04 + 0.1)  # of the station with no values
    spread = np.sqrt(sd[0, SEEN:, :COUNT] ** 2 + case.noise[:COUNT] + own)
    np.testing.assert_allclose(found.obs_sd, spread, rtol=1e-9)
    np.testing.assert_allclose(found.obs_high - found.field, 1.6448536269514722 * spread, rtol=1e-9)


def test_the_likelihood_matches(case):
    density = networks.conditional(case.whole, case.values - 2, case.noise)[2]
    assert case.fit.loglik(case.stations) == pytest.approx(density, abs=1e-9)


def test_a_stations_departure_is_its_difference_from_a_place_in_the_same_spot(case):
    even = {name: [1.0] * (COUNT - 1) for name in ("gain", "noise")}
    fit = spde2.Fit(replace(case.fit.fitted, network=replace(case.fit.fitted.network, traits=even)))
    own, spots = fit.smooth(case.stations), fit.smooth(case.stations, at=case.stations)
    known = case.stations.elevation.notnull()  # an unknown height is the station's own too
    difference = (own.field - spots.field - own.departure).where(known, 0)
    assert abs(own.departure).max() > 0.1 and abs(difference).max() < 1e-9


def test_draws_and_future_paths_have_the_joint_covariance(case):
    members, (mean, sd, covariance) = 3000, case.given()
    index = np.arange(mean.size).reshape(mean.shape)
    drawn = [case.fit.draw(case.stations, members, at=at) for at in (None, case.places)]
    paths = case.fit.sample(case.stations, 2, members, at=case.places)
    for found, where in (
        (np.stack([drawn[0].field, drawn[0].rate], 1), index[:, :SEEN, :COUNT]),
        (np.stack([drawn[1].field, drawn[1].rate], 1), index[:, :SEEN, COUNT:]),
        (paths.values, index[0, SEEN:, COUNT:]),
    ):
        where, size = where.ravel(), sd.ravel()[where.ravel()]
        scores = (found.reshape(members, -1) - mean.ravel()[where]) / size
        expected = covariance[np.ix_(where, where)] / np.outer(size, size)
        # Five standard errors of a mean square, which has the largest.
        assert np.abs(scores.T @ scores / members - expected).max() < 5 * np.sqrt(2 / members)
