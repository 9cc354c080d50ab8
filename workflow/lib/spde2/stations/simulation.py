"""Draws from the model, before any data, jointly at any stations and places."""

from functools import lru_cache

import numpy as np
from scipy import linalg

from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.models.network import LAYERS
from spde2.numerics.algebra import System
from spde2.numerics.arrays import Field
from spde2.stations import terms
from spde2.stations.system import Dynamics
from spde2.stations.terms import Sites

MOST_SITES = 12_500  # whose three covariances, of 1.25 GB each, are factored


class Simulation:
    """A layer is kept as independent series, which a triangular root mixes when it is read.
    So the first sites can be read cheaply, without the rest."""

    def __init__(
        self, dynamics: Dynamics, sites: Sites, stations: int, members: int, seed: int | None
    ) -> None:
        """The first sites are `stations`, which have parts of their own."""
        if len(sites) > MOST_SITES:
            raise Spde2Error(
                f"joint draws at {len(sites):,} stations and places are over the limit of "
                f"{MOST_SITES:,}: choose a coarser grid"
            )
        self._dynamics, self._members, self._rng = dynamics, members, np.random.default_rng(seed)
        self._waves, self._noise_sd = dynamics.waves(sites), np.sqrt(dynamics.noise(sites))[:, None]
        self._far = np.sqrt(dynamics.unreached(sites))[..., None]
        self._roots = [_root(dynamics, name, sites, stations) for name in LAYERS]
        self._modes: Field = np.zeros((2, self._waves.shape[1], members), complex)
        self._layers = np.zeros((len(LAYERS), 2, len(sites), members))
        self._systems = lru_cache(16)(
            lambda dt: (dynamics.resolved(dt), *(dynamics.layer(name, dt) for name in LAYERS))
        )

    def advance(self, dt: float) -> None:
        modes, *layers = self._systems(dt)
        real, imaginary = self._white(2, *self._modes.shape[:2])
        self._modes = _stepped(modes, self._modes, real + 1j * imaginary)
        for layer, states in zip(layers, self._layers, strict=True):
            states[:] = _stepped(layer, states, self._white(*states.shape[:2])).real

    def states(self, count: int | None = None) -> FloatArray:
        """(2, sites, members): the field and its rate at the first `count` sites."""
        first = slice(count)
        found = (self._waves[first] @ self._modes).real
        for root, states in zip(self._roots, self._layers[:, :, first], strict=True):
            for total, each in zip(found, states, strict=True):
                total += root[first, first] @ each if each.any() else 0
        return np.asarray(found + self._far[:, first] * self._white(*found.shape[:2]))

    def read(self, field: FloatArray) -> FloatArray:
        """What the first stations read where the field is this."""
        return field + self._noise_sd[: len(field)] * self._white(len(field))

    def _white(self, *shape: int) -> FloatArray:
        return self._rng.standard_normal((*shape, self._members))


def _stepped(system: System, states: Field, white: Field) -> Field:
    pairs = ((system.transition, states), (system.noise.root(), white))
    return np.asarray(sum((matrix[..., None] * each).sum(axis=1) for matrix, each in pairs))


def _root(dynamics: Dynamics, name: str, sites: Sites, stations: int) -> FloatArray:
    """Of a layer's covariance, built by rows and factored in place. Places may coincide."""
    covariance = np.empty((len(sites), len(sites)))
    for rows in np.array_split(np.arange(len(sites)), len(sites) // 256 + 1):
        covariance[rows] = terms.shared(dynamics.values, name, sites.take(rows), sites)
    nugget = dynamics.values[LAYERS[name]] * (np.arange(len(sites)) < stations)
    own = terms.variance(dynamics.values, name, sites) * (1 + 1e-10) + nugget + 1e-300
    np.fill_diagonal(covariance, own)
    return np.asarray(linalg.cholesky(covariance.T, overwrite_a=True, check_finite=False).T)
