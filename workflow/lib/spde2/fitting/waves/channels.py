"""The faults of a line of sensors: offsets, uneven gains, dead channels and clipping."""

import numpy as np
from scipy.ndimage import median_filter

from spde2.filters.waves.tuning import TUNING
from spde2.fitting.training import Training
from spde2.models.wave import Channels
from spde2.numerics.arrays import Field

_DEAD = 0.1  # a gain below which a channel records little but its own noise


def faults(training: Training) -> Channels:
    """A channel keeps an offset of 0 and a gain of 1 unless it stands out."""
    record = np.ma.masked_invalid(training.values)
    middle, size = np.ma.median(record, axis=0).filled(0), record.std(axis=0).filled(0)
    alive = np.ma.ptp(record, axis=0).filled(0) > 0
    gain = np.where(record.count(axis=0) > 1, 0.0, 1.0)
    ratio = size[alive] / median_filter(size[alive], 5, mode="nearest")
    gain[alive] = np.where(np.abs(np.log(ratio)) > TUNING.odd_gain, ratio, 1)
    gain[gain < _DEAD] = 0
    offset = np.where(alive & (np.abs(middle) > size / 4), middle, 0)
    return Channels(offset, gain, np.asarray(_clipping_limits(training.values[:, alive]), float))


def _clipping_limits(values: Field) -> Field:
    """Those of the two extremes at which values pile up, though not as on a floor of calm."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    piled = [
        2 * end[1:4].sum() < end[:1].sum() < counts.sum() / 4 for end in (counts, counts[::-1])
    ]
    return levels[[0, -1]][piled] if any(piled) else np.zeros(0)
