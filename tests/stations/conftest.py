import pytest

import networks
import spde2


@pytest.fixture(scope="session")
def weather():
    return networks.weather()


@pytest.fixture(scope="session")
def fit(weather):
    return spde2.fit(weather)
