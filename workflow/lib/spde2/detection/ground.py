"""Which places are joined by disturbed ground, as the pieces of one cloud field are."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from spde2.data.grid import FloatArray
from spde2.detection.pixels import Residuals
from spde2.detection.tuning import TUNING

_CHANCE = 3.5  # times its own, which a pixel must pass for one frame to count
_REACH = {1: 400, 2: 48, 3: 16}  # pixels each way, by number of dimensions
_BRIDGE = 2  # pixels of calm that a path may cross


@dataclass(frozen=True)
class Ground:
    residuals: Residuals
    typical: float  # the median pixel's standard deviation
    unit: float  # of both

    def joins(self, pixel: FloatArray, height: float, others: FloatArray) -> NDArray[np.bool_]:
        """For each of the pixels `others`, whether a path of disturbed ones leads to `pixel`."""
        shape = self.residuals.value.shape
        here, there = (np.rint(each[..., : len(shape)]).astype(int) for each in (pixel, others))
        first = np.maximum(here - _REACH[len(shape)], 0)
        window = tuple(map(slice, first, here + _REACH[len(shape)] + 1))
        level = max(TUNING.disturbed * self.typical, TUNING.comparable * abs(height) / self.unit)
        now, lately = self.residuals.value[window], self.residuals.variance[window]
        disturbed = np.maximum(lately, now**2 * (now**2 > _CHANCE**2 * lately)) > level**2
        patches = ndimage.label(ndimage.maximum_filter(disturbed, _BRIDGE + 1))[0]
        inside = np.all((there >= first) & (there < first + patches.shape), axis=1)
        own, joined = patches[tuple(here - first)], np.zeros(len(others), bool)
        joined[inside] = (patches[tuple((there[inside] - first).T)] == own) & (own > 0)
        return joined
