"""What the maps of a `goes` case show of nights, absent scans and other products than AOD."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.quiver import Quiver

from spde2.data import georef, goes
from spde2.data.goes.writer import PIXEL, fixed_grid
from spde2.plots.dataset import field_and_rate
from spde2.plots.paper import smoke

GOES = {"satellite": 16, "day": "2018-11-15", "timezone": "America/Los_Angeles"}
GOES |= {"longitude": -121.9, "latitude": 39.0, "cadence_minutes": 20}


@pytest.fixture
def cube():
    """Synthetic, from 06:00: night, a sliver of dawn, a day that lacks frame 13, and night."""
    x, y = georef.project(fixed_grid(16, 0, 0, (2, 2)), GOES["longitude"], GOES["latitude"])
    grid = fixed_grid(16, x - 6 * PIXEL, y + 6 * PIXEL, (12, 12))
    times = goes.frame_times(GOES["day"], "06:00", 30, 20, GOES["timezone"])
    values = np.random.default_rng(0).uniform(0, 1, (30, 12, 12))
    values[[0, 1, 2, 13, 26, 27, 28, 29]] = values[3:5, 1:] = np.nan
    cube = grid.expand_dims(time=times).copy(data=values)
    return cube.rename("AOD").assign_attrs(units="1", synthetic="true")


def drawn(cube):
    states = xr.Dataset({"field": cube.fillna(0), "rate": cube.fillna(0)})
    scene = smoke.Scene(cube, GOES, {"wavenumbers": [[1, 0]]})
    return dict(smoke.figures(scene, cube[9:10], {"second_order": states, "conventional": states}))


def words(figure):
    return [text.get_text() for text in figure.findobj(lambda item: hasattr(item, "get_text"))]


def test_night_dawn_and_absent_scans_get_no_snapshot_and_the_prior_no_line(cube):
    figures = drawn(cube)
    shown = [word[:5] for word in words(figures["snapshots"]) if word.endswith("PST")]
    assert len(set(shown)) == 10 and "10:20" not in shown
    assert min(shown) >= "07:40" and max(shown) <= "14:20"
    assert figures["alpha"].axes[0].lines[0].get_xdata()[0] == cube.time.values[3]
    assert len(figures["alpha"].axes[0].patches) == 3


def test_a_dataset_that_ends_at_night_is_shown_up_to_its_last_good_frame(cube):
    figure = field_and_rate(cube, xr.Dataset({"field": cube, "rate": cube}))
    assert figure.axes[3].get_title() == "2018-11-15 22:20"


def test_a_heat_band_is_labelled_as_such_however_few_its_frames(cube):
    heat = cube[:10].rename("CMI").assign_attrs(units="K", abi_band=7)
    found = [word for figure in drawn(heat).values() for word in words(figure)]
    assert {"band 7 (K)", "K per hour"} <= set(found)
    assert not any("AOD" in word for word in found)


def test_the_flow_is_drawn_east_and_north_on_the_map_and_a_calm_looks_calm(cube):
    def arrows(east, north):
        ones = xr.ones_like(cube).assign_attrs(units="m s-1")
        states = xr.Dataset({"field": ones, "growth": ones})
        states["velocity_x"], states["velocity_y"] = (
            ones.copy(data=v * ones) for v in (east, north)
        )
        return smoke.flow(smoke.Scene(cube, GOES, {}), states).findobj(Quiver)[-1]

    wind, calm = arrows(30, -40), arrows(0.03, -0.04)
    assert set(zip(wind.U, wind.V, strict=True)) == {(30, -40)}
    assert (wind.X.mean(), wind.Y.mean()) == pytest.approx((-121.9, 39.0), abs=0.1)
    assert calm.U[0] / calm.scale < 0.05 * wind.U[0] / wind.scale
