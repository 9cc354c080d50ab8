import pytest

import spde2
from detection.scenes import EVEN
from gcs_emulator import gcs_emulator  # noqa: F401
from monitoring.live import START, movie


@pytest.fixture(scope="session")
def cube():
    return movie()


@pytest.fixture(scope="session")
def fit(cube):
    return spde2.fit(cube[:START], "first_order", **EVEN)


@pytest.fixture
def params(fit, tmp_path):
    fit.save(tmp_path / "params.json")
    return ["--params", tmp_path / "params.json"]
