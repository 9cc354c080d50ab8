"""NOAA's own scans of the Camp Fire, from an emulated bucket to figures and to the monitor.

They are of scan mode 3, cross midnight UTC, begin and end at night, and lack two scans.
"""

import json

import netCDF4
import numpy as np
import pytest
import xarray as xr
import yaml

from gcs_emulator import gcs_emulator  # noqa: F401
from spde2 import Spde2Error, cli
from spde2.data import georef, goes
from spde2.workflow import scans

GOES = {
    "satellite": 16,
    "day": "2018-11-15",
    "start": "06:30",
    "hours": 10.5,
    "cadence_minutes": 15,
    "timezone": "America/Los_Angeles",
    "longitude": -122.3,
    "latitude": 39.2,
    "window": [20, 24],
}
QUICK = {"max_iterations": 5}
CASE = {
    "goes": GOES,
    "train": 28,
    "models": {"second_order": QUICK, "conventional": QUICK, "transport": {"max_iterations": 1}},
    "figures": {"wavenumbers": [[1, 0]]},
}


@pytest.fixture
def bucket(gcs_emulator, camp_fire):  # noqa: F811
    for path in camp_fire:
        gcs_emulator.upload(path)
    return gcs_emulator


@pytest.mark.slow
def test_a_case_goes_from_the_listing_to_its_figures(bucket, camp_fire, fresh):
    (fresh.folder / "config.yaml").write_text(yaml.safe_dump({"cases": {"camp": CASE}}))
    figures = ["results/figures/camp_snapshots.png", "results/figures/camp_flow.png"]
    fresh.snakemake(*figures, "results/camp/detection.json")

    assert len(bucket.downloads) == 41
    assert "no scan at 2018-11-15 19:30" in (fresh.results / "logs/download/camp.log").read_text()
    cube = xr.load_dataset(fresh.results / "camp/cube.nc", decode_coords="all").AOD
    assert cube.shape == (42, 20, 24) and cube.time[0] == np.datetime64("2018-11-15T14:30")
    assert cube[[0, 20, -1]].isnull().all() and cube[[19, 21]].notnull().mean() > 0.5
    assert "synthetic" not in cube.attrs
    centre = [float(grid[10, 12]) for grid in georef.lonlat(cube)]
    assert centre == pytest.approx([GOES["longitude"], GOES["latitude"]], abs=0.04)

    for frame in cube.drop_isel(time=20):
        # Each scan began 2¼ minutes after its frame's time.
        began = (frame.time + np.timedelta64(2, "m")).dt.strftime("_s%Y%j%H%M").item()
        with netCDF4.Dataset(next(path for path in camp_fire if began in path.name)) as file:
            rows, columns = (abs(file[d][:][:, None] - cube[d].values).argmin(axis=0) for d in "yx")
            np.testing.assert_allclose(frame, file["AOD"][rows, columns].filled(np.nan), atol=1e-6)

    for model in CASE["models"]:
        field = xr.load_dataset(fresh.results / "camp" / model / "states.nc").field
        assert np.isfinite(field).all() and xr.corr(field, cube) > 0.8
    assert "not_run" not in json.loads((fresh.results / "camp/detection.json").read_text())
    assert len(list(fresh.results.glob("figures/camp_*.png"))) == 9


def test_asking_for_better_retrievals_than_there_are_says_so(camp_fire, tmp_path):
    files = [str(path) for path in camp_fire[70:74]]
    (tmp_path / "scans.json").write_text(json.dumps({"files": files}))
    with pytest.raises(Spde2Error, match="flagged below medium: set quality to low"):
        scans.cut(GOES | {"hours": 1, "quality": "medium"}, tmp_path / "scans.json")


@pytest.mark.slow
def test_the_monitor_takes_every_scan_from_night_to_night_once(bucket, camp_fire, tmp_path, capsys):
    arguments = ["monitor", "--goes", "16", "--place", "-122.3", "39.2", "--window", "16", "16"]
    arguments += ["--since", "2018-11-15T14:00", "--until", "2018-11-16T01:00", "--once"]
    assert cli.main([*arguments, "--out", str(tmp_path)]) == 0
    frames = [json.loads(line) for line in (tmp_path / "frames.jsonl").read_text().splitlines()]
    times = np.array([frame["time"][:-1] for frame in frames], "datetime64[s]")
    starts = np.array([goes.scan_start(path) for path in camp_fire], "datetime64[s]")
    assert (times - starts).astype(int) == pytest.approx(79, abs=2)  # half a scan
    assert frames[0]["seen"] == frames[-1]["seen"] == 0
    assert sum(frame["score"] is not None for frame in frames) > 50
    assert len(bucket.downloads) == 130 and "left out" not in capsys.readouterr().err
