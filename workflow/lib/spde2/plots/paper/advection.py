"""Example III: both models on advection and diffusion with weakening sources."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spde2.paper.series import coefficients
from spde2.plots import style
from spde2.plots.paper.marks import label_square, mark

Settings = Mapping[str, Any]

_FILTERED_COLUMNS = 5


def figures(
    cube: xr.DataArray, states: Mapping[str, xr.Dataset], settings: Settings, choices: Settings
) -> Iterator[tuple[str, Figure]]:
    """Each figure with its name. `choices` are the case's `figures`."""
    observed = cube.sel(time=choices["times"], method="nearest").load()
    yield "data", _data(observed, settings)
    yield "filtered", _filtered(states, observed.time.values[-_FILTERED_COLUMNS:], settings)
    for model, estimate in states.items():
        for name, variable, symbol in (("alpha", "field", "α"), ("beta", "rate", "β")):
            series = abs(coefficients(estimate[variable], choices["wavenumbers"]))
            yield (
                f"{name}_{model}",
                _amplitudes(series, choices["wavenumbers"], symbol, model, settings["change_step"]),
            )


@style.styled()
def _data(observed: xr.DataArray, settings: Settings) -> Figure:
    columns = math.ceil(len(observed) / 2)
    figure = style.new_figure(2 * min(6.1 / columns, 2.5) + 0.8, layout="compressed")
    grid = figure.subplots(2, columns, squeeze=False)
    letters = iter("abcdefghij")
    # The mean climbs throughout, and one scale for both rows would wash the plumes out.
    for row, frames in zip(grid, (observed[:columns], observed[columns:]), strict=True):
        scale = style.colour_scale(frames, signed=False, clip=0.1)
        for axes, frame in zip(row, frames, strict=False):
            image = style.show_frame(axes, frame, *scale)
            axes.set_title(f"({next(letters)})  t = {float(frame.time):.3g}")
        figure.colorbar(image, ax=row, label="observed field", extend="both", pad=0.015, aspect=14)
    label_square(grid, settings["size"])
    for axes in grid.flat[len(observed) :]:
        axes.set_visible(False)
    mark(grid.flat[0], settings["sources"], ".")
    for marker in "o+":
        mark(grid.flat[0], settings["anomalies"], marker, markersize=7)
    change = settings["change_step"] * settings["time_step"]
    style.mark_synthetic(figure, f"Advection and diffusion, with a change at t = {change:.3g}")
    return figure


@style.styled()
def _filtered(states: Mapping[str, xr.Dataset], times: np.ndarray, settings: Settings) -> Figure:
    figure = style.new_figure(2 * min(5.9 / len(times), 2.5) + 0.7, layout="compressed")
    grid = figure.subplots(len(states), len(times))
    label_square(grid, settings["size"])
    fields = {model: each.field.sel(time=times).load() for model, each in states.items()}
    scale = style.colour_scale(list(fields.values()), signed=False, clip=0.1)
    for row, (model, frames) in zip(grid, fields.items(), strict=True):
        for axes, frame in zip(row, frames, strict=True):
            image = style.show_frame(axes, frame, *scale)
        row[0].set_ylabel(f"{style.MODEL_NAMES[model]}\ny")
    for axes, time in zip(grid[0], times, strict=True):
        axes.set_title(f"t = {time:.3g}")
    figure.colorbar(image, ax=grid, label="filtered field", extend="both", pad=0.015, shrink=0.9)
    style.mark_synthetic(figure, "The filtered field from both models")
    return figure


@style.styled()
def _amplitudes(
    series: np.ndarray, wavenumbers: Sequence[Sequence[int]], symbol: str, model: str, change: int
) -> Figure:
    columns = min(5, len(wavenumbers))
    rows = math.ceil(len(wavenumbers) / columns)
    figure = style.new_figure(1.3 * rows + 0.55)
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for axes, values, (along_x, along_y) in zip(grid.flat, series.T, wavenumbers, strict=False):
        axes.plot(values, ".-", markersize=2.5, lw=0.9, color=style.MODEL_COLOURS[model])
        axes.axvline(change, color=style.GREY, ls="--", lw=0.7)
        axes.set_title(f"k = ({along_x}, {along_y})")
        axes.yaxis.set_major_locator(MaxNLocator(3))
    for axes in grid.flat[len(wavenumbers) :]:
        axes.set_visible(False)
    grid.flat[0].xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    figure.supxlabel("time step")
    figure.supylabel(f"|{symbol}|" + (" (per unit time)" if symbol == "β" else ""))
    style.mark_synthetic(figure, f"Filtered {symbol} from the {style.MODEL_NAMES[model]} model")
    return figure
