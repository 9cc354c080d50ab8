"""A fit's parameters as tables: each entry with its standard error, its units and its meaning."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from spde2.data import georef
from spde2.data.grid import Grid
from spde2.data.units import field_unit, length_unit
from spde2.models.parameters import Parameter, Scales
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
    "loss": "how fast the field fades along the flow",
    "standing": "from 0 to 1: how far the flow is read past a pattern that stays put",
    "source_variance": "the strength of the sources",
    "source_shape": "their extent, squared",
    "source_time": "the time in which they change by their own size",
    "growth_time": "1/γ: how long growth lasts",
    "branches": "the oscillators that each wavelength needs",
    "stationary": "whether every pattern stays bounded in the long run",
}


def tables(fit: Fit, cube: xr.DataArray) -> list[page.Table]:
    dims = [views.short(dim, 20) for dim in cube.dims[1:]]
    name = views.model_name(fit.model)
    units = _plain_units(fit, cube)
    fitted = pd.DataFrame(_rows(fit.params, fit, dims, units))
    caption = f"The {name} model. A dash: held fixed, or not determined by the data."
    found = [page.table(caption, fitted)]
    if fit.covariates:
        rows = [
            (views.short(name), each["coefficient"], each["stderr"], views.readable(each["units"]))
            for name, each in fit.covariates.items()
        ]
        effects = pd.DataFrame(
            rows, columns=["covariate", "coefficient", "standard error", "units"]
        )
        found.append(
            page.table(f"What one unit of each covariate adds, in the {name} model", effects)
        )
    reported = fit.fitted.reported(fit.fitted.derived)
    hidden = ("wave_speed", "ground_wave_speed") if "wave_speed_doubt" in fit.info else ()
    if shown := {name: v for name, v in reported.items() if name not in hidden}:
        derived = pd.DataFrame(_rows(shown, fit, dims, units))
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
    ended = "converged" if fit.converged else "did not converge"
    parts = [
        f"{info['frames']} frames",
        "by moments" if info.get("optimizer") == "moments" else ended,
    ]
    parts += [f"subset: {info['subset']}"] if info.get("subset") else []
    parts += [f"{key} {page.cell(value)}" for key, value in options.items() if value]
    return "; ".join(parts)


def _plain_units(fit: Fit, cube: xr.DataArray) -> dict[str, tuple[Any, str]]:
    """Factors to km on a map, and to hours or days for dated frames, with the units they give."""
    fitted, (seconds, time) = fit.fitted, views.hourly("s-1", cube)
    kilometres, length = np.ones(len(fitted.dims)), length_unit(cube)
    middle = cube[(0, *(slice(max(n // 2 - 1, 0), n // 2 + 2) for n in cube.shape[1:]))]
    steps = georef.ground_steps(middle) if cube.ndim == 3 and georef.lonlat(middle) else None
    if steps is not None and np.isfinite(steps).all():
        cell = np.hypot(*steps).mean(axis=(1, 2)) / 1000
        kilometres, length = cell / np.abs(Grid.of(cube).spacing), "km"
    if seconds == 1 and length == length_unit(cube):
        return {}
    scales = Scales(tuple(kilometres), 1 / seconds, 1.0)
    time = fitted.time_unit if seconds == 1 else time.removesuffix("-1")
    derived = (
        Parameter(name, "vector", time=times, length=lengths - 1)
        if np.ndim(value)
        else Parameter(name, time=times, length=lengths)
        for name, (value, lengths, times) in fitted.model.derived(fitted.params).items()
        if lengths or times
    )
    return {
        p.name: (p.factor(scales), p.unit(field_unit(cube), time, length, len(fitted.dims)))
        for p in (*fitted.model.parameters, *derived)
    }


def _rows(
    values: Mapping[str, Any], fit: Fit, dims: list[str], units: dict[str, tuple[Any, str]]
) -> Iterator[dict[str, Any]]:
    for name, value in values.items():
        factor, unit = units.get(name, (1, fit.units.get(name, "")))
        meaning = MEANINGS.get(name, "")
        if name == "mean" and np.ndim(value):  # of a complex field
            value = f"{complex(*value):.4g}"
        value = np.multiply(value, factor) if name in units else value
        shape = np.shape(value)
        errors = np.broadcast_to(
            np.array(fit.stderr.get(name), dtype=float) * np.abs(factor), shape
        )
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
