import shutil
import tracemalloc
from datetime import datetime

import netCDF4
import numpy as np
import pytest

from spde2 import Spde2Error
from spde2.data import georef, goes
from spde2.data.coastline import coastline
from spde2.data.goes.demo import demo_wind
from spde2.data.goes.writer import fixed_grid, write_scan

LOS_ANGELES = (-118.2437, 34.0522)
NOON = datetime(2025, 1, 9, 20, 1, 17)


def small_scan(folder, signed=False):
    aod = np.array([[-0.05, 0.3, 2.6, 4.9997], [0.1, 0.2, 0.4, np.nan]])
    flags = np.array([[0, 0, 0, 0], [1, 2, 3, 3]])
    return write_scan(folder, 18, NOON, fixed_grid(18, 0.04, 0.09, (2, 4)), aod, flags, signed)


@pytest.fixture(scope="module")
def whole_sector(tmp_path_factory):
    grid = fixed_grid(18, -0.069972, 0.128212, (1500, 2500))
    aod = np.zeros(grid.shape, np.float32)
    aod[588, 2063] = 1
    return write_scan(tmp_path_factory.mktemp("sector"), 18, NOON, grid, aod, aod * 0)


def test_the_genuine_file_gives_the_answers_that_it_states(abi_path):
    scan = goes.read_scan(abi_path)
    assert (scan.name, scan.shape, scan.attrs["units"]) == ("LST", (1, 500, 500), "K")
    assert int(scan.count()) == 46_692
    assert np.nanmean(scan.values, dtype=float) == pytest.approx(306.504, abs=1e-3)
    assert abs(scan.time[0] - np.datetime64("2021-05-18T17:00:56.7")) < np.timedelta64(100, "ms")
    centre = georef.lonlat_at(scan, {"x": float(scan.x.mean()), "y": float(scan.y.mean())})
    assert centre == pytest.approx((-98.80021, 32.990486), abs=2e-5)
    assert "relative_noise" not in scan.coords and "synthetic" not in scan.attrs


def test_synthetic_files_store_their_grid_and_time_as_the_genuine_one_does(abi_path, tmp_path):
    with netCDF4.Dataset(abi_path) as real, netCDF4.Dataset(small_scan(tmp_path)) as ours:
        for name in ("x", "y", "t", "goes_imager_projection"):
            assert ours[name].dtype == real[name].dtype
            assert set(real[name].ncattrs()) - set(ours[name].ncattrs()) <= {"long_name"}
        assert ours["t"].units == real["t"].units
        assert ours["AOD"].dtype == real["LST"].dtype


def test_los_angeles_is_at_the_check_values_pixel(whole_sector):
    assert goes.locate(whole_sector, *LOS_ANGELES) == (588, 2063)
    scan = goes.read_scan(whole_sector, goes.window_around(whole_sector, *LOS_ANGELES))
    assert georef.project(scan, *LOS_ANGELES) == pytest.approx((0.045541, 0.095290), abs=1e-6)
    assert np.argwhere(scan.values[0] > 0.5).tolist() == [[20, 20]]


def test_cropping_never_holds_the_whole_scene(whole_sector):
    goes.locate(whole_sector, *LOS_ANGELES)
    tracemalloc.start()
    goes.crop([whole_sector], [NOON], *LOS_ANGELES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * 2500 / 4


@pytest.mark.parametrize("signed", [False, True])
def test_signed_and_unsigned_packing_decode_alike(tmp_path, signed):
    path = small_scan(tmp_path, signed)
    with netCDF4.Dataset(path, "a") as file:
        assert list(file["AOD"].valid_range) == [0, -6 if signed else 65530]
        file.set_auto_maskandscale(False)
        file["AOD"][0, 1] = -4 if signed else 65532  # past the valid range, yet not the fill
    expected = [[-0.05, np.nan, 2.6, 4.9997], [0.1, 0.2, np.nan, np.nan]]
    np.testing.assert_allclose(goes.read_scan(path)[0], expected, atol=7.706e-5)


@pytest.mark.parametrize(("quality", "kept"), [("high", 0), ("medium", 1), ("low", 2)])
def test_quality_flags_screen_and_weigh_pixels(tmp_path, quality, kept):
    row = goes.read_scan(small_scan(tmp_path), quality=quality)[0, 1]
    assert row.notnull().values.tolist() == [i < kept for i in range(4)]
    assert row.relative_noise.values.tolist() == [1.5, 3][:kept] + [1] * (4 - kept)


def test_a_missing_or_corrupt_scan_is_a_missing_frame(afternoon, tmp_path, caplog):
    times, paths = afternoon
    cut = tmp_path / paths[0].name
    cut.write_bytes(paths[0].read_bytes()[:9000])
    cube = goes.crop([cut, *paths[1:]], times, *LOS_ANGELES)
    assert cube.shape == (9, 40, 40) and cube.attrs["synthetic"] == "true"
    assert cube.isnull().all(["y", "x"]).values[:7].tolist() == [1, 0, 1, 0, 0, 0, 0]
    assert np.array_equal(cube.time, times) and cut.name in caplog.text


def test_scans_of_two_grids_are_not_stacked(afternoon, tmp_path):
    times, paths = afternoon
    other = goes.write_demo(tmp_path, times[:2], *LOS_ANGELES, satellite=19, shape=(50, 50))
    with pytest.raises(Spde2Error, match="another grid"):
        goes.crop([paths[0], other[1]], times[:2], *LOS_ANGELES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lon": 118.2}, "western longitudes are negative"),
        ({"shape": (80, 80)}, "does not fit"),
        ({"shape": (9000, 9000)}, "over the limit"),
        ({"variable": "LST"}, "choose one of AOD"),
        ({"quality": "best"}, "high, medium, low"),
    ],
)
def test_an_impossible_crop_says_what_to_change(afternoon, options, message):
    times, paths = afternoon
    with pytest.raises(Spde2Error, match=message):
        goes.crop(paths, times, **{"lon": LOS_ANGELES[0], "lat": LOS_ANGELES[1], **options})


