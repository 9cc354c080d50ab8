"""The page of an analysis: what happened in the field, and then the diagnostics."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from spde2.plots import views
from spde2.plots.overview import overview
from spde2.report import (
    alarms,
    cautions,
    checks,
    findings,
    medium,
    movie,
    page,
    parameters,
    sources,
    story,
    waves,
)
from spde2.report.network import movie as station_movie
from spde2.report.network import sections as stations
from spde2.report.page import Section
from spde2.report.scene import Scene
from spde2.version import __version__

if TYPE_CHECKING:
    from spde2.analysis.run import Outcome

NOTEBOOK_BYTES = 1_500_000  # of the panels, since a notebook stores each output


def whole(result: Outcome, attrs: Mapping[str, str], budget: int = movie.BYTES) -> str:
    """The page as one text, which needs no other file."""
    scene, cube, top = Scene(result), result.cube, _top(result)
    statements = [each for group in top["findings"].values() for each in group]
    text = f"The mean and the extent are over {story.whole(scene)}. Bands are 90% intervals."
    if result.survey:
        text = f"The mean is over {story.whole(scene)}. Bands are 90% intervals."
    elif not result.course.gauge.cover.fair.all():
        text += " Frames that are barely seen, or seen under a low sun, are left out."
    own = (alarms.section, sources.section, medium.section, waves.section)
    sections = [
        *(
            part(scene)
            for part in ((stations.left_out, stations.stations) if result.survey else own)
        ),
        Section("course", "Over time", text, story.over_time(scene)),
        checks.skill(scene),
        None if result.survey else checks.residuals(scene),
        Section("parameters", "Parameters", "", [], parameters.tables(result.fit, cube)),
    ]
    return page.rendered(
        "analysis.html",
        **top,
        movie=(station_movie if result.survey else movie).pack(scene, statements, budget),
        sections=list(filter(None, sections)),
        provenance={
            **{str(name): str(value) for name, value in attrs.items()},
            "variable": views.label(cube, width=200),
            **{key: views.short(cube.attrs[key], 300) for key in ("source",) if key in cube.attrs},
            "fit": f"on {checks.fitted_on(scene)}; {parameters.describe(result.fit)}",
            "version": f"spde2 {__version__}",
        },
    )


def in_a_notebook(result: Outcome, attrs: Mapping[str, str]) -> str:
    """The findings and a figure, which need no script, above a smaller copy of the page."""
    return page.rendered(
        "notebook.html",
        **_top(result),
        picture=page.drawn(overview(result)),
        page=whole(result, attrs, NOTEBOOK_BYTES),
    )


def _top(result: Outcome) -> dict[str, Any]:
    cube = result.cube
    return {
        "title": views.short(cube.attrs.get("long_name") or cube.name or "Your data", 120),
        "subtitle": checks.size_of(cube),
        "synthetic": views.is_synthetic(cube),
        "warnings": cautions.warnings(result),
        "findings": findings.grouped(result),
    }
