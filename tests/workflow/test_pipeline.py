"""What a run makes, and what makes it run again."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import spde2
from gcs_emulator import gcs_emulator  # noqa: F401
from spde2.data import goes

pytestmark = pytest.mark.slow

SUMMARIES = {"claims", "report"}
ONLINE = ["offline=false", "cases={advection: null}"]


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def test_an_offline_run_makes_everything_but_kenneth_and_says_why(finished):
    assert "Skipped kenneth (offline is true)" in finished.output
    assert not (finished.results / "kenneth").exists()
    drawn = [path.name for path in (finished.results / "figures").iterdir()]
    for case, count in (("wave", 2), ("advection", 6), ("blob", 2), ("kenneth", 0)):
        for ending in ("png", "pdf"):
            assert sum(n.startswith(case) and n.endswith(ending) for n in drawn) == count
    page = (finished.results / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 10
    assert "offline is true" in page


def test_claims_are_judged_from_this_run_or_marked_not_run(finished):
    claims = pd.read_csv(finished.results / "claims.csv", index_col="claim")
    assert list(claims.columns) == ["paper", "reproduced", "verdict", "rule"]
    assert claims.index.is_unique
    assert claims.notna().all(axis=None)
    delay = read_json(finished.results / "wave" / "detection.json")["delay"]
    row = claims.filter(regex=r"Experiment I \(.*delay", axis=0).iloc[0]
    assert row.reproduced.startswith(f"{delay} steps")
    setup = claims.filter(regex=r"Experiment I \(.*set-up", axis=0).iloc[0]
    assert (setup.verdict, "cells 24" in setup.reproduced) == ("differs", True)
    assert set(claims.filter(like="Experiment II", axis=0).verdict) == {"not run"}
    assert "not run" not in set(claims.filter(like="Example III", axis=0).verdict)
    assert len(claims.filter(like="at γ = 100", axis=0)) == 1
    assert claims.loc["Application: The second-order β surges late"].verdict == "not run"


def test_both_detectors_find_the_wave_anomaly(finished):
    found = read_json(finished.results / "wave" / "detection.json")
    for key in ("alarm", "delay", "false_alarms", "locations"):
        assert found[key] == found["methods"]["paper"][key]
    assert (found["alarm"] < 55) == (found["false_alarms"] > 0)
    for method in ("paper", "matched"):
        assert 0 < found["methods"][method]["delay"] <= 5
        assert found["methods"][method]["location_errors"][0] < 0.5


def test_states_record_the_config_the_seed_and_the_versions(finished):
    with xr.open_dataset(finished.results / "wave" / "second_order" / "states.nc") as states:
        assert states.attrs["Conventions"].startswith("CF-")
        assert states.attrs["synthetic"] == "true"
        assert json.loads(states.attrs["source_config"])["seed"] == 1
        assert json.loads(states.attrs["fit_config"])["train"] == 40
        assert json.loads(states.attrs["versions"])["xarray"] == xr.__version__
    assert read_json(finished.results / "provenance.json")["seeds"] == {"wave": 1, "advection": 3}


def test_a_dataset_is_scored_and_watched_only_on_frames_that_the_fit_did_not_see(finished):
    folder = finished.results / "blob"
    assert spde2.load(folder / "second_order" / "holdout_params.json").info["frames"] == 10
    assert spde2.load(folder / "second_order" / "params.json").info["frames"] == 20
    scores = pd.read_csv(folder / "scores.csv")
    assert set(scores.model) == {"second_order", "persistence"}
    assert (scores.origins + scores.lead <= 11).all()
    assert read_json(folder / "detection.json")["methods"]["matched"]["start"] == 10


def test_a_second_run_does_nothing(finished):
    assert "Nothing to be done" in finished.snakemake()


def test_changing_the_detector_reruns_no_fit(finished):
    planned = finished.planned(config=["cases={wave: {detect: {ewma: 0.3}}}"])
    assert planned == {"detect wave", "plot_wave wave", *SUMMARIES}


def test_changing_one_case_reruns_no_other(finished, tmp_path):
    extra = tmp_path / "extra.yaml"
    extra.write_text("cases: {advection: {simulate: {seed: 9}}}")
    rules = ("simulate", "fit", "filter", "detect", "plot_advection")
    expected = {f"{rule} advection" for rule in rules} | SUMMARIES
    assert finished.planned("--configfile", str(extra)) == expected


def test_changing_the_filter_reruns_what_used_it(finished, tmp_path, monkeypatch):
    shutil.copytree(Path(spde2.__file__).parent, tmp_path / "spde2")
    with (tmp_path / "spde2" / "numerics" / "kalman.py").open("a") as source:
        source.write("\nCHANGED = True\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    rules = {job.split()[0] for job in finished.planned()}
    assert {"fit", "filter", "holdout", "detect"} <= rules
    assert not rules & {"simulate", "read_dataset"}


def test_the_same_seed_gives_the_same_numbers_on_two_threads(finished, fresh):
    target = "results/wave/second_order/states.nc"
    fresh.snakemake(target, "--set-threads", "fit=2", "filter=2", cores=2)
    xr.testing.assert_equal(*(xr.load_dataset(run.folder / target) for run in (finished, fresh)))


def test_a_wrong_config_stops_the_run_with_one_line(fresh):
    output = fresh.snakemake(config=["cases={wave: {detect: {emwa: 0.3}}}"], status=1)
    assert "cases.wave.detect.emwa is not a setting: did you mean ewma?" in output
    assert "Traceback" not in output
    assert not fresh.results.exists()


def test_the_workflow_passes_snakemakes_linter(fresh):
    assert "good condition" in fresh.snakemake("--lint")


def test_snakemakes_own_report_has_the_captions(finished, tmp_path):
    finished.snakemake("--report", str(tmp_path / "report.html"))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Circles mark the anomalous" in page
    assert "wave_panels.png" in page


def test_asking_for_kenneth_offline_fails_clearly_and_touches_no_network(fresh, gcs_emulator):  # noqa: F811
    output = fresh.snakemake("results/kenneth/cube.nc", status=1)
    assert "spde2: download kenneth: offline is true" in output
    assert "Traceback" not in output
    assert not (fresh.results / "kenneth" / "cube.nc").exists()
    assert not gcs_emulator.requests


@pytest.fixture
def bucket(gcs_emulator, tmp_path):  # noqa: F811
    """The emulator, holding synthetic scans for the reduced kenneth case but for frame 7."""
    times = goes.frame_times("2025-01-09", "12:40", 16, 20, "America/Los_Angeles")
    for path in goes.write_demo(tmp_path / "scans", times, -118.2437, 34.0522, shape=(40, 40)):
        if path:
            gcs_emulator.upload(path)
    return gcs_emulator


def test_kenneth_waits_for_the_bucket_and_is_then_picked_up(finished, bucket, tmp_path):
    run = finished.copy(tmp_path / "run")
    assert "download kenneth" in run.planned(config=ONLINE)
    assert not bucket.requests

    bucket.stop()
    output = run.snakemake(config=ONLINE)
    assert "Skipped kenneth (" in output
    assert run.jobs(output) == SUMMARIES
    assert "could not be reached" in (run.results / "claims.csv").read_text(encoding="utf-8")

    bucket.start()
    output = run.snakemake(config=ONLINE)
    assert "Skipped" not in output
    assert all(job.endswith("kenneth") for job in run.jobs(output) - SUMMARIES)
    assert len(bucket.downloads) == 15
    assert len(list(run.results.glob("figures/kenneth_*.png"))) == 9
    cube = xr.load_dataset(run.results / "kenneth" / "cube.nc").AOD
    assert cube.shape == (16, 16, 16)
    assert cube[7].isnull().all()
    assert cube[6].notnull().any()
    # That gap and dusk leave too few frames to start a detector; the rest is made even so.
    assert "start" in read_json(run.results / "kenneth" / "detection.json")["not_run"]
    # These scans say that they are synthetic, so they settle nothing about the real fire.
    assert "marked synthetic,not run" in (run.results / "claims.csv").read_text(encoding="utf-8")

    asked = len(bucket.requests)
    assert "Nothing to be done" in run.snakemake(config=[*ONLINE, "offline=true"])
    assert len(bucket.requests) == asked


def test_example_iii_has_the_papers_model_with_the_conventional_one_beside_it(finished):
    found = json.loads((finished.results / "advection" / "detection.json").read_text())
    assert found["model"] == "second_order" and found["beside"]["conventional"]["delay"] <= 2
    claims = pd.read_csv(finished.results / "claims.csv")
    added = claims[claims.claim.str.endswith("fitted and with sources")]
    assert len(added) == 3 and "not run" not in set(added.verdict)


def test_a_dataset_takes_winds_sources_and_covariates(fresh):
    data = xr.load_dataset(fresh.folder / "my data.nc")
    data.time.attrs["units"] = "minutes"
    land = xr.ones_like(data.AOD[0].drop_vars("time")).drop_attrs(deep=False) * (data.lon > 0.7)
    data.assign(AOD=data.AOD + 0.2 * land, land=land).to_netcdf(fresh.folder / "coast.nc")
    xr.Dataset({"u": 10 + 0 * land, "v": 0 * land}).to_netcdf(fresh.folder / "winds.nc")
    entry = "path: coast.nc, variable: AOD, wind: winds.nc"
    entry += ", models: {transport: {sources: true, covariates: [land]}}"
    target, config = "results/coast/transport/states.nc", [f"datasets={{coast: {{{entry}}}}}"]
    fresh.snakemake(target, config=config)
    states = xr.load_dataset(fresh.folder / target)
    assert float(states.velocity_x[0].mean()) == pytest.approx(10, rel=0.05) and "source" in states
    assert float(states.explained.max()) == pytest.approx(0.2, abs=0.05)
    xr.Dataset({"u": 0 * land, "v": 0 * land}).to_netcdf(fresh.folder / "winds.nc")
    assert "read_dataset coast" in fresh.planned(target, config=config)


def test_a_dataset_takes_a_mask_and_is_smoothed(fresh):
    data = xr.load_dataset(fresh.folder / "my data.nc")
    land = xr.ones_like(data.AOD[0].drop_vars("time")).drop_attrs(deep=False) * (data.lon > 0.9)
    land.rename("land").to_netcdf(fresh.folder / "land.nc")
    entry = "path: my data.nc, mask: {path: land.nc, invert: true}, smooth: true"
    entry += ", models: {first_order: {noise: uniform, max_iterations: 3}}"
    target, config = "results/sea/first_order/states.nc", [f"datasets={{sea: {{{entry}}}}}"]
    fresh.snakemake(target, config=config)
    states = xr.load_dataset(fresh.folder / target)
    assert states.attrs["method"] == "exact" and (states.field.isnull() == land).all()
