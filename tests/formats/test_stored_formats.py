"""Every release opens the files that earlier ones wrote. The data in them are synthetic."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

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
    changed = {key for key in stored if again[key] != stored[key]}
    assert changed <= {"spde2_version", "format_version"}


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
            assert now[name].attrs["units"] == array.attrs["units"]
            if model in EXACT:
                slack = 1e-6 * float(abs(array).max())
                np.testing.assert_allclose(now[name], array, rtol=0, atol=slack, err_msg=name)
        # The transport filter is approximate, and its flow is no longer read as it was then.
        assert float((abs(now.field - stored.field) / stored.field_sd).mean()) < 0.5


@pytest.mark.parametrize("version", [2, 3, 4, 5, 6, 7])
@pytest.mark.parametrize("model", ["second_order", "transport"])
def test_later_versions_open_whole(model, version):
    folder = VERSION_1.with_name(f"version_{version}")
    stored, fit = (
        json.loads((folder / model / "params.json").read_text()),
        spde2.load(folder / model / "params.json"),
    )
    assert stored["format_version"] == version and fit.params == stored["params"]
    assert fit.covariates == stored.get("covariates", {})
    assert fit.bounds == (-1, None)
    with read_cube(folder / "cube.nc") as cube, open_states(folder / model / "states.nc") as states:
        now = fit.filter(cube)
        assert states.attrs["spde2_format_version"] == 2 + (version > 5)
        assert set(states) == set(now)
        assert states.field_sd.shape == cube.shape
        assert now.field.isnull().values.tolist() == states.field.isnull().values.tolist()
        slack = 1e-4 if model in EXACT else 0.5
        assert float((abs(now.field - states.field) / states.field_sd).mean()) < slack


def test_a_fit_to_stations_opens_whole_and_gives_its_stored_states_again():
    folder = VERSION_1.with_name("version_6")
    stored = json.loads((folder / "stations" / "params.json").read_text())
    fit = spde2.load(folder / "stations" / "params.json")
    assert "daily_cycle_sin" in stored["network"]["traits"]
    assert all(fit.to_dict()[key] == stored[key] for key in ("params", "network", "covariates"))
    now = fit.smooth(folder / "stations.nc")
    with open_states(folder / "stations" / "states.nc") as states:
        assert set(states) == set(now)
        for name, array in states.data_vars.items():  # single precision keeps five digits
            np.testing.assert_allclose(now[name], array, atol=1e-4 * float(abs(array).max()))


@pytest.mark.parametrize("name", ["operator", "medium", "phases"])
def test_an_operator_or_a_medium_opens_whole_and_gives_its_stored_results_again(name):
    folder = VERSION_1.with_name("version_7")
    stored = json.loads((folder / name / "params.json").read_text())
    fit = spde2.load(folder / name / "params.json")
    again = json.loads(json.dumps(fit.to_dict()))
    assert all(again[key] == stored[key] for key in ("params", "options", "medium"))
    with read_cube(folder / "waves.nc") as cube, open_states(folder / name / "states.nc") as states:
        # Beside edges the filter is approximate, and may be improved.
        assert (
            float((abs(fit.filter(cube[:12]).field - states.field) / states.field_sd).mean()) < 0.5
        )
    if stored["medium"]:
        then = xr.load_dataset(folder / name / "speed_map.nc")
        assert (abs(fit.speed_map().speed - then.speed) < then.speed_sd / 2).all()


def test_files_of_a_later_version_are_refused_with_the_cure(tmp_path):
    shutil.copytree(VERSION_1 / "second_order", tmp_path, dirs_exist_ok=True)
    params = tmp_path / "params.json"
    params.write_text(json.dumps(json.loads(params.read_text()) | {"format_version": 99}))
    with netCDF4.Dataset(tmp_path / "states.nc", "a") as states:
        states.spde2_format_version = 99
    for opener, path in ((spde2.load, params), (open_states, tmp_path / "states.nc")):
        with pytest.raises(spde2.Spde2Error, match="upgrade spde2"):
            opener(path)


def test_states_of_version_3_open_with_the_units_that_cf_has_no_name_for():
    """The sample is `spde2.fit(values, "transport").filter(values, out=…)` of synthetic noise."""
    with open_states(VERSION_1.parent / "states_3" / "states.nc") as stored:
        assert stored.attrs["spde2_format_version"] == 3
        assert (stored.rate.units, stored.velocity_x.units) == ("frame-1", "cell frame-1")
        assert stored.field.shape == (8, 4, 5) and stored.field.notnull().all()
