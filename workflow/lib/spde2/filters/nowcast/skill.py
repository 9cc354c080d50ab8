"""How each lead's mean is made of its predictors, learned from the forecasts that came true.

    μ = wᵀx,    w = (Σ xxᵀ/u + Λ)⁻¹ (Σ xy/u + Λ w′)

w′ are the next shorter lead's weights, and Λ is large for a band of which the window and the frames
so far hold few independent features. u is a place's unrest, lest a few wild ones decide everything.
"""

from dataclasses import dataclass

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.nowcast.origin import WIDTHS
from spde2.numerics.arrays import Indices, Map, Mask

_FADE = 0.9  # the weight that earlier cases keep when another comes true
_RECENT = 8  # origins whose outcomes are kept
_FEATURE = 100.0  # squared widths of a band: the area of as much evidence as w′ is worth
_RIDGE = 0.005
_CALM = 0.3  # of the mean unrest: the least that a place is given


@dataclass(frozen=True)
class Case:
    """A forecast for a sample of cells, which are the last axis of each array."""

    cells: Indices
    predictors: Map  # x
    sizes: Map  # as `Origin.sizes` gives them
    level: float  # which x and y are without
    issued: Map  # μ + level, with the weights of the time

    def where(self, kept: Mask) -> "Case":
        x, sizes = self.predictors[:, kept], self.sizes[:, kept]
        return Case(self.cells[kept], x, sizes, self.level, self.issued[kept])

    def mean(self, weights: FloatArray) -> Map:
        return np.einsum("r,rn->n", weights.astype("f4"), self.predictors) + self.level


@dataclass(frozen=True)
class Outcome:
    """A case in the cells that were then seen."""

    case: Case
    observed: Map


@dataclass(frozen=True)
class Record:
    """All that one lead's cases have shown."""

    gram: FloatArray  # fading Σ xxᵀ/u
    moment: FloatArray  # fading Σ xy/u
    count: float = 0.0  # fading Σ 1, over origins
    recent: tuple[Outcome, ...] = ()

    @classmethod
    def blank(cls) -> "Record":
        return cls(np.zeros((len(WIDTHS), len(WIDTHS))), np.zeros(len(WIDTHS)))

    def knowing(self, case: Case, observed: Map) -> "Record":
        """`observed` is NaN where a cell was not seen. Such a case counts for that much less."""
        seen = np.isfinite(observed)
        if not seen.any():
            return self
        if not seen.all():
            case, observed = case.where(seen), observed[seen]
        x, share, unrest = case.predictors.astype(float), float(seen.mean()), case.sizes[:2].sum(0)
        weighted = x / (len(seen) * (unrest / (unrest.mean() + 1e-30) + _CALM))
        return Record(
            _FADE**share * self.gram + weighted @ x.T,
            _FADE**share * self.moment + weighted @ (observed - case.level),
            _FADE**share * self.count + share,
            (*self.recent[1 - _RECENT :], Outcome(case, observed)),
        )

    def weights(self, shorter: FloatArray, lead: float, cells: float) -> FloatArray:
        """w, for a window in which this many cells are seen."""
        # Forecasts from origins less than a lead apart share most of their errors.
        origins = (self.count + lead) / (1 + lead)
        scale = np.diag(self.gram) + 1e-9 * np.trace(self.gram) + 1e-30
        ridge = scale * (_RIDGE + _FEATURE * WIDTHS**2 / (cells * origins))
        return np.linalg.solve(self.gram + np.diag(ridge), self.moment + ridge * shorter)
