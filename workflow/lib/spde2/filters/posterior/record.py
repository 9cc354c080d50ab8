"""A whole cube's smoothed states, draws and forecasts: exact where its size allows."""

import math
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import xarray as xr

from spde2.data.grid import FloatArray, time_values
from spde2.errors import Spde2Error
from spde2.filters import cubes
from spde2.filters.posterior import replay, torus
from spde2.filters.posterior.conditional import Generators
from spde2.filters.posterior.run import VARIABLES, Run
from spde2.filters.posterior.tail import Tail, run_length, wants_exact
from spde2.filters.protocol import Frames, Outputs, allocate
from spde2.filters.stream import EXPLAINED, Runs, Stream
from spde2.models.spectral import START
from spde2.numerics.arrays import Field
from spde2.numerics.basis import Basis
from spde2.numerics.spill import Spill
from spde2.support import progress, threads

MOST_RUN_CELLS, _BYTES_A_CELL = 1 << 25, 300
_SETTLING = 32  # frames, before those that bear on a forecast
_OVERLAP = 8  # a run's first and last eighth serve only as context for the rest
_FORGOTTEN = 1e-3  # of the last frame's variance: a frame that tells less is left out of a forecast
_POOLED, _MEMBERS = 0, 1  # the streams of random numbers


@dataclass(frozen=True)
class _Span:
    solved: slice  # the frames that a run is conditioned on
    kept: slice  # and those that it answers for

    @property
    def inner(self) -> slice:
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)


