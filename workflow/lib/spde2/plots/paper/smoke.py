"""The application: aerosol optical depth (AOD) from GOES, on maps and in local time."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy import ndimage

from spde2.data import georef
from spde2.data.coastline import coastline
from spde2.data.goes.demo import demo_sources
from spde2.paper import series
from spde2.plots import style, views
from spde2.plots.paper.marks import HALO, mark

Settings = Mapping[str, Any]
States = Mapping[str, xr.Dataset]

_SNAPSHOTS = 10


class _Ground(NamedTuple):
    lon: np.ndarray
    lat: np.ndarray
    coast: list[np.ndarray]


class Scene:
    """A case's cube with what its figures say about it: the places, the onset and the clock."""

    def __init__(self, cube: xr.DataArray, goes: Settings, choices: Settings) -> None:
        self.cube, self.goes, self.wavenumbers = cube, goes, choices["wavenumbers"]
        # The middle of each tenth, which leaves out the first frame, where no rate is known.
        self.frames = [int((n + 0.5) * len(cube) / _SNAPSHOTS) for n in range(_SNAPSHOTS)]
        self.window = self.ground(cube)
        self.local = series.local_times(cube.time, goes)
        self.onset = choices.get("onset", goes.get("synthetic", {}).get("onset"))
        places = {k: (p["longitude"], p["latitude"]) for k, p in choices.get("places", {}).items()}
        if "synthetic" in goes:
            sources = demo_sources(goes["longitude"], goes["latitude"])
            places |= dict(zip(("standing source", "new source"), sources, strict=True))
        self.places = {name: {"x": self._near(x), "y": y} for name, (x, y) in places.items()}

    def ground(self, array: xr.DataArray) -> _Ground:
        """What lies under a cube. A pixel off the Earth takes its nearest neighbour's place."""
        found = georef.lonlat(array)
        assert found is not None
        lon, lat = found
        nearest = ndimage.distance_transform_edt(np.isnan(lon), None, False, True)
        lon, lat = self._near(lon[tuple(nearest)]), lat[tuple(nearest)]
        return _Ground(lon, lat, coastline(lon.min(), lat.min(), lon.max(), lat.max()))

    def entitle(self, figure: Figure, title: str) -> None:
        title = f"{title}, {self.local[0].day} {self.local[0]:%B %Y}"
        if views.is_synthetic(self.cube):
            style.mark_synthetic(figure, title)
        else:
            figure.suptitle(title)

    def time_axis(self, axes: Axes) -> None:
        """Label an axis of UTC times in local time, and mark the onset on it."""
        zone, times = self.local.tz, self.cube.time.values
        one_day = times[-1] - times[0] < np.timedelta64(1, "D")
        axes.xaxis.set_major_locator(dates.AutoDateLocator(zone, minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(dates.DateFormatter("%H:%M" if one_day else "%d, %Hh", zone))
        axes.set_xlabel(f"local time ({self.local[0]:%Z})")
        if self.onset:
            at = dates.date2num(series.moment(self.goes, self.onset))
            axes.axvline(at, color=style.GREY, ls="--", lw=0.8, label=f"onset, {self.onset}")

    def _near(self, lon: Any) -> Any:
        """Longitudes within 180° of the window's, so that no map is cut at the date line."""
        centre = georef.wrap_longitude(self.goes["longitude"])
        return centre + georef.wrap_longitude(lon - centre)


def figures(scene: Scene, overview: xr.DataArray, states: States) -> Iterator[tuple[str, Figure]]:
    """Each figure with its name."""
    observed = scene.cube[scene.frames].load()
    scale = style.colour_scale(observed, signed=False)
    yield "overview", _overview(scene, overview)
    yield "snapshots", _snapshots(scene, observed, scale, "AOD", "Observed aerosol optical depth")
    for model, estimate in states.items():
        title = f"Filtered AOD from the {style.MODEL_NAMES[model]} model"
        frames = estimate.field[scene.frames].load()
        yield f"filtered_{model}", _snapshots(scene, frames, scale, "AOD", title)
    for name, model, title in (
        ("rate", "second_order", "Time derivative from the second-order model"),
        ("growth_decay", "conventional", "Growth-decay from the conventional model"),
    ):
        frames = states[model].rate[scene.frames].load() * series.SECONDS_PER_HOUR
        scale = style.colour_scale(frames, signed=True)
        yield name, _snapshots(scene, frames, scale, "AOD per hour", title)
    yield "alpha", _alpha(scene, states)
    yield "beta", _beta(scene, states)


def _map(axes: Axes, ground: _Ground, frame: np.ndarray, scale: tuple, ticks: int) -> QuadMesh:
    lon, lat, lines = ground
    mesh = axes.pcolormesh(lon, lat, frame, cmap=scale[0], norm=scale[1], rasterized=True)
    axes.add_collection(LineCollection(lines, colors="0.5", linewidths=0.6), autolim=False)
    axes.set_aspect(1 / math.cos(math.radians(lat.mean())))
    for axis, letters in ((axes.xaxis, "EW"), (axes.yaxis, "NS")):
        axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], min_n_ticks=1))
        axis.set_major_formatter(_degrees(letters))
    return mesh


