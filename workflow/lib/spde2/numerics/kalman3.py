"""`kalman`'s kernels for a mode with a third state, the source s, which nothing else drives.

They take the same arguments, in the same blocks. A state has 15 rows: three means (real,
imaginary) and the nine of a covariance. A system has the 22 of `models.base`. What is reported as
the rate is β + s.
"""

import numpy as np

from spde2.data.grid import FloatArray
from spde2.jit import helper, kernel
from spde2.numerics.arrays import Indices, Spectrum

LANES = 32  # as in `kalman`, whose constants a compiled function here may not use
_ROWS = 15
_Vector = tuple[complex, complex, complex]
_Columns = tuple[_Vector, _Vector, _Vector]
_Hermitian = tuple[float, complex, float, complex, complex, float]  # 11, 12, 22, 13, 23, 33
_Transition = tuple[complex, complex, complex, complex, complex, complex, float]  # and 21 third
_Mode = tuple[_Vector, _Hermitian]  # (m, P), or their adjoints
_LOG_EVERY = 8
_SPAN = 8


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
    return complex(x * z.real, x * z.imag)


@helper
def _dot(u: complex, v: complex) -> float:
    """Re(ū v)"""
    return u.real * v.real + u.imag * v.imag


@helper
def _hermitian(rows: FloatArray, row: int, j: int) -> _Hermitian:
    at = row * LANES + j
    third = _pair(rows, row + 4, j), _pair(rows, row + 6, j), rows[at + 8 * LANES]
    return rows[at], _pair(rows, row + 1, j), rows[at + 3 * LANES], third[0], third[1], third[2]


@helper
def _set_hermitian(rows: FloatArray, row: int, j: int, p: _Hermitian) -> None:
    at = row * LANES + j
    rows[at], rows[at + 3 * LANES], rows[at + 8 * LANES] = p[0], p[2], p[5]
    _set_pair(rows, row + 1, j, p[1])
    _set_pair(rows, row + 4, j, p[3])
    _set_pair(rows, row + 6, j, p[4])


@helper
def _load(rows: FloatArray, j: int) -> _Mode:
    return (_pair(rows, 0, j), _pair(rows, 2, j), _pair(rows, 4, j)), _hermitian(rows, 6, j)


@helper
def _store(rows: FloatArray, j: int, state: _Mode) -> None:
    _set_pair(rows, 0, j, state[0][0])
    _set_pair(rows, 2, j, state[0][1])
    _set_pair(rows, 4, j, state[0][2])
    _set_hermitian(rows, 6, j, state[1])


@helper
def _transition(s: FloatArray, j: int) -> _Transition:
    g = _pair(s, 0, j), _pair(s, 2, j), _pair(s, 4, j), _pair(s, 6, j)
    return g[0], g[1], g[2], g[3], _pair(s, 17, j), _pair(s, 19, j), s[21 * LANES + j]


@helper
def _plus(p: _Hermitian, q: _Hermitian) -> _Hermitian:
    return p[0] + q[0], p[1] + q[1], p[2] + q[2], p[3] + q[3], p[4] + q[4], p[5] + q[5]


@helper
def _columns(p: _Hermitian) -> _Columns:
    first = complex(p[0]), p[1].conjugate(), p[3].conjugate()
    return first, (p[1], complex(p[2]), p[4].conjugate()), (p[3], p[4], complex(p[5]))


@helper
def _row(t: _Columns, i: int) -> _Vector:
    """Column i of Tᴴ."""
    return t[0][i].conjugate(), t[1][i].conjugate(), t[2][i].conjugate()


@helper
def _upper(a: _Vector, b: _Vector, c: _Vector) -> _Hermitian:
    return a[0].real, b[0], b[1].real, c[0], c[1], c[2].real


@helper
def _times(t: _Columns, v: _Vector) -> _Vector:
    a, b, c = t
    first, second = a[0] * v[0] + b[0] * v[1] + c[0] * v[2], a[1] * v[0] + b[1] * v[1] + c[1] * v[2]
    return first, second, a[2] * v[0] + b[2] * v[1] + c[2] * v[2]


@helper
def _ahead(g: _Transition, v: _Vector) -> _Vector:
    """G v"""
    first = g[0] * v[0] + g[1] * v[1] + g[4] * v[2]
    return first, g[2] * v[0] + g[3] * v[1] + g[5] * v[2], _scale(g[6], v[2])


