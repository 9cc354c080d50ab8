"""Figures of a wave record: its dispersion over its spectrum, and a line as time by distance."""

import numpy as np
import scipy.fft
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.signal.windows import tukey

from spde2.data.grid import FloatArray, Grid, time_unit, time_values
from spde2.data.units import length_unit, unit_product
from spde2.plots import style, views

_DECIBELS = 50


@style.styled()
def dispersion(cube: xr.DataArray, curves: xr.Dataset, synthetic: bool = False) -> Figure:
    """`cube` is small enough to hold, and `curves` are those of `Fit.dispersion`."""
    figure = style.new_figure(2.6)
    spectrum, speeds, damping = figure.subplots(1, 3, sharey=True, width_ratios=[1.4, 1, 1])
    frequency = curves.frequency.values
    cycles, frequencies, power = _spectrum(cube)
    level = 10 * np.log10(np.maximum(power / power.max(), 1e-12))
    extent = (0, cycles[-1], 0, frequencies[-1])
    image = spectrum.imshow(
        level, style.SEQUENTIAL, vmin=-_DECIBELS, aspect="auto", origin="lower", extent=extent
    )
    spectrum.plot(frequency / curves.phase_speed, frequency, ".", color=style.VERMILION, ms=2)
    figure.colorbar(image, ax=spectrum, label="power (dB)")
    per_time, per_length = (unit_product((u, -1)) for u in (time_unit(cube), length_unit(cube)))
    heard = frequencies[power.max(axis=1) > 1e-3 * power.max()].max()
    spectrum.set(
        xlabel=f"wavenumber (cycles {views.readable(per_length)})",
        ylabel=f"frequency (cycles {views.readable(per_time)})",
        ylim=(0, min(1.2 * max([heard, *frequency]), frequencies[-1]) or frequencies[-1]),
    )
    _curve(speeds, curves, "phase_speed", style.VERMILION)
    _curve(speeds, curves, "group_speed", style.BLUE)
    _curve(damping, curves, "damping", style.GREY)
    if len(frequency):
        speeds.set_xlim(0, 2 * float(curves.phase_speed.quantile(0.8)))
    speeds.set_xlabel(views.label(curves.phase_speed, "speed"))
    speeds.legend(handlelength=1)
    damping.set_xlabel(views.label(curves.damping))
    if synthetic:
        style.mark_synthetic(figure)
    return figure


@style.styled()
def section(observed: xr.DataArray, field: xr.DataArray, synthetic: bool = False) -> Figure:
    """A line of sensors and its estimate, with time running down as seismologists draw it."""
    figure, frames = style.new_figure(3.0), views.spread(len(observed), 1000)
    since, label = views.time_axis(observed[observed.dims[0]])
    shown = [views.plane(array, frames, 1000) for array in (observed, field)]
    cmap, norm = style.colour_scale(shown[1].values, views.is_signed(shown[1].values))
    panels = figure.subplots(1, 2, sharey=True)
    for axes, array, title in zip(panels, shown, ("Observed", "Estimate"), strict=True):
        place = array[array.dims[1]]
        extent = (float(place[0]), float(place[-1]), float(since[-1]), float(since[0]))
        image = axes.imshow(array.values, cmap, norm, aspect="auto", extent=extent)
        axes.set(title=title, xlabel=views.label(place))
    panels[0].set_ylabel(label)
    figure.colorbar(image, ax=panels, label=views.label(observed, width=40))
    if synthetic:
        style.mark_synthetic(figure)
    return figure


def _curve(axes: Axes, curves: xr.Dataset, name: str, colour: str) -> None:
    label, sd = name.partition("_")[0], curves[f"{name}_sd"]
    axes.errorbar(
        curves[name], curves.frequency, xerr=sd, fmt=".", color=colour, ms=2, lw=0.4, label=label
    )


def _spectrum(cube: xr.DataArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Wavenumbers, frequencies, and the highest power over all directions at each pair."""
    values, grid = (cube - cube.mean([cube.dims[0]])).fillna(0).values.real, Grid.of(cube)
    values = values * tukey(len(cube), 0.1).reshape(-1, *[1] * len(grid.shape))
    padded = [(4 if cube.ndim == 2 else 1) * n for n in grid.shape]
    spectra = scipy.fft.fftn(scipy.fft.rfft(values, axis=0), padded, range(1, cube.ndim))
    axes = (scipy.fft.fftfreq(n, abs(step)) for n, step in zip(padded, grid.spacing, strict=True))
    radius = np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0).ravel()
    width = max(1 / (n * abs(step)) for n, step in zip(padded, grid.spacing, strict=True) if n > 4)
    rings = np.rint(radius / width).astype(int)
    power = np.zeros((rings.max() + 1, len(spectra)))
    np.maximum.at(power, rings, np.abs(spectra.reshape(len(spectra), -1).T) ** 2)
    step = float(np.median(np.diff(time_values(cube))))
    return (
        np.arange(len(power), dtype=float) * float(width),
        scipy.fft.rfftfreq(len(cube), step),
        power.T + 1e-300,
    )
