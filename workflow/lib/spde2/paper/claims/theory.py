"""Section 2's formulas as printed, against quadrature and matrix functions."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import integrate, linalg, signal

from spde2.models import theory
from spde2.paper.claims.base import Claims, Finding

CLAIMS = claim = Claims()

_EQUAL = "equal to one part in a million"
# An ordinary stationary process, a mode of it, and a step.
_PROCESS = theory.Process(0.7, 1.0, np.diag([1.0, 2.0]), np.array([0.3, 0.1]), 0.2 * np.eye(2))
_U, _STEP = np.array([1.5, 1.0]), 0.25
_AT = "at γ = 0.7, δ = 0.25"


def _equal(printed: complex, found: complex) -> Finding:
    text = f"computed {found:.6g}; the formula gives {printed:.6g}".replace("j", "i")
    return text, abs(found - printed) <= 1e-6 * abs(found)


def _generator(process: theory.Process = _PROCESS, u: np.ndarray = _U) -> np.ndarray:
    return np.array([[0, 1], [-theory.eigenvalue(process, u), -theory.mode_damping(process, u)]])


def _noise_integral(row: int, column: int) -> float:
    def entry(lag: float) -> float:
        response = (lag, 1 - _PROCESS.damping * lag)
        return response[row] * response[column]

    return integrate.quad(entry, 0, _STEP)[0]


@claim("The mass-spring-damper is a case of the model", "A₀ = k, γ = c", _EQUAL)
def _mass_spring() -> Finding:
    newton = integrate.solve_ivp(
        lambda _, s: [s[1], -3 * s[0] - 0.4 * s[1]], (0, 2), [1, 0], rtol=1e-10, atol=1e-12
    )
    model = linalg.expm(2 * _generator(theory.mass_spring(3, 0.4), np.zeros(1)))
    return _equal(model[0, 0].real, newton.y[0, -1])


@claim(
    "The wave equation is the model with A₀ = (c²/2)∇²",
    "c²/2",
    "the multiple of ∇² with which waves travel at speed c is the paper's",
)
def _wave() -> Finding:
    process = theory.wave(1.0, 0.0)
    speed = abs(np.linalg.eigvals(_generator(process)).imag).max() / np.hypot(*_U)
    multiple = -process.diffusion[0, 0] / 2 / speed**2
    return f"A₀ = {multiple:.6g}·c²∇², which is Σ = 2c²I", np.isclose(multiple, 0.5)


@claim("The power line is a case of the model", "γ = (RC + LG)/LC", _EQUAL)
def _telegrapher() -> Finding:
    voltage_and_current = -np.array([[0.1, 1j], [1j, 0.3]]) / [[2.0], [0.5]]
    found = -np.linalg.eigvals(voltage_and_current).sum().real
    return _equal(theory.telegrapher(0.5, 2.0, 0.3, 0.1).damping, found)


@claim("The space-time spectrum", "S(u, v) = κ/((a − v²)² + (γv + b)²)", _EQUAL)
def _spectrum() -> Finding:
    response = np.linalg.solve(0.8j * np.eye(2) - _generator(), [0, 1])[0]
    found = theory.forcing_spectrum(_PROCESS, _U) * abs(response) ** 2
    return _equal(float(theory.spectrum(_PROCESS, _U, 0.8)), found)


@claim("Remark 1, the spatial spectrum", "S(u) = πκ/(γ(a − b²/γ²))", _EQUAL)
def _spatial_spectrum() -> Finding:
    found = integrate.quad(lambda v: theory.spectrum(_PROCESS, _U, v), -np.inf, np.inf)[0]
    return _equal(float(theory.spatial_spectrum(_PROCESS, _U)), found)


@claim("Remark 1, stationarity", "a > b²/γ²", "it holds in exactly the modes that decay")
def _stationarity() -> Finding:
    process = replace(_PROCESS, damping=0.25)
    modes = np.random.default_rng(0).normal(0, 4, (300, 2))
    decays = np.array([np.linalg.eigvals(_generator(process, u)).real.max() < 0 for u in modes])
    agree = decays == (theory.stationarity_margin(process, modes) > 0)
    return f"right in {agree.sum()} of {agree.size} modes, {(~decays).sum()} growing", agree.all()


@claim("Remark 2, the roots", "r = −γ/2 ± ½√(γ² − 4λ)", _EQUAL)
def _roots() -> Finding:
    found = max(np.linalg.eigvals(_generator()), key=np.real)
    return _equal(complex(theory.roots(_PROCESS, _U)[0]), found)


@claim("Remark 2, the covariance decays at a rate of strictly γ/2", "0.35 at γ = 0.7", _EQUAL)
def _decay_rate() -> Finding:
    still = replace(_PROCESS, advection=np.zeros(2))
    rates = [-np.linalg.eigvals(_generator(each)).real.max() for each in (_PROCESS, still)]
    return f"{rates[0]:.4g} with advection, {rates[1]:.4g} without", np.allclose(rates, 0.35)


@claim("Remark 3, spectral peaks in v", "two; first order has one, at −μ·u", "the same")
def _peaks() -> Finding:
    v = np.linspace(-5, 5, 10001)
    second = v[signal.find_peaks(theory.spectrum(_PROCESS, _U, v))[0]]
    first = v[signal.find_peaks(theory.first_order_spectrum(_PROCESS, _U, v))[0]]
    expected = -_U @ _PROCESS.advection
    text = f"{len(second)}; first order has {len(first)}, at {first[0]:.3g} (−μ·u = {expected:.3g})"
    return text, (len(second), len(first)) == (2, 1) and abs(first[0] - expected) < 1e-3


@claim(
    "Remark 4, heavy damping gives the first-order model",
    "asymptotically",
    "the spectra differ by under 1% for |v| ≤ 3 at γ = 10,000",
)
def _overdamped() -> Finding:
    v = np.linspace(-3, 3, 61)
    first = theory.first_order_spectrum(_PROCESS, _U, v)
    errors = [
        abs(g**2 * theory.spectrum(theory.overdamped(_PROCESS, g), _U, v) / first - 1).max()
        for g in (1e2, 1e4)
    ]
    return f"{errors[0]:.2%} at γ = 100, {errors[1]:.2%} at γ = 10,000", errors[1] < 0.01


# (∂ₜ + 5)(∂ₜ + 0.1 − 0.3∇²), multiplied out.
_VISCOELASTIC = theory.Process(5.1, 0.5, np.array([[3.0]]), np.zeros(1), np.eye(1), viscosity=0.3)


@claim(
    "Remark 4, viscoelastic damping recovers diffusion at all scales",
    "exactly",
    "one root is the diffusive rate, to one part in a million, for u from 0.01 to 1000",
)
def _viscoelastic() -> Finding:
    error = max(
        abs(np.linalg.eigvals(_generator(_VISCOELASTIC, u)) / (0.1 + 0.3 * u @ u) + 1).min()
        for u in np.logspace(-2, 3, 30)[:, None]
    )
    return f"largest relative error {error:.0e}", error < 1e-6


@claim("Remark 4, its damping ratio grows as a power of u", "2", "the power is within 0.1")
def _damping_ratio() -> Finding:
    u = np.array([[1e3], [1e4]])
    ratio = theory.mode_damping(_VISCOELASTIC, u) / abs(theory.eigenvalue(_VISCOELASTIC, u)) ** 0.5
    power = np.log10(ratio[1] / ratio[0])
    return f"{power:.3g}; it is the damping coefficient that grows as u²", abs(power - 2) < 0.1


@claim("The eigenvalue of A₀", "λ = η − ½ωᵀΣω + iμᵀω", _EQUAL)
def _eigenvalue() -> Finding:
    h = 1e-4
    ahead, behind = np.exp(1j * _U * h), np.exp(-1j * _U * h)
    spread = np.diag(_PROCESS.diffusion) @ (ahead - 2 + behind) / h**2
    found = _PROCESS.decay - spread / 2 + _PROCESS.advection @ (ahead - behind) / (2 * h)
    printed = _PROCESS.decay - _U @ _PROCESS.diffusion @ _U / 2 + 1j * _PROCESS.advection @ _U
    return _equal(printed, found)


@claim(
    "The Euler step serves for small δ, such as Experiment I's",
    "used at δ = 0.012",
    "no mode of that experiment's grid grows under it",
)
def _euler() -> Finding:
    omega = np.linspace(0, 10 * np.pi, 31416)
    process = theory.wave(1.4, 0.22, 0.015, dimensions=1)
    grows = omega[theory.euler_gain(process, omega[:, None], 0.012) > 1]
    return (f"modes with |ω| > {grows[0]:.2f} grow", False) if grows.size else ("none grows", True)


@claim(f"The noise moment m₁, {_AT}", "δ³/3", _EQUAL)
def _m1() -> Finding:
    return _equal(theory.euler_noise(0.7, _STEP)[0, 0], _noise_integral(0, 0))


@claim(f"The noise moment m₁₂, {_AT}", "δ²/2 − γδ³/3", _EQUAL)
def _m12() -> Finding:
    return _equal(theory.euler_noise(0.7, _STEP)[0, 1], _noise_integral(0, 1))


@claim(f"The noise moment m₂, {_AT}", "δ − γδ² + (5/6)γ²δ³", _EQUAL)
def _m2() -> Finding:
    return _equal(_STEP - 0.7 * _STEP**2 + 5 / 6 * 0.7**2 * _STEP**3, _noise_integral(1, 1))


@claim("Proposition 1, κ is the Fourier transform of Q", "exp(−ωᵀΦω/2)", _EQUAL)
def _kappa() -> Finding:
    h = np.linspace(-5, 5, 201)
    density = np.exp(-(h**2) / 0.4) / np.sqrt(0.4 * np.pi)
    found = np.prod([np.trapezoid(density * np.cos(u * h), h) for u in _U])
    return _equal(float(theory.forcing_spectrum(_PROCESS, _U)), float(found))


@claim(
    "Proposition 1, the error of the rank-one noise",
    "0 on the diagonal, O(δ²) off it",
    "the diagonal is equal to rounding, and the measured order is within 0.1 of 2",
)
def _proposition() -> Finding:
    coarse, fine = (
        theory.rank_one_noise(0.7, d) - theory.euler_noise(0.7, d) for d in (2e-3, 1e-3)
    )
    order, diagonal = np.log2(coarse[0, 1] / fine[0, 1]), abs(np.diag(fine)).max()
    return f"{diagonal:.0e} on it, order {order:.3f}", diagonal < 1e-17 and abs(order - 2) < 0.1


@claim(
    "Proposition 1, the rank-one noise approximates the true noise well",
    "correlation of α and β noise 1",
    "the true correlation is within 0.05 of that as δ → 0",
)
def _correlation() -> Finding:
    def outer(lag: float) -> np.ndarray:
        response = linalg.expm(_generator() * lag)[:, 1]
        return np.outer(response, response.conj()).real

    noise = integrate.quad_vec(outer, 0, 1e-4)[0]
    found = noise[0, 1] / np.sqrt(noise[0, 0] * noise[1, 1])
    return f"{found:.4f}, where √3/2 is 0.8660", abs(found - 1) < 0.05


@claim("Ω₁ and Ω₂ span a real field on a 40 × 40 grid", "1600 functions", "as many, independent")
def _basis() -> Finding:
    n, half = 40, 20
    own = set(product((0, half), repeat=2))
    paired = {*product(range(half + 1), repeat=2), *product(range(1, half), range(1 - half, 0))}
    paired -= own
    covered = own | {(s * i % n, s * j % n) for i, j in paired for s in (1, -1)}
    count = len(own) + 2 * len(paired)
    return f"{count} functions, {len(covered)} independent", count == len(covered) == n * n


@claim("The real form, with G₁ and G₂, is the complex model", "[[G₁, G₂], [−G₂, G₁]]", _EQUAL)
def _real_form() -> Finding:
    value = complex(theory.eigenvalue(_PROCESS, _U))
    g1 = np.array([[1, _STEP], [-value.real * _STEP, 1 - 0.7 * _STEP]])
    g2 = np.array([[0, 0], [-value.imag * _STEP, 0]])
    # αᴿcos + αᴵsin is the real part of (αᴿ − iαᴵ)exp(iω·s).
    state = np.array([0.3 + 0.8j, -0.5 + 0.1j])
    real = np.block([[g1, g2], [-g2, g1]]) @ np.r_[state.real, -state.imag]
    return _equal(real[1] - 1j * real[3], (state + _STEP * _generator() @ state)[1])
