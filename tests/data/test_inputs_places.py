"""Synthetic files whose places, times or winds are easily misread."""

import struct
from datetime import date

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from scipy.io import savemat

import spde2
from spde2.data import georef
from spde2.data.units import ground_speeds

VALUES = np.random.default_rng(0).random((4, 6, 8)).astype("f4")
HOURS = pd.date_range("2025-03-01", periods=4, freq="h")
LAMBERT = pyproj.Proj(proj="lcc", lat_1=45, lat_2=45, lat_0=45, lon_0=-10, R=6370000)
TURN = np.exp(-1j * np.sin(np.pi / 4) * np.radians(22))  # of that grid, at 12° E


def test_matlabs_whole_date_numbers_stay_in_order(tmp_path):
    days = np.arange(739_000, 739_004, dtype="i4")
    savemat(tmp_path / "a.mat", {"sst": VALUES, "time": days, "y": np.arange(6, dtype="u1")[::-1]})
    cube = spde2.open_cube(tmp_path / "a.mat")
    np.testing.assert_array_equal(cube, VALUES)
    assert (cube.time == pd.date_range(date.fromordinal(739_000 - 366), periods=4)).all()


def wrf(name="U", staggered=False, rows=1, **attrs):
    """Winds of 10 along x and 4 along y, on a Lambert grid about 12° E, 42° N."""
    x0, y0 = LAMBERT(12, 42)
    data = xr.Dataset(coords={"Time": HOURS})
    for wind, speed, (dy, dx) in (
        (name, 10, (0, 1)),
        (name.replace("U", "V").replace("east", "north"), 4, (1, 0)),
    ):
        dy, dx, end = dy * staggered, dx * staggered, f"_{wind}" * staggered
        dims = "south_north" + "_stag" * dy, "west_east" + "_stag" * dx
        y, x = (9e3 * (np.arange(n) - (n - 1) / 2) for n in (6 + dy, 8 + dx))
        lon, lat = LAMBERT(*np.meshgrid(x0 + x, y0 + y[::rows]), inverse=True)
        data[f"XLONG{end}"] = dims, lon, {"units": "degree_east"}
        data[f"XLAT{end}"] = dims, lat, {"units": "degree_north"}
        own = {
            key: text if speed == 10 else text.replace("east", "north")
            for key, text in attrs.items()
        }
        data[wind] = ("Time", *dims), speed + np.zeros((4, *lon.shape)), {"units": "m s-1"} | own
    return data


@pytest.mark.parametrize(
    ("options", "turned"),
    [
        ({"MemoryOrder": "XY"}, True),
        ({"MemoryOrder": "XY", "staggered": True}, True),
        ({"MemoryOrder": "XY", "rows": -1}, True),
        ({"MemoryOrder": "XY", "standard_name": "eastward_wind"}, False),
        ({"MemoryOrder": "XY", "description": "earth rotated u,v"}, False),
        ({"standard_name": "grid_eastward_wind"}, True),
        ({"name": "grid_eastward_wind"}, True),
        ({}, False),
    ],
)
def test_winds_are_turned_once_if_they_lie_along_the_grid(tmp_path, options, turned):
    wrf(**options).to_netcdf(tmp_path / "winds.nc")
    smoke = xr.DataArray(
        VALUES[:, :2, :2], {"time": HOURS, "lat": [41.99, 42.01], "lon": [11.99, 12.01]}
    )
    cube = spde2.with_winds(smoke, tmp_path / "winds.nc")
    found = complex(cube.wind_x.mean(), cube.wind_y.mean())
    assert found == pytest.approx((10 + 4j) * (TURN if turned else 1), abs=0.05)


@pytest.mark.parametrize("unit", ["hPa", "Pa"])
def test_a_level_is_found_on_an_uneven_axis_and_an_absent_one_is_refused(tmp_path, unit):
    levels = np.array([1000, 925, 850, 700, 500.0])
    coords = {
        "time": HOURS,
        "level": ("level", levels * (100 if unit == "Pa" else 1), {"units": unit}),
    }
    coords |= {"lat": np.arange(4.0), "lon": np.arange(4.0)}
    u = xr.DataArray(np.ones((4, 5, 4, 4)) * levels[:, None, None] / 100, coords, tuple(coords))
    winds = xr.Dataset(
        {"u": u, "v": 0 * u, "u10": u[:, 0].drop_vars("level"), "v10": u[:, 0].drop_vars("level")}
    )
    winds.to_netcdf(tmp_path / "all.nc")
    winds[["u", "v"]].isel(level=-1).to_netcdf(tmp_path / "one.nc")
    smoke = xr.DataArray(VALUES[:, :2, :2], {"time": HOURS, "lat": [1.0, 2], "lon": [1.0, 2]})
    for level in levels:
        assert (
            spde2.with_winds(smoke, tmp_path / "all.nc", level=level).wind_x.mean() == level / 100
        )
    with pytest.raises(spde2.Spde2Error, match="has winds at 500:"):
        spde2.with_winds(smoke, tmp_path / "one.nc", level=850)


