"""Many files as one lazy cube."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.core import indexing

from spde2.data.goes.products import bands_of, several_bands
from spde2.data.goes.reader import NOISE_ATTRS
from spde2.data.grid import FIRST_GUESS, unrounded
from spde2.data.inputs import axes, checks, stamps, times
from spde2.data.inputs.fills import UndeclaredFills, without
from spde2.data.inputs.piece import COMPANIONS, Piece, Read, Stored
from spde2.data.lazy import OnDemand
from spde2.data.netcdf import legal_name
from spde2.errors import Spde2Error

log = logging.getLogger(__name__)

Indices = NDArray[np.intp]

_SAMPLED = 8  # frames that show what values are usual


class Stack:
    """Pieces on one grid, their frames in order of time. Only the first's layout is kept."""

    def __init__(self, pieces: Iterable[Piece], date_format: str | None) -> None:
        self.paths: list[Path] = []
        self.reads: list[Read] = []
        self.companions: list[Mapping[str, Read]] = []
        self.labels: dict[str, str] = {}
        moments, counts, starts = [], [], []
        remaining = iter(pieces)
        for piece in remaining:
            if not self.paths:
                self.first, self.dtype = piece, piece.layout.dtype
            _require_one_band(self.first, piece, remaining)
            checks.require_alike(self.first, piece)
            layout = piece.layout
            self.paths.append(piece.path)
            self.reads.append(piece.read)
            self.companions.append(piece.companions)
            self.dtype = np.result_type(self.dtype, layout.dtype)
            self.labels |= {k: v for k, v in layout.attrs.items() if k == "synthetic"}
            counts.append(layout.shape[0])
            starts.append(piece.starts)
            moments.append(layout[layout.dims[0]].values)
        time = self._times(np.concatenate(moments), date_format)
        order = np.argsort(time.values, kind="stable")
        self.time = time[order]
        self.source = np.repeat(np.arange(len(counts)), counts)[order]
        self.frame = np.concatenate([np.arange(count) for count in counts])[order]
        self._require_distinct_times()
        if all(each is not None for each in starts):
            self._warn_of_overlaps(np.concatenate(starts)[order])  # type: ignore[arg-type]

    def cube(self, indices: Sequence[Indices], missing: Sequence[float] = ()) -> xr.DataArray:
        """The lazy cube of these frames and, along each space axis, these pixels."""
        layout = self.first.layout
        time_dim, *space = layout.dims
        pixels = dict(zip(space, indices[1:], strict=True))
        coords = {
            name: coordinate.variable.isel(pixels, missing_dims="ignore")
            for name, coordinate in layout.coords.items()
            if name != time_dim
        }
        for dim in space:
            axis = xr.DataArray(coords[dim], {dim: coords[dim]}, name=dim)[dim]
            coords[dim] = xr.Variable(dim, unrounded(axis), axis.attrs)
        coords = {time_dim: self.time[indices[0]], **coords}

        def lazy(reads: Sequence[Read | None], fill: Any, attrs: Any) -> xr.Variable:
            array = _Frames(self, reads, indices, fill, missing if reads is self.reads else ())
            return xr.Variable(layout.dims, indexing.LazilyIndexedArray(array), attrs)

        first = {name: read for each in reversed(self.companions) for name, read in each.items()}
        for name, read in first.items():
            reads = [companions.get(name) for companions in self.companions]
            own = read.attrs if isinstance(read, Stored) else {}
            attrs = {key: own[key] for key in ("units", FIRST_GUESS) if key in own}
            fill = np.float32(COMPANIONS.get(name, np.nan))
            coords[name] = lazy(reads, fill, NOISE_ATTRS if name == "relative_noise" else attrs)
        values = lazy(self.reads, self.dtype.type(np.nan), layout.attrs | self.labels)
        cube = xr.DataArray(values, coords, name=legal_name(layout.name))
        renamed = {dim: legal_name(dim) for dim in cube.dims if legal_name(dim) != dim}
        return axes.with_cf_attributes(cube.rename(renamed) if renamed else cube)

    def _times(self, values: NDArray[Any], date_format: str | None) -> xr.Variable:
        """The files' own times, unless they have none or the user has said how names spell them."""
        layout = self.first.layout
        dim, is_told = layout.dims[0], date_format not in (None, stamps.PLAIN)
        has_times = dim in layout.coords
        time = xr.Variable((dim,), values, layout[dim].attrs)
        if not has_times:
            time = xr.Variable((dim,), np.arange(values.size), {"units": "frame"})
        if values.size == len(self.paths) and (is_told or not has_times):
            named = stamps.in_names(self.paths, date_format)
            if named is not None:
                return xr.Variable(
                    (dim,), named, {} if named.dtype.kind == "M" else {"units": "frame"}
                )
        if is_told and time.dtype.kind not in "MO":
            raise Spde2Error(
                f"the date format {date_format!r} fits neither the times of {self.paths[0]} nor "
                "the name of every file: correct --date-format"
            )
        if date_format is None and times.is_bare(time):
            stamps.require_plain(time.values, str(self.paths[0]))
        return time

    def _warn_of_overlaps(self, starts: NDArray[np.datetime64]) -> None:
        if (overlaps := np.flatnonzero(starts[1:] < self.time.values[:-1]) + 1).size:
            log.warning(
                "%s: the frames are accumulations or means over periods that overlap, such as %s "
                "to %s. For each step's own, subtract from each the one before with the same start",
                self.paths[self.source[overlaps[0]]],
                times.show(starts[overlaps[0]]),
                times.show(self.time.values[overlaps[0]]),
            )

    def _require_distinct_times(self) -> None:
        values = self.time.values
        for index in np.flatnonzero(values != values)[:1]:
            raise Spde2Error(
                f"{self.paths[self.source[index]]} has a frame without a time: "
                "fill it in or remove that frame"
            )
        for index in np.flatnonzero(values[1:] == values[:-1])[:1]:
            one, other = (self.paths[source] for source in self.source[index : index + 2])
            where = one if one == other else f"{one} and {other}"
            raise Spde2Error(
                f"duplicate time {times.show(values[index])} in {where}: "
                "keep one frame for each time"
            )


