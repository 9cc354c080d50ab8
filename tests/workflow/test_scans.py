"""From a case's `goes` settings to its cube."""

import json
from pathlib import Path

import numpy as np
import pytest

from abi_products import PLACE, write_bands
from gcs_emulator import gcs_emulator  # noqa: F401
from spde2 import Spde2Error
from spde2.workflow import downloads, scans

SETTINGS = {
    "synthetic": {"seed": 4, "onset": "12:30"},
    "satellite": 18,
    "day": "2025-01-09",
    "start": "12:00",
    "hours": 1,
    "cadence_minutes": 20,
    "timezone": "America/Los_Angeles",
    "longitude": -118.2437,
    "latitude": 34.0522,
    "window": [12, 16],
}


@pytest.fixture
def description(tmp_path):
    path = tmp_path / "scans.json"
    path.write_text(scans.make_up(SETTINGS, str(tmp_path / "scans")))
    return path


def test_made_up_scans_give_a_synthetic_cube_with_even_noise_unless_asked(description):
    cube, overview = scans.cut(SETTINGS, description)
    assert cube.shape == (3, 12, 16)
    assert cube.time[0] == np.datetime64("2025-01-09T20:00")
    assert cube.attrs["synthetic"] == overview.attrs["synthetic"] == "true"
    assert "relative_noise" not in cube.coords
    assert (
        "relative_noise" in scans.cut(SETTINGS | {"quality_weights": True}, description)[0].coords
    )


def test_a_deleted_scan_is_not_taken_for_a_missing_frame(description):
    Path(json.loads(description.read_text())["files"][1]).unlink()
    with pytest.raises(Spde2Error, match="has been deleted"):
        scans.cut(SETTINGS, description)


def test_each_band_of_a_product_has_its_own_scans_and_cube(gcs_emulator, tmp_path, monkeypatch):  # noqa: F811
    for paths in write_bands(tmp_path, 3).values():
        for path in paths:
            gcs_emulator.upload(path)
    monkeypatch.chdir(tmp_path)
    settings = {key: value for key, value in SETTINGS.items() if key != "synthetic"}
    settings |= {"start": "17:00", "hours": 0.25, "cadence_minutes": 5, "product": "ABI-L2-CMIPC"}
    settings |= {"longitude": PLACE[0], "latitude": PLACE[1]}
    for band in (7, 14):
        chosen = settings | {"band": band}
        assert not downloads.is_fetched(chosen)
        Path("scans.json").write_text(scans.download(downloads.schedule(chosen), offline=False))
        for cube in scans.cut(chosen, "scans.json"):
            assert cube.mean(["y", "x"]).values == pytest.approx(280 + band, abs=0.3)
    assert len(gcs_emulator.downloads) == 6
