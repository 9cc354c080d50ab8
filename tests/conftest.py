"""Real data files, which live beside the checkout and not in it, and a clean logger."""

import logging
import os
from pathlib import Path

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:  # idle BLAS threads would spin on the other workers' cores
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

REAL_DATA = Path(os.environ.get("SPDE2_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_collection_modifyitems(items):
    """The workflow's long tests go first, to one worker, so that none waits for their one run."""
    items.sort(key=lambda item: item.path.parent.name not in ("workflow", "study"))


@pytest.fixture(autouse=True)
def _restore_logger():
    """A command that runs in this process must not leave its handler and level to later tests."""
    logger = logging.getLogger("spde2")
    handlers, level = list(logger.handlers), logger.level
    yield
    logger.handlers = handlers
    logger.setLevel(level)


def _real_file(pattern):
    found = sorted(REAL_DATA.glob(pattern))
    if not found:
        pytest.skip(f"the real file {pattern} is not in {REAL_DATA}: set SPDE2_DATA to its folder")
    return found[0]


@pytest.fixture(scope="session")
def shared_file():
    return _real_file


@pytest.fixture(scope="session")
def smoke_path():
    return _real_file("smoke_goes16.nc")


@pytest.fixture(scope="session")
def abi_path():
    return _real_file("OR_ABI-L2-LSTM2-*.nc")


@pytest.fixture(scope="session")
def aerosol_scans():
    """Whole CONUS files as NOAA wrote them."""
    patterns = {"east": "*G16_s2018319*", "night": "*G16_s2019058*", "west": "*G17_s2019249*"}
    return {name: _real_file(f"abi/{pattern}") for name, pattern in patterns.items()}


@pytest.fixture(scope="session")
def camp_fire():
    """GOES-16's aerosol scans of 15 November 2018, cut to northern California."""
    return sorted(_real_file("camp_fire/*.nc").parent.glob("*.nc"))
