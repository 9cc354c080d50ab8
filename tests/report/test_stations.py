"""One analysis of a synthetic network: its files, its findings and its page."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr

import spde2
from spde2 import api, cli
from spde2.analysis.network import leaving_out
from synthetic_stations import FAULTY, HOSTILE, SILENT, network, save_tables, truth

pytestmark = pytest.mark.slow

TOWN = (-121.6, 38.45)
ASKED = ["--model", "first_order", "--scale", "linear", "--forecast", "3", "--members", "4"]
ASKED += ["--above", "16", "--place", "Town", *map(str, TOWN)]


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """The command's folder, and what each of its fits was shown."""
    folder, shown, fit = tmp_path_factory.mktemp("stations"), [], api.fit
    save_tables(network(), folder)
    files = [
        folder / "readings.csv",
        "--stations",
        folder / "positions.csv",
        "--out",
        folder / "out",
    ]

    def brief_fit(data, model, **options):
        shown.append(data)
        return fit(data, model, **options, max_iterations=1)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(api, "fit", brief_fit)
        patch.setattr(leaving_out, "GROUPS", 3)
        assert cli.main(["analyze", *map(str, files), *ASKED]) == 0
    return SimpleNamespace(out=folder / "out", shown=shown)


def test_the_map_and_a_named_place_follow_the_true_field(done):
    hours, town = np.arange(48), pd.read_csv(done.out / "places.csv")
    field = xr.load_dataset(done.out / "map.nc").field
    inner = field.sel(lon=slice(-121.95, -121.3), lat=slice(38.05, 38.6)).stack(at=["lat", "lon"])
    true = truth(hours, inner.lon, inner.lat)
    assert np.std(inner.values - true) < 0.3 * np.std(true)
    assert list(town.kind) == ["estimate"] * 48 + ["forecast"] * 3
    assert np.std(town.field[:48] - truth(hours, *TOWN)[:, 0]) < 1.5


def test_the_forecast_is_at_the_stations_and_on_the_map(done):
    at_stations, on_map, paths = (
        xr.load_dataset(done.out / f"{name}.nc")
        for name in ("forecast", "map_forecast", "ensemble")
    )
    assert paths.field.shape == (3, 4, 13) and on_map.chance_above.dims == ("time", "lat", "lon")
    normal = ndtr((at_stations.field - 16) / at_stations.field_sd)
    assert normal.std() > 0.1 and abs(at_stations.chance_above - normal).mean() < 0.06


def test_no_score_comes_from_a_fit_that_saw_what_is_scored(done):
    trial, final, *groups = done.shown
    assert (len(trial), len(final)) == (24, 48)
    hidden = sum((each.count("time") == 0).values.astype(int) for each in groups)
    assert hidden.tolist() == [1] * 12 + [3]
    model, plain = pd.read_csv(done.out / "left_out.csv").itertuples()
    assert (model.stations, model.readings) == (12, 12 * 48 - 10)
    assert model.mae < plain.mae and 0.8 < model.coverage < 0.99


def test_the_table_flags_the_faulty_station_alone_and_keeps_text_inert(done):
    table = pd.read_csv(done.out / "stations.csv", index_col="station")
    assert list(table.index[table.disagrees]) == [FAULTY]
    assert table.left_out_rmse[FAULTY] == pytest.approx(8, rel=0.25)
    assert table.index[0] == f"'{HOSTILE}" and table["count"][SILENT] == 0


@pytest.mark.parametrize("device", ["desktop", "phone"])
def test_the_page_pins_a_station_from_its_finding_the_list_or_the_map(done, visit):
    page, stations = visit(done.out / "report.html"), network()
    assert "1 of 12 stations disagrees with its neighbours" in page.inner_text("#findings")
    page.locator("#findings li", has_text=FAULTY).last.locator("button").click()
    assert page.inner_text("#pinned").startswith(FAULTY)
    page.select_option("#station", "0")
    assert page.inner_text("#pinned").startswith(HOSTILE)
    reading = float(page.inner_text("#pointer").split("reads ")[1])
    assert reading == pytest.approx(stations.values[int(page.input_value("#time")), 0], abs=0.01)
    assert page.locator("#series .legend").inner_text().split("\n")[:3] == [
        "observed",
        "estimate",
        "from the others",
    ]

    canvas, grid = page.locator("#panel-field canvas"), xr.load_dataset(done.out / "map.nc")
    across, up = (
        (np.interp(stations[key][7], grid[key], np.arange(len(grid[key]))) + 0.5) / len(grid[key])
        for key in ("lon", "lat")
    )
    box = canvas.bounding_box()
    canvas.click(position={"x": across * box["width"] + 3, "y": (1 - up) * box["height"]})
    assert page.input_value("#station") == "7"
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_a_given_fit_is_scored_only_at_stations_that_it_never_saw(done, tmp_path):
    stations = network()[:16]
    stations[:, 12] = truth(np.arange(16), stations.lon, stations.lat)[:, 12]
    result = spde2.analyze(stations, params=done.out / "params.json", smooth=True)
    assert list(result.stations.station[result.stations.scored]) == [SILENT]
    assert list(result.stations.station[result.stations.disagrees]) == [FAULTY]
    assert result.scores is None and result.map.attrs["estimate"] == "smoothed"
    assert "(synthetic data)" in result._repr_html_()
