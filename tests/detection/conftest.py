import pytest

import spde2
from detection.scenes import EVEN, scene


@pytest.fixture(scope="session")
def fit():
    return spde2.fit(scene()[:30], "first_order", **EVEN)
