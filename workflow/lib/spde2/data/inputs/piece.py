"""What every reader is asked, and what it answers."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from spde2.data.grid import WINDS
from spde2.data.inputs.stations.record import Sites
from spde2.data.packing import unpack
from spde2.errors import Spde2Error

# One slice for each of the cube's dimensions, to the values there.
Read = Callable[[tuple[slice, ...]], NDArray]
# Variables that travel with a cube as coordinates, and their value in a file that lacks them.
COMPANIONS = {"relative_noise": 1.0} | dict.fromkeys(WINDS, np.nan)
# ERA5's final and preliminary data lie along this axis, each missing where the other is not.
VERSIONS = "expver"
# Among the attributes that `Request.pick` is given: the values of any levels, and other names.
LEVELS, ALIASES = "levels", "aliases"


@dataclass(frozen=True)
class Request:
    """The user's choices that bear on how one file is read."""

    variable: str | None
    shape: tuple[int, ...] | None
    quality: str
    may_be_one_frame: bool
    date_format: str | None = None
    covariates: tuple[str, ...] = ()  # more companions
    # In place of `variable`: its name, given each variable's attributes.
    pick: Callable[[Mapping[str, Mapping[Any, Any]]], str] | None = None
    needs_dates: bool = False  # rather than the time since a forecast's start
    spacing: float | None = None  # of seismic sensors, in metres
    shot_time: float | str | None = None
    may_be_stations: bool = False
    stations: Sites | None = None  # from a table of their positions
    has_box: bool = False  # so that a file may have more stations than will be kept


class Level(NamedTuple):
    """Where in the vertical a piece holds, and for how long."""

    kind: str
    values: tuple[float, ...]
    step_type: str = "instant"

    def __str__(self) -> str:
        return f"{self.kind} {', '.join(f'{value:g}' for value in self.values)}, {self.step_type}"


@dataclass(frozen=True)
class Piece:
    """One file's frames. `layout` is their cube, but blank; it lacks times if the file does."""

    path: Path
    layout: xr.DataArray
    read: Read
    companions: Mapping[str, Read] = field(default_factory=dict)
    packing: tuple[float, float] = (1.0, 0.0)  # the scale and the offset of the stored numbers
    level: Level | None = None
    starts: NDArray[np.datetime64] | None = None  # of the periods that end at the frames' times


@dataclass(frozen=True)
class Stored:
    """A `Read` of an array that is stored packed, in any order, with any axes of length one."""

    path: Path
    fetch: Callable[[tuple[Any, ...]], NDArray]
    stored_dims: tuple[Hashable, ...]
    cube_dims: tuple[Hashable, ...]
    attrs: Mapping[Any, Any] = field(default_factory=dict)

    def __call__(self, key: tuple[slice, ...]) -> NDArray:
        wanted = dict(zip(self.cube_dims, key, strict=True))
        read = wanted | {VERSIONS: slice(None)}
        try:
            raw = self.fetch(tuple(read.get(dim, 0) for dim in self.stored_dims))
        except MemoryError:
            raise
        except Exception as error:  # each compression library has exceptions of its own
            raise damaged(self.path, error) from error
        block = xr.Variable([d for d in self.stored_dims if d in read], unpack(raw, self.attrs))
        if VERSIONS in block.dims:
            block = reduce(xr.Variable.fillna, block.transpose(VERSIONS, ...))
        sizes = {dim: part.stop - part.start for dim, part in wanted.items()}
        return block.set_dims(sizes).values


@dataclass(frozen=True)
class Layered:
    """A `Read` of frames that are each stored by themselves, as the bands of an image are."""

    frames: Sequence[Read]

    def __call__(self, key: tuple[slice, ...]) -> NDArray:
        return np.concatenate([read((slice(0, 1), *key[1:])) for read in self.frames[key[0]]])


def blank(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    """An array of NaN that takes no memory."""
    return np.broadcast_to(np.array(np.nan, dtype), shape)


def damaged(path: Path, error: BaseException) -> Spde2Error:
    if isinstance(error, UnicodeEncodeError):
        name = os.fsencode(path).decode(errors="replace")
        return Spde2Error(f"the path {name} is not valid UTF-8: rename the file or its folder")
    reason = getattr(error, "strerror", None) or str(error).partition("\n")[0][:100]
    return Spde2Error(f"{path} is truncated or corrupt ({reason}): copy or download it again")


def needs_extra(path: Path, kind: str, extra: str, converter: str = "") -> Spde2Error:
    other = f", or convert it with `{converter}`" * bool(converter)
    return Spde2Error(
        f"{path} is {kind}, which needs an extra: run `pip install '.[{extra}]'` in spde2's "
        f"folder{other}"
    )


def choose_name(names: list[str], wanted: str | None, path: Path, noun: str) -> str:
    """The one of `names` that is `wanted`, in any letter case, or else the only one."""
    listing = ", ".join(names[:12]) + (", …" if len(names) > 12 else "")
    if wanted is not None:
        found = [name for name in names if name == wanted]
        found = found or [name for name in names if name.casefold() == wanted.strip().casefold()]
        if len(found) == 1:
            return found[0]
        raise Spde2Error(f"{path} has no {noun} {wanted}: choose among {listing} with --var")
    if len(names) > 1:
        raise Spde2Error(f"{path} has {len(names)} {noun}s ({listing}): choose one with --var")
    return names[0]
