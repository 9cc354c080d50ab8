"""The stations' own traits at any station or place.

A fitted station has its own. Elsewhere the noise is the fitted stations' mean, while the gain's
logarithm and the cycles are kriged: where the field swings widely, it does so between stations too.
"""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from spde2.data.grid import FloatArray
from spde2.models.network import TRAITS, Network
from spde2.stations import tiles
from spde2.stations.terms import Sites

_RANGES = np.geomspace(0.1, 30, 12)  # in cells
_NUGGETS = np.array([0.02, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0])  # as shares of the variance
_SAME_PLACE = 1e-3  # cells


def variograms(cells: FloatArray, traits: dict[str, FloatArray]) -> dict[str, list[float]]:
    """The range and the nugget of each trait that is kriged, by maximum likelihood."""
    names = [name for name in traits if name != "noise"]
    series = np.array([_gaussian(name, traits[name]) for name in names])
    losses = np.zeros((len(names), len(_RANGES), len(_NUGGETS)))
    for index in tiles.groups(cells):
        distances = cdist(cells[index], cells[index])
        for k, reach in enumerate(_RANGES):
            values, vectors = np.linalg.eigh(np.exp(-distances / reach))
            spectra = np.outer(1 - _NUGGETS, values) + _NUGGETS[:, None]
            squares = (series[:, index] @ vectors) ** 2 @ (1 / spectra.T)
            losses[:, k] += np.log(spectra).sum(axis=1) + len(index) * np.log(squares + 1e-300)
    best = (divmod(int(each.argmin()), len(_NUGGETS)) for each in losses)
    return {
        n: [float(_RANGES[k]), float(_NUGGETS[j])] for n, (k, j) in zip(names, best, strict=True)
    }


class Traits:
    def __init__(
        self,
        network: Network,
        positions: FloatArray,
        elevations: FloatArray,
        labels: list[str] | None = None,
    ) -> None:
        """A station is a fitted one if it has the same label and place."""
        self._network, cells = network, network.plane.cells(positions)
        self._fitted, rank = network.plane.cells(np.array(network.positions)), network.labels
        lookup = {label: k for k, label in enumerate(rank)}
        self._index = np.array(
            [lookup.get(each, -1) for each in labels] if labels else [-1] * len(cells)
        )
        away = np.linalg.norm(cells - self._fitted[self._index], axis=1)
        self._new = (self._index < 0) | (away > _SAME_PLACE)
        self._cells, noises = cells[self._new], np.array(network.traits["noise"])
        noise = np.where(self._new, noises.mean(), noises[self._index])
        self.sites = Sites(cells, network.heights(elevations), np.exp(self._at("gain")[0]), noise)
        cycles = {name: self._at(name) for name in network.traits if name not in TRAITS}
        self.cycles = {name: each[0] for name, each in cycles.items()}
        self.cycle_variance = sum(each[1] / 2 for each in cycles.values())  # over a whole cycle

    def _at(self, name: str) -> FloatArray:
        """(2, places): a trait's value, and the variance of that."""
        own = _gaussian(name, np.array(self._network.traits[name]))
        found = np.array([own[self._index], np.zeros(len(self._index))])
        if self._new.any():
            reach, nugget = self._network.variograms[name]
            pattern = (1 - nugget) * np.exp(-cdist(self._fitted, self._fitted) / reach)
            root, parts = linalg.cholesky(pattern + nugget * np.eye(len(own)), lower=True), []
            white = linalg.solve_triangular(root, own, lower=True)
            for cells in np.array_split(self._cells, len(self._cells) // 1024 + 1):
                across = (1 - nugget) * np.exp(-cdist(self._fitted, cells) / reach)
                weights = linalg.solve_triangular(root, across, lower=True)
                parts.append([white @ weights, np.mean(white**2) * (1 - (weights**2).sum(axis=0))])
            found[:, self._new] = np.hstack(parts)
        return found


def _gaussian(name: str, values: FloatArray) -> FloatArray:
    return np.log(values) if name == "gain" else values
