"""NetCDF 3 and 4, Zarr and raw GOES ABI files: finding the variable and its axes."""

import gc
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data.conventions import with_own_units
from spde2.data.goes import reader as abi
from spde2.data.inputs import arrays, cf, ioapi, stamps
from spde2.data.inputs.arrays import Fetch
from spde2.data.inputs.piece import (
    COMPANIONS,
    LEVELS,
    Layered,
    Piece,
    Request,
    Stored,
    blank,
    damaged,
)
from spde2.data.inputs.stations import timeseries
from spde2.data.inputs.stations.record import Record
from spde2.data.packing import netcdf_fill, scale_and_offset
from spde2.errors import Spde2Error

_UNDECODED: dict[str, Any] = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": False,
    "create_default_indexes": False,
}


def read_netcdf(path: Path, request: Request) -> Piece | Record:
    """The file is opened anew for each read, so thousands of them hold no handles or caches."""
    with reading(path), netCDF4.Dataset(path, auto_complex=True) as file:
        if file.data_model.startswith("NETCDF3"):
            _require_whole(path, file)
        if "radial" in str(getattr(file, "Conventions", "")).lower():
            raise Spde2Error(
                f"{path} is a polar volume of a radar, and no map: grid it with wradlib or Py-ART"
            )
        if abi.is_abi(file):
            return _abi_piece(path, file, request)
        groups = {
            group.path: xr.open_dataset(xr.backends.NetCDF4DataStore(group), **_UNDECODED)
            for group in _walk(file)
        }
        for dataset in groups.values():
            for variable in dataset.variables.values():
                variable.attrs = with_own_units(variable.attrs)
            for array in dataset.data_vars.values():
                array.attrs = netcdf_fill(array.dtype) | array.attrs
        if request.may_be_stations and (record := timeseries.read(path, groups, request)):
            return record
        return labelled(path, groups, request, lambda name: partial(_fetch, path.absolute(), name))


def read_zarr(path: Path, request: Request) -> Piece | Record:
    import zarr

    with reading(path):
        store: Any = zarr.open(path.absolute(), mode="r")
        if isinstance(store, zarr.Array):
            fetch: Any = store.__getitem__
            return arrays.unlabelled(path, store.shape, store.dtype, fetch, request)
        groups = xr.open_groups(path.absolute(), engine="zarr", consolidated=False, **_UNDECODED)
        if request.may_be_stations and (record := timeseries.read(path, groups, request)):
            return record
        return labelled(path, groups, request, lambda name: store[name].__getitem__)


def labelled(
    path: Path, groups: dict[str, xr.Dataset], request: Request, fetcher: Callable[[str], Fetch]
) -> Piece:
    """The movie in undecoded CF datasets. `fetcher` gives access to a variable's raw numbers."""
    groups = {place: ioapi.as_cf(dataset) for place, dataset in groups.items()}
    bands = _bands(groups["/"], request)
    wanted = bands[0] if bands else request.variable
    if request.pick:
        wanted = request.pick(
            {
                f"{group}/{name}".lstrip("/"): array.attrs | {LEVELS: cf.levels(dataset, name)}
                for group, dataset in groups.items()
                for name, array in dataset.data_vars.items()
            }
        )
    group, name = cf.choose_variable(groups, wanted, path, request.covariates)
    dataset = cf.with_inherited(groups, group, name)
    layout = cf.layout_of(dataset, name, request, path)

    def stored(variable: Hashable) -> Stored:
        fetch = fetcher(f"{group}/{variable}".lstrip("/"))
        raw = dataset.variables[variable]
        return Stored(path, fetch, raw.dims, layout.dims, raw.attrs)

    packing = scale_and_offset(dataset[name].attrs)
    if bands:
        layout = _of_bands(layout, [dataset[band].attrs for band in bands], request)
        return Piece(path, layout, Layered([stored(band) for band in bands]), packing=packing)
    companions = {
        key: stored(key)
        for key in (*COMPANIONS, *request.covariates)
        if key not in (name, *layout.coords)
        and key in groups[group]
        and set(dataset[key].dims) <= set(dataset[name].dims)
    }
    return Piece(path, layout, stored(name), companions, packing)


def _bands(dataset: xr.Dataset, request: Request) -> list[str]:
    """Band1, Band2 and so on, as GDAL names an image's layers, if they are a movie's frames.

    In a series of files they are that only if they are dated: otherwise they are colours.
    """
    names = [f"Band{number}" for number in range(1, len(dataset.data_vars) + 1)]
    names = [name for name in names if name in dataset and dataset[name].ndim == 2]
    if len(names) < 2 or request.variable is not None:
        return []
    described = [dataset[name].attrs for name in names]
    return (
        names if not request.may_be_one_frame or _dates_of(described, request) is not None else []
    )


def _dates_of(bands: list[dict[str, Any]], request: Request) -> NDArray[Any] | None:
    texts = [str(attrs.get("long_name", "")) for attrs in bands]
    return stamps.in_labels(texts, request.date_format, "the description of a band")


def _of_bands(frame: xr.DataArray, bands: list[dict[str, Any]], request: Request) -> xr.DataArray:
    """The layout of a movie that has a frame like `frame` for each band."""
    time = frame.dims[0]
    coords = {name: c.variable for name, c in frame.coords.items() if time not in c.dims}
    dates = _dates_of(bands, request)
    attrs = {key: value for key, value in frame.attrs.items() if key != "long_name"}
    values = blank((len(bands), *frame.shape[1:]), frame.dtype)
    layout = xr.DataArray(values, coords, frame.dims, "value", attrs)
    return layout if dates is None else layout.assign_coords({time: dates})


def _abi_piece(path: Path, file: netCDF4.Dataset, request: Request) -> Piece:
    file.set_auto_maskandscale(False)
    layout = abi.describe(file, request.variable)
    name = str(layout.name)
    values, noise = (partial(_scan, path.absolute(), name, request.quality, i) for i in (0, 1))
    companions = {"relative_noise": noise} if abi.has_relative_noise(file, name) else {}
    return Piece(path, layout, values, companions)


def _scan(path: Path, name: str, quality: str, part: int, key: tuple[slice, ...]) -> NDArray:
    with abi.open_scan(path) as file:
        return np.asarray(abi.read_window(file, name, (key[1], key[2]), quality)[part])[None]


def _fetch(path: Path, name: str, key: tuple[Any, ...]) -> NDArray:
    with netCDF4.Dataset(path, auto_complex=True) as file:
        file[name].set_auto_maskandscale(False)
        return file[name][key]


def _walk(group: netCDF4.Dataset) -> Iterator[netCDF4.Dataset]:
    yield group
    for child in group.groups.values():
        yield from _walk(child)


def _require_whole(path: Path, file: netCDF4.Dataset) -> None:
    """The NetCDF library reads zeros past the end of a truncated classic file, with no error."""
    from scipy.io import netcdf_file

    data_bytes = sum(v.size * v.dtype.itemsize for v in file.variables.values())
    whole = path.stat().st_size >= data_bytes
    try:
        if whole and file.data_model != "NETCDF3_64BIT_DATA":
            netcdf_file(path, mmap=True).close()  # it maps every variable, and fails if it cannot
    except (ValueError, TypeError, IndexError):
        whole = False
    if not whole:
        gc.collect()  # scipy's half-built reader warns as it goes: let it, while warnings are off
        raise damaged(path, EOFError("it ends before its data do"))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # remarks on the file's style, meant for its author
            yield
    except Spde2Error:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError) as error:
        raise damaged(path, error) from error
