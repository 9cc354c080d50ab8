"""The sources that the detector found, each with its own onset, place and size."""

import pandas as pd

from spde2.analysis.request import FALSE_ALARM
from spde2.detection.result import Source, WeighedSource
from spde2.detection.weighing import LATER
from spde2.plots import style, views
from spde2.report import charts, page
from spde2.report.page import Section
from spde2.report.scene import Scene, Statement
from spde2.sources.totals import Z_90
from spde2.support.words import amount, cell, percent

MOST_STATED = 5


def in_order(scene: Scene) -> list[Source]:
    """By time, which is how the page numbers them."""
    found = scene.result.detection.sources if scene.result.detection else []
    return sorted(found, key=lambda source: (onset(source), -source.score))


def onset(source: Source) -> int:
    return source.frame if source.onset is None else source.onset


def findings(scene: Scene) -> list[Statement]:
    result, found = scene.result, in_order(scene)
    if result.detection is None:
        return []
    start, request = result.detection.start, result.request
    odds = (
        f"The threshold is set for a {percent(request.false_alarm or FALSE_ALARM)} chance of a "
        f"false alarm in the {len(result.cube) - start} frames watched from {scene.clock[start]}."
    )
    if only := {"up": "rises", "down": "falls"}.get(request.direction or ""):
        odds += f" Only {only} were looked for."
    if not found:
        return [Statement("No alarm was raised.", odds)]
    strongest = result.detection.sources[:MOST_STATED]
    stated = [_one(scene, n, each) for n, each in enumerate(found, 1) if each in strongest]
    if len(found) > MOST_STATED:
        odds = f"These are the {MOST_STATED} strongest of {len(found)}. {odds}"
    return [*stated[:-1], stated[-1]._replace(rest=f"{stated[-1].rest} {odds}")]


def _one(scene: Scene, number: int, source: Source) -> Statement:
    way = "fall" if (source.strength or 0) < 0 else "rise"
    where = scene.place(source.location)
    rest = f"The alarm was raised at {scene.clock[source.frame]}"
    if source.strength is not None:
        side = "below" if way == "fall" else "above"
        rest += f". It went {scene.value(abs(source.strength))} {side} what was expected"
    lead = f"Alarm {number}: a {way} began at {scene.times[onset(source)]}, at {where}."
    return Statement(lead, f"{rest}.", source.frame, scene.cell_of(source.location))


def section(scene: Scene) -> Section | None:
    result, found = scene.result, in_order(scene)
    if (detection := result.detection) is None:
        return None
    x = charts.time_axis(result.cube[result.cube.dims[0]])
    raised = detection.statistic.where(
        [t in {s.frame for s in found} for t in range(len(result.cube))]
    )
    drawn = charts.chart(
        "The detector's score",
        x,
        [
            charts.series("score", detection.statistic),
            charts.series("alarm", raised, style.VERMILION, "dots"),
        ],
        rules=[
            {"y": detection.threshold, "label": "threshold"},
            {"x": x["values"][detection.start], "label": "watched"},
        ],
    )
    text = "An alarm is raised where a watched frame's score passes the threshold. A strength is "
    text += "what was observed less what was expected; a negative one is a source that weakened."
    rows = pd.DataFrame(_row(scene, n, each) for n, each in enumerate(found, 1))
    if any(isinstance(each, WeighedSource) for each in found):
        text += (
            f" A total is all that is put out there, {LATER} frames after the alarm. It is given "
            "only where it has clearly changed the way that the strength says."
        )
    return Section(
        "alarms", "Alarms", text, [drawn], [page.table("In order of time", rows)] if found else []
    )


def _row(scene: Scene, number: int, source: Source) -> dict[str, object]:
    cube = scene.result.cube
    return {
        "alarm": str(number),
        "place": scene.place(source.location),
        "onset": scene.clock[onset(source)],
        "raised": scene.clock[source.frame],
        views.label(cube, "strength"): source.strength,
        "size (pixels)": source.size,
        "score": source.score,
    } | ({"total": _total(scene, source)} if isinstance(source, WeighedSource) else {})


def _total(scene: Scene, source: WeighedSource) -> str:
    """Beside an older source, or in a poorly known flow, a total says nothing of the new one."""
    way, margin = -1 if (source.strength or 0) < 0 else 1, Z_90 * source.total_sd
    if not way * (source.total - source.total_before) > margin or way * source.total < 0 < way:
        return "not determined"
    factor, unit = views.hourly(source.total_units, scene.result.cube)
    low, high = (cell(factor * (source.total + end), 2) for end in (-margin, margin))
    return f"{amount(factor * source.total, unit)} (90% interval {low} to {high})"
