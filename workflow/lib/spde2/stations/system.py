"""The model at some stations as one linear system, for `kalman`.

The state holds, in this order: each mode's α (real parts, then imaginary), and for each station the
finer scales, the slow error and all that lasts; then, if the model has them, the rates of the modes
and of the finer scales. Elsewhere the finer and the lasting fields are kriged from the stations'.
That is exact, since each moves in the same way everywhere.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from spde2.data.grid import FloatArray
from spde2.models.base import ModalModel
from spde2.models.network import Lattice
from spde2.models.parameters import Values
from spde2.numerics.algebra import System
from spde2.numerics.arrays import Indices, Spectrum
from spde2.stations import terms
from spde2.stations.kalman import START, Readout, Rows
from spde2.stations.terms import Sites

_OWN = {"local": "site_variance", "lasting": "offset_variance"}  # each field's nugget


@dataclass(frozen=True)
class Dynamics:
    """A model with its numbers, in cells and steps."""

    model: ModalModel
    values: Values
    lattice: Lattice

    def resolved(self, dt: float) -> System:
        return System(np.asarray(terms.resolved(self.model, self.values, self.lattice.modes, dt)))

    def local(self, dt: float) -> System:
        return System(np.asarray(terms.local(self.model, self.values, dt)))

    def waves(self, sites: Sites) -> Spectrum:
        """(sites, modes): the field is the real part of this times α, were Re α of α's variance."""
        modes, size = self.lattice.modes, sites.traits["gain"] * self.lattice.reach(sites.cells)
        return size[:, None] * np.sqrt(modes.weight) * np.exp(1j * sites.cells @ modes.odd)

    def unreached(self, sites: Sites) -> FloatArray:
        """(2, sites): the variances of the modes' field and rate that fade far from the window."""
        start, weight = self.resolved(START).noise, self.lattice.modes.weight
        lost = sites.traits["gain"] ** 2 * (1 - self.lattice.reach(sites.cells) ** 2)
        return np.outer([start.field @ weight, start.rate @ weight], lost)

    def shared(self, name: str, sites: Sites, others: Sites) -> FloatArray:
        covariance = terms.shared(self.values, name, sites.distances(others))
        gains = np.outer(sites.traits["gain"], others.traits["gain"]) if name == "local" else 1
        return np.asarray(covariance * gains)

    def own(self, sites: Sites, name: str) -> FloatArray:
        return np.asarray(terms.own(self.values, sites, name))

    def departures(self, sites: Sites) -> FloatArray:
        """(3, sites): the variances of a station's own part and of its rate, and between them."""
        site = self.own(sites, "site_variance")
        rest = self.own(sites, "slow_variance") + self.own(sites, "offset_variance")
        fine = self.local(START).noise
        return np.array([site + rest, site * fine.rate, site * fine.field_rate.real])


class Reading(NamedTuple):
    """The field and its rate at some targets."""

    readout: Readout
    departure: Rows  # a station's own part of the field
    unexplained: FloatArray  # (2, targets): the variances that no state accounts for

    def means(self, states: FloatArray) -> FloatArray:
        """(3, targets, records): the field, its rate and the departure."""
        parts = (self.readout.first, self.readout.second, self.departure)
        return np.array([each.times(states) for each in parts])

    def completed(self, variances: FloatArray) -> FloatArray:
        """The readout's (…, 3, targets), with what is unexplained."""
        variances[..., :2, :] = np.maximum(variances[..., :2, :], 0) + self.unexplained
        return variances


