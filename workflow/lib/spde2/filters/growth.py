"""Corrections that keep their sign in one place, frame after frame, are taken for growth.

The innovations of a well-tuned filter are white. A source that begins is far outside what the
forcing allows β to do, and leaves a run of like corrections δ instead. Their correlation in time,
ρ = Σ δ δ′ / Σ δ², is the share of δ that will come again:  β ← β + gain(ρ) δ / dt.
Where the model has a source, that takes them in place of β, since they do not move. A source
does not fade as β does, and a run may be chance, so its variance grows by their square.
"""

from dataclasses import replace

import numpy as np

from spde2.filters.advection import Advection
from spde2.filters.noise import paired
from spde2.filters.state import PixelState, Run
from spde2.numerics.arrays import Field, Map
from spde2.numerics.blur import SPLINE, TRIANGLE, blur
from spde2.numerics.pointwise import pointwise

_MEMORY = 0.7
_CHANCE = 0.3  # the correlation that chance may show
_MOST_GAIN = 0.7


def with_lasting_growth(
    advection: Advection, prior: PixelState, posterior: PixelState, inliers: Map
) -> PixelState:
    """Only pixels that are `inliers` now, and were in the frame before, count."""
    if not (prior.run and prior.residual and np.isfinite(prior.lead)):
        return posterior
    run, now = prior.run, posterior.moments
    moved = _paired(now.field, prior.moments.field, inliers, prior.residual.known)
    correction = blur(moved, 1, TRIANGLE, wrap=True)
    sums = _lengthened(correction, run.correction, run.agreeing, run.total)
    agreeing, total = (blur(each, 1, SPLINE, wrap=True) for each in sums)
    growth = _lasting(correction, agreeing, total, max(prior.lead, 1.0))
    if now.source:
        growth = advection.along(prior, growth, -1.0)
        variance = now.source.variance + growth**2 / posterior.levels.field
        source = replace(now.source, mean=now.source.mean + growth, variance=variance)
        now = replace(now, source=source)
    else:
        now = replace(now, rate=now.rate + growth)
    return replace(posterior, moments=now, run=Run(correction, *sums))


@pointwise
def _paired(after: Field, before: Field, inliers: Map, known: Map) -> Map:
    return (after - before).real * paired(inliers, known)


@pointwise
def _lengthened(correction: Map, last: Map, agreeing: Map, total: Map) -> tuple[Map, Map]:
    return _MEMORY * agreeing + correction * last, _MEMORY * total + correction**2


@pointwise
def _lasting(correction: Map, agreeing: Map, total: Map, elapsed: float) -> Map:
    gain = np.clip(1.5 * (agreeing / (total + 1e-20) - _CHANCE), 0, _MOST_GAIN)
    return gain * correction / elapsed
