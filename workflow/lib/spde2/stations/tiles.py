"""Cutting a large network into groups of neighbours, so that work grows only with their number."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Indices

WHOLE = 200  # stations, up to which a network is not cut and every answer is exact
_CORE = 64  # stations of a group, at most
_WITH_HALO = 128


class Tile(NamedTuple):
    stations: Indices  # whose values it takes
    targets: Indices  # that it answers for


def groups(cells: FloatArray) -> list[Indices]:
    """Halve the stations along their longer side, again and again."""

    def halved(index: Indices) -> list[Indices]:
        if len(index) <= _CORE:
            return [index]
        ordered = index[
            np.argsort(cells[index, np.ptp(cells[index], axis=0).argmax()], kind="stable")
        ]
        return [part for half in np.array_split(ordered, 2) for part in halved(half)]

    everyone = np.arange(len(cells))
    return [everyone] if len(cells) <= WHOLE else halved(everyone)


def tiles(cells: FloatArray, targets: FloatArray, own: Indices) -> list[Tile]:
    """Each group with the stations nearest to it. A target belongs to its `own` station's group
    or, where that is −1, to the nearest one's."""
    cores = groups(cells)
    if len(cores) == 1:
        return [Tile(cores[0], np.arange(len(targets)))]
    nearest, found = np.where(own < 0, KDTree(cells).query(targets)[1], own), []
    for core in cores:
        away = np.asarray(KDTree(cells[core]).query(cells)[0])
        away[core] = -1
        taken = np.sort(np.argsort(away, kind="stable")[:_WITH_HALO])
        found.append(Tile(taken, np.flatnonzero(np.isin(nearest, core))))
    return [tile for tile in found if len(tile.targets)]
