"""The page of the paper's claims, and how any page writes its numbers."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from spde2.report.paper import Figure, Section, write_paper_report
from spde2.support.words import as_flags, cell, readable, with_error

MARKUP = "</script><i id=intruder>\"'&amp; {{ 7*7 }} $\\bad{$"


@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (198.232, 0.709, "198.2 ± 0.7"),
        (-4.691, 0.152, "−4.69 ± 0.15"),
        (12345, 480, "12,300 ± 500"),
        (-0.001, 0.5, "0.0 ± 0.5"),
        (3.52e-11, 4e-12, "(3.5 ± 0.4)e−11"),
        (2.5, np.nan, "2.5"),
    ],
)
def test_a_value_has_the_digits_that_its_error_leaves(value, error, text):
    assert with_error(value, error) == text


def test_units_and_options_are_spelt_for_people():
    assert [readable(u) for u in ("km2 s-1", "mm/h hours-1")] == ["km²/s", "mm/h per hour"]
    assert (
        as_flags("`detect=3`, `time_range`, `model='wave'`")
        == "--detect 3, --time-range, --model wave"
    )
