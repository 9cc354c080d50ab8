"""The total strength of each source that a detector has found.

The fit that watched never saw those sources, so the model is fitted again, with sources, on the
frames around the strongest.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from spde2 import api, threads
from spde2.detection.result import Detection, Source, WeighedSource
from spde2.errors import Spde2Error
from spde2.fitting import procedure
from spde2.models.fitted import Fitted
from spde2.totals import MOST_SOURCES

LATER = 4  # frames after its alarm at which a source is weighed, if there are that many
_BEFORE, _AFTER, _REACH = 12, 12, 40  # frames about an alarm, and cells about its place
_VALUES = 1 << 17  # that the fit looks at


def weighed(detection: Detection, cube: xr.DataArray, fitted: Fitted) -> Detection:
    """With `total`, `total_sd` and `total_units` for the sources whose frames allow a fit."""
    if not detection.sources or fitted.branches:
        return detection
    sources = list(detection.sources)
    with suppress(Spde2Error, np.linalg.LinAlgError), threads.serial_blas():
        fit = _with_sources(fitted, cube[_around(sources[0], cube, fitted)])
        for i, source in enumerate(sources[:MOST_SOURCES]):
            part = _around(source, cube, fitted)
            totals = fit.sources(fit.smooth(cube[part], method="streaming"), [source.location])
            at = min(source.frame + LATER, len(cube) - 1) - part[0].start
            total, sd = (float(totals[name][0, at]) for name in ("total", "total_sd"))
            unit = totals["total"].attrs["units"]
            sources[i] = WeighedSource(**vars(source), total=total, total_sd=sd, total_units=unit)
    return replace(detection, sources=sources)


def _around(source: Source, cube: xr.DataArray, fitted: Fitted) -> tuple[slice, ...]:
    part = [slice(max(source.frame - _BEFORE, 0), source.frame + _AFTER + 1)]
    for dim, wraps in zip(cube.dims[1:], fitted.wraps, strict=True):
        at = int(np.abs(cube[dim].values - source.location[str(dim)]).argmin())
        first = max(min(at - _REACH, cube.sizes[dim] - 2 * _REACH), 0)
        part.append(slice(None) if wraps else slice(first, first + 2 * _REACH))
    return tuple(part)


def _with_sources(fitted: Fitted, cube: xr.DataArray) -> api.Fit:
    name, kept, fixed = fitted.model.name, fitted.options, {}
    if fitted.model.takes_sources:
        fixed = {key: fitted.params[key] for key in fitted.info.get("fixed", ())}
    else:
        name, kept = (
            "transport" if cube.ndim == 3 else "first_order",
            {"periodic": kept["periodic"]},
        )
    if name == "transport":  # the plume has only just come to stand
        fixed = {"standing": 1.0} | fixed
    covariates = {term: fitted.fields.get(term) for term in fitted.effects}
    choices = kept | {"sources": True}
    return api.Fit(
        procedure.fit(
            cube, name, choices, fixed, "lbfgs", None, None, _VALUES, covariates, quick=True
        )
    )
