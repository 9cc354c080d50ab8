"""The package's own NetCDF files: written a few frames at a time, read lazily."""

import json
import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data import conventions
from spde2.data import precision as bits
from spde2.errors import Spde2Error
from spde2.support.atomic import PathLike, atomic_path
from spde2.version import __version__

FORMAT_VERSION = 3
VERSION_ATTRIBUTE = "spde2_format_version"

# On a spread that is stored as one number a frame: the axes along which that number holds.
_THROUGHOUT = "spde2_same_along"
_VALUES_PER_READ = 2**21
_VALUES_PER_STORAGE_CHUNK = 2**14
# They describe how an input was stored, or name variables that do not travel with a cube.
_STORAGE_ATTRIBUTES = frozenset(
    {"missing_value", "scale_factor", "add_offset", "actual_range"}
    | {"valid_range", "valid_min", "valid_max", "bounds", "coordinates", "ancillary_variables"}
    | {"cell_measures", "cell_methods", "formula_terms", "climatology"}
)


def write_chunks(
    path: PathLike,
    chunks: Iterable[xr.Dataset],
    time_dim: str,
    attrs: Mapping[str, Any],
    precision: str = "double",
    is_rough: Callable[[Hashable], bool] = bits.is_rough,
) -> None:
    """Join `chunks` along `time_dim` in one CF file, atomically, holding one chunk at a time.

    Variables without that dimension, and the global attributes that `attrs` does not override,
    come from the first chunk. "double" `precision` keeps every bit. "single" narrows the data
    variables where that loses nothing, and keeps five digits of those whose name `is_rough`.
    """
    bits.check(precision)
    with atomic_path(path) as scratch:
        with _disk_errors():
            file = netCDF4.Dataset(scratch, "w", auto_complex=True)
        try:
            writer = _Writer(file, time_dim, attrs, precision, is_rough)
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


def write_results(
    path: PathLike,
    chunks: Iterable[xr.Dataset],
    time_dim: str,
    attrs: Mapping[str, Any],
    precision: str = "single",
) -> None:
    """`write_chunks` for states and forecasts, which say where on Earth each pixel lies."""

    def placed() -> Iterator[xr.Dataset]:
        for index, chunk in enumerate(chunks):
            yield chunk if index else conventions.located(chunk)

    write_chunks(path, placed(), time_dim, attrs, precision)


def write_cube(cube: xr.DataArray, path: PathLike, precision: str = "double") -> None:
    """Write a cube, lazy or not, so that `read_cube` gives it back."""
    time = str(cube.dims[0])
    name = "observed" if cube.name is None else cube.name
    chunks = (cube.isel({time: part}).to_dataset(name=name) for part in time_slices(cube))
    labels = {key: cube.attrs[key] for key in ("synthetic",) if key in cube.attrs}
    write_chunks(path, chunks, time, labels, precision)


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
    whole = _spread_out(conventions.restored(dataset))
    whole.set_close(dataset.close)
    return whole


def _spread_out(dataset: xr.Dataset) -> xr.Dataset:
    """With each spread that is stored as one number a frame on the whole grid, at no cost."""
    for name, array in list(dataset.data_vars.items()):
        along = [dim for dim in array.attrs.get(_THROUGHOUT, "").split("/") if dim in dataset.dims]
        if along:
            dims = (*array.dims, *along)
            column = array.values[(..., *(None,) * len(along))]
            values = np.broadcast_to(column, [dataset.sizes[dim] for dim in dims])
            attrs = {key: value for key, value in array.attrs.items() if key != _THROUGHOUT}
            dataset[name] = xr.Variable(dims, values, attrs)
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


