"""What only a network's analysis can say. A statement's `cell` counts stations, and then places."""

import numpy as np
import pandas as pd

from spde2.analysis.course import CHANCE
from spde2.analysis.network.leaving_out import FEWEST_READINGS, FEWEST_STATIONS, FEWEST_TESTED
from spde2.report import cautions, diagnostics, outlook, story
from spde2.report.scene import Scene, Statement
from spde2.support.words import cell, percent, short

MOST_NAMED = 5
_SCALES = {"sqrt": "square roots", "log": "logarithms"}


def peak(scene: Scene) -> Statement:
    frames, latest = scene.result.course.frames, scene.result.latest
    frame = int(frames.peak.idxmax())
    top, now = frames.loc[frame], frames.loc[latest]
    is_odd = bool(scene.survey.stations.disagrees[int(top.cell)])
    rest = ["That station disagrees with its neighbours."] * is_odd
    if frame != latest:
        rest.append(
            f"At {scene.clock[latest]} the highest is {scene.value(now.peak, now.peak_sd)}, at "
            f"{scene.where(now.cell)}."
        )
    lead = f"The field was greatest at {scene.times[frame]}: {scene.value(top.peak, top.peak_sd)}, "
    return Statement(f"{lead}at {scene.where(top.cell)}.", " ".join(rest), frame, int(top.cell))


def extent(scene: Scene) -> Statement | None:
    result, course = scene.result, scene.result.course
    if result.request.above is None:
        return None
    now, most = course.frames.extent[result.latest], int(course.fair.extent.idxmax())
    rest = ""
    if course.frames.extent[most] > now:
        rest = f"The most was {course.frames.extent[most]:,.0f}, at {scene.clock[most]}."
    return Statement(
        f"At {scene.clock[result.latest]} it is {story.passed(scene)} at {now:,.0f} of "
        f"{_usual(scene)}.",
        rest,
        most if rest else result.latest,
    )


def at_places(scene: Scene) -> list[Statement]:
    result, found = scene.result, []
    for index, name, rows in _places(scene):
        now, frame = rows.loc[result.latest], int(rows.field[: len(result.cube)].idxmax())
        lead = f"{name}: {scene.value(now.field, now.field_sd)} at {scene.clock[result.latest]}."
        top = scene.value(rows.field[frame], rows.field_sd[frame])
        rest = f"Its estimate was greatest at {scene.clock[frame]}: {top}."
        found.append(Statement(lead, rest, result.latest, index))
    return found


def ahead_at_places(scene: Scene) -> list[Statement]:
    if scene.result.forecast is None or cautions.blind_start(scene):
        return []
    count = len(scene.result.cube)
    return [outlook.at_place(scene, name, rows[count:], i) for i, name, rows in _places(scene)]


def chance(scene: Scene) -> Statement | None:
    result, usual = scene.result, scene.result.course.gauge.cover.usual
    if result.forecast is None or result.request.above is None or cautions.blind_start(scene):
        return None
    odds, last = result.forecast["chance_above"].values[-1] * usual, len(scene.times) - 1
    likely, possible = (int(np.sum(odds >= p)) for p in (outlook.LIKELY, outlook.POSSIBLE))
    return Statement(
        f"At {scene.clock[last]} it is expected to be {story.passed(scene)} at {odds.sum():,.0f} "
        f"of {_usual(scene)}.",
        f"The chance is even or better at {likely}, and one in ten or better at {possible}.",
        last,
        int(np.argmax(odds)),
    )


