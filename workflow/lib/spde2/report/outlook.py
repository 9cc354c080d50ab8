"""What the forecast says. One that starts from a barely seen frame gets a warning instead."""

import numpy as np
import pandas as pd

from spde2.report import cautions, story
from spde2.report.scene import Scene, Statement
from spde2.support.words import percent, short

LIKELY, POSSIBLE = 0.5, 0.1


def forecast(scene: Scene) -> Statement | None:
    course = scene.result.course
    if course.ahead is None or cautions.blind_start(scene):
        return None
    now, then, last = course.frames.iloc[-1], course.ahead.iloc[-1], len(scene.times) - 1
    when = f"By {scene.clock[last]}, {scene.duration(len(course.ahead))} ahead,"
    name = "root mean square" if course.gauge.swings else "mean"
    change = f"from {scene.value(now['mean'])} to {scene.value(then['mean'])}"
    lead = f"{when} the {name} is forecast to go {change}."
    if then.height < 1:
        return Statement(lead, "No place then stands out from the forecast's uncertainty.", last)
    rest = (
        f"Its peak is then {scene.value(then.peak, then.peak_sd)}, at {scene.where(then.cell)}. A "
        "forecast blurs what it cannot place, so the real peak will likely be stronger."
    )
    return Statement(lead, rest, last, int(then.cell))


def chance(scene: Scene) -> Statement | None:
    result, gauge = scene.result, scene.result.course.gauge
    if result.forecast is None or result.request.above is None or cautions.blind_start(scene):
        return None
    chances, last = result.forecast["chance_above"].values[-1], len(scene.times) - 1
    areas, odds = gauge.areas[gauge.cover.usual], chances[gauge.cover.usual]
    likely, possible = (scene.area(areas[odds >= least].sum()) for least in (LIKELY, POSSIBLE))
    expected, level = areas @ odds, scene.value(result.request.above)
    return Statement(
        f"At {scene.clock[last]} it is expected to be above {level} over {scene.area(expected)}, "
        f"{percent(expected / areas.sum())} of {story.whole(scene)}.",
        f"The chance is even or better over {likely}, and one in ten or better over {possible}. "
        "Pin a place for its chance at each time.",
        last,
        int(np.argmax(np.where(gauge.cover.usual, chances, -1))),
    )


def at_places(scene: Scene) -> list[Statement]:
    result, found = scene.result, []
    if result.forecast is None or result.places is None or cautions.blind_start(scene):
        return []
    for name, index in list(result.cells.items())[: story.MOST_PLACES]:
        rows = result.places[result.places.place == name].reset_index()[len(result.cube) :]
        cell = int(np.ravel_multi_index(index, result.cube.shape[1:]))
        found.append(at_place(scene, name, rows, cell))
    return found


def at_place(scene: Scene, name: str, rows: pd.DataFrame, cell: int) -> Statement:
    """`rows` are the place's forecast, by frame."""
    frame, then, rest = int(rows.index[-1]), rows.iloc[-1], ""
    lead = f"{short(name)}: {scene.value(then.field, then.field_sd)} at {scene.clock[frame]}."
    if (above := scene.result.request.above) is not None:
        level, most = scene.value(above), rows.chance_above.max()
        frame = int(rows.chance_above.idxmax()) if most else frame
        rest = f"Its chance of being above {level} is highest at {scene.clock[frame]}: {most:.0%}."
        rest = rest if most else f"None of the forecast's members goes above {level} there."
    return Statement(lead, rest, frame, cell)
