"""Reasons not to trust an analysis. They open the report, and the command prints them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from spde2 import errors
from spde2.analysis.course import HALF_SEEN
from spde2.analysis.rates import CLEAR
from spde2.motion.wind import Wind
from spde2.report.scene import Scene, Statement, frames
from spde2.sources.totals import LIKE_GROUND
from spde2.support.words import amount, cell, percent

if TYPE_CHECKING:
    from spde2.analysis.run import Outcome

COVERAGE_SLACK = 0.1
TIE = 0.01  # of persistence's error: a smaller difference is none
BEYOND_RANGE = 0.25  # of the data's range
UNKNOWN_FLOW = 0.5  # pixels a frame
_WARNED: dict[type[Warning], str] = {
    errors.UnitsWarning: "The fit is for other units.",
    errors.BadFrameWarning: "Some frames look faulty.",
    errors.PinnedValueWarning: "Some values are stuck at a limit.",
    errors.WeighingWarning: "The new sources have no totals.",
    errors.SolverWarning: "The gaps are not filled as well as they could be.",
}


def warnings(result: Outcome) -> list[Statement]:
    """The gravest come first."""
    scene = Scene(result)
    first = (out_of_range, unknown_flow, _like_ground, blind_start, _wave_speed, _operator)
    later = (_false_alarms, _unconverged, _unscored, _worse, _too_sure)
    found = [check(scene) for check in ((blind_start, _between) if result.survey else first)]
    found += [Statement(_WARNED[category], text) for category, text in result.warned.items()]
    return list(filter(None, found + [check(scene) for check in later]))


def out_of_range(scene: Scene) -> Statement | None:
    low, high, least, most = scene.ranges
    slack = BEYOND_RANGE * (high - low)
    if not (least < low - slack or most > high + slack):
        return None
    return Statement(
        "The estimate leaves the range of the data.",
        f"It runs from {cell(least)} to {cell(most)}, and the data from {cell(low)} to "
        f"{cell(high)}, so no rate or flow is reported here. Try another model, or give `bounds`.",
    )


def flow_speed(scene: Scene) -> tuple[float, float]:
    """The median speed where the field is seen, and its median standard deviation."""
    x, y, x_sd, y_sd = (scene.where_seen(f"velocity_{part}") for part in ("x", "y", "x_sd", "y_sd"))
    return float(np.nanmedian(np.hypot(x, y))), float(np.nanmedian(np.hypot(x_sd, y_sd)))


def unknown_flow(scene: Scene) -> Statement | None:
    result = scene.result
    if "velocity_x_sd" not in result.states:
        return None
    wind, (speed, sd) = Wind(result.cube, result.fit.fitted.scales.step), flow_speed(scene)
    unit = np.ones((2, *result.cube.shape[1:]))
    one_pixel = float(np.nanmedian(np.hypot(*(wind.spread(axis, unit) for axis in "xy"))))
    # With sources, whether a standing pattern is in a wind decides every total.
    least = 0.0 if result.sources is not None else UNKNOWN_FLOW * one_pixel
    if speed > CLEAR * sd or not sd > least:
        return None
    fed = " The sources' totals are as uncertain." if result.sources is not None else ""
    error = amount(sd, result.states["velocity_x"].attrs["units"])
    ask = " If you have a weather model's winds, give them with `spde2.with_winds`."
    return Statement(
        "The frames do not determine the flow.",
        f"In {scene.last_frame} it is uncertain by {error}: there is too "
        "little lasting pattern to follow. Do not rely on the arrows, or on a "
        f"forecast's movement.{fed}{'' if wind.guessed else ask}",
    )


def blind_start(scene: Scene) -> Statement | None:
    share = scene.result.course.gauge.cover.shares[-1]
    if scene.result.forecast is None or share >= HALF_SEEN:
        return None
    bias = ", and what is seen at such times, as at dusk, is often biased"
    bias = "" if scene.result.survey else bias
    return Statement(
        "The forecast starts from a frame that is barely seen.",
        f"The last one shows {percent(share)} of what is usual{bias}. "
        "To start from the last well-seen frame, end `time_range` at "
        f"{scene.times[scene.result.latest]}.",
    )


def _between(scene: Scene) -> Statement | None:
    left_out = scene.survey.left_out
    if left_out is None or left_out.scores is None:
        return None
    if (coverage := left_out.scores.coverage[0]) >= 0.9 - COVERAGE_SLACK:
        return None
    return Statement(
        "Between the stations, the stated uncertainty is too small.",
        f"At stations that were left out, 90% intervals held {coverage:.0%} of the readings.",
    )


def _like_ground(scene: Scene) -> Statement | None:
    totals = scene.result.sources
    if totals is None or totals.attrs["sink_ratio"] < LIKE_GROUND:
        return None
    return Statement(
        "The map of sources may be a pattern of the ground.",
        "It has sinks about as strong as its sources. Bright ground and coastlines look like "
        "that, and so does a wrong flow. Give any map of the ground with `covariates`.",
    )


def _wave_speed(scene: Scene) -> Statement | None:
    result, caveat = scene.result, scene.result.fit.info.get("wave_speed_doubt")
    if result.speed_caveat:
        how = "missing" if result.speed_map is None else "in doubt"
        lead, reason = f"The map of the speed is {how}.", result.speed_caveat
    elif caveat and caveat["swings"]:
        lead, reason = "The wave speed is not reported.", caveat["reason"]
    else:
        return None
    return Statement(lead, reason.replace("fit model='wave'", "use `model='wave'`"))


def _operator(scene: Scene) -> Statement | None:
    doubt = scene.result.fit.info.get("operator_doubt")
    return Statement("The operator's parameters may be far off.", doubt) if doubt else None


def _false_alarms(scene: Scene) -> Statement | None:
    detection = scene.result.detection
    if not (detection and (caveat := detection.settings.get("caveat"))):
        return None
    return Statement("Alarms may be false more often than stated.", f"{caveat.capitalize()}.")


def _unconverged(scene: Scene) -> Statement | None:
    if scene.result.fit.converged:
        return None
    message = scene.result.fit.info.get("message", "no reason given")
    return Statement(
        "The fit did not converge.",
        f"The optimiser stopped early ({message}), so the parameters and their errors may be far "
        "off. Try another model, more frames or a smaller box.",
    )


def _unscored(scene: Scene) -> Statement | None:
    if scene.scores is not None:
        return None
    return Statement(
        "Forecast skill was not measured.",
        "No observed frame lies after those that the fit saw, so nothing here shows that the model "
        "beats “nothing changes”.",
    )


def _worse(scene: Scene) -> Statement | None:
    if (scores := scene.scores) is None:
        return None
    ratios = scores[["rmse_ratio", "crps_ratio"]]
    worse, worst = scores[(ratios > 1 + TIE).any(axis=1)], ratios.max()
    if not len(worse):
        return None
    some = " at some leads" * (len(worse) < len(scores))
    return Statement(
        f"The model forecasts worse than persistence{some}.",
        f"At {frames(worse.lead)} ahead, assuming that nothing changes did better: the model's "
        f"{str(worst.idxmax())[:4].upper()} was up to {percent(worst.max() - 1)} larger.",
    )


def _too_sure(scene: Scene) -> Statement | None:
    if (scores := scene.scores) is None:
        return None
    narrow = scores[scores.coverage < scores.level - COVERAGE_SLACK]
    if not len(narrow):
        return None
    return Statement(
        "The stated uncertainty is too small.",
        f"At {frames(narrow.lead)} ahead, {scores.level.iloc[0]:.0%} intervals held as little as "
        f"{narrow.coverage.min():.0%} of what was then observed.",
    )
