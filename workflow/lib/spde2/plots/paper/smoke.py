"""The application: a GOES product such as aerosol optical depth, on maps and in local time."""

import math
from collections.abc import Iterator, Mapping, Sequence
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
from spde2.data.goes.products import BAND_ATTRIBUTE
from spde2.paper import series
from spde2.plots import style, views
from spde2.plots.dataset import well_seen
from spde2.plots.paper.marks import HALO, mark

Settings = Mapping[str, Any]
States = Mapping[str, xr.Dataset]

_SNAPSHOTS = 10
_WIDE = 0.75  # a map lower than this share of its width is drawn larger, with fewer to a row
_FLOW_SNAPSHOTS = 3
_ARROWS = 10  # along each side


class _Ground(NamedTuple):
    lon: np.ndarray
    lat: np.ndarray
    coast: list[np.ndarray]

    @property
    def aspect(self) -> float:
        """Height over width of the map. Far from the satellite's longitude a square lies askew."""
        return float(np.ptp(self.lat) / np.ptp(self.lon) / math.cos(math.radians(self.lat.mean())))


class Scene:
    """A case's cube with what its figures say about it: the places, the onset and the clock."""

    def __init__(self, cube: xr.DataArray, goes: Settings, choices: Settings) -> None:
        self.cube, self.goes, self.wavenumbers = cube, goes, choices.get("wavenumbers", [])
        self.well_seen, self.retrieved = well_seen(cube), series.valid_fraction(cube)
        band = cube.attrs.get(BAND_ATTRIBUTE)
        self.name = views.short(cube.name, 24) if band is None else f"band {band}"
        self.unit = views.units(cube) or self.name
        self.label = views.label(cube, self.name)
        self.window = self.ground(cube)
        self.local = series.local_times(cube.time, goes)
        self.onset = choices.get("onset", goes.get("synthetic", {}).get("onset"))
        places = {k: (p["longitude"], p["latitude"]) for k, p in choices.get("places", {}).items()}
        if "synthetic" in goes:
            sources = demo_sources(goes["longitude"], goes["latitude"])
            places |= dict(zip(("standing source", "new source"), sources, strict=True))
        self.places = {name: {"x": self._near(x), "y": y} for name, (x, y) in places.items()}

    def snapshots(self, count: int) -> list[int]:
        """Up to `count` well-seen frames: the middle one of each equal run of them."""
        seen = self.well_seen
        return sorted({seen[int((n + 0.5) * len(seen) / count)] for n in range(count)})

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
        """Label an axis of UTC times in local time; mark the onset and the empty frames on it."""
        zone, times = self.local.tz, self.cube.time.values
        one_day = times[-1] - times[0] < np.timedelta64(1, "D")
        axes.xaxis.set_major_locator(dates.AutoDateLocator(zone, minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(dates.DateFormatter("%H:%M" if one_day else "%d, %Hh", zone))
        axes.set_xlabel(f"local time ({self.local[0]:%Z})")
        half = (times[1] - times[0]) / 2
        empty = ndimage.find_objects(ndimage.label(self.retrieved == 0)[0])
        for index, (run,) in enumerate(empty):
            ends = times[run.start] - half, times[run.stop - 1] + half
            axes.axvspan(*ends, color="0.92", lw=0, label=None if index else "no data")
        if self.onset:
            at = dates.date2num(series.moment(self.goes, self.onset))
            axes.axvline(at, color=style.GREY, ls="--", lw=0.8, label=f"onset, {self.onset}")

    def _near(self, lon: Any) -> Any:
        """Longitudes within 180° of the window's, so that no map is cut at the date line."""
        centre = georef.wrap_longitude(self.goes["longitude"])
        return centre + georef.wrap_longitude(lon - centre)


def figures(scene: Scene, overview: xr.DataArray, states: States) -> Iterator[tuple[str, Figure]]:
    """Each figure with its name."""
    shown = scene.snapshots(_SNAPSHOTS)
    observed = scene.cube[shown].load()
    scale = style.colour_scale(observed, signed=False)
    yield "overview", _overview(scene, overview)
    yield "snapshots", _snapshots(scene, observed, scale, scene.label, f"Observed {scene.name}")
    for model, estimate in states.items():
        title = f"Filtered {scene.name} from the {style.MODEL_NAMES[model]} model"
        frames = estimate.field[shown].load()
        yield f"filtered_{model}", _snapshots(scene, frames, scale, scene.label, title)
    for name, model, title in (
        ("rate", "second_order", "Time derivative from the second-order model"),
        ("growth_decay", "conventional", "Growth-decay from the conventional model"),
    ):
        frames = states[model].rate[shown].load() * series.SECONDS_PER_HOUR
        scale = style.colour_scale(frames, signed=True)
        yield name, _snapshots(scene, frames, scale, f"{scene.unit} per hour", title)
    yield "alpha", _alpha(scene, states)
    yield "beta", _beta(scene, states)


@style.styled()
def flow(scene: Scene, states: xr.Dataset) -> Figure:
    """The transport model's field, and below it the growth along the flow under flow arrows."""
    shown = scene.snapshots(_FLOW_SNAPSHOTS)
    field, growth = (
        states.field[shown].load(),
        views.added(states.isel({states.field.dims[0]: shown})),
    )
    name, growth = growth.name, growth * series.SECONDS_PER_HOUR
    figure = style.new_figure(_height(scene, 2, len(shown)) + 0.2, layout="compressed")
    grid = figure.subplots(2, len(shown), sharex=True, sharey=True, squeeze=False)
    for row, frames, signed, label in (
        (grid[0], field, False, scene.label),
        (grid[1], growth, True, f"{name}\n({scene.unit} per hour)"),
    ):
        mesh = _panels(row, scene, frames, style.colour_scale(frames, signed))
        figure.colorbar(mesh, ax=row, label=label, extend="both", pad=0.015, aspect=12)
    _arrows(grid[1], scene, states.velocity_x[shown], states.velocity_y[shown])
    scene.entitle(figure, "Field, growth and flow from the transport model")
    return figure


def _arrows(row: Sequence[Axes], scene: Scene, east: xr.DataArray, north: xr.DataArray) -> None:
    """The longest arrows fill their cell, unless the flow is under a pixel a frame."""
    middles = (np.arange(_ARROWS) + 0.5) / _ARROWS
    points = np.ix_(*(np.unique((middles * size).astype(int)) for size in east.shape[1:]))
    steps = georef.ground_steps(scene.cube[:1])
    assert steps is not None
    pixel_a_frame = np.nanmedian(np.hypot(*steps)) / (60 * scene.goes["cadence_minutes"])
    speed = max(views.typical_speed(east, north), float(f"{pixel_a_frame:.1g}"))
    lon, lat = scene.window.lon[points], scene.window.lat[points]
    for axes, u, v in zip(row, east.values, north.values, strict=True):
        arrows = axes.quiver(
            lon, lat, u[points], v[points], pivot="middle", scale=1.5 * _ARROWS * speed, width=0.005
        )
        axes.set_title(" ")  # keeps room for the key
    key = f"{speed:g} {views.units(east)}"
    axes.quiverkey(arrows, 0.9, 1.06, speed, key, labelpos="W", fontproperties={"size": 7})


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
    figure.colorbar(mesh, label=scene.label, extend="both", shrink=0.8, pad=0.02)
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
            arrowprops={"arrowstyle": "-", "lw": 0.5, "shrinkB": 4, "path_effects": HALO},
        )
    axes.set(xlabel="longitude", ylabel="latitude")
    taken = series.local_times(overview.time, scene.goes)[0]
    scene.entitle(figure, f"GOES-{scene.goes['satellite']} {scene.name} at {taken:%H:%M %Z}")
    return figure


@style.styled()
def _snapshots(scene: Scene, frames: xr.DataArray, scale: tuple, label: str, title: str) -> Figure:
    columns = min(len(frames), 4 if scene.window.aspect < _WIDE else 5)
    rows = math.ceil(len(frames) / columns)
    figure = style.new_figure(_height(scene, rows, columns))
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    panels = list(grid.flat)
    mesh = _panels(panels[: len(frames)], scene, frames, scale)
    for index in range(len(frames), len(panels)):
        panels[index].set_visible(False)
        panels[index - columns].tick_params(labelbottom=True)
    figure.colorbar(mesh, ax=grid, label=label, extend="both", pad=0.015, shrink=0.85)
    scene.entitle(figure, title)
    return figure


def _height(scene: Scene, rows: int, columns: int) -> float:
    """Inches for a page-wide grid of maps, with their titles."""
    panel = (style.PAGE_WIDTH - 1.3) / columns * scene.window.aspect
    return rows * (min(panel, 2.4) + 0.2) + 0.5


def _panels(panels: Sequence[Axes], scene: Scene, frames: xr.DataArray, scale: tuple) -> QuadMesh:
    """Draw each frame on its map, under its local time."""
    local = series.local_times(frames.time, scene.goes)
    clock = "%H:%M %Z" if scene.local[0].date() == scene.local[-1].date() else "%d %b %H:%M %Z"
    for axes, moment, frame in zip(panels, local, frames.values, strict=True):
        mesh = _map(axes, scene.window, frame, scale, ticks=3)
        mark(axes, list(scene.places.values()), "^", markersize=3, markeredgewidth=0.5)
        axes.set_title(f"{moment:{clock}}")
        axes.tick_params(labelsize=6)
    return mesh


def _lines(axes: Axes, scene: Scene, values: Mapping[str, np.ndarray]) -> None:
    # Before the first data a filter has only its prior to show.
    known = slice(int(np.argmax(scene.retrieved > 0)), None)
    for (model, each), line in zip(values.items(), (".-", ".--"), strict=True):
        colour, name = style.MODEL_COLOURS[model], style.MODEL_NAMES[model]
        axes.plot(scene.cube.time.values[known], each[known], line, ms=3, color=colour, label=name)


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
        axes.set(title=f"k = ({along_x}, {along_y})", ylabel=f"|α| ({scene.unit})")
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
    bottom.plot(times, 100 * scene.retrieved, ".-", ms=3, color=style.GREEN)
    bottom.set_ylabel("pixels retrieved (%)", color=style.GREEN)
    bottom.set_ylim(-4, 104)
    sun = bottom.twinx()
    zenith = georef.solar_zenith(times, scene.goes["longitude"], scene.goes["latitude"])
    sun.plot(times, zenith, "-.", color=style.PURPLE)
    sun.axhline(90, color=style.PURPLE, lw=0.6, ls=":")
    sun.set_ylabel("solar zenith angle (°)", color=style.PURPLE)
    scene.time_axis(top)
    scene.time_axis(bottom)
    top.set(xlabel="", ylabel=f"|β| at k = (0, 0) ({scene.unit} per hour)")
    top.legend()
    scene.entitle(figure, "Filtered β beside the daylight")
    return figure
