"""What an analysis found, in the order in which a reader asks. Each kind has its own function.

Such a function takes a `Scene`, and gives a statement, several, or None if it has nothing to say.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from spde2.report import alarms, change, diagnostics, medium, outlook, sources, story, waves
from spde2.report.network import statements as stations
from spde2.report.scene import Scene, Statement

if TYPE_CHECKING:
    from spde2.analysis.run import Outcome

Kind = Callable[[Scene], Statement | list[Statement] | None]

KINDS: dict[str, tuple[Kind, ...]] = {
    "What happened": (
        alarms.findings,
        story.peak,
        story.extent,
        story.reach,
        story.trend,
        medium.finding,
        waves.strongest,
        waves.speeds,
        sources.finding,
        change.rate,
        change.flow,
        change.drift,
        story.at_places,
    ),
    "What comes next": (outlook.forecast, outlook.chance, outlook.at_places),
    "How sure this is": (
        diagnostics.forecast_skill,
        diagnostics.rate_skill,
        diagnostics.residual_checks,
        diagnostics.gaps,
        diagnostics.smoothed,
        diagnostics.covariates,
        diagnostics.model,
    ),
}
STATION_KINDS: dict[str, tuple[Kind, ...]] = {
    "What happened": (stations.peak, stations.extent, story.trend, stations.at_places),
    "What comes next": (outlook.forecast, stations.chance, stations.ahead_at_places),
    "Stations to check": (stations.disagreeing,),
    "How sure this is": (
        stations.left_out_skill,
        diagnostics.forecast_skill,
        stations.gaps,
        diagnostics.covariates,
        stations.model,
    ),
}


def grouped(result: Outcome) -> dict[str, list[Statement]]:
    scene, asked = Scene(result), STATION_KINDS if result.survey else KINDS
    groups = {
        title: [s for kind in kinds for s in _made(kind, scene)] for title, kinds in asked.items()
    }
    return {title: statements for title, statements in groups.items() if statements}


def _made(kind: Kind, scene: Scene) -> list[Statement]:
    found = kind(scene)
    return [found] if isinstance(found, Statement) else found or []
