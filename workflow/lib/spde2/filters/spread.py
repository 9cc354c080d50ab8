"""The variances that are reported where levels are learned, for a scene of variance 1.

A level is learned where there are data, and says nothing of places far from them. Those get the
level at which the model's `limit`, its variance without any data, is the scene's. So the spread
rises with the distance from the data until it is the scene's own.
"""

import numpy as np

from spde2.filters.climate import SCENE_VARIANCE
from spde2.filters.state import Levels
from spde2.numerics.arrays import Level, Map
from spde2.numerics.pointwise import inner, pointwise


def of_field(variance: Map, typical: Level, levels: Levels, limit: float, gap: float) -> Map:
    """Going unseen adds `gap` times what the model says to the `typical` pixel's variance."""
    return _of_field(variance, typical + 0 * variance if np.ndim(typical) else typical,
                     levels.field, levels.support, _far_level(limit), gap)  # fmt: skip


def level_of_rate(levels: Levels, limit: float, gap: float) -> Level:
    """The rate has no variance of the scene to go to, so far away it gets the mean level's."""
    if not isinstance(levels.support, np.ndarray):
        return levels.field
    usual = inner(levels.support, np.asarray(levels.field)) / (levels.support.sum() + 1e-30)
    return _blended(levels.support, levels.field, max(_far_level(limit), gap * float(usual)))


def known(share: Map) -> Map:
    """How well a place is known, from 1 to 0, given the share of its variance that is left."""
    return 1 - np.minimum(share, 1) ** 2


def _far_level(limit: float) -> float:
    return SCENE_VARIANCE / min(max(limit, 1e-30), SCENE_VARIANCE)


@pointwise
def _blended(support: Level, level: Level, far: float) -> Level:
    return support * level + (1 - support) * far


@pointwise
def _of_field(
    variance: Map, typical: Level, level: Level, support: Level, far: float, gap: float
) -> Map:
    aged = variance + (gap - 1) * np.maximum(variance - typical, 0)
    most = np.maximum(SCENE_VARIANCE, level * np.minimum(variance, typical))
    return np.minimum((support * level + (1 - support) * far) * aged, most)
