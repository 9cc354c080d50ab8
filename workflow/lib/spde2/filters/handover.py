"""The exact filter for as long as the frames allow, and the pixel filter from then on."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spde2.data.grid import FloatArray
from spde2.filters.exact import ExactFilter, ExactState
from spde2.filters.pixels import PixelFilter
from spde2.filters.protocol import Filter, Filtered, Frames, Outputs, Stored
from spde2.filters.state import PixelState
from spde2.numerics.arrays import Field

Either = ExactState | PixelState


class ExactWhilePossible:
    """The first frame with a gap, or with given noise, couples the modes for good."""

    def __init__(self, exact: ExactFilter, build_pixels: Callable[[], PixelFilter]) -> None:
        self._exact, self._build_pixels = exact, build_pixels

    @cached_property
    def _pixels(self) -> PixelFilter:
        return self._build_pixels()

    def _of(self, state: Either) -> Filter[Any]:
        return self._exact if isinstance(state, ExactState) else self._pixels

    def start(self) -> Either:
        return self._exact.start()

    def run(self, state: Either, frames: Frames, out: Outputs | None) -> Filtered[Either]:
        done, loglik = 0, 0.0
        if isinstance(state, ExactState):
            if frames.relative_noise is None:
                spectra = self._exact.transform(frames.values)
                suspects = np.flatnonzero(~np.isfinite(spectra[:, 0]))
                gappy = (int(t) for t in suspects if not np.isnan(frames.values[t]).all())
                done = next(gappy, len(frames))
            if done:
                early = _part(out, slice(done))
                exact = self._exact.advance(state, spectra[:done], frames.dts[:done], early)
                state, loglik = exact.state, exact.loglik
            if done == len(frames):
                return Filtered(state, loglik)
            state = self._pixels.take_over(*self._exact.moments(state))
        rest = self._pixels.run(state, frames[done:], _part(out, slice(done, None)))
        return Filtered(rest.state, loglik + rest.loglik)

    def has_one_spread(self, state: Either, frames: Frames) -> bool:
        whole = frames.relative_noise is None and np.isfinite(frames.values.sum())
        return isinstance(state, ExactState) and bool(whole)

    def present(self, state: Either, out: Outputs) -> None:
        self._of(state).present(state, out)

    def forecast(self, state: Either, dts: FloatArray, out: Outputs) -> None:
        self._of(state).forecast(state, dts, out)

    def sample(self, state: Either, dts: FloatArray, rng: np.random.Generator, out: Field) -> None:
        self._of(state).sample(state, dts, rng, out)

    def simulate(self, frames: Frames, rng: np.random.Generator, out: Outputs) -> None:
        self._exact.simulate(frames, rng, out)

    def smooth(self, runs: Sequence[Frames], names: Sequence[str]) -> Iterator[Outputs]:
        exact = all(run.complete for run in runs)
        return (self._exact if exact else self._pixels).smooth(runs, names)

    def store(self, state: Either) -> Stored:
        return self._of(state).store(state)

    def restore(self, stored: Mapping[str, NDArray[np.generic]]) -> Either:
        return (self._exact if "modes" in stored else self._pixels).restore(stored)


def _part(out: Outputs | None, part: slice) -> Outputs | None:
    return out and {name: array[part] for name, array in out.items()}
