"""Small matrices on all modes at once, on the plain (rows, M) layout of `models.base`.

The two states that every model has are compiled. A source's row and column are added to them.
"""

from collections.abc import Sequence

import numpy as np

from spde2 import threads
from spde2.data.grid import FloatArray
from spde2.jit import helper, kernel
from spde2.numerics.arrays import (
    Covariance,
    Matrices,
    Power,
    Spectrum,
    System,
)
from spde2.numerics.pointwise import pointwise

_WORTH_A_THREAD = 100_000
# One mode's G, row by row, and its four rows of a covariance.
_Transition = tuple[complex, complex, complex, complex]
_Rows = tuple[float, float, float, float]


def transition(system: System) -> Matrices:
    """G of the first two states, as a complex (2, 2, M) array."""
    return _complex(system[:8]).reshape(2, 2, -1)


def entries(system: System) -> Spectrum:
    """G₁₁, G₁₂, G₂₁ and G₂₂; with a source, also G₁₃, G₂₃ and G₃₃."""
    return np.vstack([_complex(system[:8]), _complex(system[17:21]), system[21:]])


def noise(system: System) -> Covariance:
    """Q"""
    return system[8:17]


def predicted(system: System, cov: Covariance) -> Covariance:
    """G P Gᴴ + Q; of the first two states alone, if that is what `cov` holds."""
    out = np.empty(cov.shape)
    parts = threads.split(cov.shape[1], _WORTH_A_THREAD)
    threads.run(lambda part: _predict(system, cov, out, *part), parts)
    if len(cov) > 4:
        threads.run(lambda part: _predict_source(system, cov, out, *part), parts)
    return out


def shifted(cov: Covariance, factor: Spectrum) -> Covariance:
    """P once the first two states have moved past the source, by `factor` in each mode."""
    out, cross = cov.copy(), factor * _complex(cov[4:8])
    out[4:8:2], out[5:8:2] = cross.real, cross.imag
    return out


def _complex(rows: FloatArray) -> Spectrum:
    return rows[::2] + 1j * rows[1::2]


def updated(
    system: System, cov: Covariance, noise: Power | float, missed: int
) -> tuple[Covariance, Covariance]:
    """P after α is observed with variance `noise`, and what `missed` such updates remove.

    That excess is of the first two states.
    """
    out, excess = np.empty(cov.shape), np.empty(cov[:4].shape)
    noises = np.broadcast_to(noise, cov.shape[1])
    parts = threads.split(cov.shape[1], _WORTH_A_THREAD)
    threads.run(lambda part: _update(system, cov, noises, missed, out, excess, *part), parts)
    if len(cov) > 4:
        (p13, p23), precision = _complex(cov[4:8]), 1 / (cov[0] + noise)
        p23 = p23 - precision * (cov[1] - 1j * cov[2]) * p13
        out[4:6], out[6], out[7] = cov[4:6] * (noise * precision), p23.real, p23.imag
        out[8] = cov[8] - precision * (cov[4] ** 2 + cov[5] ** 2)
    return out, excess


def first_column(cov: Covariance, vector: Spectrum) -> tuple[Spectrum, Spectrum]:
    """P₁₁ and P₂₁ times `vector`, in the vector's precision."""
    return _first_column(vector, *cov[:3])


def source_gain(cov: Covariance, vector: Spectrum) -> Spectrum:
    """P₃₁ times `vector`, likewise."""
    return vector * (cov[4] - 1j * cov[5]).astype(vector.dtype)


@pointwise
def _first_column(
    vector: Spectrum, p11: Power, real: Power, imaginary: Power
) -> tuple[Spectrum, Spectrum]:
    p21 = np.empty_like(vector)
    p21.real, p21.imag = real, -imaginary
    return vector * p11.astype(vector.real.dtype), vector * p21


def move(system: System, mean: Sequence[Spectrum] | Spectrum, factor: Power) -> None:
    """m ← factor · G m, in place, for a pair of spectra."""
    parts = threads.split(len(factor), _WORTH_A_THREAD)
    threads.run(lambda part: _move(system, mean[0], mean[1], factor, *part), parts)


def inflow(system: System, source: Spectrum) -> Spectrum:
    """(2, M): what a source adds to α and to β in the step."""
    return _complex(system[17:21]).astype(source.dtype) * source


def compose(first: System, second: System) -> System:
    """The system of one step after another."""
    g = np.einsum("ijm,jkm->ikm", transition(second), transition(first)).reshape(4, -1)
    out = np.empty_like(first)
    out[0:8:2], out[1:8:2], out[8:17] = g.real, g.imag, predicted(second, noise(first))
    if len(first) > 12:
        column = np.einsum("ijm,jm->im", transition(second), _complex(first[17:21]))
        column += _complex(second[17:21]) * first[21]
        out[17:21:2], out[18:21:2], out[21] = column.real, column.imag, second[21] * first[21]
    return out


