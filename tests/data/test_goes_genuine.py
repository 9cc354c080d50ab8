"""The reader on NOAA's own aerosol files, against what they state and what other code finds."""

import netCDF4
import numpy as np
import pytest

import spde2
from spde2.data import georef, goes

PARADISE = (-121.62, 39.76)
by_day = pytest.mark.parametrize("name", ["east", "west"])


def fixed_grid_to_lonlat(x, y, projection):
    """The closed form of the GOES-R Product User's Guide, with no projection library."""
    equator, pole = projection.semi_major_axis, projection.semi_minor_axis
    orbit, squash = projection.perspective_point_height + equator, (equator / pole) ** 2
    a = np.sin(x) ** 2 + np.cos(x) ** 2 * (np.cos(y) ** 2 + squash * np.sin(y) ** 2)
    b = -2 * orbit * np.cos(x) * np.cos(y)
    distance = (-b - np.sqrt(b**2 - 4 * a * (orbit**2 - equator**2))) / (2 * a)
    out = orbit - distance * np.cos(x) * np.cos(y)
    east, north = distance * np.sin(x), distance * np.cos(x) * np.sin(y)
    lon = projection.longitude_of_projection_origin + np.degrees(np.arctan2(east, out))
    return lon, np.degrees(np.arctan(squash * north / np.hypot(out, east)))


@by_day
def test_each_quality_keeps_the_share_of_pixels_that_the_file_states(aerosol_scans, name):
    with netCDF4.Dataset(aerosol_scans[name]) as file:
        stated, flagged = file["DQF"].__dict__, file["DQF"][:].count()
    share = 0
    for quality in ("high", "medium", "low"):
        share += stated[f"percent_{quality}_quality_retrieval_qf"]
        scan = goes.read_scan(aerosol_scans[name], quality=quality)
        assert int(scan.count()) / flagged == pytest.approx(share, abs=3e-3)


@by_day
def test_the_best_retrievals_have_the_extremes_that_the_file_states(aerosol_scans, name):
    best = goes.read_scan(aerosol_scans[name], quality="high")
    with netCDF4.Dataset(aerosol_scans[name]) as file:
        stated = [
            float(file[f"{end}_aod550_{on}"][...])
            for end in ("min", "max")
            for on in ("land", "sea")
        ]
    assert [float(best.min()), float(best.max())] == pytest.approx(
        [min(stated), max(stated)], abs=1e-4
    )


@by_day
def test_values_and_time_are_those_that_netcdf4_decodes(aerosol_scans, name):
    scan = goes.read_scan(aerosol_scans[name])
    with netCDF4.Dataset(aerosol_scans[name]) as file:
        expected = np.where(file["DQF"][:].filled(3) < 3, file["AOD"][:].filled(np.nan), np.nan)
        start, end = (
            np.datetime64(getattr(file, f"time_coverage_{e}")[:-1]) for e in ("start", "end")
        )
    assert np.nanmax(expected) > 2.5  # beyond what a signed short holds
    np.testing.assert_allclose(scan[0], expected, atol=1e-6)
    assert abs(scan.time.values[0] - (start + (end - start) / 2)) < np.timedelta64(200, "ms")


@by_day
def test_a_window_lies_where_the_closed_form_puts_it(aerosol_scans, name):
    rows, columns = window = goes.window_around(aerosol_scans[name], *PARADISE, (20, 30))
    with netCDF4.Dataset(aerosol_scans[name]) as file:
        x, y = np.meshgrid(file["x"][columns].astype(float), file["y"][rows].astype(float))
        lon, lat = fixed_grid_to_lonlat(x, y, file["goes_imager_projection"])
    found = georef.lonlat(goes.read_scan(aerosol_scans[name], window))
    np.testing.assert_allclose(found, [lon, lat], atol=1e-4)
    assert (lon[10, 15], lat[10, 15]) == pytest.approx(PARADISE, abs=0.04)


def test_a_night_is_an_empty_frame(aerosol_scans):
    night = goes.read_scan(aerosol_scans["night"])
    assert night.shape == (1, 1500, 2500) and not night.count()


def test_a_cut_scan_gives_the_same_window_as_the_whole_one(aerosol_scans, camp_fire):
    whole = aerosol_scans["east"]
    cut = next(path for path in camp_fire if path.name == whole.name)
    one, other = (goes.crop([path], [goes.scan_start(path)], *PARADISE) for path in (whole, cut))
    assert one.count() > 500 and one.equals(other)


def test_the_two_satellites_are_not_stacked(aerosol_scans):
    with pytest.raises(spde2.Spde2Error, match="different grids"):
        spde2.open_cube(list(aerosol_scans.values()))
