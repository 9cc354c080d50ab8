"""From a map of sources to a list: where each one is, and how much it puts out over time.

A total is the map summed over a source's footprint, less the map's median, since a source that is
everywhere alike cannot be told from a background. Its variance has three parts:

    the filter's own,  Σᵢⱼ sdᵢ sdⱼ ρ(i − j),  with ρ from the model's P₃₃
    the flow's: an error δv that the whole footprint shares changes the total by δv·Σ∇x
    the clutter's: how much more than that such sums scatter where there is no source
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # which loads `signal`, a slow import, only when it is used
import xarray as xr
from scipy import ndimage

from spde2.data import georef
from spde2.data.grid import FloatArray, Grid
from spde2.data.places import cell_at, place
from spde2.data.units import field_unit, inherited, length_unit, unit_product
from spde2.models.fitted import Fitted
from spde2.models.spectral import START, Spectral
from spde2.motion.wind import Wind
from spde2.numerics import algebra
from spde2.numerics.arrays import Map, Mask
from spde2.sources.points import REACH, PointSource, point_sources
from spde2.sources.tuning import TUNING

MOST_SOURCES = 12
Z_90 = 1.6449
LIKE_GROUND = 0.6  # the `sink_ratio` from which a map is no evidence of sources
_TAIL = 0.5  # percent of the window, at each end
_STRETCHES, _SAMPLED = 6, 8  # of the record, and the frames of each that are searched
_MARGIN = 2  # cells that a footprint takes in beyond its edge
_REACH = 16  # cells from its peak, at the most
_SETTLED = 30  # steps, after which P₃₃ keeps its shape
_MAD = 1.4826


@dataclass(frozen=True)
class _Footprint:
    centre: FloatArray  # in cells
    box: tuple[slice, ...]
    cells: Mask  # within the box


_Listed = tuple[_Footprint, FloatArray, FloatArray]  # with its total, in cells, and the variance


def totals(
    fitted: Fitted, states: xr.Dataset, at: Sequence[Mapping[str, float]] | None = None
) -> xr.Dataset:
    """List the sources that stand out in `states`, strongest first, or those `at` places."""
    source, time = states["source"], str(states["source"].dims[0])
    peaks, scatter = _peaks(source)
    ratio = _sink_ratio(source)
    if at is None:
        footprints = _apart_from_the_ground(_found(peaks, scatter), peaks, source, ratio)
    else:
        footprints = [_around(peaks, source, each) for each in at]
    errors = _Errors(fitted, states)
    sums = np.array([errors.sums(t, footprints) for t in range(len(source))])
    listed = list(zip(footprints, *sums.reshape(len(source), len(footprints), 2).T, strict=True))
    if fitted.model.moves:
        listed = _with_points(listed, states, fitted.scales.step, asked=at is not None)
    if at is None:
        listed = sorted(filter(_is_clear, listed), key=lambda each: -each[1].mean())[:MOST_SOURCES]
    footprints = [each[0] for each in listed]
    total, variance = (np.reshape([each[i] for each in listed], (-1, len(source))) for i in (1, 2))

    areas, area_unit = _areas(source, footprints)
    unit = unit_product((field_unit(states["field"]), 1), area_unit, (fitted.time_unit, -1))
    total, sd = areas[:, None] * total, areas[:, None] * np.sqrt(variance)
    variables = {
        "total": (total, "total strength of the source"),
        "total_sd": (sd, "standard deviation of the total"),
        "total_low": (total - Z_90 * sd, "lower end of the total's 90% interval"),
        "total_high": (total + Z_90 * sd, "upper end of the total's 90% interval"),
    }
    places = [place(source, each.centre.tolist()) for each in footprints]
    coords = {str(dim): [each["location"][dim] for each in places] for dim in source.dims[1:]}
    if place(source, [0.0] * (source.ndim - 1))["longitude"] is not None:
        coords = {
            name: [each[name] for each in places] for name in ("longitude", "latitude")
        } | coords
    coords["pixels"] = [int(each.cells.sum()) for each in footprints]
    return xr.Dataset(
        {
            name: (("source", time), values, {"long_name": meaning, "units": unit})
            for name, (values, meaning) in variables.items()
        },
        {name: ("source", values) for name, values in coords.items()}
        | {"source": np.arange(1, len(places) + 1), time: source[time].variable},
        inherited(source) | {"sink_ratio": ratio},
    )


def _is_clear(listed: _Listed) -> bool:
    scores = listed[1] / np.sqrt(listed[2] + 1e-300)
    return any(
        each.mean() > TUNING.clear for each in np.array_split(scores, min(_STRETCHES, len(scores)))
    )


def _with_points(
    listed: list[_Listed], states: xr.Dataset, step: float, asked: bool
) -> list[_Listed]:
    """A point source takes the place of what the map makes of it and of its plume."""

    def entry(centre: FloatArray, point: PointSource) -> _Listed:
        cell = _box(point.centre, 0, states["field"].shape[1:])
        footprint = _Footprint(centre, cell, np.ones((1, 1), bool))
        return footprint, point.total / step, point.variance / step**2

    if asked:
        found = [point_sources(states, step, each[0].centre) for each in listed]
        pairs = zip(listed, found, strict=True)
        return [entry(each[0].centre, own[0]) if own else each for each, own in pairs]
    points = point_sources(states, step)
    return [entry(point.centre, point) for point in points] + [
        each
        for each in listed
        if all(np.hypot(*(each[0].centre - point.centre)) > REACH for point in points)
    ]


def _apart_from_the_ground(
    found: list[_Footprint], peaks: Map, source: xr.DataArray, ratio: float
) -> list[_Footprint]:
    """Keep those with no sink nearly as deep beside them; or anywhere, if the map is ground."""
    sinks, reach = _peaks(source, -1)[0], max(peaks.shape) if ratio >= LIKE_GROUND else _REACH // 2
    return [
        each
        for each in found
        if sinks[_box(each.centre, reach, peaks.shape)].max()
        < LIKE_GROUND * peaks[each.box][each.cells].max()
    ]


def _sink_ratio(source: xr.DataArray) -> float:
    """The deepest sinks over the strongest sources, in the mean of the record's later half.

    Near 1 it is a warning: a bright patch in a wind is fed on one side and drained on the other.
    """
    frames = np.unique(np.linspace(len(source) // 2, len(source) - 1, _SAMPLED).astype(int))
    low, high = np.percentile(sum(_level(source[t]) for t in frames), [_TAIL, 100 - _TAIL])
    return float(-low / (high + 1e-300))


def _level(frame: xr.DataArray) -> Map:
    """The frame less its median, and zero outside a mask."""
    values = frame.values.real.astype(float)
    return np.nan_to_num(values - np.nanmedian(values))


def _peaks(source: xr.DataArray, sign: int = 1) -> tuple[Map, float]:
    """Each cell's highest mean over a stretch of the record, smoothed; and those means' scatter."""
    highest, scatter = np.full(source.shape[1:], -np.inf), []
    inside = source[0].notnull().values
    for stretch in np.array_split(np.arange(len(source)), min(_STRETCHES, len(source))):
        sampled = stretch[:: -(-len(stretch) // _SAMPLED)]
        mean = ndimage.gaussian_filter(sum(_level(source[t]) for t in sampled) / len(sampled), 1.0)
        highest = np.maximum(highest, sign * mean)
        scatter.append(_MAD * np.median(np.abs(mean[inside])))
    return np.where(inside, highest, np.minimum(highest, 0)), float(np.median(scatter))


def _box(
    centre: Sequence[float] | FloatArray, reach: int, shape: tuple[int, ...]
) -> tuple[slice, ...]:
    ends = zip(map(round, centre), shape, strict=True)
    return tuple(slice(max(c - reach, 0), min(c + reach + 1, n)) for c, n in ends)


def _footprint(peaks: Map, summit: Sequence[int], free: Mask, least: int = _MARGIN) -> _Footprint:
    """The free cells that hang together with a summit, and at least those `least` from it."""
    box = _box(summit, _REACH, peaks.shape)
    corner, near = np.array([part.start for part in box]), peaks[box]
    own = tuple(np.array(summit) - corner)
    high = free[box] & (near > TUNING.footprint_edge * abs(near[own]))
    high[own] = True
    labels = ndimage.label(high)[0]
    core = labels == labels[own]
    away = np.linalg.norm(np.indices(near.shape).T - own, axis=-1).T
    cells = free[box] & ((ndimage.distance_transform_edt(~core) <= _MARGIN) | (away <= least))
    weight = core * (np.maximum(near - near[own] / 2, 0) + 1e-30)
    return _Footprint(corner + np.array(ndimage.center_of_mass(weight)), box, cells)


def _found(peaks: Map, scatter: float) -> list[_Footprint]:
    least = max(TUNING.stands_out * scatter, TUNING.faintest * peaks.max(), 0.0)
    summits = np.argwhere((peaks == ndimage.maximum_filter(peaks, 5)) & (peaks > least))
    free, found = np.ones(peaks.shape, bool), list[_Footprint]()
    for summit in sorted(map(tuple, summits), key=lambda index: -peaks[index]):
        if free[summit] and len(found) < MOST_SOURCES:
            found.append(_footprint(peaks, summit, free))
            free[found[-1].box] &= ~found[-1].cells
    return found


def _around(peaks: Map, source: xr.DataArray, where: Mapping[str, float]) -> _Footprint:
    """The footprint of the highest cell within two of a place, reported at that place."""
    centre = np.clip(cell_at(source, where), 0, np.array(peaks.shape) - 1)
    box = _box(centre, _MARGIN, peaks.shape)
    summit = np.add(np.unravel_index(peaks[box].argmax(), peaks[box].shape), [p.start for p in box])
    found = _footprint(peaks, summit.tolist(), np.ones(peaks.shape, bool), 2 * _MARGIN)
    return _Footprint(centre, found.box, found.cells)


def _areas(like: xr.DataArray, found: list[_Footprint]) -> tuple[FloatArray, tuple[str, int]]:
    """Of a cell at each source: in km² if the grid has a place on the Earth, else in its units."""

    def near(centre: FloatArray) -> xr.DataArray:
        return like[(slice(1), *_box(centre, 1, like.shape[1:]))]

    middle = np.array(like.shape[1:]) / 2
    if like.ndim == 3 and georef.lonlat(near(middle)) is not None:
        steps = [georef.ground_steps(near(each.centre)) for each in found]
        cells = [
            np.nanmean(np.reshape(each, (2, 2, -1)), axis=2) for each in steps if each is not None
        ]
        if len(cells) == len(found):
            return np.array([abs(np.linalg.det(each)) / 1e6 for each in cells]), ("km", 2)
    volume = abs(np.prod(Grid.of(like).spacing))
    return np.full(len(found), volume), (length_unit(like), like.ndim - 1)


class _Errors:
    """Sums over footprints, in cells, with their variances."""

    def __init__(self, fitted: Fitted, states: xr.Dataset) -> None:
        self._states, like = states, states["source"]
        self._step = fitted.scales.step
        self._wind = Wind(like, self._step) if "velocity_x" in states else None
        # ρ hardly depends on the grid's size, so that of a small one serves.
        grid = Grid.of(like)
        small = Grid(grid.dims, tuple(min(n, 8 * _REACH) for n in grid.shape), grid.spacing)
        spectral = Spectral(fitted, small)
        spectrum = self._source_spectrum(spectral, min(len(like), _SETTLED))
        self._correlation = spectral.basis.inverse(spectrum.astype(complex)).real
        self._correlation /= max(self._correlation.flat[0], 1e-300)

    def sums(self, t: int, footprints: list[_Footprint]) -> list[tuple[float, float]]:
        if not footprints:
            return []
        level, sd = _level(self._states["source"][t]), self._states["source_sd"][t].values
        flow = self._flow_variances(t, footprints)
        found = []
        for each, carried in zip(footprints, flow, strict=True):
            own = self._variance(np.nan_to_num(sd[each.box]) * each.cells)
            usual = float(np.nanmedian(sd)) ** 2 * self._variance(1.0 * each.cells)
            clutter = max(self._scatter(level, each) ** 2 - usual, 0.0)
            found.append(
                (float(level[each.box][each.cells].sum()), own + carried + clutter + 1e-300)
            )
        return found

    def _source_spectrum(self, spectral: Spectral, steps: int) -> FloatArray:
        """P₃₃ after this many complete frames, in the last frame's mean flow."""
        system, modes = spectral.system(1.0), spectral.modes
        cov = spectral.system(START).noise
        flow = np.zeros(modes.ndim)
        if self._wind:
            x, y = (self._states[f"velocity_{axis}"][-1].values for axis in "xy")
            flow = np.nanmean(self._wind.in_cells(x, y), axis=(1, 2))
        for _ in range(steps):
            cov = algebra.updated(system, cov, spectral.noise, 1)[0]
            cov = algebra.predicted(system, cov.shifted(np.exp(-1j * modes.linear(flow))))
        return np.maximum(cov.source, 0)

    def _variance(self, sd: Map) -> float:
        """Σᵢⱼ sdᵢ sdⱼ ρ(i − j)"""
        pairs = scipy.signal.correlate(sd, sd, method="fft")
        sizes = zip(sd.shape, self._correlation.shape, strict=True)
        lags = np.ix_(*(np.arange(1 - n, n) % period for n, period in sizes))
        return max(float((pairs * self._correlation[lags]).sum()), 0.0)

    @staticmethod
    def _scatter(level: Map, footprint: _Footprint) -> float:
        """The scatter of sums over the same footprint, laid on other places nearby."""
        near = level[_box(footprint.centre, 3 * _REACH, level.shape)]
        cells = footprint.cells[ndimage.find_objects(footprint.cells.astype(int))[0]]
        sums = scipy.signal.correlate(near, 1.0 * cells, "same", "fft")
        return float(_MAD * np.median(np.abs(sums - np.median(sums))))

    def _flow_variances(self, t: int, footprints: list[_Footprint]) -> list[float]:
        if self._wind is None:
            return [0.0] * len(footprints)
        field, x, y = (
            self._states[n][t].values for n in ("field", "velocity_x_sd", "velocity_y_sd")
        )
        flow_variance = self._wind.variance_in_cells(x, y) / self._step**2
        return [
            float(np.nan_to_num(flow_variance[each.box][each.cells]).mean())
            * sum(np.nansum(slope[each.cells]) ** 2 for slope in np.gradient(field[each.box]))
            for each in footprints
        ]