def power(system: System, count: int) -> System:
    """The system of `count` steps."""
    if count == 1:
        return system
    even = power(compose(system, system), count // 2)
    return compose(even, system) if count % 2 else even


def root(cov: Covariance) -> Spectrum:
    """(states, states, M): the lower triangle L of P = LLᴴ, also where P is singular."""
    l11 = np.sqrt(np.maximum(cov[0], 0))
    first = np.where(l11 > 0, l11, 1)
    l21 = (cov[1] - 1j * cov[2]) / first
    l22 = np.sqrt(np.maximum(cov[3] - np.abs(l21) ** 2, 0))
    zero = np.zeros_like(l11)
    if len(cov) == 4:
        return np.array([[l11, zero], [l21, l22]])
    p31, p32 = _complex(cov[4:8]).conj()
    l31 = p31 / first
    # Where β is tied to α, what is left of it is rounding.
    l32 = (p32 - l31 * l21.conj()) / np.where(l22**2 > 1e-12 * cov[3], l22, np.inf)
    l33 = np.sqrt(np.maximum(cov[8] - np.abs(l31) ** 2 - np.abs(l32) ** 2, 0))
    return np.array([[l11, zero, zero], [l21, l22, zero], [l31, l32, l33]])


def smoother_gain(system: System, cov: Covariance, ridge: FloatArray) -> Matrices:
    """Rauch-Tung-Striebel's J = P Gᴴ (G P Gᴴ + Q + diag(ridge))⁻¹, as a complex (2, 2, M) array."""
    ahead = predicted(system, cov)
    a, d = ahead[0] + ridge[0], ahead[3] + ridge[1]
    b = ahead[1] + 1j * ahead[2]
    inverse = np.array([[d, -b], [-b.conj(), a]]) / (a * d - np.abs(b) ** 2)
    cross = np.einsum("ijm,kjm->ikm", matrix(cov), transition(system).conj())
    return np.einsum("ijm,jkm->ikm", cross, inverse)


def matrix(cov: Covariance) -> Matrices:
    """P as a complex (2, 2, M) array."""
    off = cov[1] + 1j * cov[2]
    return np.array([[cov[0], off], [off.conj(), cov[3]]])


def sandwich(gain: Matrices, cov: Covariance) -> Covariance:
    """J P Jᴴ"""
    system = np.zeros((12, cov.shape[1]))
    system[0:8:2], system[1:8:2] = gain.real.reshape(4, -1), gain.imag.reshape(4, -1)
    return predicted(system, cov)


@helper
def _entries(s: System, m: int) -> _Transition:
    g11, g12 = complex(s[0, m], s[1, m]), complex(s[2, m], s[3, m])
    return g11, g12, complex(s[4, m], s[5, m]), complex(s[6, m], s[7, m])


@helper
def _carried(g: _Transition, p: _Rows, q: _Rows) -> _Rows:
    """G P Gᴴ + Q, on the four rows of a covariance."""
    p12 = complex(p[1], p[2])
    t11, t12 = g[0] * p[0] + g[1] * p12.conjugate(), g[0] * p12 + g[1] * p[3]
    t21, t22 = g[2] * p[0] + g[3] * p12.conjugate(), g[2] * p12 + g[3] * p[3]
    first = (t11 * g[0].conjugate() + t12 * g[1].conjugate()).real
    off = t11 * g[2].conjugate() + t12 * g[3].conjugate()
    last = (t21 * g[2].conjugate() + t22 * g[3].conjugate()).real
    return first + q[0], off.real + q[1], off.imag + q[2], last + q[3]


@kernel
def _predict(s: System, cov: Covariance, out: Covariance, first: int, last: int) -> None:
    for m in range(np.uint64(first), np.uint64(last)):
        p, q = (cov[0, m], cov[1, m], cov[2, m], cov[3, m]), (s[8, m], s[9, m], s[10, m], s[11, m])
        out[0, m], out[1, m], out[2, m], out[3, m] = _carried(_entries(s, m), p, q)


@kernel
def _predict_source(s: System, cov: Covariance, out: Covariance, first: int, last: int) -> None:
    """With a = G P₃ and u = a + c P₃₃ over the first two states, their P gains a cᴴ + c uᴴ."""
    for m in range(np.uint64(first), np.uint64(last)):
        g, c1, c2 = _entries(s, m), complex(s[17, m], s[18, m]), complex(s[19, m], s[20, m])
        p13, p23 = complex(cov[4, m], cov[5, m]), complex(cov[6, m], cov[7, m])
        a1, a2 = g[0] * p13 + g[1] * p23, g[2] * p13 + g[3] * p23
        u1, u2, kept = a1 + c1 * cov[8, m], a2 + c2 * cov[8, m], s[21, m]
        off = a1 * c2.conjugate() + c1 * u2.conjugate()
        out[0, m] += ((a1 + u1) * c1.conjugate()).real
        out[1, m] += off.real
        out[2, m] += off.imag
        out[3, m] += ((a2 + u2) * c2.conjugate()).real
        out[4, m], out[5, m] = kept * u1.real + s[12, m], kept * u1.imag + s[13, m]
        out[6, m], out[7, m] = kept * u2.real + s[14, m], kept * u2.imag + s[15, m]
        out[8, m] = kept * kept * cov[8, m] + s[16, m]


@kernel
def _update(
    s: System,
    cov: Covariance,
    noise: Power,
    missed: int,
    out: Covariance,
    excess: Covariance,
    first: int,
    last: int,
) -> None:
    for m in range(np.uint64(first), np.uint64(last)):
        p11, real, imaginary = cov[0, m], cov[1, m], cov[2, m]
        precision = 1 / (p11 + noise[m])
        keep, gain = noise[m] * precision, p11 * precision
        taken = (p11 * gain, real * gain, imaginary * gain, (real**2 + imaginary**2) * precision)
        out[0, m], out[1, m], out[2, m] = p11 * keep, real * keep, imaginary * keep
        out[3, m] = cov[3, m] - taken[3]
        g, total = _entries(s, m), taken
        for _ in range(missed - 1):
            total = _carried(g, total, taken)
        excess[0, m], excess[1, m], excess[2, m], excess[3, m] = total


@kernel
def _move(
    s: System, alphas: Spectrum, betas: Spectrum, factor: Power, first: int, last: int
) -> None:
    for m in range(np.uint64(first), np.uint64(last)):
        g, alpha, beta = _entries(s, m), alphas[m] * factor[m], betas[m] * factor[m]
        alphas[m], betas[m] = g[0] * alpha + g[1] * beta, g[2] * alpha + g[3] * beta
