"""The pixel filter with noise learned for each pixel, and robust to outliers."""

from typing import Any

import numpy as np

from spde2.filters import calibration, local
from spde2.filters.pixels import Arrays, PixelFilter
from spde2.models.spectral import START, Spectral
from spde2.numerics.pointwise import pointwise


class AdaptiveFilter(PixelFilter):
    """With `noise="uniform"` it keeps only the trail of residuals, which the flow is read from."""

    ESTIMATES = (*PixelFilter.ESTIMATES, "levels", "lead")
    MEMORIES: tuple[str, ...] = ("tally", "trail")

    def __init__(self, spectral: Spectral) -> None:
        super().__init__(spectral)
        options, shape = spectral.model.options, self.basis.shape
        self.learns, self.wrap = options.noise == "adaptive", options.periodic
        self.tally: Any = (np.zeros(shape, self.dtype),) * 4  # `local.Tally`
        self.levels = (np.ones(shape, self.dtype),) * 3
        # The last frame less its estimate, and where that is known.
        self.trail: Any = (np.zeros(shape, self.field_type),) * 2
        self.lead = 0.0  # steps since a frame with data

    def predict(self, dt: float) -> None:
        super().predict(dt)
        self.lead = float(self.lead + dt)
        if dt == START:
            self.trail = (np.zeros_like(self.trail[0]),) * 2

    def update(self, frame: Any, relative: Any, likelihood: bool = False) -> Arrays:
        noise = self.noise(relative)
        innovation, seen, variance = self._compare(frame, noise)
        result = {"innovation": innovation, "seen": seen, "variance": variance, "loglik": 0.0}
        if not seen.any():
            return result
        wild = local.outlier_factor(innovation, seen, variance) if self.learns else 1.0
        tame, paired, change = _pair(innovation, seen, wild, *self.trail)
        if self.learns and self.lead != START:
            modelled, share = _modelled(self.variance, noise)
            given = (innovation, change, seen, paired, wild, variance, modelled)
            self.tally = local.tallied(*given, *self.tally)
            self.levels = local.levels(local.Tally(*self.tally), share, self._retained())
        noise = _discounted(variance, wild, self.levels[0], noise)
        result["loglik"] = self._condition(innovation, seen, noise, likelihood)
        self.trail, self.lead = _residual(frame, self.mean[0], tame), 0.0
        return result | {"change": change, "paired": paired}

    def _retained(self) -> Any:
        """The share of the trail's variance that a step keeps."""
        return 1.0

    def spread(self, name: str) -> Any:
        variance, table = super().spread(name), self.spectral.fitted.calibration
        if name == "rate_sd" or not table or not 0 < self.lead < START:
            return variance
        mean, expected = self.mean[0][self.basis.inside], super().spread("obs_sd")
        return variance * calibration.factor(table, self.lead, expected, mean, self.wrap)


@pointwise
def _pair(innovation: Any, seen: Any, wild: Any, residual: Any, known: Any) -> tuple[Any, ...]:
    """The pixels that are no outliers; those that were none last time either; and d on those."""
    tame = seen & (wild < 2)
    paired = tame & (known.real > 0.75)
    return tame, paired, (innovation - residual) * paired


@pointwise
def _modelled(variance: Any, noise: Any) -> tuple[Any, Any]:
    total = variance + noise
    return total, noise / total


@pointwise
def _discounted(variance: Any, wild: Any, level: Any, noise: Any) -> Any:
    return level * noise + (wild - 1) * variance


@pointwise
def _residual(frame: Any, estimate: Any, tame: Any) -> tuple[Any, Any]:
    return np.where(tame, frame - estimate, 0), tame.astype(frame.dtype)
