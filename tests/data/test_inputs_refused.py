"""Bad input gets one line that names the cause."""

import gzip

import netCDF4
import numpy as np
import pytest
import xarray as xr

from spde2 import Spde2Error, open_cube


def refused(paths, message, **options):
    with pytest.raises(Spde2Error, match=message) as refusal:
        open_cube(paths, **options).load()
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.to_dataset().assign(DQF=m), r"2 candidate variables \(AOD, DQF\).*--var"),
        (lambda m: m.lat.to_dataset(name="a"), "too few frames"),
        (lambda m: xr.Dataset({"a": 1}), "no numeric variable"),
        (lambda m: m.mean(["lat", "lon"]), "no grid"),
        (lambda m: m.expand_dims(member=3), "axis member that is neither time nor space"),
        (lambda m: m.expand_dims(step=3), "two time axes"),
        (lambda m: m.assign_coords(lat=[0, 1, 2, 4]), "not on a regular grid.*lat"),
        (lambda m: m.assign_coords(lat=[0, 1, 1, 2]), "not on a regular grid.*lat"),
        (lambda m: m.assign_coords(lon=[0, 1, np.nan, 3, 4, 5]), "not on a regular grid.*lon"),
        (lambda m: m.assign_coords(lat=list("abcd")), "lat is not numeric"),
        (lambda m: m[[0, 1, 2, 1]], "duplicate time 2025-01-13 14:20"),
        (lambda m: m.assign_coords(time=[0, 1, np.nan, 3, 4]), "frame without a time"),
        (lambda m: m.assign_coords(time=m.time.where(m.time != m.time[2])), "without a time"),
        (lambda m: m[:2], r"too few frames.*\(2\)"),
        (lambda m: m[0], r"too few frames.*\(1\)"),
        (lambda m: m[:0], "empty"),
        (lambda m: m * np.nan, "every value of AOD .* is missing"),
        (lambda m: m * 0 + 7, "constant"),
        (lambda m: m * 0 + m.lon.variable, "constant in time"),
        (lambda m: m.fillna(-np.inf), "infinite"),
    ],
)
def test_a_file_that_is_no_movie_is_refused(movie, tmp_path, spoil, message):
    spoil(movie).to_netcdf(tmp_path / "a.nc")
    refused(tmp_path / "a.nc", message)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m[:, :3], "different grids"),
        (lambda m: m.assign_coords(lon=m.lon + 0.1), "different grids"),
        (lambda m: m.rename("LST"), "different variables"),
        (lambda m: m.assign_attrs(units="km"), "different units"),
        (lambda m: m.assign_coords(time=[7.0, 8.0]), "different kinds of time"),
        (lambda m: m.assign_coords(time=m.time - np.timedelta64(20, "m")), "duplicate.*a.nc.*b.nc"),
    ],
)
def test_files_that_disagree_are_refused(movie, tmp_path, spoil, message):
    movie.attrs["units"] = "m"
    movie[:3].to_netcdf(tmp_path / "a.nc")
    spoil(movie[3:]).to_netcdf(tmp_path / "b.nc")
    refused(tmp_path, message)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4", "npy"])
@pytest.mark.parametrize("kept", [10, 200, -400, -8])
def test_a_truncated_file_is_never_read_as_zeros(movie, tmp_path, kind, kept):
    path = tmp_path / ("a.npy" if kind == "npy" else "a.nc")
    if kind == "npy":
        np.save(path, movie.values)
    else:
        movie.to_netcdf(path, format=kind, unlimited_dims=["time"] * (kind == "NETCDF3_64BIT"))
    path.write_bytes(path.read_bytes()[:kept])
    refused(path, "truncated")


def test_a_corrupt_zarr_chunk_is_refused(movie, tmp_path):
    movie.to_zarr(tmp_path / "a.zarr", consolidated=False)
    (tmp_path / "a.zarr/AOD/c/0/0/0").write_bytes(b"scrambled")
    refused(tmp_path / "a.zarr", "corrupt")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.nc", b"", "empty"),
        ("a.nc", b"<html>404 Not Found</html>", "not a NetCDF file"),
        ("a.nc.gz", gzip.compress(b"CDF\1", mtime=0), "unpack it"),
        ("a.tif", b"II*\0....", "truncated or corrupt|needs an extra"),
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is a PNG picture"),
        ("a.txt", b"Dear colleague,\nthe data follow.\n", "no rows of numbers"),
    ],
)
def test_other_kinds_of_file_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    refused(tmp_path / name, message)


def test_a_box_beside_a_satellites_scene_is_refused(afternoon):
    refused(afternoon[1][0].parent, "within longitude -119", box=(-100, 20, -99, 21))


def test_a_static_map_is_too_few_frames(movie, tmp_path):
    movie.to_dataset().assign(height=movie[0].variable).to_netcdf(tmp_path / "a.nc")
    refused(tmp_path / "a.nc", "too few frames", variable="height")


def test_a_name_in_a_legacy_encoding_is_not_called_corruption(movie, tmp_path):
    movie.to_netcdf(tmp_path / "a.nc")
    refused((tmp_path / "a.nc").rename(tmp_path / "caf\udce9.nc"), "rename the file")


def test_paths_that_lead_nowhere_are_refused(tmp_path):
    refused(tmp_path / "absent.nc", "does not exist")
    refused(tmp_path, "holds no NetCDF")
    refused([], "no input")


def test_npy_that_is_not_a_movie_is_refused(tmp_path):
    for array, message in [
        (np.array([{}, {}]), "plain numbers"),
        (np.ones((5, 24)), "--shape"),
        (np.ones((2,) * 5), "one to three space axes"),
    ]:
        np.save(tmp_path / "a.npy", array)
        refused(tmp_path / "a.npy", message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "LST"}, "no .*variable LST: choose among AOD"),
        ({"shape": (6, 4)}, "frames of 4×6, not 6×4"),
        ({"shape": "big"}, "NY NX"),
        ({"box": (0, 0, 1, 1)}, "within longitude -119 to -116.5 and latitude 34 to 34.75"),
        ({"box": (1, 2, 3)}, "WEST SOUTH EAST NORTH"),
        ({"time_range": ("2026", None)}, "the frames run from 2025-01-13 14:00"),
        ({"time_range": ("noon", None)}, "cannot read 'noon'"),
        ({"time_range": (3, 9)}, "cannot read '3'"),
        ({"time_range": "2025"}, "a first and a last"),
    ],
)
def test_an_impossible_option_is_refused(movie, tmp_path, options, message):
    movie.to_netcdf(tmp_path / "a.nc")
    refused(tmp_path / "a.nc", message, **options)


@pytest.mark.parametrize(("size", "message"), [(10**4, "--box"), (10**9, "split it")])
def test_sizes_past_the_limits_are_refused_unread(tmp_path, size, message):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for dim, length in (("time", 5), ("y", size), ("x", size)):
            file.createDimension(dim, length)
        file.createVariable("u", "f4", ("time", "y", "x"), chunksizes=(1, 10, 10))
    refused(tmp_path / "a.nc", f"over the limit.*{message}")
