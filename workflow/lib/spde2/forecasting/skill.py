"""How each lead's mean is made of its predictors, learned from the forecasts that came true.

    μ = wᵀx,    w = (Σ xxᵀ/u + Λ)⁻¹ (Σ xy/u + Λ w′)

u is a place's variability, lest a few wild ones decide all. The prior w′ continues the next
shorter lead's weights. Its precision Λ is large for a band of which the frames hold few independent
features, for a predictor that was small beside the errors, and for one that has outgrown its past.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from spde2.data.grid import FloatArray
from spde2.forecasting.predictors import WIDTHS, Sizes, Weights
from spde2.forecasting.tuning import TUNING
from spde2.numerics.arrays import Indices, Map


@dataclass(frozen=True)
class Outcome:
    """A forecast for a sample of cells, which are the last axis of each array, and its error."""

    weight: Map  # the share of the window that each cell stands for
    sizes: Map  # as `Origin.sizes` gives them
    mean: Map
    error: Map  # what was observed, less that; NaN while it is not known


@dataclass(frozen=True)
class Case:
    """A forecast that waits for its frame."""

    lead: int
    due: float  # in steps from now
    cells: Indices
    weight: Map
    predictors: Map  # x
    sizes: Map
    level: float  # which x and y are without
    mean: Map = field(default_factory=lambda: np.zeros(0, "f4"))  # μ + level, once it is issued

    @property
    def influence(self) -> Map:
        """Each cell's share of the window, over u."""
        sizes = Sizes(*self.sizes)
        u = np.add(sizes.error_here, sizes.broad)
        return self.weight / (u / (np.average(u, weights=self.weight) + 1e-30) + TUNING.calm)


def _zeros(axes: int) -> FloatArray:
    return np.zeros((len(WIDTHS),) * axes)


@dataclass(frozen=True)
class Record:
    """All that one lead's cases have shown. The sums fade."""

    lead: int
    gram: FloatArray = field(default_factory=lambda: _zeros(2))  # Σ xxᵀ/u
    moment: FloatArray = field(default_factory=lambda: _zeros(1))  # Σ xy/u
    scatter: FloatArray = field(default_factory=lambda: _zeros(1))  # Σ e²/u, where each x is large
    count: float = 0.0  # Σ 1, over origins
    weights: FloatArray = field(default_factory=lambda: _zeros(1))  # w, for the latest origin
    latest: Outcome | None = None  # which is that origin's
    recent: tuple[Outcome, ...] = ()

    def knowing(self, case: Case, observed: Map) -> "Record":
        """Learn from a case that has come true. It counts as far as `observed` is not NaN."""
        seen = np.isfinite(observed)
        if not seen.any():
            return self
        share = float(np.average(seen, weights=case.weight))
        influence, error = seen * case.influence, np.where(seen, observed - case.mean, 0)
        root = np.sqrt(influence, dtype=float)
        x = case.predictors * root
        gram = x @ x.T
        scatter = np.square(x) @ (influence * error**2 / case.weight) / (np.diag(gram) + 1e-60)
        outcome = Outcome(case.weight[seen], case.sizes[:, seen], case.mean[seen], error[seen])
        kept = np.exp(-share / TUNING.skill_memory)
        return replace(
            self,
            gram=kept * self.gram + gram,
            moment=kept * self.moment + x @ (root * (error + case.mean - case.level)),
            scatter=kept * self.scatter + share * scatter,
            count=kept * self.count + share,
            recent=(*self.recent[1 - TUNING.outcomes :], outcome),
        )

    def issuing(self, case: Case, prior: FloatArray, cells: float) -> tuple["Record", Case]:
        """Solve for the weights and issue this case, in a window of so many seen cells."""
        # Forecasts from origins less than a lead apart share most of their errors.
        origins = (self.count + self.lead) / (1 + self.lead)
        past, now = np.diag(self.gram), case.predictors.astype(float) ** 2 @ case.influence
        features = cells * origins / WIDTHS**2  # the independent ones, of each predictor
        ridge = (TUNING.prior_features * past + TUNING.prior_error * self.scatter) / features
        ridge += np.maximum(now - past, 0) + 1e-9 * past.sum() + 1e-30
        weights = np.linalg.solve(self.gram + np.diag(ridge), self.moment + ridge * prior).astype(
            float
        )
        # This weight is the chance that an outlier lasts. A sample may hold too few to show that.
        lasting = Weights.of(weights).outliers
        lasting[:] = np.clip(lasting, 0, 1)
        mean = np.einsum("r,rn->n", weights.astype("f4"), case.predictors) + case.level
        latest = Outcome(case.weight, case.sizes, mean, np.nan * mean)
        return replace(self, weights=weights, latest=latest), replace(case, mean=mean)
