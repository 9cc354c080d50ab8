"""An analysis in plain words. Each statement is a lead, set in bold, and the rest."""

from __future__ import annotations

from typing import TYPE_CHECKING, SupportsFloat

import numpy as np
import pandas as pd
import xarray as xr

from spde2.analysis.choosing import label
from spde2.data import georef
from spde2.data.grid import time_values
from spde2.errors import BadFrameWarning, PinnedValueWarning, SolverWarning, WeighingWarning
from spde2.motion.wind import Wind
from spde2.plots import views
from spde2.report import sources
from spde2.report.page import cell

if TYPE_CHECKING:
    from spde2.analysis.run import Analysis

Statement = tuple[str, str]

CLEAR = 2.0  # standard deviations
COVERAGE_SLACK = 0.1
MOSTLY_MISSING = 0.5
BEYOND_RANGE = 0.25  # of the data's range
UNKNOWN_FLOW = 0.5  # pixels a frame
_SIDE = 400
_BOUNDS = {
    "given": "These bounds were asked for.",
    "valid_range": "That is the file's valid range; --bounds sets another.",
    "floor": "The data sit on that floor; --bounds sets another.",
}
_WARNED: dict[type[Warning], str] = {
    BadFrameWarning: "Some frames look faulty.",
    PinnedValueWarning: "Some values are stuck at a limit.",
    WeighingWarning: "The new sources have no totals.",
    SolverWarning: "The gaps are not filled as well as they could be.",
}

_COMPASS = [
    "east", "north-east", "north", "north-west", "west", "south-west", "south", "south-east"
]  # fmt: skip
_PAGE = ["right", "top right", "top", "top left", "left", "bottom left", "bottom", "bottom right"]


def warnings(result: Analysis) -> list[Statement]:
    """Reasons not to trust the results, the gravest first."""
    checks = (_out_of_range, _unknown_flow, sources.like_ground, _blind_start)
    found = [caveat for check in checks if (caveat := check(result))]
    if (caveat := result.fit.info.get("wave_speed_doubt")) and caveat["swings"]:
        found.append(("The wave speed is not reported.", caveat["reason"]))
    found += [(_WARNED[category], text) for category, text in result.warned.items()]
    if result.detection and (caveat := result.detection.settings.get("caveat")):
        found.append(("Alarms may be false more often than stated.", f"{caveat.capitalize()}."))
    if not result.fit.converged:
        message = result.fit.info.get("message", "no reason given")
        found.append(
            (
                "The fit did not converge.",
                f"The optimiser stopped early ({message}), so the parameters and their errors may "
                "be far off. Try another model, more frames or a smaller box.",
            )
        )
    scores = own_scores(result)
    if scores is None:
        found.append(
            (
                "Forecast skill was not measured.",
                "No observed frame lies after those that the fit saw, so nothing here shows that "
                "the model beats “nothing changes”.",
            )
        )
        return found
    worse = scores[(scores.rmse_ratio > 1) | (scores.crps_ratio > 1)]
    if len(worse):
        worst = worse[["rmse_ratio", "crps_ratio"]].max()
        found.append(
            (
                "The model forecasts worse than persistence"
                + ("." if len(worse) == len(scores) else " at some leads."),
                f"At {_leads(worse.lead)} ahead, assuming that nothing changes did better: the "
                f"model's {str(worst.idxmax())[:4].upper()} was up to "
                f"{_percent(worst.max() - 1)} larger. See the skill below before you rely on it.",
            )
        )
    level = scores.level.iloc[0]
    narrow = scores[scores.coverage < level - COVERAGE_SLACK]
    if len(narrow):
        found.append(
            (
                "The stated uncertainty is too small.",
                f"At {_leads(narrow.lead)} ahead, {level:.0%} intervals held as little as "
                f"{narrow.coverage.min():.0%} of what was then observed.",
            )
        )
    return found


def findings(result: Analysis) -> list[Statement]:
    parts = (
        _alarm,
        sources.finding,
        _change,
        _motion,
        _waves,
        _chance,
        _covariates,
        _model,
        _skill,
        _gaps,
        _smoothed,
        _bounds,
    )
    statements = (part(result) for part in parts)
    return [statement for statement in statements if statement is not None]


def own_scores(result: Analysis) -> pd.DataFrame | None:
    """The chosen model's rows of the scores, if anything was there to score."""
    scores = result.trial.scores
    if scores is None:
        return None
    own = scores[(scores.model == label(result.fit)) & (scores.pixels > 0)]
    return own if len(own) else None


