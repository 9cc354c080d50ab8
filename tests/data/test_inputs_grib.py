"""GRIB as its messages describe it. The files are synthetic; ecCodes's places check ours."""

import logging
import struct

import numpy as np
import pandas as pd
import pyproj  # noqa: F401  before ecCodes, which brings a PROJ of its own
import pytest
import xarray as xr

import spde2
from spde2.data import georef

eccodes = pytest.importorskip("eccodes")

NY, NX = 6, 8
START = pd.Timestamp("2025-03-01")
FRAMES = np.random.default_rng(0).random((4, NY, NX))
GROUND, TROPOPAUSE, PRESSURE, HEIGHT = 1, 7, 100, 103


def corners(first, last=None):
    ends = {"First": first} | ({"Last": last} if last else {})
    return {
        f"{axis}Of{end}GridPointInDegrees": float(value)
        for end, place in ends.items()
        for axis, value in zip(("longitude", "latitude"), place, strict=True)
    }


def degrees(first=(10, 40), last=(17, 45), **more):
    steps = {"iDirectionIncrementInDegrees": 1.0, "jDirectionIncrementInDegrees": 1.0}
    return (
        more
        | {"Ni": NX, "Nj": NY, "jScansPositively": int(last[1] > first[1])}
        | corners(first, last)
        | steps
    )


def plane(template, **keys):
    sizes = {"Nx": NX, "Ny": NY, "DxInMetres": 150_000, "DyInMetres": 150_000}
    return (
        {"gridDefinitionTemplateNumber": template, "shapeOfTheEarth": 6}
        | sizes
        | {"jScansPositively": 1}
        | keys
    )


LAMBERT = plane(
    30, LaDInDegrees=45.0, LoVInDegrees=350.0, Latin1InDegrees=45.0, Latin2InDegrees=45.0
) | corners((8, 41))
GRIDS = {
    "southward": degrees((10, 45), (17, 40)),
    "westward": degrees((17, 40), (10, 45), iScansNegatively=1),
    "by column": degrees(jPointsAreConsecutive=1),
    "over Greenwich": degrees((356, 40), (3, 45)),
    "rotated": degrees((356, -3), (3, 2), gridDefinitionTemplateNumber=1)
    | {"latitudeOfSouthernPoleInDegrees": -40.0, "longitudeOfSouthernPoleInDegrees": 10.0},
    "Lambert": LAMBERT,
    "polar": plane(20, LaDInDegrees=60.0, orientationOfTheGridInDegrees=255.0) | corners((230, 35)),
}


def message(values, grid=None, hour=0, when=START, quantity=(0, 0), level=(GROUND, 0), **more):
    handle = eccodes.codes_grib_new_from_samples("GRIB2")
    keys = {"centre": 7, "dataDate": int(f"{when:%Y%m%d}"), "dataTime": int(f"{when:%H%M}")}
    keys |= (grid or degrees()) | {"forecastTime": hour, "bitsPerValue": 16}
    keys |= dict(zip(("parameterCategory", "parameterNumber"), quantity, strict=True))
    keys |= {"typeOfFirstFixedSurface": level[0], "scaleFactorOfFirstFixedSurface": 0}
    for key, value in (keys | {"scaledValueOfFirstFixedSurface": level[1]} | more).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, np.broadcast_to(values, (NY, NX)).astype(float).ravel())
    return eccodes.codes_get_message(handle)


def over(hours, process=1):
    """The keys of a sum, or of a mean, over such hours as "0-3"."""
    return {
        "productDefinitionTemplateNumber": 8,
        "typeOfStatisticalProcessing": process,
        "stepRange": hours,
    }


def written(path, messages):
    path.write_bytes(b"".join(messages))
    return path


def movie(path, grid=None):
    return written(path, [message(frame, grid, hour) for hour, frame in enumerate(FRAMES)])


