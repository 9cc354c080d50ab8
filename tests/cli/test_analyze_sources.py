"""`spde2 analyze` with sources, winds and covariates, on synthetic plumes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spde2
from plumes import fed_plume, sheared_plume
from spde2 import cli
from spde2.analysis.weighing import with_totals
from spde2.errors import WeighingWarning
from synthetic_plume import plume

KM, MINUTES = 2.0, 5


@pytest.fixture(scope="module")
def truth():
    return fed_plume(11, frames=24, size=44)


@pytest.fixture(autouse=True)
def files(truth, tmp_path, monkeypatch):
    """The plume on the equator, and its winds on a coarser grid, each hour."""
    monkeypatch.chdir(tmp_path)
    axis, noon = np.arange(44) * KM / 111.0, np.datetime64("2024-07-01T12:00", "ns")
    coords = {"time": noon + np.arange(24) * np.timedelta64(MINUTES, "m"), "lat": axis, "lon": axis}
    cube = xr.DataArray(truth.observed.values, coords, name="aod", attrs={"synthetic": "true"})
    cube.to_netcdf("smoke.nc")
    speeds = {
        name: cube[0]
        .drop_vars("time")
        .copy(data=truth[f"velocity_{d}"].values * KM / 0.06 / MINUTES)
        for name, d in (("u10", "x"), ("v10", "y"))
    }
    hours = noon + np.arange(3) * np.timedelta64(1, "h")
    winds = xr.Dataset(speeds).drop_attrs().isel(lat=slice(1, None, 6), lon=slice(1, None, 6))
    winds.expand_dims(time=hours).to_netcdf("winds.nc")
    winds.expand_dims(time=hours[:2]).to_netcdf("short.nc")


def analyze(*arguments):
    return cli.main(["analyze", "--out", "out", *arguments])


def page():
    return Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_with_winds_the_report_lists_each_source_with_its_total(truth):
    assert analyze("smoke.nc", "--wind", "winds.nc") == 0
    assert "fed at 2 places" in page() and "90% interval" in page() and "winds.nc" in page()
    table = pd.read_csv("out/sources.csv")
    last = table.groupby("source").last()
    assert len(table) == 2 * 24 and set(table.units) == {"km2 s-1"} and table.synthetic.all()
    totals = np.sort(truth.total.values[-1])[::-1] * KM**2 / (60 * MINUTES)
    np.testing.assert_allclose(last.total, totals, rtol=0.25)
    assert ((last.total_low < totals) & (totals < last.total_high)).all()
    assert {"source", "source_sd"} <= set(xr.load_dataset("out/states.nc"))

    assert analyze("smoke.nc", "--wind", "winds.nc", "--sources", "no") == 0
    assert not Path("out/sources.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("sources", ["auto", "yes"])
def test_without_winds_the_report_asks_for_them_and_lists_nothing(sources):
    assert analyze("smoke.nc", "--model", "transport", "--sources", sources) == 0
    assert "--wind FILE" in page() and "fed at" not in page()


@pytest.mark.slow
def test_sources_are_left_out_where_they_gain_nothing_and_a_new_one_is_still_weighed():
    data = sheared_plume(34, 40, onset=22)
    data.observed.to_netcdf("puffs.nc")
    assert analyze("puffs.nc", "--model", "transport", "--detect", "20") == 0
    assert "transport+sources" in set(pd.read_csv("out/scores.csv").model)
    assert "sources" not in spde2.load("out/params.json").info["options"]
    found = json.loads(Path("out/detection.json").read_text())["sources"][0]
    assert found["total"] == pytest.approx(float(data.source.sum()), rel=0.25)
    assert "90% interval" in page()


@pytest.mark.slow
def test_a_covariate_is_read_from_the_file_and_reported_with_its_error():
    data = sheared_plume(16, 24)
    land = (data.x > 11 + 3 * np.sin(data.y / 3)).astype("i1")
    xr.Dataset({"aod": data.observed + 0.3 * land, "land<b>": land}).to_netcdf("coast.nc")
    assert (
        analyze("coast.nc", "--model", "transport", "--sources", "no", "--covariate", "land<b>")
        == 0
    )
    effect = spde2.load("out/params.json").covariates["land<b>"]
    assert abs(effect["coefficient"] - 0.3) < 3 * effect["stderr"] < 0.05
    assert "land&lt;b&gt;" in page() and "land<b>" not in page()
    Path("out/params.json").rename("given.json")
    assert analyze("coast.nc", "--params", "given.json") == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--wind short.nc", "short.nc does not cover the times"),
        ("--wind absent.nc", "absent.nc does not exist"),
        ("--wind smoke.nc", "smoke.nc has no eastward wind"),
        ("--wind winds.nc --model first_order", "--wind is not for the first_order model"),
        ("--wind-level 850", "needs --wind"),
        ("--sources yes --model conventional", "not for the conventional model"),
        ("--covariate daily_cycle --model wave", "not for the wave model"),
        ("--covariate land", "smoke.nc has no covariate land"),
    ],
)
def test_what_cannot_work_is_refused_in_one_line(arguments, cause, capsys):
    assert analyze("smoke.nc", *arguments.split()) == 1
    said = capsys.readouterr().err
    assert cause in said and said.count("\n") == 1 and not Path("out").exists()


@pytest.mark.slow
def test_the_monitor_reads_a_fits_covariate_from_each_file():
    cube = sheared_plume(18, 16).observed
    glint = cube.copy(data=np.random.default_rng(0).random(cube.shape))
    data = xr.Dataset({"aod": cube + glint, "glint": glint})
    spde2.fit(data.aod[:16], "transport", covariates={"glint": glint}).save("given.json")
    Path("frames").mkdir()
    for t in range(18):
        data.isel(time=[t]).to_netcdf(f"frames/{t}.nc")
    options = "--out out --params given.json --start 16 --once --interval 0.05"
    assert cli.main(["monitor", "frames", *options.split()]) == 0
    assert len(Path("out/frames.jsonl").read_text().splitlines()) == 18


@pytest.mark.slow
def test_a_failure_to_weigh_is_reported_and_costs_no_alarm(monkeypatch):
    def refuse(*_):
        raise spde2.Spde2Error("too few frames")

    cube = plume(source_from=32)
    fit = spde2.fit(cube[:28], "transport")
    found = fit.detect(cube, 28)
    monkeypatch.setattr("spde2.fitting.procedure.fit", refuse)
    with pytest.warns(WeighingWarning, match="too few frames"):
        assert with_totals(found, cube, fit.fitted).sources == found.sources != []
