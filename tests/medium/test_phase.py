"""Maps of the phase speed, against WKB wave trains and a finite-difference string."""

import json

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from spde2.fitting.medium.phase import phase_maps
from spde2.models.phases import PhaseMaps

OMEGA, STEPS = 0.7, 128  # With speeds near 1, a wavelength is 9 cells.
# A third of the medium's own spread, which is the error of one speed for all.
CLOSE = 0.1 / 3


def medium(rng, cells, spread=0.1):
    """Draw a speed along one axis that varies over a few wavelengths."""
    field = gaussian_filter(rng.standard_normal(cells), 7, mode="wrap")
    return np.exp(spread * (field - field.mean()) / field.std())


def trains(rng, speed, angles, across=None, exponent=1.0, aspect=(1, 1), noise=0.5):
    """Refract random trains with k = (Ω/c)(ω/Ω)ᵖ through layers, by Snell's law."""
    omega = rng.uniform(0.75 * OMEGA, 1.3 * OMEGA, (60, 1))
    k = OMEGA / speed * (omega / OMEGA) ** exponent
    record = 0
    for angle in angles:
        k_across = k.min(axis=1, keepdims=True) * np.sin(angle)
        k_along = np.sqrt(k**2 - k_across**2) * np.sign(np.cos(angle))
        phase = (k_along.cumsum(axis=1) - k_along / 2) * aspect[0] + rng.uniform(
            0, 2 * np.pi, (60, 1)
        )
        phase = phase[..., None] + k_across[..., None] * np.arange(across or 1) * aspect[1]
        record += np.tensordot(
            np.exp(-1j * omega * np.arange(STEPS)), np.exp(1j * phase), (0, 0)
        ).real
    record = record / record.std() + noise * rng.standard_normal(record.shape)
    return record if across else record[..., 0]


def measure(record, wrap=False, aspect=(1, 1)):
    ndim = record.ndim - 1
    return phase_maps(record - np.nanmean(record), (wrap,) * ndim, np.array(aspect[:ndim]))


def error(found, true):
    return np.sqrt(np.mean((found.T / true - 1) ** 2))


def test_crossing_waves_are_mapped_on_oblong_cells_through_gaps():
    rng, aspect = np.random.default_rng(0), (0.8, 1.25)
    speed = medium(rng, 48)
    record = trains(rng, speed, [0.5, -0.6, 3], across=16, aspect=aspect)
    record[rng.random(STEPS) < 0.15] = np.nan
    record[:, rng.random(record.shape[1:]) < 0.1] = np.nan
    assert error(measure(record, aspect=aspect).at(OMEGA)[0], speed) < CLOSE


def test_standing_waves_on_a_finite_difference_ring_are_mapped():
    rng = np.random.default_rng(1)
    speed, fine = medium(rng, 120), 4  # Four cells in one keep the scheme's dispersion under 0.2%.
    courant = np.interp(np.arange(120 * fine) / fine, np.arange(120), speed, period=120) / 2
    before = now = gaussian_filter(rng.standard_normal(120 * fine), fine, mode="wrap")
    frames = []
    for _ in range(200 * 2 * fine):
        curvature = np.roll(now, 1) - 2 * now + np.roll(now, -1)
        before, now = now, 2 * now - before + courant**2 * curvature
        frames.append(now[::fine])
    assert error(measure(np.array(frames[:: 2 * fine]), wrap=True).at(OMEGA)[0], speed) < CLOSE


@pytest.mark.parametrize("exponent", [0.5, 2])
def test_an_even_medium_is_flat_at_each_frequencys_own_phase_speed(exponent):
    maps = measure(trains(np.random.default_rng(2), np.ones(100), [0], exponent=exponent))
    for ratio in (0.85, 1.15):
        found, _ = maps.at(ratio * OMEGA)
        # The promise for an even medium is 2%. Ignoring the dispersion would cost 7% or more.
        assert np.abs(found / ratio ** (1 - exponent) - 1).max() < 0.02


def test_ninety_percent_intervals_hold_the_speed():
    rng, held = np.random.default_rng(3), []
    for angles in [0], [0, np.pi]:
        speed = medium(rng, 600)
        found, sd = measure(trains(rng, speed, angles, noise=1)).at(OMEGA)
        held.append(np.abs(found - speed) < 1.645 * sd)
    assert 0.8 <= np.mean(held) <= 0.97  # the range that is promised


def test_the_spread_is_large_where_no_wave_passed():
    rng = np.random.default_rng(4)
    record = trains(rng, medium(rng, 160), [0], noise=0) * (np.arange(160) < 80)
    _, sd = measure(record + 0.3 * rng.standard_normal(record.shape)).at(OMEGA)
    assert sd[:70].max() < 0.1 < sd[120:].min()  # on either side of the medium's own spread


def test_flips_transposition_and_scale_change_no_tiles_estimate():
    rng = np.random.default_rng(5)
    record = trains(rng, medium(rng, 27), [0.4], across=16, aspect=(0.8, 1.25))
    record[:, 3, 4] = record[7] = np.nan
    plain = measure(record, aspect=(0.8, 1.25)).bands
    turned = measure(1e-9 * record[:, ::-1].mT, aspect=(1.25, 0.8)).bands
    assert plain
    for one, other in zip(plain, turned, strict=True):  # Tables are kept in single precision.
        np.testing.assert_allclose(other.log_speed.T[::-1], one.log_speed, atol=1e-6)
        np.testing.assert_allclose(other.precision.T[::-1], one.precision, rtol=1e-6)


@pytest.mark.parametrize("kind", ["noise", "constant", "unseen"])
def test_a_record_without_waves_has_no_map(kind):
    noise = np.random.default_rng(6).standard_normal((STEPS, 20, 20))
    record = {"noise": noise, "constant": 0 * noise, "unseen": np.nan * noise}[kind]
    maps = phase_maps(record, (False, False), np.ones(2))
    assert maps.at(OMEGA) is maps.span is maps.strongest is None


@pytest.fixture(scope="module")
def line():
    return measure(trains(np.random.default_rng(7), np.ones(60), [0], noise=0))


def test_what_leaks_to_other_frequencies_gives_no_map(line):
    assert 0.75 * OMEGA < line.strongest < 1.3 * OMEGA  # the trains' frequencies
    assert line.span[0] < OMEGA < line.span[1]
    assert line.at(OMEGA / 3) is line.at(3 * OMEGA) is line.at(0) is None


def test_stored_maps_come_back_the_same(line):
    stored = json.loads(json.dumps(line.to_dict()))
    np.testing.assert_array_equal(PhaseMaps.from_dict(stored).at(OMEGA), line.at(OMEGA))


@pytest.mark.parametrize(
    "damage", [{"omega": -1}, {"power": None}, {"precision": "AAAA"}, {"widths": 3}, {"tiles": [1]}]
)
def test_damaged_maps_are_refused(line, damage):
    stored = line.to_dict()
    stored["bands"][0] |= damage
    with pytest.raises(ValueError):
        PhaseMaps.from_dict(stored)
