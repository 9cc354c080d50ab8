"""Bands of one product share names, times and often a grid, and are never taken for each other."""

import shutil
from datetime import timedelta

import numpy as np
import pytest

import spde2
from abi_products import CMIP, DUSK, PLACE, write_bands, write_product
from spde2 import Spde2Error
from spde2.data import goes
from spde2.monitoring.feed import arrivals

END = DUSK + timedelta(hours=1)
LISTED = r"several bands \(7, 13, 14\)"


@pytest.fixture(scope="module")
def bands(tmp_path_factory):
    return write_bands(tmp_path_factory.mktemp("bands"), 3, (7, 13, 14))


@pytest.fixture(scope="module", params=["as NOAA names them", "renamed"])
def folder(request, bands, tmp_path_factory):
    if request.param != "renamed":
        return bands[7][0].parent
    renamed = tmp_path_factory.mktemp("renamed")
    for number, path in enumerate(path for paths in bands.values() for path in paths):
        shutil.copy2(path, renamed / f"{number}.nc")
    return renamed


@pytest.fixture
def filled(gcs_emulator, bands):
    for path in bands[7][0].parent.iterdir():
        gcs_emulator.upload(path)
    return gcs_emulator


def bands_fed(feed):
    """The band of each frame that a feed hands over, told by its temperature."""
    return [round(float(cube.mean()) - 280) for _, cube in arrivals(feed, lambda: None, once=True)]


def bucket_feed(**options):
    return spde2.BucketFeed(18, *PLACE, shape=(16, 16), since=DUSK, until=END, **options)


@pytest.mark.parametrize("band", [7, 14])
def test_the_bucket_gives_the_band_that_is_named_and_fetches_no_other(filled, band):
    assert bands_fed(bucket_feed(product="ABI-L2-CMIPC", band=band)) == [band] * 3
    assert len(filled.downloads) == 3


def test_a_band_that_the_bucket_lacks_is_named(filled, tmp_path):
    with pytest.raises(Spde2Error, match="has no ABI-L2-CMIPC band 2 scan"):
        goes.Bucket(18, tmp_path, "ABI-L2-CMIPC", band=2).fetch([DUSK])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"product": "ABI-L2-CMIPC"}, r"several bands \(1, 2, .* 16\): choose one with --band"),
        ({"product": "ABI-L2-MCMIPC"}, "several bands"),
        ({"product": "ABI-L2-CMIPC", "band": 17}, "has no band 17"),
        ({"band": 7}, "ABI-L2-AODC has no bands"),
        ({"product": "ABI-L2-MCMIPC", "band": 7, "variable": "CMI_C14"}, "is not band 7"),
        ({"quality": "best"}, "high, medium, low"),
    ],
)
def test_an_impossible_choice_is_refused_before_any_request(gcs_emulator, options, message):
    with pytest.raises(Spde2Error, match=message):
        bucket_feed(**options)
    assert not gcs_emulator.requests


def test_a_file_that_holds_every_band_gives_the_one_that_is_named(gcs_emulator, tmp_path):
    pictures = {f"CMI_C{band:02}": np.full((20, 20), 280 + band) for band in (2, 7, 14)}
    gcs_emulator.upload(write_product(tmp_path, "MCMIPC", pictures, np.zeros((20, 20)), CMIP))
    assert bands_fed(bucket_feed(product="ABI-L2-MCMIPC", band=7)) == [7]
    assert bands_fed(bucket_feed(product="ABI-L2-MCMIPC", variable="CMI_C14")) == [14]
    assert bands_fed(spde2.DirectoryFeed(tmp_path, band=2)) == [2]


def test_a_folder_of_several_bands_is_refused_with_the_list(folder):
    with pytest.raises(Spde2Error, match=LISTED):
        spde2.open_cube(folder)
    with pytest.raises(Spde2Error, match=LISTED):
        bands_fed(spde2.DirectoryFeed(folder))


def test_a_directory_feed_takes_its_band_and_passes_over_the_rest_in_silence(folder, caplog):
    assert bands_fed(spde2.DirectoryFeed(folder, band=13)) == [13] * 3
    assert not caplog.records


def test_a_directory_without_the_band_says_which_it_has(folder, caplog):
    assert bands_fed(spde2.DirectoryFeed(folder, band=2)) == []
    assert "no band 2 yet, only 7, 13, 14" in caplog.text


def test_the_pattern_that_the_refusal_offers_opens_one_band(bands):
    with pytest.raises(Spde2Error) as refusal:
        spde2.open_cube(bands[7][0].parent)
    cube = spde2.open_cube(bands[7][0].parent / str(refusal.value).split("'")[-2])
    assert cube.mean(["y", "x"]).values == pytest.approx([287] * 3, abs=0.3)


def test_bands_are_not_mixed_though_their_times_differ(bands, tmp_path):
    paths = [bands[7][0], bands[14][1], bands[7][2]]
    with pytest.raises(Spde2Error, match=r"several bands \(7, 14\)"):
        spde2.open_cube(paths)
    with pytest.raises(Spde2Error, match=r"several bands \(7, 14\)"):
        goes.crop(paths, [goes.scan_start(path) for path in paths], *PLACE, (16, 16))

    first = shutil.copy2(paths[0], tmp_path)
    feed = spde2.DirectoryFeed(tmp_path)
    assert bands_fed(feed) == [7]
    (tmp_path / first).unlink()
    shutil.copy2(paths[1], tmp_path)
    with pytest.raises(Spde2Error, match=r"several bands \(7, 14\)"):
        bands_fed(feed)
