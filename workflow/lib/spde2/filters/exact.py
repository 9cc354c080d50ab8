"""The exact filter and smoother, for a periodic window whose frames are complete or empty."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from spde2.data.grid import FloatArray
from spde2.filters import sampling
from spde2.filters.protocol import Filtered, Frames, Outputs, Stored, allocate
from spde2.models.spectral import Spectral
from spde2.numerics import kalman
from spde2.numerics.algebra import Covariance
from spde2.numerics.arrays import Field, Spectrum
from spde2.numerics.spill import Spill
from spde2.support import threads

_WORTH_A_THREAD = 30_000  # modes × frames
_VARIABLES = ("field", "rate", "innovation", "source")  # as the kernels give them


@dataclass(frozen=True)
class ExactState:
    """Every mode's mean and covariance, in the blocks that `kalman`'s kernels work on."""

    blocks: FloatArray


class ExactFilter:
    """Every mode filtered on its own. It works in the cube's own units."""

    def __init__(self, spectral: Spectral) -> None:
        self.spectral, self.basis = spectral, spectral.basis
        self._states = 3 if spectral.sources else 2
        self._variables = _VARIABLES[: self._states + 1]
        self._noise = kalman.to_blocks(spectral.noise[None], 1.0)
        self._weight = kalman.to_blocks(spectral.modes.weight[None])
        self._count = spectral.modes.weight.sum()
        self._offset = spectral.fitted.mean * np.sqrt(self.basis.size)
        turn = 2 * np.pi if self.basis.real else np.pi
        self._constant = self._count * spectral.total(np.log(turn * spectral.noise))
        self._systems = lru_cache(2)(self._stack)
        self._scratch: Spectrum = np.empty(0, complex)

    def start(self) -> ExactState:
        rows = self._states * (2 + self._states)
        return ExactState(np.zeros((len(self._noise), rows * kalman.LANES)))

    def run(self, state: ExactState, frames: Frames, out: Outputs | None) -> Filtered[ExactState]:
        return self.advance(state, self.transform(frames.values), frames.dts, out)

    def has_one_spread(self, state: ExactState, frames: Frames) -> bool:
        return True

    def present(self, state: ExactState, out: Outputs) -> None:
        means, cov = self.moments(state)
        spectra = [cov.field, cov.rate]
        if self.spectral.sources:
            means = np.array([means[0], means[1] + means[2], 0 * means[0], means[2]])
            spectra = [
                cov.field,
                cov.rate + 2 * cov.rate_source.real + cov.source,
                0 * cov.field,
                cov.source,
            ]
        self._render(means[:, None], np.array([list(map(self.spectral.total, spectra))]), out)

    def forecast(self, state: ExactState, dts: FloatArray, out: Outputs) -> None:
        """A forecast is the filter through empty frames."""
        state = ExactState(state.blocks.copy())
        named = {name.replace("obs", "innovation"): array for name, array in out.items()}
        for t in range(len(dts)):
            empty = np.full((1, len(self.spectral.modes)), np.nan, complex)
            one = {name: array[t : t + 1] for name, array in named.items()}
            state = self.advance(state, empty, dts[t : t + 1], one).state

    def sample(
        self, state: ExactState, dts: FloatArray, rng: np.random.Generator, out: Field
    ) -> None:
        forecast = allocate(("field", "field_sd"), out.shape[1:], self.basis.real)
        self.forecast(state, dts, forecast)
        sampling.around(forecast, self.spectral, self.moments(state)[1], dts, rng, out)

    def simulate(self, frames: Frames, rng: np.random.Generator, out: Outputs) -> None:
        sampling.simulate(self.spectral, frames.dts, rng, out)

    def smooth(self, runs: Sequence[Frames], names: Sequence[str]) -> Iterator[Outputs]:
        """Only the state before each run is kept; the rest is computed again on the way back."""
        state = self.start()
        with Spill[ExactState]() as starts:
            for frames in runs:
                starts.push(ExactState(state.blocks.copy()))
                state = self.run(state, frames, {}).state
            later = np.zeros_like(state.blocks)  # Bryson and Frazier's (λ, Λ)
            for frames in reversed(runs):
                out = allocate(names, frames.values.shape, self.basis.real)
                spectra, steps = self.transform(frames.values), len(frames)
                means = self._buffers(steps)[: 4 if self.spectral.sources else 2]
                totals = np.zeros((len(later), steps, len(means)))
                arrays = (starts.pop().blocks, later, means, totals)
                self._launch(kalman.run_smoother, spectra, frames.dts, *arrays)
                self._render(means, totals.sum(axis=0) / self._count, out)
                yield out

    def store(self, state: ExactState) -> Stored:
        return {"modes": kalman.from_blocks(state.blocks, len(self.spectral.modes)).copy()}

    def restore(self, stored: Mapping[str, NDArray[np.generic]]) -> ExactState:
        return ExactState(kalman.to_blocks(np.asarray(stored["modes"], float)))

    def moments(self, state: ExactState) -> tuple[Spectrum, Covariance]:
        """The means of α, β and any source, and their covariance."""
        rows = kalman.from_blocks(state.blocks, len(self.spectral.modes))
        means, cov = np.split(rows, [2 * self._states])
        return means[::2] + 1j * means[1::2], Covariance(cov)

    def transform(self, values: Field) -> Spectrum:
        """The frames' spectra, valid until the next call. NaN in a frame fills its spectrum."""
        spectra = self.basis.forward_frames(values, self._buffers(len(values))[-1])
        spectra[:, 0] -= self._offset
        return spectra

    def advance(
        self, state: ExactState, spectra: Spectrum, dts: FloatArray, out: Outputs | None
    ) -> Filtered[ExactState]:
        """Filter frames that `transform` has already turned into spectra."""
        steps = len(dts)
        means = self._buffers(steps)[:-1] if out else np.empty((0, 0, 0), complex)
        totals = np.zeros((len(state.blocks), steps + 1, len(self._variables)))
        seen = self._launch(kalman.run_filter, spectra, dts, state.blocks, means, totals)
        sums = totals.sum(axis=0)
        if out:
            means[2, seen == 0] = np.nan
            self._render(means, sums[:-1] / self._count, out)
        loglik = -0.5 * (sums[-1, 0] + sums[-1, 1] + seen.sum() * self._constant)
        return Filtered(state, float(loglik))

    def _render(self, means: Spectrum, variances: FloatArray, out: Outputs) -> None:
        """Fill those of the variables and their `_sd` that `out` has; uses up `means`."""
        step = self.spectral.scales.step
        spread = np.sqrt(np.maximum(variances, 0)).reshape(
            *variances.shape, *[1] * len(self.basis.shape)
        )

        def work(part: slice, workers: int) -> None:
            for row, name in enumerate(self._variables):
                factor = 1 / step if name in ("rate", "source") else 1.0
                if name in out:
                    if name == "field":
                        means[row, part, 0] += self._offset
                    fields = self.basis.inverse(means[row, part], workers)
                    np.multiply(fields, factor, out=out[name][part])
                if f"{name}_sd" in out:
                    out[f"{name}_sd"][part] = factor * spread[part, row]

        self.basis.each_batch(len(variances), work)

    def _buffers(self, steps: int) -> Spectrum:
        """One for each variable, then one for the frames."""
        size = (len(self._variables) + 1) * steps * len(self.spectral.modes)
        if self._scratch.size < size:
            self._scratch = np.empty(size, complex)
        return self._scratch[:size].reshape(-1, steps, len(self.spectral.modes))

    def _stack(self, dts: tuple[float, ...]) -> FloatArray:
        return kalman.to_blocks(np.array([self.spectral.system(dt).rows for dt in dts]))

    def _launch(
        self,
        kernel: Callable[..., None],
        spectra: Spectrum,
        dts: FloatArray,
        *arrays: FloatArray | Spectrum,
    ) -> FloatArray:
        """Share the blocks among threads. Returns 1 for each frame with data, else 0."""
        present = np.isfinite(spectra[:, 0])
        spectra[~present] = 0
        seen, (distinct, which) = present.astype(float), np.unique(dts, return_inverse=True)
        inputs = (self._systems(tuple(distinct)), self._noise, self._weight, which, seen, spectra)
        parts = threads.split(len(self._noise), _WORTH_A_THREAD // (len(dts) * kalman.LANES) + 1)
        threads.run(
            lambda part: kernel(self.spectral.sources or None, *inputs, *arrays, *part), parts
        )
        return seen
