"""The scene's climate: all that is known of a pixel far from any data.

A fitted model need not be stationary. Left alone, it would carry a rate on for ever and give a
pixel that nobody has seen more variance than the whole scene has. So once an unseen pixel's
variance V passes the scene's, C, the scene's mean counts as an observation of it, with just the
precision that brings V back to C:

    m ← (C/V) m,   V ← C

Where the model itself stays within the climate, as a stationary one does, this changes nothing.

A model that fits badly can also be sure of a trend that it should not be sure of. So an unseen
pixel is held within the range that seen ones have had, and its rate stops there.
"""

import numpy as np

from spde2.filters.state import Moments, PixelState
from spde2.filters.tuning import TUNING
from spde2.models.spectral import Spectral
from spde2.numerics.arrays import Field, Map, Mask
from spde2.numerics.pointwise import pointwise

SCENE_VARIANCE = 1.0  # C, which is the filter's unit


def within(spectral: Spectral, state: PixelState, seen: Mask | None) -> Moments:
    """Shrink the pixels that were not `seen` towards the scene's mean; None means all of them."""
    now, limit = state.moments, max(state.reach, TUNING.usual_range)
    observed = False if seen is None else seen
    field, rate, variance = _shrunk(now.field, now.rate, now.variance, observed, limit)
    covariance, typical = now.covariance, spectral.total(now.covariance.field)
    if seen is None and typical > SCENE_VARIANCE:
        covariance = covariance.scaled(np.sqrt(SCENE_VARIANCE / typical))
    return Moments(field, rate, covariance, variance, now.source)


@pointwise
def _shrunk(
    field: Field, rate: Field, variance: Map, seen: Mask | bool, limit: float
) -> tuple[Field, Field, Map]:
    kept = np.where(seen, 1, SCENE_VARIANCE / np.maximum(variance, SCENE_VARIANCE))
    size = np.where(seen, limit, np.maximum(kept * np.abs(field), limit))
    leaving = (size > limit) & ((field * rate.conj()).real > 0)
    return kept * field * (limit / size), kept * rate * ~leaving, kept * variance
