"""NetCDF, Zarr, ABI and .npy files as people have them all give the clean cube."""

import pickle
import tracemalloc

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from spde2 import open_cube
from spde2.data import georef, goes
from spde2.data.inputs import open_frames
from spde2.data.netcdf import read_cube, write_cube


@pytest.fixture
def reopened(tmp_path):
    def save_and_open(data, **options):
        data.to_netcdf(tmp_path / "a.nc")
        return open_cube(tmp_path / "a.nc", **options)

    return save_and_open


def test_the_real_smoke_file_reads_as_xarray_reads_it(smoke_path):
    cube = open_cube(smoke_path)
    xr.testing.assert_equal(cube, xr.load_dataarray(smoke_path, decode_timedelta=False))
    assert georef.seconds_per_time_unit(cube) == 60


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_every_netcdf_format_reads(movie, tmp_path, kind, unlimited):
    movie.to_netcdf(tmp_path / "a.dat", format=kind, unlimited_dims=unlimited)
    xr.testing.assert_equal(open_cube(tmp_path / "a.dat"), movie)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_reads_packed_and_transposed(movie, tmp_path, version):
    packing = {"AOD": {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -1}}
    store = tmp_path / "a.zarr"
    movie.T.to_zarr(store, zarr_format=version, encoding=packing, consolidated=False)
    xr.testing.assert_allclose(open_cube(store), movie)


def test_a_variable_inside_a_group_is_found(movie, tmp_path):
    movie.to_netcdf(tmp_path / "a.nc", group="Grid")
    for name in (None, "AOD", "/Grid/AOD"):
        xr.testing.assert_equal(open_cube(tmp_path / "a.nc", name), movie)


@pytest.mark.parametrize(
    "names",
    [
        ("t", "y", "x"),
        ("Time", "south_north", "west_east"),
        ("valid_time", "LATITUDE", "LONGITUDE"),
        ("frame", "row", "col"),
        ("date", "northing", "easting"),
    ],
)
def test_axes_are_known_by_their_usual_names(movie, reopened, names):
    named = movie.assign_coords(time=np.arange(5.0)).rename(
        dict(zip(movie.dims, names, strict=True))
    )
    xr.testing.assert_equal(reopened(named.T), named)


def test_axes_are_known_by_their_attributes_whatever_their_names(movie, reopened):
    movie.lat.attrs["units"], movie.lon.attrs["axis"] = "degrees_north", "X"
    named = movie.rename(time="c", lat="b", lon="a")
    xr.testing.assert_equal(reopened(named.T), named)


def test_axes_that_say_nothing_are_taken_in_order(movie, reopened):
    cube = reopened(xr.DataArray(movie.values, name="u"))
    np.testing.assert_array_equal(cube, movie)
    assert cube.dim_0.attrs["units"] == "frame"


def test_one_and_three_space_dimensions_and_complex_values_read(movie, reopened, tmp_path):
    line = movie.isel(lat=0, drop=True)
    xr.testing.assert_equal(reopened(line.T), line)
    volume = xr.concat([movie, movie + 1], pd.Index([0.0, 10.0], name="depth"))
    assert reopened(volume.T).dims == ("time", "depth", "lat", "lon")
    write_cube(movie * (1 + 2j), tmp_path / "complex.nc")
    xr.testing.assert_equal(open_cube(tmp_path / "complex.nc"), movie * (1 + 2j))


def test_masks_flags_and_bounds_are_not_mistaken_for_the_variable(movie, reopened):
    land = movie.isel(time=0, drop=True) > 2.3
    dataset = movie.where(~land).to_dataset().assign(landmask=land, elevation=land * 3.0)
    dataset["quality"] = (movie > 2).astype("int8").assign_attrs(flag_values=[0, 1])
    dataset["time_bnds"] = (("time", "nv"), np.zeros((5, 2)))
    xr.testing.assert_equal(reopened(dataset), movie.where(~land))
    assert reopened(dataset, variable="QUALITY").name == "quality"


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.int8([1, -56, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, 200, np.nan]),
        (np.int16([4, 6, 99]), {"scale_factor": 0.5, "valid_max": np.int16(6)}, [2, 3, np.nan]),
        (np.int16([4, 6, 7]), {"scale_factor": 0.5, "valid_range": [0.0, 3.0]}, [2, 3, np.nan]),
        (np.int16([-9, -8, 0]), {"missing_value": [-9, -8], "add_offset": 1.0}, [np.nan] * 2 + [1]),
        (np.float32([1, -999.9, 2]), {"missing_value": -999.9}, [1, np.nan, 2]),
        (np.float32([1, -999, 2]), {"missing_value": "-999"}, [1, np.nan, 2]),
        (np.float32([1, 9.96921e36, -2]), {"valid_min": 0}, [1, np.nan, np.nan]),
    ],
)
def test_packing_fills_and_valid_ranges_are_honoured(tmp_path, stored, attrs, expected):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 3)
        variable = file.createVariable("u", stored.dtype, "x", fill_value=attrs.get("_FillValue"))
        variable[:] = stored
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
    np.testing.assert_array_equal(open_frames(tmp_path / "a.nc")[0], expected)


