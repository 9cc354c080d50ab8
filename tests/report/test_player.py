"""The page of `spde2 analyze` in a real browser, beside the files of the same run.

The scene is synthetic: drifting puffs on a projected grid, in which two sources start in turn.
"""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import spde2
from spde2 import cli
from spde2.report import analysis, movie
from spde2.report.scene import Scene
from synthetic_plume import plume

pytestmark = pytest.mark.slow
on_both = pytest.mark.parametrize("device", ["desktop", "phone"])

MARKUP = "</script><i id=intruder>\"'&amp; {{ 7*7 }} $\\bad{$"
NAME = "=A1<i id=intruder>"
SIZE, FRAMES, AHEAD = 36, 40, 6
CRS = pyproj.CRS("+proj=laea +lat_0=46 +lon_0=8")
LON, LAT = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(4e4, 3e4)


def scene():
    values = 10 * plume(FRAMES, (SIZE, SIZE), source_from=31).values
    values[35:, 7:9, 26:28] += 40 * np.array([[0.5, 0.5], [0.5, 1]])  # thinning skips its peak
    values[:, :3, -3:] = values[-1, 12, 12] = np.nan
    axis = np.arange(SIZE) * 2e3
    coords = {"time": pd.date_range("2024-07-01 20:45", periods=FRAMES, freq="5min")}
    coords |= {"y": ("y", axis, {"units": "m"}), "x": ("x", axis, {"units": "m"})}
    attrs = {"long_name": MARKUP, "units": "mm/h", "source": MARKUP, "synthetic": "true"}
    cube = xr.DataArray(values, coords, ("time", "y", "x"), "rain", attrs | {"grid_mapping": "crs"})
    # The rows run from north to south, as in most satellite files.
    return cube.assign_coords(crs=((), 0, CRS.to_cf()))[:, ::-1]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis")
    scene().to_netcdf(folder / "rain.nc")
    options = f"--model transport --sources no --detect 28 --forecast {AHEAD} --above 5".split()
    place = ["--place", NAME, str(LON), str(LAT)]
    assert (
        cli.main(["analyze", str(folder / "rain.nc"), "--out", str(folder), *options, *place]) == 0
    )
    return folder


@pytest.fixture(scope="module")
def states(out):
    return xr.load_dataset(out / "states.nc")


@pytest.fixture(scope="module")
def forecast(out):
    return xr.load_dataset(out / "forecast.nc")


@pytest.fixture(scope="module")
def result(out):
    return spde2.analyze(out / "rain.nc", params=out / "params.json")


def touch(page, device, name, row, column, rows=SIZE, columns=SIZE):
    canvas = page.locator(f"#panel-{name} canvas")
    box = canvas.bounding_box()
    at = {"x": (column + 0.5) / columns * box["width"], "y": (row + 0.5) / rows * box["height"]}
    (canvas.tap if device == "phone" else canvas.click)(position=at)


def go(page, frame):
    page.locator("#time").fill(str(frame))


def assert_rounded(text, value):
    """The text is the value to its last digit, and that is no coarser than a tenth."""
    number = text.replace("−", "-").split()[0]
    decimals = len(number.partition(".")[2])
    assert abs(float(number) - float(value)) <= 0.501 * 10**-decimals + 1e-5 * abs(value), text
    assert decimals >= 1 or text.endswith("%")


def assert_readouts(page, pixel):
    for name in pixel.keys() & {"field", "field_sd", "rate", "rate_sd", "chance_above"}:
        factor = {"rate": 3600, "rate_sd": 3600, "chance_above": 100}.get(name, 1)
        assert_rounded(page.inner_text(f"#panel-{name} .readout"), factor * pixel[name].item())
    north, east = page.inner_text("#pointer").split(", ")[-2:]
    assert_rounded(north.removesuffix("°N"), pixel.latitude.item())
    assert_rounded(east.removesuffix("°E"), pixel.longitude.item())


