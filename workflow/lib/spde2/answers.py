"""What the library's methods share: their arguments' checks, their warnings and their labels."""

import inspect
import json
import math
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spde2.atomic import PathLike
from spde2.data import netcdf
from spde2.data.grid import time_values
from spde2.errors import BadFrameWarning, PinnedValueWarning, SolverWarning, Spde2Error
from spde2.filters import cubes, pinned, results
from spde2.filters.posterior.record import Record
from spde2.filters.protocol import Outputs
from spde2.filters.screen import described
from spde2.filters.stream import Stream
from spde2.models.fitted import Fitted
from spde2.version import __version__

Order = tuple[Hashable, ...] | None  # of a user's own axes

MOST_VALUES = 1 << 30  # that a result may hold in memory: 8 GiB
_UNFINISHED = (
    "The exact solver stopped at its limit of steps, as it does where the noise is a tiny part of "
    "the signal. Deep in gaps the estimate is nearer to the mean than it need be."
)


def labelled(
    arrays: Outputs, cube: xr.DataArray, fitted: Fitted, kind: str, order: Order
) -> xr.Dataset:
    result = results.dataset(arrays, cube, fitted, kind)
    return result if order is None or order == cube.dims else result.transpose(*order)


def ensemble(
    arrays: Outputs, cube: xr.DataArray, fitted: Fitted, kind: str, order: Order
) -> xr.Dataset:
    """`labelled`, for arrays over members first."""
    arrays = results.within_mask(arrays, cube)
    first = results.dataset({name: each[0] for name, each in arrays.items()}, cube, fitted, kind)
    members = first.expand_dims(member=np.arange(len(arrays["field"]))).copy(data=arrays)
    return members.transpose("member", *(order or cube.dims))


def chance_above(paths: xr.DataArray, level: float) -> xr.DataArray:
    name = f"chance that the field is above {level:g}, from {paths.sizes['member']} members"
    shared = {key: paths.attrs[key] for key in ("grid_mapping", "synthetic") if key in paths.attrs}
    chance = (paths > level).mean("member").where(paths[0].notnull().values).drop_attrs(deep=False)
    return chance.assign_attrs(shared, long_name=name, units="1", level=level)


def written(
    pieces: Iterator[Outputs],
    cube: xr.DataArray,
    fitted: Fitted,
    kind: str,
    path: PathLike,
    attrs: dict[str, Any] | None,
    precision: str,
) -> xr.Dataset:
    """`pieces` are for each of `cubes.chunks(cube)`. The file is returned opened lazily."""
    chunks = (
        results.dataset(piece, cube[part], fitted, kind)
        for piece, part in zip(pieces, cubes.chunks(cube), strict=True)
    )
    version = {"spde2_version": __version__}
    provenance = version | {"spde2_params": json.dumps(fitted.to_dict() | version)}
    netcdf.write_results(path, chunks, str(cube.dims[0]), provenance | (attrs or {}), precision)
    return netcdf.open_states(path)


def warn(message: str, category: type[Warning]) -> None:
    """At the user's own line, however deep in the library this is."""
    ours, frames = (str(Path(__file__).parent), inspect.getfile(contextmanager)), inspect.stack(0)
    depth = next((i for i, each in enumerate(frames) if not each.filename.startswith(ours)), 0)
    warnings.warn(message, category, stacklevel=depth + 1)


@contextmanager
def naming_faults(stream: Stream, cube: xr.DataArray) -> Iterator[None]:
    """Warn of the frames and the values that the stream leaves out of this cube meanwhile."""
    before = stream.pinned
    yield
    first = time_values(cube)[0]
    if faults := [fault for fault in stream.faults if fault.time >= first]:
        warn(described(faults, cube), BadFrameWarning)
    if stream.pinned > before:
        warn(pinned.described(stream.pinned - before, stream.fitted.bounds), PinnedValueWarning)


@contextmanager
def solving(record: Record) -> Iterator[Record]:
    """Warn of a solve that is cut short."""
    yield record
    if not record.converged:
        warn(_UNFINISHED, SolverWarning)


def seed_of(seed: Any) -> int | None:
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise Spde2Error(f"seed is {seed!r}: give a whole number of zero or more, or None")
    return None if seed is None else int(seed)


def count_of(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer) or value < 1:
        raise Spde2Error(f"{name} is {value!r}: give a whole number above zero")
    return int(value)


def check_request(like: xr.DataArray, steps: int, members: int) -> None:
    """Of a forecast on this cube's grid."""
    size = count_of("steps", steps) * count_of("members", members) * math.prod(like.shape[1:])
    refuse_huge(size, "ask for fewer steps or members")


def refuse_to_hold(names: tuple[str, ...], cube: xr.DataArray) -> None:
    refuse_huge(len(names) * cube.size, "pass out='states.nc' to stream it to a file")


def refuse_huge(size: int, cure: str) -> None:
    if size > MOST_VALUES:
        raise Spde2Error(f"the result would take {size / 2**27:.0f} GiB and the limit is 8: {cure}")
