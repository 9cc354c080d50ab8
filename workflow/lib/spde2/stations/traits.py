"""The stations' own traits at any station or place.

A fitted station has its own. Elsewhere the noise is the fitted stations' mean, and the gain's
logarithm is kriged from theirs: where the field swings widely, it does so between the stations too.
"""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from spde2.data.grid import FloatArray
from spde2.models.network import TRAITS, Network
from spde2.numerics.arrays import Indices
from spde2.stations import tiles
from spde2.stations.terms import Sites

_RANGES = np.geomspace(0.1, 30, 12)  # in cells
_NUGGETS = np.array([0.02, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0])  # as shares of the variance
_SAME_PLACE = 1e-3  # cells


def variogram(cells: FloatArray, gains: FloatArray) -> tuple[float, float]:
    """The range and the nugget of the gains' logarithms, by maximum likelihood."""
    losses = np.zeros((len(_RANGES), len(_NUGGETS)))
    for index in tiles.groups(cells):
        distances = cdist(cells[index], cells[index])
        for k, reach in enumerate(_RANGES):
            values, vectors = np.linalg.eigh(np.exp(-distances / reach))
            spectra = np.outer(1 - _NUGGETS, values) + _NUGGETS[:, None]
            squares = ((np.log(gains[index]) @ vectors) ** 2 / spectra).sum(axis=1)
            losses[k] += np.log(spectra).sum(axis=1) + len(index) * np.log(squares + 1e-300)
    k, j = divmod(int(losses.argmin()), len(_NUGGETS))
    return float(_RANGES[k]), float(_NUGGETS[j])


def sites(
    network: Network, positions: FloatArray, elevations: FloatArray, labels: list[str] | None = None
) -> Sites:
    """A station is a fitted one if it has the same label and place."""
    cells, fitted = (network.plane.cells(np.array(each)) for each in (positions, network.positions))
    rank = {label: k for k, label in enumerate(network.labels)}
    index: Indices = np.array([rank.get(label, -1) for label in labels or [""] * len(cells)])
    same = (index >= 0) & (np.linalg.norm(cells - fitted[index], axis=1) < _SAME_PLACE)
    same &= labels is not None
    own = (np.array(network.traits[name]) for name in TRAITS)
    gain, noise = (np.where(same, each[index], each.mean()) for each in own)
    if not same.all():
        reach, nugget = network.variogram
        pattern = (1 - nugget) * np.exp(-cdist(fitted, fitted) / reach) + nugget * np.eye(
            len(fitted)
        )
        weights = (1 - nugget) * linalg.solve(
            pattern, np.log(network.traits["gain"]), assume_a="pos"
        )
        parts = np.array_split(cells[~same], len(cells) // 1024 + 1)
        logs = [np.exp(-cdist(part, fitted) / reach) @ weights for part in parts]
        gain[~same] = np.exp(np.concatenate(logs))
    return Sites(cells, network.heights(elevations), gain, noise)
