"""The totals of detected sources, where the fit that watched has no sources of its own."""

import warnings

import numpy as np
import xarray as xr

from spde2.detection.result import Detection
from spde2.detection.weighing import around, weighed
from spde2.errors import Spde2Error, WeighingWarning
from spde2.fitting import procedure
from spde2.fitting.request import Request
from spde2.models.fitted import Fitted

_VALUES = 1 << 17  # that the second fit looks at


def with_totals(detection: Detection, cube: xr.DataArray, fitted: Fitted) -> Detection:
    """Fit again, with sources, on the frames around the strongest. A failure is a warning."""
    if not detection.sources or not fitted.model.weighed_by:
        return detection
    name, options, fixed = fitted.model.weighed_by, {"periodic": fitted.options["periodic"]}, {}
    if fitted.model.takes_sources:
        options, fixed = fitted.options, {k: fitted.params[k] for k in fitted.info.get("fixed", ())}
    options = options | {"sources": True, "medium": False}  # a medium takes no sources
    operator = fitted.model.own_operator
    request = Request(name, options, fixed, most=_VALUES, quick=True, operator=operator)
    if request.model(fitted.dims).moves:  # the plume has only just come to stand
        fixed.setdefault("standing", 1.0)
    covariates = {term: fitted.fields.get(term) for term in fitted.effects}
    try:
        part = cube[around(detection.sources[0], cube, fitted.wraps)]
        return weighed(detection, cube, procedure.fit(part, request, covariates))
    except (Spde2Error, np.linalg.LinAlgError) as error:
        warnings.warn(f"The fit that weighs them failed: {error}.", WeighingWarning, stacklevel=2)
        return detection
