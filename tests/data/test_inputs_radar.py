"""Radar composites: synthetic ones in each layout that the standards allow, and untouched ones."""

import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
from PIL import Image

import spde2
from spde2.data import georef
from spde2.data.inputs import open_frames

PROJECTION = "+proj=laea +lat_0=55 +lon_0=10 +x_0=50000 +ellps=WGS84"
CODES = np.random.default_rng(0).integers(1, 200, (3, 6, 8)).astype("u1")
CODES[:, 0, :2] = 255, 0  # no data, and no echo
TIMES = pd.date_range("2025-03-01 12:00:30", periods=3, freq="5min")
CODING = {"gain": 0.5, "offset": -32.0, "nodata": 255.0, "undetect": 0.0}


def note(file, group, **attrs):
    texts = {k: np.bytes_(v) if isinstance(v, str) else v for k, v in attrs.items()}
    file.require_group(group).attrs.update(texts)


def odim(folder, level="dataset1/data1", quantity="DBZH", kind="COMP", where="where", units="m"):
    for time, codes in zip(TIMES, CODES, strict=True):
        with h5py.File(folder / f"composite{time.minute}.hdf", "w") as file:
            note(file, "what", object=kind, date=f"{time:%Y%m%d}", time=f"{time:%H%M%S}")
            note(file, where, projdef=f"{PROJECTION} +units={units}", xscale=2e3, yscale=1e3)
            for name, (x, y) in {"UL": (0, 6), "UR": (16, 6), "LL": (0, 0), "LR": (16, 0)}.items():
                lon, lat = pyproj.Proj(PROJECTION)(1e3 * x, 1e3 * y, inverse=True)
                note(file, where, **{f"{name}_lon": lon, f"{name}_lat": lat})
            file["dataset1/data1/data"] = codes
            note(file, f"{level}/what", quantity=quantity, **CODING)
            file["dataset1/data1/quality1/data"] = codes[::-1]
            note(file, "dataset1/data1/quality1/how", task="clutter")
            file["dataset2/data1/data"] = codes / 255
            note(
                file,
                "dataset2/what",
                quantity="QIND",
                gain=1.0,
                offset=0.0,
                nodata=-1.0,
                undetect=-2.0,
            )
    return folder


@pytest.mark.parametrize(
    "layout", [{}, {"level": "dataset1"}, {"level": "", "where": "dataset1/where"}, {"units": "km"}]
)
def test_odim_has_its_values_times_and_place_wherever_its_attributes_lie(tmp_path, layout):
    cube = spde2.open_cube(odim(tmp_path, **layout))
    np.testing.assert_array_equal(cube, np.where(CODES == 255, np.nan, CODES / 2 - 32))
    assert (cube.name, cube.units) == ("DBZH", "dBZ") and (cube.time == TIMES).all()
    expected = pyproj.Proj(PROJECTION)(1e3, 5.5e3, inverse=True)
    assert (cube.longitude[0, 0], cube.latitude[0, 0]) == pytest.approx(expected, abs=1e-6)


def test_no_echo_is_no_rain_and_quality_is_read_only_when_asked(tmp_path):
    cube = spde2.open_cube(odim(tmp_path, quantity="RATE"), covariates=["QIND"])
    np.testing.assert_array_equal(cube[0, 0, :2], [np.nan, 0])
    np.testing.assert_allclose(cube.QIND, CODES / 255, rtol=1e-6)
    np.testing.assert_array_equal(spde2.open_cube(tmp_path, "clutter"), CODES[:, ::-1])
    assert spde2.open_cube(tmp_path, "dataset1/data1/data").name == "RATE"


def test_the_datasets_of_one_file_may_be_a_series(tmp_path):
    path = odim(tmp_path) / "composite0.hdf"
    with h5py.File(path, "a") as file:
        for number, (time, codes) in enumerate(zip(TIMES, CODES, strict=True), 8):
            file[f"dataset{number}/data1/data"] = codes
            when = {"enddate": f"{time:%Y%m%d}", "endtime": f"{time:%H%M%S}"}
            note(file, f"dataset{number}/what", quantity="ACRR", gain=0.1, **when)
    cube = spde2.open_cube(path, "acrr")
    assert (cube.time == TIMES).all() and cube[2, 3, 4] == pytest.approx(0.1 * CODES[2, 3, 4])


