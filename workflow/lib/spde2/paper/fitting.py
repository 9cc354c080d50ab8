"""Fitting one model as a case of config.yaml asks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spde2 import api
from spde2.errors import Spde2Error
from spde2.models import theory
from spde2.paper.models import resolved


def fit_case(cube: xr.DataArray, model: str, case: Mapping[str, Any]) -> api.Fit:
    """Fit on the case's `train` frames, or all, with the parameters of `given` held fixed."""
    train = case.get("train")
    if train is not None and train >= len(cube):
        raise Spde2Error(f"train is {train}: give fewer than the {len(cube)} frames")
    model, options = resolved(model, case["models"][model])
    if "given" in case:
        given = given_parameters(case["simulate"], model, case["given"]["damping"])
        options["fixed"] = given | options.get("fixed", {})
    return api.fit(cube[:train], model, **options)


def given_process(settings: Mapping[str, Any], damping: float) -> theory.Process:
    """The second-order process whose overdamped limit is the simulated advection equation.

    At a damping of 1 its coefficients are that equation's own.
    """
    first_order = theory.Process(
        damping=1.0,
        decay=settings["decay"],
        # Example III has ∇·Σ∇ where the model has ½∇·Σ∇.
        diffusion=2 * settings["diffusivity"] * np.eye(2),
        advection=np.array([settings["velocity"][dim] for dim in "yx"], dtype=float),
        forcing_shape=settings["process_range"] ** 2 * np.eye(2),
    )
    return theory.overdamped(first_order, damping)


def given_parameters(settings: Mapping[str, Any], model: str, damping: float) -> dict[str, Any]:
    """What Example III gives a model: the dynamics and the observation noise."""
    second_order = model == "second_order"
    process = given_process(settings, damping if second_order else 1.0)
    return {
        **({"damping": damping} if second_order else {}),
        "decay": process.decay,
        "diffusion": process.diffusion.tolist(),
        "advection": process.advection.tolist(),
        "obs_variance": settings["observation_sd"] ** 2,
    }
