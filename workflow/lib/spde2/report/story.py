"""Where and when the field was greatest, how far it reached, and whether it is growing."""

from typing import Any

import numpy as np
from scipy import ndimage

from spde2.plots import views
from spde2.report import charts
from spde2.report.scene import Scene, Statement
from spde2.sources.totals import Z_90
from spde2.support.words import amount, percent, readable, short

MOST_PLACES = 5  # that get a statement
_BURST = 0.2  # of the record: a field that has half its energy within so little is a burst


def peak(scene: Scene) -> Statement:
    result, course = scene.result, scene.result.course
    clear = course.fair[course.fair.stands_out]
    if not len(clear):
        return Statement("No peak stands out.", "Noise alone could give the largest value.")
    frame = int(course.gauge.size(clear.peak).idxmax())
    top, now, rest = clear.loc[frame], course.frames.loc[result.latest], []
    if top.peak == result.fit.bounds[1]:
        rest.append("That is the top of its valid range, so the true peak may be higher.")
    if now.stands_out and frame != result.latest and not course.gauge.swings:
        rest.append(
            f"In {scene.last_frame}, at {scene.clock[result.latest]}, its peak is "
            f"{scene.value(now.peak, now.peak_sd)}, at {scene.where(now.cell)}."
        )
    what = "swung furthest" if course.gauge.swings else "was greatest"
    part = " (its real part)" * (not result.fit.fitted.real)
    lead = f"The field{part} {what} at {scene.times[frame]}: {scene.value(top.peak, top.peak_sd)}, "
    return Statement(f"{lead}at {scene.where(top.cell)}.", " ".join(rest), frame, int(top.cell))


def extent(scene: Scene) -> Statement | None:
    result, course, gauge = scene.result, scene.result.course, scene.result.course.gauge
    if result.request.above is None and (gauge.swings or not course.fair.stands_out.any()):
        return None
    now, widest = course.frames.loc[result.latest], int(course.fair.extent_low.idxmax())
    share = percent(now.extent / gauge.areas[gauge.cover.usual].sum())
    least, most = scene.area(now.extent_low), scene.area(now.extent_high)
    rest = [f"The estimate's uncertainty allows {least} to {most}."] * (least != most)
    if (largest := course.frames.extent[widest]) > now.extent:
        rest.append(f"It was widest at {scene.clock[widest]}, with {scene.area(largest)}.")
    if result.request.above is None:
        rest.append("That level parts the high values from the low; `above` sets another.")
    return Statement(
        f"At {scene.clock[result.latest]} it is {passed(scene)} over {scene.area(now.extent)}, "
        f"{share} of {whole(scene)}.",
        " ".join(rest),
        result.latest,
    )


def reach(scene: Scene) -> Statement | None:
    """From the peak to the far end of its patch; or to the last place that a wave moves."""
    course, latest = scene.result.course, scene.result.latest
    if course.gauge.swings:
        origin, reached = int(np.argmax(course.strongest)), course.strongest > 0
    elif course.frames.stands_out[latest]:
        origin = int(course.frames.cell[latest])
        high = scene.where_seen("field") > course.gauge.level
        patches = ndimage.label(high, np.ones((3,) * high.ndim))[0]
        reached = high & (patches == patches.flat[origin])
    else:
        return None
    if reached.sum() < 2:
        return None
    cells = np.flatnonzero(reached)
    distances, unit = scene.distances(origin, cells)
    end, far = int(cells[np.argmax(distances)]), amount(float(f"{distances.max():.2g}"), unit)
    if course.gauge.swings:
        left = percent(course.strongest.flat[end] / course.strongest.flat[origin])
        rest = f"There, at {scene.where(end)}, its largest swing is {left} of the greatest."
        return Statement(f"The motion is clear of the noise up to {far} from its peak.", rest)
    rest = f"That is the unbroken patch {passed(scene)}, as observed at {scene.clock[latest]}."
    return Statement(f"It reaches {far} from its peak, to {scene.where(end)}.", rest, latest, end)


def trend(scene: Scene) -> Statement | None:
    course = scene.result.course
    if course.gauge.swings and (burst := _burst(scene)):
        return burst
    if (found := course.trend()) is None:
        return None
    first, last = course.frames.loc[found.first], course.frames.loc[found.last]
    name = "root mean square" if course.gauge.swings else "mean"
    rest = (
        f"From {scene.clock[found.first]} to {scene.clock[found.last]} its {name} went from "
        f"{scene.value(first['mean'])} to {scene.value(last['mean'])}"
    )
    if not found.is_clear:
        rest += ", which its ups and downs between frames could give by chance."
        return Statement("No recent trend stands out.", rest)
    way = "growing" if last["mean"] > first["mean"] else "declining"
    return Statement(f"On the whole it is {way}.", f"{rest}, more steadily than chance would.")