def test_knmis_reflectivity_has_no_echo_at_the_foot_of_its_scale(tmp_path):
    for time, codes in zip(TIMES, CODES, strict=True):
        with h5py.File(tmp_path / f"{time.minute}.h5", "w") as file:
            file["image1/image_data"] = codes
            note(file, "image1", image_geo_parameter="REFLECTIVITY_[DBZ]")
            special = {"calibration_missing_data": [0], "calibration_out_of_image": [255]}
            note(
                file, "image1/calibration", calibration_formulas="GEO = 0.5 * PV + -32.0", **special
            )
            note(file, "overview", product_datetime_end=f"{time:%d-%b-%Y;%H:%M:%S}.000".upper())
            sizes = {"geo_pixel_size_x": [1.0], "geo_pixel_size_y": [-1.0]}
            note(file, "geographic", geo_column_offset=[0.0], geo_row_offset=[3650.0], **sizes)
            stereographic = "+proj=stere +lat_0=90 +lon_0=0 +lat_ts=60 +a=6378.137 +b=6356.752"
            note(file, "geographic/map_projection", projection_proj4_params=stereographic)
    cube = spde2.open_cube(tmp_path)
    np.testing.assert_array_equal(cube, np.where(CODES == 255, np.nan, CODES / 2 - 32))
    # KNMI gives that grid's corner as 0° E, 55.974° N. The pixel's middle is half a km from it.
    assert (cube.longitude[0, 0], cube.latitude[0, 0]) == pytest.approx((0.008, 55.969), abs=0.001)
    assert (cube.time == TIMES).all() and cube.units == "dBZ"


@pytest.mark.parametrize(
    ("files", "missing", "largest", "place", "mean", "unit"),
    [
        ("radar/opera/*", 2_085_857, 1205.22, (-14.92, 64.60), 0.1452, "mm/h"),
        ("radar/knmi/*", 398_271, 0.54, (6.99, 51.04), 0.0287, "mm"),
    ],
)
def test_untouched_files_give_what_pysteps_reads(
    shared_file, files, missing, largest, place, mean, unit
):
    frames = open_frames(shared_file(files)).load()
    top = frames[0].isel(frames[0].argmax(...))
    found = georef.lonlat_at(frames, {"y": float(top.y), "x": float(top.x)})
    assert (int(frames.isnull().sum()), frames.units) == (missing, unit)
    assert (float(top), float(frames.mean())) == (
        pytest.approx(largest, abs=0.005),
        pytest.approx(mean, abs=5e-5),
    )
    assert found == pytest.approx(
        place, abs=0.015
    )  # they are given to two decimals, of a 2 km pixel


def test_what_is_no_composite_is_refused_as_what_it_is(tmp_path):
    volume = odim(tmp_path, kind="PVOL") / "composite0.hdf"
    Image.new("RGB", (9, 9)).save(tmp_path / "radar.png")
    Image.new("RGB", (9, 9)).save(tmp_path / "radar.dat", "JPEG")
    (tmp_path / "other.bin").write_bytes(np.random.default_rng(0).bytes(9000))
    (tmp_path / "floats.csv").write_bytes(np.arange(900, dtype="f4").tobytes())
    (tmp_path / "cut.h5").write_bytes(volume.read_bytes()[:3000])
    for name, cause in {
        volume.name: "is a polar volume",
        "radar.png": "is a PNG picture",
        "radar.dat": "is a JPEG picture",
        "other.bin": "is a binary file",
        "floats.csv": "is a binary file",
        "cut.h5": "truncated",
    }.items():
        with pytest.raises(spde2.Spde2Error, match=cause):
            spde2.open_cube(tmp_path / name)
