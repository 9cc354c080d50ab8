"""How each part of a station's reading moves in time; `models.network` has the equation."""

from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np
from scipy.spatial.distance import cdist

from spde2.data.grid import FloatArray
from spde2.models.base import ModalModel
from spde2.models.modes import Modes
from spde2.models.parameters import Traced, Values
from spde2.numerics.arrays import Indices
from spde2.stations.kalman import START


@dataclass(frozen=True)
class Sites:
    """Stations or places: where they are, in cells, and their factors for each of `TRAITS`."""

    cells: FloatArray  # (sites, d)
    traits: dict[str, Traced]

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, index: Indices) -> "Sites":
        return Sites(self.cells[index], {key: each[index] for key, each in self.traits.items()})

    def joined(self, other: "Sites") -> "Sites":
        traits = {key: np.append(each, other.traits[key]) for key, each in self.traits.items()}
        return Sites(np.vstack([self.cells, other.cells]), traits)

    def distances(self, other: "Sites") -> FloatArray:
        return np.asarray(cdist(self.cells, other.cells))


def resolved(model: ModalModel, values: Values, modes: Modes, dt: float) -> Traced:
    """The system of the field's modes."""
    return model.stationary(values, modes) if dt == START else model.step(values, modes, dt)


def local(model: ModalModel, values: Values, dt: float) -> Traced:
    """The system of the finer scales: one mode of the same equation, of unit variance."""
    zero, one = np.zeros((model.ndim, 1)), np.ones(1)
    mode = Modes(zero, zero, one, one, (1.0,) * model.ndim)
    own = values | {
        "decay": values["local_time"] ** -model.order,
        "damping": values.get("local_damping"),
        "forcing_variance": 1.0,
    }
    rows = resolved(model, own, mode, dt)
    return anp.concatenate([rows[:8], rows[8:] / model.stationary(own, mode)[8]])


def slow(values: Values, dt: float) -> tuple[Traced, Traced]:
    """G and Q of a station's slow error, of unit variance."""
    return anp.exp(-dt / values["slow_time"]), -anp.expm1(-2 * dt / values["slow_time"])


def shared(values: Values, name: str, distances: FloatArray) -> Traced:
    """The covariance of the `local` or the `lasting` field."""
    return values[f"{name}_variance"] * anp.exp(-distances / values[f"{name}_range"])


def own(values: Values, sites: Sites, name: str) -> Traced:
    """Each station's variance of this name."""
    return values[name] * sites.traits.get(name, np.ones(len(sites)))
