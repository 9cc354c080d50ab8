"""The part of a cube that a fit looks at, read into memory and standardised."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spde2.data.cadence import usual_step
from spde2.data.grid import FloatArray, Grid, time_values
from spde2.errors import Spde2Error
from spde2.filters import pinned
from spde2.filters.cubes import NOISE, describe, read, refuse_infinities
from spde2.filters.protocol import Frames
from spde2.filters.screen import Screen, screened, without
from spde2.models.fitted import Bounds
from spde2.models.parameters import Scales
from spde2.models.spectral import START, steps_between
from spde2.numerics.arrays import Field, Indices, Map

FEWEST_FRAMES = 4
_LEAST_RUN = 32  # frames that a subset keeps before it gives up pixels


@dataclass(frozen=True)
class Training:
    cube: xr.DataArray  # the subset
    where: dict[str, slice]  # its place in the whole
    values: Field  # (T, *shape): (cube − mean) / scale
    relative: Map | None  # relative noise like `values`, or None
    mean: complex | float
    scales: Scales
    counts: Indices  # (T,) pixels seen

    @property
    def grid(self) -> Grid:
        return replace(Grid.of(self.cube), spacing=self.scales.spacing)

    @property
    def times(self) -> FloatArray:
        return time_values(self.cube)

    @property
    def dts(self) -> FloatArray:
        return np.append(START, steps_between(np.diff(self.times), self.scales.step))

    @property
    def complete(self) -> bool:
        """Whether every frame is whole or empty, and no noise map is given."""
        whole = (self.counts == 0) | (self.counts == self.values[0].size)
        return bool(whole.all()) and self.relative is None

    @property
    def frames(self) -> Frames:
        """The frames as a filter takes them, in the cube's units."""
        return Frames(self.cube.values, self.times, self.dts, self.relative)

    @property
    def account(self) -> dict[str, Any]:
        """What was fitted, as a fit's `info` says it."""
        ranges = (f"{dim}[{part.start}:{part.stop}]" for dim, part in self.where.items())
        span = [float(self.times[0]), float(self.times[-1])]
        return {"frames": len(self.times), "time_range": span, "subset": ", ".join(ranges) or None}

    def about(self, mean: float) -> "Training":
        """The same values about another level, to which the field then returns."""
        values = self.values + (self.mean - mean) / self.scales.field
        return replace(self, values=values, mean=mean)

    def last(self, count: int) -> "Training":
        """From the frame with data that is this many from the end."""
        part = slice(int(np.flatnonzero(self.counts)[-count:][0]), None)
        relative = None if self.relative is None else self.relative[part]
        values, counts = self.values[part], self.counts[part]
        return replace(self, cube=self.cube[part], values=values, relative=relative, counts=counts)

    def unpinned(self, bounds: Bounds, mean: complex | None) -> "Training":
        """Leave out the values that are stuck on a limit, as a filter will."""
        values = self.cube.values
        found = pinned.suspects(values, bounds, self.mean.real, self.scales.field)
        if found is None:
            return self
        left = Training.of(self.cube.copy(data=pinned.without(values, found)), values.size, mean)
        return replace(left, where=self.where, relative=self.relative)

    @classmethod
    def of(
        cls, cube: xr.DataArray, limit: int, mean: complex | None = None, fewest: int = 1
    ) -> "Training":
        """Read at most about `limit` values: a run of frames and, if need be, a window of them."""
        where = _richest(cube, limit)
        part = cube.isel(where)
        raw, relative = read(part)
        times = time_values(part)
        frames = Frames(raw, times, np.diff(times, prepend=-np.inf))
        raw = without(frames, screened(Screen.blank(), frames)[1]).values
        part = part.copy(data=raw).drop_vars(NOISE, errors="ignore")
        values = raw.astype(complex if raw.dtype.kind == "c" else float, order="C")
        rows = values.reshape(len(values), -1)
        counts, sums = np.full(len(rows), rows.shape[1]), rows.sum(axis=1)
        gappy = ~np.isfinite(sums)
        refuse_infinities(rows[gappy])
        counts[gappy], sums[gappy] = np.isfinite(rows[gappy]).sum(1), np.nansum(rows[gappy], 1)
        if np.count_nonzero(counts) < fewest:
            raise Spde2Error(
                f"{describe(cube)} has data in {np.count_nonzero(counts)} frames and a fit needs "
                f"{fewest}: give more frames, or a place and time that are not all missing"
            )
        centre = sums.sum() / counts.sum()
        rows -= centre
        squares = np.einsum("tn,tn->t", rows, rows.conj() if rows.dtype.kind == "c" else rows).real
        squares[gappy] = np.nansum(np.abs(rows[gappy]) ** 2, axis=1)
        scale = float(np.sqrt(squares.sum() / counts.sum()))
        if not scale > 1e-12 * abs(centre):
            raise Spde2Error(
                f"{describe(cube)} is constant in the {len(part)} frames to fit on: "
                "choose a variable that varies, or frames in which it does; such a fit can then "
                "watch a dry spell"
            )
        if mean is not None:
            rows += centre - mean
        rows /= scale
        scales = Scales(Grid.of(cube).spacing, usual_step(time_values(part)), scale)
        return cls(
            part, where, values, relative, centre.item() if mean is None else mean, scales, counts
        )


def has_pattern(frame: Field) -> bool:
    """Whether a frame holds more than one value, which a dry or an empty one does not."""
    seen = frame[~np.isnan(frame)]
    return bool((seen != seen[:1]).any())


def _richest(cube: xr.DataArray, limit: int) -> dict[str, slice]:
    """Of the subsets that fit in `limit`, the one whose probes show the most data and change."""
    frames, *shape = cube.shape
    if cube.size <= limit:
        return {}
    run = min(frames, max(_LEAST_RUN, limit // math.prod(shape)))
    window = list(shape)
    while run * math.prod(window) > limit:
        window[int(np.argmax(window))] = int(max(window) * 0.9)

    def probe(start: int) -> Field:
        return read(cube, [start + run // 4, start + run // 2, start + 3 * run // 4])[0]

    def data_in(start: int) -> int:
        return sum(np.isfinite(frame).sum() for frame in probe(start) if has_pattern(frame))

    starts = np.unique(np.linspace(0, frames - run, 8).astype(int))
    start = int(max(starts, key=data_in))
    seen = probe(start)
    if not any(map(has_pattern, seen)):  # a long dry spell, in which a shower is easily missed
        first = next((t for t in range(frames) if has_pattern(read(cube, [t])[0])), 0)
        start = min(max(first - 1, 0), frames - run)
        seen = read(cube, sorted({start, first}))[0]

    def worth(box: tuple[slice, ...]) -> float:
        change = np.abs(np.diff(seen[(slice(None), *box)], axis=0))
        change = change[np.isfinite(change)]
        return float(change.size**2 * np.sqrt(change.mean())) if change.size else 0.0

    def places(n: int, w: int) -> Indices:
        """The same from either end, so that a flipped cube gives the same fit."""
        starts = np.linspace(0, n - w, min(2 * n // w, 16)).astype(int)
        return np.union1d(starts, n - w - starts)

    corners = list(map(places, shape, window))
    boxes = [
        tuple(slice(int(c), int(c) + w) for c, w in zip(corner, window, strict=True))
        for corner in itertools.product(*corners)
    ]
    parts = (slice(start, start + run), *max(boxes, key=worth))
    return {str(dim): part for dim, part in zip(cube.dims, parts, strict=True)}
