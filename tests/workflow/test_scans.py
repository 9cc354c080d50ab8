"""From a case's `goes` settings to its cube."""

import json
from pathlib import Path

import numpy as np
import pytest

from spde2 import Spde2Error
from spde2.workflow import scans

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
