"""The warnings that a filter or a solver calls for."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from spde2.data import units
from spde2.data.grid import time_values
from spde2.errors import BadFrameWarning, PinnedValueWarning, SolverWarning, UnitsWarning
from spde2.filters import pinned
from spde2.filters.posterior.record import Record
from spde2.filters.screen import described
from spde2.filters.stream import Stream
from spde2.models.fitted import Fitted

_UNFINISHED = (
    "The exact solver stopped at its limit of steps, as it does where the noise is a tiny part of "
    "the signal. Deep in gaps the estimate is nearer to the mean than it need be."
)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the library this is."""
    ours, frames = (
        (str(Path(__file__).parents[1]), inspect.getfile(contextmanager)),
        inspect.stack(0),
    )
    depth = next((i for i, each in enumerate(frames) if not each.filename.startswith(ours)), 0)
    warnings.warn(message, category, stacklevel=depth + 1)


def check_units(fitted: Fitted, cube: xr.DataArray) -> None:
    """Warn if the cube says that its values, or its axes, are in other units than the fit's."""
    for what, ours, theirs in (
        ("values", fitted.units.get("mean", "1"), units.field_unit(cube)),
        ("axes", fitted.length_unit, units.length_unit(cube)),
    ):
        if units.differ(ours, theirs):
            cure = "Convert them, or fit again."
            warn(
                f"The fit is for {what} in {ours}, and these are in {theirs}. {cure}", UnitsWarning
            )


@contextmanager
def naming_faults(stream: Stream, cube: xr.DataArray) -> Iterator[None]:
    """Warn of the frames and the values that the stream leaves out of this cube meanwhile."""
    check_units(stream.fitted, cube)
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
