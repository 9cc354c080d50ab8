"""Where the field is rising or falling, and which way its pattern moves."""

import numpy as np

from spde2.analysis.course import discoveries
from spde2.analysis.rates import CLEAR, holds_for
from spde2.plots import views
from spde2.report import cautions
from spde2.report.scene import Scene, Statement
from spde2.support.words import amount, cell, percent, short, with_error

HISTORY = 3  # frames that must show a pixel: one just out of a gap is only catching up


def rate(scene: Scene) -> Statement | None:
    result, latest = scene.result, scene.result.latest
    if cautions.out_of_range(scene) or result.fit.fitted.branches:
        return None
    recent = range(max(latest + 1 - HISTORY, 0), latest + 1)
    followed = np.all([~np.isnan(scene.frame("observed", t)) for t in recent], axis=0)
    rates, sd = scene.frame("rate"), scene.frame("rate_sd")
    clear = discoveries(np.where(followed, rates / (sd + 1e-300), np.nan))
    none = f"No local change stands out in {scene.last_frame}."
    if not clear.any():
        return Statement(none, "Among so many pixels, chance explains even the clearest rates.")
    if result.rate_scores is not None and not holds_for(result.rate_scores):
        return Statement(none, "The rate did not foretell the changes in held-out frames.")
    top = int(np.argmax(np.where(clear, np.abs(rates), 0)))
    up, down = (percent(np.sum(clear & (way * rates > 0)) / followed.sum()) for way in (1, -1))
    factor, unit = views.hourly(result.states["rate"].attrs["units"], result.cube)
    largest = amount(with_error(factor * rates.flat[top], factor * sd.flat[top]), unit)
    part, when = "the window" if followed.all() else "what is observed", scene.clock[latest]
    rest = f"The largest clear rate is {largest}, at {scene.where(top)}."
    if result.fit.fitted.model.rate_is_whole:
        lead = f"At {when} it is clearly rising over {up} of {part}, and falling over {down}."
    else:
        lead = f"At {when} there are clear sources over {up} of {part}, and sinks over {down}."
        rest += " This model's rate is what sources add, not the whole change of the field."
    return Statement(lead, rest, latest, top)


def stands_still(scene: Scene) -> bool:
    """Whether the model has a flow, and that is not clear of zero."""
    if "velocity_x" not in scene.result.states:
        return False
    speed, sd = cautions.flow_speed(scene)
    return not speed > CLEAR * sd


def flow(scene: Scene) -> Statement | None:
    states = scene.result.states
    if "velocity_x" not in states or cautions.out_of_range(scene) or cautions.unknown_flow(scene):
        return None
    (speed, sd), unit = cautions.flow_speed(scene), states["velocity_x"].attrs["units"]
    if stands_still(scene):
        return Statement(
            "No movement stands out.",
            f"In {scene.last_frame} its median speed is {amount(with_error(speed, sd), unit)}. A "
            "plume that is fed steadily can stand in a wind: if this is one, give a weather "
            "model's winds with `spde2.with_winds`.",
        )
    right, up = (float(np.nanmean(scene.where_seen(f"velocity_{axis}"))) for axis in "xy")
    steady = np.hypot(right, up) > 0.5 * speed
    way = f"mostly {scene.direction(right, up)}" if steady else "in no one direction"
    return Statement(
        f"The flow is about {amount(speed, unit)}, {way}.",
        f"That is its median in {scene.last_frame}, give or take {cell(sd, 2)}. It is the "
        "pattern's speed, which need not be the wind's.",
    )


def drift(scene: Scene) -> Statement | None:
    fit = scene.result.fit
    derived, push = fit.fitted.derived, np.abs(fit.params.get("advection", 0))
    error = np.array(fit.stderr.get("advection", np.inf))
    if "drift" not in derived or not np.any(push > CLEAR * error) or cautions.out_of_range(scene):
        return None
    course = scene.result.course
    if course.gauge.swings or not course.fair.stands_out.any():  # no pattern lasts, to drift
        return None
    rest = "This model has one velocity for the whole window; the transport model lets it vary."
    if "drift_east" in derived:
        east, north = derived["drift_east"], derived["drift_north"]
        pace, way = amount(np.hypot(east, north), "m s-1"), scene.direction(east, north)
        return Statement(f"The pattern drifts at about {pace} {way}.", rest)
    along = (
        f"{amount(part, fit.units['drift'])} along {short(dim, 20)}"
        for dim, part in zip(scene.result.cube.dims[1:], derived["drift"], strict=True)
    )
    return Statement(f"The pattern drifts by about {' and '.join(along)}.", rest)
