"""Figures for any dataset: its field and rate, and its growth under the flow."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spde2.plots import style, views

SNAPSHOTS = 4
SIDE = 400  # pixels read along each side of a panel
ARROWS = 12  # along the longer side
_SURVEYED = 256  # frames read at most, to find those worth showing


@style.styled()
def field_and_rate(cube: xr.DataArray, states: xr.Dataset, title: str = "") -> Figure:
    """Observed frames, the estimated field and its rate, a row each, on shared colour scales.

    With one space dimension each is a diagram of time against space instead.
    """
    frames = views.spread(len(cube), SIDE) if cube.ndim == 2 else _snapshots(cube)
    observed, field, rate = (
        views.plane(a, frames, SIDE) for a in (cube, states.field, states.rate)
    )
    scale = style.colour_scale(field, views.is_signed(field.values))
    rows = [
        (observed, views.label(cube, f"observed {views.short(cube.name or '', 24)}", 24), scale),
        (field, views.label(field, "field", 24), scale),
        (rate, views.label(rate, "rate", 24), style.colour_scale(rate, signed=True)),
    ]
    if cube.ndim == 2:
        figure = _diagrams(rows)
    else:
        figure, _ = _maps(rows, views.aspect(cube))
    _entitle(figure, title, views.caveat(cube), views.is_synthetic(cube, states))
    return figure


@style.styled()
def growth_and_flow(
    states: xr.Dataset, title: str = "", cube: xr.DataArray | None = None
) -> Figure:
    """The transport model's field, and below it the growth along the flow under flow arrows.

    Given the observed `cube`, it shows frames that were well seen.
    """
    frames = _snapshots(states.field if cube is None else cube)
    field, added = views.plane(states.field, frames, SIDE), {"growth", "source"} & set(states)
    growth = views.added(
        xr.Dataset({name: views.plane(states[name], frames, SIDE) for name in added})
    )
    rows = [
        (field, views.label(field, width=24), style.colour_scale(field, views.is_signed(field))),
        (growth, views.label(growth, width=24), style.colour_scale(growth, signed=True)),
    ]
    shape = views.aspect(states.field)
    figure, grid = _maps(rows, shape)
    across, up = views.flow(states, frames, ARROWS)
    typical = views.typical_speed(across, up) or 1.0
    for index, axes in enumerate(grid[1]):
        arrows = axes.quiver(
            *(across[dim] for dim in across.dims[:0:-1]),
            across[index],
            up[index],
            pivot="middle",
            scale=typical * ARROWS * 1.2,
            width=0.006,
        )
    key = f"{typical:g} {views.units(across)}".strip()
    axes.quiverkey(arrows, 0.85, 1.04, typical, key, labelpos="W", fontproperties={"size": 7})
    axes.set_title(" ")  # keeps room for the key
    _entitle(figure, title, views.caveat(states.field), views.is_synthetic(states, field))
    return figure


def well_seen(cube: xr.DataArray) -> list[int]:
    """Frames worth a snapshot: those with at least half as many pixels as is usual, night apart.

    The first frame with data is left out, since a filter knows no rate there.
    """
    frames = np.array(views.spread(len(cube), _SURVEYED))
    counts = np.array([np.isfinite(cube.variable[frame].values).sum() for frame in frames])
    if not counts.any():
        return frames.tolist()
    enough = counts >= np.median(counts[counts > 0]) / 2
    later = frames > frames[counts > 0][0]
    return frames[enough & later].tolist() or frames[enough].tolist()


def _snapshots(cube: xr.DataArray) -> list[int]:
    frames = well_seen(cube)
    return [frames[index] for index in views.spread(len(frames), SNAPSHOTS + 1)[-SNAPSHOTS:]]


def _maps(rows: list[tuple], aspect: float) -> tuple[Figure, np.ndarray]:
    first = rows[0][0]
    panel = min(1.42 * aspect, 2.2)
    figure = style.new_figure(len(rows) * (max(panel, 0.9) + 0.12) + 0.8, layout="compressed")
    grid = figure.subplots(len(rows), len(first), sharex=True, sharey=True, squeeze=False)
    for row, (frames, label, scale) in zip(grid, rows, strict=True):
        for axes, frame in zip(row, frames, strict=True):
            image = style.show_frame(axes, frame, *scale)
            _tidy(axes, aspect)
        figure.colorbar(image, ax=row, label=label, extend="both", pad=0.015, aspect=14)
        row[0].set_ylabel(views.label(first[first.dims[1]], width=24))
    for axes, time in zip(grid[0], views.time_labels(first[first.dims[0]]), strict=True):
        axes.set_title(time)
    for axes in grid[-1]:
        axes.set_xlabel(views.label(first[first.dims[2]], width=24))
    return figure, grid


def _diagrams(rows: list[tuple]) -> Figure:
    figure = style.new_figure(3.6)
    grid = figure.subplots(1, len(rows), sharey=True)
    time, space = (rows[0][0][dim] for dim in rows[0][0].dims)
    since, time_label = views.time_axis(time)
    for axes, (values, label, (cmap, norm)) in zip(grid, rows, strict=True):
        mesh = axes.pcolormesh(space, since, values, cmap=cmap, norm=norm, rasterized=True)
        figure.colorbar(mesh, label=label.replace("\n", " "), location="top", extend="both")
        axes.set_xlabel(views.label(space, width=30))
    grid[0].set_ylabel(time_label)
    return figure


def _tidy(axes: Axes, aspect: float) -> None:
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    axes.set_aspect(aspect * (right - left) / (top - bottom))
    views.few_ticks(axes)


def _entitle(figure: Figure, title: str, caveat: str, synthetic: bool) -> None:
    title = ", ".join(filter(None, [views.short(title, 80), caveat]))
    if synthetic:
        style.mark_synthetic(figure, title)
    elif title:
        figure.suptitle(title)
