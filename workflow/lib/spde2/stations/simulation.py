"""Draws from the model, before any data, jointly at any stations and places."""

from functools import lru_cache

import numpy as np
from scipy import linalg

from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.numerics.algebra import System
from spde2.numerics.arrays import Field
from spde2.stations import terms
from spde2.stations.system import Dynamics
from spde2.stations.terms import Sites

MOST_SITES = 12_500  # whose covariance is factored


class Simulation:
    """The finer scales are kept as independent series, which a triangular root mixes when they are
    read. So the first sites can be read cheaply, without the rest."""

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
        self._waves, self._far = (
            dynamics.waves(sites),
            np.sqrt(dynamics.unreached(sites))[..., None],
        )
        own = {
            name: dynamics.own(sites, f"{name}_variance") * (np.arange(len(sites)) < stations)
            for name in ("offset", "site", "slow", "obs")
        }
        self._lasting = _root(dynamics, "lasting", sites, own["offset"]) @ self._white(len(sites))
        self._root = _root(dynamics, "local", sites, own["site"])
        self._slow_sd, self._noise_sd = (np.sqrt(own[name])[:, None] for name in ("slow", "obs"))
        self._modes: Field = np.zeros((2, self._waves.shape[1], members), complex)
        self._fine: Field = np.zeros((2, len(sites), members))
        self._slow = 0 * self._lasting
        self._systems = lru_cache(16)(lambda dt: (dynamics.resolved(dt), dynamics.local(dt)))

    def advance(self, dt: float) -> None:
        (modes, fine), (kept, fresh) = self._systems(dt), terms.slow(self._dynamics.values, dt)
        real, imaginary = self._white(2, *self._modes.shape[:2])
        self._modes = _stepped(modes, self._modes, real + 1j * imaginary)
        self._fine = _stepped(fine, self._fine, self._white(*self._fine.shape[:2])).real.copy()
        self._slow = kept * self._slow + np.sqrt(fresh) * self._slow_sd * self._white(
            len(self._slow)
        )

    def states(self, count: int | None = None) -> FloatArray:
        """(2, sites, members): the field and its rate at the first `count` sites."""
        first = slice(count)
        found = (self._waves[first] @ self._modes).real + self._root[first, first] @ self._fine[
            :, first
        ]
        found[0] += self._lasting[first] + self._slow[first]
        return np.asarray(found + self._far[:, first] * self._white(*found.shape[:2]))

    def read(self, field: FloatArray) -> FloatArray:
        """What the first stations read where the field is this."""
        return field + self._noise_sd[: len(field)] * self._white(len(field))

    def _white(self, *shape: int) -> FloatArray:
        return self._rng.standard_normal((*shape, self._members))


def _stepped(system: System, states: Field, white: Field) -> Field:
    pairs = ((system.transition, states), (system.noise.root(), white))
    return np.asarray(sum((matrix[..., None] * each).sum(axis=1) for matrix, each in pairs))


def _root(dynamics: Dynamics, name: str, sites: Sites, nugget: FloatArray) -> FloatArray:
    """Of a field's covariance, built by rows and factored in place. Places may coincide."""
    covariance = np.empty((len(sites), len(sites)))
    for rows in np.array_split(np.arange(len(sites)), len(sites) // 256 + 1):
        covariance[rows] = dynamics.shared(name, sites.take(rows), sites)
    covariance.flat[:: len(sites) + 1] += nugget + 1e-10 * covariance.diagonal() + 1e-300
    return np.asarray(linalg.cholesky(covariance.T, overwrite_a=True, check_finite=False).T)
