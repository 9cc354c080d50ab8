import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr

from spde2 import Spde2Error
from spde2.data.netcdf import open_states, read_cube, write_chunks, write_cube


def test_chunks_join_into_the_whole_with_their_coordinates(movie, tmp_path):
    whole = xr.Dataset({"field": movie, "seen": movie.notnull() * 1, "mean": movie.mean("time")})
    whole = whole.assign_coords(relative_noise=abs(movie), label="smoke")
    # The first chunk alone would fit in whole minutes; the later ones do not.
    whole["time"] = whole.time + np.array([0, 0, 1, 2, 3], "timedelta64[ms]")
    chunks = (whole.isel(time=part) for part in (slice(2), slice(2, 3), slice(3, 5)))
    write_chunks(tmp_path / "a.nc", chunks, "time", {"options": {"periodic": True}, "seed": 3})
    with open_states(tmp_path / "a.nc") as states:
        xr.testing.assert_equal(states, whole)
        assert (states.options, states.seed) == ('{"periodic": true}', 3)


def test_an_inputs_packing_is_not_applied_to_the_output(movie, tmp_path):
    write_cube(movie.assign_attrs(valid_range=[0, 1], scale_factor=10), tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        np.testing.assert_array_equal(file["AOD"][:].filled(np.nan), movie)


def test_an_interrupt_leaves_the_earlier_file_whole(movie, tmp_path):
    def interrupted():
        yield movie[:2].to_dataset()
        raise KeyboardInterrupt

    write_cube(movie, tmp_path / "a.nc")
    with pytest.raises(KeyboardInterrupt):
        write_chunks(tmp_path / "a.nc", interrupted(), "time", {})
    xr.testing.assert_equal(read_cube(tmp_path / "a.nc"), movie)
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]


WRITE_PAST_THE_QUOTA = """
import resource, sys, numpy, xarray
from spde2 import Spde2Error
from spde2.data.netcdf import write_cube
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
try:
    write_cube(xarray.DataArray(numpy.ones((40, 100, 100))), sys.argv[1])
except Spde2Error as error:
    sys.exit(str(error))
"""


def test_a_full_disk_is_one_line_and_leaves_the_earlier_file_whole(movie, tmp_path):
    write_cube(movie, tmp_path / "a.nc")
    command = [sys.executable, "-c", WRITE_PAST_THE_QUOTA, tmp_path / "a.nc"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 1 and run.stderr.count("\n") == 1 and "cannot write" in run.stderr
    xr.testing.assert_equal(read_cube(tmp_path / "a.nc"), movie)
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]


def test_a_newer_format_is_refused(movie, tmp_path):
    movie.to_dataset().assign_attrs(spde2_format_version=2).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(Spde2Error, match="upgrade spde2"):
        open_states(tmp_path / "a.nc")
