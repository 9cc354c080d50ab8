"""The map of a medium's speed, with how well it is known."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from spde2.analysis.speeds import KNOWN
from spde2.data.grid import FloatArray
from spde2.plots import style, views

_SIDE = 1024  # cells drawn along an axis
_LEAST_SPAN = 0.05  # of the speed, either way, so that a flat map looks flat
_Z90 = 1.645
_UNKNOWN: dict[str, Any] = {
    "facecolor": (1, 1, 1, 0.55),
    "edgecolor": "0.3",
    "hatch": "////",
    "linewidth": 0,
}
_UNKNOWN_LABEL = f"little is known: the standard deviation is over {KNOWN:.0%}"


@style.styled()
def speed_map(
    found: xr.Dataset | None,
    title: str = "",
    caveat: str = "",
    synthetic: bool = False,
    truth: FloatArray | None = None,
) -> Figure:
    """Draw `Fit.speed_map`, beside any `truth` on the same cells. Without a map, say why."""
    if found is None:
        figure = style.new_figure(1.0)
    else:
        speed, sd = (_shown(found[name]) for name in ("speed", "speed_sd"))
        label = views.label(speed, speed.attrs["long_name"], 30)
        if "frequency" in found.coords:
            at = f"at a frequency of {float(found.frequency):.3g} {views.units(found.frequency)}"
            title = f"{title or 'Waves'} {at}"
        true = None if truth is None else _shown(found["speed"].copy(data=truth))
        figure = _line(speed, sd, label) if speed.ndim == 1 else _maps(speed, sd, label, true)
    if synthetic:
        style.mark_synthetic(figure, title)
    if lines := [*filter(None, [figure.get_suptitle() or title]), *textwrap.wrap(caveat, 100)]:
        figure.suptitle("\n".join(lines))
    return figure


def _shown(array: xr.DataArray) -> xr.DataArray:
    return views.plane(array.reset_coords(drop=True).expand_dims("_frame"), [0], _SIDE)[0]


def _limits(speed: xr.DataArray, sd: xr.DataArray) -> tuple[float, float]:
    """Those of the speeds that are known, if any is."""
    known = sd <= KNOWN * speed
    speed = speed.where(known) if known.any() else speed
    least = float(speed.median()) * (1 + _LEAST_SPAN * np.array([-1, 1]))
    return min(float(speed.min()), least[0]), max(float(speed.max()), least[1])


def _line(speed: xr.DataArray, sd: xr.DataArray, label: str) -> Figure:
    figure, x = style.new_figure(2.8), speed[speed.dims[0]]
    axes = figure.subplots()
    axes.fill_between(x, speed - _Z90 * sd, speed + _Z90 * sd, alpha=0.25, label="90% interval")
    axes.plot(x, speed, color=style.BLUE, label="estimate")
    if (unknown := (sd > KNOWN * speed).values).any():
        edges = (x.values[:, None] + np.gradient(x.values)[:, None] * [-0.5, 0.5]).ravel()
        cover = axes.fill_between(edges, 0, 1, where=unknown.repeat(2).tolist(), **_UNKNOWN)
        cover.set(transform=axes.get_xaxis_transform(), label=_UNKNOWN_LABEL, zorder=3)
    low, high = _limits(speed, sd)
    margin = (high - low) / 2
    axes.set(xlabel=views.label(x), ylabel=label, ylim=(max(low - margin, 0), high + margin))
    axes.margins(x=0)
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def _maps(speed: xr.DataArray, sd: xr.DataArray, label: str, truth: xr.DataArray | None) -> Figure:
    share, aspect = 100 * sd / speed, views.aspect(speed.expand_dims("_first"))
    limits = _limits(speed, sd) if truth is None else _limits(truth, 0 * truth)
    scale, most = (style.SEQUENTIAL, Normalize(*limits)), 100 * KNOWN
    spread = style.ENERGY.reversed(), Normalize(0, 2 * most)
    panels = [
        (speed, "Fitted speed", label, scale, "both"),
        (share, "Standard deviation of the fit", "% of the speed", spread, "max"),
    ]
    if truth is not None:
        error, signed = 100 * (speed / truth - 1), (style.DIVERGING, Normalize(-2 * most, 2 * most))
        heading = f"Error of the fit: {float(abs(error).median()):.1f}% in the median"
        panels.insert(1, (truth, "True speed", label, scale, "both"))
        panels.append((error, heading, "% of the true speed", signed, "both"))
    rows = len(panels) // 2
    figure = style.new_figure(rows * (min(2.5 * aspect, 3.4) + 0.45) + 0.7, layout="compressed")
    grid = figure.subplots(
        rows, 2, sharex=True, sharey=True, squeeze=False, gridspec_kw={"wspace": 0.08}
    )
    for axes, (values, heading, unit, colours, extend) in zip(grid.flat, panels, strict=True):
        _panel(axes, values, colours, aspect)
        figure.colorbar(axes.images[0], label=unit, extend=extend)
        axes.set_title(heading)
    if (unknown := share > most).any():
        _hatch(grid[0, 0], unknown)
        figure.legend([Patch(**_UNKNOWN)], [_UNKNOWN_LABEL], loc="outside lower center")
    return figure


def _panel(
    axes: Axes, values: xr.DataArray, colours: tuple[Colormap, Normalize], aspect: float
) -> None:
    left, right, bottom, top = style.show_frame(axes, values, *colours).get_extent()
    axes.set_aspect(aspect * (right - left) / (top - bottom))
    y, x = (views.label(values[dim], width=30) for dim in values.dims)
    axes.set(xlabel=x, ylabel=y)
    views.few_ticks(axes)
    axes.label_outer()


def _hatch(axes: Axes, unknown: xr.DataArray) -> None:
    """Cover these cells of the axes' image. The outline is padded, to reach the image's edge."""
    left, right, bottom, top = axes.images[0].get_extent()
    y, x = (
        np.r_[low, unknown[dim], high]
        for dim, low, high in zip(unknown.dims, (bottom, left), (top, right), strict=True)
    )
    padded = np.pad(unknown.values, 1, "edge").astype(float)
    axes.contourf(x, y, padded, [0.5, 2], colors=[_UNKNOWN["facecolor"]]).set(**_UNKNOWN)
