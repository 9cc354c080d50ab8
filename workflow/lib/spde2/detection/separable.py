"""Filters that act along each axis in turn."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spde2.support.jit import kernel

Single = NDArray[np.float32]
Factors = list[sparse.csr_array]  # (centre, pixel) for each axis, in single precision


def apply(factors: Factors, frame: np.ndarray) -> np.ndarray:
    """A single-precision frame, filtered and flattened."""
    for matrix in factors:
        rows = frame.reshape(matrix.shape[1], -1)
        frame = _first_axis(matrix.indptr, matrix.indices, matrix.data, rows)
    return frame.ravel()


@kernel
def _first_axis(
    starts: np.ndarray, pixels: np.ndarray, weights: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """(matrix @ rows)ᵀ, which moves the axis that has been done to the end."""
    out = np.empty((rows.shape[1], len(starts) - 1), np.float32)
    total = np.empty(rows.shape[1], np.float32)
    for centre in range(len(starts) - 1):
        total[:] = 0
        for entry in range(starts[centre], starts[centre + 1]):
            weight, row = weights[entry], rows[pixels[entry]]
            for i in range(len(total)):
                total[i] += weight * row[i]
        for i in range(len(total)):
            out[i, centre] = total[i]
    return out