@helper
def _back(g: _Transition, v: _Vector) -> _Vector:
    """Gᴴ v"""
    return (
        g[0].conjugate() * v[0] + g[2].conjugate() * v[1],
        g[1].conjugate() * v[0] + g[3].conjugate() * v[1],
        g[4].conjugate() * v[0] + g[5].conjugate() * v[1] + _scale(g[6], v[2]),
    )


@helper
def _predict(system: FloatArray, j: int, state: _Mode) -> _Mode:
    """(G m, G P Gᴴ + Q)"""
    g, p = _transition(system, j), _columns(state[1])
    t = _ahead(g, p[0]), _ahead(g, p[1]), _ahead(g, p[2])
    carried = _upper(_ahead(g, _row(t, 0)), _ahead(g, _row(t, 1)), _ahead(g, _row(t, 2)))
    return _ahead(g, state[0]), _plus(carried, _hermitian(system, 8, j))


@helper
def _carry_back(g: _Transition, bar: _Mode) -> _Mode:
    """(Gᴴ m̄, Gᴴ B G)"""
    b = _columns(bar[1])
    t = _back(g, b[0]), _back(g, b[1]), _back(g, b[2])
    return _back(g, bar[0]), _upper(
        _back(g, _row(t, 0)), _back(g, _row(t, 1)), _back(g, _row(t, 2))
    )


@helper
def _update(state: _Mode, y: complex, r: float, seen: float) -> tuple[_Mode, complex, float, float]:
    """The new state, v, 1/S and r/S; for a frame without data 1/S = 0 and r/S = 1."""
    m, (p11, p12, p22, p13, p23, p33) = state
    precision = seen / (p11 + r)
    keep = r * precision + (1.0 - seen)
    v = y - m[0]
    u = _scale(precision, v)
    mean = m[0] + _scale(p11, u), m[1] + p12.conjugate() * u, m[2] + p13.conjugate() * u
    p22 -= _dot(p12, p12) * precision
    p23 -= _scale(precision, p12.conjugate() * p13)
    p33 -= _dot(p13, p13) * precision
    cov = p11 * keep, _scale(keep, p12), p22, _scale(keep, p13), p23, p33
    return (mean, cov), v, precision, keep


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
    """One frame. Rows of `sums`: Σ|v|²/S, Σ log(S/r), the product of r/S, then this v and S."""
    for j in range(LANES):
        _store(new, j, _predict(system, j, _load(old, j)))
    for j in range(LANES):
        prior = _load(new, j)
        state, v, precision, keep = _update(prior, _pair(y, 0, j), r[j], flag)
        _store(new, j, state)
        sums[j] += _dot(v, v) * precision
        sums[2 * LANES + j] *= keep
        _set_pair(sums, 3, j, v)
        sums[5 * LANES + j] = prior[1][0] + r[j]


@helper
def _take_logs(sums: FloatArray) -> None:
    for j in range(LANES):
        sums[LANES + j] -= np.log(sums[2 * LANES + j])
        sums[2 * LANES + j] = 1.0


@helper
def _report(
    rows: FloatArray, weight: FloatArray, means: Spectrum, t: int, start: int, totals: FloatArray
) -> None:
    """α, β + s and s into rows 0, 1 and 3 of `means`, and their summed variances likewise."""
    field, rate, source = means[0, t, start:], means[1, t, start:], means[3, t, start:]
    for j in range(min(LANES, len(field))):
        field[j], source[j] = _pair(rows, 0, j), _pair(rows, 4, j)
        rate[j] = _pair(rows, 2, j) + _pair(rows, 4, j)
    a, b, c = 0.0, 0.0, 0.0
    for j in range(LANES):
        p = _hermitian(rows, 6, j)
        a += weight[j] * p[0]
        b += weight[j] * (p[2] + 2 * p[4].real + p[5])
        c += weight[j] * p[5]
    totals[0], totals[1], totals[3] = a, b, c


