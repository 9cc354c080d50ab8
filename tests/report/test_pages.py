import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import spde2
from spde2.analysis import run as analysis
from spde2.cli.progress import Progress
from spde2.report import findings, movie
from spde2.report.analysis import write_analysis_report
from spde2.report.page import cell
from spde2.report.paper import Figure, Section, write_paper_report
from synthetic_plume import plume

pytestmark = pytest.mark.slow

MARKUP = "</script><i id=intruder>\"'&amp; {{ 7*7 }} $\\bad{$"


def analysed(cube, folder, model, **request):
    return analysis.analyze(cube, folder, analysis.Request([model], **request), Progress(True), {})


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    # The rows run from north to south, as in most satellite files.
    cube = plume(source_from=32)[:, ::-1]
    cube[39, 0, 0] = np.nan
    cube.attrs |= {"long_name": MARKUP, "units": MARKUP[:24], "source": MARKUP}
    folder = tmp_path_factory.mktemp("analysis")
    with analysed(cube, folder, "second_order", forecast=2, detect=28) as result:
        yield result


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    write_analysis_report(path, result, {"input": MARKUP})
    return path


def picture(page, name):
    return page.locator(f"#panel-{name} canvas").evaluate("canvas => canvas.toDataURL()")


def point_at(page, name, across, down):
    canvas = page.locator(f"#panel-{name} canvas")
    box = canvas.bounding_box()
    canvas.hover(position={"x": across * box["width"], "y": down * box["height"]})


def test_the_page_opens_with_the_findings_and_has_every_part(visit, report):
    page = visit(report)
    sections = page.locator("main section").evaluate_all("all => all.map(s => s.id)")
    # Sources forecast no better on the fitted frames, which have none.
    assert sections[:6] == ["findings", "frames", "alarms", "parameters", "skill", "residuals"]
    assert "synthetic data" in page.inner_text("header")
    assert "An alarm was raised" in page.locator(".findings li").first.inner_text()
    assert page.locator("img").evaluate_all("all => all.every(i => i.naturalWidth && i.alt)")


def test_the_maps_hold_the_values_of_the_states_with_north_up(visit, report, result):
    page = visit(report)
    point_at(page, "field", 15.5 / 24, 9.5 / 24)
    assert page.inner_text("#pointer") == "x = −122.4 °E, y = 35.56 °N"
    for name in ("field", "rate", "rate_sd"):
        shown = page.inner_text(f"#panel-{name} .readout").replace("−", "-").removeprefix("≈ ")
        array = result.states[name]
        assert float(shown) == pytest.approx(
            float(array[-1, 9, 15]), abs=float(np.ptp(array.values)) / 200
        )
    point_at(page, "field", 0.01, 0.01)
    assert page.inner_text("#panel-observed .readout") == "no value"


def test_the_slider_answers_the_keyboard_and_play_runs_until_paused(visit, report):
    page = visit(report)
    last = picture(page, "rate")
    assert page.inner_text("#when") == "195 minutes · frame 39"
    page.get_by_role("slider", name="Time").press("End")
    assert page.inner_text("#when") == "205 minutes · forecast +2"
    page.get_by_role("button", name="Play").click()
    page.locator("#when", has_text="· frame").wait_for()
    page.get_by_role("button", name="Pause").click()
    assert page.inner_text("#play") == "Play"
    assert picture(page, "rate") != last


def test_the_source_is_ringed_on_the_map_from_the_alarm_on(visit, report, result):
    page = visit(report)
    # The ring's right-hand side, about pixel (17, 6) from the south-west corner.
    darkest = """canvas => {
        const [x, y] = [(6.5 / 24) * canvas.width + 20, (6.5 / 24) * canvas.height];
        const strip = canvas.getContext("2d").getImageData(x, y, 32, 1).data;
        const brightness = (_, i) => Math.max(...strip.slice(4 * i, 4 * i + 3));
        return Math.min(...Array.from({length: 32}, brightness));
    }"""
    page.click("#to-alarm")
    assert page.inner_text("#when").endswith(f"frame {result.detection.alarm} · alarm")
    assert page.locator("#panel-field canvas").evaluate(darkest) == 0
    page.press("#time", "ArrowLeft")
    assert page.locator("#panel-field canvas").evaluate(darkest) > 50


def test_names_and_attributes_stay_text(visit, report):
    page = visit(report)
    assert page.inner_text("h1") == MARKUP
    assert MARKUP in page.inner_text("#provenance")
    assert page.locator("#intruder").count() == 0