def picture(page, name):
    return page.locator(f"#panel-{name} canvas").evaluate("canvas => canvas.toDataURL()")


def test_what_happened_comes_before_the_diagnostics(visit, out, states):
    page = visit(out / "report.html")
    sections = page.locator("main section").evaluate_all("all => all.map(s => s.id)")
    assert sections[:7] == [
        "findings",
        "frames",
        "alarms",
        "course",
        "skill",
        "residuals",
        "parameters",
    ]
    assert page.locator("#findings h2").all_inner_texts() == [
        "What happened",
        "What comes next",
        "How sure this is",
    ]
    text = page.inner_text("#findings")
    assert "above 5 mm/h" in text and "residual checks" in text and "The rate " in text
    assert "synthetic data" in page.inner_text("header")
    assert "on 28 of the 40 frames" in page.inner_text("#skill")
    assert "on 28 of the 40 frames" in page.inner_text("#provenance")
    page.locator("#findings li", has_text="was greatest at 20").first.get_by_role("button").click()
    assert_readouts(page, states.isel(states.field.argmax(...)))


@on_both
def test_a_frames_peak_and_any_other_pixel_read_as_in_the_states(visit, device, out, states):
    page = visit(out / "report.html")
    for frame in (5, 37):
        go(page, frame)
        top = states.field[frame, 3:].argmax(...)
        for row, column in ((int(top["y"]) + 3, int(top["x"])), (9, 15)):
            touch(page, device, "field", row, column)
            assert_readouts(page, states.isel(time=frame, y=row, x=column))
    assert states.field[37].max() > 1.2 * float(page.inner_text("#panel-field .ticks").split()[-1])
    go(page, FRAMES - 1)
    touch(page, device, "observed", SIZE - 13, 12)
    assert page.inner_text("#panel-observed .readout") == "no value"
    touch(page, device, "field", SIZE - 1, SIZE - 1)
    assert page.inner_text("#pointer").endswith("(never observed)")


@on_both
def test_every_lead_has_its_forecast_and_its_chance_and_no_blank_panel(
    visit, device, out, forecast
):
    page = visit(out / "report.html")
    row, column = map(int, abs(forecast.chance_above[2] - 0.5).argmin(...).values())
    for lead in range(AHEAD):
        go(page, FRAMES + lead)
        touch(page, device, "chance_above", row, column)
        assert_readouts(page, forecast.isel(time=lead, y=row, x=column))
    assert page.inner_text("#when") == "2024-07-02 00:30 · forecast, 30 minutes ahead"
    shown = page.locator(".panels figure:visible b").all_inner_texts()
    assert shown == ["Forecast", "Chance above 5 mm/h", "Uncertainty (sd)"]
    chances = page.locator("#outlook td:last-child").all_inner_texts()
    assert chances == [
        f"{100 * each:.0f} %" for each in forecast.chance_above.values[:, row, column]
    ]
    page.click("#to-peak")
    assert_rounded(page.inner_text("#panel-field .readout"), forecast.field[-1].max().item())


def test_the_keys_move_the_pin_whose_series_is_that_of_the_files(visit, out, states):
    page = visit(out / "report.html")
    table = pd.read_csv(out / "places.csv")
    here = states.sel(x=4e4, y=3e4)
    assert page.inner_text("#pinned").startswith(NAME)
    assert set(table.place) == {f"'{NAME}"} and list(table.kind).count("forecast") == AHEAD
    np.testing.assert_allclose(table.field[:FRAMES], here.field, rtol=1e-5)
    np.testing.assert_allclose(table.longitude, LON, atol=1e-5)
    assert table.chance_above[FRAMES:].notna().all() and table.observed[:FRAMES].notna().all()
    for key in ("ArrowUp", "ArrowRight", "ArrowRight"):
        page.press("#panel-rate canvas", key)
    moved = states.sel(x=4.4e4, y=3.2e4)
    assert_readouts(page, moved.isel(time=-1))
    page.locator("#series svg").first.press("ArrowLeft")
    assert page.inner_text("#when").endswith(f"frame {FRAMES - 2}")
    said = page.locator("#series output").first.inner_text().replace("(", "").replace(")", "")
    value, low, _, high = said.partition("estimate ")[2].split()
    at = moved.isel(time=-2)
    assert_rounded(value, at.field.item())
    # The ends are made of a rounded value and a rounded spread.
    assert [float(low), float(high)] == pytest.approx(
        at.field.item() + 1.645 * at.field_sd.item() * np.array([-1, 1]), abs=0.02
    )
    page.press("#panel-field canvas", "Enter")
    assert_rounded(page.inner_text("#panel-field .readout"), states.field[-2].max().item())