@pytest.mark.parametrize("name", GRIDS)
def test_each_value_lies_where_eccodes_puts_it(name, tmp_path):
    cube = spde2.open_cube(movie(tmp_path / "a.grib2", GRIDS[name]))
    handle = eccodes.codes_new_from_message(message(FRAMES[0], GRIDS[name]))
    theirs = [eccodes.codes_get_array(handle, key) for key in ("longitudes", "latitudes", "values")]
    ours = [each.ravel() for each in (*georef.lonlat(cube), cube.values[0])]
    lon, lat, _ = (
        np.array(ours)[:, np.argsort(ours[2])] - np.array(theirs)[:, np.argsort(theirs[2])]
    )
    assert max(abs(georef.wrap_longitude(lon)).max(), abs(lat).max()) < 1e-3
    assert ("grid_mapping" in cube.attrs) == (name in ("rotated", "Lambert", "polar"))


def test_messages_of_one_field_may_each_be_scanned_their_own_way(tmp_path):
    zigzag = FRAMES[3].copy()
    zigzag[1::2] = zigzag[1::2, ::-1]
    stored = [
        (FRAMES[0], degrees()),
        (FRAMES[1, ::-1], GRIDS["southward"]),
        (FRAMES[2, :, ::-1], GRIDS["westward"]),
        (zigzag, degrees(alternativeRowScanning=1)),
    ]
    path = written(tmp_path / "a.grib2", [message(*each, hour) for hour, each in enumerate(stored)])
    np.testing.assert_allclose(spde2.open_cube(path), FRAMES, atol=1e-4)


@pytest.fixture
def model(tmp_path):
    """A file an hour. Hour 0 lacks the mean, as a real model's does, so its groups differ."""
    for hour, frame in enumerate(FRAMES):
        levels = {
            (TROPOPAUSE, 0): 210,
            (GROUND, 0): 290,
            (PRESSURE, 85000): 280,
            (PRESSURE, 50000): 250,
        }
        fields = [message(base + frame, None, hour, level=level) for level, base in levels.items()]
        fields.append(message(100 * FRAMES[0], None, hour, quantity=(3, 5)))
        fields.append(message(frame, None, hour, quantity=(1, 7)))
        fields += [message(2 + frame, quantity=(1, 7), **over(f"0-{hour}", 0))] * bool(hour)
        written(tmp_path / f"f{hour}.grib2", fields[:: -1 if hour % 2 else 1])
    return tmp_path


@pytest.mark.parametrize(
    ("name", "base"),
    [("tropopause/t", 210), ("Surface/T", 290), ("instant/prate", 0), ("isobaricInhPa/500/t", 250)],
)
def test_a_field_is_named_by_its_kind_of_level(model, name, base):
    cube = spde2.open_cube(model, name, covariates=["orog"])
    np.testing.assert_allclose(cube, base + FRAMES, atol=1e-3)
    np.testing.assert_allclose(cube.orog[2], 100 * FRAMES[0], atol=0.01)


def test_a_name_that_could_mean_two_fields_is_refused(model):
    with pytest.raises(spde2.Spde2Error, match=r"could be .*tropopause/t"):
        spde2.open_cube(model, "t")
    with pytest.raises(spde2.Spde2Error, match="surface/instant/prate"):
        spde2.open_cube(model, "surface/prate")
    assert list(spde2.open_cube(model, "isobaricInhPa/t").isobaricInhPa) == [850, 500]


def test_a_numbered_group_still_works_where_it_means_one_field(tmp_path):
    levels = {(GROUND, 0): 290, (TROPOPAUSE, 0): 210}
    fields = [
        message(b + f, None, h, level=k) for h, f in enumerate(FRAMES) for k, b in levels.items()
    ]
    path = written(tmp_path / "a.grib2", fields)
    np.testing.assert_allclose(spde2.open_cube(path, "1/t"), 210 + FRAMES, atol=1e-3)


