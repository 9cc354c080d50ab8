"""Small matrices on all modes at once: a system, a covariance, and the Kalman steps between them.

A mode's states are the field α, its rate β and, if the model has sources, the source s. Both
classes hold real (rows, M) arrays, in the order in which models write them and kernels read them,
and give each part a name. The two states that every model has are compiled.
"""

from collections.abc import Sequence

import numpy as np

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Matrices, Power, Spectrum
from spde2.numerics.pointwise import pointwise
from spde2.support import threads
from spde2.support.jit import helper, kernel

_WORTH_A_THREAD = 100_000
# One mode's G, row by row, and its four rows of a covariance.
_Transition = tuple[complex, complex, complex, complex]
_Rows = tuple[float, float, float, float]


class Covariance:
    """Each mode's P. The rows are P₁₁, P₁₂ (real, imaginary), P₂₂; with a source, P₁₃, P₂₃, P₃₃."""

    def __init__(self, rows: FloatArray) -> None:
        self.rows = rows

    @property
    def field(self) -> Power:
        """Var α"""
        return self.rows[0]

    @property
    def rate(self) -> Power:
        """Var β"""
        return self.rows[3]

    @property
    def source(self) -> Power:
        """Var s"""
        return self.rows[8]

    @property
    def field_rate(self) -> Spectrum:
        """E[α β̄]"""
        return _complex(self.rows[1:3])[0]

    @property
    def field_source(self) -> Spectrum:
        """E[α s̄]"""
        return _complex(self.rows[4:6])[0]

    @property
    def rate_source(self) -> Spectrum:
        """E[β s̄]"""
        return _complex(self.rows[6:8])[0]

    @property
    def has_source(self) -> bool:
        return len(self.rows) > 4

    @property
    def pair(self) -> "Covariance":
        """The part that belongs to α and β alone."""
        return Covariance(self.rows[:4])

    @property
    def matrix(self) -> Matrices:
        """The covariance of α and β, as a complex (2, 2, M) array."""
        return np.array([[self.field, self.field_rate], [self.field_rate.conj(), self.rate]])

    def with_source(self, variance: Power) -> "Covariance":
        """The pair's, and a source that is independent of it."""
        return Covariance(np.vstack([self.pair.rows, 0 * self.pair.rows, variance]))

    def scaled(self, factor: float | Spectrum) -> "Covariance":
        """The covariance once α and β, but not the source, are multiplied by `factor`."""
        rows = self.rows.copy()
        rows[:4] *= np.abs(factor) ** 2
        cross = factor * _complex(rows[4:8])
        rows[4:8:2], rows[5:8:2] = cross.real, cross.imag
        return Covariance(rows)

    def shifted(self, factor: Spectrum) -> "Covariance":
        """The covariance once α and β have moved past the source, by a mean phase of `factor`."""
        return Covariance(np.vstack([self.pair.rows, self.scaled(factor).rows[4:]]))

    def root(self) -> Spectrum:
        """(states, states, M): the lower triangle L of P = LLᴴ, also where P is singular."""
        l11 = np.sqrt(np.maximum(self.field, 0))
        pivot, zero = np.where(l11 > 0, l11, 1), np.zeros_like(l11)
        l21 = self.field_rate.conj() / pivot
        l22 = np.sqrt(np.maximum(self.rate - np.abs(l21) ** 2, 0))
        if not self.has_source:
            return np.array([[l11, zero], [l21, l22]])
        l31 = self.field_source.conj() / pivot
        # Where β is tied to α, what is left of it is rounding.
        pivot = np.where(l22**2 > 1e-12 * self.rate, l22, np.inf)
        l32 = (self.rate_source.conj() - l31 * l21.conj()) / pivot
        l33 = np.sqrt(np.maximum(self.source - np.abs(l31) ** 2 - np.abs(l32) ** 2, 0))
        return np.array([[l11, zero, zero], [l21, l22, zero], [l31, l32, l33]])

    def first_column_times(self, vector: Spectrum) -> tuple[Spectrum, Spectrum]:
        """P₁₁ and P₂₁ times `vector`, in the vector's precision."""
        return _first_column(vector, *self.rows[:3])


