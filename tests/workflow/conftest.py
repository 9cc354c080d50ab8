"""Real runs of the Snakefile, in scratch directories, on the reduced config."""

import fcntl
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

HERE = Path(__file__).parent
DATASET = "datasets={blob: {path: my data.nc, variable: AOD, models: {second_order: {}}}}"


class Workspace:
    def __init__(self, folder):
        self.folder, self.results = folder, folder / "results"

    def snakemake(self, *arguments, config=(), cores=1, status=0):
        """Run to the end, check the exit status, and return everything that was printed."""
        command = [sys.executable, "-m", "snakemake", *arguments, "--cores", str(cores)]
        command += ["--snakefile", str(HERE.parents[1] / "Snakefile"), "--config", DATASET, *config]
        done = subprocess.run(
            command, cwd=self.folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        assert done.returncode == status, done.stdout
        return done.stdout

    def planned(self, *arguments, config=()):
        """The jobs of a dry run, as "rule" or "rule case"."""
        return self.jobs(self.snakemake("--dry-run", *arguments, config=config))

    @staticmethod
    def jobs(output):
        blocks = re.findall(r"^(?:local)?rule (\w+):\n((?:    .*\n)+)", output, re.MULTILINE)
        named = (" ".join([rule, *re.findall(r"case=(\w+)", body)[:1]]) for rule, body in blocks)
        return set(named) - {"all"}

    def copy(self, folder):
        shutil.copytree(self.folder, folder)
        return Workspace(folder)


def _prepare(folder):
    shutil.copy(HERE / "tiny.yaml", folder / "config.yaml")
    time, y, x = np.ogrid[:20, :12, :14]
    blob = np.exp(-((x - 3 - 0.3 * time) ** 2 + (y - 6) ** 2) / 12)
    blob += np.random.default_rng(0).normal(0, 0.02, blob.shape)
    coords = {"time": 5.0 * time.ravel(), "lat": 30 + 0.1 * y.ravel(), "lon": 0.1 * x.ravel()}
    cube = xr.DataArray(blob, coords, name="AOD", attrs={"synthetic": "true"})
    cube.to_netcdf(folder / "my data.nc")
    return Workspace(folder)


@pytest.fixture
def fresh(tmp_path):
    return _prepare(tmp_path)


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A whole offline run. Tests may read it and plan in it; to change it, copy it."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base  # workers share one run
    folder, printed = base / "finished", base / "finished.txt"
    with open(base / "finished.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not printed.exists():
            folder.mkdir(exist_ok=True)
            printed.write_text(_prepare(folder).snakemake(), encoding="utf-8")
    workspace = Workspace(folder).copy(tmp_path_factory.mktemp("own") / "finished")
    workspace.output = printed.read_text(encoding="utf-8")
    return workspace
