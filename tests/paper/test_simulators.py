"""The finite-difference solvers against exact Fourier solutions."""

import numpy as np
import pytest

from spde2.data.simulate import simulate
from spde2.data.simulate.wave import signal, wave_speed

QUIET = {"observation_sd": 0, "process_sd": 0, "anomalies": [], "size": 10}
SOURCE = {"x": 4.0, "y": 6.0, "amplitude": 3.0, "frequency": 0.5}


def run(case, seed=None, amplitude_scale=1.0, **changes):
    return simulate({"simulate": case["simulate"] | changes}, seed, amplitude_scale)


def source_modes(result, width):
    x, y = np.meshgrid(result.x, result.y)
    bump = np.exp(-((x - SOURCE["x"]) ** 2 + (y - SOURCE["y"]) ** 2) / (2 * width**2))
    omega = 2 * np.pi * np.fft.fftfreq(len(x), 10 / len(x))
    return SOURCE["amplitude"] * np.fft.fft2(bump), *np.meshgrid(omega, omega)


def wave_errors(case, cells, steps):
    """Errors of the field and the rate at t = 2, against each mode's driven oscillation."""
    grid = {"cells": cells, "frames": steps + 1, "time_step": 2 / steps}
    result = run(case, **QUIET, **grid, sources=[SOURCE], source_width=0.6)
    force, wx, wy = source_modes(result, 0.6)
    drive, stiffness = np.pi, 0.015 + 1.4**2 * (wx**2 + wy**2)
    steady = 1 / (stiffness - drive**2 + 0.22j * drive)
    r1, r2 = (-0.11 + sign * np.sqrt(0.11**2 - stiffness + 0j) for sign in (1, -1))
    terms = [
        (1j * drive, steady),
        (r1, steady * (r2 - 1j * drive) / (r1 - r2)),
        (r2, steady * (r1 - 1j * drive) / (r2 - r1)),
    ]
    errors = []
    for order, name in enumerate(["field", "rate"]):
        response = sum(weight * root**order * np.exp(2 * root) for root, weight in terms).imag
        errors.append(abs(result[name][-1].values - np.fft.ifft2(force * response).real).max())
    return np.array(errors)


def advection_error(case, cells):
    grid = {"cells": cells, "frames": 101, "time_step": 0.01, "velocity": {"x": 1.0, "y": -0.5}}
    result = run(case, **QUIET, **grid, sources=[SOURCE], source_width=0.6, initial_sd=0)
    force, wx, wy = source_modes(result, 0.6)
    value = 0.1 + 0.02 * (wx**2 + wy**2) + 1j * (wx - 0.5 * wy)
    field, rate = np.fft.ifft2([force * -np.expm1(-value) / value, force * np.exp(-value)]).real
    return np.array([abs(result.field[-1] - field).max(), abs(result.rate[-1] - rate).max()])


def test_wave_solver_is_second_order_in_time(cases):
    coarse, fine = (wave_errors(cases["wave"], 100, steps) for steps in (80, 160))
    np.testing.assert_allclose(np.log2(coarse / fine), 2, atol=0.3)


def test_wave_solver_is_fourth_order_in_space(cases):
    coarse, fine = (wave_errors(cases["wave"], cells, 2000) for cells in (30, 60))
    np.testing.assert_allclose(np.log2(coarse / fine), 4, atol=0.3)


def test_advection_solver_is_fourth_order(cases):
    coarse, fine = (advection_error(cases["advection"], cells) for cells in (40, 80))
    np.testing.assert_allclose(np.log2(coarse / fine), 4, atol=0.3)


def test_a_long_time_step_is_divided_and_stays_stable(cases):
    assert wave_errors(cases["wave"], 100, 2).max() < 0.01


def test_a_reflecting_wall_acts_as_a_mirror_source(cases):
    common = {**QUIET, "frames": 300, "source_width": 0.3}
    near = SOURCE | {"x": 2.5, "y": 2.45}
    walled = run(
        cases["wave"], **common | {"size": 5}, cells=50, sources=[near], boundary="reflecting"
    )
    # The walls lie half a cell outside the first and last points.
    images = [near | {"x": x, "y": y} for x in (2.5, 9.9 - 2.5) for y in (2.45, 9.9 - 2.45)]
    mirrored = run(cases["wave"], **common, cells=100, sources=images)
    np.testing.assert_allclose(walled.field, mirrored.field[:, :50, :50], atol=1e-9)


def test_noise_levels_are_those_of_the_config(cases):
    result = run(cases["wave"], sources=[], anomalies=[], frames=3)
    assert float((result.observed - result.field).std()) == pytest.approx(0.05, rel=0.02)
    assert float(result.rate[1].std()) == pytest.approx(0.02 * np.sqrt(0.012), rel=0.03)


def test_initial_field_has_the_exponential_covariance(cases):
    starts = np.array([run(cases["advection"], seed, frames=1).field[0] for seed in range(150)])
    for cells in (0, 4, 10):
        covariance = np.mean(starts * np.roll(starts, cells, axis=2))
        assert covariance == pytest.approx(np.exp(-cells / 40 / 0.25), abs=0.08)


@pytest.mark.parametrize("name", ["wave", "seismic", "advection"])
def test_the_anomaly_first_shows_after_the_change_step_and_scales_linearly(cases, name):
    none, half, full = (
        run(cases[name], amplitude_scale=scale, frames=12, change_step=8).observed.values
        for scale in (0, 0.5, 1)
    )
    assert np.array_equal(none[:9], full[:9])
    assert not np.array_equal(none[10], full[10])
    np.testing.assert_allclose(half, (none + full) / 2, atol=1e-12)


def test_the_seed_decides_the_noise(cases):
    first, again, other = (run(cases["wave"], seed, frames=4).observed for seed in (5, 5, 6))
    assert first.equals(again)
    assert not first.equals(other)
    assert first.attrs["synthetic"] == "true"


def test_ricker_wavelets_peak_after_their_lead_and_repeat():
    source = {"amplitude": 7.0, "frequency": 2.5, "interval": 1.3}
    ages = np.array([-0.1, 1e-9, 0.09, 1.39, 2.69])
    np.testing.assert_allclose(signal(source, ages, 0.225), [0, 0, 7, 7, 7], atol=0.01)


def test_seismic_medium_is_the_papers_formula_plus_scatterers(cases):
    settings = cases["seismic"]["simulate"]
    layers = wave_speed(settings | {"speed": settings["speed"] | {"scatterers": 0}})
    assert layers[12, 3] == pytest.approx(1 + 1.6 * 0.1)
    assert layers[60, 3] == pytest.approx(1 + 1.6 * 0.5 + 0.15 * np.sin(2 * np.pi * 0.25 / 1.5))
    assert abs(wave_speed(settings) - layers).max() > 0.2