def _degrees(letters: str) -> FuncFormatter:
    def label(value: float, _: int) -> str:
        wrapped = float(georef.wrap_longitude(value))
        return f"{abs(wrapped):g}°{letters[wrapped < 0]}"

    return FuncFormatter(label)


@style.styled()
def _overview(scene: Scene, overview: xr.DataArray) -> Figure:
    figure = style.new_figure(5.0, width=6.6, layout="compressed")
    axes, frame = figure.subplots(), overview[0].values
    scale = style.colour_scale(frame, signed=False, clip=0.05)
    mesh = _map(axes, scene.ground(overview), frame, scale, ticks=7)
    figure.colorbar(mesh, label="AOD", extend="both", shrink=0.8, pad=0.02)
    lon, lat = (
        np.concatenate([grid[0], grid[:, -1], grid[-1, ::-1], grid[::-1, 0]])
        for grid in (scene.window.lon, scene.window.lat)
    )
    axes.plot(lon, lat, color="white", lw=0.9)
    mark(axes, list(scene.places.values()), "^")
    # Labels fan out from the middle of the window, so that near places do not share one spot.
    for name, place in scene.places.items():
        away = np.array([place["x"] - lon.mean(), place["y"] - lat.mean()])
        offset = 62 * away / (np.hypot(*away) or 1)
        axes.annotate(
            name,
            (place["x"], place["y"]),
            tuple(offset),
            textcoords="offset points",
            ha="center",
            path_effects=HALO,
            arrowprops={"arrowstyle": "-", "color": "white", "lw": 0.6, "shrinkB": 4},
        )
    axes.set(xlabel="longitude", ylabel="latitude")
    taken = series.local_times(overview.time, scene.goes)[0]
    scene.entitle(figure, f"GOES-{scene.goes['satellite']} AOD at {taken:%H:%M %Z}")
    return figure


@style.styled()
def _snapshots(scene: Scene, frames: xr.DataArray, scale: tuple, label: str, title: str) -> Figure:
    figure = style.new_figure(3.1)
    grid = figure.subplots(2, _SNAPSHOTS // 2, sharex=True, sharey=True)
    for axes, index, frame in zip(grid.flat, scene.frames, frames.values, strict=True):
        mesh = _map(axes, scene.window, frame, scale, ticks=3)
        mark(axes, list(scene.places.values()), "^", markersize=3, markeredgewidth=0.5)
        axes.set_title(f"{scene.local[index]:%H:%M %Z}")
        axes.tick_params(labelsize=6)
    figure.colorbar(mesh, ax=grid, label=label, extend="both", pad=0.015, shrink=0.85)
    scene.entitle(figure, title)
    return figure


def _lines(axes: Axes, scene: Scene, values: Mapping[str, np.ndarray]) -> None:
    for (model, each), line in zip(values.items(), (".-", ".--"), strict=True):
        colour, name = style.MODEL_COLOURS[model], style.MODEL_NAMES[model]
        axes.plot(scene.cube.time.values, each, line, markersize=3, color=colour, label=name)


@style.styled()
def _alpha(scene: Scene, states: States) -> Figure:
    count = len(scene.wavenumbers)
    rows = math.ceil(count / 2)
    figure = style.new_figure(1.6 * rows + 0.7)
    grid = figure.subplots(rows, 2, sharex=True, squeeze=False)
    amplitudes = {
        m: abs(series.coefficients(s.field, scene.wavenumbers)) for m, s in states.items()
    }
    for index, (along_x, along_y) in enumerate(scene.wavenumbers):
        axes = grid.flat[index]
        _lines(axes, scene, {model: values[:, index] for model, values in amplitudes.items()})
        scene.time_axis(axes)
        axes.set(title=f"k = ({along_x}, {along_y})", ylabel="|α| (AOD)")
    for axes in grid[:-1].flat:
        axes.set_xlabel("")
    for axes in grid.flat[count:]:
        axes.set_visible(False)
    grid.flat[0].legend()
    scene.entitle(figure, "Filtered α from both models")
    return figure


@style.styled()
def _beta(scene: Scene, states: States) -> Figure:
    figure = style.new_figure(4.2, width=5.6)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    means = {m: abs(series.coefficients(s.rate, [(0, 0)]))[:, 0] for m, s in states.items()}
    _lines(top, scene, {model: mean * series.SECONDS_PER_HOUR for model, mean in means.items()})
    times = scene.cube.time.values
    bottom.plot(times, 100 * series.valid_fraction(scene.cube), ".-", ms=3, color=style.GREEN)
    bottom.set_ylabel("pixels retrieved (%)", color=style.GREEN)
    bottom.set_ylim(-4, 104)
    sun = bottom.twinx()
    zenith = georef.solar_zenith(times, scene.goes["longitude"], scene.goes["latitude"])
    sun.plot(times, zenith, "-.", color=style.PURPLE)
    sun.axhline(90, color=style.PURPLE, lw=0.6, ls=":")
    sun.set_ylabel("solar zenith angle (°)", color=style.PURPLE)
    scene.time_axis(top)
    scene.time_axis(bottom)
    top.set(xlabel="", ylabel="|β| at k = (0, 0) (AOD per hour)")
    top.legend()
    scene.entitle(figure, "Filtered β beside the daylight")
    return figure
