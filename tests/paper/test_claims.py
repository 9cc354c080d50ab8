"""The claims' statistics, on inputs whose answers are known."""

import json

import numpy as np
import pytest
import xarray as xr

from spde2.data import goes
from spde2.data.netcdf import write_chunks, write_cube
from spde2.paper.claims import table
from spde2.paper.claims.advection import departure
from spde2.paper.series import coefficients


def verdicts(claims, prefix):
    rows = claims[claims.claim.str.startswith(prefix)]
    return dict(zip(rows.claim.str.removeprefix(prefix), rows.verdict, strict=True))


def test_the_theory_differs_exactly_where_the_errata_say(tmp_path):
    found = verdicts(table(tmp_path, {}, {}), "Theory: ")
    wrong = [
        "wave equation",
        "strictly γ/2",
        "damping ratio",
        "eigenvalue",
        "Euler",
        "m₂",
        "noise well",
    ]
    for text, verdict in found.items():
        assert verdict == ("differs" if any(word in text for word in wrong) else "reproduced"), text


def test_departure_from_a_line_is_students_t():
    noise = np.random.default_rng(0).normal(size=(30, 20_000))
    series = noise + 0.7 * np.arange(30)[:, None]
    # With 6 degrees of freedom, |t| exceeds 3 with probability 0.024.
    assert np.mean(abs(departure(series, 20)) > 3) == pytest.approx(0.024, abs=0.004)
    series[21:] -= 10
    assert np.mean(departure(series, 20) < -3) > 0.99


def test_a_wavenumber_counts_cycles_along_x_then_y_whichever_way_y_runs():
    y, x = np.ogrid[:12, :16]
    values = 5 + 2 * np.cos(2 * np.pi * (3 * x / 16 + y / 12))
    cube = xr.DataArray([values], {"time": [0], "y": y[:, 0], "x": x[0]})
    for each in (cube, cube[:, ::-1]):
        found = abs(coefficients(each, [(0, 0), (3, 1), (1, 3), (3, -1)]))
        np.testing.assert_allclose(found, [[5, 1, 0, 0]], atol=1e-12)


@pytest.mark.parametrize("dusk", [False, True])
def test_a_late_surge_counts_only_while_pixels_are_retrieved(cases, tmp_path, dusk):
    times = goes.frame_times("2025-01-09", "08:00", 30, 20, "America/Los_Angeles")
    late = np.arange(30) > 24
    axis = 5.6e-5 * np.arange(40)
    projection = xr.Variable(
        (), 0, {"perspective_point_height": 35786023.0, "grid_mapping_name": "geostationary"}
    )
    coords = {"time": times, "y": -axis, "x": axis, "projection": projection}
    field = np.random.default_rng(0).random((30, 40, 40))
    cube = xr.DataArray(field, coords, ("time", "y", "x"), "AOD", {"grid_mapping": "projection"})
    folder = tmp_path / "kenneth"
    write_cube(cube.where(~(dusk & late)[:, None, None]), folder / "cube.nc")
    (folder / "scans.json").write_text(json.dumps({"minutes_between_files": 5}))
    rates = {"second_order": 0 * field + np.where(late, 9, 1)[:, None, None], "conventional": field}
    for model, rate in rates.items():
        states = xr.Dataset({"field": cube, "rate": cube.copy(data=rate)})
        write_chunks(folder / model / "states.nc", [states], "time", {})

    found = verdicts(table(tmp_path, {"kenneth": cases["kenneth"]}, {}), "Application: ")
    assert "not run" not in found.values()
    by_daylight = "differs" if dusk else "reproduced"
    assert found["The second-order β surges late"] == by_daylight
    assert found["Dense plumes around 17:30 PST"] == by_daylight
    assert found["The conventional growth-decay copies the filtered field"] == "reproduced"
    assert found["The grid's spacing"] == "reproduced"
    assert found["Files come every 10 minutes, and every third gives 20"] == "differs"
    assert found["The second-order β starts to grow at the onset"] == "differs"
