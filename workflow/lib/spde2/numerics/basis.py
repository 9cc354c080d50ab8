"""The orthonormal Fourier transform of a window, padded along the axes that do not wrap."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import EllipsisType
from typing import cast

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from spde2.numerics.arrays import Field, Map, Power, SameKind, Spectrum, Wrap
from spde2.numerics.pointwise import pointwise, product
from spde2.support import threads

_BATCH = 1 << 16  # values transformed at once, so that all passes find them in cache
_WORTH_THREADS = 1 << 17
_SINGLE_PRECISION_FROM = 1 << 14  # cells
_MARGIN = (10, 32)  # least and most cells of padding that an axis asks for


def padded_shape(window: tuple[int, ...]) -> tuple[int, ...]:
    """A quarter more cells on each axis, within limits, then the next size that is fast."""
    wanted = [n + min(int(np.clip(n // 4, *_MARGIN)), n + 2) if n > 1 else n for n in window]
    return tuple(scipy.fft.next_fast_len(n, real=True) for n in wanted)


@pointwise
def _multiply(values: Field, factor: Map) -> None:
    values *= factor


@dataclass(frozen=True)
class Basis:
    """Fields are (..., *shape) with the window in the leading corner; spectra are (..., M)."""

    window: tuple[int, ...]
    shape: tuple[int, ...]
    real: bool = True

    @classmethod
    def of(cls, window: tuple[int, ...], periodic: Wrap, real: bool = True) -> "Basis":
        sizes = np.where(periodic, window, padded_shape(window))
        return cls(window, tuple(sizes.tolist()), real)

    @cached_property
    def wraps(self) -> tuple[bool, ...]:
        """For each axis, whether the window's two ends are neighbours."""
        return tuple(n == total for n, total in zip(self.window, self.shape, strict=True))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def precision(self) -> np.dtype[np.floating]:
        """For work on pixels. Its solver's tolerance is far coarser than either precision."""
        return np.dtype("f4" if self.size >= _SINGLE_PRECISION_FROM else "f8")

    @cached_property
    def half_shape(self) -> tuple[int, ...]:
        return (*self.shape[:-1], self.shape[-1] // 2 + 1) if self.real else self.shape

    @cached_property
    def inside(self) -> tuple[EllipsisType | slice, ...]:
        """The index of the window in a field."""
        return (..., *(slice(n) for n in self.window))

    @cached_property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def embed(
        self, values: SameKind, fill: float = 0.0, dtype: DTypeLike | None = None
    ) -> SameKind:
        lead = values.shape[: values.ndim - len(self.shape)]
        out = np.full((*lead, *self.shape), fill, dtype=dtype or values.dtype)
        out[self.inside] = values
        return cast(SameKind, out)

    def forward(self, fields: Field, workers: int | None = None) -> Spectrum:
        transform = scipy.fft.rfftn if self.real else scipy.fft.fftn
        workers = workers or _workers(fields.size)
        spectra = transform(fields, axes=self._axes, norm="ortho", workers=workers)
        return spectra.reshape(*spectra.shape[: -len(self.shape)], -1)

    def inverse(self, spectra: Spectrum, workers: int | None = None) -> Field:
        """May overwrite `spectra`."""
        spectra = spectra.reshape(*spectra.shape[:-1], *self.half_shape)
        workers = workers or _workers(2 * spectra.size)
        options = {"norm": "ortho", "workers": workers, "overwrite_x": True}
        if not self.real:
            return scipy.fft.ifftn(spectra, axes=self._axes, **options)
        # Axis by axis in place: irfftn would first copy its whole input.
        if len(self.shape) > 1:
            spectra = scipy.fft.ifftn(spectra, axes=self._axes[:-1], **options)
        return scipy.fft.irfft(spectra, self.shape[-1], **options)

    def convolve(self, field: Field, symbol: Power) -> Field:
        spectrum = self.forward(field)
        _multiply(spectrum, symbol)
        return self.inverse(spectrum)

    def sandwich(self, field: Field, scale: Map, symbol: Power) -> Field:
        """D C D times a field, for D diagonal on pixels and C on modes."""
        result = self.convolve(product(field, scale), symbol)
        _multiply(result, scale)
        return result

    def each_batch(self, frames: int, work: Callable[[slice, int], None]) -> None:
        """Call work(frames, FFT workers) over `frames` frames, sharing them among threads."""
        batch = max(1, _BATCH // self.size)
        parts = threads.split(frames, max(1, _WORTH_THREADS // self.size))
        workers = 1 if len(parts) > 1 else _workers(self.size)

        def run(part: tuple[int, int]) -> None:
            for start in range(*part, batch):
                work(slice(start, min(start + batch, part[1])), workers)

        threads.run(run, parts)

    def forward_frames(self, values: Field, out: Spectrum | None = None) -> Spectrum:
        """`forward` on many frames, in double precision whatever their type."""
        if out is None:
            out = np.empty((len(values), math.prod(self.half_shape)), complex)
        dtype = float if self.real else complex

        def work(part: slice, workers: int) -> None:
            out[part] = self.forward(np.asarray(values[part], dtype), workers)

        self.each_batch(len(values), work)
        return out


def _workers(values: int) -> int:
    return threads.count() if values >= _WORTH_THREADS else 1