@pytest.mark.parametrize(
    "time",
    [
        np.array([0.0, 0.1, 0.2, 0.5, 0.6]),
        pd.to_timedelta(np.arange(5) * 90, "s"),
        pd.date_range("2024-11-01", periods=5, freq="MS"),
        xr.date_range("2000-02-28", periods=5, calendar="360_day"),
        xr.date_range("0001-01-01", periods=5, freq="MS", calendar="noleap"),
    ],
    ids=["numbers", "durations", "months", "360-day", "year one"],
)
def test_every_kind_of_time_survives_reading_and_writing(movie, reopened, tmp_path, time):
    timed = movie.assign_coords(time=time)
    write_cube(reopened(timed.isel(time=[3, 0, 4, 1, 2])), tmp_path / "cube.nc")
    xr.testing.assert_equal(read_cube(tmp_path / "cube.nc"), timed)


@pytest.mark.parametrize(
    ("values", "attrs", "second"),
    [
        (range(5), {"units": "months since 2024-12-01"}, "2025-01-01 00:00"),
        (np.arange(5) + 0.5, {"units": "months since 1960-01-01", "calendar": "360"}, "1960-02-16"),
        (range(5), {"units": "years since 2000-07-01"}, "2001-07-01"),
        ([20250130, 20250131, 20250201, 20250202, 20250203], {}, "2025-01-31"),
        ([f"2025-01-09_0{h}:00:00" for h in range(5)], {}, "2025-01-09 01:00"),
    ],
)
def test_times_that_xarray_leaves_alone_become_dates(movie, reopened, values, attrs, second):
    cube = reopened(movie.assign_coords(time=("time", list(values), attrs)))
    assert str(cube.indexes["time"][1]).startswith(second)


@pytest.mark.parametrize("time_is", ["an axis", "a scalar", "an attribute", "the name"])
def test_one_file_per_frame_is_ordered_by_time(movie, tmp_path, time_is):
    for index, name in enumerate("caebd"):
        stamp = movie.indexes["time"][index]
        frame = movie.isel(time=[index] if time_is == "an axis" else index).to_dataset()
        if time_is in ("an attribute", "the name"):
            frame = frame.drop_vars("time")
            name += f"_{stamp:%Y%m%d_%H%M}" * (time_is == "the name")
        if time_is == "an attribute":
            frame.attrs["time_coverage_start"] = f"{stamp:%FT%TZ}"
        frame.to_netcdf(tmp_path / f"{name}.nc")
    (tmp_path / "notes.txt").write_text("not data")
    for paths in (tmp_path, tmp_path / "*.nc", sorted(tmp_path.glob("*.nc")) * 2):
        xr.testing.assert_equal(open_cube(paths), movie)


def test_winds_and_noise_levels_in_the_files_travel_with_the_cube(movie, tmp_path):
    extras = {"wind_x": movie.T * 2, "wind_y": movie.lat, "relative_noise": abs(movie[0].variable)}
    dataset = movie.to_dataset().assign(extras)
    for index in range(5):
        dataset.isel(time=index).to_netcdf(tmp_path / f"{index}.nc")
    cube = open_cube(tmp_path)
    for name in extras:
        np.testing.assert_allclose(cube[name], dataset[name].broadcast_like(movie), rtol=1e-6)


def test_numbered_frames_keep_their_order_and_their_gaps(movie, tmp_path):
    for frame, number in zip(movie.values, [8, 9, 10, 12, 13], strict=True):
        np.save(tmp_path / f"frame_{number}.npy", frame)
    cube = open_cube(tmp_path)
    np.testing.assert_array_equal(cube, movie)
    assert cube.time.values.tolist() == [8, 9, 10, 12, 13]


def test_npy_reads_as_a_stack_or_as_rows(movie, tmp_path):
    np.save(tmp_path / "stack.npy", np.asfortranarray(movie.values[:, None].astype(">f8")))
    np.save(tmp_path / "rows.npy", movie.values.reshape(5, 24))
    np.testing.assert_array_equal(open_cube(tmp_path / "stack.npy"), movie)
    np.testing.assert_array_equal(open_cube(tmp_path / "rows.npy", shape="4x6"), movie)
    assert open_cube(tmp_path / "rows.npy", shape=[24]).dims == ("time", "x")


def test_raw_abi_files_give_what_the_crop_gives(afternoon):
    times, paths = afternoon
    cube = open_cube(paths[0].parent, box=(-118.5, 33.8, -118.0, 34.3), quality="medium")
    crop = goes.crop(paths, times, -118.2437, 34.0522, quality="medium").drop_isel(time=2)
    crop = crop.sel(x=cube.x, y=cube.y).assign_coords(time=cube.time)
    xr.testing.assert_identical(cube.drop_vars(["longitude", "latitude", "in_box"]), crop)
    lon, lat = georef.lonlat(cube)
    assert -118.65 < lon.min() < -118.48 and 34.28 < lat.max() < 34.35


