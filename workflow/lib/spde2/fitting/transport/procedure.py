"""From a cube to a fitted transport model."""

from dataclasses import replace

import numpy as np
import xarray as xr

from spde2.errors import Spde2Error
from spde2.fitting import survey
from spde2.fitting.draft import Draft
from spde2.fitting.request import Request
from spde2.fitting.transport import habit, increments
from spde2.models.base import Model
from spde2.models.fitted import Fitted


def fit(cube: xr.DataArray, model: Model, request: Request) -> Fitted:
    """Match the increments' moments; then, unless the fit is quick, filter the frames once."""
    if cube.dtype.kind == "c":
        raise Spde2Error(f"{model.name} needs a real field: use second_order for a complex one")
    if model.options.sources and min(cube.shape[1:]) < 2:
        raise Spde2Error(
            "sources in a flow need a window two pixels wide: widen it, or leave them out"
        )
    draft = Draft.of(cube, model, request)
    climate = survey.Spectra.of(draft.known, draft.training, exact=False).survey()[1]
    fitted = draft.fitted(increments.estimate(draft.problem, draft.training), climate)
    fitted = draft.with_gap_factor(fitted)  # its forecasts calibrate themselves as they run
    message = "estimated by moments, without a search" if draft.problem.coding.free else "given"
    info = {"message": message, "optimizer": "moments", "iterations": 0, "objective": "variogram"}
    if not request.quick:
        with np.errstate(all="ignore"):
            learned, info["loglik"] = habit.learned(fitted, draft.training)
        fitted = replace(fitted, habit=learned)
    return draft.finished(fitted, info)


def is_rough(fitted: Fitted) -> bool:
    """Whether the fit has not learned the field's habit, which only a simulation needs."""
    return fitted.habit is None