def test_a_night_is_refused_with_the_reason(afternoon):
    times, paths = afternoon
    with pytest.raises(Spde2Error, match="daylight"):
        goes.crop(paths[-1:], times[-1:], *LOS_ANGELES)


def test_a_renamed_file_still_reads(afternoon, tmp_path):
    assert goes.read_scan(shutil.copy(afternoon[1][0], tmp_path / "a.nc")).name == "AOD"


def test_the_overview_is_cut_at_the_scenes_edge_and_is_in_daylight(afternoon):
    scene = goes.overview(afternoon[1], *LOS_ANGELES)
    assert scene.shape == (1, 60, 70) and scene.notnull().mean() > 0.8


def test_the_demos_second_source_switches_on_and_its_smoke_goes_downwind(tmp_path):
    times = goes.frame_times("2025-01-09", "09:00", 7, 60, "America/Los_Angeles")
    paths = goes.write_demo(tmp_path, times, *LOS_ANGELES, onset=times[3], shape=(48, 48))
    cube = goes.crop(paths, times, *LOS_ANGELES, shape=(48, 48))
    lon, lat = georef.lonlat(cube)
    source = goes.demo_sources(*LOS_ANGELES)[1]
    near = (abs(lat - source[1]) < 0.08) & (abs(lon - source[0]) < 0.3)
    before, after = (np.nan_to_num(cube.values[k]) * near for k in (3, 5))
    assert before.max() < 0.35 and after.max() > 0.7
    assert demo_wind(-14.0)[0] < demo_wind(22.0)[0] < 0
    assert np.average(lon, weights=after > 0.4) < source[0] - 0.03


def test_the_demo_follows_its_seed(afternoon, tmp_path):
    times, paths = afternoon
    for seed in (0, 1):
        again = goes.write_demo(tmp_path, times, *LOS_ANGELES, seed=seed, shape=(60, 70))
        assert goes.read_scan(again[3]).equals(goes.read_scan(paths[3])) == (seed == 0)


@pytest.mark.parametrize(
    "shore",
    [(-118.50, 34.01), (241.50, 34.01), (-156.68, 20.87), (-71.62, -33.03), (178.44, -18.15)],
    ids=["Santa Monica", "Santa Monica 0-360", "Lahaina", "Valparaiso", "Suva"],
)
def test_the_coastline_passes_through_seaside_towns(shore):
    lines = coastline(shore[0] - 2, shore[1] - 2, shore[0] + 2, shore[1] + 2)
    assert np.hypot(*(np.concatenate(lines) - shore).T).min() < 0.04


def test_the_open_ocean_has_no_coastline():
    assert coastline(-140, 20, -130, 30) == []


def test_a_scene_flagged_low_throughout_is_refused_at_a_higher_quality_with_the_cure(tmp_path):
    grid = fixed_grid(18, 0.0453, 0.0955, (10, 10))
    path = write_scan(tmp_path, 18, NOON, grid, np.ones(grid.shape), np.full(grid.shape, 2))
    with pytest.raises(Spde2Error, match="flagged below medium: set quality to low"):
        goes.crop([path], [NOON], *LOS_ANGELES, (4, 4), quality="medium")
