import shutil
from pathlib import Path

import pytest
import xarray as xr

import spde2
from monitoring.live import lines

FOLDER = Path(__file__).parent / "format_1"


SAMPLES = [f"format_{n}/{fit}" for n in range(1, 7) for fit in ("exact", "adaptive", "transport")]


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_a_checkpoint_of_any_format_is_continued(name, tmp_path):
    """It has raised an alarm for a source of frame 18; another starts at frame 27."""
    out = shutil.copytree(FOLDER.parent / name, tmp_path / "out")
    with spde2.Monitor(None, out, forecast=1) as monitor:
        assert monitor.frames == 20
        (alarm,) = monitor.update(xr.load_dataarray(FOLDER / "later.nc"))
    assert xr.load_dataset(out / "forecast.nc").time.values.tolist() == [32]
    assert alarm.location == pytest.approx({"y": 9, "x": 2}, abs=1)
    assert [line["frame"] for line in lines(out / "alarms.jsonl")] == [18, 27]
    assert [line["frame"] for line in lines(out / "frames.jsonl")] == list(range(32))
