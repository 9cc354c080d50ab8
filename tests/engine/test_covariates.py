"""Covariates on synthetic cubes: their coefficients, and where their effect goes."""

import numpy as np
import pytest
import xarray as xr

import spde2
from plumes import clouds, sheared_plume
from spde2.data import georef

HELD = {"decay": 0.1, "diffusion": 0.3 * np.eye(2), "advection": [0.0, 0.0], "mean": 0.0}
HELD |= {"forcing_variance": 0.5, "forcing_shape": 4 * np.eye(2), "obs_variance": 0.04}
OPTIONS = {"periodic": True, "noise": "uniform", "spectrum": "gaussian"}


def coast(like):
    y, x = np.indices(like.shape[1:])
    return xr.DataArray(x > len(x) / 2 + 3 * np.sin(y / 3), like[0].drop_vars("time").coords)


@pytest.fixture(scope="module")
def truth():
    coords = {"time": ("time", np.arange(30.0), {"units": "h"}), "y": range(16), "x": range(16)}
    like = xr.DataArray(np.random.default_rng(0).random((30, 16, 16)), coords, ("time", "y", "x"))
    return spde2.fit(like, "first_order", fixed=HELD, **OPTIONS), like


def observed(truth, seed):
    cube = truth[0].simulate(truth[1], seed).observed
    return cube + 0.7 * coast(cube) + 0.5 * np.cos(2 * np.pi * cube.time / 24)


def test_the_coefficients_are_those_of_the_highest_likelihood(truth):
    cube = observed(truth, 0)
    terms = {"land": coast(cube), "cycle": np.cos(2 * np.pi * cube.time / 24)}
    fit = spde2.fit(cube, "first_order", fixed=HELD, covariates=terms, **OPTIONS)
    best = fit.loglik(cube)
    for name, effect in fit.covariates.items():
        for sign in (-1, 1):
            assert fit.loglik(cube + sign * 0.5 * effect["stderr"] * terms[name]) < best


def test_standard_errors_tell_the_coefficients_scatter(truth):
    scores = []
    for seed in range(20):
        cube = observed(truth, seed).assign_coords(land=coast(truth[1]))
        names = ["land", "daily_cycle"]
        found = spde2.fit(cube, "first_order", fixed=HELD, covariates=names, **OPTIONS).covariates
        wanted = {"land": 0.7, "daily_cycle_cos": 0.5, "daily_cycle_sin": 0.0}
        scores.append(
            [(found[k]["coefficient"] - v) / found[k]["stderr"] for k, v in wanted.items()]
        )
    size = np.sqrt(np.mean(np.square(scores), axis=0))
    assert (size > 0.4).all() and (size < 1.3).all()


@pytest.mark.slow
def test_bright_ground_is_neither_carried_off_nor_drags_the_flow():
    data = sheared_plume(24, 40)
    ground = xr.DataArray(np.random.default_rng(1).random((40, 40)), data.source.coords)
    cube = (data.observed + 0.6 * ground).where(~clouds(data.observed.shape, 0.15))
    fit = spde2.fit(cube[:16], "transport", covariates={"ground": ground})
    effect = fit.covariates["ground"]
    assert abs(effect["coefficient"] - 0.6) < 3 * effect["stderr"] < 0.03
    states = fit.smooth(cube)
    assert abs(states.velocity_x - data.velocity_x)[8:].mean() < 0.1
    assert abs(states.field - states.explained - data.field).mean() < 0.02
    scores = spde2.verify({"with": fit, "without": spde2.fit(cube[:16], "transport")}, cube)
    crps = scores.groupby("model").crps.mean()
    assert crps["with"] < 0.6 * crps["without"]


