"""Which library files rerun which rule."""

import os
from pathlib import Path

from spde2.workflow import triggers

SCRIPTS = Path(__file__).parents[2] / "workflow" / "scripts"


def files(script):
    found = triggers.library_files(SCRIPTS / script)
    return {file.relative_to(triggers.LIBRARY).as_posix() for file in found}


def test_a_fit_depends_on_the_filter_and_on_no_detector_or_figure():
    assert {"numerics/kalman.py", "models/second_order.py"} <= files("fit.py")
    assert not [name for name in files("fit.py") if name.startswith(("detection/", "plots/"))]


def test_a_simulation_depends_on_no_model():
    assert "data/simulate/wave.py" in files("simulate.py")
    assert not [name for name in files("simulate.py") if name.startswith(("models/", "filters/"))]


def test_lazy_imports_data_files_and_templates_count():
    assert "data/goes/reader.py" in files("crop.py")
    assert "data/coastline.npz" in files("plot_goes.py")
    assert "report/templates/paper.html" in files("report.py")
    assert "detection/paper.py" in files("detect.py")


def test_a_file_changed_deep_in_a_folder_changes_its_digest(tmp_path):
    chunk = tmp_path / "cube.zarr" / "AOD" / "0"
    chunk.parent.mkdir(parents=True)
    chunk.write_bytes(b"old")
    before = triggers.folder_digest([str(tmp_path / "cube.zarr")])
    assert triggers.folder_digest([str(tmp_path / "cube.zarr")]) == before
    os.utime(chunk, (0, 0))
    assert triggers.folder_digest([str(tmp_path / "cube.zarr")]) != before
