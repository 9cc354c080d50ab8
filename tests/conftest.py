"""Real data files, which live beside the checkout and not in it."""

import os
from pathlib import Path

import pytest

REAL_DATA = Path(os.environ.get("SPDE2_DATA", Path(__file__).parents[2] / "shared" / "data"))


def _real_file(pattern):
    found = sorted(REAL_DATA.glob(pattern))
    if not found:
        pytest.skip(f"the real file {pattern} is not in {REAL_DATA}: set SPDE2_DATA to its folder")
    return found[0]


@pytest.fixture(scope="session")
def smoke_path():
    return _real_file("smoke_goes16.nc")


@pytest.fixture(scope="session")
def abi_path():
    return _real_file("OR_ABI-L2-LSTM2-*.nc")
