"""The SLURM profile on a real SLURM. It stands outside `make test`; run it with

sudo tests/cluster/with_slurm.sh .venv/bin/pytest tests/cluster/check_slurm.py
"""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import xarray as xr

from gcs_emulator import Emulator
from spde2.data import goes

HOME = Path(__file__).parents[2]
SETTINGS = ["--config", "offline=false", "study=tiny"]
# This SLURM has two cores and no accounting database, and nobody else to be polite to.
PROFILE = [
    *("--profile", str(HOME / "workflow/profiles/slurm"), "--cores", "2"),
    *("--slurm-status-command", "squeue", "--slurm-no-account"),
    *("--slurm-init-seconds-before-status-checks", "2", "--seconds-between-status-checks", "2"),
]
# The first job of each of these is cancelled, to see it come back: a rule, and a group.
VICTIMS = ("rule_crop", "rule_study_fits")
PATIENCE = 3600  # seconds


def start(folder, options, bucket):
    settings = (HOME / "tests/workflow/tiny.yaml").read_text()
    before, _, after = settings.rpartition("    models:\n")
    (folder / "config.yaml").write_text(f"{before}    models:\n      transport: {{}}\n{after}")
    command = [sys.executable, "-m", "snakemake", "all", "study", "-s", HOME / "Snakefile"]
    with (folder / "output.txt").open("w") as output:
        return subprocess.Popen(
            [*command, *options, *SETTINGS],
            cwd=folder,
            env=os.environ | {"STORAGE_EMULATOR_HOST": bucket.url},
            stdout=output,
            stderr=subprocess.STDOUT,
        )


def submitted():
    """Every job so far, in order of submission."""
    layout = ["--states=all", "--noheader", "--sort=i", "--format=%i %T %m %l %k"]
    lines = subprocess.check_output(["squeue", *layout], text=True).splitlines()
    fields = ("id", "state", "memory", "limit", "rule")
    return [SimpleNamespace(**dict(zip(fields, s.split(maxsplit=4), strict=True))) for s in lines]


def megabytes(job):
    return float(job.memory[:-1]) * {"M": 1, "G": 1024}[job.memory[-1]]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The reduced workflow and study, run locally and through SLURM, against the emulator."""
    if "spde2-slurm" not in os.environ.get("SLURM_CONF", ""):
        pytest.fail("this check cancels jobs: run it under tests/cluster/with_slurm.sh")
    local, cluster, scans = map(tmp_path_factory.mktemp, ("local", "cluster", "scans"))
    bucket = Emulator()
    times = goes.frame_times("2025-01-09", "12:40", 16, 20, "America/Los_Angeles")
    for path in filter(None, goes.write_demo(scans, times, -118.2437, 34.0522, shape=(60, 70))):
        bucket.upload(path)

    run, victims, deadline = start(cluster, PROFILE, bucket), set(VICTIMS), time.time() + PATIENCE
    while run.poll() is None and time.time() < deadline:
        for job in submitted():
            for victim in [name for name in victims if job.rule.startswith(name)]:
                subprocess.run(["scancel", job.id], check=True)
                victims.remove(victim)
        time.sleep(0.5)
    assert run.poll() == 0, (cluster / "output.txt").read_text()[-4000:]
    status = start(local, ["--cores", "2"], bucket).wait(PATIENCE)
    assert status == 0, (local / "output.txt").read_text()[-4000:]
    bucket.stop()
    return SimpleNamespace(local=local / "results", cluster=cluster / "results", jobs=submitted())


def pairs(runs, pattern):
    found = [
        sorted(path.relative_to(folder) for path in folder.glob(pattern))
        for folder in (runs.local, runs.cluster)
    ]
    assert found[0] and found[0] == found[1]
    return [(runs.local / name, runs.cluster / name) for name in found[0]]


def test_cubes_and_states_equal_the_local_ones(runs):
    for local, cluster in pairs(runs, "**/*.nc"):
        xr.testing.assert_equal(xr.load_dataset(local), xr.load_dataset(cluster))


@pytest.mark.parametrize("pattern", ["**/*params.json", "*/detection.json", "study/**/amp*.json"])
def test_parameters_alarms_and_trials_equal_the_local_ones(runs, pattern):
    for local, cluster in pairs(runs, pattern):
        assert json.loads(local.read_text()) == json.loads(cluster.read_text()), local


@pytest.mark.parametrize("pattern", ["claims.csv", "*/scores.csv", "study/*.csv"])
def test_claims_scores_and_the_studys_tables_equal_the_local_ones(runs, pattern):
    for local, cluster in pairs(runs, pattern):
        pd.testing.assert_frame_equal(pd.read_csv(local), pd.read_csv(cluster), check_exact=True)


def test_downloads_stay_on_the_login_node(runs):
    rules = " ".join(job.rule for job in runs.jobs)
    assert "rule_fit" in rules and "download" not in rules
    assert len(list(runs.cluster.glob("downloads/*.nc"))) == 15


def test_small_jobs_are_grouped(runs):
    assert not [job for job in runs.jobs if re.match(r"rule_(plot_|study_trial_)", job.rule)]
    batches = [job for job in runs.jobs if job.rule.startswith("rule_study_trials")]
    assert 0 < len(batches) < len(pairs(runs, "study/**/amp*.json"))


@pytest.mark.parametrize("victim", VICTIMS)
def test_a_retry_asks_for_more(runs, victim):
    first, *_, retry = [job for job in runs.jobs if job.rule.startswith(victim)]
    assert (first.state, retry.state) == ("CANCELLED", "COMPLETED")
    assert megabytes(retry) == pytest.approx(2 * megabytes(first), rel=0.01)
    assert retry.limit != first.limit


def test_no_job_outgrows_its_request(runs):
    assert [job.state for job in runs.jobs if job.state != "COMPLETED"] == ["CANCELLED"] * 2
