import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr

from spde2 import Spde2Error
from spde2.data.netcdf import open_states, read_cube, write_chunks, write_cube, write_results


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
    write_cube(xarray.DataArray(numpy.random.default_rng(0).random((40, 100, 100))), sys.argv[1])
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
    movie.to_dataset().assign_attrs(spde2_format_version=99).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(Spde2Error, match="upgrade spde2"):
        open_states(tmp_path / "a.nc")


def stored(tmp_path, precision="single", frames=2, **arrays):
    """The arrays' file, written `frames` at a time, as netCDF4's types and shapes and as read."""
    whole = xr.Dataset({name: (("time", "y", "x"), values) for name, values in arrays.items()})
    starts = range(0, whole.sizes["time"], frames)
    chunks = (whole.isel(time=slice(start, start + frames)) for start in starts)
    write_results(tmp_path / "a.nc", chunks, "time", {}, precision)
    with netCDF4.Dataset(tmp_path / "a.nc") as file, open_states(tmp_path / "a.nc") as states:
        return {name: (file[name].dtype, file[name].ndim) for name in arrays}, states.load()


NOISE = np.random.default_rng(0).normal(size=(6, 4, 5))


def test_results_are_single_precision_unless_double_is_asked_for(tmp_path):
    types, states = stored(tmp_path, field=NOISE, field_sd=np.exp(NOISE))
    assert types == {"field": ("f4", 3), "field_sd": ("f4", 3)}
    np.testing.assert_allclose(states.field, NOISE, rtol=1e-7)
    np.testing.assert_allclose(states.field_sd, np.exp(NOISE), rtol=1.6e-5)
    states = stored(tmp_path, "double", field=NOISE, field_sd=np.exp(NOISE))[1]
    assert (states.field == NOISE).all() and (states.field_sd == np.exp(NOISE)).all()
    with pytest.raises(Spde2Error, match="choose from 'single', 'double'"):
        stored(tmp_path, "half", field=NOISE)


@pytest.mark.parametrize(
    ("field", "sd"),
    [(6.4e6 + NOISE, 0.5), (NOISE, 1e-7), (1e-45 * NOISE, 1e-46), (1e40 * NOISE, 1e39)],
)
def test_single_precision_is_not_used_where_it_would_lose_something(tmp_path, field, sd):
    field = np.concatenate([np.zeros((2, 4, 5)), field])  # a night says nothing of the day
    states = stored(tmp_path, field=field, field_sd=np.full(field.shape, sd))[1]
    assert abs(states.field - field).max() < 1e-3 * sd


def test_a_spread_is_one_number_a_frame_only_if_it_is_so_to_the_end(tmp_path):
    even = np.arange(1.0, 7)[:, None, None] + 0 * NOISE
    later = even.copy()
    later[5, 3, 4] = 9
    types, states = stored(tmp_path, field=0 * NOISE, field_sd=even, rate_sd=later)
    assert [ndim for _, ndim in types.values()] == [3, 1, 3]
    assert states.field_sd.dims == states.field.dims
    assert (states.field_sd == even).all() and (states.rate_sd == later).all()


def test_smooth_maps_are_compressed(tmp_path):
    smooth = 2 + np.sin(np.arange(20 * 100 * 100) / 3000).reshape(20, 100, 100)
    stored(tmp_path, field_sd=smooth)
    assert (tmp_path / "a.nc").stat().st_size < smooth.size


@pytest.mark.parametrize(
    "times",
    [
        np.datetime64("2018-11-15T14:02:15.7", "ns") + np.timedelta64(300_100, "ms") * np.arange(5),
        np.datetime64("2025-06-01T17:30", "ns") + 333 * np.arange(5),
        np.datetime64("1990-01-01", "ns") + np.timedelta64(10**11 + 1, "ms") * np.arange(5),
        (-700 + 333 * np.arange(5)).astype("m8[ns]"),
    ],
)
def test_fractions_of_a_second_are_stored_in_seconds_and_come_back_exactly(movie, tmp_path, times):
    write_cube(movie.assign_coords(time=times), tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert file["time"].units.split()[0] == "seconds"
    assert (read_cube(tmp_path / "a.nc").time.values == times).all()
    if np.ptp(times) < np.timedelta64(10, "D"):
        assert (xr.load_dataset(tmp_path / "a.nc").time.values == times).all()
