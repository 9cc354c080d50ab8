"""The total strength of each source that a detector has found, by a fit that has sources."""

from dataclasses import replace

import numpy as np
import xarray as xr

from spde2.answers import datasets
from spde2.detection.result import Detection, Source, WeighedSource
from spde2.filters.posterior.record import Record
from spde2.filters.stream import Stream
from spde2.models.fitted import Fitted
from spde2.sources.totals import MOST_SOURCES, totals

LATER = 4  # frames after its alarm at which a source is weighed, if there are that many
_FRAMES, _CELLS = 12, 40  # that are smoothed, on each side of an alarm and of its place


def weighed(detection: Detection, cube: xr.DataArray, fitted: Fitted) -> Detection:
    """The detection with `total`, `total_sd` and `total_units` for its strongest sources."""
    sources = list(detection.sources)
    for i, source in enumerate(sources[:MOST_SOURCES]):
        part = around(source, cube, fitted.wraps)
        found = totals(fitted, _smoothed(fitted, cube[part]), [source.location])
        at = min(source.frame + LATER, len(cube) - 1) - part[0].start
        total, sd = (float(found[name][0, at]) for name in ("total", "total_sd"))
        unit = found["total"].attrs["units"]
        before = float(found["total"][0, 0])
        sources[i] = WeighedSource(
            **vars(source), total=total, total_sd=sd, total_units=unit, total_before=before
        )
    return replace(detection, sources=sources)


def around(source: Source, cube: xr.DataArray, wraps: tuple[bool, ...]) -> tuple[slice, ...]:
    """The frames and cells near a source. An axis that wraps is kept whole."""
    part = [slice(max(source.frame - _FRAMES, 0), source.frame + _FRAMES + 1)]
    for dim, wrap in zip(cube.dims[1:], wraps, strict=True):
        at = int(np.abs(cube[dim].values - source.location[str(dim)]).argmin())
        first = max(min(at - _CELLS, cube.sizes[dim] - 2 * _CELLS), 0)
        part.append(slice(None) if wrap else slice(first, first + 2 * _CELLS))
    return tuple(part)


def _smoothed(fitted: Fitted, cube: xr.DataArray) -> xr.Dataset:
    names = ("field", "field_sd", *fitted.extra_outputs)
    arrays = Record.of(Stream(fitted, cube), cube, "streaming").smoothed_at_once(names)
    return datasets.dataset(arrays, cube, fitted, "smoothed")
