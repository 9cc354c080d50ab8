"""`spde2 analyze` with --smooth and --mask, on a synthetic sea beside land."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import spde2
from plumes import clouds
from spde2 import cli
from spde2.filters.posterior import conditional
from synthetic_plume import plume

WHOLE = plume(16, (12, 14))
SEA = xr.DataArray(np.indices((12, 14)).sum(axis=0) < 17, WHOLE[0].drop_vars("time").coords)
CUBE = WHOLE.where(~clouds(WHOLE.shape))


@pytest.fixture(scope="module")
def fit():
    return spde2.fit(CUBE[:10], "first_order", periodic=False, noise="uniform", max_iterations=8)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch, fit):
    monkeypatch.chdir(tmp_path)
    fit.save("given.json")
    xr.Dataset({"sst": CUBE, "sea": SEA.astype("i1"), "land": 1.0 - SEA}).to_netcdf("sea.nc")


def analyze(*arguments, how=("--params", "given.json")):
    return cli.main(["analyze", "sea.nc", "--var", "sst", "--out", "out", *how, *arguments])


@pytest.mark.slow
def test_smooth_fills_the_clouds_from_later_frames_and_leaves_the_land_empty(fit, capsys):
    assert analyze("--smooth", "--mask", "sea", "--forecast", "2", "--above", "0.4") == 0
    assert capsys.readouterr().err == ""
    states, expected = xr.load_dataset("out/states.nc"), fit.smooth(CUBE.where(SEA)).where(SEA)
    np.testing.assert_allclose(states.field, expected.field, atol=1e-4)
    assert states.attrs["method"] == "exact"
    for result in (states, xr.load_dataset("out/forecast.nc")):
        assert (
            (result[[n for n in result if result[n].ndim == 3]].notnull() == SEA).to_array().all()
        )
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "by the exact smoother" in page and "inside the mask" in page


@pytest.mark.slow
def test_a_fit_keeps_the_mask_that_the_command_gave_it():
    how = ("--model", "transport", "--sources", "yes")
    assert analyze("--mask", "land", "--invert-mask", "--smooth", "--detect", "13", how=how) == 0
    assert (spde2.load("out/params.json").filter(WHOLE).source.notnull() == SEA).all()
    assert " nan" not in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "name", ["mask.nc", "mask.npy", "mask.csv", "sea.nc --mask-var sea", "seen"]
)
def test_a_mask_is_read_from_any_usual_file(name, monkeypatch):
    xr.Dataset({"depth": 5.0 * SEA * SEA.x, "sea_mask": SEA[::-1]}).to_netcdf("mask.nc")
    np.save("mask.npy", SEA.values)
    np.savetxt("mask.csv", SEA.values, "%d", ",")
    if name == "seen":
        WHOLE.where(SEA).rename("sst").to_netcdf("sea.nc")

    def stop(cube, **options):
        assert (cube.mask.values == SEA.values).all()
        raise spde2.Spde2Error("far enough")

    monkeypatch.setattr("spde2.analyzing.analyze", stop)
    with pytest.raises(spde2.Spde2Error, match="far enough"):
        cli.analyze.run(cli.parse(f"analyze sea.nc --var sst --out out --mask {name}".split()))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--mask ocean", "ocean"),
        ("--mask absent.nc", "absent.nc"),
        ("--mask sst", "more than true and false"),
        ("--mask small.csv", "no plain table of 12×14 cells"),
        ("--invert-mask", "needs --mask"),
        ("--smooth-method exact", "needs --smooth"),
        ("--smooth --smooth-method exact --model transport", "transport"),
    ],
)
def test_a_wrong_request_gets_one_line(arguments, cause, capsys):
    np.savetxt("small.csv", SEA.values[:9, :9], "%d", ",")
    assert analyze(*arguments.split(), how=()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.slow
def test_a_solve_that_is_cut_short_is_a_warning_of_the_report(monkeypatch, capsys):
    monkeypatch.setattr(conditional, "_FOR_THE_MEAN", (1e-9, 2))
    assert analyze("--smooth") == 0
    said = capsys.readouterr()
    assert said.out.count("limit of steps") == 1 and said.err == ""