@kernel
def run_filter(
    systems: FloatArray,
    noise: FloatArray,
    weight: FloatArray,
    which: Indices,
    seen: FloatArray,
    data: Spectrum,
    state: FloatArray,
    means: Spectrum,  # out (4, T, M): α, β + s, v and s; or empty
    totals: FloatArray,  # out (blocks, T + 1, 4)
    first: int,
    last: int,
) -> None:
    steps, size = data.shape
    y, old = np.zeros(2 * LANES), np.empty(_ROWS * LANES)
    all_sums = np.empty((_SPAN, 6 * LANES))
    for begin in range(first, last, _SPAN):
        end = min(begin + _SPAN, last)
        all_sums[:, : 2 * LANES] = 0.0
        all_sums[:, 2 * LANES :] = 1.0
        for t in range(steps):
            for block in range(begin, end):
                start, rows, sums = block * LANES, state[block], all_sums[block - begin]
                count, frame = min(LANES, size - start), data[t, start:]
                for j in range(count):
                    _set_pair(y, 0, j, frame[j])
                for j in range(_ROWS * LANES):
                    old[j] = rows[j]
                _forward(systems[block, which[t]], noise[block], y, seen[t], old, rows, sums)
                if t % _LOG_EVERY == _LOG_EVERY - 1 or t == steps - 1:
                    _take_logs(sums)
                if means.size:
                    _report(rows, weight[block], means, t, start, totals[block, t])
                    v, total = means[2, t, start:], 0.0
                    for j in range(count):
                        v[j] = _pair(sums, 3, j)
                        total += weight[block, j] * sums[5 * LANES + j]
                    totals[block, t, 2] = total
        for block in range(begin, end):
            for row in range(2):
                for j in range(LANES):
                    total = weight[block, j] * all_sums[block - begin, row * LANES + j]
                    totals[block, steps, row] += total


@kernel
def run_whiten(
    systems: FloatArray,
    noise: FloatArray,
    which: Indices,
    seen: FloatArray,
    data: FloatArray,
    white: FloatArray,
    spreads: FloatArray,
    first: int,
    last: int,
) -> None:
    tape, sums = np.empty((2, _ROWS * LANES)), np.ones(6 * LANES)
    for block in range(first, last):
        tape[0] = 0.0
        for t in range(len(which)):
            old, new, system = tape[t % 2], tape[1 - t % 2], systems[block, which[t]]
            sums[:] = 1.0
            _forward(system, noise[block], data[block, t], seen[t], old, new, sums)
            for j in range(LANES):
                spreads[block, t, j] = spread = sums[5 * LANES + j]
                scaled = _scale(np.sqrt(seen[t] / spread), _pair(sums, 3, j))
                _set_pair(white[block, t], 0, j, scaled)


@helper
def _undo_update(
    prior: _Mode, bar: _Mode, v: complex, pull: complex, precision: float, count: float
) -> tuple[_Mode, float]:
    """Adjoints of the predicted state and of r, from those (m̄, B) of  m + p v/S,  P − p pᴴ/S.

    p is P's first column, `pull` the loss's own derivative by v, `count` the weight of ½ log S.
    """
    (m, b), p, u = bar, _columns(prior[1])[0], _scale(precision, v)
    bp = _times(_columns(b), p)
    u_bar = p[0].conjugate() * m[0] + p[1].conjugate() * m[1] + p[2].conjugate() * m[2]
    precision_bar = _dot(v, u_bar) - _dot(p[0], bp[0]) - _dot(p[1], bp[1]) - _dot(p[2], bp[2])
    s_bar = precision * (0.5 * (count - _dot(v, pull)) - precision * precision_bar)
    b11 = b[0] + _dot(u, m[0]) - 2 * precision * bp[0].real + s_bar
    b12 = b[1] + (_scale(0.5, m[1] * u.conjugate()) - _scale(precision, bp[1])).conjugate()
    b13 = b[3] + (_scale(0.5, m[2] * u.conjugate()) - _scale(precision, bp[2])).conjugate()
    mean = m[0] - _scale(precision, u_bar) - pull, m[1], m[2]
    return (mean, (b11, b12, b[2], b13, b[4], b[5])), s_bar


@helper
def _add_column(
    gradient: FloatArray, j: int, rows: tuple[int, int], half: _Vector, bar: _Vector, m: complex
) -> None:
    """One column of Ḡ = 2BGP + m̄mᴴ, given that of BGP."""
    _add_pair(gradient, rows[0], j, _scale(2.0, half[0]) + bar[0] * m.conjugate())
    _add_pair(gradient, rows[1], j, _scale(2.0, half[1]) + bar[1] * m.conjugate())


@helper
def _add_gradient(system: FloatArray, j: int, old: _Mode, bar: _Mode, gradient: FloatArray) -> None:
    """Add Ḡ and Q̄. G₃₃ is no parameter, and each entry of Q above its diagonal stands for two."""
    g, p, b, h = _transition(system, j), _columns(old[1]), _columns(bar[1]), bar[1]
    _add_column(gradient, j, (0, 4), _times(b, _ahead(g, p[0])), bar[0], old[0][0])
    _add_column(gradient, j, (2, 6), _times(b, _ahead(g, p[1])), bar[0], old[0][1])
    _add_column(gradient, j, (17, 19), _times(b, _ahead(g, p[2])), bar[0], old[0][2])
    twice = h[0], _scale(2.0, h[1]), h[2], _scale(2.0, h[3]), _scale(2.0, h[4]), h[5]
    _set_hermitian(gradient, 8, j, _plus(_hermitian(gradient, 8, j), twice))


