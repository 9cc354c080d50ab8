"""Winds as weather models give them, on the frames' own grid and times. All are synthetic."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import spde2
from spde2.data import georef
from spde2.data.netcdf import write_cube
from spde2.motion.wind import Wind

NOON = np.datetime64("2024-07-01T12:00", "ns")
HOURS = NOON + np.arange(4) * np.timedelta64(1, "h")
LAMBERT = pyproj.CRS("+proj=lcc +lat_1=38.5 +lat_2=38.5 +lat_0=38.5 +lon_0=-97.5 +R=6371229")
UTM = pyproj.CRS("EPSG:32610")


def truth(times, lon, lat):
    hours = ((times - NOON) / np.timedelta64(1, "h"))[:, None, None]
    lon = georef.wrap_longitude(lon) + 121.5
    return 5 + 2 * lon - (lat - 39.5) + hours, -3 + lon + 2 * (lat - 39.5) - 0.5 * hours


def on_plane(crs, step, shape):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(-121.5, 39.5)
    axes = [c + step * (np.arange(n) - n / 2) for c, n in zip((y, x), shape, strict=True)]
    coords = {d: (d, axis, {"units": "m"}) for d, axis in zip("yx", axes, strict=True)}
    return coords | {"crs": ((), 0, crs.to_cf())}


@pytest.fixture
def cube():
    times = NOON + np.arange(2, 30) * np.timedelta64(5, "m")
    values = np.random.default_rng(0).standard_normal((len(times), 18, 22))
    coords = on_plane(UTM, 3000.0, (18, 22)) | {"time": times}
    return xr.DataArray(values, coords, ("time", "y", "x"), "smoke", {"grid_mapping": "crs"})[
        :, ::-1
    ]


def reanalysis(lon=None, times=HOURS, names=("u10", "v10"), units="m s**-1", factor=1.0):
    lat = np.arange(42, 37, -0.25)
    lon = np.arange(236, 241, 0.25) if lon is None else lon
    dims, winds = ("valid_time", "latitude", "longitude"), truth(times, *np.meshgrid(lon, lat))
    return xr.Dataset(
        {n: (dims, w / factor, {"units": units}) for n, w in zip(names, winds, strict=True)},
        dict(zip(dims, (times, lat, lon), strict=True)),
    )


def regional(mapped):
    """On a conic grid, with winds along that grid's axes, which are 15° off north here."""
    coords = on_plane(LAMBERT, 12000.0, (20, 24))
    lon, lat = pyproj.Transformer.from_crs(LAMBERT, LAMBERT.geodetic_crs, always_xy=True).transform(
        *np.meshgrid(coords["x"][1], coords["y"][1])
    )
    east, north = truth(HOURS, lon, lat)
    turn = np.radians(lon + 97.5) * np.sin(np.radians(38.5))
    along = (east + 1j * north) * np.exp(1j * turn)
    if not mapped:
        coords = {"longitude": (("y", "x"), lon), "latitude": (("y", "x"), lat)}
    winds = {"a": (along.real, "x_wind"), "b": (along.imag, "y_wind")}
    return xr.Dataset(
        {k: (("time", "y", "x"), w, {"standard_name": name}) for k, (w, name) in winds.items()},
        coords | {"time": HOURS},
    )


def assert_right(blown, tolerance=0.01):
    expected = truth(blown.time.values, *georef.lonlat(blown))
    np.testing.assert_allclose([blown.wind_x, blown.wind_y], expected, atol=tolerance)


@pytest.mark.parametrize(
    "make",
    [
        reanalysis,
        lambda: reanalysis(lon=np.arange(-180, 180, 0.5)),
        lambda: reanalysis(names=("UGRD_80m", "VGRD_80m"), units="knots", factor=1852 / 3600),
        lambda: reanalysis(names=("ua", "va"), units="km/h", factor=1 / 3.6),
        lambda: reanalysis().transpose("longitude", "valid_time", "latitude"),
        lambda: regional(mapped=True),
        lambda: regional(mapped=False),
    ],
)
def test_winds_arrive_on_the_cubes_grid_in_metres_a_second_east_and_north(cube, tmp_path, make):
    make().to_netcdf(tmp_path / "winds.nc")
    blown = spde2.with_winds(cube, tmp_path / "winds.nc")
    assert_right(blown)
    assert_right(blown[5:9, 3:, ::2])
    assert Wind(blown, 300.0).guessed and "wind_x" not in cube.coords


