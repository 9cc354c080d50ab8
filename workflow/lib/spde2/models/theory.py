"""The paper's Section 2 in closed form: spectra, covariances, limits and examples.

Wavenumbers u have shape (..., d) and are angular. Fitting and filtering use none of this, so
it can serve to check them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spde2.errors import Spde2Error
from spde2.models.operators import finding

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]


@dataclass(frozen=True)
class Process:
    """ẍ + (γ − γ₁∇²)ẋ + (η − ½∇·Σ∇ + μ·∇)x = ε, where ε has the paper's covariance Q(h)."""

    damping: float  # γ
    decay: float  # η
    diffusion: Real  # Σ, (d, d)
    advection: Real  # μ, (d,)
    forcing_shape: Real  # Φ, (d, d)
    viscosity: float = 0.0  # γ₁
    symbol: Callable[[Real], Complex] | None = None  # of a further operator; see `with_operator`


def _quadratic(matrix: Real, u: ArrayLike) -> Real:
    return np.einsum("...i,ij,...j->...", np.asarray(u), matrix, np.asarray(u))


def eigenvalue(process: Process, u: ArrayLike) -> Complex:
    """λ = a + ib = η + ½uᵀΣu + iμᵀu, plus any further operator's symbol.

    It is that of `process` at the wavenumbers `u`.
    """
    value = process.decay + _quadratic(process.diffusion, u) / 2 + 1j * np.dot(u, process.advection)
    return value + process.symbol(np.asarray(u, float)) if process.symbol else value


def mode_damping(process: Process, u: ArrayLike) -> Real:
    """γ + γ₁|u|², Remark 4's viscoelastic damping.

    It is that of `process` at the wavenumbers `u`.
    """
    return process.damping + process.viscosity * np.square(u).sum(axis=-1)


def forcing_spectrum(process: Process, u: ArrayLike) -> Real:
    """κ = exp(−½uᵀΦu), the Fourier transform of Q(h).

    It is that of `process` at the wavenumbers `u`.
    """
    return np.exp(-_quadratic(process.forcing_shape, u) / 2)


def spectrum(process: Process, u: ArrayLike, v: ArrayLike) -> Real:
    """S(u, v) = κ / ((a − v²)² + (γv + b)²).

    It is that of `process` at the wavenumbers `u` and the angular frequencies `v`.
    """
    s = 1j * np.asarray(v)
    response = s**2 + mode_damping(process, u) * s + eigenvalue(process, u)
    return forcing_spectrum(process, u) / abs(response) ** 2


def first_order_spectrum(process: Process, u: ArrayLike, v: ArrayLike) -> Real:
    """Remark 3's S_C(u, v) = κ / (a² + (v + b)²), of ẋ + (η − ½∇·Σ∇ + μ·∇)x = ε.

    It is that of `process` at the wavenumbers `u` and the angular frequencies `v`.
    """
    return forcing_spectrum(process, u) / abs(eigenvalue(process, u) + 1j * np.asarray(v)) ** 2


def stationarity_margin(process: Process, u: ArrayLike) -> Real:
    """a − b²/γ². A damped mode is stationary exactly where this is positive.

    It is that of `process` at the wavenumbers `u`.
    """
    if process.damping <= 0:
        raise Spde2Error("an undamped process has no stationary state: give a positive damping")
    value = eigenvalue(process, u)
    return value.real - (value.imag / mode_damping(process, u)) ** 2


def is_stationary(process: Process) -> bool:
    """Whether `process` meets Remark 1's condition, a > b²/γ² for every u.

    A further operator is tried at u = 0 and along 200 directions, from |u| = 1e-8 to 1e8.
    """
    if process.symbol and process.damping > 0:
        axes = np.eye(len(process.advection))
        ways = np.vstack([axes, -axes, np.random.default_rng(0).normal(size=(200, len(axes)))])
        sizes = np.append(0, np.logspace(-8, 8, 801))[:, None, None]
        return not (stationarity_margin(process, sizes * ways) <= 0).any()
    if process.damping <= 0 or process.decay <= 0:
        return False
    if not process.viscosity:
        drift = process.advection / process.damping
        return bool(np.linalg.eigvalsh(process.diffusion / 2 - np.outer(drift, drift)).min() >= 0)
    # Viscosity steadies short waves, so the worst direction is sought at each |u|² in turn.
    squares = np.logspace(-12, 8, 2001)[:, None, None] * process.damping / process.viscosity
    drag = np.outer(process.advection, process.advection)
    forms = process.diffusion / 2 - drag / (process.damping + process.viscosity * squares) ** 2
    return bool((process.decay + np.linalg.eigvalsh(squares * forms) > 0).all())


def spatial_spectrum(process: Process, u: ArrayLike) -> Real:
    """Remark 1's S(u) = ∫S(u, v)dv = πκ / (γ(a − b²/γ²)).

    It is that of `process` at the wavenumbers `u`.
    """
    margin = stationarity_margin(process, u)
    if (margin <= 0).any():
        raise Spde2Error("a mode is not stationary: raise the damping or the diffusion")
    return np.pi * forcing_spectrum(process, u) / (mode_damping(process, u) * margin)


def roots(process: Process, u: ArrayLike) -> tuple[Complex, Complex]:
    """Remark 2's roots of r² + γr + λ, the one that decays more slowly first.

    They are those of `process` at the wavenumbers `u`.
    """
    half, value = mode_damping(process, u) / 2, eigenvalue(process, u)
    fast = np.asarray(-half - np.sqrt(half**2 - value), dtype=np.complex128)
    # The product of the roots is λ; their difference would cancel under heavy damping.
    return value / np.where(fast == 0, 1, fast), fast