def disagreeing(scene: Scene) -> list[Statement]:
    table, left_out = scene.survey.stations, scene.survey.left_out
    if left_out is None or not (tested := int(table.p_value.count())):
        return [
            Statement(
                "No station was tested against its neighbours.",
                f"That needs {FEWEST_TESTED} stations with {FEWEST_READINGS} readings each.",
            )
        ]
    odd = table[table.disagrees].sort_values("misfit", ascending=False)
    errors = left_out.values["observed"] - left_out.values["field"]
    first = int(np.searchsorted(scene.result.cube["time"].values, errors["time"].values[0]))
    span = f" The test covers {scene.times[first]} to {scene.times[first + len(errors) - 1]}."
    span *= len(errors) < len(scene.result.cube)
    if not len(odd):
        rest = f"None of the {tested:,} is further from the others' prediction than chance allows."
        return [Statement("No station disagrees with its neighbours.", rest + span)]
    one = len(odd) == 1
    found = [
        Statement(
            f"{len(odd)} of {tested:,} stations disagree{'s' * one} with "
            f"{'its' if one else 'their'} neighbours.",
            "A wrong position, a faulty instrument and a source close by all look like this. Among "
            f"such findings, about {CHANCE:.0%} are chance. All stations are kept in the map."
            + span,
        )
    ]
    for index, row in zip(odd.index[:MOST_NAMED], odd.itertuples(), strict=False):
        bias, size = scene.value(abs(row.left_out_bias)), scene.value(row.left_out_rmse)
        rest = (
            f"It reads {bias} {'above' if row.left_out_bias > 0 else 'below'} what the others "
            f"predict, on average. Its error of {size} is {cell(row.misfit, 2)} times the one "
            "expected there."
        )
        worst = first + int(np.nanargmax(np.abs(errors.values[:, index])))
        found.append(Statement(f"{scene.where(index)}.", rest, worst, int(index)))
    return found


def left_out_skill(scene: Scene) -> Statement:
    if (left_out := scene.survey.left_out) is None or (scores := left_out.scores) is None:
        why = "No fit was at hand that had not seen them."
        why = why if left_out else f"That needs {FEWEST_STATIONS} stations with readings."
        return Statement("Skill between the stations was not measured.", why)
    model, plain = scores.iloc[0], scores.iloc[1]
    ratio = model.rmse / plain.rmse if plain.rmse else np.inf
    verdict = "beats" if ratio < 1 - cautions.TIE else "does not beat"
    return Statement(
        f"Between the stations, the map {verdict} inverse distance.",
        f"At {model.stations:,} stations, each left out of the fit that predicted it, the RMSE was "
        f"{scene.value(model.rmse)} against {scene.value(plain.rmse)}, which is "
        f"{diagnostics.against(ratio)}. The 90% intervals held {model.coverage:.0%} of the "
        "readings.",
    )


def gaps(scene: Scene) -> Statement | None:
    counts = scene.survey.stations["count"]
    missing, silent = 1 - counts[counts > 0].mean() / len(scene.result.cube), (counts == 0).sum()
    rest = f"Stations without any, which are predicted like any place: {silent:,}." * bool(silent)
    if missing < 0.001 and not silent:
        return None
    return Statement(f"{percent(missing)} of the readings are missing.", rest)


def model(scene: Scene) -> Statement:
    fitted, found = scene.result.fit.fitted, diagnostics.model(scene)
    assert fitted.network is not None
    parts = ["Each station also has an offset and a slow error of its own."]
    if scale := _SCALES.get(fitted.network.scale.name):
        parts.append(
            f"It is fitted to the readings' {scale}, so the parameters and the covariates' effects "
            f"are as at {scene.value(fitted.network.scale.pivot)}. Results are in the data's units."
        )
    if scene.result.request.smooth:
        parts.append("Each estimate uses the later readings too.")
    return found._replace(rest=" ".join([found.rest, *parts]))


def _usual(scene: Scene) -> str:
    usual = scene.result.course.gauge.cover.usual
    return f"the {usual.sum():,} stations{'' if usual.all() else ' that usually report'}"


def _places(scene: Scene) -> list[tuple[int, str, pd.DataFrame]]:
    """The first few named places: each one's cell, its name, and its rows by frame."""
    if (table := scene.result.places) is None:
        return []
    named = enumerate(scene.survey.places.index[: story.MOST_PLACES], scene.result.cube.shape[1])
    return [(i, short(name), table[table.place == name].reset_index()) for i, name in named]