def test_a_phone_needs_no_sideways_scrolling(visit, report):
    page = visit(report)
    page.set_viewport_size({"width": 380, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_a_line_is_drawn_as_profiles(visit, tmp_path):
    with analysed(plume(16)[:, 5].drop_vars("y"), tmp_path, "first_order") as result:
        write_analysis_report(tmp_path / "report.html", result, {})
    page = visit(tmp_path / "report.html")
    point_at(page, "observed", 0.01, 0.5)
    assert page.inner_text("#pointer").strip() == "x = −123 °E"
    assert picture(page, "field") != picture(page, "rate")


def test_a_scene_that_ends_in_the_dark_opens_on_its_last_daylight(visit, result, tmp_path):
    cube = plume(16).where(lambda cube: cube.time < 60)
    lon, lat = xr.broadcast(cube.x, cube.y)
    cube = cube.assign_coords(y=cube.y.values, x=cube.x.values, lon=lon.variable, lat=lat.variable)
    with analysed(cube, tmp_path, "second_order", fit=result.fit) as dusk:
        write_analysis_report(tmp_path / "report.html", dusk, {})
    page = visit(tmp_path / "report.html")
    assert page.inner_text("#when") == "55 minutes · frame 11"
    assert "the last well-seen frame" in page.inner_text("#findings")
    point_at(page, "field", 0.01, 0.01)
    assert page.inner_text("#pointer") == "35.92 °N, −123 °E"


def test_the_flow_is_told_in_metres_a_second_and_by_the_compass(tmp_path):
    # 0.25 pixels south and 0.15 east in five minutes, on 0.04° cells at 35°N: 4.1 m/s.
    cube = plume(24)[:, ::-1]
    fit = spde2.fit(cube[:12], "transport", max_iterations=1)
    with analysed(cube, tmp_path, "transport", fit=fit) as result:
        (flow,) = (lead for lead, _ in findings.findings(result) if lead.startswith("The flow"))
        arrows = np.array(movie.pack(result)["arrows"][-1])
    assert float(flow.split()[4]) == pytest.approx(4.1, rel=0.25)
    assert "towards the south" in flow
    assert arrows[:, 2].mean() > 0 > arrows[:, 3].mean()


def test_a_fit_that_did_not_converge_says_so_at_the_top(visit, result, tmp_path):
    assert not any("converge" in lead for lead, _ in findings.warnings(result))
    cut_short = spde2.fit(result.cube[:28], periodic=True, max_iterations=1)
    write_analysis_report(tmp_path / "report.html", replace(result, fit=cut_short), {})
    first = visit(tmp_path / "report.html").locator("#findings > :nth-child(2)")
    assert first.inner_text().startswith("The fit did not converge.")


def test_a_model_that_forecasts_worse_than_persistence_says_so(result, tmp_path):
    assert not any("worse" in lead for lead, _ in findings.warnings(result))
    # Fitted to a drift, and used on a scene that stands still.
    still = plume(noise=0)[0].drop_vars("time") + 0.001 * plume(noise=1, seed=1)
    still = still.transpose("time", ...).assign_coords(time=1000 + plume().time)[:, ::-1]
    with analysed(still, tmp_path, "second_order", fit=result.fit) as misfit:
        leads = [lead for lead, _ in findings.warnings(misfit)]
    assert any(lead.startswith("The model forecasts worse than persistence") for lead in leads)


def test_the_movie_stays_small_for_any_cube(result):
    noise = np.random.default_rng(0).standard_normal((1, 1500, 2500), np.float32)
    cube = xr.DataArray(np.broadcast_to(noise, (100_000, 1500, 2500)), dims=("t", "y", "x"))
    states = xr.Dataset(dict.fromkeys(("field", "field_sd", "rate", "rate_sd"), cube))
    packed = movie.pack(replace(result, cube=cube, states=states, forecast=None, detection=None))
    assert packed["width"] * packed["height"] * len(packed["labels"]) <= movie.MAX_VALUES
    assert len(json.dumps(packed)) < 7e6
    assert packed["labels"][-1].endswith("frame 99999")


def test_the_papers_page_opens_with_the_claims_and_captions_every_figure(visit, tmp_path):
    Image.new("RGB", (3200, 800), "teal").save(tmp_path / "figure.png")
    claims = pd.DataFrame(
        {"claim": [f"Theory: {MARKUP}", "b"], "paper": [17, 8], "reproduced": [15.04, None]}
    ).assign(verdict=["differs", "not run"])
    write_paper_report(
        tmp_path / "report.html",
        claims=claims,
        sections=[
            Section("Waves", figures=[Figure(tmp_path / "figure.png", MARKUP)], synthetic=True)
        ],
        skipped={"kenneth": "the bucket is unreachable"},
        provenance={"config": f"a: 1\nb: {MARKUP}"},
    )
    (tmp_path / "figure.png").unlink()
    page = visit(tmp_path / "report.html")
    assert page.locator("main section").first.get_attribute("id") == "claims"
    assert page.locator("#claims td").all_inner_texts()[:4] == [MARKUP, "17", "15", "differs"]
    assert page.inner_text("#claims summary") == "Theory: 1 differs"
    assert page.inner_text(".warning") == "kenneth was skipped: the bucket is unreachable."
    assert page.inner_text("figcaption") == MARKUP
    assert page.locator("img").evaluate("image => image.naturalWidth") == 1600
    assert page.locator("#intruder").count() == 0


@pytest.mark.parametrize(
    ("value", "text"),
    [(-0.0, "0"), (-0.01234, "−0.0123"), (12345.6, "12,346"), (999.7, "1,000"), (np.nan, "–")],
)
def test_numbers_are_written_for_people(value, text):
    assert cell(value) == text


def test_a_source_that_begins_after_the_fitted_frames_is_not_taken_for_ground(visit, tmp_path):
    with analysed(plume(source_from=32), tmp_path, "transport", detect=28, sources=True) as fed:
        assert not any("ground" in lead for lead, _ in findings.warnings(fed))
        assert fed.sources.sizes["source"] == 1 and fed.detection.sources[0].total > 0
        write_analysis_report(tmp_path / "report.html", fed, {})
    sections = visit(tmp_path / "report.html").locator("main section")
    assert sections.evaluate_all("all => all.map(s => s.id)")[2:5] == [
        "alarms",
        "sources",
        "parameters",
    ]
