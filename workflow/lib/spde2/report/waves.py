"""The report's account of waves: their spectrum, and their speeds branch by branch."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spde2.analysis import spectrum
from spde2.data.grid import time_unit
from spde2.data.units import length_unit, unit_product
from spde2.plots import style, views
from spde2.report import charts, page
from spde2.report.page import Section
from spde2.report.scene import Scene, Statement
from spde2.support.words import amount, cell, percent, readable, with_error

_COLOURS = (style.BLUE, style.VERMILION, style.GREEN, style.ORANGE, style.PURPLE, style.SKY)
_DECIBELS = 50
_MOST_STATED = 3  # branches


def strongest(scene: Scene) -> Statement | None:
    if not _has_spectrum(scene):
        return None
    found = spectrum.of(scene.result.trial.cube)
    # Of n ordinates of a flat spectrum, the largest is about ln n times their mean at most.
    if found.total.max() < 2 * np.log(len(found.total)) * np.median(found.total):
        return Statement("No frequency stands out.", "The spectrum is about as flat as noise's.")
    at = scene.result.fit.dispersion([found.peak]).isel(frequency=0)
    lead = f"The spectrum peaks at {cell(found.peak, 2)} {_per_time(scene)}."
    if np.isnan(at.phase_speed):
        rest = "No speed is given there: those waves are too short for the spacing, or they have "
        return Statement(lead, rest + "no one wavelength.")
    phase, group = _speed(at, "phase_speed"), _speed(at, "group_speed")
    rest = f"Those waves travel at {phase}{_overall(scene)}, and their energy at {group}."
    return Statement(lead, rest)


def speeds(scene: Scene) -> list[Statement]:
    if (curves := scene.result.dispersion) is None:
        return []
    if not curves.sizes["frequency"]:
        rest = "No band of frequencies shows one clear wavelength."
        return [Statement("No dispersion curve stands out.", rest)]

    def point(at: xr.Dataset) -> str:
        return f"{_speed(at, 'phase_speed')} at {cell(float(at.frequency))} {_per_time(scene)}"

    branches, found = _branches(curves), []
    for number in sorted(
        sorted(branches, key=lambda n: -len(branches[n].frequency))[:_MOST_STATED]
    ):
        first, last = (branches[number].isel(frequency=end) for end in (0, -1))
        whose = f"The phase speed of branch {number}" if len(branches) > 1 else "The phase speed"
        runs = (
            f"is {point(first)}"
            if first.equals(last)
            else f"goes from {point(first)} to {point(last)}"
        )
        found.append(Statement(f"{whose}{_overall(scene)} {runs}.", ""))
    return found


def section(scene: Scene) -> Section | None:
    curves, drawn = scene.result.dispersion, _line(scene) if scene.result.cube.ndim == 2 else []
    if curves is None or not _has_spectrum(scene):
        return Section("waves", "Along the line", "", drawn) if drawn else None
    drawn.insert(0, _spectrum(scene, curves))
    if not curves.sizes["frequency"]:
        return Section("waves", "Waves", "", drawn)
    text = (
        "At each frequency the strongest wave is measured, with one standard deviation. Where the "
        "strongest changes, the curve passes to another branch. dispersion.csv has these rows."
    )
    drawn = [_curve(scene, curves, name) for name in ("phase_speed", "group_speed")] + drawn
    tables = [_table(scene, *each) for each in _branches(curves).items()]
    return Section("waves", "Waves", text, drawn, tables)


def _overall(scene: Scene) -> str:
    """Beside a map, a single speed must say that it is no one place's."""
    return " over the whole window" * (scene.result.speed_map is not None)


def _has_spectrum(scene: Scene) -> bool:
    return bool(scene.result.fit.fitted.branches) and max(scene.result.trial.cube.shape[1:]) > 4


def _branches(curves: xr.Dataset) -> dict[int, xr.Dataset]:
    return {
        int(n): curves.isel(frequency=curves.branch.values == n) for n in np.unique(curves.branch)
    }


def _per_time(scene: Scene) -> str:
    unit = time_unit(scene.result.cube)
    is_second = unit.lower() in ("s", "sec", "second", "seconds")
    return "Hz" if is_second else f"cycles {readable(unit_product((unit, -1)))}"


