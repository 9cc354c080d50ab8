"""The exact step of a damped oscillator driven by white noise, with its derivatives.

With A = [[0, 1], [−λ, −γ]] and e = (0, 1)ᵀ:  G = exp(Aδ),  Q = ∫₀^δ exp(As) e eᵀ exp(As)ᴴ ds.

The formulas in the roots of A cancel catastrophically at critical damping, at small δ and at the
edge of stationarity. So both are summed as power series, to rounding error, on a step δ/2ⁿ, and
doubled n times by G(2h) = G², Q(2h) = Q + G Q Gᴴ. There is no branch, so nothing can jump.
"""

from collections.abc import Callable

import numpy as np
from autograd.extend import defvjp_argnums, primitive

from spde2.data.grid import FloatArray
from spde2.support.jit import helper, kernel

_LANES = 64
# A 2×2 matrix, row by row; and Q₁₁, Q₁₂, Q₂₂.
_Matrix = tuple[complex, complex, complex, complex]
_Noise = tuple[float, complex, float]
_TERMS = 14  # enough for double precision where |A|h ≤ ¼
_TANGENT = 12  # rows 0-11 of the work space hold a system; rows 12-23 its derivative


@primitive
def exact_step(a: FloatArray, b: FloatArray, damping: FloatArray, dt: float) -> FloatArray:
    """The (12, M) rows of a system, for λ = a + ib, γ = `damping` and unit forcing."""
    return _evaluate(a, b, damping, dt, 0j, 0.0, 0)


def _pull_back(
    argnums: tuple[int, ...],
    _: FloatArray,
    args: tuple[FloatArray, FloatArray, FloatArray, float],
    __: object,
) -> Callable[[FloatArray], tuple[FloatArray, ...]]:
    directions = ((1 + 0j, 0.0), (1j, 0.0), (0j, 1.0))
    a, b, damping, dt = args
    return lambda seed: tuple(
        np.einsum("rm,rm->m", seed, _evaluate(a, b, damping, dt, *directions[i], _TANGENT))
        for i in argnums
    )


defvjp_argnums(exact_step, _pull_back)


def _evaluate(
    a: FloatArray,
    b: FloatArray,
    damping: FloatArray,
    dt: float,
    d_lam: complex,
    d_gamma: float,
    first_row: int,
) -> FloatArray:
    out = np.empty((12, len(a)))
    _solve(np.array([a, b, damping]), float(dt), d_lam, d_gamma, first_row, out)
    return out


@helper
def _get(work: FloatArray, row: int, j: int) -> complex:
    return complex(work[row * _LANES + j], work[(row + 1) * _LANES + j])


@helper
def _put(work: FloatArray, row: int, j: int, value: complex) -> None:
    work[row * _LANES + j] = value.real
    work[(row + 1) * _LANES + j] = value.imag


@helper
def _get_noise(work: FloatArray, row: int, j: int) -> _Noise:
    return work[(row + 8) * _LANES + j], _get(work, row + 9, j), work[(row + 11) * _LANES + j]


@helper
def _put_noise(work: FloatArray, row: int, j: int, q11: float, q12: complex, q22: float) -> None:
    work[(row + 8) * _LANES + j] = q11
    _put(work, row + 9, j, q12)
    work[(row + 11) * _LANES + j] = q22


@helper
def _get_matrix(work: FloatArray, row: int, j: int) -> _Matrix:
    g11, g12 = _get(work, row, j), _get(work, row + 2, j)
    return g11, g12, _get(work, row + 4, j), _get(work, row + 6, j)


@helper
def _put_matrix(work: FloatArray, row: int, j: int, g: _Matrix) -> None:
    _put(work, row, j, g[0])
    _put(work, row + 2, j, g[1])
    _put(work, row + 4, j, g[2])
    _put(work, row + 6, j, g[3])


@helper
def _times(g: _Matrix, h: _Matrix) -> _Matrix:
    top = (g[0] * h[0] + g[1] * h[2], g[0] * h[1] + g[1] * h[3])
    return top[0], top[1], g[2] * h[0] + g[3] * h[2], g[2] * h[1] + g[3] * h[3]


@helper
def _plus(g: _Matrix, h: _Matrix) -> _Matrix:
    return g[0] + h[0], g[1] + h[1], g[2] + h[2], g[3] + h[3]


@helper
def _sandwich(g: _Matrix, q: _Noise, h: _Matrix) -> _Matrix:
    """G Q Hᴴ"""
    left = _times(g, (complex(q[0]), q[1], q[1].conjugate(), complex(q[2])))
    return _times(left, (h[0].conjugate(), h[2].conjugate(), h[1].conjugate(), h[3].conjugate()))


