"""`spde2.analyze`, and what else a notebook needs of the library. The data are synthetic."""

import inspect
import json
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import spde2
from spde2 import cli
from spde2.data.units import differ
from spde2.errors import UnitsWarning
from spde2.live import Live
from synthetic_plume import plume

# A projection that is centred far away, so that its grid is askew to the meridians.
CRS = pyproj.CRS("+proj=stere +lat_0=90 +lon_0=-30")
TO_DEGREES = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True)
BOX = (7.8, 46.9, 8.4, 47.3)


def projected():
    x, y = TO_DEGREES.transform(8.1, 47.1, direction="INVERSE")
    axis = 4e3 * np.arange(-12, 12)
    coords = {"time": pd.date_range("2024-07-01", periods=20, freq="5min")}
    coords |= {"y": ("y", y + axis, {"units": "m"}), "x": ("x", x + axis, {"units": "m"})}
    cube = xr.DataArray(plume(20).values, coords, ("time", "y", "x"), "rain", {"units": "mm/h"})
    return cube.assign_coords(crs=((), 0, CRS.to_cf())).assign_attrs(
        grid_mapping="crs", synthetic="true"
    )


@pytest.fixture(scope="module")
def fit():
    return spde2.fit(projected()[:10], "first_order", periodic=True, noise="uniform")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    projected().to_netcdf("rain.nc")


@pytest.mark.slow
def test_the_function_saves_what_the_command_writes(fit, tmp_path):
    fit.save("given.json")
    flags = (
        "--params given.json --forecast 2 --members 3 --above 0.5 --detect 14 --place A 8.1 47.1"
    )
    assert cli.main(["analyze", "rain.nc", "--out", "command", *flags.split()]) == 0
    asked = {"forecast": 2, "members": 3, "above": 0.5, "detect": 14, "places": {"A": (8.1, 47.1)}}
    result = spde2.analyze(spde2.open_cube("rain.nc"), params=fit, **asked)
    ThreadPoolExecutor().submit(result.save, "python").result()  # as some notebooks run a cell
    names = sorted(path.name for path in (tmp_path / "command").iterdir())
    assert (
        names == sorted(path.name for path in (tmp_path / "python").iterdir()) and len(names) == 10
    )
    for name in names:
        ours, theirs = (tmp_path / folder / name for folder in ("python", "command"))
        if name.endswith(".nc"):
            xr.testing.assert_allclose(xr.load_dataset(ours), xr.load_dataset(theirs))
        elif name.endswith(".csv"):  # the command's places are read from single precision
            pd.testing.assert_frame_equal(pd.read_csv(ours), pd.read_csv(theirs), rtol=1e-4)
        elif name.endswith(".json"):
            assert json.loads(ours.read_text()) == json.loads(theirs.read_text())
    assert "spde2_params" in xr.load_dataset("python/states.nc").attrs
    assert "above 0.5 mm/h" in result.forecast.chance_above.long_name
    assert result.findings[0] in repr(result) and set(result.scores.model) == {
        "first_order",
        "persistence",
    }
    matplotlib.use("agg")
    assert {"Estimate (mm/h)", "Peak (mm/h)"} < {axes.get_title() for axes in result.plot(3).axes}


@pytest.mark.slow
def test_a_box_on_a_skew_grid_is_that_area_and_the_fit_still_serves_any_window(tmp_path):
    cube = spde2.open_cube("rain.nc", box=BOX)
    lon, lat = TO_DEGREES.transform(*np.meshgrid(cube.x, cube.y))
    inside = (lon >= BOX[0]) & (lon <= BOX[2]) & (lat >= BOX[1]) & (lat <= BOX[3])
    assert (cube.in_box == inside).all() and inside.mean() < 0.6 and cube.notnull().all()
    result = spde2.analyze(cube, "transport", sources=False, out="out")
    assert (result.states.field.notnull() == inside).all()
    assert (result.scores.pixels == result.scores.origins * inside.sum()).all()
    assert not any("missing" in each or "never" in each for each in result.findings)
    saved = spde2.load("out/params.json")
    assert saved.filter(projected()).field.notnull().all()
    table = spde2.verify({}, cube, leads=[1])
    assert (table.pixels == table.origins * inside.sum()).all()
    corner = (float(lon[0, 0]), float(lat[0, 0]))
    with pytest.raises(spde2.Spde2Error, match="outside the box"):
        spde2.analyze(cube, places={"corner": corner})


