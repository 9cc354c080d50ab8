"""One figure of a network's analysis: the map with the readings on it, its spread and its rate."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from spde2.analysis.network import layout
from spde2.analysis.run import Outcome
from spde2.errors import Spde2Error
from spde2.plots import geography, style, views


def frame(panels: Sequence[Axes], result: Outcome, index: int) -> None:
    assert result.survey is not None
    cube, mapped = result.cube, result.survey.map
    first = len(cube) - mapped.sizes["time"]
    if (index := index % len(cube)) < first:
        raise Spde2Error(f"frame {index} is not mapped: give an index from {first} on")
    field, sd, rate = (mapped[name][[index - first]] for name in ("field", "field_sd", "rate"))
    factor, unit = views.hourly(rate.attrs["units"], cube)
    rate, readings = (factor * rate).assign_attrs(units=unit), cube.values[index]
    both, points = np.append(field, readings), layout.positions(cube).T[::-1]
    scales = (
        style.colour_scale(both, views.is_signed(field.values), 0),
        (style.ENERGY, style.colour_scale(sd, False)[1]),
        style.colour_scale(rate, signed=True),
    )
    titles, ground = ("Estimate", "Uncertainty", "Rate of change"), geography.geography(field)
    opacity = np.where(layout.far(cube, field)[0], 0.4, 1.0).reshape(field.shape[1:])
    for axes, array, title, colours in zip(panels, (field, sd, rate), titles, scales, strict=True):
        shown = array[0]
        axes.set(title=views.label(array, title), xlabel=views.label(shown[shown.dims[-1]]))
        if shown.ndim == 1:
            axes.plot(shown["x"], shown)
            continue
        image = style.show_frame(axes, shown, *colours)
        axes.figure.colorbar(image, ax=axes, shrink=0.7)
        image.set_alpha(opacity)
        axes.set(aspect="auto", box_aspect=views.aspect(field))
        axes.set_ylabel(views.label(shown[shown.dims[0]]))
        if ground:
            geography.draw(axes, ground)
    if field.ndim == 2:
        panels[0].plot(points[0], readings, ".", color=style.GREY)
    else:
        x, y, value = (each[np.isfinite(readings)] for each in (*points, readings))
        cmap, norm = scales[0]
        panels[0].scatter(x, y, 14, value, cmap=cmap, norm=norm, edgecolors="w", linewidths=0.5)
