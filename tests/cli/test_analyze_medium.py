"""`--medium`: its files and its page, and what is refused."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import media
import spde2
from spde2 import api, cli
from spde2.analysis import choosing
from spde2.fitting.request import Request
from spde2.plots.medium import speed_map
from spde2.report.medium import described


def one_round(*arguments, **options):
    request = Request(*arguments, **options)
    return Request(**vars(request) | {"max_iterations": 1})


@pytest.mark.slow
def test_a_medium_is_mapped_and_is_scored_by_a_fit_that_saw_half(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(api, "fit", partial(api.fit, max_iterations=1))
    monkeypatch.setattr(choosing, "Request", one_round)
    media.record(media.layers, (24,), 48).observed.to_netcdf("line.nc")
    assert cli.main(["analyze", "line.nc", "--out", "out", "--medium", "--model=second_order"]) == 0
    assert "wave speed" in "".join(capsys.readouterr())
    fit, stored = spde2.load("out/params.json"), xr.load_dataset("out/speed_map.nc")
    xr.testing.assert_allclose(stored, fit.speed_map())
    assert fit.info["frames"] == 48 and stored.attrs["synthetic"] == "true"
    scores = pd.read_csv("out/scores.csv")
    assert set(scores.model) == {"second_order", "second_order+medium", "persistence"}
    assert scores.origins.nunique() == 1
    assert 'id="medium"' in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        ("analyze", ["--model", "transport"], "use second_order or wave"),
        ("analyze", ["--sources", "yes"], "--medium is not offered with --sources yes"),
        ("analyze", ["--operator", "beam"], "--medium is not offered with --operator"),
        ("analyze", ["--scale", "log"], "not offered for stations"),
        ("monitor", ["--model", "wave"], "only the alarms of second_order"),
        ("monitor", ["--params", "fit.json"], "not offered with --params"),
    ],
)
def test_a_bad_combination_is_refused_before_any_reading(tmp_path, capsys, command, flags, message):
    absent, out = str(tmp_path / "absent"), str(tmp_path / "out")
    assert cli.main([command, absent, "--out", out, "--medium", *flags]) != 0
    assert message in capsys.readouterr().err


def test_a_grid_that_takes_no_medium_is_refused_before_any_fit(monkeypatch):
    monkeypatch.delattr(choosing, "compare")
    with pytest.raises(spde2.Spde2Error, match="a medium needs 8"):
        spde2.analyze(np.random.default_rng(0).normal(size=(40, 5, 20)), medium=True)


def plane(speed, sd):
    words = {"long_name": "wave speed", "units": "m s-1"}
    variables = {"speed": (("y", "x"), speed, words), "speed_sd": (("y", "x"), sd * speed)}
    return xr.Dataset(variables, {"y": np.arange(8.0), "x": np.arange(8.0)}, {"form": "laplacian"})


def test_places_of_which_little_is_known_are_hatched_and_are_left_out_of_the_range():
    speed = np.tile(np.arange(1.0, 9), (8, 1))
    found = plane(speed, np.where(speed > 4, 0.5, 0.01))
    assert "from 1 to 4 m/s" in str(described(found)) and "c²∇²x" in str(described(found))
    assert speed_map(found, truth=speed).axes[0].collections[0].get_hatch()
    assert "flat, at 2" in described(plane(2 + speed / 1000, 0.01)).lead
    assert "nowhere known" in described(plane(speed, 0.5)).lead