def test_a_window_may_lie_across_the_seam_of_a_global_grid(tmp_path):
    lon = np.arange(0, 360, 2.0)
    winds = reanalysis(lon)
    winds["u10"][:] = 10 * np.sin(np.radians(lon))
    winds["v10"][:] = 0.0
    winds.to_netcdf(tmp_path / "winds.nc")
    coords = {"time": HOURS, "lat": [39.0, 40.0], "lon": np.arange(-3.0, 3.0, 0.5)}
    blown = spde2.with_winds(xr.DataArray(np.ones((4, 2, 12)), coords), tmp_path / "winds.nc")
    np.testing.assert_allclose(blown.wind_x[1, 0], 10 * np.sin(np.radians(blown.lon)), atol=1e-3)


def test_components_and_hours_may_each_have_their_own_file(cube, tmp_path):
    for name, wind in reanalysis(names=("uwnd", "vwnd")).items():
        for hour in range(4):
            wind[hour : hour + 1].to_netcdf(tmp_path / f"{name}.{hour}.nc")
    assert_right(spde2.with_winds(cube, tmp_path))


def test_a_level_and_a_pair_are_chosen_by_name(cube, tmp_path):
    levels = pd.Index([700, 850], name="pressure_level")
    both = xr.concat([0 * reanalysis(names="uv"), reanalysis(names="uv")], levels)
    both.merge(-reanalysis()).to_netcdf(path := tmp_path / "winds.nc")
    with pytest.raises(
        spde2.Spde2Error, match=r"winds\.nc has several winds \(u, u10\).*--wind-var"
    ):
        spde2.with_winds(cube, path)
    with pytest.raises(spde2.Spde2Error, match=r"pressure_level = 700, 850.*--wind-level"):
        spde2.with_winds(cube, path, ["u", "v"])
    assert_right(spde2.with_winds(cube, path, ["U", "V"], level=850))


def test_grib_winds_are_read(cube, tmp_path):
    eccodes = pytest.importorskip("eccodes")
    with (tmp_path / "winds.grib2").open("wb") as file:
        for name, wind in reanalysis(names=("10u", "10v")).items():
            for hour, frame in enumerate(wind):
                message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
                keys = {"Ni": 20, "Nj": 20, "dataDate": 20240701, "dataTime": 1200, "step": hour}
                keys |= {"shortName": name, "bitsPerValue": 16}
                for axis, letter in (("latitude", "j"), ("longitude", "i")):
                    keys[f"{axis}OfFirstGridPointInDegrees"] = float(wind[axis][0])
                    keys[f"{axis}OfLastGridPointInDegrees"] = float(wind[axis][-1])
                    keys[f"{letter}DirectionIncrementInDegrees"] = 0.25
                for key, value in keys.items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, frame.values.ravel())
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    assert_right(spde2.with_winds(cube, tmp_path / "winds.grib2"))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (
            lambda: reanalysis(lon=np.arange(230, 238.3, 0.25)),
            "not cover the window.*longitude 230",
        ),
        (lambda: regional(mapped=False).isel(x=slice(11)), "not cover the window"),
        (lambda: regional(mapped=True).isel(y=slice(11)), "not cover the window"),
        (lambda: reanalysis(times=HOURS[:3]), "not cover the times.*2024-07-01 14:05"),
        (lambda: reanalysis(times=HOURS[1:]), "not cover the times.*2024-07-01 12:10"),
        (lambda: reanalysis(times=HOURS[:1]), "not cover the times"),
        (
            lambda: reanalysis(times=NOON + np.array([-12, -11, -10, 10, 11], "m8[h]")),
            "not cover the times",
        ),
        (lambda: reanalysis(names=("u10", "t2m")), "no northward wind among t2m, u10"),
        (lambda: reanalysis(units="K"), "is in K"),
        (lambda: reanalysis() * np.nan, "missing"),
        (lambda: reanalysis().drop_vars(["latitude", "longitude"]), "cannot be matched"),
    ],
)
def test_winds_that_do_not_serve_are_refused_by_name(cube, tmp_path, make, cause):
    make().to_netcdf(tmp_path / "gfs.nc")
    with pytest.raises(spde2.Spde2Error, match=rf"gfs\.nc.*{cause}"):
        spde2.with_winds(cube, tmp_path / "gfs.nc")


def test_a_stored_cube_keeps_its_winds_as_a_first_guess(cube, tmp_path):
    reanalysis().to_netcdf(tmp_path / "winds.nc")
    write_cube(spde2.with_winds(cube, tmp_path / "winds.nc"), tmp_path / "cube.nc")
    again = spde2.open_cube(tmp_path / "cube.nc")
    assert_right(again)
    assert Wind(again, 300.0).guessed