def _model(result: Analysis) -> Statement:
    name = views.model_name(result.fit.model)
    picture = result.fit.fitted.model.picture
    if result.sources is not None:
        picture += "; and sources that stay put"
    if result.request.fit is not None:
        return f"The {name} model was used,", f"with the parameters given. It describes {picture}."
    if len({fit.model for fit in result.trial.fits.values()}) == 1:
        return f"The {name} model was used.", f"It describes {picture}."
    first = result.trial.ranking.index[0] == label(result.fit)
    return (
        f"The {name} model forecast best{'' if first else ', or nearly,'}",
        f"of the {len(result.trial.fits)} that were tried. It describes {picture}.",
    )


def _skill(result: Analysis) -> Statement | None:
    scores = own_scores(result)
    if scores is None:
        return None
    ends = scores.iloc[sorted({0, len(scores) - 1})]
    since, unit = views.elapsed(result.cube[result.cube.dims[0]])
    step = float(np.median(np.diff(since)))
    errors = " and ".join(
        f"{abs(1 - row.rmse_ratio):.0%} {'smaller' if row.rmse_ratio <= 1 else 'larger'} at "
        + (f"{cell(row.lead * step)} {unit}" if unit not in ("", "frame") else _leads([row.lead]))
        for row in ends.itertuples()
    )
    better = ((scores.rmse_ratio < 1) & (scores.crps_ratio < 1)).all()
    return (
        f"Its forecasts {'beat' if better else 'do not always beat'} “nothing changes”.",
        f"On frames that it had not seen, its typical error (RMSE) was {errors} ahead. Its "
        f"{scores.level.iloc[0]:.0%} intervals held {scores.coverage.mean():.0%} of the values "
        "then observed.",
    )


def _where_seen(result: Analysis, name: str) -> xr.DataArray:
    """A variable of the states in the last well-seen frame; NaN where that frame has no value."""
    state, data = (
        views.plane(array, [result.latest], _SIDE)[0]
        for array in (result.states[name], result.cube)
    )
    return state.copy(data=np.where(np.isnan(data.values), np.nan, state.values))


def _out_of_range(result: Analysis) -> Statement | None:
    frames = sorted({*views.spread(len(result.cube), 40), result.latest})
    data, field = (views.plane(a, frames, _SIDE) for a in (result.cube, result.states["field"]))
    low, high, least, most = map(float, (data.min(), data.max(), field.min(), field.max()))
    slack = BEYOND_RANGE * (high - low)
    if not data.count() or (low - slack <= least and most <= high + slack):
        return None
    return (
        "The estimate leaves the range of the data.",
        f"It runs from {cell(least)} to {cell(most)}, and the data from {cell(low)} to "
        f"{cell(high)}, so no rate or flow is reported here. Try another model, or give --bounds.",
    )


def _flow(result: Analysis) -> tuple[float, float]:
    """The median speed where the field is seen, and its median standard deviation."""
    x, y, x_sd, y_sd = (
        _where_seen(result, f"velocity_{part}") for part in ("x", "y", "x_sd", "y_sd")
    )
    return float(((x**2 + y**2) ** 0.5).median()), float(((x_sd**2 + y_sd**2) ** 0.5).median())


def _unknown_flow(result: Analysis) -> Statement | None:
    if "velocity_x_sd" not in result.states:
        return None
    wind, (speed, sd) = Wind(result.cube, result.fit.fitted.scales.step), _flow(result)
    unit = np.ones((2, *result.cube.shape[1:]))
    one_pixel = float(np.nanmedian(np.hypot(*(wind.spread(axis, unit) for axis in "xy"))))
    # With sources, whether a standing pattern is in a wind decides every total.
    least = 0.0 if result.sources is not None else UNKNOWN_FLOW * one_pixel
    if speed > CLEAR * sd or not sd > least:
        return None
    fed = " The sources' totals are as uncertain." if result.sources is not None else ""
    ask = (
        "" if wind.guessed else " If you have a weather model's winds, give them with --wind FILE."
    )
    return (
        "The frames do not determine the flow.",
        f"In {_last_frame(result)} it is uncertain by "
        f"{_amount(sd, views.units(result.states['velocity_x']))}: there is too little lasting "
        f"pattern to follow. Do not rely on the arrows, or on a forecast's movement.{fed}{ask}",
    )


def _blind_start(result: Analysis) -> Statement | None:
    seen = int(result.cube[-1].count())
    if result.forecast is None or seen >= MOSTLY_MISSING * result.usually_seen:
        return None
    when = views.time_labels(result.cube[result.cube.dims[0]])[result.latest]
    return (
        "The forecast starts from a frame that is barely seen.",
        f"The last one shows {_percent(seen / result.usually_seen)} of what is usual, and what is "
        "seen at such times, as at dusk, is often biased. To start from the last well-seen frame, "
        f"end --time-range at {when}.",
    )


