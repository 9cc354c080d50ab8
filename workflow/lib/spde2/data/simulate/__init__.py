"""The paper's three synthetic experiments, solved by finite differences.

Nothing here is shared with the spectral model, so that a test of one against the other
means something.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spde2.data.simulate import advection, wave
from spde2.data.simulate.domain import axis

_SOLVERS = {"wave": wave.solve, "advection": advection.solve}


def simulate(
    case_config: Mapping[str, Any], seed: int | None = None, amplitude_scale: float = 1.0
) -> xr.Dataset:
    """Run one entry of `cases:` in config.yaml.

    Returns `observed`, and the true `field` and `rate`, over (time, y, x). Frame n is at time
    n·time_step; the anomaly starts at the time of frame `attrs["change_step"]`, so the next frame
    is the first to show it. `attrs["source_x"]` and `attrs["source_y"]` say where it is.

    `seed` replaces the config's. `amplitude_scale` multiplies the anomaly, 0 meaning none, and
    leaves the noise as it is.
    """
    settings = case_config["simulate"]
    seed = settings["seed"] if seed is None else seed
    process, observation = (
        np.random.Generator(np.random.SFC64(child))
        for child in np.random.SeedSequence(seed).spawn(2)
    )
    field, rate = _SOLVERS[settings["equation"]](settings, amplitude_scale, process)
    observed = observation.standard_normal(field.shape)
    observed *= settings["observation_sd"]
    observed += field

    anomalies = settings["anomalies"]
    attrs = {
        "synthetic": "true",
        "seed": seed,
        "change_step": settings["change_step"],
        "source_x": [float(source["x"]) for source in anomalies],
        "source_y": [float(source["y"]) for source in anomalies],
        "amplitude_scale": amplitude_scale,
        "domain_size": float(settings["size"]),
        "simulation": json.dumps(settings),
    }
    dims = ("time", "y", "x")
    time_unit = {"units": "s"} if settings["equation"] == "wave" else {}
    return xr.Dataset(
        {
            "observed": (dims, observed, {"long_name": "observed field", **attrs}),
            "field": (dims, field, {"long_name": "true field", "synthetic": "true"}),
            "rate": (dims, rate, {"long_name": "true rate of change", "synthetic": "true"}),
        },
        coords={
            "time": ("time", np.arange(len(field)) * float(settings["time_step"]), time_unit),
            "y": axis(settings),
            "x": axis(settings),
        },
        attrs=attrs,
    )
