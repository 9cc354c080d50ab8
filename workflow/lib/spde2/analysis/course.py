"""What happened in the field: its peak, its extent and its mean in each frame.

Only what was observed counts. A peak is sought among the pixels that its own frame shows. The
mean and the extent are over one fixed set, those that are usually seen, so that a cloud which
comes or goes does not pass for a change.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from spde2.data import georef
from spde2.data.grid import FloatArray, Grid
from spde2.data.network import is_network
from spde2.data.units import length_unit, unit_product
from spde2.filters import cubes
from spde2.numerics.arrays import Map, Mask
from spde2.numerics.quantiles import is_signed, largest_normal
from spde2.sources.totals import Z_90

Values = TypeVar("Values", Map, pd.Series)

CHANCE = 0.05  # that noise alone gives a finding of any one kind
LOW_SUN, DUSK = 70.0, 80.0  # degrees from the zenith; retrievals drift under a low sun
WELL_SEEN, HALF_SEEN = 0.9, 0.5  # of what is usually seen
_SAMPLE = 1 << 20  # values from which the level and the sign are judged
_TREND_FRAMES = (6, 24)  # a quarter of the record, within these


@dataclass(frozen=True)
class Cover:
    """What the frames show."""

    ever: Mask  # the pixels with data in any frame: the area that the report speaks of
    usual: Mask  # those seen at least half as often as the better-seen quarter of them
    counts: NDArray[np.intp]  # of pixels, in each frame
    lit: Mask  # the frames with the sun high enough; all, unless the product needs daylight

    @classmethod
    def of(cls, cube: xr.DataArray) -> "Cover":
        times, parts = np.zeros(cube.shape[1:], np.intp), []
        for part in cubes.chunks(cube):
            seen = ~np.isnan(cube.variable[part].values)
            times += seen.sum(axis=0)
            parts.append(seen.reshape(len(seen), -1).sum(axis=1))
        counts, ever, zenith = np.concatenate(parts), times > 0, _solar_zenith(cube)
        well_seen, lit = counts >= WELL_SEEN * np.median(counts[counts > 0]), zenith < LOW_SUN
        needs_daylight = zenith.max() > DUSK and not well_seen[zenith.argmax()]
        if not (needs_daylight and (lit & well_seen).any()):
            lit[:] = True
        return cls(ever, times >= np.quantile(times[ever], 0.75) / 2, counts, lit)

    @cached_property
    def shares(self) -> FloatArray:
        """What each frame shows, over what the median frame with data does."""
        return np.asarray(self.counts / np.median(self.counts[self.counts > 0]))

    @property
    def fair(self) -> Mask:
        """The frames that show enough to be compared."""
        return self.lit & (self.shares >= HALF_SEEN)

    @property
    def latest(self) -> int:
        """The last frame that is well seen; a day's scans end with a few pixels at dusk."""
        return int(np.flatnonzero(self.lit & (self.shares >= WELL_SEEN))[-1])


class Trend(NamedTuple):
    first: int
    last: int
    is_clear: bool


