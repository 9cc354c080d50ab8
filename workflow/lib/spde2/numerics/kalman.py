"""The Kalman filter of one Fourier mode, its adjoint and its smoother, compiled.

    predict   m ← G m,  P ← G P Gᴴ + Q
    update    S = P₁₁ + r,  v = y − m₁,  m ← m + P₁ v/S,  P ← P − P₁P₁ᴴ/S    (P₁: first column)

A mode has two states, and a third if the model has sources. Every kernel takes `third`, which is
True or None. Numba compiles one version for each, and the one for None holds no trace of a source.

Modes go in blocks of `LANES`. A block's numbers sit in flat arrays, one row of `LANES` after
another, so that every inner loop has fixed offsets and compiles to vector instructions, and the
block stays in cache while all frames pass. Blocks do not depend on the number of threads.

A state's rows are its means (real, imaginary) and then those of an `algebra.Covariance`. A system's
are those of an `algebra.System`. `seen[t]` is 1 for a frame with data and 0 for one without.
"""

from typing import NamedTuple

import numpy as np

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Indices, Spectrum
from spde2.support.jit import helper, kernel

LANES = 32
_LOG_EVERY = 8  # r/S is multiplied up over this many frames for each logarithm taken
_SPAN = 16  # blocks that the filter takes frame by frame, to read long runs of each spectrum
_NOISE, _INFLOW, _KEPT = 8, 17, 21  # the rows of a system at which Q, G₁₃ and G₃₃ begin


class Pair(NamedTuple):
    """The moments of the first two states, or their adjoints."""

    m1: complex
    m2: complex
    p11: float
    p12: complex
    p22: float


class Third(NamedTuple):
    """What a source adds to them."""

    m3: complex
    p13: complex
    p23: complex
    p33: float


class Innovation(NamedTuple):
    v: complex
    precision: float  # 1/S, or 0 in a frame without data
    keep: float  # r/S, or 1


_Mode = tuple[Pair, Third | None]
_Matrix = tuple[complex, complex, complex, complex]  # 2×2, row by row
_Vector = tuple[complex, complex, complex]