@kernel
def run_adjoint(
    systems: FloatArray,
    noise: FloatArray,
    which: Indices,
    seen: FloatArray,
    data: FloatArray,
    seeds: FloatArray,
    counts: FloatArray,
    losses: FloatArray,
    system_bar: FloatArray,
    noise_bar: FloatArray,
    first: int,
    last: int,
) -> None:
    steps = len(which)
    tape = np.empty((steps + 1, _ROWS * LANES))
    tape[0] = 0.0
    sums, bars, priors = np.empty(6 * LANES), np.empty(16 * LANES), np.empty(_ROWS * LANES)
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
                _store(priors, j, _predict(system, j, _load(old, j)))
            for j in range(LANES):
                prior = _load(priors, j)
                _, v, precision, _ = _update(prior, _pair(y, 0, j), r[j], flag)
                pull = _scale(precision, v)
                if seeded:
                    pull = _scale(np.sqrt(precision), _pair(seed, 0, j))
                bar, r_bar = _undo_update(prior, _load(bars, j), v, pull, precision, count)
                _store(bars, j, bar)
                bars[_ROWS * LANES + j] += r_bar
            for j in range(LANES):
                _add_gradient(system, j, _load(old, j), _load(bars, j), gradient)
            for j in range(LANES):
                _store(bars, j, _carry_back(_transition(system, j), _load(bars, j)))
        for j in range(LANES):
            losses[block, j] = 0.5 * (sums[j] + sums[LANES + j])
            noise_bar[block, j] = bars[_ROWS * LANES + j]


@helper
def _sandwich(left: _Columns, bar: _Mode) -> _Mode:
    """(A λ, A Λ Aᴴ)"""
    b = _columns(bar[1])
    t = _times(left, b[0]), _times(left, b[1]), _times(left, b[2])
    each = _times(left, _row(t, 0)), _times(left, _row(t, 1)), _times(left, _row(t, 2))
    return _times(left, bar[0]), _upper(each[0], each[1], each[2])


@helper
def _smooth(prior: _Mode, bar: _Mode, y: complex, r: float, seen: float) -> tuple[_Mode, _Mode]:
    """One step of the Bryson-Frazier smoother, as in `kalman`."""
    (m, p), v, precision, keep = _update(prior, y, r, seen)
    dm, dp = _sandwich(_columns(p), bar)
    mean = m[0] + dm[0], m[1] + dm[1], m[2] + dm[2]
    cov = _plus(p, (-dp[0], -dp[1], -dp[2], -dp[3], -dp[4], -dp[5]))
    k2, k3 = _scale(-precision, prior[1][1]), _scale(-precision, prior[1][3])
    lam, c = _sandwich(((complex(keep), 0j, 0j), (k2, 1 + 0j, 0j), (k3, 0j, 1 + 0j)), bar)
    taken = lam[0] + _scale(precision, v), lam[1], lam[2]
    return (mean, cov), (taken, (c[0] + precision, c[1], c[2], c[3], c[4], c[5]))


@kernel
def run_smoother(
    systems: FloatArray,
    noise: FloatArray,
    weight: FloatArray,
    which: Indices,
    seen: FloatArray,
    data: Spectrum,
    state: FloatArray,
    later: FloatArray,
    means: Spectrum,  # out (4, T, M), as in `run_filter` but without v
    totals: FloatArray,  # out (blocks, T, 4), likewise
    first: int,
    last: int,
) -> None:
    steps, size = data.shape
    tape, ys = np.empty((steps + 1, _ROWS * LANES)), np.zeros((steps, 2 * LANES))
    sums, out = np.ones(6 * LANES), np.empty(_ROWS * LANES)
    for block in range(first, last):
        start, r, bars = block * LANES, noise[block], later[block]
        tape[0] = state[block]
        for t in range(steps):
            sums[:] = 1.0
            for j in range(min(LANES, size - start)):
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
                _store(bars, j, _carry_back(_transition(system, j), _load(bars, j)))
            _report(out, weight[block], means, t, start, totals[block, t])
