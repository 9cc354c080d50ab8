"""Values that sit on a limit of the file's valid range, where a retrieval has given up.

A field that truly reaches a limit comes near it first. So a small patch on the limit is believed
only if the values on its rim are near the limit, or have risen far towards it, as around a fire.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from spde2.filters.tuning import TUNING
from spde2.models.fitted import Bounds, Fitted
from spde2.numerics.arrays import Field, Map, Mask

# In spreads of the scene.
_NEAR, _RISEN = 0.5, 3.0
_LARGEST = 0.02  # of the window: a larger patch on a limit is a state of the field, as overcast is


def suspects(frames: Field, bounds: Bounds, mean: float, spread: float) -> Mask | None:
    """None if there are none. `mean` and `spread` are the scene's."""
    found, space = None, tuple(range(1, frames.ndim))
    for limit, inwards in ((bounds.low, 1), (bounds.high, -1)):
        if limit is None or bounds.source != "valid_range":
            continue
        distance = inwards * (frames.real - limit)
        on_it = distance <= 1e-6 * max(abs(limit), spread)
        counts, far = (
            on_it.sum(axis=space),
            max(_NEAR * spread, abs(mean - limit) - _RISEN * spread),
        )
        for t in np.flatnonzero((counts > 0) & (counts <= TUNING.state_share * on_it[0].size)):
            if (patches := _unsupported(on_it[t], distance[t], far)).any():
                found = np.zeros(frames.shape, bool) if found is None else found
                found[t] |= patches
    return found


def suspected_by(fitted: Fitted, frames: Field) -> Mask | None:
    """The `suspects` by a fit's bounds. With covariates it does not know the scene's spread."""
    if fitted.effects:
        return None
    return suspects(frames, fitted.bounds, fitted.mean.real, fitted.scales.field)


def without(frames: Field, found: Mask | None) -> Field:
    return frames if found is None else np.where(found, np.nan, frames)


def described(count: int, bounds: Bounds) -> str:
    limits = " or ".join(f"{end:g}" for end in (bounds.low, bounds.high) if end is not None)
    return (
        f"Treated as missing: {count:,} values at a limit of the valid range ({limits}) that those "
        "beside them do not bear out. To believe them, give the range as bounds."
    )


def _unsupported(on_it: Mask, distance: Map, far: float) -> Mask:
    labels = ndimage.label(on_it, np.ones((3,) * on_it.ndim))[0][on_it]
    rim = np.pad(np.where(on_it, np.nan, distance), 1, "edge")
    around = sliding_window_view(rim, (3,) * on_it.ndim)[on_it].reshape(len(labels), -1)
    seen = np.isfinite(around)
    total, count = (np.bincount(labels, each.sum(axis=1, where=seen)) for each in (around, seen))
    small = np.bincount(labels) <= max(_LARGEST * on_it.size, 1)
    found = np.zeros_like(on_it)
    found[on_it] = (small & ((count == 0) | (total > far * count)))[labels]
    return found