class System:
    """Each mode's step,  state ← G state + noise of covariance Q.

    The rows are G₁₁, G₁₂, G₂₁ and G₂₂ (real, imaginary), then those of Q as a `Covariance`. With a
    source there follow G₁₃ and G₂₃ (real, imaginary) and G₃₃; the rest of G's third row is zero.
    """

    def __init__(self, rows: FloatArray) -> None:
        self.rows = rows

    @classmethod
    def noiseless(cls, transition: Matrices) -> "System":
        rows = np.zeros((12, transition.shape[-1]))
        rows[0:8:2], rows[1:8:2] = transition.real.reshape(4, -1), transition.imag.reshape(4, -1)
        return cls(rows)

    @property
    def transition(self) -> Matrices:
        """G of α and β, as a complex (2, 2, M) array."""
        return _complex(self.rows[:8]).reshape(2, 2, -1)

    @property
    def noise(self) -> Covariance:
        """Q"""
        return Covariance(self.rows[8:17])

    @property
    def inflow(self) -> Spectrum:
        """(2, M): what a unit source adds to α and to β in the step; empty without a source."""
        return _complex(self.rows[17:21])

    @property
    def persistence(self) -> FloatArray:
        """(1, M): what the source keeps of itself; empty without a source."""
        return self.rows[21:]

    @property
    def pair(self) -> "System":
        """The part that belongs to α and β alone."""
        return System(self.rows[:12])

    def truncated(self, kept: Power) -> "System":
        """The same system, changed in place so that it forgets each mode that is not `kept`."""
        self.rows[:8] *= kept
        return self

    def then(self, second: "System") -> "System":
        """The system of this step followed by another."""
        g = np.einsum("ijm,jkm->ikm", second.transition, self.transition)
        parts = [System.noiseless(g).rows[:8], predicted(second, self.noise).rows]
        if self.noise.has_source:
            column = np.einsum("ijm,jm->im", second.transition, self.inflow)
            column += second.inflow * self.persistence
            parts += [part for entry in column for part in (entry.real, entry.imag)]
            parts.append(second.persistence * self.persistence)
        return System(np.vstack(parts))

    def repeated(self, count: int) -> "System":
        """The system of `count` such steps, by squaring."""
        if count == 1:
            return self
        even = self.then(self).repeated(count // 2)
        return even.then(self) if count % 2 else even

    def move(self, mean: Sequence[Spectrum] | Spectrum, factor: Power) -> None:
        """m ← factor · G m, in place, for the spectra of α and β."""
        parts = threads.split(len(factor), _WORTH_A_THREAD)
        threads.run(lambda part: _move(self.rows, mean[0], mean[1], factor, *part), parts)


def predicted(system: System, cov: Covariance) -> Covariance:
    """G P Gᴴ + Q; of α and β alone, if that is what `cov` holds."""
    out = np.empty(cov.rows.shape)
    parts = threads.split(len(cov.field), _WORTH_A_THREAD)
    threads.run(lambda part: _predict(system.rows, cov.rows, out, *part), parts)
    if cov.has_source:
        threads.run(lambda part: _predict_source(system.rows, cov.rows, out, *part), parts)
    return Covariance(out)


def updated(
    system: System, cov: Covariance, noise: Power | float, missed: int
) -> tuple[Covariance, Covariance]:
    """P after α is observed with variance `noise`, and what `missed` such updates take off it.

    The second is of α and β alone.
    """
    out, excess = np.empty(cov.rows.shape), np.empty(cov.pair.rows.shape)
    arguments = system.rows, cov.rows, np.broadcast_to(noise, cov.field.shape), missed, out, excess
    parts = threads.split(len(cov.field), _WORTH_A_THREAD)
    threads.run(lambda part: _update(*arguments, *part), parts)
    if cov.has_source:
        p13, precision = cov.field_source, 1 / (cov.field + noise)
        p23 = cov.rate_source - precision * cov.field_rate.conj() * p13
        p13, p33 = p13 * (noise * precision), cov.source - precision * np.abs(p13) ** 2
        out[4:] = p13.real, p13.imag, p23.real, p23.imag, p33
    return Covariance(out), Covariance(excess)


def smoother_gain(system: System, cov: Covariance, ridge: FloatArray) -> Matrices:
    """Rauch, Tung and Striebel's J = P Gᴴ (G P Gᴴ + Q + diag(ridge))⁻¹, for α and β."""
    ahead = predicted(system, cov)
    a, b, d = ahead.field + ridge[0], ahead.field_rate, ahead.rate + ridge[1]
    inverse = np.array([[d, -b], [-b.conj(), a]]) / (a * d - np.abs(b) ** 2)
    cross = np.einsum("ijm,kjm->ikm", cov.matrix, system.transition.conj())
    return np.einsum("ijm,jkm->ikm", cross, inverse)


def sandwich(gain: Matrices, cov: Covariance) -> Covariance:
    """J P Jᴴ"""
    return predicted(System.noiseless(gain), cov)


def _complex(rows: FloatArray) -> Spectrum:
    return rows[::2] + 1j * rows[1::2]


@pointwise
def _first_column(
    vector: Spectrum, p11: Power, real: Power, imaginary: Power
) -> tuple[Spectrum, Spectrum]:
    p21 = np.empty_like(vector)
    p21.real, p21.imag = real, -imaginary
    return vector * p11.astype(vector.real.dtype), vector * p21


@helper
def _entries(s: FloatArray, m: int) -> _Transition:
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
def _predict(s: FloatArray, cov: FloatArray, out: FloatArray, first: int, last: int) -> None:
    for m in range(np.uint64(first), np.uint64(last)):
        p, q = (cov[0, m], cov[1, m], cov[2, m], cov[3, m]), (s[8, m], s[9, m], s[10, m], s[11, m])
        out[0, m], out[1, m], out[2, m], out[3, m] = _carried(_entries(s, m), p, q)


@kernel
def _predict_source(s: FloatArray, cov: FloatArray, out: FloatArray, first: int, last: int) -> None:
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
    s: FloatArray,
    cov: FloatArray,
    noise: Power,
    missed: int,
    out: FloatArray,
    excess: FloatArray,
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
    s: FloatArray, alphas: Spectrum, betas: Spectrum, factor: Power, first: int, last: int
) -> None:
    for m in range(np.uint64(first), np.uint64(last)):
        g, alpha, beta = _entries(s, m), alphas[m] * factor[m], betas[m] * factor[m]
        alphas[m], betas[m] = g[0] * alpha + g[1] * beta, g[2] * alpha + g[3] * beta