class Stations:
    def __init__(self, dynamics: Dynamics, sites: Sites) -> None:
        self.dynamics, self.sites, self._inert = dynamics, sites, dynamics.model.order == 2
        self._patterns = {
            name: dynamics.shared(name, sites, sites) + np.diag(dynamics.own(sites, own))
            for name, own in _OWN.items()
        }
        self.step = lru_cache(16)(self._step)
        everyone = np.arange(len(sites))
        self.observation = self.reading(sites, everyone).readout.first
        self.noise = dynamics.own(sites, "obs_variance") + dynamics.unreached(sites)[0]

    def reading(self, targets: Sites, known: Indices) -> Reading:
        """`known` is the index of each target that is one of the stations, and −1 for a place."""
        dynamics, waves = self.dynamics, self.dynamics.waves(targets)
        itself = (known[:, None] == np.arange(len(self.sites))).astype(float)
        weights, left, own = {}, {}, {}
        for name, pattern in self._patterns.items():
            across = dynamics.shared(name, targets, self.sites) * (known < 0)[:, None]
            root = linalg.cho_factor(pattern)
            kriged = linalg.cho_solve(root, across.T).T
            own[name] = linalg.cho_solve(root, (itself * dynamics.own(self.sites, _OWN[name])).T).T
            whole = dynamics.values[f"{name}_variance"] * (known < 0)
            whole = whole * (targets.traits["gain"] ** 2 if name == "local" else 1)
            weights[name], left[name] = itself + kriged, whole - (kriged * across).sum(axis=1)
        field = np.hstack([waves.real, -waves.imag, weights["local"], itself, weights["lasting"]])
        fine = dynamics.local(START).noise
        if not self._inert:  # the rate is tied to the field:  β = −λα
            start = dynamics.resolved(START).noise
            waves = waves * start.field_rate.conj() / start.field
            weights["local"] = weights["local"] * fine.field_rate.real
        rate = np.hstack([waves.real, -waves.imag, weights["local"]])
        first = field.shape[1] * self._inert
        rows = [
            Rows(slice(0, field.shape[1]), field),
            Rows(slice(first, first + rate.shape[1]), rate),
        ]
        unexplained = np.array([left["local"] + left["lasting"], left["local"] * fine.rate])
        unexplained = np.maximum(unexplained, 0) + dynamics.unreached(targets)
        departure = np.hstack([own["local"], itself, own["lasting"]])
        span = slice(field.shape[1] - departure.shape[1], field.shape[1])
        return Reading(Readout(*rows), Rows(span, departure), unexplained)

    def _step(self, dt: float) -> tuple[sparse.csr_array, sparse.coo_array]:
        dynamics, identity = self.dynamics, sparse.eye_array(len(self.sites))
        modes, fine = dynamics.resolved(dt), dynamics.local(dt)
        kept, fresh = terms.slow(dynamics.values, dt)
        slow = sparse.diags_array(fresh * dynamics.own(self.sites, "slow_variance"))
        lasting = sparse.coo_array(self._patterns["lasting"] * (dt == START))
        local = sparse.coo_array(self._patterns["local"])
        transition = self._laid(
            modes.transition, fine.transition, identity, kept * identity, identity
        )
        noise = self._laid(modes.noise.matrix, fine.noise.matrix, local, slow, lasting)
        return transition.tocsr(), noise

    def _laid(
        self,
        modes: Spectrum,
        fine: Spectrum,
        pattern: sparse.sparray,
        slow: sparse.sparray,
        lasting: sparse.sparray,
    ) -> sparse.coo_array:
        """One matrix over the state, from the modes' and the finer scales' (2, 2, ·) ones."""
        count = 6 if self._inert else 4
        blocks = np.full((count, count), None, object)
        blocks[2, 2], blocks[3, 3] = slow, lasting
        for i, j in np.ndindex((1 + self._inert,) * 2):
            real, imaginary = (sparse.diags_array(part(modes[i, j])) for part in (np.real, np.imag))
            blocks[4 * i, 4 * j] = sparse.block_array([[real, -imaginary], [imaginary, real]])
            blocks[4 * i + 1, 4 * j + 1] = fine[i, j, 0].real * pattern
        whole = sparse.block_array(blocks, format="csr")
        whole.eliminate_zeros()
        return whole.tocoo()
