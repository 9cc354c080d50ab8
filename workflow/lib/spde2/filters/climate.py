"""The scene's climate: all that is known of a pixel far from any data.

A fitted model need not be stationary. Left alone, it would carry a rate on for ever and give a
pixel that nobody has seen more variance than the whole scene has. So once an unseen pixel's
variance V passes the scene's, C, the scene's mean counts as an observation of it, with just the
precision that brings V back to C:

    m ← (C/V) m,   V ← C

Where the model itself stays within the climate, as a stationary one does, this changes nothing.

A model that fits badly can also be sure of a trend that it should not be sure of. So where nothing
is seen, a rate stops once it has taken the field well past anything that has been. A source is
remembered, and the field that it feeds is held there.
"""

import numpy as np

from spde2.filters.state import Moments, PixelState
from spde2.models.spectral import Spectral
from spde2.numerics.arrays import Field, Map, Mask
from spde2.numerics.pointwise import pointwise

SCENE_VARIANCE = 1.0  # the filter's unit
_USUAL_REACH, _WELL_PAST = 3.0, 1.25


def within(spectral: Spectral, state: PixelState, seen: Mask | None) -> Moments:
    """The moments, with those of each pixel that was not `seen` held within the climate."""
    now, reach = state.moments, _WELL_PAST * max(state.reach, _USUAL_REACH)
    field, rate, variance = _shrunk(
        now.field, now.rate, now.variance, False if seen is None else seen, reach
    )
    typical = spectral.total(now.covariance[0])
    past = seen is None and typical > SCENE_VARIANCE
    covariance = now.covariance
    if past:  # which says nothing new of a source
        kept = np.repeat([1.0, 0.5, 0.0], [4, 4, 1])[: len(covariance), None]
        covariance = covariance * (SCENE_VARIANCE / typical) ** kept
    if now.source:
        field = _held(field, False if seen is None else seen, reach)
    return Moments(field, rate, covariance, variance, now.source)


@pointwise
def _held(field: Field, seen: Mask | bool, reach: float) -> Field:
    return field * np.where(seen, 1, reach / np.maximum(np.abs(field), reach))


@pointwise
def _shrunk(
    field: Field, rate: Field, variance: Map, seen: Mask | bool, reach: float
) -> tuple[Field, Field, Map]:
    kept = np.where(seen, 1, SCENE_VARIANCE / np.maximum(variance, SCENE_VARIANCE))
    astray = (np.abs(field) > reach) & ((field * rate.conj()).real > 0) & ~np.asarray(seen)
    return kept * field, kept * rate * ~astray, kept * variance
