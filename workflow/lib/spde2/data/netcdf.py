"""The package's own NetCDF files: written a few frames at a time, read lazily."""

import json
import math
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from spde2.atomic import PathLike, atomic_path
from spde2.errors import Spde2Error

FORMAT_VERSION = 1
VERSION_ATTRIBUTE = "spde2_format_version"

_VALUES_PER_READ = 2**21
_VALUES_PER_STORAGE_CHUNK = 2**14
# They describe how an input was stored, or name variables that do not travel with a cube.
_STORAGE_ATTRIBUTES = frozenset(
    {"missing_value", "scale_factor", "add_offset", "actual_range"}
    | {"valid_range", "valid_min", "valid_max", "bounds", "coordinates", "ancillary_variables"}
    | {"cell_measures", "cell_methods", "formula_terms", "climatology"}
)


def write_chunks(
    path: PathLike, chunks: Iterable[xr.Dataset], time_dim: str, attrs: Mapping[str, Any]
) -> None:
    """Join `chunks` along `time_dim` in one CF file, atomically, holding one chunk at a time.

    Variables without that dimension, and the global attributes that `attrs` does not override,
    come from the first chunk.
    """
    with atomic_path(path) as scratch:
        with _disk_errors():
            file = netCDF4.Dataset(scratch, "w", auto_complex=True)
        try:
            writer = _Writer(file, time_dim, attrs)
            for chunk in chunks:
                loaded = chunk.compute()
                with _disk_errors():
                    writer.append(loaded)
            if not writer.frames:
                raise Spde2Error(f"there are no frames to write to {path}: give at least one")
            with _disk_errors():
                writer.finish()
                file.close()
        finally:
            with suppress(RuntimeError, OSError):
                if file.isopen():
                    file.close()


def write_cube(cube: xr.DataArray, path: PathLike) -> None:
    """Write a cube, lazy or not, so that `read_cube` gives it back."""
    time = str(cube.dims[0])
    name = "observed" if cube.name is None else cube.name
    chunks = (cube.isel({time: part}).to_dataset(name=name) for part in time_slices(cube))
    labels = {key: cube.attrs[key] for key in ("synthetic",) if key in cube.attrs}
    write_chunks(path, chunks, time, labels)


