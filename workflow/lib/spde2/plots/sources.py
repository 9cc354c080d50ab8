"""Where a field is fed, and how strongly over time."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from spde2.plots import geography, style, views

SHOWN = 6  # sources, one colour each
_FRAMES, _SIDE = 24, 400


@style.styled()
def map_and_totals(
    source: xr.DataArray, totals: xr.Dataset, factor: float, unit: str, synthetic: bool = False
) -> Figure:
    """The mean of the map `source` with each source's number, and their totals times `factor`."""
    figure = style.new_figure(2.9)
    place, course = figure.subplots(1, 2, width_ratios=(1, 1.25))
    planes = views.plane(source, views.spread(len(source), _FRAMES), _SIDE)
    hourly, rate = views.hourly(source.attrs["units"], source)
    mean = (hourly * planes.mean(planes.dims[:1])).assign_attrs(units=rate)
    label = views.label(mean, "mean source", 30)
    if mean.ndim == 1:
        place.plot(mean[mean.dims[0]], mean, color="black")
        place.set_ylabel(label)
    else:
        image = style.show_frame(place, mean, *style.colour_scale(mean, signed=True, clip=0.05))
        place.set(aspect="auto", box_aspect=views.aspect(planes), title=views.caveat(source))
        place.set_ylabel(views.label(mean[mean.dims[0]], width=30))
        figure.colorbar(image, label=label, extend="both", shrink=0.8)
    place.set_xlabel(views.label(mean[mean.dims[-1]], width=30))
    views.few_ticks(place)
    if ground := geography.geography(planes):
        geography.draw(place, ground)

    since, time_label = views.time_axis(totals[source.dims[0]])
    for number in totals["source"].values:
        own = totals.sel(source=number)
        at = [_on_axis(source[dim], float(own[dim])) for dim in mean.dims[::-1]]
        where = (at[0], at[1] if len(at) > 1 else float(np.interp(at[0], mean[mean.dims[0]], mean)))
        place.annotate(str(number), where, (5, 5), textcoords="offset points", weight="bold")
        if number <= SHOWN:
            (line,) = course.plot(since, factor * own["total"], label=str(number))
            ends = (factor * own[f"total_{end}"] for end in ("low", "high"))
            course.fill_between(since, *ends, color=line.get_color(), alpha=0.2, linewidth=0)
    # The first frames know nothing yet, and their intervals would flatten the rest.
    shown = factor * totals.isel(
        {"source": slice(SHOWN), source.dims[0]: slice(len(since) // 5, None)}
    )
    low, high = min(float(shown["total_low"].min()), 0), float(shown["total_high"].max())
    course.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    course.axhline(0, color="black", linewidth=0.6, linestyle=":")
    course.set(xlabel=time_label, ylabel=f"total ({unit})" if unit else "total")
    figure.legend(title="source", loc="outside right center")
    if synthetic:
        style.mark_synthetic(figure)
    return figure


def _on_axis(axis: xr.DataArray, value: float) -> float:
    """A coordinate as it is drawn: without the jump at the date line."""
    nearest = int(np.abs(axis.values - value).argmin())
    return value + float(views.unwrapped(axis).values[nearest] - axis.values[nearest])