@helper
def _series_term(
    work: FloatArray, j: int, h: float, n: int, d_lam: complex, d_gamma: float
) -> None:
    """One Horner step for G's second column, c ← e + (h/n) Ac, and for Q/h."""
    lam, gamma = _get(work, 24, j), work[26 * _LANES + j]
    c1, c2 = _get(work, 2, j), _get(work, 6, j)
    d1, d2 = _get(work, _TANGENT + 2, j), _get(work, _TANGENT + 6, j)
    f = h / n
    _put(work, 2, j, f * c2)
    _put(work, 6, j, 1 - f * (lam * c1 + gamma * c2))
    _put(work, _TANGENT + 2, j, f * d2)
    _put(work, _TANGENT + 6, j, -f * (lam * d1 + gamma * d2 + d_lam * c1 + d_gamma * c2))
    f = h / (n + 1)
    x11, x12, x22 = _get_noise(work, 0, j)
    y11, y12, y22 = _get_noise(work, _TANGENT, j)
    cross = x22 - lam.conjugate() * x11 - gamma * x12
    _put_noise(work, 0, j, 2 * f * x12.real, f * cross, 1 - 2 * f * (lam * x12 + gamma * x22).real)
    cross = y22 - lam.conjugate() * y11 - gamma * y12 - d_lam.conjugate() * x11 - d_gamma * x12
    last = (lam * y12 + d_lam * x12).real + gamma * y22 + d_gamma * x22
    _put_noise(work, _TANGENT, j, 2 * f * y12.real, f * cross, -2 * f * last)


@helper
def _finish_series(work: FloatArray, j: int, h: float, d_lam: complex, d_gamma: float) -> None:
    """G's first column follows from its second."""
    lam, gamma = _get(work, 24, j), work[26 * _LANES + j]
    c1, c2 = _get(work, 2, j), _get(work, 6, j)
    d1, d2 = _get(work, _TANGENT + 2, j), _get(work, _TANGENT + 6, j)
    _put_matrix(work, 0, j, (c2 + gamma * c1, c1, -lam * c1, c2))
    _put_matrix(work, _TANGENT, j, (d2 + gamma * d1 + d_gamma * c1, d1, -lam * d1 - d_lam * c1, d2))
    for row in (0, _TANGENT):
        x11, x12, x22 = _get_noise(work, row, j)
        _put_noise(work, row, j, h * x11, h * x12, h * x22)


@helper
def _double(work: FloatArray, j: int) -> None:
    g, dg = _get_matrix(work, 0, j), _get_matrix(work, _TANGENT, j)
    q, dq = _get_noise(work, 0, j), _get_noise(work, _TANGENT, j)
    s, t, u = _sandwich(g, q, g), _sandwich(g, dq, g), _sandwich(dg, q, g)
    _put_noise(work, 0, j, q[0] + s[0].real, q[1] + s[1], q[2] + s[3].real)
    cross = dq[1] + t[1] + u[1] + u[2].conjugate()
    first, last = t[0].real + 2 * u[0].real, t[3].real + 2 * u[3].real
    _put_noise(work, _TANGENT, j, dq[0] + first, cross, dq[2] + last)
    _put_matrix(work, 0, j, _times(g, g))
    _put_matrix(work, _TANGENT, j, _plus(_times(g, dg), _times(dg, g)))


@kernel
def _solve(
    inputs: FloatArray, dt: float, d_lam: complex, d_gamma: float, first_row: int, out: FloatArray
) -> None:
    work = np.empty(27 * _LANES)
    for start in range(0, inputs.shape[1], _LANES):
        count = min(_LANES, inputs.shape[1] - start)
        work[:] = 0.0
        lam, gamma = 0.0, 0.0
        for j in range(count):
            for row in range(3):
                work[(24 + row) * _LANES + j] = inputs[row, start + j]
            lam = max(lam, abs(inputs[0, start + j]) + abs(inputs[1, start + j]))
            gamma = max(gamma, inputs[2, start + j])
        h, doublings = dt, 0
        while h * (np.sqrt(lam) + gamma) > 0.25 and doublings < 100:
            h, doublings = h / 2, doublings + 1
        for n in range(_TERMS + 1, 0, -1):
            for j in range(_LANES):
                _series_term(work, j, h, n, d_lam, d_gamma)
        for j in range(_LANES):
            _finish_series(work, j, h, d_lam, d_gamma)
        for _ in range(doublings):
            for j in range(_LANES):
                _double(work, j)
        for row in range(12):
            for j in range(count):
                out[row, start + j] = work[(first_row + row) * _LANES + j]
