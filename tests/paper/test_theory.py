"""The closed forms against quadrature, ODE solvers and matrix functions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, linalg, signal

from spde2 import Spde2Error
from spde2.models import theory

PROCESS = theory.Process(
    damping=0.9,
    decay=0.6,
    diffusion=np.array([[1.0, 0.3], [0.3, 0.8]]),
    advection=np.array([0.3, -0.2]),
    forcing_shape=np.array([[0.2, 0.05], [0.05, 0.1]]),
)
WAVENUMBERS = [np.array(u) for u in ([0.0, 0.0], [1.0, 0.5], [-2.0, 3.0])]
VISCOSITIES = [0.0, 0.4]


def generator(process, u):
    return np.array([[0, 1], [-theory.eigenvalue(process, u), -theory.mode_damping(process, u)]])


def stationary_state(process, u):
    noise = np.diag([0, theory.forcing_spectrum(process, u)]).astype(complex)
    return linalg.solve_continuous_lyapunov(generator(process, u), -noise)


@pytest.mark.parametrize("u", WAVENUMBERS)
def test_spectrum_is_the_squared_response_of_the_state_space_form(u):
    for v in (-1.7, 0.0, 0.4):
        response = np.linalg.solve(1j * v * np.eye(2) - generator(PROCESS, u), [0, 1])[0]
        expected = abs(response) ** 2 * np.exp(-u @ PROCESS.forcing_shape @ u / 2)
        assert theory.spectrum(PROCESS, u, v) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("viscosity", VISCOSITIES)
@pytest.mark.parametrize("u", WAVENUMBERS)
def test_spatial_spectrum_is_the_integral_over_frequency(u, viscosity):
    process = replace(PROCESS, viscosity=viscosity)
    total, _ = integrate.quad(lambda v: theory.spectrum(process, u, v), -np.inf, np.inf)
    assert theory.spatial_spectrum(process, u) == pytest.approx(total, rel=1e-7)


@pytest.mark.parametrize(
    "process",
    [
        PROCESS,
        replace(PROCESS, viscosity=0.4),
        replace(PROCESS, damping=2.0, decay=1.0),  # critical at u = 0
        replace(PROCESS, damping=500.0),
    ],
)
@pytest.mark.parametrize("u", WAVENUMBERS)
def test_mode_covariance_matches_the_lyapunov_equation(process, u):
    for lag in (0.0, 0.3, 4.0):
        expected = (linalg.expm(generator(process, u) * lag) @ stationary_state(process, u))[0, 0]
        assert theory.mode_covariance(process, u, lag) == pytest.approx(expected, rel=1e-8)
        assert theory.mode_covariance(process, u, -lag) == pytest.approx(expected.conj(), rel=1e-8)


def test_space_time_covariance_is_the_inverse_transform_of_the_spectrum():
    process = theory.Process(1.2, 0.8, np.array([[1.5]]), np.array([0.6]), np.array([[0.3]]))
    u, v = np.linspace(-12, 12, 481), np.linspace(-150, 150, 6001)
    density = theory.spectrum(process, u[:, None, None], v)
    for h, lag in [(0.0, 0.0), (0.7, 1.1), (-0.7, 1.1)]:
        waves = np.cos(u[:, None] * h + v * lag)
        expected = np.trapezoid(np.trapezoid(density * waves, v), u) / (2 * np.pi) ** 2
        assert theory.covariance(process, [h], lag, 80, 512) == pytest.approx(expected, abs=1e-6)


def test_stationarity_condition_separates_decaying_from_growing_modes():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(3000, 2)) * np.logspace(-2, 3, 3000)[:, None]
    verdicts = set()
    for _ in range(30):
        process = replace(PROCESS, advection=rng.normal(0, 0.6, 2), viscosity=rng.choice([0, 0.01]))
        matrices = np.zeros((len(u), 2, 2), complex)
        matrices[:, 0, 1] = 1
        matrices[:, 1] = -np.c_[theory.eigenvalue(process, u), theory.mode_damping(process, u)]
        decays = np.linalg.eigvals(matrices).real.max(axis=1) < 0
        assert np.array_equal(theory.stationarity_margin(process, u) > 0, decays)
        assert theory.is_stationary(process) == decays.all()
        verdicts.add((process.viscosity, decays.all()))
    assert len(verdicts) == 4


def test_a_mode_without_a_stationary_state_has_no_spectrum():
    with pytest.raises(Spde2Error, match="not stationary"):
        theory.spatial_spectrum(replace(PROCESS, damping=0.1), [3.0, 0.0])


@pytest.mark.parametrize("u", WAVENUMBERS)
def test_roots_solve_the_characteristic_equation(u):
    slow, fast = theory.roots(PROCESS, u)
    expected = [1, PROCESS.damping, theory.eigenvalue(PROCESS, u)]
    np.testing.assert_allclose(np.poly([slow, fast]), expected, atol=1e-12)
    assert slow.real >= fast.real - 1e-12


def test_second_order_spectrum_has_two_peaks_where_first_order_has_one():
    u, v = np.array([2.0, -1.0]), np.linspace(-6, 6, 12001)
    assert len(signal.find_peaks(theory.spectrum(PROCESS, u, v))[0]) == 2
    (peak,) = signal.find_peaks(theory.first_order_spectrum(PROCESS, u, v))[0]
    assert v[peak] == pytest.approx(-u @ PROCESS.advection, abs=1e-3)


def test_overdamped_spectrum_approaches_first_order_as_one_over_damping():
    u, v = WAVENUMBERS[1], np.linspace(-3, 3, 61)
    target = theory.first_order_spectrum(PROCESS, u, v)
    errors = [
        abs(damping**2 * theory.spectrum(theory.overdamped(PROCESS, damping), u, v) / target - 1)
        for damping in (1e3, 1e4)
    ]
    assert errors[0].max() / errors[1].max() == pytest.approx(10, rel=0.01)


def test_viscoelastic_damping_can_hold_the_diffusive_rate_at_every_scale():
    # (∂ₜ + 5)(∂ₜ + 0.1 − 0.3∇²)
    process = theory.Process(5.1, 0.5, np.array([[3.0]]), np.zeros(1), np.eye(1), viscosity=0.3)
    u = np.logspace(-2, 3, 30)[:, None]
    diffusive = -(0.1 + 0.3 * u[:, 0] ** 2)
    assert abs(np.array(theory.roots(process, u)) / diffusive - 1).min(axis=0).max() < 1e-9


def test_proposition_1_errs_only_off_the_diagonal_and_at_second_order():
    coarse, fine = (
        theory.rank_one_noise(0.7, step) - theory.euler_noise(0.7, step) for step in (2e-3, 1e-3)
    )
    np.testing.assert_allclose(np.diag(coarse), 0, atol=1e-17)
    assert np.log2(coarse[0, 1] / fine[0, 1]) == pytest.approx(2, abs=0.01)


def test_mass_spring_variance_obeys_equipartition():
    variance = theory.mode_covariance(theory.mass_spring(stiffness=3.0, damper=0.4), [7.0], 0.0)
    assert variance == pytest.approx(1 / (2 * 3.0 * 0.4))


def test_undamped_wave_travels_at_its_speed():
    slow, _ = theory.roots(theory.wave(speed=1.4, damping=0.0), [3.0, 4.0])
    assert abs(slow.imag) / 5 == pytest.approx(1.4)


def test_telegrapher_modes_are_those_of_the_coupled_voltage_and_current():
    inductance, capacitance, resistance, conductance, u = 0.5, 2.0, 0.3, 0.1, 1.7
    line = -np.array([[conductance, 1j * u], [1j * u, resistance]]) / [[capacitance], [inductance]]
    roots = theory.roots(theory.telegrapher(inductance, capacitance, resistance, conductance), [u])
    np.testing.assert_allclose(np.poly(roots), np.poly(line), atol=1e-12)