def to_blocks(rows: FloatArray, fill: float = 0.0) -> FloatArray:
    """(..., R, M) → (blocks, ..., R · LANES)"""
    *lead, size = rows.shape
    count = -(-size // LANES)
    padded = np.full((*lead, count * LANES), fill)
    padded[..., :size] = rows
    blocks = np.moveaxis(padded.reshape(*lead, count, LANES), -2, 0)
    return np.ascontiguousarray(blocks).reshape(count, *lead[:-1], -1)


def from_blocks(blocks: FloatArray, size: int) -> FloatArray:
    """The inverse of `to_blocks`."""
    rows = np.moveaxis(blocks.reshape(*blocks.shape[:-1], -1, LANES), 0, -2)
    return rows.reshape(*rows.shape[:-2], -1)[..., :size]


@helper
def _get(rows: FloatArray, row: int, j: int) -> complex:
    return complex(rows[row * LANES + j], rows[(row + 1) * LANES + j])


@helper
def _put(rows: FloatArray, row: int, j: int, value: complex) -> None:
    rows[row * LANES + j] = value.real
    rows[(row + 1) * LANES + j] = value.imag


@helper
def _add(rows: FloatArray, row: int, j: int, value: complex) -> None:
    _put(rows, row, j, _get(rows, row, j) + value)


@helper
def _scale(x: float, z: complex) -> complex:
    # Numba would make x complex first, and multiply by its zero.
    return complex(x * z.real, x * z.imag)


@helper
def _dot(u: complex, v: complex) -> float:
    """Re(ū v)"""
    return u.real * v.real + u.imag * v.imag


@helper
def _size(third: bool | None) -> int:
    """The length of a block's state."""
    return (8 if third is None else 15) * LANES


@helper
def _load(rows: FloatArray, j: int, third: bool | None) -> _Mode:
    at = 4 if third is None else 6
    p11, p12, p22 = rows[at * LANES + j], _get(rows, at + 1, j), rows[(at + 3) * LANES + j]
    x = Pair(_get(rows, 0, j), _get(rows, 2, j), p11, p12, p22)
    if third is None:
        return x, None
    return x, Third(_get(rows, 4, j), _get(rows, 10, j), _get(rows, 12, j), rows[14 * LANES + j])


@helper
def _store(rows: FloatArray, j: int, x: Pair, s: Third | None) -> None:
    at = 4 if s is None else 6
    _put(rows, 0, j, x.m1)
    _put(rows, 2, j, x.m2)
    _put(rows, at + 1, j, x.p12)
    rows[at * LANES + j], rows[(at + 3) * LANES + j] = x.p11, x.p22
    if s is not None:
        _put(rows, 4, j, s.m3)
        _put(rows, 10, j, s.p13)
        _put(rows, 12, j, s.p23)
        rows[14 * LANES + j] = s.p33


@helper
def _transition(system: FloatArray, j: int) -> _Matrix:
    return _get(system, 0, j), _get(system, 2, j), _get(system, 4, j), _get(system, 6, j)


@helper
def _inflow(system: FloatArray, j: int) -> tuple[complex, complex, float]:
    """G's third column, (c, k)."""
    return _get(system, _INFLOW, j), _get(system, _INFLOW + 2, j), system[_KEPT * LANES + j]


@helper
def _adjoint(g: _Matrix) -> _Matrix:
    return g[0].conjugate(), g[2].conjugate(), g[1].conjugate(), g[3].conjugate()


@helper
def _times_covariance(g: _Matrix, x: Pair) -> _Matrix:
    """G P"""
    p21 = x.p12.conjugate()
    top = (_scale(x.p11, g[0]) + g[1] * p21, g[0] * x.p12 + _scale(x.p22, g[1]))
    return top[0], top[1], _scale(x.p11, g[2]) + g[3] * p21, g[2] * x.p12 + _scale(x.p22, g[3])


@helper
def _covariance_times(x: Pair, s: Third | None, w: _Vector) -> _Vector:
    """P w"""
    z1, z2 = _scale(x.p11, w[0]) + x.p12 * w[1], x.p12.conjugate() * w[0] + _scale(x.p22, w[1])
    if s is None:
        return z1, z2, 0j
    z3 = s.p13.conjugate() * w[0] + s.p23.conjugate() * w[1] + _scale(s.p33, w[2])
    return z1 + s.p13 * w[2], z2 + s.p23 * w[2], z3


@helper
def _forms(x: Pair, s: Third | None, w: _Vector) -> tuple[complex, float]:
    """(wᴴ m, wᴴ P w)"""
    z = _covariance_times(x, s, w)
    mean = w[0].conjugate() * x.m1 + w[1].conjugate() * x.m2
    variance = _dot(w[0], z[0]) + _dot(w[1], z[1])
    if s is None:
        return mean, variance
    return mean + w[2].conjugate() * s.m3, variance + _dot(w[2], z[2])


@helper
def _first_column(x: Pair, s: Third | None) -> _Vector:
    if s is None:
        return complex(x.p11), x.p12.conjugate(), 0j
    return complex(x.p11), x.p12.conjugate(), s.p13.conjugate()


@helper
def _carry(g: _Matrix, x: Pair) -> Pair:
    """(G m, G P Gᴴ)"""
    t = _times_covariance(g, x)
    return Pair(
        g[0] * x.m1 + g[1] * x.m2,
        g[2] * x.m1 + g[3] * x.m2,
        _dot(t[0], g[0]) + _dot(t[1], g[1]),
        t[0] * g[2].conjugate() + t[1] * g[3].conjugate(),
        _dot(t[2], g[2]) + _dot(t[3], g[3]),
    )


@helper
def _predict(system: FloatArray, j: int, x: Pair, s: Third | None) -> _Mode:
    """(G m, G P Gᴴ + Q).  With a = G P₃ and u = a + c P₃₃, a source adds  a cᴴ + c uᴴ  to P."""
    g = _transition(system, j)
    m1, m2, p11, p12, p22 = _carry(g, x)
    p11, p22 = p11 + system[_NOISE * LANES + j], p22 + system[(_NOISE + 3) * LANES + j]
    p12 += _get(system, _NOISE + 1, j)
    if s is None:
        return Pair(m1, m2, p11, p12, p22), None
    c1, c2, k = _inflow(system, j)
    a1, a2 = g[0] * s.p13 + g[1] * s.p23, g[2] * s.p13 + g[3] * s.p23
    u1, u2 = a1 + _scale(s.p33, c1), a2 + _scale(s.p33, c2)
    p11, p22 = p11 + _dot(a1 + u1, c1), p22 + _dot(a2 + u2, c2)
    p12 += a1 * c2.conjugate() + c1 * u2.conjugate()
    return Pair(m1 + c1 * s.m3, m2 + c2 * s.m3, p11, p12, p22), Third(
        _scale(k, s.m3),
        _scale(k, u1) + _get(system, _NOISE + 4, j),
        _scale(k, u2) + _get(system, _NOISE + 6, j),
        k * k * s.p33 + system[(_NOISE + 8) * LANES + j],
    )


@helper
def _carry_back(system: FloatArray, j: int, bar: Pair, bar3: Third | None) -> _Mode:
    """(Gᴴ λ, Gᴴ Λ G)"""
    g = _adjoint(_transition(system, j))
    if bar3 is None:
        return _carry(g, bar), None
    c1, c2, k = _inflow(system, j)
    z = _covariance_times(bar, bar3, (c1, c2, complex(k)))
    m3, p33 = _forms(bar, bar3, (c1, c2, complex(k)))
    return _carry(g, bar), Third(m3, g[0] * z[0] + g[1] * z[1], g[2] * z[0] + g[3] * z[1], p33)


@helper
def _compare(x: Pair, y: complex, r: float, seen: float) -> Innovation:
    precision = seen / (x.p11 + r)
    return Innovation(y - x.m1, precision, r * precision + (1.0 - seen))


@helper
def _update(x: Pair, s: Third | None, e: Innovation) -> _Mode:
    """(m + P₁ v/S,  P − P₁P₁ᴴ/S)"""
    u, p21 = _scale(e.precision, e.v), x.p12.conjugate()
    p22 = x.p22 - _dot(p21, p21) * e.precision
    new = Pair(x.m1 + _scale(x.p11, u), x.m2 + p21 * u, x.p11 * e.keep, _scale(e.keep, x.p12), p22)
    if s is None:
        return new, None
    p23, p33 = s.p23 - _scale(e.precision, p21 * s.p13), s.p33 - _dot(s.p13, s.p13) * e.precision
    return new, Third(s.m3 + s.p13.conjugate() * u, _scale(e.keep, s.p13), p23, p33)


@helper
def _step(
    system: FloatArray, j: int, x: Pair, s: Third | None, y: complex, r: float, seen: float
) -> tuple[_Mode, Innovation, float]:
    """Predict, then update. The last result is S."""
    prior, source = _predict(system, j, x, s)
    e = _compare(prior, y, r, seen)
    return _update(prior, source, e), e, prior.p11 + r


@helper
def _tally(sums: FloatArray, j: int, e: Innovation) -> None:
    """Rows of `sums`: Σ|v|²/S, Σ log(S/r), and the product of r/S since the last logarithm."""
    sums[j] += _dot(e.v, e.v) * e.precision
    sums[2 * LANES + j] *= e.keep


@helper
def _take_logs(sums: FloatArray, t: int, steps: int) -> None:
    if t % _LOG_EVERY == _LOG_EVERY - 1 or t == steps - 1:
        for j in range(LANES):
            sums[LANES + j] -= np.log(sums[2 * LANES + j])
            sums[2 * LANES + j] = 1.0


@helper
def _read_out(x: Pair, s: Third | None, out: FloatArray, j: int) -> None:
    """The mean and variance of α, of the rate β + s, and of s, in three rows each."""
    _put_estimate(out, 0, j, x.m1, x.p11)
    if s is None:
        _put_estimate(out, 1, j, x.m2, x.p22)
    else:
        _put_estimate(out, 1, j, x.m2 + s.m3, x.p22 + 2 * s.p23.real + s.p33)
        _put_estimate(out, 3, j, s.m3, s.p33)


@helper
def _put_estimate(out: FloatArray, variable: int, j: int, mean: complex, variance: float) -> None:
    _put(out, 3 * variable, j, mean)
    out[(3 * variable + 2) * LANES + j] = variance


@helper
def _report(
    out: FloatArray, weight: FloatArray, means: Spectrum, t: int, start: int, totals: FloatArray
) -> None:
    """Copy each variable's means into its spectrum, and sum its variances over the block."""
    for variable in range(len(means)):
        rows, spectrum, total = out[3 * variable * LANES :], means[variable, t, start:], 0.0
        for j in range(min(LANES, len(spectrum))):
            spectrum[j] = _get(rows, 0, j)
        for j in range(LANES):
            total += weight[j] * rows[2 * LANES + j]
        totals[variable] = total


@kernel
def run_filter(
    third: bool | None,
    systems: FloatArray,  # (blocks, K, rows·LANES)
    noise: FloatArray,  # (blocks, LANES)
    weight: FloatArray,  # (blocks, LANES)
    which: Indices,  # (T,) the system that leads to each frame
    seen: FloatArray,  # (T,)
    data: Spectrum,  # (T, M)
    state: FloatArray,  # (blocks, rows·LANES), advanced in place
    means: Spectrum,  # out (variables, T, M): α, β + s, v and any s; or empty
    totals: FloatArray,  # out (blocks, T + 1, variables): variances; last, Σ|v|²/S and Σ log(S/r)
    first: int,
    last: int,
) -> None:
    """Filter the blocks from `first` to `last`."""
    steps, size = data.shape
    out, all_sums = np.zeros(12 * LANES), np.empty((_SPAN, 3 * LANES))
    for begin in range(first, last, _SPAN):
        end = min(begin + _SPAN, last)
        all_sums[:, : 2 * LANES] = 0.0
        all_sums[:, 2 * LANES :] = 1.0
        for t in range(steps):
            for block in range(begin, end):
                system, rows, r = systems[block, which[t]], state[block], noise[block]
                start, sums, flag = block * LANES, all_sums[block - begin], seen[t]
                y = data[t, start:]
                for j in range(min(LANES, size - start)):
                    _put(out, 6, j, y[j])
                for j in range(LANES):
                    x, s = _load(rows, j, third)
                    (x, s), e, spread = _step(system, j, x, s, _get(out, 6, j), r[j], flag)
                    _store(rows, j, x, s)
                    _tally(sums, j, e)
                    _read_out(x, s, out, j)
                    _put_estimate(out, 2, j, e.v, spread)
                _take_logs(sums, t, steps)
                _report(out, weight[block], means, t, start, totals[block, t])
        for block in range(begin, end):
            sums = all_sums[block - begin]
            for j in range(LANES):
                totals[block, steps, 0] += weight[block, j] * sums[j]
                totals[block, steps, 1] += weight[block, j] * sums[LANES + j]


@helper
def _forward(
    third: bool | None,
    systems: FloatArray,
    r: FloatArray,
    which: Indices,
    seen: FloatArray,
    data: FloatArray,
    tape: FloatArray,
    sums: FloatArray,
) -> None:
    """Filter one block from the state `tape[0]`, and keep the state after every frame."""
    sums[: 2 * LANES] = 0.0
    sums[2 * LANES :] = 1.0
    for t in range(len(which)):
        system, y, flag, old, new = systems[which[t]], data[t], seen[t], tape[t], tape[t + 1]
        for j in range(LANES):
            x, s = _load(old, j, third)
            (x, s), e, _ = _step(system, j, x, s, _get(y, 0, j), r[j], flag)
            _store(new, j, x, s)
            _tally(sums, j, e)
        _take_logs(sums, t, len(which))


@kernel
def run_whiten(
    third: bool | None,
    systems: FloatArray,
    noise: FloatArray,
    which: Indices,
    seen: FloatArray,
    data: FloatArray,  # (blocks, T, 2·LANES)
    white: FloatArray,  # out, like `data`: v/√S
    spreads: FloatArray,  # out (blocks, T, LANES): S
    first: int,
    last: int,
) -> None:
    """The standardised innovations."""
    rows = np.empty(_size(third))
    for block in range(first, last):
        rows[:] = 0.0
        r = noise[block]
        for t in range(len(which)):
            system, y, flag = systems[block, which[t]], data[block, t], seen[t]
            out, spread = white[block, t], spreads[block, t]
            for j in range(LANES):
                x, s = _load(rows, j, third)
                (x, s), e, spread[j] = _step(system, j, x, s, _get(y, 0, j), r[j], flag)
                _store(rows, j, x, s)
                _put(out, 0, j, _scale(np.sqrt(e.precision), e.v))


@helper
def _undo_update(
    p: _Vector, bar: Pair, bar3: Third | None, e: Innovation, pull: complex, count: float
) -> tuple[_Mode, float]:
    """Adjoints of the predicted state and of r, from those (m̄, B) of  m + p v/S,  P − p pᴴ/S.

    p is P's first column, `pull` the loss's own derivative by v, `count` the weight of ½ log S.
    """
    u, bp = _scale(e.precision, e.v), _covariance_times(bar, bar3, p)
    u_bar, pbp = _forms(bar, bar3, p)
    r_bar = e.precision * (0.5 * (count - _dot(e.v, pull)) - e.precision * (_dot(e.v, u_bar) - pbp))
    b11 = bar.p11 + _dot(u, bar.m1) - 2 * e.precision * bp[0].real + r_bar
    b12 = bar.p12 + (_scale(0.5, bar.m2 * u.conjugate()) - _scale(e.precision, bp[1])).conjugate()
    pair = Pair(bar.m1 - _scale(e.precision, u_bar) - pull, bar.m2, b11, b12, bar.p22)
    if bar3 is None:
        return (pair, None), r_bar
    b13 = bar3.p13 + (_scale(0.5, bar3.m3 * u.conjugate()) - _scale(e.precision, bp[2])).conjugate()
    return (pair, Third(bar3.m3, b13, bar3.p23, bar3.p33)), r_bar


@helper
def _add_gradient(
    system: FloatArray, j: int, x: Pair, s: Third | None, bar: _Mode, gradient: FloatArray
) -> None:
    """Add Ḡ = 2BGP + m̄mᴴ and Q̄ = B, in which an entry above the diagonal stands for two."""
    (b, b3), g = bar, _transition(system, j)
    t = _times_covariance(g, x)
    gradient[_NOISE * LANES + j] += b.p11
    _add(gradient, _NOISE + 1, j, _scale(2.0, b.p12))
    gradient[(_NOISE + 3) * LANES + j] += b.p22
    if s is None:
        _add_column(gradient, j, 0, 4, b, b3, (t[0], t[2], 0j), x.m1)
        _add_column(gradient, j, 2, 6, b, b3, (t[1], t[3], 0j), x.m2)
        return
    (c1, c2, k), p31, p32 = _inflow(system, j), s.p13.conjugate(), s.p23.conjugate()
    _add_column(gradient, j, 0, 4, b, b3, (t[0] + c1 * p31, t[2] + c2 * p31, _scale(k, p31)), x.m1)
    _add_column(gradient, j, 2, 6, b, b3, (t[1] + c1 * p32, t[3] + c2 * p32, _scale(k, p32)), x.m2)
    u1 = g[0] * s.p13 + g[1] * s.p23 + _scale(s.p33, c1)
    u2 = g[2] * s.p13 + g[3] * s.p23 + _scale(s.p33, c2)
    _add_column(gradient, j, _INFLOW, _INFLOW + 2, b, b3, (u1, u2, complex(k * s.p33)), s.m3)
    assert b3 is not None
    _add(gradient, _NOISE + 4, j, _scale(2.0, b3.p13))
    _add(gradient, _NOISE + 6, j, _scale(2.0, b3.p23))
    gradient[(_NOISE + 8) * LANES + j] += b3.p33


@helper
def _add_column(
    gradient: FloatArray,
    j: int,
    upper: int,
    lower: int,
    bar: Pair,
    bar3: Third | None,
    column: _Vector,
    m: complex,
) -> None:
    """One column of Ḡ, into the rows `upper` and `lower`, given that column of GP."""
    z = _covariance_times(bar, bar3, column)
    _add(gradient, upper, j, _scale(2.0, z[0]) + bar.m1 * m.conjugate())
    _add(gradient, lower, j, _scale(2.0, z[1]) + bar.m2 * m.conjugate())


@kernel
def run_adjoint(
    third: bool | None,
    systems: FloatArray,
    noise: FloatArray,
    which: Indices,
    seen: FloatArray,
    data: FloatArray,  # (blocks, T, 2·LANES)
    seeds: FloatArray,  # like `data`: the loss's derivative by v/√S; or empty, for the likelihood
    counts: FloatArray,  # (T,) the weight of each frame's ½ log S
    losses: FloatArray,  # out (blocks, LANES): ½ Σ (|v|²/S + log(S/r))
    system_bar: FloatArray,  # out, like `systems`; must come zeroed
    noise_bar: FloatArray,  # out, like `noise`
    first: int,
    last: int,
) -> None:
    """Each mode's negative log-likelihood, and its gradient by a pass back in time."""
    size, seeded = _size(third), seeds.size > 0
    tape, sums = np.empty((len(which) + 1, size)), np.empty(3 * LANES)
    bars = np.empty(size + LANES)  # the adjoints of the state, then that of r
    tape[0] = 0.0
    for block in range(first, last):
        r = noise[block]
        _forward(third, systems[block], r, which, seen, data[block], tape, sums)
        bars[:] = 0.0
        for t in range(len(which) - 1, -1, -1):
            system, gradient = systems[block, which[t]], system_bar[block, which[t]]
            y, old, flag, count = data[block, t], tape[t], seen[t], counts[t]
            seed = seeds[block, t] if seeded else y
            for j in range(LANES):
                x, s = _load(old, j, third)
                x, s = _predict(system, j, x, s)
                e = _compare(x, _get(y, 0, j), r[j], flag)
                pull = _scale(e.precision, e.v)
                if seeded:
                    pull = _scale(np.sqrt(e.precision), _get(seed, 0, j))
                bar, bar3 = _load(bars, j, third)
                (bar, bar3), r_bar = _undo_update(_first_column(x, s), bar, bar3, e, pull, count)
                _store(bars, j, bar, bar3)
                bars[size + j] += r_bar
            for j in range(LANES):
                (x, s), (bar, bar3) = _load(old, j, third), _load(bars, j, third)
                _add_gradient(system, j, x, s, (bar, bar3), gradient)
                bar, bar3 = _carry_back(system, j, bar, bar3)
                _store(bars, j, bar, bar3)
        for j in range(LANES):
            losses[block, j] = 0.5 * (sums[j] + sums[LANES + j])
            noise_bar[block, j] = bars[size + j]


@helper
def _correct(
    out: FloatArray, variable: int, j: int, bar: Pair, bar3: Third | None, ph: _Vector
) -> None:
    """From a filtered estimate to the smoothed one:  h·m + (Ph)ᴴλ,  hᵀPh − (Ph)ᴴΛ(Ph)."""
    change, explained = _forms(bar, bar3, ph)
    _add(out, 3 * variable, j, change)
    out[(3 * variable + 2) * LANES + j] -= explained


@helper
def _read_out_smoothed(
    x: Pair, s: Third | None, bar: Pair, bar3: Third | None, out: FloatArray, j: int
) -> None:
    _read_out(x, s, out, j)
    _correct(out, 0, j, bar, bar3, _first_column(x, s))
    if s is None:
        _correct(out, 1, j, bar, bar3, (x.p12, complex(x.p22), 0j))
    else:
        _correct(out, 1, j, bar, bar3, (x.p12 + s.p13, x.p22 + s.p23, s.p23.conjugate() + s.p33))
        _correct(out, 3, j, bar, bar3, (s.p13, s.p23, complex(s.p33)))


@helper
def _take_in(p: _Vector, bar: Pair, bar3: Third | None, e: Innovation) -> _Mode:
    """λ ← Aᴴλ + h v/S,  Λ ← AᴴΛA + hhᵀ/S.  A = I − p hᵀ/S differs from I in its first column."""
    column = complex(e.keep), _scale(-e.precision, p[1]), _scale(-e.precision, p[2])
    z, (m1, p11) = _covariance_times(bar, bar3, column), _forms(bar, bar3, column)
    pair = Pair(m1 + _scale(e.precision, e.v), bar.m2, p11 + e.precision, z[1].conjugate(), bar.p22)
    if bar3 is None:
        return pair, None
    return pair, Third(bar3.m3, z[2].conjugate(), bar3.p23, bar3.p33)


@kernel
def run_smoother(
    third: bool | None,
    systems: FloatArray,
    noise: FloatArray,
    weight: FloatArray,
    which: Indices,
    seen: FloatArray,
    data: Spectrum,  # (T, M)
    state: FloatArray,  # the filter's before these frames
    later: FloatArray,  # like it: the (λ, Λ) of later frames, moved back in place
    means: Spectrum,  # out, as in `run_filter`; v is zero
    totals: FloatArray,  # out (blocks, T, variables), likewise
    first: int,
    last: int,
) -> None:
    """Bryson and Frazier's smoother, which inverts no matrix. It filters the frames again."""
    steps, size = data.shape
    tape, ys = np.empty((steps + 1, _size(third))), np.zeros((steps, 2 * LANES))
    sums, out = np.empty(3 * LANES), np.zeros(12 * LANES)
    for block in range(first, last):
        start, r, bars = block * LANES, noise[block], later[block]
        tape[0] = state[block]
        for t in range(steps):
            for j in range(min(LANES, size - start)):
                _put(ys[t], 0, j, data[t, start + j])
        _forward(third, systems[block], r, which, seen, ys, tape, sums)
        for t in range(steps - 1, -1, -1):
            system, old, new, y, flag = (
                systems[block, which[t]],
                tape[t],
                tape[t + 1],
                ys[t],
                seen[t],
            )
            for j in range(LANES):
                (x, s), (bar, bar3) = _load(new, j, third), _load(bars, j, third)
                _read_out_smoothed(x, s, bar, bar3, out, j)
            for j in range(LANES):
                (x, s), (bar, bar3) = _load(old, j, third), _load(bars, j, third)
                x, s = _predict(system, j, x, s)
                e = _compare(x, _get(y, 0, j), r[j], flag)
                bar, bar3 = _take_in(_first_column(x, s), bar, bar3, e)
                bar, bar3 = _carry_back(system, j, bar, bar3)
                _store(bars, j, bar, bar3)
            _report(out, weight[block], means, t, start, totals[block, t])
