import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.quiver import Quiver

from spde2.plots import style, views
from spde2.plots.dataset import field_and_rate, growth_and_flow
from synthetic_plume import plume


def states_of(cube):
    return xr.Dataset({"field": cube, "rate": cube - cube.mean(), "growth": cube - 1})


def texts(figure):
    with style.styled():
        figure.savefig(io.BytesIO(), format="png", dpi=40)
    return [text.get_text() for text in figure.findobj(lambda item: hasattr(item, "get_text"))]


@pytest.mark.slow
@pytest.mark.parametrize("space", [1, 2, 3])
def test_any_number_of_space_dimensions_is_drawn_and_marked_synthetic(space):
    cube = plume(9, (6, 8))
    cube = {1: cube[:, 0], 2: cube, 3: cube.expand_dims(z=[10, 20, 30], axis=1)}[space]
    cube = cube.rename(r"$\broken{$")
    found = texts(field_and_rate(cube, states_of(cube), "Smoke"))
    assert f"Smoke{', slice at z = 20' * (space == 3)} (synthetic data)" in found
    assert r"observed $\broken{$" in found


def test_north_is_up_whichever_way_the_rows_run():
    cube = plume(9, (6, 8))
    image = field_and_rate(cube[:, ::-1], states_of(cube[:, ::-1])).axes[3].images[0]
    assert image.origin == "lower"
    np.testing.assert_array_equal(image.get_array(), cube[-1])


def test_a_map_across_the_date_line_is_in_one_piece():
    cube = plume(9, (6, 4)).assign_coords(
        x=("x", [178, 179, -180, -179], {"units": "degrees_east"})
    )
    image = field_and_rate(cube, states_of(cube)).axes[3].images[0]
    assert image.get_extent()[:2] == [177.5, 181.5]
    np.testing.assert_array_equal(image.get_array(), cube[-1])


def test_arrows_show_the_flow():
    cube = plume(9, (20, 20))
    states = states_of(cube).assign(velocity_x=0 * cube + 3, velocity_y=0 * cube - 4)
    figure = growth_and_flow(states)
    arrows = figure.findobj(Quiver)[-1]
    assert set(zip(arrows.U, arrows.V, strict=True)) == {(3, -4)}
    assert cube.x.min() <= arrows.X.min() < arrows.X.max() <= cube.x.max()
    assert "Synthetic data" in texts(figure)


def test_arrows_follow_the_page_on_a_grid_that_is_turned():
    # East is up the page and south to the right.
    row, column = np.indices((10, 10)) * 0.01
    ones = xr.DataArray(np.ones((1, 10, 10)), dims=("t", "j", "i"), attrs={"units": "m s-1"})
    ones = ones.assign_coords(lon=(("j", "i"), row), lat=(("j", "i"), -column))
    states = xr.Dataset({"velocity_x": ones.copy(data=-3 * ones), "velocity_y": ones})
    right, up = views.flow(states, [0], 5)
    np.testing.assert_allclose([right, up], [-np.ones((1, 5, 5)), -3 * np.ones((1, 5, 5))])


def test_only_the_frames_drawn_are_read():
    # Ten million frames of one row's memory: reading them all would take 800 GB.
    values = np.broadcast_to(np.arange(100.0), (10_000_000, 100, 100))
    cube = xr.DataArray(values, dims=("time", "y", "x"))
    figure = field_and_rate(cube, xr.Dataset({"field": cube, "rate": cube}))
    assert figure.axes[3].get_title() == "time = 9999999"


@pytest.mark.parametrize(
    ("unit", "text"),
    [("m2 s-1", "m²/s"), ("minutes-2", "per minute²"), ("kg m-2 s-1", "kg/m²/s"), ("1", "")],
)
def test_units_are_written_as_people_write_them(unit, text):
    assert views.readable(unit) == text


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (pd.date_range("2025-01-09", periods=2, freq="MS"), "2025-03-01"),
        (pd.date_range("2025-01-09", periods=2, freq="5min"), "2025-01-09 00:05"),
        (pd.date_range("2025-01-09", periods=2, freq="5s"), "2025-01-09 00:00:05"),
        (xr.DataArray([0, 1], dims="time", attrs={"units": "frame"}), "frame 1"),
        (pd.to_timedelta([0, 90], unit="min"), "1.5 hours"),
        (xr.date_range("2000-02-29", periods=2, calendar="360_day"), "2000-02-30"),
    ],
)
def test_times_are_labelled_no_finer_than_they_need(times, expected):
    assert views.time_labels(xr.DataArray(times, dims="time"))[1] == expected
