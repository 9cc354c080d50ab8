"""How each part of a station's reading moves in time; `models.network` has the equation."""

from dataclasses import astuple, dataclass

import autograd.numpy as anp
import numpy as np
from scipy.spatial.distance import cdist

from spde2.data.grid import FloatArray
from spde2.models.base import ModalModel, scaled, system
from spde2.models.modes import Modes
from spde2.models.network import LAYERS
from spde2.models.parameters import Traced, Values
from spde2.numerics.arrays import Indices
from spde2.stations.kalman import START

_LEAST_NUGGET = 1e-10  # which keeps a layer that is fixed at nothing invertible


@dataclass(frozen=True)
class Sites:
    """Stations or places, with their `TRAITS`."""

    cells: FloatArray  # (sites, d)
    height: FloatArray  # the standardised elevation; NaN where it is unknown
    gain: Traced
    noise: Traced  # over `obs_variance`

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, index: Indices) -> "Sites":
        return Sites(self.cells[index], self.height[index], self.gain[index], self.noise[index])

    def joined(self, other: "Sites") -> "Sites":
        return Sites(*map(np.concatenate, zip(astuple(self), astuple(other), strict=True)))

    def distances(self, other: "Sites") -> FloatArray:
        return np.asarray(cdist(self.cells, other.cells))


def resolved(model: ModalModel, values: Values, modes: Modes, dt: float) -> Traced:
    """The system of the field's modes."""
    return model.stationary(values, modes) if dt == START else model.step(values, modes, dt)


def layer(model: ModalModel, values: Values, name: str, dt: float) -> Traced:
    """The system of one of the `LAYERS`, for a unit variance."""
    zero, one = np.zeros((model.ndim, 1)), np.ones(1)
    mode = Modes(zero, zero, one, one, (1.0,) * model.ndim)
    if name == "lasting":
        return system(mode, g11=1.0, q11=float(dt == START))
    pace = 1 / values[f"{name}_time"]
    # Of the second order, the slow layer's roots are −pace and −1: its rate lasts for a step.
    decay, damping = (
        (pace, 1 + pace) if name == "slow" else (pace**model.order, values.get("local_damping"))
    )
    own = values | {"decay": decay, "damping": damping, "forcing_variance": 1.0}
    return scaled(resolved(model, own, mode, dt), noise=1 / model.stationary(own, mode)[8])


def shared(values: Values, name: str, sites: Sites, others: Sites) -> Traced:
    """A layer's covariance between different sites. The gains scale all that changes."""
    covariance = values[f"{name}_variance"] * anp.exp(
        -sites.distances(others) / values[f"{name}_range"]
    )
    if name == "lasting":
        return covariance
    heights = np.nan_to_num(np.outer(sites.height, others.height))
    return (
        covariance * anp.outer(sites.gain, others.gain) * (1 + values["elevation_share"] * heights)
    )


def variance(values: Values, name: str, sites: Sites) -> Traced:
    """A layer's variance, without its nugget. An unknown height is a standard normal one."""
    if name == "lasting":
        return values["lasting_variance"] * np.ones(len(sites))
    slope = values["elevation_share"] * np.nan_to_num(sites.height**2, nan=1.0)
    return values[f"{name}_variance"] * sites.gain**2 * (1 + slope)


def pattern(values: Values, name: str, stations: Sites) -> Traced:
    """A layer's covariance matrix at stations."""
    nugget = anp.maximum(values[LAYERS[name]], _LEAST_NUGGET)
    identity, own = np.eye(len(stations)), variance(values, name, stations) + nugget
    return shared(values, name, stations, stations) * (1 - identity) + own * identity
