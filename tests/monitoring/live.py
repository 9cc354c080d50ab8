"""Frames as files, and `spde2 monitor` as a real process."""

import json
import subprocess
import sys
import time
from dataclasses import asdict

import numpy as np

from detection.scenes import scene

START, RUN_LENGTH = 16, 5000
SETTINGS = ["--start", str(START), "--run-length", str(RUN_LENGTH), "--interval", "0.05"]
SOURCES = [((4, 12), 22, 1.0), ((12, 3), 31, 1.0)]


def movie(frames=40):
    """On a geographic grid with dates; two sources switch on, at frames 22 and 31."""
    cube = scene(frames, (16, 16), SOURCES).rename(y="lat", x="lon")
    return cube.assign_coords(
        time=np.datetime64("2025-01-09T16:00", "ns") + np.timedelta64(5, "m") * np.arange(frames),
        lat=("lat", 35 - 0.1 * np.arange(16), {"units": "degrees_north"}),
        lon=("lon", -119 + 0.1 * np.arange(16), {"units": "degrees_east"}),
    )


def deliver(cube, folder, indices):
    folder.mkdir(exist_ok=True)
    for index in indices:
        cube[index : index + 1].to_netcdf(folder / f"{index}.nc")


def lines(path):
    """The whole lines of a log."""
    text = path.read_text() if path.exists() else ""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def assert_equals_batch(out, fit, cube, start=START):
    batch = fit.detect(cube, start, run_length=RUN_LENGTH)
    frames, alarms = lines(out / "frames.jsonl"), lines(out / "alarms.jsonl")
    assert [line["frame"] for line in frames] == list(range(len(cube)))
    np.testing.assert_array_equal(np.array([f["score"] for f in frames], float), batch.statistic)
    marks = {"format_version": 1, "synthetic": True}
    assert alarms == [asdict(alarm) | marks for alarm in batch.alarms]
    return alarms


class Process:
    def __init__(self, folder, *arguments):
        self.out, self._log = folder / "out", folder / "stderr.txt"
        command = [sys.executable, "-m", "spde2", "monitor", "--out", self.out, *arguments]
        with self._log.open("a") as log, (folder / "stdout.txt").open("a") as printed:
            self.popen = subprocess.Popen(command, stdout=printed, stderr=log)

    @property
    def log(self):
        return self._log.read_text()

    def wait_for(self, frames=0, words=""):
        deadline = time.monotonic() + 600  # against a hang only
        while len(lines(self.out / "frames.jsonl")) < frames or words not in self.log:
            assert self.popen.poll() is None and time.monotonic() < deadline, self.log
            time.sleep(0.005)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.popen.kill()
        self.popen.wait()
