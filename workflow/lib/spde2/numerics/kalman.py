"""The Kalman filter of one Fourier mode, its adjoint and its smoother, compiled.

    predict   m ← G m,  P ← G P Gᴴ + Q
    update    S = P₁₁ + r,  v = y − m₁,  m ← m + P₁ v/S,  P ← P − P₁P₁ᴴ/S    (P₁: first column)

Modes go in blocks of `LANES`. A block's numbers sit in flat arrays, one row of `LANES` after
another, so that every inner loop has fixed offsets and compiles to vector instructions, and the
block stays in cache while all frames pass. Blocks do not depend on the number of threads.

A state has 8 rows: m₁, m₂ (real, imaginary), P₁₁, P₁₂ (real, imaginary), P₂₂. A system has the
12 of `models.base`. `seen[t]` is 1 for a frame with data and 0 for one without.
"""

import numpy as np

from spde2.data.grid import FloatArray
from spde2.jit import helper, kernel
from spde2.numerics.arrays import Indices, Spectrum

LANES = 32
# One mode's m₁, m₂, P₁₁, P₁₂ and P₂₂, or their adjoints; and a 2×2 matrix, row by row.
_Mode = tuple[complex, complex, float, complex, float]
_Matrix = tuple[complex, complex, complex, complex]
_LOG_EVERY = 8  # r/S is multiplied up over this many frames for each logarithm taken
_SPAN = 16  # blocks that the filter takes frame by frame, to read long runs of each spectrum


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
def _pair(rows: FloatArray, row: int, j: int) -> complex:
    return complex(rows[row * LANES + j], rows[(row + 1) * LANES + j])


@helper
def _set_pair(rows: FloatArray, row: int, j: int, value: complex) -> None:
    rows[row * LANES + j] = value.real
    rows[(row + 1) * LANES + j] = value.imag


@helper
def _add_pair(rows: FloatArray, row: int, j: int, value: complex) -> None:
    _set_pair(rows, row, j, _pair(rows, row, j) + value)


@helper
def _scale(x: float, z: complex) -> complex:
    # Numba would make x complex first, and multiply by its zero.
    return complex(x * z.real, x * z.imag)


@helper
def _dot(u: complex, v: complex) -> float:
    """Re(ū v)"""
    return u.real * v.real + u.imag * v.imag


@helper
def _load(rows: FloatArray, j: int) -> _Mode:
    m1, m2 = _pair(rows, 0, j), _pair(rows, 2, j)
    return m1, m2, rows[4 * LANES + j], _pair(rows, 5, j), rows[7 * LANES + j]


@helper
def _store(rows: FloatArray, j: int, state: _Mode) -> None:
    _set_pair(rows, 0, j, state[0])
    _set_pair(rows, 2, j, state[1])
    rows[4 * LANES + j] = state[2]
    _set_pair(rows, 5, j, state[3])
    rows[7 * LANES + j] = state[4]


@helper
def _transition(system: FloatArray, j: int) -> _Matrix:
    return _pair(system, 0, j), _pair(system, 2, j), _pair(system, 4, j), _pair(system, 6, j)


@helper
def _adjoint(g: _Matrix) -> _Matrix:
    return g[0].conjugate(), g[2].conjugate(), g[1].conjugate(), g[3].conjugate()


@helper
def _times_hermitian(g: _Matrix, p11: float, p12: complex, p22: float) -> _Matrix:
    """G P"""
    p21 = p12.conjugate()
    top = (_scale(p11, g[0]) + g[1] * p21, g[0] * p12 + _scale(p22, g[1]))
    return top[0], top[1], _scale(p11, g[2]) + g[3] * p21, g[2] * p12 + _scale(p22, g[3])


@helper
def _carry(g: _Matrix, state: _Mode) -> _Mode:
    """(G m, G P Gᴴ)"""
    m1, m2, p11, p12, p22 = state
    t = _times_hermitian(g, p11, p12, p22)
    return (
        g[0] * m1 + g[1] * m2,
        g[2] * m1 + g[3] * m2,
        _dot(t[0], g[0]) + _dot(t[1], g[1]),
        t[0] * g[2].conjugate() + t[1] * g[3].conjugate(),
        _dot(t[2], g[2]) + _dot(t[3], g[3]),
    )


