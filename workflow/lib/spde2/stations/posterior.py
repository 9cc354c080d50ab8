"""The filter, the smoother and joint draws over a whole network, tile by tile.

Values are on the model's scale, less the mean and the covariates' part.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Indices
from spde2.stations import kalman
from spde2.stations.simulation import Simulation
from spde2.stations.system import Dynamics, Reading, Stations
from spde2.stations.terms import Sites
from spde2.stations.tiles import Tile, tiles
from spde2.support import threads

_AT_ONCE = 1 << 15  # targets whose readout is held


class Moments(NamedTuple):
    means: FloatArray  # (frames, 3, targets, records): the field, its rate, a station's departure
    variances: FloatArray  # (frames, 3, targets): of the field, of its rate, and between them

    @classmethod
    def empty(cls, frames: int, targets: int, records: int = 1) -> "Moments":
        return cls(np.zeros((frames, 3, targets, records)), np.zeros((frames, 3, targets)))


@dataclass(frozen=True)
class Layout:
    """The stations whose values are taken, and the targets that are answered for."""

    dynamics: Dynamics
    stations: Sites
    targets: Sites
    known: Indices  # the station that each target is, or −1

    def tiled(self) -> list[Tile]:
        whole = tiles(self.stations.cells, self.targets.cells, self.known)
        return [
            Tile(tile.stations, part)
            for tile in whole
            for part in np.array_split(tile.targets, len(tile.targets) // _AT_ONCE + 1)
        ]

    def opened(self, tile: Tile) -> tuple[Stations, Reading]:
        system, known = Stations(self.dynamics, self.stations.take(tile.stations)), self.known
        within = np.where(known < 0, -1, np.searchsorted(tile.stations, known))[tile.targets]
        return system, system.reading(self.targets.take(tile.targets), within)

    def simulation(self, members: int, seed: int | None) -> tuple[Simulation, Indices]:
        """One at the stations and then the other places, and where the targets are in it."""
        places, index = np.flatnonzero(self.known < 0), self.known.copy()
        index[places] = len(self.stations) + np.arange(len(places))
        sites = self.stations.joined(self.targets.take(places))
        return Simulation(self.dynamics, sites, len(self.stations), members, seed), index


class Filter:
    """The state after the frames so far."""

    def __init__(self, layout: Layout, records: int = 1) -> None:
        self._layout, self._records, self._tiles = layout, records, layout.tiled()
        self._opened = [layout.opened(tile) for tile in self._tiles]
        self._states: list[kalman.State | None] = [None] * len(self._tiles)
        self.log_density = 0.0  # of all values so far; with several tiles, a weighted sum of theirs

    def take(self, values: FloatArray, dts: FloatArray, out: Moments | None = None) -> FloatArray:
        """Take (frames, stations, records), and put each frame's estimate in `out`.

        Returns (2, frames, targets): the mean and the variance with which the value of each target
        that is a station was foreseen; NaN where it has none.
        """
        foreseen = np.full((2, len(values), len(self._layout.targets)), np.nan)

        def run(k: int) -> float:
            (system, reading), tile, total = self._opened[k], self._tiles[k], 0.0
            own = tile.targets[self._layout.known[tile.targets] >= 0]
            for t, frame in enumerate(values):
                state = kalman.predict(system, self._states[k], dts[t], self._records)
                state, gain = kalman.update(system, state, frame[tile.stations])
                self._states[k], total = state, total + gain.log_density
                seen = tile.stations[~np.isnan(frame[tile.stations, 0])]
                both = np.full((2, len(frame)), np.nan)
                both[0, seen] = frame[seen, 0] - gain.root @ gain.innovation[:, 0]
                both[1, seen] = (gain.root**2).sum(axis=1)
                foreseen[:, t, own] = both[:, self._layout.known[own]]
                if out is not None:
                    _read(reading, state, out, t, tile.targets)
            return total * len(own) / len(tile.stations)

        self.log_density += sum(threads.run(run, range(len(self._tiles))))
        return foreseen

    def ahead(self, dts: FloatArray) -> Moments:
        """After each of these further steps. The state stays as it is."""
        out = Moments.empty(len(dts), len(self._layout.targets), self._records)
        for tile, (system, reading), state in zip(
            self._tiles, self._opened, self._states, strict=True
        ):
            for t, dt in enumerate(dts):
                state = kalman.predict(system, state, dt, self._records)
                _read(reading, state, out, t, tile.targets)
        return out


def _read(reading: Reading, state: kalman.State, out: Moments, t: int, targets: Indices) -> None:
    out.means[t][:, targets] = reading.means(state.mean)
    out.variances[t][:, targets] = reading.completed(reading.readout.variances(state.covariance))


def smoothed(layout: Layout, values: FloatArray, dts: FloatArray) -> Moments:
    """Given all (frames, stations)."""
    out = Moments.empty(len(values), len(layout.targets))

    def run(tile: Tile) -> None:
        system, reading = layout.opened(tile)
        taken = values[:, tile.stations, None]
        states, variances = kalman.smooth(system, taken, dts, reading.readout)
        out.variances[..., tile.targets] = reading.completed(variances)
        for t, state in enumerate(states):
            out.means[t][:, tile.targets] = reading.means(state)

    threads.run(run, layout.tiled())
    return out


def drawn(
    layout: Layout, values: FloatArray, dts: FloatArray, members: int, seed: int | None
) -> FloatArray:
    """(frames, 2, targets, members): the field and its rate given all values.

    By Matheron's rule: a draw from the model, plus the smoothed difference between the values and
    that draw's own.
    """
    (prior, index), count = layout.simulation(members, seed), len(layout.stations)
    differences = np.empty((*values.shape, members))
    out = np.empty((len(values), 2, len(index), members))
    for t, dt in enumerate(dts):
        prior.advance(dt)
        states = prior.states()
        differences[t], out[t] = (
            values[t, :, None] - prior.read(states[0, :count]),
            states[:, index],
        )

    def run(tile: Tile) -> None:
        system, reading = layout.opened(tile)
        for t, state in enumerate(
            kalman.smooth(system, differences[:, tile.stations], dts, None)[0]
        ):
            out[t][:, tile.targets] += reading.means(state)[:2]

    threads.run(run, layout.tiled())
    return out


def sampled(
    layout: Layout,
    values: FloatArray,
    dts: FloatArray,
    ahead: FloatArray,
    members: int,
    seed: int | None,
) -> FloatArray:
    """(steps ahead, targets, members): future paths, by the same rule with the filter."""
    (prior, index), running, paths = layout.simulation(members, seed), Filter(layout, members), []
    for frame, dt in zip(values, dts, strict=True):
        prior.advance(dt)
        difference = frame[:, None] - prior.read(prior.states(len(frame))[0])
        running.take(difference[None], np.array([dt]))
    for dt in ahead:
        prior.advance(dt)
        paths.append(prior.states()[0, index])
    return np.array(paths) + running.ahead(ahead).means[:, 0]
