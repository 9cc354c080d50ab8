"""Filling a record's gaps, and a pad that joins its end to its start (Guinness, 2019).

The filled record is periodic, so Whittle's likelihood is exact for it, and the mean of that over
the fills is the objective of an EM step.
"""

import numpy as np
from scipy import fft

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Mask, Spectrum
from spde2.stations.whittle import Bands, inverted

_TOLERANCE = 1e-3  # of a value's own variance given all others, in the mean square
_MOST_STEPS = 150


class Filler:
    """Records are (frames, stations, columns)."""

    def __init__(self, bands: Bands, parts: FloatArray, missing: Mask) -> None:
        self._bands, self._missing = bands, missing[..., None]
        self._covariance = parts[0] + 1j * parts[1]
        self.precision = inverted(parts)[0]

    def weighed(self, records: FloatArray) -> FloatArray:
        """Σ⁻¹ times the records."""
        return self._times(self.precision, records)

    def simulated(self, white: FloatArray) -> FloatArray:
        return self._times(np.linalg.cholesky(self._covariance), white)

    def filled(self, records: FloatArray, guess: FloatArray) -> FloatArray:
        """With the gaps' conditional means:  (Σ⁻¹ z) = 0 there,  by conjugate gradients."""
        z = np.where(self._missing, guess, records)
        residual = -self.weighed(z) * self._missing
        # Each station's own conditional covariance, given the others, is the preconditioner.
        spread = 1 / np.einsum("bii->bi", self.precision).real
        spread = np.repeat(spread, np.diff(self._bands.edges), axis=0)[..., None]
        direction, before = np.zeros_like(z), np.ones(z.shape[2])
        going = np.arange(z.shape[2])  # the columns that have not converged
        for _ in range(_MOST_STEPS):
            scaled = fft.irfft(spread * fft.rfft(residual, axis=0), len(z), axis=0) * self._missing
            size = _inner(residual, scaled)
            if not (left := size > _TOLERANCE * self._missing.sum()).any():
                break
            direction, residual = (
                (scaled + size / before * direction)[..., left],
                residual[..., left],
            )
            going, before = going[left], size[left]
            pushed = self.weighed(direction) * self._missing
            step = before / _inner(direction, pushed)
            z[..., going] += step * direction
            residual -= step * pushed
        return z

    def periodogram(self, records: FloatArray) -> Spectrum:
        """A root of each band's mean, summed over the columns, as (bands, stations, rank)."""
        waves, (_, count, columns) = fft.rfft(records, axis=0, norm="ortho"), records.shape
        rank = min(count, columns * np.diff(self._bands.edges).max())
        roots = np.zeros((len(self._bands.slices), count, rank), complex)
        for root, band in zip(roots, self._bands.slices, strict=True):
            found = np.transpose(np.linalg.qr(np.hstack(list(waves[band])).T, "r"))
            root[:, : found.shape[1]] = found / np.sqrt(band.stop - band.start)
        return roots

    def _times(self, matrices: Spectrum, records: FloatArray) -> FloatArray:
        waves = fft.rfft(records.transpose(0, 2, 1), axis=0)
        for band, matrix in zip(self._bands.slices, matrices, strict=True):
            waves[band] = (waves[band].reshape(-1, len(matrix)) @ matrix.T).reshape(
                waves[band].shape
            )
        return fft.irfft(waves, len(records), axis=0).transpose(0, 2, 1)


def _inner(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.einsum("tik,tik->k", a, b)