def mode_covariance(process: Process, u: ArrayLike, lag: ArrayLike) -> Complex:
    """C(u, τ) = E[α(t + τ) ᾱ(t)] = (1/2π)∫S(u, v)exp(ivτ)dv, through critical damping too.

    It is that of `process` at the wavenumbers `u`, and `lag` is τ.
    """
    slow, fast = roots(process, u)
    span = np.abs(lag)
    slope = -1j * eigenvalue(process, u).imag / mode_damping(process, u)  # C′(0) / C(0)
    gap = (fast - slow) * span
    ratio = np.where(gap == 0, 1, np.expm1(gap) / np.where(gap == 0, 1, gap))
    forward = np.exp(slow * span) * (1 + (slope - slow) * span * ratio)
    forward *= spatial_spectrum(process, u) / (2 * np.pi)
    return np.where(np.asarray(lag) < 0, forward.conj(), forward)


def covariance(process: Process, h: ArrayLike, lag: float, size: float, cells: int) -> Real:
    """Cov(x(s + h, t + lag), x(s, t)) on a torus of side `size`, with `cells` modes a side.

    This is the Galerkin model's covariance. It tends to that on the whole space as the torus
    and the number of modes grow.

    It is that of `process` at the offsets `h`, of shape (..., d), and the time `lag`.
    """
    dimensions = len(process.advection)
    axis = 2 * np.pi * np.fft.fftfreq(cells, size / cells)
    u = np.stack(np.meshgrid(*[axis] * dimensions), axis=-1).reshape(-1, dimensions)
    waves = np.exp(1j * np.dot(h, u.T))
    return (waves @ mode_covariance(process, u, lag)).real / size**dimensions


def euler_noise(damping: float, step: float) -> Real:
    """Σₑ/Q = [[m₁, m₁₂], [m₁₂, m₂]]. The last term of m₂ is γ²δ³/3, where the paper has 5/6.

    `damping` is γ, and `step` is δ.
    """
    m12 = step**2 / 2 - damping * step**3 / 3
    m2 = step - damping * step**2 + damping**2 * step**3 / 3
    return np.array([[step**3 / 3, m12], [m12, m2]])


def rank_one_noise(damping: float, step: float) -> Real:
    """Proposition 1's stand-in for `euler_noise`, with √(m₁m₂) off the diagonal.

    `damping` is γ, and `step` is δ.
    """
    spread = np.sqrt(np.diag(euler_noise(damping, step)))
    return np.outer(spread, spread)


def euler_gain(process: Process, u: ArrayLike, step: float) -> Real:
    """The spectral radius of the Euler step [[1, δ], [−λδ, 1 − γδ]]. Above 1 the mode grows.

    It is that of `process` at the wavenumbers `u`, and `step` is δ.
    """
    slow, fast = roots(process, u)
    return np.maximum(abs(1 + step * slow), abs(1 + step * fast))


def overdamped(first_order: Process, damping: float) -> Process:
    """Remark 4: the process that, with forcing γε, tends to `first_order` as `damping` γ grows.

    `first_order` is read as in `first_order_spectrum`, which ignores its damping.
    """
    symbol = first_order.symbol
    return replace(
        first_order,
        symbol=(lambda u: damping * symbol(u)) if symbol else None,
        damping=damping,
        decay=damping * first_order.decay,
        diffusion=damping * first_order.diffusion,
        advection=damping * first_order.advection,
    )


def wave(speed: float, damping: float, decay: float = 0.0, dimensions: int = 2) -> Process:
    """ẍ + γẋ + ηx = c²∇²x + ε, which is Σ = 2c²I, with ε white in space.

    `speed` is c, `damping` γ and `decay` η, in so many `dimensions` of space.
    """
    identity = np.eye(dimensions)
    return Process(damping, decay, 2 * speed**2 * identity, np.zeros(dimensions), 0 * identity)


def with_operator(
    operator: finding.Named, params: Mapping[str, Any], dimensions: int | None = None
) -> Process:
    """ẍ + γẋ + Ax = ε, where A is `operator`, as in `spde2.fit`.

    `params`, such as a fit's, has its parameters and `damping`, and may have `viscosity` and
    `forcing_shape`. Without that, ε is white in so many `dimensions` of space, by default 1.
    """
    found = finding.found(operator)
    if found is None:
        raise Spde2Error("operator is None: give one, or write the paper's as a Process")
    for name in {"damping", *(p.name for p in found.parameters)} - params.keys():
        raise found.fault(f"needs a value for {name}: add it to params")
    values = dict(params)
    shape = np.array(values.get("forcing_shape", np.zeros((dimensions or 1,) * 2)), float, ndmin=2)

    def symbol(u: Real) -> Complex:
        return found(u.reshape(-1, len(shape)).T, values).reshape(u.shape[:-1])

    viscosity = values.get("viscosity", 0.0)
    return Process(
        values["damping"], 0.0, 0 * shape, np.zeros(len(shape)), shape, viscosity, symbol
    )


def mass_spring(stiffness: float, damper: float) -> Process:
    """ẍ + cẋ + kx = F, the same at every wavenumber.

    `stiffness` is k, and `damper` is c.
    """
    return wave(0.0, damper, stiffness, dimensions=1)


def telegrapher(
    inductance: float, capacitance: float, resistance: float, conductance: float
) -> Process:
    """LCẍ + (RC + LG)ẋ + RGx = ∇²x, the voltage on a line.

    `inductance` is L, `capacitance` C, `resistance` R and `conductance` G, each per length.
    """
    inertia = inductance * capacitance
    damping = (resistance * capacitance + inductance * conductance) / inertia
    return wave(inertia**-0.5, damping, resistance * conductance / inertia, dimensions=1)