def test_the_genuine_abi_file_reads_as_one_frame(abi_path):
    assert int(open_frames(abi_path).count()) == 46_692


@pytest.mark.parametrize(
    ("stored", "box", "expected"),
    [
        ([177, 178, 179, -180, -179, -178], None, [177, 178, 179, -180, -179, -178]),
        ([-180, -179, -178, 177, 178, 179], None, [177, 178, 179, -180, -179, -178]),
        ([0, 1, 2, 357, 358, 359], None, [357, 358, 359, 0, 1, 2]),
        ([240, 241, 242, 243, 244, 245], (-119, 0, -117, 90), [241, 242, 243]),
        ([0, 60, 120, 180, 240, 300], (-130, 0, 70, 90), [240, 300, 0, 60]),
        ([-180, -120, -60, 0, 60, 120], (100, 0, -100, 90), [120, -180, -120]),
        ([-180, -120, -60, 0, 60, 120], (-180, -90, 180, 90), [-180, -120, -60, 0, 60, 120]),
    ],
)
def test_longitudes_come_out_as_neighbours(movie, reopened, stored, box, expected):
    movie = movie.assign_coords(lon=np.array(stored, float))
    xr.testing.assert_equal(reopened(movie, box=box), movie.sel(lon=expected))


def test_a_box_includes_its_edges_on_a_descending_single_precision_axis(movie, reopened):
    movie = movie.assign_coords(lat=np.float32([34.4, 34.3, 34.2, 34.1]))
    cube = reopened(movie, box=["-118.5", "34.1", "-118", "34.3"])
    xr.testing.assert_equal(cube, movie[:, 1:, 1:3])


@pytest.mark.parametrize(
    ("time", "time_range", "frames"),
    [
        (None, ("2025-01-13 14:20", None), [1, 2, 3, 4]),
        (None, ("2025-01-13T06:20-08:00", "13 Jan 2025 15:00"), [1, 2, 3]),
        (None, ("", "2025-01-13"), [0, 1, 2, 3, 4]),
        (np.float32([0, 0.1, 0.2, 0.3, 0.4]), ("0.1", 0.3), [1, 2, 3]),
        (pd.to_timedelta(range(5), "h"), ("90min", "4:00"), [2, 3, 4]),
        (
            xr.date_range("2000-02-27", periods=5, calendar="360_day"),
            (None, "2000-02-30"),
            range(4),
        ),
    ],
)
def test_a_time_range_includes_both_ends(movie, reopened, time, time_range, frames):
    movie = movie if time is None else movie.assign_coords(time=time)
    xr.testing.assert_equal(reopened(movie, time_range=time_range), movie[list(frames)])


def test_the_grid_mapping_and_the_synthetic_label_reach_the_output(movie, reopened, tmp_path):
    import pyproj

    utm = movie.rename(lat="y", lon="x").assign_coords(
        y=("y", 3768e3 + 1e3 * np.arange(4), {"units": "m"}),
        x=("x", 385e3 + 1e3 * np.arange(6), {"units": "m"}),
    )
    dataset = utm.assign_attrs(grid_mapping="crs: x y").to_dataset()
    dataset["crs"] = ((), "", pyproj.CRS(32611).to_cf())
    write_cube(reopened(dataset.assign_attrs(synthetic="true")), tmp_path / "cube.nc")
    with xr.open_dataset(tmp_path / "cube.nc") as written:
        assert pyproj.CRS.from_cf(written[written.AOD.grid_mapping].attrs).to_epsg() == 32611
        assert written.attrs["synthetic"] == "true"
    assert reopened(dataset, box=(386e3, 3768e3, 388e3, 3769e3)).shape == (5, 2, 3)
    lon, lat = georef.lonlat(reopened(dataset, box=(-118.24, 34.0, -118.20, 34.1)))
    assert lon.shape == (4, 4) and lat[0, 0] == pytest.approx(34.046, abs=2e-3)


def test_a_large_cube_streams_from_file_to_file(tmp_path):
    shape = (96, 512, 512)
    stored = np.lib.format.open_memmap(tmp_path / "large.npy", "w+", np.float32, shape)
    stored[:, 0, 0] = np.arange(96)
    stored.flush()
    tracemalloc.start()
    write_cube(open_cube(tmp_path / "large.npy"), tmp_path / "large.nc")
    cube = pickle.loads(pickle.dumps(open_cube(tmp_path / "large.nc")))
    corner = cube[::-5, 0, 0].values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert corner.tolist() == list(range(95, -1, -5))
    assert peak < stored.nbytes / 2
