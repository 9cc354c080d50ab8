"""Experiments I and II: the filtered wave, and the paper's detector."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from spde2.data.simulate.wave import wave_speed
from spde2.plots import style
from spde2.plots.paper.marks import HALO, label_square, mark

Settings = Mapping[str, Any]


@style.styled()
def panels(
    cube: xr.DataArray, field: xr.DataArray, charts: xr.Dataset, settings: Settings
) -> Figure:
    """Observed, filtered and S_t, a row each, at the snapshots of `charts` (detection.nc)."""
    times = charts.snapshot.values
    observed, filtered, energy = cube.sel(time=times).load(), field.sel(time=times), charts.ewma
    signed = style.colour_scale(observed, signed=True, clip=2)
    # S_t spans decades, from the noise to the anomalies.
    floor = settings["observation_sd"] ** 2
    logarithmic = style.ENERGY, LogNorm(floor, max(float(energy.max()), 10 * floor), clip=True)
    rows = [
        (observed, "observed", signed, "both"),
        (filtered, "filtered", signed, "both"),
        (energy, "EWMA", logarithmic, "min"),
    ]
    figure = style.new_figure(min(3 * 6.0 / len(times), 6) + 0.85, layout="compressed")
    grid = figure.subplots(3, len(times))
    for row, (frames, label, scale, extend) in zip(grid, rows, strict=True):
        for axes, frame in zip(row, frames.load(), strict=True):
            image = style.show_frame(axes, frame, *scale)
        bar = figure.colorbar(image, ax=row, label=label, extend=extend, pad=0.01, aspect=12)
    style.plain_log(bar.ax.yaxis)
    change = settings["change_step"] * settings["time_step"]
    for column, time in zip(grid.T, times, strict=True):
        column[0].set_title(f"t = {time:.2f} s")
        _circle_anomalies(column[2], settings, "white", "-" if time >= change else ":")
    label_square(grid, settings["size"])
    style.mark_synthetic(figure, f"{_name(settings)}, with anomalies from {change:.2f} s")
    return figure


@style.styled()
def detection(
    field: xr.DataArray, charts: xr.Dataset, found: Settings, settings: Settings
) -> Figure:
    """The change in S, the course of M_t and the places found; first the medium, if layered."""
    layered = isinstance(settings["speed"], dict)
    figure = style.new_figure(5.7 if layered else 3.0)
    if layered:
        medium, contrast, course, places = figure.subplots(2, 2).flat
        _medium(medium, charts.contrast, settings)
        course.set_box_aspect(1)
    else:
        contrast, course, places = figure.subplots(1, 3, width_ratios=[1, 1.25, 1])
    side = "right" if layered else "bottom"

    difference = charts.contrast.load()
    peak = max(float(difference.max()), 1e-12)
    image = style.show_frame(contrast, difference, style.ENERGY, Normalize(0, peak))
    figure.colorbar(image, label="smoothed change in EWMA", location=side, shrink=0.85)
    _circle_anomalies(contrast, settings, "white")
    contrast.set_title("After less before")

    _course(course, charts.paper, found, settings["change_step"])

    last = field.sel(time=charts.snapshot.values.max()).load()
    image = style.show_frame(places, last, *style.colour_scale(last, signed=True))
    figure.colorbar(image, label="filtered field", extend="both", location=side, shrink=0.85)
    levels = peak * np.array([0.08, 0.3])
    outline = places.contour(last.x, last.y, difference, levels, colors="black", linewidths=0.6)
    outline.set_path_effects(HALO)
    mark(places, found["locations"], "x", markersize=2.5, path_effects=[])
    _circle_anomalies(places, settings, "black")
    places.set_title(f"Places found, at t = {float(last.time):.2f} s")
    for axes in (contrast, places):
        label_square(axes, settings["size"])
    style.mark_synthetic(figure, f"{_name(settings)}: the paper's detector")
    return figure


def _name(settings: Settings) -> str:
    return "Waves in a layered medium" if isinstance(settings["speed"], dict) else "A damped wave"


def _circle_anomalies(axes: Axes, settings: Settings, colour: str, line: str = "-") -> None:
    for source in settings["anomalies"]:
        centre, radius = (source["x"], source["y"]), 0.08 * settings["size"]
        axes.add_artist(Circle(centre, radius, fill=False, color=colour, ls=line, lw=0.7))


def _medium(axes: Axes, like: xr.DataArray, settings: Settings) -> None:
    speed = like.copy(data=wave_speed(settings))
    image = style.show_frame(axes, speed, *style.colour_scale(speed, signed=False, clip=0))
    axes.figure.colorbar(image, label="wave speed c (length per s)", shrink=0.85)
    mark(axes, settings["sources"], "^")
    _circle_anomalies(axes, settings, "white")
    label_square(axes, settings["size"])
    axes.set_title("The medium (y is depth)")


def _course(axes: Axes, statistic: xr.DataArray, found: Settings, change: int) -> None:
    first, steps = max(found["settings"]["burn_in"], 1), np.arange(len(statistic))
    axes.axvspan(first, found["start"], color="0.92", label="training")
    axes.semilogy(steps[1:], statistic[1:], color=style.BLUE)
    threshold = f"{found['settings']['factor']:g} × M base"
    axes.axhline(found["threshold"], color=style.VERMILION, ls="--", lw=0.8, label=threshold)
    axes.axvline(change, color=style.GREY, ls=":", lw=0.8, label=f"injection, {change}")
    if found["delay"] is not None:
        alarm = change + found["delay"]
        label = f"alarm, {alarm}"
        axes.plot(alarm, statistic[alarm], "o", color=style.VERMILION, ms=3.5, label=label)
    # The start-up of the filter, which the detector ignores, must not set the scale.
    settled = statistic.values[first:]
    axes.set(xlim=(0, steps[-1]), ylim=(settled.min() / 1.5, settled.max() * 2))
    axes.set(xlabel="step", ylabel="M, the largest EWMA", title="The alarm")
    style.plain_log(axes.yaxis)
    axes.legend(loc="upper left", fontsize=6.5, handlelength=1.4, frameon=True, edgecolor="none")