def _burst(scene: Scene) -> Statement | None:
    """The shortest run of frames that holds half of the energy, if that is short."""
    course = scene.result.course
    sizes = course.fair["mean"]
    energy = np.append(0, np.cumsum(sizes.values**2))
    ends = np.searchsorted(energy, energy + energy[-1] / 2)
    start = int(np.argmin(np.where(ends < len(energy), ends - np.arange(len(ends)), np.inf)))
    if ends[start] - start > _BURST * len(sizes) or not course.fair.stands_out.any():
        return None
    first, last = sizes.index[[start, ends[start] - 1]]
    left = np.sqrt(np.mean(sizes.values[-max(len(sizes) // 10, 1) :] ** 2)) / sizes.max()
    return Statement(
        f"It is a burst: half of its energy comes from {scene.clock[first]} "
        f"to {scene.clock[last]}.",
        f"In the last tenth of the record it has {percent(left)} of its greatest size.",
        course.headline,
    )


def at_places(scene: Scene) -> list[Statement]:
    result, found = scene.result, []
    for name, index in list(result.cells.items())[:MOST_PLACES]:
        assert result.places is not None
        rows = result.places[result.places.place == name].reset_index()[: len(result.cube)]
        seen, flat = (
            rows[rows.observed.notna() & result.course.gauge.cover.lit],
            np.ravel_multi_index(index, result.cube.shape[1:]),
        )
        now = rows.loc[result.latest]
        rest = "It was not observed there, so that is the model's guess."
        if len(seen):
            frame = int(result.course.gauge.size(seen.field).idxmax())
            top = scene.value(seen.field[frame], seen.field_sd[frame])
            rest = f"Of the times observed, it was greatest at {scene.clock[frame]}: {top}."
        value = scene.value(now.field, now.field_sd)
        lead = f"{short(name)}: {value} at {scene.clock[result.latest]}."
        found.append(Statement(lead, rest, result.latest, int(flat)))
    return found


def passed(scene: Scene) -> str:
    return f"above {scene.value(scene.result.course.gauge.level)}"


def whole(scene: Scene) -> str:
    """What a share is a share of."""
    if scene.result.survey:
        return "the stations that usually report"
    return (
        "the window" if scene.result.course.gauge.cover.usual.all() else "what is usually observed"
    )


def over_time(scene: Scene) -> list[dict[str, Any]]:
    """Charts of the peak, the mean and the extent; and of the cover, if that varies."""
    result, course = scene.result, scene.result.course
    gauge, field, count = course.gauge, result.states["field"], len(scene.times)
    parts = {"estimate": course.fair}
    if course.ahead is not None:
        parts["forecast"] = course.ahead.set_axis(range(len(result.cube), count))
    peaks, means, extents = [], [], []
    for name, rows in parts.items():
        rows, colour = rows.reindex(range(count)), charts.COLOURS[name]
        size, margin = gauge.size(rows.peak), Z_90 * rows.peak_sd
        low, high = ((size + way * margin).clip(*result.fit.bounds) for way in (-1, 1))
        peaks.append(charts.series(name, size, colour, low=low, high=high))
        means.append(charts.series(name, rows["mean"], colour))
        extents.append(
            charts.series(name, rows.extent, colour, low=rows.extent_low, high=rows.extent_high)
        )
    x, unit = charts.time_axis(scene.time), readable(gauge.area_unit)
    found = [
        charts.chart(views.label(field, "Largest swing" if gauge.swings else "Peak"), x, peaks),
        charts.chart(views.label(field, "Root mean square" if gauge.swings else "Mean"), x, means),
    ]
    if result.request.above is not None or not (gauge.swings or result.survey):
        found.append(charts.chart(f"Extent {passed(scene)} ({unit})", x, extents))
    if np.ptp(gauge.cover.shares) > 0.1:
        shares = np.full(count, np.nan)
        shares[: len(result.cube)] = 100 * gauge.cover.counts / gauge.cover.ever.sum()
        found.append(charts.chart("Share observed (%)", x, [charts.series("observed", shares)]))
    return found