@helper
def _predict(system: FloatArray, j: int, state: _Mode) -> _Mode:
    m1, m2, p11, p12, p22 = _carry(_transition(system, j), state)
    q11, q22 = system[8 * LANES + j], system[11 * LANES + j]
    return m1, m2, p11 + q11, p12 + _pair(system, 9, j), p22 + q22


@helper
def _update(state: _Mode, y: complex, r: float, seen: float) -> tuple[_Mode, complex, float, float]:
    """The new state, v, 1/S and r/S; for a frame without data 1/S = 0 and r/S = 1."""
    m1, m2, p11, p12, p22 = state
    precision = seen / (p11 + r)
    keep = r * precision + (1.0 - seen)
    v = y - m1
    u = _scale(precision, v)
    mean = (m1 + _scale(p11, u), m2 + p12.conjugate() * u)
    p22 -= _dot(p12, p12) * precision
    return (mean[0], mean[1], p11 * keep, _scale(keep, p12), p22), v, precision, keep


@helper
def _take_logs(sums: FloatArray) -> None:
    """Rows of `sums`: Σ|v|²/S, Σ log(S/r), and the product of r/S since the last logarithm."""
    for j in range(LANES):
        sums[LANES + j] -= np.log(sums[2 * LANES + j])
        sums[2 * LANES + j] = 1.0


@kernel
def run_filter(
    systems: FloatArray,  # (blocks, K, 12·LANES)
    noise: FloatArray,  # (blocks, LANES)
    weight: FloatArray,  # (blocks, LANES)
    which: Indices,  # (T,) the system that leads to each frame
    seen: FloatArray,  # (T,)
    data: Spectrum,  # (T, M) complex
    state: FloatArray,  # (blocks, 8·LANES), advanced in place
    means: Spectrum,  # out (3, T, M): α, β and v; or empty
    totals: FloatArray,  # out (blocks, T + 1, 3): sums of P₁₁, P₂₂, S; last, of |v|²/S, log(S/r)
    first: int,
    last: int,
) -> None:
    """Filter the blocks from `first` to `last`."""
    steps, size = data.shape
    work = np.zeros(5 * LANES)
    all_sums = np.empty((_SPAN, 3 * LANES))
    for begin in range(first, last, _SPAN):
        end = min(begin + _SPAN, last)
        all_sums[:, : 2 * LANES] = 0.0
        all_sums[:, 2 * LANES :] = 1.0
        for t in range(steps):
            for block in range(begin, end):
                start = block * LANES
                count = min(LANES, size - start)
                system, rows, r = systems[block, which[t]], state[block], noise[block]
                sums, y, flag = all_sums[block - begin], data[t, start:], seen[t]
                for j in range(count):
                    _set_pair(work, 0, j, y[j])
                for j in range(LANES):
                    prior = _predict(system, j, _load(rows, j))
                    new, v, precision, keep = _update(prior, _pair(work, 0, j), r[j], flag)
                    _store(rows, j, new)
                    _set_pair(work, 2, j, v)
                    work[4 * LANES + j] = prior[2] + r[j]
                    sums[j] += _dot(v, v) * precision
                    sums[2 * LANES + j] *= keep
                if t % _LOG_EVERY == _LOG_EVERY - 1 or t == steps - 1:
                    _take_logs(sums)
                if means.size:
                    alpha, beta, v_out = (
                        means[0, t, start:],
                        means[1, t, start:],
                        means[2, t, start:],
                    )
                    for j in range(count):
                        alpha[j], beta[j] = _pair(rows, 0, j), _pair(rows, 2, j)
                        v_out[j] = _pair(work, 2, j)
                    w, a, b, c = weight[block], 0.0, 0.0, 0.0
                    for j in range(LANES):
                        a += w[j] * rows[4 * LANES + j]
                        b += w[j] * rows[7 * LANES + j]
                        c += w[j] * work[4 * LANES + j]
                    totals[block, t, 0], totals[block, t, 1], totals[block, t, 2] = a, b, c
        for block in range(begin, end):
            for row in range(2):
                total = 0.0
                for j in range(LANES):
                    total += weight[block, j] * all_sums[block - begin, row * LANES + j]
                totals[block, steps, row] = total