class Record:
    """Frames that can be read again, as a filter is to see them. See `of` and `before`."""

    def __init__(
        self,
        stream: Stream,
        cube: xr.DataArray,
        frames: Runs | Tail,
        method: str,
        separable: bool,
        count: int,
        ahead: int = 0,
    ) -> None:
        """If `separable`, the streaming answer is the exact one. `count` is of all frames."""
        self._stream, self._cube, self._fitted = stream, cube, stream.fitted
        self._engine = stream.engine
        self._runs, self._dts, self._times = frames, frames.dts, time_values(cube)
        self._separable, self._ahead, self.converged = separable, ahead, True
        size = (count + ahead) * math.prod(cube.shape[1:])
        self._solves = wants_exact(self._fitted, method, size) and not separable
        if self._solves and method == "auto":
            self._solves = self._run_cells <= MOST_RUN_CELLS

    @classmethod
    def of(cls, stream: Stream, cube: xr.DataArray, method: str) -> "Record":
        """The record of a cube's past, given a stream that has seen none of it."""
        wants_exact(stream.fitted, method, 0)  # a bad method is refused at once
        separable, runs = stream.fitted.model.can_be_exact, stream.runs(cube)
        for run in runs:
            separable = separable and run.complete
            stream.screen(run)
        runs = Runs(cube, runs.dts, lambda run: stream.prepared(run, stream.faults))
        method = method if stream.engine.smooths else "exact"
        return cls(stream, cube, runs, method, separable, len(cube))

    @classmethod
    def before(cls, stream: Stream, like: xr.DataArray, tail: Tail, ahead: int) -> "Record":
        """The record for a forecast of `ahead` frames, given the stream that filtered the tail."""
        return cls(stream, like, tail, tail.method, tail.complete, tail.count, ahead)

    @property
    def method(self) -> str:
        """The one that is used."""
        return "exact" if self._solves or self._separable else "streaming"

    def smoothed(self, names: Sequence[str]) -> Iterator[Outputs]:
        """The named variables from all frames, for each of `cubes.chunks(cube)` in order."""
        own = [name for name in names if name != EXPLAINED]
        pieces = self._solved(own) if self._solves else self._streamed(own)
        for arrays, part in zip(pieces, cubes.chunks(self._cube), strict=True):
            arrays |= self._stream.allocate(set(names) - set(own), len(self._times[part]))
            yield self._stream.finished(arrays, self._times[part])

    def smoothed_at_once(self, names: Sequence[str]) -> Outputs:
        """The same variables for the whole cube, in memory."""
        arrays = self._stream.allocate(names, len(self._cube))
        for piece, part in zip(self.smoothed(names), cubes.chunks(self._cube), strict=True):
            for name, array in arrays.items():
                array[part] = piece[name]
        return arrays

    def drawn(self, members: int, seed: int | None) -> Outputs:
        """(members, frames, *grid) of the field, its rate and any source."""
        fitted, entropy = self._fitted, secrets.randbits(128) if seed is None else seed
        names = VARIABLES[: 2 + fitted.model.options.sources]
        out = allocate(names, (members, *self._cube.shape), fitted.real)
        self._solves |= not self._engine.replayable
        if self.method == "streaming":
            pixels = self._engine.pixel_filter(self._cube, self._stream.grid)
            frames = self._runs.between(slice(None))
            replay.draw(pixels, frames, np.random.default_rng(entropy), out)
            return self._stream.finished(out, self._times)
        for span in self._spans:
            own, pooled = _generators(span, _MEMBERS, entropy), _generators(span, _POOLED, 0)
            with threads.serial_blas():
                run = self._run(span)
                run.draw(
                    {name: a[:, span.kept] for name, a in out.items()}, span.inner, own, pooled
                )
            self.converged &= run.converged
        return self._stream.finished(out, self._times)

    def forecast(self, times: FloatArray) -> Field | None:
        """The field's exact mean at these later times, unless the stream's own is to be used."""
        if not self._solves:
            return None
        count, empty = len(self._dts), np.full((len(times), *self._cube.shape[1:]), np.nan)
        last = slice(max(count - self._trailing_length(), 0), count)
        dts = self._stream.steps_to(times)
        with threads.serial_blas():
            run = self._run(_Span(last, last), Frames(empty, times, dts))
            field = run.estimates(["field"], lambda _: [])["field"][-len(times) :]
        self.converged &= run.converged
        return self._stream.finished({"field": field}, times)["field"]

    def _trailing_length(self) -> int:
        """How many of the last frames bear on a forecast."""
        self._refuse_huge_runs()
        dts = np.append(START, self._dts[len(self._dts) - self._run_length + 1 :])
        prior = self._engine.prior(self._basis, self._stream.grid, dts)
        return min(prior.memory(_FORGOTTEN) + _SETTLING, self._run_length)

    def _streamed(self, names: Sequence[str]) -> Iterator[Outputs]:
        assert isinstance(self._runs, Runs)
        with Spill[Outputs]() as results:
            for arrays in self._stream.filter.smooth(self._runs, names):
                results.push(arrays)
            while results:
                yield results.pop()

    def _solved(self, names: Sequence[str]) -> Iterator[Outputs]:
        held, spans = self._stream.allocate(names, 0), iter(self._spans)
        for part in cubes.chunks(self._cube):
            count = part.stop - part.start
            while len(held[names[0]]) < count:
                span = next(spans)
                with threads.serial_blas():
                    run = self._run(span)
                    found = run.estimates(names, _generators(span, _POOLED, 0))
                self.converged &= run.converged
                held = {k: np.concatenate([a, found[k][span.inner]]) for k, a in held.items()}
                del run, found
            yield {name: array[:count] for name, array in held.items()}
            held = {name: array[count:] for name, array in held.items()}

    def _run(self, span: _Span, future: Frames | None = None) -> Run:
        frames, done = self._runs.between(span.solved), float(span.kept.start)
        frames = replace(frames, dts=np.append(START, frames.dts[1:]))
        cubes.refuse_infinities(frames.values)
        frames = frames.followed_by(future) if future else frames
        engine, grid = self._engine, self._stream.grid

        def advance(share: float) -> None:
            nonlocal done
            done += share * (span.kept.stop - span.kept.start)
            progress.reached(int(done), len(self._dts))

        conditioning = engine.conditioning(self._cube, self._basis, grid, frames.dts)
        weights = engine.weights(self._cube, grid, frames)
        return Run(conditioning, self._basis.wraps, weights, self._fitted.scales.step, advance)

    @cached_property
    def _basis(self) -> Basis:
        dts = np.append(self._dts, np.ones(self._ahead))
        return torus.around(self._fitted, self._stream.grid, dts)

    @property
    def _frame_cells(self) -> int:
        return self._basis.size * self._engine.memory_cost

    @property
    def _run_length(self) -> int:
        return min(run_length(self._frame_cells), len(self._dts))

    @property
    def _run_cells(self) -> int:
        return (self._run_length + self._ahead) * self._frame_cells

    def _refuse_huge_runs(self) -> None:
        if self._run_cells > MOST_RUN_CELLS:
            needed, most = (_BYTES_A_CELL * n / 2**30 for n in (self._run_cells, MOST_RUN_CELLS))
            raise Spde2Error(
                f"the exact answer would need about {needed:.0f} GiB for frames of this size, and "
                f"the limit is {most:.0f}: take a smaller box"
            )

    @property
    def _spans(self) -> list[_Span]:
        self._refuse_huge_runs()
        count, length = len(self._cube), self._run_length
        context = length // _OVERLAP if length < count else 0
        runs = math.ceil((count - 2 * context) / (length - 2 * context))
        cuts = np.linspace(context, count - context, runs + 1).round().astype(int).tolist()
        cuts[0], cuts[-1] = 0, count
        return [
            _Span(slice(max(start - context, 0), min(stop + context, count)), slice(start, stop))
            for start, stop in pairwise(cuts)
        ]


def _generators(span: _Span, stream: int, entropy: int) -> Generators:
    """A frame's random numbers do not depend on the run, so a draw goes on across two runs."""
    frames = range(span.solved.start, span.solved.stop)
    return lambda number: [np.random.default_rng([entropy, stream, number, t]) for t in frames]