def test_a_message_may_hold_two_fields_and_a_bitmap(tmp_path):
    holed = np.where(FRAMES > 0.2, FRAMES, 9999)
    with (tmp_path / "a.grib2").open("wb") as file:
        for hour, frame in enumerate(holed):
            both = eccodes.codes_grib_multi_new()
            for number, values in ((2, 1), (3, frame)):
                one = message(values, None, hour, quantity=(2, number), bitmapPresent=1)
                eccodes.codes_grib_multi_append(eccodes.codes_new_from_message(one), 4, both)
            eccodes.codes_grib_multi_write(both, file)
    found = spde2.open_cube(tmp_path / "a.grib2", "v")
    np.testing.assert_allclose(found, np.where(FRAMES > 0.2, FRAMES, np.nan), atol=1e-4)


def test_files_on_different_levels_are_not_joined(tmp_path):
    for hour, frame in enumerate(FRAMES):
        written(
            tmp_path / f"{hour}.grib2",
            [message(frame, None, hour, level=(PRESSURE, 50000 + 35000 * (hour > 1)))],
        )
    with pytest.raises(spde2.Spde2Error, match=r"different levels \(isobaricInhPa 500.*850"):
        spde2.open_cube(tmp_path)


def test_of_two_sums_the_shorter_is_read_and_overlapping_ones_are_named(tmp_path, caplog):
    running = [
        message(FRAMES[: n + 1].sum(0), quantity=(1, 8), **over(f"0-{n + 1}")) for n in range(4)
    ]
    hourly = [message(FRAMES[n], quantity=(1, 8), **over(f"{n}-{n + 1}")) for n in range(4)]
    with caplog.at_level(logging.WARNING):
        cube = spde2.open_cube(written(tmp_path / "both.grib2", running + hourly))
        np.testing.assert_allclose(cube, FRAMES, atol=1e-4)
        assert cube.time[0] == START + pd.Timedelta(hours=1) and not caplog.text
        spde2.open_cube(written(tmp_path / "running.grib2", running))
    assert "accumulations" in caplog.text


def test_mrms_has_its_seconds_and_its_codes(tmp_path, capfd):
    frames = FRAMES.copy()
    frames[:, 0, :2] = -3, -1
    seconds = [58, 182, 298, 422]
    times = START + pd.to_timedelta(seconds, "s")
    mrms = {"centre": 161, "discipline": 209, "localTablesVersion": 1}
    fields = [
        message(f, when=t, quantity=(6, 1), second=t.second, **mrms)
        for f, t in zip(frames, times, strict=True)
    ]
    capfd.readouterr()
    cube = spde2.open_cube(written(tmp_path / "rain.grib2", fields))
    assert (
        (cube.time == times).all()
        and (cube.isnull() == (frames < 0)).all()
        and cube.units == "mm/h"
    )
    assert capfd.readouterr().err == ""
    frames[:, 0, :3] = -999, -99, -3
    composite, lowest, correlation = (10, 0), (3, 57), (9, 3)
    for code, expected in {composite: [-32, -3], lowest: [-32, -3], correlation: np.nan}.items():
        fields = [message(f, hour=h, quantity=code, **mrms) for h, f in enumerate(frames.round())]
        echo = spde2.open_cube(written(tmp_path / f"{code[0]}.grib2", fields))
        assert echo[0, 0, 0].isnull()
        np.testing.assert_array_equal(echo[0, 0, 1:3], expected)


def test_two_members_of_an_ensemble_are_refused(tmp_path):
    member = {"productDefinitionTemplateNumber": 1}
    fields = [
        message(FRAMES[h], None, h, **member, perturbationNumber=n)
        for h in range(4)
        for n in (1, 2)
    ]
    with pytest.raises(spde2.Spde2Error, match="several runs or members"):
        spde2.open_cube(written(tmp_path / "a.grib2", fields))