@helper
def _forward(
    system: FloatArray,
    r: FloatArray,
    y: FloatArray,
    flag: float,
    old: FloatArray,
    new: FloatArray,
    sums: FloatArray,
) -> None:
    for j in range(LANES):
        prior = _predict(system, j, _load(old, j))
        state, v, precision, keep = _update(prior, _pair(y, 0, j), r[j], flag)
        _store(new, j, state)
        sums[j] += _dot(v, v) * precision
        sums[2 * LANES + j] *= keep


@kernel
def run_whiten(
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
    rows = np.empty(8 * LANES)
    for block in range(first, last):
        rows[:] = 0.0
        r = noise[block]
        for t in range(len(which)):
            system, y, flag = systems[block, which[t]], data[block, t], seen[t]
            out, spread = white[block, t], spreads[block, t]
            for j in range(LANES):
                prior = _predict(system, j, _load(rows, j))
                state, v, precision, _ = _update(prior, _pair(y, 0, j), r[j], flag)
                _store(rows, j, state)
                _set_pair(out, 0, j, _scale(np.sqrt(precision), v))
                spread[j] = prior[2] + r[j]


@helper
def _undo_update(
    prior: _Mode, bar: _Mode, v: complex, pull: complex, r: float, terms: tuple[float, float, float]
) -> tuple[_Mode, float]:
    """Adjoints of the predicted state and of r from `bar`, those of the updated state.

    `pull` is the loss's own derivative by v, and `count` the weight of its ½ log S.
    """
    precision, keep, count = terms
    p11, p12 = prior[2], prior[3]
    b1, b2, b11, b12, b22 = bar
    u = _scale(precision, v)
    u_bar = _scale(p11, b1) + p12 * b2
    keep_bar = p11 * b11 + _dot(p12, b12)
    precision_bar = _dot(v, u_bar) + r * keep_bar - _dot(p12, p12) * b22
    s_bar = precision * (0.5 * (count - _dot(v, pull)) - precision * precision_bar)
    c11 = _dot(u, b1) + keep * b11 + s_bar
    c12 = u * b2.conjugate() + _scale(keep, b12) - _scale(2 * precision * b22, p12)
    return (b1 - _scale(precision, u_bar) - pull, b2, c11, c12, b22), s_bar + precision * keep_bar


@helper
def _undo_predict(
    system: FloatArray, j: int, old: _Mode, bar: _Mode, gradient: FloatArray
) -> _Mode:
    """Add Ḡ = 2BGP + m̄mᴴ and Q̄ to `gradient`; return the adjoints of the earlier state."""
    b1, b2, b11, b12, b22 = bar
    half = _scale(0.5, b12)
    back = _adjoint(_transition(system, j))
    t = _adjoint(_times_hermitian(back, b11, half, b22))
    t = _times_hermitian(t, 2 * old[2], _scale(2.0, old[3]), 2 * old[4])
    m1, m2 = old[0].conjugate(), old[1].conjugate()
    _add_pair(gradient, 0, j, t[0] + b1 * m1)
    _add_pair(gradient, 2, j, t[1] + b1 * m2)
    _add_pair(gradient, 4, j, t[2] + b2 * m1)
    _add_pair(gradient, 6, j, t[3] + b2 * m2)
    gradient[8 * LANES + j] += b11
    _add_pair(gradient, 9, j, b12)
    gradient[11 * LANES + j] += b22
    c1, c2, c11, c12, c22 = _carry(back, (b1, b2, b11, half, b22))
    return c1, c2, c11, _scale(2.0, c12), c22


@kernel
def run_adjoint(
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
    steps = len(which)
    tape = np.empty((steps + 1, 8 * LANES))
    tape[0] = 0.0
    sums, bars = np.empty(3 * LANES), np.empty(9 * LANES)
    for block in range(first, last):
        r = noise[block]
        sums[: 2 * LANES] = 0.0
        sums[2 * LANES :] = 1.0
        for t in range(steps):
            system = systems[block, which[t]]
            _forward(system, r, data[block, t], seen[t], tape[t], tape[t + 1], sums)
            if t % _LOG_EVERY == _LOG_EVERY - 1 or t == steps - 1:
                _take_logs(sums)
        bars[:] = 0.0
        for t in range(steps - 1, -1, -1):
            system, gradient = systems[block, which[t]], system_bar[block, which[t]]
            y, old, flag, count = data[block, t], tape[t], seen[t], counts[t]
            seeded = seeds.size > 0
            seed = seeds[block, t] if seeded else y
            for j in range(LANES):
                prior = _predict(system, j, _load(old, j))
                _, v, precision, keep = _update(prior, _pair(y, 0, j), r[j], flag)
                pull = _scale(precision, v)
                if seeded:
                    pull = _scale(np.sqrt(precision), _pair(seed, 0, j))
                terms = (precision, keep, count)
                bar, r_bar = _undo_update(prior, _load(bars, j), v, pull, r[j], terms)
                _store(bars, j, bar)
                bars[8 * LANES + j] += r_bar
            for j in range(LANES):
                _store(bars, j, _undo_predict(system, j, _load(old, j), _load(bars, j), gradient))
        for j in range(LANES):
            losses[block, j] = 0.5 * (sums[j] + sums[LANES + j])
            noise_bar[block, j] = bars[8 * LANES + j]


@helper
def _smooth(prior: _Mode, bar: _Mode, y: complex, r: float, seen: float) -> tuple[_Mode, _Mode]:
    """One step of the Bryson-Frazier smoother, which inverts no matrix.

    `bar` is the (λ, Λ) of later frames. Returns the smoothed state m + Pλ, P − PΛP at the
    updated (m, P), and (λ, Λ) with this frame taken in.
    """
    new, v, precision, keep = _update(prior, y, r, seen)
    m1, m2, p11, p12, p22 = new
    d = _carry((complex(p11), p12, p12.conjugate(), complex(p22)), bar)
    smoothed = (m1 + d[0], m2 + d[1], p11 - d[2], p12 - d[3], p22 - d[4])
    c = _carry((complex(keep), _scale(-precision, prior[3]), 0j, 1 + 0j), bar)
    return smoothed, (c[0] + _scale(precision, v), c[1], c[2] + precision, c[3], c[4])


@kernel
def run_smoother(
    systems: FloatArray,
    noise: FloatArray,
    weight: FloatArray,
    which: Indices,
    seen: FloatArray,
    data: Spectrum,  # (T, M) complex
    state: FloatArray,  # (blocks, 8·LANES), the filter's before these frames
    later: FloatArray,  # (blocks, 8·LANES), the (λ, Λ) of later frames, moved back in place
    means: Spectrum,  # out (2, T, M)
    totals: FloatArray,  # out (blocks, T, 2): weighted sums of P₁₁ and P₂₂
    first: int,
    last: int,
) -> None:
    """Smooth a run of frames, filtering them again on the way."""
    steps, size = data.shape
    tape, ys = np.empty((steps + 1, 8 * LANES)), np.zeros((steps, 2 * LANES))
    sums, out = np.ones(3 * LANES), np.empty(8 * LANES)
    for block in range(first, last):
        start = block * LANES
        count = min(LANES, size - start)
        r, bars, w = noise[block], later[block], weight[block]
        tape[0] = state[block]
        for t in range(steps):
            sums[:] = 1.0
            for j in range(count):
                _set_pair(ys[t], 0, j, data[t, start + j])
            _forward(systems[block, which[t]], r, ys[t], seen[t], tape[t], tape[t + 1], sums)
        for t in range(steps - 1, -1, -1):
            system, old, y, flag = systems[block, which[t]], tape[t], ys[t], seen[t]
            for j in range(LANES):
                _store(out, j, _predict(system, j, _load(old, j)))
            for j in range(LANES):
                smoothed, bar = _smooth(_load(out, j), _load(bars, j), _pair(y, 0, j), r[j], flag)
                _store(out, j, smoothed)
                _store(bars, j, bar)
            for j in range(LANES):
                _store(bars, j, _carry(_adjoint(_transition(system, j)), _load(bars, j)))
            a, b = 0.0, 0.0
            for j in range(count):
                means[0, t, start + j], means[1, t, start + j] = _pair(out, 0, j), _pair(out, 2, j)
                a += w[j] * out[4 * LANES + j]
                b += w[j] * out[7 * LANES + j]
            totals[block, t, 0], totals[block, t, 1] = a, b
