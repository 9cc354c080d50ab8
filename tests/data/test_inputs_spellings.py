"""Fills, dates, model output and further formats: each file gives the one synthetic movie back."""

import shutil
import subprocess

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import savemat

import spde2
from spde2.data import georef

MOVIE = np.random.default_rng(0).normal(3, 0.2, (6, 5, 7)).round(2)
LAT, LON = 40 + 0.5 * np.arange(5), 10 + 0.5 * np.arange(7)
HOURS = pd.date_range("2024-02-28 21:00", periods=6, freq="h")


def movie(time=HOURS, values=MOVIE):
    coords = {
        "time": time,
        "lat": ("lat", LAT, {"units": "degrees_north"}),
        "lon": ("lon", LON, {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coords, tuple(coords), "t")


def assert_movie(cube, times=HOURS, values=MOVIE):
    np.testing.assert_allclose(cube, values, atol=0.006)
    assert times is None or list(cube[cube.dims[0]].values) == list(times)


@pytest.mark.parametrize("fill", [-9999, -999, -32768, 1e20])
@pytest.mark.parametrize("name", ["a.nc", "a.npy"])
def test_an_undeclared_fill_is_missing(fill, name, tmp_path):
    values = MOVIE.astype("f4")
    values[:, 1, :2] = fill
    movie(values=values).to_netcdf(tmp_path / "a.nc")
    np.save(tmp_path / "a.npy", values)
    expected = np.where(values == np.float32(fill), np.nan, MOVIE)
    assert_movie(spde2.open_cube(tmp_path / name), None, expected)


@pytest.mark.parametrize("kind", ["i2", "u2", "i4"])
def test_the_default_fill_of_packed_integers_is_missing(kind, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = [file.createDimension(*each) for each in zip("tyx", MOVIE.shape, strict=True)]
        stored = file.createVariable("v", kind, dims)
        stored.scale_factor = 0.01
        stored[:] = np.ma.masked_less(MOVIE, 2.8)
    assert_movie(spde2.open_cube(tmp_path / "a.nc"), None, np.where(MOVIE < 2.8, np.nan, MOVIE))


def test_a_row_that_begins_with_a_spreadsheets_error_is_a_frame(tmp_path):
    rows = [list(map(str, frame.ravel())) for frame in MOVIE]
    rows[3][0] = "#N/A"
    (tmp_path / "a.csv").write_text("\n".join(map(",".join, rows)))
    cube = spde2.open_cube(tmp_path / "a.csv", shape=(5, 7))
    assert len(cube) == 6 and cube.isnull().sum() == 1 and np.isnan(cube[3, 0, 0])


def frames_named(folder, pattern, times):
    for frame, moment in zip(movie(), times, strict=True):
        frame.drop_vars("time").to_netcdf(folder / f"t_{moment.strftime(pattern)}.nc")
    return folder


@pytest.mark.parametrize(
    ("pattern", "step"), [("%Y%m", "MS"), ("%d.%m.%Y", "D"), ("%Y%j", "D"), ("%Y%m%d%H", "18h")]
)
def test_dates_in_names_are_dates(pattern, step, tmp_path):
    times = pd.date_range("2023-11-01" if step == "MS" else "2023-12-29", periods=6, freq=step)
    assert_movie(spde2.open_cube(frames_named(tmp_path, pattern, times)), times)


def test_an_ambiguous_date_is_refused_until_its_format_is_given(tmp_path):
    times = pd.date_range("2024-03-02", periods=6)
    folder = frames_named(tmp_path, "%d-%m-%Y", times)
    with pytest.raises(spde2.Spde2Error, match=r"date.format"):
        spde2.open_cube(folder)
    assert_movie(spde2.open_cube(folder, date_format="%d-%m-%Y"), times)


def test_digits_in_a_time_variable_are_dates(tmp_path):
    movie(HOURS.strftime("%Y%m%d%H").astype(int)).to_netcdf(tmp_path / "a.nc")
    assert_movie(spde2.open_cube(tmp_path / "a.nc"))


def test_a_range_may_end_on_a_day_that_the_calendar_lacks(tmp_path):
    attrs = {"units": "days since 2001-03-27", "calendar": "360_day"}
    movie(("time", np.arange(6), attrs)).to_netcdf(tmp_path / "a.nc")
    assert len(spde2.open_cube(tmp_path / "a.nc", time_range=("2001-03-01", "2001-03-31"))) == 4


def test_coordinates_come_from_a_parent_group(tmp_path):
    movie().to_netcdf(tmp_path / "a.nc", group="top")
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file["top"].createGroup("below").createVariable("w", "f8", movie().dims)[:] = MOVIE
    cube = spde2.open_cube(tmp_path / "a.nc", "w")
    assert_movie(cube)
    assert list(cube.lon) == list(LON)


def test_a_repeated_meridian_counts_once(tmp_path):
    values = np.concatenate([MOVIE[..., :6], MOVIE[..., :1]], axis=-1)
    movie(values=values).assign_coords(lon=60.0 * np.arange(7)).to_netcdf(tmp_path / "a.nc")
    assert_movie(spde2.open_cube(tmp_path / "a.nc"), values=MOVIE[..., :6])


def test_the_versions_of_a_reanalysis_are_merged(tmp_path):
    parts = [movie().where(movie().time < HOURS[4]), movie().where(movie().time >= HOURS[4])]
    xr.concat(parts, pd.Index([1, 5], name="expver")).to_netcdf(tmp_path / "a.nc")
    assert_movie(spde2.open_cube(tmp_path / "a.nc"))


def test_wrf_gives_its_times_and_places(tmp_path):
    dims = ("Time", "south_north", "west_east")
    lon, lat = (np.broadcast_to(mesh, MOVIE.shape) for mesh in np.meshgrid(LON, LAT))
    stamps = np.array(HOURS.strftime("%Y-%m-%d_%H:%M:%S"), "S19")
    places = {
        "XLAT": (dims, lat, {"units": "degree_north"}),
        "XLONG": (dims, lon, {"units": "degree_east"}),
    }
    xr.Dataset({"T2": (dims, MOVIE), "Times": ("Time", stamps)}, places).to_netcdf(tmp_path / "wrf")
    cube = spde2.open_cube(tmp_path / "wrf")
    assert_movie(cube)
    assert georef.lonlat(cube)[0][2, 3] == LON[3]


def test_cmaq_gives_its_times_from_the_flags(tmp_path):
    flags = np.array([HOURS.strftime(part).astype(int) for part in ("%Y%j", "%H%M%S")], "i4").T
    variables = {
        "TFLAG": (("TSTEP", "VAR", "DATE-TIME"), flags[:, None]),
        "O3": (("TSTEP", "LAY", "ROW", "COL"), MOVIE[:, None]),
    }
    xr.Dataset(variables).to_netcdf(tmp_path / "a.nc")
    assert_movie(spde2.open_cube(tmp_path / "a.nc"))


def test_a_mat_file_needs_to_be_told_where_time_is(tmp_path):
    savemat(tmp_path / "a.mat", {"u": np.moveaxis(MOVIE, 0, -1)})
    with pytest.raises(spde2.Spde2Error, match="--shape 5 7"):
        spde2.open_cube(tmp_path / "a.mat")
    assert_movie(spde2.open_cube(tmp_path / "a.mat", shape=(5, 7)), None)


def test_geotiffs_as_a_stack_and_as_a_series(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.5, 0, 9.75, 0, -0.5, 42.25)}

    def write(path, frames):
        with rasterio.open(
            path, "w", "GTiff", 7, 5, len(frames), dtype="float32", **place
        ) as image:
            image.write(frames[:, ::-1])

    write(tmp_path / "stack.tif", MOVIE)
    (tmp_path / "series").mkdir()
    for frame, moment in zip(MOVIE, HOURS, strict=True):
        write(tmp_path / f"series/{moment:%Y%m%dT%H%M}.tif", frame[None])
    for name, times in (("stack.tif", None), ("series", HOURS)):
        cube = spde2.open_cube(tmp_path / name).sortby("y")
        assert_movie(cube, times)
        assert [mesh[0, 0] for mesh in georef.lonlat(cube)] == [10, 40]


@pytest.mark.parametrize("edition", ["grb", "grb2"])
def test_grib_as_cdo_writes_it(edition, tmp_path):
    if not shutil.which("cdo"):
        pytest.skip("cdo is not installed: .ci/run says where it comes from")
    movie().to_netcdf(tmp_path / "a.nc")
    subprocess.run(["cdo", "-s", "-f", edition, "copy", "a.nc", "a.grib"], cwd=tmp_path, check=True)
    cube = spde2.open_cube(tmp_path / "a.grib")
    assert_movie(cube.sortby(cube.dims[1]))