def _change(result: Analysis) -> Statement | None:
    if _out_of_range(result):
        return None
    frame, rate, sd = _last_frame(result), *(_where_seen(result, n) for n in ("rate", "rate_sd"))
    part = "the window" if rate.notnull().all() else "what is seen"
    when = views.time_labels(result.cube[result.cube.dims[0]])[result.latest]
    rising, falling = rate > CLEAR * sd, rate < -CLEAR * sd
    scope = f" ({views.caveat(result.cube)})" if views.caveat(result.cube) else ""
    if not (rising | falling).any():
        return (
            f"No change stands out from the noise in {frame}.",
            f"At {when} the rate is within {CLEAR:g} standard deviations of zero "
            f"throughout {part}{scope}.",
        )
    index = abs(rate).where(rising | falling).argmax(...)
    place = {dim: float(rate[dim][index[dim]]) for dim in rate.dims}
    if result.cube.ndim == 4:
        axis = result.cube[result.cube.dims[1]]
        place[axis.name] = float(axis[len(axis) // 2])
    up, down = (_percent(each.sum() / rate.count()) for each in (rising, falling))
    factor, unit = views.hourly(rate.attrs["units"], result.cube)
    peak = f"{cell(factor * float(rate[index]), 2)} ± {_amount(factor * float(sd[index]), unit)}"
    step = np.median(np.diff(time_values(result.cube)))
    if step != 1:
        peak += f" (about {cell(float(rate[index]) * step, 2)} a frame)"
    where = (
        f"At {when}{scope} the largest clear rate is {peak}, at "
        f"{views.place_label(place, result.cube)}."
    )
    if not result.fit.fitted.model.rate_is_whole:
        return (
            f"In {frame} there are clear sources over {up} of {part} and sinks over {down}.",
            f"{where} This model's rate is what sources add, not the whole change of the field.",
        )
    return (
        f"In {frame} the field is clearly rising over {up} of {part} and falling over {down}.",
        where,
    )


def _motion(result: Analysis) -> Statement | None:
    cube, fit = result.cube, result.fit
    if _out_of_range(result) or _unknown_flow(result):
        return None
    if "velocity_x" in result.states:
        x, y = (_where_seen(result, f"velocity_{axis}") for axis in "xy")
        (speed, sd), right, up = _flow(result), float(x.mean()), float(y.mean())
        if not speed > CLEAR * sd:
            return (
                "The pattern stands still, as far as the frames can tell.",
                f"In {_last_frame(result)} its median speed is {cell(speed, 2)} ± "
                f"{_amount(sd, views.units(x))}. A plume that is fed steadily can stand in a wind: "
                "if this is one, give a weather model's winds with --wind FILE.",
            )
        steady = np.hypot(right, up) > 0.5 * speed
        way = f"mostly {_direction(right, up, cube)}" if steady else "in no one direction"
        return (
            f"The flow is about {_amount(speed, views.units(x))}, {way}.",
            f"That is its median in {_last_frame(result)}, give or take {cell(sd, 2)}; the arrows "
            "below show how it varies. It is the pattern's speed, which need not be the wind's.",
        )
    derived, push = fit.fitted.derived, np.abs(fit.params.get("advection", 0))
    error = np.array(fit.stderr.get("advection", np.inf))
    if "drift" not in derived or not np.any(push > CLEAR * error):
        return None
    rest = "This model has one velocity for the whole window; the transport model lets it vary."
    if "drift_east" in derived:
        east, north = derived["drift_east"], derived["drift_north"]
        pace, way = _amount(np.hypot(east, north), "m s-1"), _direction(east, north, cube)
        return f"The pattern drifts at about {pace} {way}.", rest
    along = (
        f"{_amount(part, fit.units['drift'])} along {views.short(dim, 20)}"
        for dim, part in zip(cube.dims[1:], derived["drift"], strict=True)
    )
    return f"The pattern drifts by about {' and '.join(along)}.", rest


def _direction(right: float, up: float, cube: xr.DataArray) -> str:
    on_earth = georef.lonlat(cube[:1, :2, :2]) is not None
    eighth = round(np.arctan2(up, right) / (np.pi / 4)) % 8
    return f"towards the {(_COMPASS if on_earth else _PAGE)[eighth]}"


def _amount(value: float, unit: str, digits: int = 2) -> str:
    return f"{cell(float(value), digits)} {views.readable(unit)}".strip()


def _alarm(result: Analysis) -> Statement | None:
    detection, cube = result.detection, result.cube
    if detection is None:
        return None
    times = views.time_labels(cube[cube.dims[0]])
    odds = (
        f"The threshold is set for a {_percent(result.request.false_alarm)} chance of a false "
        f"alarm in the {len(cube) - detection.start} frames watched from {times[detection.start]}."
    )
    if only := {"up": "rises", "down": "falls"}.get(result.request.direction):
        odds += f" Only {only} were looked for."
    if detection.alarm is None:
        return "No alarm was raised.", odds
    places = "; ".join(views.place_label(place, cube) for place in detection.locations[:3])
    if len(detection.locations) > 3:
        places += f" and {len(detection.locations) - 3} more"
    onset = "" if detection.onset is None else f", and seems to begin at {times[detection.onset]}"
    return (
        f"An alarm was raised at {views.frame_label(times[detection.alarm], detection.alarm)}.",
        f"The change lies at {places}{onset}. {odds}",
    )


def _covariates(result: Analysis) -> Statement | None:
    effects = result.fit.fitted.effects
    if not effects:
        return None
    clear = sum(abs(each.coefficient) > CLEAR * each.stderr for each in effects.values())
    listed = "; ".join(
        f"{views.short(name, 30)} {cell(each.coefficient)} ± {_amount(each.stderr, each.units)}"
        for name, each in effects.items()
    )
    return (
        f"Covariates with a clear effect: {clear} of {len(effects)}.",
        f"One unit of each adds: {listed}. The estimate includes that, and its rate does not.",
    )


def _gaps(result: Analysis) -> Statement | None:
    sample = views.plane(result.cube, views.spread(len(result.cube), 40), _SIDE)
    empty = views.plane(result.states["field"], [0], _SIDE)[0].isnull().values  # outside a mask
    missing = float(np.isnan(sample.values[:, ~empty]).mean()) if not empty.all() else 0.0
    if not missing:
        return None
    if missing > MOSTLY_MISSING:
        rest = "Most of the estimate is the model's guess: read it beside its uncertainty."
    else:
        rest = "The estimate fills them in, and is less certain there."
    within = " inside the mask" if empty.any() else ""
    return f"About {_percent(missing)} of the values{within} are missing.", rest


def _smoothed(result: Analysis) -> Statement | None:
    if not result.request.smooth:
        return None
    exact = result.states.attrs["method"] == "exact"
    how = "by the exact smoother" if exact else "by the streaming smoother, which is approximate"
    return "Each estimate uses the later frames too,", f"{how}. Forecasts and alarms do not."


def _waves(result: Analysis) -> Statement | None:
    branches = result.fit.fitted.branches
    if branches is None:
        return None
    if not len(branches.ridge.power):
        return (
            "No dispersion curve stands out.",
            "No band of frequencies shows one clear wavelength.",
        )
    frequency = branches.ridge.frequencies[np.argmax(branches.ridge.power)]
    at = result.fit.dispersion([frequency]).isel(frequency=0)
    phase, group = (
        f"{cell(float(at[name]))} ± {_amount(float(at[f'{name}_sd']), at[name].attrs['units'])}"
        for name in ("phase_speed", "group_speed")
    )
    return (
        f"The strongest waves travel at {phase}.",
        f"They have {cell(float(frequency))} cycles {views.units(at.frequency)}, and their energy "
        f"moves at {group}; see the curves below.",
    )


def _chance(result: Analysis) -> Statement | None:
    if result.forecast is None or "chance_above" not in result.forecast or _blind_start(result):
        return None
    chance = result.forecast["chance_above"]
    level = _amount(chance.attrs["level"], result.forecast["field"].attrs["units"], 6)
    when = views.time_labels(chance[result.cube.dims[0]])[-1]
    last = chance.isel({result.cube.dims[0]: -1}).values
    last = last[np.isfinite(last)]
    return (
        f"At {when} the field is likely to be above {level} in {_percent((last > 0.5).mean())} of "
        "the window.",
        f"It has one chance in ten or more in {_percent((last >= 0.1).mean())}; see the maps.",
    )


def _bounds(result: Analysis) -> Statement:
    bounds, unit = result.fit.fitted.bounds, result.states["field"].attrs.get("units", "")
    if bounds.low is None and bounds.high is None:
        why = "None were asked for." if bounds.source else "The data show none; --bounds sets them."
        return "No bounds were put on the field.", why
    ends = [
        f"at {word} {_amount(end, unit, 4)}"
        for word, end in (("least", bounds.low), ("most", bounds.high))
        if end is not None
    ]
    return f"The field is held to {' and '.join(ends)}.", _BOUNDS[bounds.source or "given"]


def _last_frame(result: Analysis) -> str:
    return "the last frame" if result.latest == len(result.cube) - 1 else "the last well-seen frame"


def _leads(leads: pd.Series | list[int]) -> str:
    *most, last = (str(lead) for lead in leads)
    listed = f"{', '.join(most)} and {last}" if most else last
    return f"{listed} frame{'' if listed == '1' else 's'}"


def _percent(share: SupportsFloat) -> str:
    return f"{cell(100 * float(share), 2)}%"