def test_play_runs_until_paused(visit, out):
    page = visit(out / "report.html")
    last = picture(page, "field")
    page.get_by_role("button", name="Play").click()
    page.locator("#when", has_text="· forecast").wait_for()
    page.get_by_role("button", name="Pause").click()
    assert page.inner_text("#play") == "Play" and picture(page, "field") != last


def test_each_source_is_ringed_from_its_own_onset(visit, out):
    found = json.loads((out / "detection.json").read_text())["sources"]
    first, second = sorted(found, key=lambda each: each["onset"])[:2]
    assert first["onset"] < second["onset"] - 1
    page = visit(out / "report.html")
    darkest = """(canvas, [across, down]) => {
        const zoom = canvas.width / canvas.clientWidth;
        const [x, y] = [across * canvas.width + 11 * zoom, down * canvas.height];
        return Math.max(...canvas.getContext("2d").getImageData(x, y, 1, 1).data.slice(0, 3));
    }"""
    for clicks, source in enumerate((first, second), 1):
        page.click("#to-alarm", click_count=clicks)
        assert page.inner_text("#when").endswith(f"frame {source['frame']} · alarm")
        page.get_by_role("button", name=NAME).click()  # which takes the pin away
        x, y = (round(source["location"][dim] / 2e3) for dim in "xy")
        for frame in (source["onset"] - 1, source["onset"]):
            go(page, frame)
            at = [(x + 0.5) / SIZE, 1 - (y + 0.5) / SIZE]
            ringed = page.locator("#panel-field canvas").evaluate(darkest, at) < 20
            assert ringed == (frame == source["onset"])
        clock = pd.Timestamp(scene().time.values[source["onset"]])
        assert f"began at {clock:%Y-%m-%d %H:%M}" in page.inner_text("#findings")


def test_names_and_attributes_stay_text(visit, out):
    page = visit(out / "report.html")
    assert page.inner_text("h1") == MARKUP and MARKUP in page.inner_text("#provenance")
    assert NAME in page.inner_text("#findings") and page.locator("#intruder").count() == 0


@pytest.mark.parametrize("device", ["phone"])
def test_a_phone_has_legible_charts_whole_tables_and_no_sideways_scrolling(visit, out):
    page = visit(out / "report.html")
    page.locator("#residuals svg").first.wait_for()
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    heights = page.locator("svg text:not(:empty)").evaluate_all(
        "all => all.map(t => t.getBoundingClientRect().height)"
    )
    assert len(heights) > 100 and min(heights) >= 12
    hidden = page.locator(".scroll:visible").evaluate_all(
        "all => all.map(s => s.scrollWidth - s.clientWidth)"
    )
    assert len(hidden) >= 5 and max(hidden) == 0
    assert "km²/hour" in page.inner_text("#parameters")