def _require_one_band(first: Piece, piece: Piece, remaining: Iterator[Piece]) -> None:
    """Bands can share a grid, a variable and a unit. Only a refusal reads on, to list them all."""
    bands = bands_of([first.layout, piece.layout])
    if len(bands) > 1:
        bands |= bands_of(other.layout for other in remaining)
        cure = f"give the files of one, with a pattern such as '*C{min(bands):02}_G*.nc'"
        raise several_bands(f"the input in {first.path.parent}", bands, cure)


class _Frames(OnDemand):
    """The array behind a lazy cube: it reads each run of frames from the file that has it."""

    def __init__(
        self,
        stack: Stack,
        reads: Sequence[Read | None],
        indices: Sequence[Indices],
        fill: np.generic,
        missing: Sequence[float],
    ) -> None:
        self.paths, self.reads, self.pixels = stack.paths, reads, indices[1:]
        self.source, self.frame = stack.source[indices[0]], stack.frame[indices[0]]
        self.shape = tuple(index.size for index in indices)
        self.fill, self.dtype = fill, fill.dtype
        self.missing, self.packing = missing, stack.first.packing
        self.undeclared = UndeclaredFills(self._sample, stack.first.packing)

    def _sample(self) -> Iterator[NDArray]:
        for index in np.unique(np.linspace(0, self.shape[0] - 1, _SAMPLED).astype(int)):
            read = self.reads[int(self.source[index])]
            yield _take(read, [self.frame[[index]], *self.pixels]) if read else np.empty(0)

    def _read(self, key: tuple[Any, ...]) -> NDArray:
        source, frame = np.atleast_1d(self.source[key[0]]), np.atleast_1d(self.frame[key[0]])
        pixels = [np.atleast_1d(axis[k]) for axis, k in zip(self.pixels, key[1:], strict=True)]
        values = np.full((source.size, *(axis.size for axis in pixels)), self.fill)
        breaks = np.flatnonzero((np.diff(source) != 0) | (np.abs(np.diff(frame)) != 1)) + 1
        for run in np.split(np.arange(source.size), breaks) if values.size else ():
            read = self.reads[source[run[0]]]
            if read is None:
                continue
            block = without(_take(read, [frame[run], *pixels]), self.missing, self.packing)
            if np.isinf(block).any():
                raise Spde2Error(
                    f"{self.paths[source[run[0]]]} holds infinite values: "
                    "set them to NaN if they mean missing"
                )
            values[run[0] : run[-1] + 1] = self.undeclared.removed(
                block, self.paths[source[run[0]]]
            )
        return values[tuple(0 if isinstance(k, int | np.integer) else slice(None) for k in key)]


def _take(read: Read, indices: Sequence[Indices]) -> NDArray:
    """Read the box that bounds the indices, then pick them out."""
    block = read(tuple(slice(int(index.min()), int(index.max()) + 1) for index in indices))
    for axis, index in enumerate(indices):
        if (np.diff(index) != 1).any():
            block = block.take(index - index.min(), axis)
    return block