@dataclass(frozen=True)
class Course:
    """The columns of `frames` and of `ahead`, the forecast, are those of `Gauge.read`."""

    gauge: "Gauge"
    frames: pd.DataFrame
    ahead: pd.DataFrame | None
    strongest: Map  # each pixel's largest size in any frame, where that is clear of its error

    @property
    def fair(self) -> pd.DataFrame:
        return self.frames[self.gauge.cover.fair]

    @property
    def headline(self) -> int:
        """The frame to open on: the latest, or that in which a swinging field is strongest."""
        return int(self.fair["mean"].idxmax()) if self.gauge.swings else self.gauge.cover.latest

    def trend(self) -> Trend | None:
        """Whether the mean's last steps lean one way, by Student's test of their own mean.

        Steps that are correlated by ρ count as (1 − ρ)/(1 + ρ) of their number. Their sum must
        also be clear of the estimate's own error, since a filter makes slow swells of noise.
        """
        means = self.fair["mean"].loc[: self.gauge.cover.latest]
        means = means.iloc[-1 - int(np.clip(len(means) // 4, *_TREND_FRAMES)) :]
        steps = np.diff(means)
        if len(steps) < 4:
            return None
        rest = steps - steps.mean()
        rho = max(rest[1:] @ rest[:-1] / (rest @ rest + 1e-300), 0)
        error = steps.std(ddof=1) * np.sqrt((1 + rho) / (1 - rho) / len(steps))
        is_clear = abs(steps.mean()) > special.stdtrit(len(steps) - 1, 1 - CHANCE / 2) * error
        ends = means.index[[0, -1]]
        is_clear &= abs(steps.sum()) > largest_normal(1) * np.hypot(*self.frames.mean_sd[ends])
        return Trend(ends[0], ends[1], bool(is_clear))


@dataclass(frozen=True)
class Gauge:
    """How a frame is measured. The size of a field that swings is its distance from `centre`."""

    cover: Cover
    centre: float | None
    level: float  # which the extent is above
    areas: Map  # of the pixels
    area_unit: str

    @property
    def swings(self) -> bool:
        return self.centre is not None

    def size(self, field: Values) -> Values:
        return field if self.centre is None else abs(field - self.centre)

    def read(self, field: Map, sd: Map, seen: Mask) -> dict[str, Any]:
        """`cell` is the peak's flat index, and `height` how many `peak_sd` it tops the median by.

        The extent's ends count the pixels whose 90% interval is all above the level, or partly.
        """
        size, usual = self.size(field), self.cover.usual
        areas, values, margin = self.areas[usual], field[usual], Z_90 * sd[usual]
        row = {
            "mean": np.average(size[usual] ** 2, weights=areas) ** 0.5
            if self.swings
            else np.average(values, weights=areas),
            "mean_sd": np.linalg.norm(areas * sd[usual]) / areas.sum(),  # at the least
            "extent": areas[values > self.level].sum(),
            "extent_low": areas[values - margin > self.level].sum(),
            "extent_high": areas[values + margin > self.level].sum(),
        }
        if not seen.any():
            return row | {"cell": -1, "peak": np.nan, "peak_sd": np.nan, "height": 0.0}
        cell = int(np.argmax(np.where(seen, size, -np.inf)))
        background = 0.0 if self.swings else np.median(size[seen])
        peak = {"cell": cell, "peak": field.flat[cell], "peak_sd": sd.flat[cell]}
        return row | peak | {"height": (size.flat[cell] - background) / (sd.flat[cell] + 1e-30)}

    def by_chances(self, chance: Map) -> dict[str, float]:
        """The expected extent. Its ends count the pixels with 19 chances in 20, or with one."""
        areas, odds = self.areas[self.cover.usual], chance[self.cover.usual]
        low, high = areas[odds > 0.95].sum(), areas[odds >= 0.05].sum()
        return {"extent": float(areas @ odds), "extent_low": low, "extent_high": high}

    @property
    def beyond_chance(self) -> float:
        """The standard deviations that noise passes nowhere in the record, by Bonferroni."""
        return largest_normal(int(self.cover.counts.sum()), CHANCE)


def measure(
    cube: xr.DataArray,
    states: xr.Dataset,
    forecast: xr.Dataset | None,
    level: float | None,
    centre: float | None,
) -> Course:
    """`centre` is what the field is known to swing about. With no `level`, one is chosen."""
    cover = Cover.of(cube)
    fair = np.flatnonzero(cover.fair)
    sampled = fair[:: -(-len(fair) * cover.usual.size // _SAMPLE)]
    sample = np.concatenate([states["field"][t].values.real[cover.usual] for t in sampled])
    centre = 0.0 if centre is None and is_signed(sample) and not is_network(cube) else centre
    level = _otsu(sample) if level is None else level
    gauge = Gauge(cover, centre, level, *_areas(cube))
    rows, strongest = list[dict[str, Any]](), np.zeros(cube.shape[1:])
    for part in cubes.chunks(cube):
        observed, field, sd = (
            each.variable[part].values.real for each in (cube, states["field"], states["field_sd"])
        )
        rows += map(gauge.read, field, sd, ~np.isnan(observed))
        size = gauge.size(field)
        clear = ~np.isnan(observed) & (size > gauge.beyond_chance * sd)
        strongest = np.maximum(strongest, np.where(clear, size, 0).max(axis=0))
    ahead = None
    if forecast is not None:
        pairs = zip(forecast["field"].values.real, forecast["field_sd"].values, strict=True)
        ahead = pd.DataFrame(gauge.read(*pair, cover.usual) for pair in pairs)
        if "chance_above" in forecast:
            ahead.update(pd.DataFrame(map(gauge.by_chances, forecast["chance_above"].values)))
    frames = pd.DataFrame(rows)
    # A filter that is still learning the noise can be too sure, so the frames must agree.
    judged = np.union1d(sampled, frames.height.idxmax())
    is_noise = _is_white(cube.variable[judged].values.real, gauge.beyond_chance)
    frames["stands_out"] = (frames.height > gauge.beyond_chance) & (not is_noise)
    return Course(gauge, frames, ahead, strongest)


def discoveries(z: Map) -> Mask:
    """Which scores are not chance, with a share `CHANCE` of mistakes (Benjamini and Hochberg)."""
    p = 2 * special.ndtr(-np.abs(z))
    ordered = np.sort(p[~np.isnan(p)])
    passed = ordered[ordered <= CHANCE * np.arange(1, ordered.size + 1) / max(ordered.size, 1)]
    return np.asarray(p <= passed.max(initial=-1))


def _is_white(frames: Map, limit: float) -> bool:
    """Whether no value is `limit` standard deviations out, and neighbours are not correlated."""
    z = (frames - np.nanmean(frames)) / (np.nanstd(frames) or 1)
    pairs = [np.moveaxis(z, axis, 0) for axis in range(z.ndim)]
    products = [each[1:] * each[:-1] for each in pairs]
    scores = [np.nansum(each) / np.sqrt(np.nansum(each**2) + 1e-30) for each in products]
    return np.nanmax(np.abs(z)) < limit and max(np.abs(scores)) < largest_normal(z.ndim, CHANCE)


def _otsu(values: FloatArray) -> float:
    """A round level that best parts the values into low and high ones, by Otsu's rule."""
    ordered = np.sort(values.astype(float))
    if ordered[0] == ordered[-1]:
        return float(ordered[0])
    below = np.arange(1, len(ordered))
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (below * (len(ordered) - below))
    level = ordered[np.argmax(between) :][:2].mean()
    return float(round(level, -int(np.floor(np.log10(ordered.std())))))


def _areas(cube: xr.DataArray) -> tuple[Map, str]:
    """Each pixel's: in km² where the grid has a size on the ground, else in the axes' units."""
    if is_network(cube):
        return np.ones(cube.shape[1:]), "stations"
    steps = georef.ground_steps(cube[:1]) if cube.ndim == 3 else None
    if steps is not None:
        areas, unit = np.abs(steps[0, 0] * steps[1, 1] - steps[0, 1] * steps[1, 0]) / 1e6, "km2"
        if np.nanmedian(areas) > 1e-3:
            return np.broadcast_to(
                np.nan_to_num(areas, nan=np.nanmedian(areas)), cube.shape[1:]
            ), unit
    if length_unit(cube) in ("cell", "length_unit"):
        return np.ones(cube.shape[1:]), "pixels"
    volume = abs(np.prod(Grid.of(cube).spacing))
    return np.full(cube.shape[1:], volume), unit_product((length_unit(cube), cube.ndim - 1))


def _solar_zenith(cube: xr.DataArray) -> FloatArray:
    """The sun's angle at the window's middle in each frame; zero without a place or dates."""
    times = cube[cube.dims[0]].values
    if cube.ndim == 3 and times.dtype.kind == "M":
        middle = {dim: float(cube[dim][cube.sizes[dim] // 2]) for dim in cube.dims[1:]}
        if place := georef.lonlat_at(cube, middle):
            return np.ravel(georef.solar_zenith(times, *place))
    return np.zeros(len(cube))
