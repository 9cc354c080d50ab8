"""However a cube is stored, reading gives it back; and a lazy cube indexes as an array does."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from spde2 import open_cube
from spde2.data.inputs import open_frames

seeded = settings(max_examples=25, deadline=None, derandomize=True, database=None)


@st.composite
def cubes(draw):
    """Cubes with gaps, uneven times, and axes that run either way."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    steps = np.cumsum(rng.integers(1, 4, draw(st.integers(3, 6))))
    coords = {"time": draw(st.sampled_from([steps / 4, pd.to_datetime(steps, unit="h")]))}
    for dim in draw(st.sampled_from(["x", "yx", "zyx"])):
        spacing = draw(st.sampled_from([0.04, -0.25, 2000.0]))
        coords[dim] = 17 + spacing * np.arange(draw(st.integers(2, 5)))
    values = rng.integers(-3000, 3000, [len(axis) for axis in coords.values()]) / 16
    values[2:][rng.random(values[2:].shape) < 0.2] = np.nan
    return xr.DataArray(values, coords, name="u")


def scatter_over_files(cube, data, folder):
    """The frames shuffled over a few files, each with its own axis order, packing and format."""
    order = data.draw(st.permutations(range(cube.shape[0])))
    for index, frames in enumerate(np.array_split(order, data.draw(st.integers(1, 3)))):
        part = cube[frames].expand_dims(data.draw(st.sampled_from([[], ["level"], ["a", "b"]])))
        part = part.transpose(*data.draw(st.permutations(part.dims)))
        if data.draw(st.booleans()):
            part.encoding = {"dtype": "i2", "scale_factor": 1 / 16, "_FillValue": -32000}
        kind = data.draw(st.sampled_from(["NETCDF4", "NETCDF3_CLASSIC"]))
        part.to_netcdf(Path(folder) / f"{index}.nc", format=kind)


@seeded
@given(cubes(), st.data())
def test_any_way_of_storing_a_cube_in_netcdf_reads_the_same(cube, data):
    with tempfile.TemporaryDirectory() as folder:
        scatter_over_files(cube, data, folder)
        xr.testing.assert_equal(open_cube(folder), cube)


@seeded
@given(cubes(), st.data())
def test_a_lazy_cube_indexes_like_one_in_memory(cube, data):
    with tempfile.TemporaryDirectory() as folder:
        scatter_over_files(cube, data, folder)
        lazy = open_frames(folder)
        key = {}
        for dim, size in cube.sizes.items():
            one = st.integers(-size, size - 1)
            run = st.slices(size).filter(range(size).__getitem__)  # not empty
            key[dim] = data.draw(one | run | st.lists(one, min_size=1, max_size=4))
        np.testing.assert_array_equal(lazy.isel(key).values, cube.isel(key).values)


@seeded
@given(cubes(), st.data())
def test_any_way_of_saving_a_long_table_reads_the_same(cube, data):
    table = cube.to_dataframe().reset_index()
    table = table[data.draw(st.permutations(list(table)))].sample(frac=1, random_state=0)
    separator, decimal = data.draw(st.sampled_from([",.", ";,", "\t.", "\t,", "|.", ",,"]))
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(
            Path(folder) / "a.csv",
            sep=separator,
            decimal=decimal,
            index=data.draw(st.booleans()),
            na_rep=data.draw(st.sampled_from(["", "NA", "#N/A", "-"])),
            quoting=data.draw(st.integers(0, 2)),
            encoding=data.draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])),
            lineterminator=data.draw(st.sampled_from(["\n", "\r\n"])),
        )
        space = list(cube.dims[1:])
        xr.testing.assert_allclose(open_cube(folder).sortby(space), cube.sortby(space))
