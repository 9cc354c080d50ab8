import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

from spde2.models.oscillator import exact_step
from spde2.numerics.algebra import System


def step(lam, gamma, dt):
    system = exact_step(*(np.array([x], float) for x in (lam.real, lam.imag, gamma)), dt)
    return System(system).transition[..., 0], System(system).noise.matrix[..., 0]


def test_step_has_the_published_check_value():
    g, q = step(3 + 2j, 0.7, 0.25)
    top = [0.91224967 - 0.05720049j, 0.22222107 - 0.00468661j]
    np.testing.assert_allclose(
        g, [top, [-0.67603644 - 0.4303823j, 0.75669492 - 0.05391986j]], atol=1e-8
    )
    np.testing.assert_allclose(q[0], [0.00441144, 0.02470208 + 0.00055297j], atol=1e-8)
    assert q[1, 1].real == pytest.approx(0.19893203, abs=1e-8)


@pytest.mark.parametrize(
    ("lam", "gamma", "dt"),
    [
        (1 + 0j, 2.0, 1.0),  # critical damping
        (1 + 1e-9 + 0j, 2.0, 1.0),
        (0j, 0.0, 2.0),
        (1 + 1j, 1.0, 3.0),  # the edge of stationarity
        (400 + 3j, 0.1, 1.0),
        (2 + 1j, 40.0, 1.0),
        (3 + 2j, 0.7, 1e-6),
    ],
)
def test_step_is_the_matrix_exponential_and_its_integral(lam, gamma, dt):
    drift = np.array([[0, 1], [-lam, -gamma]])

    def integrand(s):
        column = scipy.linalg.expm(drift * s)[:, 1]
        return np.outer(column, column.conj())

    g, q = step(lam, gamma, dt)
    np.testing.assert_allclose(g, scipy.linalg.expm(drift * dt), rtol=1e-10, atol=1e-14)
    expected = scipy.integrate.quad_vec(integrand, 0, dt, epsrel=1e-13)[0]
    np.testing.assert_allclose(q, expected, rtol=1e-9)