def test_every_result_is_that_of_the_remainder_with_the_effect_put_back(truth, tmp_path):
    cube = observed(truth, 1).assign_coords(land=coast(truth[1]))
    spde2.fit(cube, "first_order", covariates=["land", "daily_cycle"]).save(tmp_path / "p.json")
    fit = spde2.load(tmp_path / "p.json")
    plain = spde2.Fit.from_dict(fit.to_dict() | {"covariates": {}})
    land, cos, sin = (effect["coefficient"] for effect in fit.covariates.values())

    def explained(time):
        return cos * np.cos(np.pi * time / 12) + sin * np.sin(np.pi * time / 12) + land * cube.land

    for method in ("filter", "smooth", "forecast"):
        ours = getattr(fit, method)(cube)
        theirs = getattr(plain, method)(cube - explained(cube.time))
        np.testing.assert_allclose(ours.field, theirs.field + explained(ours.time), atol=1e-5)
        np.testing.assert_allclose(ours.field_sd, theirs.field_sd, rtol=1e-4)
    stored = fit.filter(cube, tmp_path / "states.nc")
    np.testing.assert_allclose(stored.explained, explained(cube.time), atol=1e-9)
    paths = fit.sample(cube, 2, 3) - plain.sample(cube - explained(cube.time), 2, 3)
    np.testing.assert_allclose(paths[0], explained(paths.time), atol=1e-4)
    with pytest.raises(spde2.Spde2Error, match="land is not a coordinate"):
        fit.filter(cube.drop_vars("land"))


def test_a_monitor_takes_each_frames_own_covariate(truth, tmp_path):
    cube = truth[0].simulate(truth[1], 2).observed
    glint = cube.copy(data=np.random.default_rng(0).random(cube.shape))
    cube = (cube + 3 * glint).assign_coords(glint=glint)
    fit = spde2.fit(cube[:15], "first_order", covariates="glint", **OPTIONS)
    cube[22:, 6:9, 6:9] += 4
    with spde2.Monitor(fit, tmp_path, start=15, run_length=500) as monitor:
        alarms = [alarm for t in range(30) for alarm in monitor.update(cube[t : t + 1])]
    assert alarms[0].frame == 22
    assert alarms == fit.detect(cube, 15, run_length=500).alarms


def test_the_solar_zenith_comes_from_the_frames_dates_and_place(truth, tmp_path):
    times = np.datetime64("2024-07-01T14:00", "ns") + np.arange(30) * np.timedelta64(20, "m")
    cube = truth[0].simulate(truth[1], 3).observed.rename(y="lat", x="lon").assign_attrs(units="K")
    cube = cube.assign_coords(time=times, lat=35 + np.arange(16.0), lon=np.arange(16.0) - 120)
    cube += 0.05 * georef.solar_zenith(times, *georef.lonlat(cube))
    effect = spde2.fit(cube, "first_order", covariates=["solar_zenith"]).covariates["solar_zenith"]
    assert abs(effect["coefficient"] - 0.05) < 3 * effect["stderr"] < 0.02
    assert effect["units"] == "K degree-1"


def test_covariates_are_read_from_the_frames_own_file(truth, tmp_path):
    cube = observed(truth, 0)
    extra = {"land": coast(cube).astype("i1"), "tide": np.sin(cube.time), "haze": cube**2}
    cube.to_dataset(name="aod").assign(extra).to_netcdf(tmp_path / "a.nc")
    read = spde2.open_cube(tmp_path / "a.nc", covariates=list(extra), box=[2, 2, 9, 9])
    for name, field in extra.items():
        np.testing.assert_allclose(read[name], field.broadcast_like(cube)[:, 2:10, 2:10], atol=1e-5)
    with pytest.raises(spde2.Spde2Error, match=r"a\.nc has no covariate snow"):
        spde2.open_cube(tmp_path / "a.nc", "aod", covariates=["snow"])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda c: ["land"], "land is not a coordinate"),
        (lambda c: ["solar_zenith"], "dates and a place"),
        (lambda c: {"a": np.ones((3, 3))}, r"a has the shape \(3, 3\)"),
        (lambda c: {"a": np.ones(30)}, "a is constant"),
        (lambda c: {"land": coast(c), "sea": ~coast(c)}, "sea is constant, or a sum of the others"),
        (lambda c: {"a": coast(c)[:8]}, "a is not on the cube's grid"),
        (lambda c: {"a": c[:20] ** 2}, "a does not cover the frames' times"),
        (lambda c: {"a": (c**2).where(c.x > 0)}, "a is missing where there is data"),
        (lambda c: {"a": coast(c).astype(str)}, "give real numbers"),
        (lambda c: coast(c), "names, or a mapping"),
    ],
)
def test_a_covariate_that_cannot_serve_is_refused_by_name(truth, make, cause):
    cube = observed(truth, 0)
    with pytest.raises(spde2.Spde2Error, match=cause):
        spde2.fit(cube, "first_order", covariates=make(cube))