@on_both
def test_thinning_keeps_each_frames_peak_at_its_own_place(
    visit, device, result, tmp_path, monkeypatch
):
    monkeypatch.setattr(movie, "MAX_VALUES", FRAMES * 12 * 12)
    (tmp_path / "thin.html").write_text(analysis.whole(result, {}), encoding="utf-8")
    page = visit(tmp_path / "thin.html")
    assert "one pixel in 3 each way" in page.inner_text("#frames")
    for frame in (10, 20, 37):
        go(page, frame)
        top = result.states.field[frame].where(result.cube[frame].notnull()).argmax(...)
        touch(page, device, "field", int(top["y"]), int(top["x"]))
        assert_readouts(page, result.states.isel({"time": frame, **top}))


def test_the_page_of_a_noisy_continent_stays_small(result):
    noise = np.random.default_rng(0).standard_normal((1, 700, 900), np.float32)
    cube = xr.DataArray(np.broadcast_to(noise, (FRAMES, 700, 900)), dims=("t", "y", "x"))
    states = xr.Dataset(dict.fromkeys(("field", "field_sd", "rate", "rate_sd"), abs(cube)))
    cover = replace(result.course.gauge.cover, ever=np.ones((700, 900), bool))
    course = replace(result.course, gauge=replace(result.course.gauge, cover=cover))
    packed = movie.pack(Scene(replace(result, cube=cube, states=states, course=course)), [])
    assert 4e6 < len(json.dumps(packed)) < 8.5e6 and len(packed["labels"]) == FRAMES


def test_a_notebook_shows_the_findings_and_the_player(visit, result, tmp_path):
    (tmp_path / "cell.html").write_text(f"<meta charset=utf-8>{result._repr_html_()}", "utf-8")
    page = visit(tmp_path / "cell.html")
    assert page.inner_text("h3").startswith(MARKUP) and page.locator("#intruder").count() == 0
    assert result.findings[0] == page.locator("li").first.inner_text()
    page.click("summary")
    inside = page.frame_locator("iframe")
    inside.locator("#when:not(:empty)").wait_for()
    assert_rounded(inside.locator("#peak").inner_text(), result.states.field[-1].max().item())


@pytest.mark.parametrize("device", ["phone"])
def test_waves_open_on_the_pulse_and_have_their_speeds_by_branch(visit, device, tmp_path):
    """Two pulses cross a line: one of 20 Hz at 200 m/s, and one of 45 Hz at 400 m/s."""
    time, x = np.arange(600) * 0.002, np.arange(24) * 2.0
    values = np.random.default_rng(0).normal(0, 0.02, (600, 24))
    for frequency, speed, height in ((20, 200, 1), (45, 400, 2)):
        delay = time[:, None] - 0.3 - x / speed
        values += height * np.cos(2 * np.pi * frequency * delay) * np.exp(-((20 * delay) ** 2))
    coords = {"time": ("time", time, {"units": "s"}), "x": ("x", x, {"units": "m"})}
    record = xr.DataArray(values, coords, ("time", "x"), attrs={"synthetic": "true"})
    record.coords["relative_noise"] = ("x", np.ones(24))  # which the wave model does without
    result = spde2.analyze(record, "wave", out=tmp_path)
    page = visit(tmp_path / "report.html")
    frame = int(page.input_value("#time"))
    assert 0.3 < time[frame] < 0.5 and page.get_attribute("#time", "max") == "599"
    touch(page, device, "field", 0, 7, 1, 24)
    assert_rounded(page.inner_text("#panel-field .readout"), result.states.field[frame, 7].item())
    assert page.inner_text("#pointer") == "x = 14 m"
    text = page.inner_text("#findings")
    assert "peaks at 45 Hz" in text and "It is a burst" in text
    table = pd.read_csv(tmp_path / "dispersion.csv").set_index("frequency")
    assert list(table.branch[[20, 44]]) == [1, 2] and table.branch.max() == 2
    np.testing.assert_allclose(table.phase_speed[[20, 44]], [200, 400], rtol=0.01)
    row = page.locator("#waves tr", has=page.locator("td:first-child", has_text="20")).first
    assert_rounded(row.locator("td").nth(1).inner_text(), table.phase_speed[20])
