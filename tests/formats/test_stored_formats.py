"""Every release opens the files that earlier ones wrote. The data in them are synthetic."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import spde2
from spde2.data.netcdf import open_states, read_cube

VERSION_1 = Path(__file__).parent / "version_1"
EXACT = ["second_order", "conventional", "first_order"]


@pytest.fixture(scope="module")
def cube():
    with read_cube(VERSION_1 / "cube.nc") as lazy:
        return lazy.load()


@pytest.mark.parametrize("model", [*EXACT, "transport"])
def test_parameters_open_whole(model):
    path = VERSION_1 / model / "params.json"
    stored, fit = json.loads(path.read_text()), spde2.load(path)
    assert (stored["format_version"], fit.model) == (1, model)
    for name in ("params", "stderr", "derived", "units", "converged"):
        assert getattr(fit, name) == stored[name]
    again = json.loads(json.dumps(fit.to_dict()))
    assert {key for key in stored if again[key] != stored[key]} <= {"spde2_version"}


@pytest.mark.parametrize("model", EXACT)
def test_parameters_give_the_stored_likelihood(model, cube):
    fit = spde2.load(VERSION_1 / model / "params.json")
    assert fit.loglik(cube) == pytest.approx(fit.info["loglik"], rel=1e-8)


@pytest.mark.parametrize("model", ["second_order", "transport"])
def test_states_open_whole_and_the_parameters_give_them_again(model, cube):
    now = spde2.load(VERSION_1 / model / "params.json").filter(cube)
    with open_states(VERSION_1 / model / "states.nc") as stored:
        assert (stored.attrs["spde2_format_version"], stored.attrs["synthetic"]) == (1, "true")
        assert {"field", "rate", "field_sd", "rate_sd", "innovation"} <= set(stored.data_vars)
        assert all(stored[dim].identical(cube[dim]) for dim in cube.dims)
        for name, array in stored.data_vars.items():
            # The transport filter is iterative and approximate; the others are exact.
            slack = (1e-6 if model in EXACT else 0.02) * float(abs(array).max())
            np.testing.assert_allclose(now[name], array, rtol=0, atol=slack, err_msg=name)
            assert now[name].attrs["units"] == array.attrs["units"]


def test_files_of_a_later_version_are_refused_with_the_cure(tmp_path):
    shutil.copytree(VERSION_1 / "second_order", tmp_path, dirs_exist_ok=True)
    params = tmp_path / "params.json"
    params.write_text(json.dumps(json.loads(params.read_text()) | {"format_version": 99}))
    with netCDF4.Dataset(tmp_path / "states.nc", "a") as states:
        states.spde2_format_version = 99
    for opener, path in ((spde2.load, params), (open_states, tmp_path / "states.nc")):
        with pytest.raises(spde2.Spde2Error, match="upgrade spde2"):
            opener(path)
