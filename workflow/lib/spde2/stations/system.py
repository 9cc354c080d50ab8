"""The model at some stations as one linear system, for `kalman`.

The state holds, in this order: each mode's α (real parts, then imaginary), and each layer at the
stations; then, if the model has them, the rates of the modes and of the `MOVING` layers. Elsewhere
a layer is kriged from the stations. That is exact, since it moves in the same way everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from spde2.data.grid import FloatArray
from spde2.models.base import ModalModel
from spde2.models.network import LAYERS, MOVING, Lattice
from spde2.models.parameters import Values
from spde2.numerics.algebra import System
from spde2.numerics.arrays import Indices, Spectrum
from spde2.stations import terms
from spde2.stations.kalman import START, Readout, Rows
from spde2.stations.terms import Sites


@dataclass(frozen=True)
class Dynamics:
    """A model with its numbers, in cells and steps."""

    model: ModalModel
    values: Values
    lattice: Lattice

    def resolved(self, dt: float) -> System:
        return self._system(
            partial(terms.resolved, self.model, self.values, self.lattice.modes), dt
        )

    def layer(self, name: str, dt: float) -> System:
        over = partial(terms.layer, self.model, self.values, name)
        return self._system(over, dt) if name in MOVING else System(np.asarray(over(dt)))

    def _system(self, over: Callable[[float], FloatArray], dt: float) -> System:
        """A first-order field has no derivative. Its rate is the change expected in one step,
        β = (G − 1) α,  since −λα has no bound where the memory is shorter than that."""
        found = System(np.array(over(dt)))
        if self.model.order == 1:
            tie, q = System(np.asarray(over(1.0))).transition[0, 0] - 1, found.noise.field
            moved = tie * found.transition[0, 0]
            found.rows[4:6] = moved.real, moved.imag
            found.rows[9:12] = tie.real * q, -tie.imag * q, np.abs(tie) ** 2 * q
        return found

    def waves(self, sites: Sites) -> Spectrum:
        """(sites, modes): the field is the real part of this times α, were Re α of α's variance."""
        modes, size = self.lattice.modes, sites.gain * self.lattice.reach(sites.cells)
        return size[:, None] * np.sqrt(modes.weight) * np.exp(1j * sites.cells @ modes.odd)

    def unreached(self, sites: Sites) -> FloatArray:
        """(2, sites): the variances of the modes' field and rate that fade far from the window."""
        start, weight = self.resolved(START).noise, self.lattice.modes.weight
        lost = sites.gain**2 * (1 - self.lattice.reach(sites.cells) ** 2)
        return np.outer([start.field @ weight, start.rate @ weight], lost)

    def noise(self, sites: Sites) -> FloatArray:
        return np.asarray(self.values["obs_variance"] * sites.noise)

    @property
    def departure(self) -> FloatArray:
        """The variances of a station's own part and of its rate, and their covariance."""
        nuggets = np.array([self.values[nugget] for nugget in LAYERS.values()])
        starts = [self.layer(name, START).noise for name in LAYERS]
        return nuggets @ np.array([[p.field[0], p.rate[0], p.field_rate[0].real] for p in starts])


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
        self._patterns = {name: terms.pattern(dynamics.values, name, sites) for name in LAYERS}
        self.step = lru_cache(16)(self._step)
        self.observation = self.reading(sites, np.arange(len(sites))).readout.first
        self.noise = dynamics.noise(sites) + dynamics.unreached(sites)[0]

    def reading(self, targets: Sites, known: Indices) -> Reading:
        """`known` is the index of each target that is one of the stations, and −1 for a place."""
        dynamics, values, waves = self.dynamics, self.dynamics.values, self.dynamics.waves(targets)
        itself, is_place = known[:, None] == np.arange(len(self.sites)), known < 0
        weights, left, own = {}, {}, []
        for name, pattern in self._patterns.items():
            inverse = linalg.inv(pattern)
            across = terms.shared(values, name, targets, self.sites) * is_place[:, None]
            whole = terms.variance(values, name, targets)
            weights[name] = itself + across @ inverse
            left[name] = np.maximum(whole * is_place - (weights[name] * across).sum(axis=1), 0)
            own.append(values[LAYERS[name]] * itself @ inverse)
        field = np.hstack([waves.real, -waves.imag, *weights.values()])
        starts, count = {n: dynamics.layer(n, START).noise for n in MOVING}, field.shape[1]
        moving = [weights[name] for name in MOVING]
        if not self._inert:  # the rate is tied to the field
            start = dynamics.resolved(START).noise
            waves = waves * start.field_rate.conj() / start.field
            moving = [weights[name] * starts[name].field_rate.real for name in MOVING]
        rate, first = np.hstack([waves.real, -waves.imag, *moving]), count * self._inert
        unseen = sum(left[name] * starts[name].rate for name in MOVING)
        return Reading(
            Readout(Rows(slice(0, count), field), Rows(slice(first, first + rate.shape[1]), rate)),
            Rows(slice(2 * waves.shape[1], count), np.hstack(own)),
            dynamics.unreached(targets) + np.array([sum(left.values()), unseen]),
        )

    def _step(self, dt: float) -> tuple[sparse.csr_array, sparse.coo_array]:
        modes, layers = self.dynamics.resolved(dt), [self.dynamics.layer(n, dt) for n in LAYERS]
        same = [np.eye(len(self.sites))] * len(LAYERS)
        transition = self._laid([each.transition for each in (modes, *layers)], same)
        noise = [each.noise.matrix for each in (modes, *layers)]
        return transition, self._laid(noise, list(self._patterns.values())).tocoo()

    def _laid(self, matrices: list[Spectrum], patterns: list[FloatArray]) -> sparse.csr_array:
        """One matrix over the state, from the (2, 2, ·) ones of the modes and of each layer."""
        (modes, *layers), parts = matrices, len(matrices)
        blocks = np.full((parts + (1 + len(MOVING)) * self._inert,) * 2, None, object)
        for i, j in np.ndindex((1 + self._inert,) * 2):
            real, imaginary = (sparse.diags_array(part(modes[i, j])) for part in (np.real, np.imag))
            blocks[parts * i, parts * j] = sparse.block_array(
                [[real, -imaginary], [imaginary, real]]
            )
            for k, layer in enumerate(layers[: len(MOVING)] if i or j else layers):
                block = sparse.coo_array(layer[i, j, 0].real * patterns[k])
                blocks[parts * i + 1 + k, parts * j + 1 + k] = block
        whole = sparse.block_array(blocks, format="csr")
        whole.eliminate_zeros()
        return whole