def time_slices(cube: xr.DataArray) -> list[slice]:
    """Consecutive runs of frames, each small enough to hold in memory."""
    step = max(1, _VALUES_PER_READ // max(1, math.prod(cube.shape[1:])))
    return [slice(start, start + step) for start in range(0, cube.shape[0], step)]


def read_cube(path: PathLike) -> xr.DataArray:
    """The lazy cube in a file from `write_cube`, or the `observed` of a simulation's file."""
    dataset = open_states(path)
    names = ["observed"] if "observed" in dataset else list(dataset.data_vars)
    if len(names) != 1:
        raise Spde2Error(f"{path} is not a cube written by spde2: read it with spde2.open_cube")
    cube = dataset[names[0]]
    if "synthetic" in dataset.attrs:
        cube.attrs["synthetic"] = dataset.attrs["synthetic"]
    cube.set_close(dataset.close)
    return cube


def open_states(path: PathLike) -> xr.Dataset:
    """A file from `write_chunks`, opened lazily."""
    if not Path(path).is_file():
        raise Spde2Error(f"{path} does not exist: check the path")
    try:
        dataset = xr.open_dataset(
            path,
            engine="netcdf4",
            cache=False,
            auto_complex=True,
            # A numeric time in "minutes" stays a number: rates are per unit of it.
            decode_timedelta=xr.coders.CFTimedeltaCoder(decode_via_units=False),
        )
    except (OSError, ValueError) as error:
        raise Spde2Error(f"{path} is truncated or not NetCDF: make it again") from error
    version = dataset.attrs.get(VERSION_ATTRIBUTE, FORMAT_VERSION)
    if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
        dataset.close()
        raise Spde2Error(
            f"{path} has format version {version}, and this spde2 reads up to {FORMAT_VERSION}: "
            "upgrade spde2"
        )
    return dataset


def descriptive(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The attributes that stay true of a variable once it is unpacked and taken from its file."""
    return {
        key: value
        for key, value in attrs.items()
        if value is not None and key not in _STORAGE_ATTRIBUTES and not str(key).startswith("_")
    }


def legal_name(name: Hashable) -> str:
    """`name` without the characters that NetCDF forbids in one."""
    text = re.sub(r"[/\x00-\x1f\x7f]", "_", str(name).strip())[:60].rstrip()
    return text if re.match(r"\w", text) else f"v{text}"


class _Writer:
    """Appends chunks to an open file."""

    def __init__(self, file: netCDF4.Dataset, time_dim: str, attrs: Mapping[str, Any]) -> None:
        self.file, self.time_dim, self.attrs = file, time_dim, attrs
        self.frames = 0
        self.streamed: list[Hashable] = []
        # Times are held back: the units that store them exactly are known only at the end.
        self.held: dict[Hashable, list[xr.Variable]] = {}

    def append(self, chunk: xr.Dataset) -> None:
        if not self.file.dimensions:
            self._define(chunk)
        span = slice(self.frames, self.frames + chunk.sizes[self.time_dim])
        for name in self.streamed:
            stored = self.file.variables[legal_name(name)]
            values = chunk.variables[name].transpose(self.time_dim, ...).values
            stored[span] = values.astype(np.int8) if values.dtype == bool else values
        for name, parts in self.held.items():
            parts.append(chunk.variables[name])
        self.frames = span.stop

    def finish(self) -> None:
        for name, parts in self.held.items():
            self._write_whole(name, xr.Variable.concat(parts, self.time_dim), {})

    def _define(self, chunk: xr.Dataset) -> None:
        stamp = {"Conventions": "CF-1.9", VERSION_ATTRIBUTE: FORMAT_VERSION}
        self.file.setncatts(_storable({**chunk.attrs, **self.attrs, **stamp}))
        for dim, size in chunk.sizes.items():
            self.file.createDimension(legal_name(dim), None if dim == self.time_dim else size)
        for name, variable in chunk.variables.items():
            links = _links(chunk, name)
            if self.time_dim not in variable.dims:
                self._write_whole(name, variable, links)
            elif name == self.time_dim or variable.dtype.kind not in "biufc":
                self.held[name] = []
            else:
                self._define_streamed(name, variable.transpose(self.time_dim, ...), links)

    def _define_streamed(self, name: Hashable, variable: xr.Variable, links: dict) -> None:
        frame = variable.shape[1:]
        # Rows of a large frame are stored apart, so that a window is read without the rest.
        rows = [max(1, 16 * _VALUES_PER_STORAGE_CHUNK // math.prod(frame[1:]))] if frame else []
        if frame:
            rows[0] = math.ceil(frame[0] / math.ceil(frame[0] / rows[0]))
        frames = min(256, max(1, _VALUES_PER_STORAGE_CHUNK // math.prod(frame)))
        stored = self.file.createVariable(
            legal_name(name),
            np.int8 if variable.dtype == bool else variable.dtype.newbyteorder("="),
            [legal_name(dim) for dim in variable.dims],
            chunksizes=[frames, *rows, *frame[1:]],
            fill_value=np.nan if variable.dtype.kind == "f" else None,
            chunk_cache=2**20,
        )
        stored.set_auto_maskandscale(False)
        stored.setncatts(_storable(variable.attrs) | links)
        self.streamed.append(name)

    def _write_whole(self, name: Hashable, variable: xr.Variable, links: dict) -> None:
        attrs = _storable(variable.attrs)
        if variable.dtype.kind in "mMO":
            attrs = {k: v for k, v in attrs.items() if k not in ("units", "calendar", "dtype")}
        plain = xr.Variable(variable.dims, variable.values, attrs, {"_FillValue": None})
        encoded = xr.conventions.encode_cf_variable(plain, name=name)
        text = encoded.dtype.kind in "OUST"
        stored = self.file.createVariable(
            legal_name(name),
            str if text else encoded.dtype.newbyteorder("="),
            [legal_name(dim) for dim in encoded.dims],
        )
        stored.setncatts(encoded.attrs | links)
        stored[...] = encoded.values.astype(str) if text else encoded.values


def _links(chunk: xr.Dataset, name: Hashable) -> dict[str, str]:
    """The CF attributes that tie a data variable to its coordinates and its grid mapping."""
    if name not in chunk.data_vars:
        return {}
    extra = {key: c for key, c in chunk[name].coords.items() if key not in chunk.dims}
    links = {"coordinates": " ".join(map(legal_name, extra))} if extra else {}
    for key, coordinate in extra.items():
        if {"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(coordinate.attrs):
            links.setdefault("grid_mapping", legal_name(key))
    return links


def _storable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as NetCDF can hold them: text, numbers and lists of numbers; the rest as JSON."""
    stored: dict[str, Any] = {}
    for key, value in descriptive(attrs).items():
        stored[legal_name(key)] = value if _is_native(value) else json.dumps(value, default=_plain)
    return stored


def _is_native(value: Any) -> bool:
    try:
        array = np.asarray(value)
    except ValueError:
        return False
    return isinstance(value, str) or (array.dtype.kind in "iuf" and array.ndim < 2)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


@contextmanager
def _disk_errors() -> Iterator[None]:
    # netCDF4 reports a full disk as RuntimeError("NetCDF: HDF error").
    try:
        yield
    except RuntimeError as error:
        raise OSError(f"{error}; is the disk full?") from error
