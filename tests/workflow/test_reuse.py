"""The workflow inside another, in its conda environment, and after a checkout touches it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]
TARGET = "results/advection/cube.nc"


def snakemake(folder, *arguments):
    command = [sys.executable, "-m", "snakemake", *arguments, "--cores", "1"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.slow
def test_it_is_a_module_with_its_own_config(tmp_path):
    shutil.copy(ROOT / "tests/workflow/tiny.yaml", tmp_path / "ours.yaml")
    (tmp_path / "Snakefile").write_text(
        'configfile: "ours.yaml"\n'
        f"module spde2:\n    snakefile: {str(ROOT / 'Snakefile')!r}\n    config: config\n"
        "use rule * from spde2 as spde2_*\n"
    )
    assert "spde2_simulate" in snakemake(tmp_path, TARGET)
    assert (tmp_path / TARGET).exists()


@pytest.mark.slow
def test_a_script_reruns_by_content_and_not_by_date(tmp_path):
    shutil.copytree(ROOT / "workflow", tmp_path / "workflow", ignore=shutil.ignore_patterns("lib"))
    for folder in ("envs", "profiles"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "Snakefile", tmp_path)
    shutil.copy(ROOT / "tests/workflow/tiny.yaml", tmp_path / "config.yaml")
    snakemake(tmp_path, TARGET)
    script = tmp_path / "workflow/scripts/simulate.py"
    os.utime(script)
    plan = [TARGET, "--dry-run"]
    assert "Nothing to be done" in snakemake(tmp_path, *plan)
    script.write_text(script.read_text() + "CHANGED = True\n")
    assert "rule simulate" in snakemake(tmp_path, *plan)


def test_the_conda_environment_needs_no_other_file_and_has_the_locked_versions():
    pins = yaml.safe_load((ROOT / "envs/environment.yaml").read_text())["dependencies"][-1]["pip"]
    locked = {
        line.split(" ;")[0] for line in (ROOT / "envs/requirements.txt").read_text().splitlines()
    }
    assert len(pins) > 50 and {pin.split(" ;")[0] for pin in pins} <= locked
