"""The exact filter and smoother, for a periodic window whose frames are complete or empty."""

import copy
from functools import lru_cache
from typing import Any

import numpy as np

from spde2 import threads
from spde2.data.grid import FloatArray
from spde2.models.spectral import Spectral
from spde2.numerics import kalman

Arrays = dict[str, Any]
_WORTH_A_THREAD = 30_000  # modes × frames


class ExactFilter:
    """Every mode filtered on its own. It works in the cube's own units."""

    def __init__(self, spectral: Spectral) -> None:
        self.spectral, self.basis = spectral, spectral.basis
        self._noise = kalman.to_blocks(spectral.noise[None], 1.0)
        self._weight = kalman.to_blocks(spectral.modes.weight[None])
        self._count = spectral.modes.weight.sum()
        self._offset = spectral.fitted.mean * np.sqrt(self.basis.size)
        turn = 2 * np.pi if self.basis.real else np.pi
        self._constant = self._count * spectral.total(np.log(turn * spectral.noise))
        self._systems = lru_cache(2)(self._stack)
        self._scratch = np.empty(0, complex)
        self.state = np.zeros((len(self._noise), 8 * kalman.LANES))

    def copy(self) -> "ExactFilter":
        twin = copy.copy(self)
        twin.state, twin._scratch = self.state.copy(), np.empty(0, complex)
        return twin

    def rows(self) -> FloatArray:
        """The state as (8, M)."""
        return kalman.from_blocks(self.state, len(self.spectral.modes))

    def transform(self, values: Any) -> Any:
        """The frames' spectra, valid until the next call. NaN in a frame fills its spectrum."""
        spectra = self.basis.forward_frames(values, self._buffers(len(values))[3])
        spectra[:, 0] -= self._offset
        return spectra

    def advance(self, spectra: Any, dts: FloatArray, keep: bool) -> tuple[float, Any, FloatArray]:
        """Filter the frames. Returns their log-likelihood and, if `keep`, what `render` takes."""
        steps, seen = len(dts), self._blank_to_zero(spectra)
        means = self._buffers(steps)[:3] if keep else np.empty((0, 0, 0), complex)
        totals = np.zeros((len(self.state), steps + 1, 3))
        systems, which = self._plan(dts)
        inputs = (systems, self._noise, self._weight, which, seen, spectra)
        self._share(kalman.run_filter, steps, *inputs, self.state, means, totals)
        sums = totals.sum(axis=0)
        loglik = -0.5 * (sums[-1, 0] + sums[-1, 1] + seen.sum() * self._constant)
        if keep:
            means[2, seen == 0] = np.nan
        return float(loglik), means, sums[:-1] / self._count

    def smooth(self, spectra: Any, dts: FloatArray, later: FloatArray, out: Arrays) -> None:
        """Smooth the frames that follow the present state, given `later` ones' (λ, Λ)."""
        steps, seen = len(dts), self._blank_to_zero(spectra)
        means, totals = self._buffers(steps)[:2], np.zeros((len(self.state), steps, 2))
        systems, which = self._plan(dts)
        inputs = (systems, self._noise, self._weight, which, seen, spectra)
        self._share(kalman.run_smoother, steps, *inputs, self.state, later, means, totals)
        self.render(means, totals.sum(axis=0) / self._count, out)

    def render(self, means: Any, variances: FloatArray, out: Arrays) -> None:
        """Fill those of field, rate, innovation and their `_sd` that `out` has; uses up `means`."""
        step = self.spectral.scales.step
        spread = np.sqrt(np.maximum(variances, 0)).reshape(
            *variances.shape, *[1] * len(self.basis.shape)
        )

        def work(part: slice, workers: int) -> None:
            for row, name in enumerate(("field", "rate", "innovation")):
                factor = 1 / step if name == "rate" else 1.0
                if name in out:
                    if name == "field":
                        means[row, part, 0] += self._offset
                    fields = self.basis.inverse(means[row, part], workers)
                    np.multiply(fields, factor, out=out[name][part])
                if f"{name}_sd" in out:
                    out[f"{name}_sd"][part] = factor * spread[part, row]

        self.basis.each_batch(len(variances), work)

    def _buffers(self, steps: int) -> Any:
        size = 4 * steps * len(self.spectral.modes)
        if self._scratch.size < size:
            self._scratch = np.empty(size, complex)
        return self._scratch[:size].reshape(4, steps, -1)

    def _plan(self, dts: FloatArray) -> tuple[FloatArray, Any]:
        distinct, which = np.unique(dts, return_inverse=True)
        return self._systems(tuple(distinct)), which

    def _stack(self, dts: tuple[float, ...]) -> FloatArray:
        return kalman.to_blocks(np.array([self.spectral.system(dt) for dt in dts]))

    def _share(self, kernel: Any, steps: int, *arguments: Any) -> None:
        parts = threads.split(len(self.state), _WORTH_A_THREAD // (steps * kalman.LANES) + 1)
        threads.run(lambda part: kernel(*arguments, *part), parts)

    @staticmethod
    def _blank_to_zero(spectra: Any) -> FloatArray:
        seen = np.isfinite(spectra[:, 0])
        spectra[~seen] = 0
        return seen.astype(float)