def test_cubes_and_results_on_a_projected_grid_have_longitude_and_latitude(fit):
    bare = projected()
    lon, lat = TO_DEGREES.transform(*np.meshgrid(bare.x, bare.y))
    made = [
        spde2.open_cube("rain.nc"),
        fit.filter(bare),
        fit.forecast(bare, 1),
        fit.sample(bare, 1, 2),
    ]
    for each in made:
        np.testing.assert_allclose(each.longitude[3:5, 7], lon[3:5, 7])
        np.testing.assert_allclose(each.latitude, lat)


def test_a_forecast_carries_its_lead_as_a_coordinate(fit):
    cube = spde2.open_cube("rain.nc")
    ahead = fit.forecast(cube, 3)
    assert list(ahead.lead) == [300, 600, 900] and ahead.lead.units == "s"
    assert set(ahead) == {"field", "field_sd", "obs_sd"} and ahead.field[1].lead == 600
    assert len(xr.concat([cube, ahead.field.drop_vars("lead")], "time")) == 23


def test_a_fit_prints_with_errors_and_in_hours(fit):
    (line,) = (each for each in repr(fit).splitlines() if "advection (y)" in each)
    value, error = (float(n.replace("−", "-").replace(",", "")) for n in line.split()[2:5:2])
    assert line.endswith(" m/hour")
    assert error == pytest.approx(3600 * fit.stderr["advection"][0], rel=0.17)  # one or two digits
    assert value == pytest.approx(3600 * fit.params["advection"][0], abs=error / 5)


def test_a_cube_in_other_units_gets_a_warning(fit):
    cube = projected()
    with pytest.warns(UnitsWarning, match="values in mm/h, and these are in dBZ"):
        fit.filter(cube.assign_attrs(units="dBZ"))
    feet = {dim: (dim, cube[dim].values / 0.3048, {"units": "ft"}) for dim in "yx"}
    with pytest.warns(UnitsWarning, match="axes in m, and these are in ft"):
        fit.forecast(cube.assign_coords(feet), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for same in (cube.assign_attrs(units="mm hr-1"), cube.drop_attrs(deep=False)):
            fit.smooth(same)
        assert (
            "other units" in spde2.analyze(cube.assign_attrs(units="mm/d"), params=fit).warnings[0]
        )


@pytest.mark.parametrize(
    ("one", "other", "differs"),
    [
        ("K", "kelvin", False),
        ("K", "degC", True),
        ("µg/m³", "ug m**-3", False),
        ("m/s", "m s-2", True),
        ("mm", "m", True),
    ],
)
def test_units_differ_by_more_than_their_spelling(one, other, differs):
    assert differ(one, other) == differs


def test_a_path_is_opened_and_an_array_is_told_where_to_go(fit, tmp_path):
    assert spde2.fit(tmp_path / "rain.nc", "transport").model == "transport"
    xr.testing.assert_allclose(fit.filter("rain.nc").field, fit.filter(projected()).field)
    for data in (projected(), projected().values, projected().to_dataset()):
        with pytest.raises(spde2.Spde2Error, match=r"go straight to spde2\.fit"):
            spde2.open_cube(data)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"forecast": 2.5}, "`forecast` is 2.5"),
        ({"members": 4}, "`members` needs `forecast`"),
        ({"detect": 20}, "`detect=20` must leave"),
        ({"sources": "yes"}, "choose from None, True, False"),
        ({"above": float("nan")}, "give a number"),
        ({"places": [("A", 8, 47)]}, "give a mapping"),
        ({"places": {"A": ("east", "north")}}, "give its longitude and latitude"),
        ({"model": "wave", "sources": True}, "not for the wave model"),
    ],
)
def test_a_bad_option_is_named_as_python_spells_it(options, cause):
    with pytest.raises(spde2.Spde2Error, match=re.escape(cause)):
        spde2.analyze("rain.nc", **options)


def public_callables():
    found = [getattr(spde2, name) for name in spde2.__all__ if name != "theory"]
    found += [each for name, each in vars(spde2.theory).items() if name[0] != "_"]
    for each in [*found, Live]:
        if not getattr(each, "__module__", "").startswith("spde2"):
            continue
        if inspect.isfunction(each) or each in (
            spde2.Monitor,
            spde2.BucketFeed,
            spde2.DirectoryFeed,
        ):
            yield each
        if inspect.isclass(each):
            members = inspect.getmembers(
                each, lambda m: inspect.isfunction(m) or inspect.ismethod(m)
            )
            yield from (member for name, member in members if name[0] != "_")


def test_each_public_docstring_explains_its_arguments():
    unexplained = [
        (each.__qualname__, name)
        for each in public_callables()
        for name in inspect.signature(each).parameters.keys() - {"self"}
        if not re.search(rf"(?m)`{name}`|^ +[\w, ]*\b{name}\b[\w, ]*: \S", each.__doc__ or "")
    ]
    assert len(list(public_callables())) > 50 and not unexplained
