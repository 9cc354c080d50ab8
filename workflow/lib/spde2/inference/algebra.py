"""2×2 algebra on all modes at once, on the plain (rows, M) layout of `models.base`.

A covariance is a system's last four rows: P₁₁, P₁₂ (real, imaginary), P₂₂.
"""

from typing import Any

import numpy as np

from spde2 import threads
from spde2.data.grid import FloatArray
from spde2.jit import kernel

_WORTH_A_THREAD = 100_000


def transition(system: FloatArray) -> Any:
    """G as a complex (2, 2, M) array."""
    return (system[0:8:2] + 1j * system[1:8:2]).reshape(2, 2, -1)


def predicted(system: FloatArray, cov: FloatArray) -> FloatArray:
    """G P Gᴴ + Q"""
    out = np.empty(cov.shape)
    parts = threads.split(cov.shape[1], _WORTH_A_THREAD)
    threads.run(lambda part: _predict(system, cov, out, *part), parts)
    return out


def updated(cov: FloatArray, noise: FloatArray) -> FloatArray:
    """P after α has been observed with variance `noise`."""
    precision = 1 / (cov[0] + noise)
    out = cov * (noise * precision)
    out[3] = cov[3] - (cov[1] ** 2 + cov[2] ** 2) * precision
    return out


def first_column(cov: FloatArray, vector: Any) -> Any:
    """(2, M): P₁ times `vector`, in the vector's precision."""
    out = np.empty((2, len(vector)), vector.dtype)
    out[0], out[1].real, out[1].imag = cov[0], cov[1], -cov[2]
    out *= vector
    return out


def move(system: FloatArray, mean: Any, factor: FloatArray) -> None:
    """m ← factor · G m, in place, for a complex (2, M) `mean`."""
    parts = threads.split(mean.shape[1], _WORTH_A_THREAD)
    threads.run(lambda part: _move(system, mean, factor, *part), parts)


def compose(first: FloatArray, second: FloatArray) -> FloatArray:
    """The system of one step after another."""
    g = np.einsum("ijm,jkm->ikm", transition(second), transition(first)).reshape(4, -1)
    out = np.empty_like(first)
    out[0:8:2], out[1:8:2], out[8:] = g.real, g.imag, predicted(second, first[8:])
    return out


def power(system: FloatArray, count: int) -> FloatArray:
    """The system of `count` steps."""
    if count == 1:
        return system
    even = power(compose(system, system), count // 2)
    return compose(even, system) if count % 2 else even


def root(cov: FloatArray) -> tuple[FloatArray, Any, FloatArray]:
    """L₁₁, L₂₁, L₂₂ of P = LLᴴ, also where P is singular."""
    l11 = np.sqrt(np.maximum(cov[0], 0))
    l21 = (cov[1] - 1j * cov[2]) / np.where(l11 > 0, l11, 1)
    return l11, l21, np.sqrt(np.maximum(cov[3] - np.abs(l21) ** 2, 0))


def smoother_gain(system: FloatArray, cov: FloatArray, ridge: FloatArray) -> Any:
    """Rauch-Tung-Striebel's J = P Gᴴ (G P Gᴴ + Q + diag(ridge))⁻¹, as a complex (2, 2, M) array."""
    ahead = predicted(system, cov)
    a, d = ahead[0] + ridge[0], ahead[3] + ridge[1]
    b = ahead[1] + 1j * ahead[2]
    inverse = np.array([[d, -b], [-b.conj(), a]]) / (a * d - np.abs(b) ** 2)
    cross = np.einsum("ijm,kjm->ikm", matrix(cov), transition(system).conj())
    return np.einsum("ijm,jkm->ikm", cross, inverse)


def matrix(cov: FloatArray) -> Any:
    """P as a complex (2, 2, M) array."""
    off = cov[1] + 1j * cov[2]
    return np.array([[cov[0], off], [off.conj(), cov[3]]])


def sandwich(gain: Any, cov: FloatArray) -> FloatArray:
    """J P Jᴴ"""
    system = np.zeros((12, cov.shape[1]))
    system[0:8:2], system[1:8:2] = gain.real.reshape(4, -1), gain.imag.reshape(4, -1)
    return predicted(system, cov)


@kernel
def _predict(s: Any, cov: Any, out: Any, first: int, last: int) -> None:
    for m in range(first, last):
        g11, g12 = complex(s[0, m], s[1, m]), complex(s[2, m], s[3, m])
        g21, g22 = complex(s[4, m], s[5, m]), complex(s[6, m], s[7, m])
        p11, p12, p22 = cov[0, m], complex(cov[1, m], cov[2, m]), cov[3, m]
        t11, t12 = g11 * p11 + g12 * p12.conjugate(), g11 * p12 + g12 * p22
        t21, t22 = g21 * p11 + g22 * p12.conjugate(), g21 * p12 + g22 * p22
        off = t11 * g21.conjugate() + t12 * g22.conjugate()
        out[0, m] = (t11 * g11.conjugate() + t12 * g12.conjugate()).real + s[8, m]
        out[1, m], out[2, m] = off.real + s[9, m], off.imag + s[10, m]
        out[3, m] = (t21 * g21.conjugate() + t22 * g22.conjugate()).real + s[11, m]


@kernel
def _move(s: Any, mean: Any, factor: Any, first: int, last: int) -> None:
    for m in range(first, last):
        alpha, beta = mean[0, m] * factor[m], mean[1, m] * factor[m]
        mean[0, m] = complex(s[0, m], s[1, m]) * alpha + complex(s[2, m], s[3, m]) * beta
        mean[1, m] = complex(s[4, m], s[5, m]) * alpha + complex(s[6, m], s[7, m]) * beta
