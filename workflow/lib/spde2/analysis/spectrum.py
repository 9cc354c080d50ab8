"""A record's power by frequency and wavenumber."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads `signal`, a slow import, only when it is used
import scipy.fft
import xarray as xr

from spde2.data.grid import FloatArray, Grid, time_values


class Spectrum(NamedTuple):
    wavenumbers: FloatArray  # in cycles per unit of length
    frequencies: FloatArray  # in cycles per unit of time
    power: FloatArray  # (wavenumbers, frequencies): the highest over all directions
    total: FloatArray  # by frequency, over all wavenumbers

    @property
    def peak(self) -> float:
        return float(self.frequencies[np.argmax(self.total)])


def of(cube: xr.DataArray) -> Spectrum:
    """The cube must be small enough to hold."""
    values, grid = (cube - cube.mean([cube.dims[0]])).fillna(0).values.real, Grid.of(cube)
    values = values * scipy.signal.windows.tukey(len(cube), 0.1).reshape(-1, *[1] * len(grid.shape))
    padded = [(4 if cube.ndim == 2 else 1) * n for n in grid.shape]
    spectra = scipy.fft.fftn(scipy.fft.rfft(values, axis=0), padded, range(1, cube.ndim))
    squares = np.abs(spectra.reshape(len(spectra), -1).T) ** 2
    axes = (scipy.fft.fftfreq(n, abs(step)) for n, step in zip(padded, grid.spacing, strict=True))
    radius = np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0).ravel()
    width = max(1 / (n * abs(step)) for n, step in zip(padded, grid.spacing, strict=True) if n > 4)
    rings = np.rint(radius / width).astype(int)
    power = np.zeros((rings.max() + 1, len(spectra)))
    np.maximum.at(power, rings, squares)
    frequencies = scipy.fft.rfftfreq(len(cube), float(np.median(np.diff(time_values(cube)))))
    return Spectrum(
        np.arange(len(power), dtype=float) * float(width),
        frequencies,
        power + 1e-300,
        squares.sum(0),
    )