def _speed(at: xr.Dataset, name: str) -> str:
    return amount(with_error(at[name], at[f"{name}_sd"]), at[name].attrs["units"])


def _table(scene: Scene, number: int, own: xr.Dataset) -> page.Table:
    columns = {f"frequency ({_per_time(scene)})": [cell(f, 6) for f in own.frequency.values]}
    for name in ("phase_speed", "group_speed", "damping"):
        texts = map(with_error, own[name].values, own[f"{name}_sd"].values)
        columns[views.label(own[name], own[name].attrs["long_name"])] = list(texts)
    return page.table(f"Branch {number}", pd.DataFrame(columns), numbers=True)


def _curve(scene: Scene, curves: xr.Dataset, name: str) -> dict[str, Any]:
    """A line is broken where the frequencies are, and each branch has its own."""
    known = curves.frequency.values
    gaps = np.diff(known) > 1.5 * np.diff(known).min(initial=np.inf)
    curves = curves.reindex(frequency=np.union1d(known, (known[1:] + known[:-1])[gaps] / 2))
    lines = []
    for number in _branches(curves.dropna("frequency", subset=["branch"])):
        value, sd = (curves[each].where(curves.branch == number) for each in (name, f"{name}_sd"))
        colour = _COLOURS[(number - 1) % len(_COLOURS)]
        lines.append(
            charts.series(f"branch {number}", value, colour, low=value - sd, high=value + sd)
        )
    low, high = float(curves[name].min()), float(curves[name].max())
    margin = max(0.1 * (high - low), 2 * float(curves[f"{name}_sd"].median()))
    x = charts.axis(f"frequency ({_per_time(scene)})", curves.frequency)
    title = views.label(curves[name], curves[name].attrs["long_name"].capitalize())
    return charts.chart(title, x, lines, limits=[low - margin, high + margin])


def _spectrum(scene: Scene, curves: xr.Dataset) -> dict[str, Any]:
    found = spectrum.of(scene.result.trial.cube)
    heard = found.frequencies[found.total > 1e-2 * found.total.max()].max()
    shown = found.frequencies <= max(
        1.2 * max([heard, *curves.frequency.values]), found.frequencies[1]
    )
    per_length = readable(unit_product((length_unit(scene.result.cube), -1)))
    axes = {
        f"wavenumber (cycles {per_length})": found.wavenumbers,
        f"frequency ({_per_time(scene)})": found.frequencies[shown],
    }
    level = xr.DataArray(10 * np.log10(found.power[:, shown] / found.power.max()), axes)
    ends = (f"−{_DECIBELS} dB", "0 dB")
    drawn = charts.picture("Power", level, style.SEQUENTIAL, (-_DECIBELS, 0), ends)
    dots = charts.series("measured", curves.frequency / curves.phase_speed, style.VERMILION, "dots")
    return drawn | {
        "x": drawn["x"] | {"values": curves.frequency.values.tolist()},
        "series": [dots],
    }


def _line(scene: Scene) -> list[dict[str, Any]]:
    """A line of sensors and its estimate, as distance against time."""
    result = scene.result
    frames = views.spread(len(result.cube), 2000)
    observed, field = (
        views.plane(each, frames, 400) for each in (result.cube, result.states["field"])
    )
    if (
        swings := result.course.gauge.swings
    ):  # each trace by its own size, as seismologists draw them
        centre = result.course.gauge.centre or 0.0
        size = abs(field - centre).max(field.dims[:1])
        observed, field = ((each - centre) / size.where(size > 0) for each in (observed, field))
    cmap, norm = style.colour_scale(field.values, views.is_signed(field.values))
    limits = float(norm.vmin or 0), float(norm.vmax or 0)
    since, label = views.time_axis(result.cube[field.dims[0]][frames])
    axes = {views.label(result.cube[field.dims[1]]): field[field.dims[1]].values, label: since}
    ends = (
        (percent(limits[0]), percent(limits[1]))
        if swings
        else (scene.value(limits[0]), scene.value(limits[1]))
    )
    scaled = ", over each trace's largest swing" * swings
    return [
        charts.picture(title + scaled, xr.DataArray(each.values.T, axes), cmap, limits, ends)
        for title, each in (("Observed", observed), ("Estimate", field))
    ]
