"""A fit's parameters as tables: each entry with its standard error, its units and its meaning."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from spde2.plots import views
from spde2.report import page

if TYPE_CHECKING:
    from spde2.api import Fit

MEANINGS = {
    "damping": "γ: how fast a rate dies away",
    "decay": "η: the pull back to the mean",
    "diffusion": "Σ: spreading, or the speed of waves",
    "advection": "μ: the push that makes the field drift",
    "forcing_variance": "σ²: the strength of the random forcing",
    "forcing_shape": "Φ: the forcing's extent, squared",
    "viscosity": "γ₁: extra damping of fine detail",
    "smoothness": "ν: how smooth the forcing is",
    "obs_variance": "the variance of the observation noise",
    "coloured_variance": "the variance of the noise that neighbours share",
    "coloured_shape": "that noise's extent, squared",
    "growth_variance": "how fast sources and sinks change",
    "growth_shape": "their extent, squared",
    "growth_decay": "how fast they die away",
    "mean": "the level about which the field moves",
    "drift": "the velocity of the whole pattern",
    "wave_speed": "the speed of short waves",
    "drift_east": "the drift on the ground, eastward",
    "drift_north": "and northward",
    "ground_wave_speed": "the speed of short waves on the ground",
    "diffusivity": "how fast a puff spreads",
    "damping_time": "1/γ: how long a rate lasts",
    "mixing": "how fast the field diffuses in the moving frame",
    "jitter_variance": "change too quick and small for the flow or the growth",
    "jitter_shape": "its extent, squared",
    "flow_length": "the distance over which the flow is smoothed",
    "flow_memory": "the time over which it is",
    "growth_time": "1/γ: how long growth lasts",
    "stationary": "whether every pattern stays bounded in the long run",
}


def tables(fit: Fit, cube: xr.DataArray) -> list[page.Table]:
    dims = [views.short(dim, 20) for dim in cube.dims[1:]]
    name = views.model_name(fit.model)
    fitted = pd.DataFrame(_rows(fit.params, fit, dims))
    caption = f"The {name} model. A dash: held fixed, or not determined by the data."
    found = [page.table(caption, fitted)]
    if fit.derived:
        derived = pd.DataFrame(_rows(fit.derived, fit, dims))
        derived = derived.dropna(axis="columns", how="all").rename(
            columns={"parameter": "quantity"}
        )
        found.append(page.table("What follows from them", derived))
    return found


def describe(fit: Fit) -> str:
    """How the fit went, in one line."""
    info = fit.info
    options = info["options"]
    if "growth_shape" not in fit.params:  # an option of the conventional model alone
        del options["growth"]
    parts = [f"{info['frames']} frames", "converged" if fit.converged else "did not converge"]
    parts += [f"subset: {info['subset']}"] if info.get("subset") else []
    parts += [f"{key} {page.cell(value)}" for key, value in options.items() if value]
    return "; ".join(parts)


def _rows(values: Mapping[str, Any], fit: Fit, dims: list[str]) -> Iterator[dict[str, Any]]:
    for name, value in values.items():
        unit = fit.units.get(name, "")
        meaning = MEANINGS.get(name, "")
        if name == "mean" and np.ndim(value):  # of a complex field
            value = f"{complex(*value):.4g}"
        shape = np.shape(value)
        errors = np.broadcast_to(np.array(fit.stderr.get(name), dtype=float), shape)
        for index in np.ndindex(shape):
            if list(index) != sorted(index):  # the matrices are symmetric
                continue
            axes = ", ".join(dims[i] for i in index)
            yield {
                "parameter": f"{name} ({axes})" if axes else name,
                "value": np.asarray(value)[index].item(),
                "standard error": float(errors[index]),
                "units": views.readable(unit),
                "meaning": meaning,
            }
            meaning = ""