@dataclass
class _Writer:
    """Appends chunks to an open file."""

    file: netCDF4.Dataset
    time_dim: str
    attrs: Mapping[str, Any]
    precision: str
    is_rough: Callable[[Hashable], bool]
    frames: int = 0
    first: xr.Dataset = field(default_factory=xr.Dataset)  # it lends its names and attributes
    # Times are held back: the units that store them exactly are known only at the end.
    held: dict[Hashable, list[xr.Variable]] = field(default_factory=dict)
    # So is a variable for as long as each frame of it is one number. If it is a spread, it may
    # stay so; any other shows only later how it is best stored.
    even: dict[Hashable, list[NDArray]] = field(default_factory=dict)
    streamed: list[Hashable] = field(default_factory=list)

    def append(self, chunk: xr.Dataset) -> None:
        chunk = chunk.transpose(self.time_dim, ...)
        if not self.file.dimensions:
            self._define(conventions.described(chunk, self.time_dim))
        for name, numbers in list(self.even.items()):
            values = chunk.variables[name].values
            rows = values.reshape(len(values), -1)
            if rows.shape[1] > 1 and _are_even(rows):
                numbers.append(rows[:, 0].copy())
            else:
                self._start(chunk, name)
        for name in self.streamed:
            self._write(name, self.frames, chunk.variables[name].values)
        for name, parts in self.held.items():
            parts.append(chunk.variables[name])
        self.frames += chunk.sizes[self.time_dim]

    def finish(self) -> None:
        for name, parts in self.held.items():
            self._write_whole(name, xr.Variable.concat(parts, self.time_dim))
        for name, numbers in list(self.even.items()):
            is_forecast = self.first.attrs.get("estimate") == "forecast"  # which is small anyway
            if str(name).endswith("_sd") and self.precision == "single" and not is_forecast:
                along = "/".join(map(legal_name, self.first[name].dims[1:]))
                attrs = self._attributes(name) | {_THROUGHOUT: along}
                self._write_whole(name, xr.Variable(self.time_dim, np.concatenate(numbers)), attrs)
            else:
                self._start(self.first, name)

    def _define(self, chunk: xr.Dataset) -> None:
        self.first = chunk
        usual = {"title": "Written by spde2", "history": f"spde2 {__version__}"}
        stamp = {"Conventions": conventions.CONVENTIONS, VERSION_ATTRIBUTE: FORMAT_VERSION}
        self.file.setncatts(_storable({**usual, **chunk.attrs, **self.attrs, **stamp}))
        for dim, size in chunk.sizes.items():
            self.file.createDimension(legal_name(dim), None if dim == self.time_dim else size)
        for name, variable in chunk.variables.items():
            if self.time_dim not in variable.dims:
                self._write_whole(name, variable)
            elif name == self.time_dim or variable.dtype.kind not in "biufc":
                self.held[name] = []
            else:
                self.even[name] = []

    def _start(self, chunk: xr.Dataset, name: Hashable) -> None:
        """Create a variable to suit its values in `chunk`, and write the frames held back."""
        variable = chunk.variables[name]
        dtype = np.dtype(np.int8) if variable.dtype == bool else variable.dtype.newbyteorder("=")
        if self.precision == "single" and name in chunk.data_vars and dtype.kind in "fc":
            dtype = bits.narrowest(chunk, name).newbyteorder("=")
        frame = variable.shape[1:]
        # Rows of a large frame are stored apart, so that a window is read without the rest.
        rows = [max(1, 16 * _VALUES_PER_STORAGE_CHUNK // math.prod(frame[1:]))] if frame else []
        if frame:
            rows[0] = math.ceil(frame[0] / math.ceil(frame[0] / rows[0]))
        frames = min(256, max(1, _VALUES_PER_STORAGE_CHUNK // math.prod(frame)))
        sample = self._as_stored(name, variable.values, dtype)
        stored = self.file.createVariable(
            legal_name(name),
            dtype,
            [legal_name(dim) for dim in variable.dims],
            compression="zlib" if bits.compresses(sample) else None,
            complevel=1,
            chunksizes=[frames, *rows, *frame[1:]],
            fill_value=np.nan if dtype.kind == "f" else None,
            chunk_cache=2**20,
        )
        stored.set_auto_maskandscale(False)
        stored.setncatts(_storable(self._attributes(name)) | self._links(name))
        self.streamed.append(name)
        start = 0
        for numbers in self.even.pop(name):
            column = numbers[(..., *(None,) * len(frame))]
            self._write(name, start, np.broadcast_to(column, (len(numbers), *frame)))
            start += len(numbers)

    def _write(self, name: Hashable, start: int, values: NDArray) -> None:
        stored = self.file.variables[legal_name(name)]
        stored[start : start + len(values)] = self._as_stored(name, values, stored.dtype)

    def _as_stored(self, name: Hashable, values: NDArray, dtype: np.dtype) -> NDArray:
        values = np.ascontiguousarray(values, dtype)
        is_short = self.precision == "single" and dtype == np.float32 and self.is_rough(name)
        return bits.shortened(values) if is_short else values

    def _write_whole(
        self, name: Hashable, variable: xr.Variable, attrs: Mapping[Any, Any] | None = None
    ) -> None:
        plain = xr.Variable(variable.dims, variable.values, attrs or self._attributes(name))
        plain.attrs = _storable(plain.attrs)
        encoded = conventions.encoded(plain, name)
        text = encoded.dtype.kind in "OUST"
        stored = self.file.createVariable(
            legal_name(name),
            str if text else encoded.dtype.newbyteorder("="),
            [legal_name(dim) for dim in encoded.dims],
            compression="zlib" if encoded.ndim > 1 and not text else None,
            complevel=1,
        )
        stored.setncatts(encoded.attrs | ({} if attrs else self._links(name)))
        stored[...] = encoded.values.astype(str) if text else encoded.values

    def _attributes(self, name: Hashable) -> dict[Any, Any]:
        """But for a grid mapping, which may name one that has not come along."""
        return {k: v for k, v in self.first.variables[name].attrs.items() if k != "grid_mapping"}

    def _links(self, name: Hashable) -> dict[str, str]:
        links = conventions.links(self.first, name)
        return {key: " ".join(map(legal_name, names)) for key, names in links.items()}


def _are_even(rows: NDArray) -> bool:
    """Whether each row is one number, NaN included. Its first values settle most cases at once."""
    parts = (rows[:, :64], rows)
    return all(((p == p[:, :1]) | ((p != p) & (p != p)[:, :1])).all() for p in parts)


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