@pytest.mark.parametrize("listed", [True, False])
def test_wrfs_computational_latitude_is_not_the_true_one(tmp_path, listed):
    data = wrf()
    data["CLAT"] = (data.XLAT - 42).assign_attrs(units="degree_north")
    data["smoke"] = data.U.dims, VALUES, {"coordinates": "XLONG XLAT"} if listed else {}
    data.to_netcdf(tmp_path / "wrfout")
    np.testing.assert_allclose(
        georef.lonlat(spde2.open_cube(tmp_path / "wrfout", "smoke"))[1], data.XLAT
    )


@pytest.mark.parametrize(
    ("code", "unit", "metres"), [(27572, "m", 1), (27572, "km", 1000), (2154, "m", 1)]
)
def test_any_projection_gives_degrees_from_greenwich(code, unit, metres):
    x, y = pyproj.Transformer.from_crs(4326, code, always_xy=True).transform(3, 47)
    coords = {"y": ("y", (y + 1e3 * np.arange(6)) / metres, {"units": unit})}
    coords |= {"x": ("x", (x + 1e3 * np.arange(8)) / metres, {"units": unit})}
    cube = xr.DataArray(
        VALUES, coords | {"crs": ((), 0, pyproj.CRS(code).to_cf())}, ("time", "y", "x")
    )
    # Two datums put a place up to 100 m apart.
    assert [mesh[0, 0] for mesh in georef.lonlat(cube)] == pytest.approx([3, 47], abs=1e-3)


@pytest.mark.parametrize("rotated", [False, True])
def test_a_grid_latitude_in_degrees_north_is_rotated_only_if_it_has_a_pole(tmp_path, rotated):
    coords = {"time": HOURS} | {
        dim: (dim, np.arange(n) / 10, {"standard_name": f"grid_{name}", "units": f"degrees_{way}"})
        for dim, n, name, way in (("lat", 6, "latitude", "north"), ("lon", 8, "longitude", "east"))
    }
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    mapping = {"pole": ((), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"})}
    xr.Dataset({"conc": (tuple(coords), VALUES)} | (mapping if rotated else {}), coords).to_netcdf(
        tmp_path / "a.nc"
    )
    cube = spde2.open_cube(tmp_path / "a.nc")
    assert georef.lonlat(cube)[1][0, 0] == pytest.approx(50 * rotated)
    assert ground_speeds(cube)[1, 0].mean() == pytest.approx(11_100, rel=0.01)


def tiff(path, bands, **options):
    rasterio = pytest.importorskip("rasterio")
    place = {"crs": "EPSG:32611", "transform": rasterio.Affine(1e3, 0, 3e5, 0, -1e3, 4e6)} | options
    with rasterio.open(path, "w", "GTiff", 8, 6, len(bands), dtype=bands.dtype, **place) as file:
        file.write(bands)
    return path


@pytest.mark.parametrize("count", [3, 4])
def test_a_colour_picture_is_no_movie(tmp_path, count):
    with pytest.raises(spde2.Spde2Error, match="red, green and blue"):
        spde2.open_cube(
            tiff(tmp_path / "a.tif", (255 * VALUES[:count]).astype("u1"), photometric="RGB")
        )


def test_an_alpha_band_masks_floats_and_is_no_variable(tmp_path):
    for day, frame in enumerate(VALUES, 1):
        tiff(
            tmp_path / f"2025030{day}.tif",
            np.array([frame, 255 * (frame > 0.2)], "f4"),
            alpha="YES",
        )
    np.testing.assert_array_equal(spde2.open_cube(tmp_path), np.where(VALUES > 0.2, VALUES, np.nan))


def test_the_bands_that_gdal_translates_keep_their_times(tmp_path):
    copy = pytest.importorskip("rasterio.shutil").copy
    times = HOURS[0] + pd.to_timedelta([0, 1, 5, 6], "h")
    coords = {"time": times, "lat": ("lat", np.arange(6.0), {"units": "degrees_north"})}
    coords["lon"] = "lon", np.arange(8.0), {"units": "degrees_east"}
    xr.DataArray(VALUES, coords, tuple(coords), "aod").to_netcdf(tmp_path / "a.nc")
    copy(tmp_path / "a.nc", tmp_path / "a.tif", driver="GTiff")
    assert (spde2.open_cube(tmp_path / "a.tif").time == times).all()


def test_a_tiff_that_claims_a_huge_width_is_refused_before_it_is_allocated(tmp_path):
    raw = bytearray(tiff(tmp_path / "a.tif", VALUES).read_bytes())
    struct.pack_into("<HHII", raw, struct.unpack_from("<I", raw, 4)[0] + 2, 256, 4, 1, 2 * 10**9)
    (tmp_path / "a.tif").write_bytes(raw)
    with pytest.raises(spde2.Spde2Error, match="over the limit"):
        spde2.open_cube(tmp_path / "a.tif")
