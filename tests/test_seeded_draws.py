"""A seed draws the same numbers on any processor, so a seeded test has one outcome."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dense import Dense, given, noise_cube

MODELS = ("second_order", "conventional", "first_order")
ELSEWHERE = """
import sys, numpy, test_seeded_draws as here
numpy.save(sys.argv[1], [here.draws(model) for model in here.MODELS])
"""


def draws(model):
    """A movie from the oracle's simulator, and one from the library's."""
    like = noise_cube((12, 6, 8))
    fit = given(like, model)
    return [Dense(fit, like).simulate(like, 0, 20).observed, fit.simulate(like, seed=0).observed]


@pytest.mark.parametrize("model", MODELS)
def test_rounding_in_a_covariance_does_not_change_the_draw(model):
    like = noise_cube((12, 6, 8))
    dense = Dense(given(like, model), like)
    before = dense.simulate(like, 0).observed
    rng = np.random.default_rng(1)
    for covariance in (dense.prior, dense.noise, dense.step(1.0)[1]):
        error = 1e-16 * covariance.max() * rng.standard_normal(covariance.shape)
        covariance += error + error.T
    np.testing.assert_allclose(dense.simulate(like, 0).observed, before, atol=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="Nehalem is an x86 target")
def test_another_openblas_target_draws_the_same_movies(tmp_path):
    command = [sys.executable, "-c", ELSEWHERE, tmp_path / "draws.npy"]
    path = os.pathsep.join([str(Path(__file__).parent), *filter(None, sys.path)])
    changes = {"OPENBLAS_CORETYPE": "Nehalem", "PYTHONPATH": path}
    subprocess.run(command, env=os.environ | changes, check=True)
    here = [draws(model) for model in MODELS]
    np.testing.assert_allclose(np.load(tmp_path / "draws.npy"), here, atol=1e-4)
