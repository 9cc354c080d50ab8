"""One figure of an analysis: a frame as observed and as estimated, and the course of all."""

from collections.abc import Callable
from numbers import Integral

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spde2.analysis.run import Outcome
from spde2.errors import Spde2Error
from spde2.plots import geography, network, style, views
from spde2.sources.totals import Z_90
from spde2.support.words import readable

_SIDE = 400


@style.styled()
def overview(
    result: Outcome, frame: int | None = None, new: Callable[..., Figure] = Figure
) -> Figure:
    """`new` makes the figure, as `pyplot.figure` does."""
    cube, frame = result.cube, result.course.headline if frame is None else frame
    if not (isinstance(frame, Integral) and -len(cube) <= frame < len(cube)):
        raise Spde2Error(f"frame is {frame!r}: give an index from 0 to {len(cube) - 1}")
    figure = new(figsize=(9, 5.2), layout="constrained")
    above, below = (each.subplots(1, 3) for each in figure.subfigures(2, 1, height_ratios=(3, 2)))
    (network.frame if result.survey else _frame)(above, result, int(frame))
    _course(below, result)
    title = f"{views.short(cube.attrs.get('long_name') or cube.name or 'Field', 70)}, "
    title += ", ".join(
        filter(None, [views.time_labels(cube[cube.dims[0]])[frame], views.caveat(cube)])
    )
    if views.is_synthetic(cube):
        style.mark_synthetic(figure, title)
    else:
        figure.suptitle(title)
    return figure


def _frame(panels: list[Axes], result: Outcome, frame: int) -> None:
    arrays = (result.cube, result.states["field"], result.states["rate"])
    ever = result.course.gauge.cover.ever  # the rest, such as land, is left grey
    observed, field, rate = (
        views.plane(each[[frame]].where(ever[None]), [0], _SIDE) for each in arrays
    )
    factor, unit = views.hourly(rate.attrs["units"], result.cube)
    rate = (factor * rate).assign_attrs(units=unit)
    scale = style.colour_scale(field, views.is_signed(field.values), 0)
    ground = geography.geography(field)
    if result.cube.ndim == 2:
        panels[1].sharey(panels[0])
    for axes, array, title, colours in zip(
        panels,
        (observed, field, rate),
        ("Observed", "Estimate", "Rate of change"),
        (scale, scale, style.colour_scale(rate, signed=True)),
        strict=True,
    ):
        shown = array[0]
        axes.set(title=views.label(array, title), xlabel=views.label(shown[shown.dims[-1]]))
        if shown.ndim == 1:
            axes.plot(shown[shown.dims[0]], shown, marker=".")
            continue
        image = style.show_frame(axes, shown, *colours)
        axes.set(aspect="auto", box_aspect=views.aspect(result.cube))
        axes.set_ylabel(views.label(shown[shown.dims[0]]))
        axes.figure.colorbar(
            image, ax=axes, shrink=0.7, extend="both" if array is rate else "neither"
        )
        if ground:
            geography.draw(axes, ground)


def _course(panels: list[Axes], result: Outcome) -> None:
    course, time = result.course, result.cube.dims[0]
    parts = [course.fair.reindex(course.frames.index)]
    times = [result.cube[time].variable]
    if result.forecast is not None and course.ahead is not None:
        parts.append(course.ahead)
        times.append(result.forecast[time].variable)
    since, label = views.time_axis(xr.DataArray(xr.Variable.concat(times, time), name=time))
    peak, mean, extent = panels
    for rows, x, colour in zip(
        parts, np.split(since, [len(parts[0])]), (style.BLUE, style.VERMILION), strict=False
    ):
        rows, margin = rows.assign(peak=course.gauge.size(rows.peak)), Z_90 * rows.peak_sd
        peak.fill_between(x, rows.peak - margin, rows.peak + margin, color=colour, alpha=0.2, lw=0)
        extent.fill_between(x, rows.extent_low, rows.extent_high, color=colour, alpha=0.2, lw=0)
        for axes, name in ((peak, "peak"), (mean, "mean"), (extent, "extent")):
            axes.plot(x, rows[name], color=colour)
            axes.set_xlabel(label)
    if len(parts) > 1:
        peak.legend(peak.lines, ["estimate", "forecast"])
    field, gauge = result.states["field"], course.gauge
    peak.set_title(views.label(field, "Largest swing" if gauge.swings else "Peak"))
    mean.set_title(views.label(field, "Root mean square" if gauge.swings else "Mean"))
    extent.set_title(f"Extent above {gauge.level:.6g} ({readable(gauge.area_unit)})")
