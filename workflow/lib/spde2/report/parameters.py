"""A fit's parameters as tables: each entry with its standard error, its units and its meaning."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from spde2.answers import printing
from spde2.data import georef
from spde2.data.grid import Grid
from spde2.plots import views
from spde2.report import page
from spde2.support.words import amount, with_error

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
    "local_variance": "the variance of scales finer than the stations resolve",
    "local_range": "the distance over which stations share them",
    "local_time": "the time in which they change",
    "local_damping": "how fast their rate dies away",
    "site_variance": "the part of those scales that is one station's alone",
    "slow_variance": "the variance of slow changes that neighbours share",
    "slow_range": "their extent",
    "slow_time": "how long they last",
    "error_variance": "the variance of a station's own slow error",
    "lasting_variance": "the variance of the pattern that never changes",
    "lasting_range": "its extent",
    "offset_variance": "the variance of a station's lasting offset",
    "elevation_share": "how much of what changes is a slope with elevation",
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
_MAPPED = ("diffusion", "forcing_variance", "wave_speed", "ground_wave_speed", "diffusivity")


def tables(fit: Fit, cube: xr.DataArray) -> list[page.Table]:
    name, units = views.model_name(fit.model), printing.conversions(fit.fitted, _kilometres(cube))

    known = MEANINGS | (fit.operator.meanings if fit.operator else {})
    if uneven := fit.fitted.medium and fit.fitted.medium.maps:
        known |= {key: f"{known[key]}; a typical value, which varies in space" for key in _MAPPED}

    def rows(values: Mapping[str, Any], header: str) -> pd.DataFrame:
        found = pd.DataFrame(printing.entries(values, fit.fitted, units))
        meanings = found["name"].map(known).fillna("").mask(found["name"].duplicated(), "")
        return pd.DataFrame({header: found.label, "value": found.text, "meaning": meanings})

    operator = f", with the operator {fit.operator.name}" if fit.operator else ""
    operator += ", with a map of the medium" if uneven else ""
    caption = (
        f"The {name} model{operator}. A value has its standard error if the data determine it."
    )
    found = [page.table(caption, rows(fit.params, "parameter"))]
    if effects := fit.fitted.effects:
        sizes = [amount(with_error(e.coefficient, e.stderr), e.units) for e in effects.values()]
        table = pd.DataFrame({"covariate": map(views.short, effects), "coefficient": sizes})
        found.append(
            page.table(f"What one unit of each covariate adds, in the {name} model", table)
        )
    reported = fit.fitted.reported(fit.fitted.derived)
    hidden = ("wave_speed", "ground_wave_speed") if "wave_speed_doubt" in fit.info else ()
    if shown := {name: v for name, v in reported.items() if name not in hidden}:
        found.append(page.table("What follows from them", rows(shown, "quantity")))
    return found


def describe(fit: Fit) -> str:
    """How the fit went, in one line."""
    info = fit.info
    options = info["options"]
    if "growth_shape" not in fit.params:  # an option of the conventional model alone
        del options["growth"]
    ended = "converged" if fit.converged else "did not converge"
    parts = ["by moments" if info.get("optimizer") == "moments" else ended]
    parts += [f"subset: {info['subset']}"] if info.get("subset") else []
    parts += [f"{key} {page.cell(value)}" for key, value in options.items() if value]
    return "; ".join(parts)


def _kilometres(cube: xr.DataArray) -> list[float] | None:
    """The length of one unit of each axis at the middle of a map."""
    middle = cube[(0, *(slice(max(n // 2 - 1, 0), n // 2 + 2) for n in cube.shape[1:]))]
    steps = georef.ground_steps(middle) if cube.ndim == 3 and georef.lonlat(middle) else None
    if steps is None or not np.isfinite(steps).all():
        return None
    return list(np.hypot(*steps).mean(axis=(1, 2)) / 1000 / np.abs(Grid.of(cube).spacing))
