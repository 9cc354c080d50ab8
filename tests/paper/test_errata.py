"""One test for each row of "Where the paper is wrong or silent" in docs/paper.md."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, linalg

import spde2
from spde2.data import georef, goes
from spde2.data.goes import schedule
from spde2.data.simulate import simulate
from spde2.models import theory
from spde2.paper.fitting import fit_case, given_process
from spde2.paper.series import moment

LOS_ANGELES = (-118.2437, 34.0522)
DRIFTING = theory.Process(2.0, 0.5, np.array([[6.0]]), np.array([1.5]), np.zeros((1, 1)))


def generator(process, u):
    return np.array([[0, 1], [-theory.eigenvalue(process, u), -process.damping]])


def smaller(case, **changes):
    return case | {"simulate": case["simulate"] | changes}


def test_the_last_term_of_m2_has_a_third_where_the_paper_has_five_sixths():
    gamma, step = 0.7, 0.25
    m2 = integrate.quad(lambda tau: (1 - gamma * step + gamma * tau) ** 2, 0, step)[0]
    assert (m2 - step + gamma * step**2) / (gamma**2 * step**3) == pytest.approx(1 / 3)
    assert theory.euler_noise(gamma, step)[1, 1] == pytest.approx(m2)


def test_the_two_noises_correlate_at_root_three_over_two_and_not_at_one():
    def correlation(matrix):
        return matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])

    def outer(lag):
        response = linalg.expm(generator(DRIFTING, [1.0]) * lag)[:, 1]
        return np.outer(response, response.conj()).real

    assert correlation(integrate.quad_vec(outer, 0, 1e-5)[0]) == pytest.approx(3**0.5 / 2, abs=1e-4)
    assert correlation(theory.rank_one_noise(2.0, 1e-5)) == pytest.approx(1)


def test_the_euler_step_amplifies_experiment_ones_modes_beyond_3_06():
    process, step = theory.wave(1.4, 0.22, 0.015, dimensions=1), 0.012
    for omega in (3.05, 3.06, 20.0):
        gain = abs(np.linalg.eigvals(np.eye(2) + step * generator(process, [omega]))).max()
        a = 0.015 + (1.4 * omega) ** 2
        assert gain**2 == pytest.approx(1 - 0.22 * step + a * step**2)
        assert theory.euler_gain(process, [omega], step) == pytest.approx(gain)
        assert (gain > 1) == (omega > 3.055)


def test_an_euler_fit_inflates_the_damping_and_the_rates_error(cases):
    case = smaller(cases["wave"], frames=260, cells=50)
    run, found = simulate(case), {}
    for scheme in ("exact", "euler"):
        fit = spde2.fit(run.observed[:200], scheme=scheme, **case["models"]["second_order"])
        error = (fit.filter(run.observed).rate - run.rate)[200:].std()
        found[scheme] = fit.params["damping"], float(error)
    assert found["euler"][0] > found["exact"][0]
    assert found["euler"][1] > found["exact"][1]


def test_the_eigenvalue_has_plus_half_sigma_and_a_wave_has_sigma_of_twice_c_squared():
    s, omega = np.linspace(0, 1, 2001), 3.0
    mode = np.exp(1j * omega * s)
    slope = np.gradient(mode, s)
    curvature = np.gradient(slope, s)
    operator = (0.5 * mode - 6.0 / 2 * curvature + 1.5 * slope) / mode
    assert theory.eigenvalue(DRIFTING, [omega]) == pytest.approx(operator[1000], rel=1e-5)
    wave = theory.eigenvalue(theory.wave(1.4, 0.0, dimensions=1), [omega])
    assert wave == pytest.approx((-(1.4**2) * curvature / mode)[1000], rel=1e-5)


def test_patterns_drift_at_mu_over_gamma():
    process, u = replace(DRIFTING, damping=40.0), 0.5
    slow = max(np.linalg.eigvals(generator(process, [u])), key=np.real)
    assert -slow.imag / u == pytest.approx(1.5 / 40, rel=0.01)


def test_covariance_decays_at_half_gamma_only_in_an_oscillating_mode_without_advection():
    def rate(process, u):
        return -np.linalg.eigvals(generator(process, [u])).real.max()

    still = replace(DRIFTING, advection=np.zeros(1))
    assert rate(still, 2.0) == pytest.approx(1)
    assert rate(DRIFTING, 2.0) < 0.9
    assert rate(still, 0.0) < 0.9


def test_beta_is_the_derivative_of_alpha(cases):
    case = smaller(cases["wave"], frames=150, cells=50)
    cube = simulate(case).observed
    states = fit_case(cube, "second_order", case | {"train": 120}).smooth(cube)
    assert xr.corr(states.rate, states.field.differentiate("time")) > 0.99
    assert xr.corr(states.field, states.rate.differentiate("time")) < 0


def test_example_three_maps_through_the_overdamped_limit_with_its_sigma_doubled(cases):
    settings, u = cases["advection"]["simulate"], 2 * np.pi * np.array([2.0, 1.0])
    equation = -(0.1 + 0.02 * u @ u + 1j * u[1])
    errors = {g: abs(theory.roots(given_process(settings, g), u)[0] - equation) for g in (1, 1e5)}
    assert errors[1e5] < 1e-3 < 1 < errors[1]
    assert not theory.is_stationary(given_process(settings, 49))
    assert theory.is_stationary(given_process(settings, 51))


def test_experiment_twos_results_fit_the_short_timeline_and_not_that_of_its_set_up(cases):
    short, long = (cases[name] for name in ("seismic", "seismic_long"))
    step = short["simulate"]["time_step"]
    assert short["simulate"]["change_step"] * step == pytest.approx(4.80)
    assert short["simulate"]["change_step"] - short["train"] == 250
    assert long["simulate"]["change_step"] * step > max(short["figures"]["times"])


def test_the_delay_depends_on_the_ricker_lead_that_the_paper_leaves_out(cases):
    def first_step_above_the_noise(lead):
        case = smaller(cases["seismic"], frames=50, change_step=0, sources=[], ricker_lead=lead)
        return int((abs(simulate(case).field).max(["y", "x"]) > 3 * 0.04).argmax("time"))

    assert 0 < first_step_above_the_noise(0.225) <= 8 < first_step_above_the_noise(1.0)


def test_under_truncation_the_edge_modes_have_a_sine_and_are_kept_whole():
    time, s = np.arange(60.0)[:, None], np.arange(16) / 16
    kept, dropped = (np.sin(2 * np.pi * k * s) * np.cos(0.2 * time) for k in (3, 4))
    noise = np.random.default_rng(0).normal(0, 0.01, kept.shape)
    cube = xr.DataArray(kept + dropped + noise, {"time": time[:, 0], "x": s})
    field = spde2.fit(cube, modes=3, periodic=True, noise="uniform").filter(cube).field
    assert np.std(field[20:] - kept[20:]) < 0.4 * np.std(kept)


def test_frames_twenty_minutes_apart_are_every_fourth_scan_and_not_every_third():
    times = [schedule.utc(t) for t in goes.frame_times("2025-01-09", "08:00", 3, 20, "UTC")]
    interval = schedule.scan_interval("ABI-L2-AODC")
    starts = [times[0] + (n + 0.25) * interval for n in range(12)]
    assert schedule.nearest_scans(starts, times, interval / 2) == [0, 4, 8]


def test_the_late_surge_comes_at_dusk(cases):
    times = [moment(cases["kenneth"]["goes"], clock) for clock in ("16:00", "17:00")]
    four, five = georef.solar_zenith(times, *LOS_ANGELES)
    assert four == pytest.approx(80, abs=0.5)
    assert five > 90


def test_the_kenneth_fire_is_at_the_windows_western_edge_and_two_others_inside(cases, tmp_path):
    times = goes.frame_times("2025-01-09", "12:00", 2, 20, "America/Los_Angeles")
    path = goes.write_demo(tmp_path, times, *LOS_ANGELES, shape=(60, 60))[0]
    rows, columns = goes.window_around(path, *LOS_ANGELES)
    inset = {}
    for name, place in cases["kenneth"]["figures"]["places"].items():
        row, column = goes.locate(path, place["longitude"], place["latitude"])
        assert rows.start <= row < rows.stop
        inset[name] = column - columns.start
    assert -2 <= inset["Kenneth"] <= 2
    assert 4 < inset["Palisades"] < inset["Eaton"] < 36
