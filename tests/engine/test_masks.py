"""Masks, and how the spread rises away from the data."""

import numpy as np
import pytest
import xarray as xr

import spde2
from dense import given, noise_cube
from windows import Waves


@pytest.fixture(scope="module")
def coast():
    """A synthetic sea, with land in the north-east whose values are wild."""
    cube = Waves(speed=0.4, damping=0.4).movie((16, 14, 18)).observed
    sea = (cube.y + cube.x < 20).transpose("y", "x")
    return cube.where(sea, 1000), sea


@pytest.mark.slow
@pytest.mark.parametrize("model", ["second_order", "transport", "wave"])
def test_what_is_outside_is_not_read_and_is_left_empty(coast, model, tmp_path):
    cube, sea = coast
    fit = spde2.fit(cube, model, mask=sea, max_iterations=3)
    assert fit.params == spde2.fit(cube.where(sea), model, max_iterations=3).params
    fit.save(tmp_path / "params.json")
    fit = spde2.load(tmp_path / "params.json")
    results = [fit.filter(cube), fit.forecast(cube, 2), fit.draw(cube, 2), fit.simulate(cube)]
    results += [fit.sample(cube, 2, 2).to_dataset(), fit.smooth(cube, tmp_path / "states.nc")]
    for result in results:
        for name, values in result.items():
            assert (values.notnull() == sea).all(), name
        assert abs(result.field).max() < 100
    results[-1].close()


def test_a_mask_is_taken_in_any_usual_form(coast):
    cube, sea = coast
    forms = [
        sea.values,
        sea.values.astype("u1") * 255,
        sea.where(sea),
        sea.T,
        sea[::-1],
        sea.rename(y="row", x="column"),
        sea.expand_dims(time=cube.time),
        sea.reindex(x=np.arange(-3.0, 25), fill_value=False),
    ]
    fits = [given(cube, mask=form) for form in forms]
    fits += [
        given(cube.assign_coords(mask=sea), mask="mask"),
        given(cube.assign_coords(sea=sea), mask="sea"),
    ]
    fits += [given(cube.where(sea), mask="seen")]
    for fit in fits:
        assert (fit.filter(cube).field.notnull() == sea).all()


def test_a_fits_mask_serves_a_part_of_its_window_and_gives_way_to_the_cubes_own(coast):
    cube, sea = coast
    fit, part = given(cube, mask=sea, periodic=False), cube[:, 4:, 6:]
    assert (fit.filter(part).field.notnull() == sea[4:, 6:]).all()
    elsewhere = cube.where(sea).assign_coords(x=cube.x + 100)
    with pytest.raises(spde2.Spde2Error, match="does not cover the cube along x"):
        fit.filter(elsewhere)
    assert fit.filter(elsewhere.assign_coords(mask=elsewhere.x > 0)).field.notnull().all()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda sea: sea.values[1:], r"shape \(13, 18\) and a frame \(14, 18\)"),
        (lambda sea: sea & False, "false everywhere"),
        (lambda sea: sea * sea.x, "more than true and false"),
        (lambda sea: ~sea, "no data inside the mask"),
        (lambda sea: sea & (xr.DataArray(np.arange(16), dims="time") > 0), "changes with time"),
        (lambda sea: "ocean", "mask is 'ocean'"),
    ],
)
def test_a_bad_mask_is_refused(coast, spoil, message):
    cube, sea = coast
    with pytest.raises(spde2.Spde2Error, match=message):
        spde2.fit(cube.where(sea), mask=spoil(sea))


@pytest.mark.parametrize("covariates", [None, ["mask"]])
def test_a_coordinate_that_is_only_named_mask_hides_nothing(covariates):
    cube = noise_cube((10, 6, 6))
    cube = cube.assign_coords(mask=(cube.x > 2).astype(float))
    fit = given(cube + cube.mask, covariates=covariates)
    assert fit.filter(cube).field.notnull().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "noise"),
    [("second_order", "uniform"), ("second_order", "adaptive"), ("transport", None)],
)
def test_the_spread_never_shrinks_with_distance_from_the_data(model, noise):
    """The field is livelier at the coast than elsewhere, so a learned level falls off inland."""
    cube = Waves(speed=0.3, damping=0.3).movie((14, 12, 56)).observed
    cube = (cube * np.where(cube.x > 13, 3, 1)).where(cube.x < 20)
    fit = spde2.fit(cube, model, noise=noise, periodic=False, max_iterations=10)
    for result in (fit.filter(cube), fit.smooth(cube), fit.forecast(cube, 2)):
        inland = result.field_sd[-1, :, 20:].mean("y").values
        # The slack is for the sampling error of a spread that has levelled off.
        assert (inland > 0.97 * np.maximum.accumulate(inland)).all()
        assert inland[-1] > 0.8 * float(cube.std())
