import numpy as np
import pyproj
import pytest
import xarray as xr

from spde2.data import georef
from spde2.data.goes.writer import fixed_grid


def plane(y, x, names=("y", "x"), units=None, crs=None):
    attrs = {"units": units} if units else {}
    coords = {n: (n, np.array(v, float), attrs) for n, v in zip(names, (y, x), strict=True)}
    picture = xr.DataArray(np.zeros((len(y), len(x))), coords, names)
    return picture.assign_coords(crs=((), 0, crs)) if crs else picture


ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}
GRIDS = {
    "descending": lambda: plane([60.2, 60.1, 60], [10, 10.1, 10.2], ("lat", "lon")),
    "lon first": lambda: plane([10, 10.1, 10.2], [60, 60.1, 60.2], ("lon", "lat")),
    "date line": lambda: plane([0, 0.1, 0.2], [179.9, -180, -179.9], ("lat", "lon")),
    "geostationary": lambda: fixed_grid(18, 0.0455, 0.0953, (3, 3)),
    "UTM": lambda: plane(
        [3768, 3769, 3770], [385, 386, 387], units="km", crs=pyproj.CRS(32611).to_cf()
    ),
    "rotated pole": lambda: plane([0, 0.1, 0.2], [0, 0.1, 0.2], ("rlat", "rlon"), crs=ROTATED),
}


@pytest.mark.parametrize("name", GRIDS)
def test_ground_steps_match_geodesics(name):
    cube = GRIDS[name]().expand_dims(time=2)
    lon, lat = georef.lonlat(cube)
    steps = georef.ground_steps(cube)
    for axis, neighbour in enumerate([(2, 1), (1, 2)]):
        ends = lon[1, 1], lat[1, 1], lon[neighbour], lat[neighbour]
        azimuth, _, metres = pyproj.Geod(ellps="WGS84").inv(*ends)
        expected = metres * np.sin(np.radians([azimuth, azimuth + 90]))
        np.testing.assert_allclose(steps[:, axis, 1, 1], expected, atol=2e-3 * metres)


@pytest.mark.parametrize(
    ("name", "place"),
    [("UTM", (-118.246, 34.046)), ("rotated pole", (18, 50.75)), ("lon first", (10, 60))],
)
def test_the_first_pixel_is_where_it_should_be(name, place):
    cube = GRIDS[name]().expand_dims(time=2)
    first = {dim: float(cube[dim][0]) for dim in cube.dims[1:]}
    assert georef.lonlat_at(cube, first) == pytest.approx(place, abs=2e-3)


def test_a_place_between_pixels_of_a_curved_grid_is_interpolated_across_the_date_line():
    cube = plane([0, 1], [0, 1]).assign_coords(
        lon=(("y", "x"), [[179.0, -179.0]] * 2), lat=(("y", "x"), [[5.0, 5.0], [7.0, 7.0]])
    )
    assert georef.lonlat_at(cube, {"y": 0.5, "x": 0.75}) == pytest.approx((-179.5, 6), abs=1e-3)


def test_plain_axes_have_no_place_and_have_steps_only_with_a_unit_of_length():
    assert georef.lonlat(plane([0, 1], [0, 1])) is None
    assert georef.ground_steps(plane([0, 1], [0, 1])) is None
    steps = georef.ground_steps(plane([2, 0], [0, 3], units="km"))
    assert steps[..., 0, 0].tolist() == [[0, 3000], [-2000, 0]]


def test_pixels_off_the_earth_have_no_place():
    limb = fixed_grid(18, 0.1517, 0, (2, 6))
    assert np.isnan(georef.lonlat(limb)[0][0]).tolist() == [False] * 3 + [True] * 3
    assert np.isfinite(georef.ground_steps(limb)[:, 1, 0, :3]).all()


def test_solar_zenith_matches_the_worked_example_of_nrels_algorithm():
    # Reda and Andreas (2004) give 50.112° for Golden, Colorado; refraction is 0.016° of it.
    zenith = georef.solar_zenith(np.datetime64("2003-10-17T19:30:30"), -105.1786, 39.742476)
    assert zenith == pytest.approx(50.128, abs=0.01)


def test_the_sun_sets_on_los_angeles_between_four_and_five_on_the_papers_day():
    times = np.array(["2025-01-10T00:00", "2025-01-10T01:00"], "datetime64[m]")
    four, five = georef.solar_zenith(times, -118.2437, 34.0522)
    assert four == pytest.approx(80, abs=0.5) and five > 90
