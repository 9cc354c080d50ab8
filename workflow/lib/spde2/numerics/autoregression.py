"""Modes with n states: a complex autoregression for each, and its Kalman filter and smoother.

    x(t) = a₁x(t − 1) + … + aₚx(t − p) + ε(t),    Var ε = q

A mode's state is its values at n successive steps, the latest first, so the transition F is a
shift and one new row. Leading axes count the modes. An observation is y = h·state + noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Power
from spde2.support.jit import kernel

# (..., n): a vector for each mode, and (..., n, n): a matrix.
Vectors = NDArray[np.complex128]
Squares = NDArray[np.complex128]


@dataclass(frozen=True)
class Autoregression:
    coefficients: Vectors  # a
    forcing: Power  # q

    def spectrum(self, count: int) -> Power:
        """q / |1 − Σ aⱼe^(−iωj)|² at the `count` frequencies of an FFT, on the last axis."""
        polynomial = np.insert(-self.coefficients, 0, 1, axis=-1)
        return self.forcing[..., None] / np.abs(scipy.fft.fft(polynomial, count)) ** 2

    def continued(self, series: Vectors, length: int) -> Vectors:
        """A series, oldest first, carried on without forcing until it has this length."""
        while series.shape[-1] < length:
            latest = series[..., ::-1][..., : self.coefficients.shape[-1]]
            following = np.sum(self.coefficients[..., : latest.shape[-1]] * latest, -1)
            series = np.concatenate([series, following[..., None]], -1)
        return series


def levinson(autocovariance: Vectors) -> Iterator[Autoregression]:
    """The solutions of the Yule–Walker equations of order 1, 2, …, each of them stable."""
    a, q = autocovariance[..., :0], autocovariance[..., 0].real
    for order in range(1, autocovariance.shape[-1]):
        explained = np.sum(a * autocovariance[..., order - 1 : 0 : -1], -1)
        reflection = ((autocovariance[..., order] - explained) / q)[..., None]
        a = np.concatenate([a - reflection * a[..., ::-1].conj(), reflection], -1)
        q = q * (1 - np.abs(reflection[..., 0]) ** 2)
        yield Autoregression(a, q)


def toeplitz(autocovariance: Vectors) -> Squares:
    """The covariance of the state of a stationary mode."""
    index = np.arange(autocovariance.shape[-1])
    lag = index - index[:, None]
    entries = autocovariance[..., np.abs(lag)]
    return np.where(lag >= 0, entries, entries.conj())


def root(covariance: Squares) -> Squares:
    """The Hermitian square root: it is unique, and conjugate for opposite wavenumbers."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.conj().swapaxes(-1, -2)


def shifted(state: Vectors, a: Vectors) -> Vectors:
    """F·state"""
    latest = np.einsum("...i,...i->...", a, state)
    return np.concatenate([latest[..., None], state[..., :-1]], -1)


def shifted_back(adjoint: Vectors, a: Vectors) -> Vectors:
    """Fᴴ·adjoint"""
    result = a.conj() * adjoint[..., :1]
    result[..., :-1] += adjoint[..., 1:]
    return result


def quadratic(vectors: Vectors, matrices: Squares) -> Power:
    """vᴴAv"""
    return np.sum(vectors.conj() * (matrices @ vectors[..., None])[..., 0], -1).real


def dot(vectors: Vectors, stencils: FloatArray) -> Vectors:
    """h·v for each row h of `stencils`, which becomes the first axis."""
    rows = vectors.reshape(-1, vectors.shape[-1])
    return (stencils.astype(complex) @ rows.T).reshape(-1, *vectors.shape[:-1])


@kernel
def predict_covariance(covariances: Squares, a: Vectors, forcing: Power) -> None:
    """P ← FPFᴴ + Q in place, over (levels, modes). `a` is over modes alone."""
    n = a.shape[1]
    row = np.empty(n, np.complex128)
    for level, mode in np.ndindex(forcing.shape):
        p, corner = covariances[level, mode], forcing[level, mode]
        row[:] = 0
        for i in range(n):
            for j in range(n):
                row[j] += a[mode, i] * p[i, j]
        for j in range(n):
            corner += (row[j] * np.conj(a[mode, j])).real
        for i in range(n - 1, 0, -1):
            for j in range(n - 1):
                p[i, j + 1] = p[i - 1, j]
            p[i, 0] = np.conj(row[i - 1])
        p[0, 1:], p[0, 0] = row[:-1], corner


@kernel
def update_covariance(covariances: Squares, cross: Vectors, precision: Power) -> None:
    """P ← P − (Ph)(Ph)ᴴ/S in place, over (levels, modes), from Ph and 1/S."""
    for level, mode in np.ndindex(precision.shape):
        p, root = covariances[level, mode], cross[level, mode] * np.sqrt(precision[level, mode])
        for i in range(len(root)):
            for j in range(len(root)):
                p[i, j] -= root[i] * np.conj(root[j])


@kernel
def predict_information(information: Squares, a: Vectors) -> None:
    """N ← FᴴNF in place, a step back in time."""
    n = a.shape[1]
    first = np.zeros(n, np.complex128)
    for level, mode in np.ndindex(information.shape[:2]):
        matrix, row = information[level, mode], a[mode]
        first[:-1] = matrix[0, 1:]
        first[-1] = 0
        first += 0.5 * matrix[0, 0].real * row
        for i in range(n):
            for j in range(n):
                later = matrix[i + 1, j + 1] if max(i, j) < n - 1 else 0j
                matrix[i, j] = later + np.conj(row[i]) * first[j] + np.conj(first[i]) * row[j]


@kernel
def update_information(
    information: Squares, cross: Vectors, h: FloatArray, precision: Power
) -> None:
    """N ← hhᵀ/S + (I − Khᵀ)ᴴN(I − Khᵀ) in place,  where K = Ph/S, from Ph and 1/S."""
    n = len(h)
    pulled = np.empty(n, np.complex128)
    for level, mode in np.ndindex(precision.shape):
        matrix, weight = information[level, mode], precision[level, mode]
        gain, middle = cross[level, mode] * weight, weight
        for i in range(n):
            pulled[i] = 0
            for j in range(n):
                pulled[i] += matrix[i, j] * gain[j]
            middle += (np.conj(gain[i]) * pulled[i]).real
        pulled -= 0.5 * middle * h
        for j in range(n):
            if h[j] != 0:
                for i in range(n):
                    matrix[i, j] -= pulled[i] * h[j]
                    matrix[j, i] -= np.conj(pulled[i]) * h[j]