def test_a_file_that_is_cut_anywhere_within_a_message_is_refused(tmp_path):
    whole, last = movie(tmp_path / "a.grib2").read_bytes(), message(FRAMES[0], hour=4)
    for kept in (1, 3, 4, 9, 16, 100, len(last) - 1):
        with pytest.raises(spde2.Spde2Error, match="truncated"):
            spde2.open_cube(written(tmp_path / "cut.grib2", [whole, last[:kept]]))
    with pytest.raises(spde2.Spde2Error, match="lost its start"):
        spde2.open_cube(written(tmp_path / "hole.grib2", [whole, b"XXXX", last[4:], last]))
    padded = written(
        tmp_path / "bulletin.grib2", [b"HEADING\r\r\n", whole, bytes(40), last, b"\r\n\3"]
    )
    assert len(spde2.open_cube(padded)) == 5


@pytest.mark.parametrize(
    ("points", "sides", "cause"),
    [(60000**2, 60000, "limit"), (10**8, 10**4, "corrupt"), (NY * NX, 60000, "corrupt")],
)
def test_a_header_that_claims_a_huge_grid_is_refused(tmp_path, points, sides, cause):
    raw, at = bytearray(message(FRAMES[0])), 16
    while raw[at + 4] != 3:  # the grid's section
        at += struct.unpack_from(">I", raw, at)[0]
    struct.pack_into(">I", raw, at + 6, points)
    struct.pack_into(">II", raw, at + 30, sides, sides)
    with pytest.raises(spde2.Spde2Error, match=cause):
        spde2.open_cube(written(tmp_path / "a.grib2", [raw]))


def smoke():
    coords = {
        "time": pd.date_range(START, periods=3, freq="h"),
        "lat": [42.0, 42.1],
        "lon": [12.0, 12.1],
    }
    return xr.DataArray(FRAMES[:3, :2, :2], coords)


def winds(path, speeds, grid=None):
    fields = [
        message(value, grid, hour, quantity=(2, number), level=level)
        for hour in range(3)
        for level, pair in speeds.items()
        for number, value in zip((2, 3), pair, strict=True)
    ]
    return written(path, fields)


def blowing(cube):
    return complex(cube.wind_x.mean(), cube.wind_y.mean())


def test_a_level_of_winds_is_found_among_all_kinds_and_files(tmp_path):
    speeds = {(HEIGHT, 10): (1, 0), (TROPOPAUSE, 0): (30, 0), (PRESSURE, 92500): (9, -1)}
    winds(tmp_path / "a.grib2", speeds | {(PRESSURE, 85000): (8, -1), (PRESSURE, 50000): (5, -1)})
    winds(tmp_path / "b.grib2", {(PRESSURE, 70000): (7, 2)})
    for level, expected in ((850, 8 - 1j), (85000, 8 - 1j), (700, 7 + 2j), (10, 1)):
        assert blowing(spde2.with_winds(smoke(), tmp_path, level=level)) == pytest.approx(expected)
    assert blowing(spde2.with_winds(smoke(), tmp_path, ("tropopause/u", "tropopause/v"))) == 30
    assert blowing(spde2.with_winds(smoke(), tmp_path / "a.grib2", ("2/u", "2/v"))) == 30
    with pytest.raises(spde2.Spde2Error, match="500, 700, 850, 925"):
        spde2.with_winds(smoke(), tmp_path, level=600)


def test_winds_along_a_grid_are_turned_also_once_xarray_has_saved_them(tmp_path):
    path = winds(
        tmp_path / "a.grib2", {(HEIGHT, 10): (10, 4)}, LAMBERT | {"resolutionAndComponentFlags": 8}
    )
    saved = xr.load_dataset(path, engine="cfgrib", indexpath="")
    saved.to_netcdf(tmp_path / "steps.nc")
    saved.isel(y=slice(None, None, -1)).to_netcdf(tmp_path / "north_first.nc")
    expected = (10 + 4j) * np.exp(-1j * np.sin(np.pi / 4) * np.radians(12.05 + 10))
    for name in ("a.grib2", "steps.nc", "north_first.nc"):
        assert blowing(spde2.with_winds(smoke(), tmp_path / name)) == pytest.approx(
            expected, abs=0.05
        )
