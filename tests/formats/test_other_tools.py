"""Results as cdo, GDAL, netCDF4 and the CF checker read them. The data are synthetic."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import spde2
from spde2.data import georef
from spde2.data.goes.writer import fixed_grid
from spde2.data.netcdf import write_results

TIMES = pd.date_range("2025-01-09 22:41:17.3", periods=8, freq="300100ms", unit="ns")
SHAPE = (10, 12)
PIXEL = (3, 8)


def movie(grid):
    values = np.random.default_rng(0).normal(2, 0.5, (len(TIMES), *SHAPE))
    cube = grid.expand_dims(time=TIMES).copy(data=values)
    return cube.rename("AOD").assign_attrs(units="1", synthetic="true")


def plain_grid(y, x, **others):
    return xr.DataArray(np.zeros(SHAPE), {y[0]: y, x[0]: x, **others}, (y[0], x[0]))


GRIDS = {
    "satellite": lambda: fixed_grid(18, 0.04, 0.095, SHAPE),
    "degrees": lambda: plain_grid(
        ("lat", 34 + np.arange(10) / 4), ("lon", np.arange(12) / 4 - 119)
    ),
    "utm": lambda: plain_grid(
        ("y", 3.8e6 - 2e3 * np.arange(10), {"units": "m"}),
        ("x", 4e5 + 2e3 * np.arange(12), {"units": "m"}),
        crs=((), 0, pyproj.CRS(32611).to_cf()),
    ),
}


@pytest.fixture(scope="module", params=GRIDS)
def written(request, tmp_path_factory):
    """A cube, its states, and the folder with their file and a forecast's."""
    cube, folder = movie(GRIDS[request.param]()), tmp_path_factory.mktemp(request.param)
    fit = spde2.fit(cube, periodic=True, noise="uniform", max_iterations=1)
    with fit.filter(cube, out=folder / "states.nc") as states:
        write_results(folder / "forecast.nc", [fit.forecast(cube, 2)], "time", {})
        return cube, states.load(), folder


def run(folder, program, *arguments):
    found = shutil.which(program) or shutil.which(program, path=Path(sys.executable).parent)
    if found is None:
        pytest.skip(f"{program} is not installed: .ci/run says where it comes from")
    return subprocess.run([found, *map(str, arguments)], cwd=folder, capture_output=True, text=True)


def place(cube):
    return [float(mesh[PIXEL]) for mesh in georef.lonlat(cube)]


def test_netcdf4_dates_each_frame_and_finds_each_pixel(written):
    cube, _, folder = written
    with netCDF4.Dataset(folder / "states.nc") as file:
        time = file["time"]
        dates = netCDF4.num2date(time[:], time.units, time.calendar, False)
        assert (pd.DatetimeIndex(dates) == TIMES).all()
        (lon,) = file.get_variables_by_attributes(standard_name="longitude")
        assert lon[:][PIXEL[-lon.ndim :]] == pytest.approx(place(cube)[0])


def test_cdo_dates_each_frame_and_finds_a_place(written):
    cube, states, folder = written
    stamps = run(folder, "cdo", "-s", "showtimestamp", "states.nc").stdout.split()
    assert abs(pd.DatetimeIndex(stamps) - TIMES).max() < pd.Timedelta("1s")
    nearest = "-remapnn,lon={}_lat={}".format(*place(cube))
    found = run(folder, "cdo", "-s", "outputf,%.6f", nearest, "-selname,field", "states.nc")
    np.testing.assert_allclose(np.double(found.stdout.split()), states.field[:, *PIXEL], atol=1e-5)


def test_gdal_finds_a_place(written):
    cube, states, folder = written
    system = "-geoloc" if "lon" in cube.dims else "-wgs84"
    found = run(
        folder, "gdallocationinfo", "-valonly", system, "NETCDF:states.nc:field", *place(cube)
    )
    np.testing.assert_allclose(np.double(found.stdout.split()), states.field[:, *PIXEL], atol=1e-5)


@pytest.mark.slow
def test_the_compliance_checker_finds_nothing(written):
    options = ["--test=cf:1.9", "--criteria=strict", "--format=json_new", "--output=-"]
    checked = run(written[2], "compliance-checker", *options, "states.nc", "forecast.nc")
    reports = [report["cf:1.9"] for report in json.loads(checked.stdout).values()]
    assert len(reports) == 2
    assert not [text for r in reports for check in r["all_priorities"] for text in check["msgs"]]


@pytest.mark.slow
def test_other_projections_and_counted_frames_follow_cf(tmp_path):
    """Two of the checker's messages are not CF's.

    It wants a date on any axis named time. And its table for Mercator has a string for a tuple,
    so that it asks for an attribute named after each letter of the one that is meant.
    """
    meant = "longitude_of_projection_origin"
    utm = movie(GRIDS["utm"]())
    cubes = {
        f"{code}.nc": utm.assign_coords(crs=((), 0, pyproj.CRS(code).to_cf()))
        for code in (3857, 3413, 27572)
    }
    cubes["counted.nc"] = utm.assign_coords(time=("time", np.arange(8), {"units": "frame"}))
    for name, cube in cubes.items():
        with spde2.fit(cube, "transport").filter(cube, out=tmp_path / name) as states:
            assert place(states.field) == pytest.approx(place(cube))
    assert (states.time.units, states.rate.units) == ("frame", "frame-1")
    assert spde2.open_cube(tmp_path / name, "rate").units == "frame-1"
    checked = run(
        tmp_path,
        "compliance-checker",
        "--test=cf:1.9",
        "--criteria=strict",
        "--format=json_new",
        "--output=-",
        *cubes,
    )
    said = {
        (name, text)
        for name, report in json.loads(checked.stdout).items()
        for check in report["cf:1.9"]["all_priorities"]
        for text in check["msgs"]
    }
    with netCDF4.Dataset(tmp_path / "3857.nc") as file:
        assert file["crs"].getncattr(meant) == 0
    letters = {("3857.nc", f"{c} is a required attribute for grid mapping mercator") for c in meant}
    assert said - letters == {
        ("counted.nc", "Coordinate variable 'time' should have standard_name='time', found: 'None'")
    }


def test_the_states_can_be_read_as_input_again(written):
    cube, states, folder = written
    again = spde2.open_cube(folder / "states.nc", "field")
    assert (again.values == states.field.values).all()
    assert (again.time == cube.time).all()
    assert place(again) == pytest.approx(place(cube))
