"""Corrections that keep their sign in one place, frame after frame, are taken for growth.

The innovations of a well-tuned filter are white. A source that begins is far outside what the
forcing allows β to do, and leaves a run of like corrections δ instead. Their correlation in time,
ρ = Σ δ δ′ / Σ δ², is the share of δ that will come again. So  β ← β + gain(ρ) δ / dt.

Where the model has a source, that takes them in place of β, since they do not move. A source
does not fade as β does, and a run may be chance, so its variance grows by their square.
"""

from dataclasses import replace

import numpy as np

from spde2.filters.noise import paired
from spde2.filters.state import PixelState, Run
from spde2.filters.tuning import TUNING
from spde2.numerics.arrays import Field, Map
from spde2.numerics.blur import SPLINE, TRIANGLE, blur
from spde2.numerics.pointwise import pointwise
from spde2.sources.state import along_path


def with_lasting_growth(prior: PixelState, posterior: PixelState, inliers: Map) -> PixelState:
    """Add to the posterior what its run of corrections calls for, where two frames were seen."""
    if not (prior.run and prior.residual and np.isfinite(prior.lead)):
        return posterior
    run, now = prior.run, posterior.moments
    moved = _correction(now.field, prior.moments.field, inliers, prior.residual.known)
    correction, kept = blur(moved, 1, TRIANGLE, wrap=True), float(np.exp(-1 / TUNING.run_memory))
    sums = kept * run.agreeing + correction * run.correction, kept * run.total + correction**2
    growth = _lasting(correction, *(blur(each, 1, SPLINE, wrap=True) for each in sums))
    growth /= max(prior.lead, 1.0)
    if now.source:
        growth = along_path(growth, prior.velocity, -1.0)
        variance = now.source.variance + growth**2 / posterior.levels.field
        now = replace(
            now, source=replace(now.source, mean=now.source.mean + growth, variance=variance)
        )
    else:
        now = replace(now, rate=now.rate + growth)
    return replace(posterior, moments=now, run=Run(correction, *sums))


@pointwise
def _correction(after: Field, before: Field, inliers: Map, known: Map) -> Map:
    return (after - before).real * paired(inliers, known)


@pointwise
def _lasting(correction: Map, agreeing: Map, total: Map) -> Map:
    """gain(ρ) δ. The gain rises from 0 at what chance shows, and stops as far short of 1."""
    chance = TUNING.run_chance
    return np.clip((agreeing / (total + 1e-20) - chance) / (1 - chance), 0, 1 - chance) * correction
