"""Point sources and fluxes, on a synthetic plume of particles and on a closed form."""

import numpy as np
import pytest
import xarray as xr

import spde2
from plumes import particles


@pytest.fixture(scope="module")
def plume():
    cube, winds = particles(0, frames=14)
    fit = spde2.fit(cube, "transport", sources=True)
    return fit, fit.smooth(cube), winds


@pytest.mark.slow
def test_a_source_of_one_cell_in_a_fast_turning_wind_is_found_and_weighed(plume):
    fit, states, _ = plume
    found = fit.sources(states)
    assert found.sizes["source"] == 1 and np.hypot(found.y - 16, found.x - 24) < 0.5
    error = (found.total - (np.arange(14) < 10))[0, 1:]
    assert abs(error).max() < 0.2 and (abs(error) < 2.5 * found.total_sd).all()


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "crop"), [(1.5, 0), (4.0, 15)], ids=["slow", "at an edge"])
def test_a_point_source_is_weighed_in_a_slow_wind_and_beside_an_edge(speed, crop):
    cube = particles(1, speed, mixing=0.3, frames=12)[0][:, crop:40, crop:48]
    found = spde2.fit(cube, "transport", sources=True).sources(cube)
    # Within the 20% that totals are held to elsewhere.
    assert found.total[:, 2:10].mean("time").values == pytest.approx([1], abs=0.2)


def test_a_bright_pixel_of_the_ground_is_no_source(plume):
    fit, states, _ = plume
    field = states.field.copy()
    field[:, 30, 36] += float(field.max())  # under the plume
    dipole = states.source * 0
    dipole[:, 44:47, 8:11], dipole[:, 44:47, 12:15] = 1, -1
    found = fit.sources(states.assign(field=field, source=dipole))
    assert found.x.values.round().tolist() == [24]


@pytest.mark.parametrize(
    "place", [{"x": "4", "y": 5}, {"x": np.nan, "y": 5}, {"x": 99, "y": 5}, "x"]
)
def test_a_bad_place_is_named(plume, place):
    fit, states, _ = plume
    with pytest.raises(spde2.Spde2Error, match="place"):
        fit.sources(states, at=[place])
    with pytest.raises(spde2.Spde2Error, match="place"):
        fit.flux(states, place, {"x": 1, "y": 1})


def test_a_window_of_one_column_takes_no_sources(plume):
    with pytest.raises(spde2.Spde2Error, match="two pixels wide"):
        spde2.fit(plume[1].field[:, :, :1], "transport", sources=True)


@pytest.mark.parametrize("on_earth", [False, True])
def test_the_flux_of_an_even_field_in_an_even_wind(on_earth):
    values = 2 + 0.01 * np.random.default_rng(0).standard_normal((5, 10, 12))
    axes = {"time": ("time", np.arange(5.0), {"units": "minutes"})}
    if on_earth:  # cells of 0.001°, on the equator
        axes["y"] = ("y", 1e-3 * np.arange(10)[::-1], {"units": "degrees_north"})
        axes["x"] = ("x", 1e-3 * np.arange(12), {"units": "degrees_east"})
        start, end, cell = {"longitude": 1e-3, "latitude": 2e-3}, {"x": 5e-3, "y": 8e-3}, 111.0
    else:
        axes |= {"y": 2.0 * np.arange(10), "x": 2.0 * np.arange(12)}
        start, end, cell = {"x": 2, "y": 4}, {"x": 10, "y": 16}, 2.0
    cube = xr.DataArray(values, axes, ("time", "y", "x")).assign_coords(wind_x=3.0, wind_y=1.0)
    fit = spde2.fit(cube, "transport")
    found = fit.flux(cube, start, end)
    exact = 2 * cell * (3.0 * 6 - 1.0 * 4)  # x (u Δy − v Δx)
    np.testing.assert_allclose(found.flux, exact, rtol=0.01)
    assert (found.flux_sd > 0).all() and found.flux_sd.max() < 0.01 * exact
    np.testing.assert_allclose(fit.flux(fit.smooth(cube), end, start).flux, -found.flux)
