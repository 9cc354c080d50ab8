import pytest

from gcs_emulator import dead_bucket, gcs_emulator  # noqa: F401
from spde2.data import goes

LOS_ANGELES = (-118.2437, 34.0522)


@pytest.fixture(scope="session")
def afternoon(tmp_path_factory):
    """Times and files of a synthetic afternoon that crosses midnight UTC and lacks frame 2."""
    times = goes.frame_times("2025-01-09", "14:40", 9, 20, "America/Los_Angeles")
    folder = tmp_path_factory.mktemp("afternoon")
    return times, goes.write_demo(folder, times, *LOS_ANGELES, shape=(60, 70), missing=[2])
