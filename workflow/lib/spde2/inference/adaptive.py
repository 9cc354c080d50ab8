"""The pixel filter with noise learned for each pixel, and robust to outliers."""

from typing import Any

import numpy as np

from spde2.inference import calibration, local
from spde2.inference.pixels import Arrays, PixelFilter
from spde2.inference.spectral import START, Spectral


class AdaptiveFilter(PixelFilter):
    """With `noise="uniform"` it keeps only the trail of changes, which the flow is read from."""

    def __init__(self, spectral: Spectral) -> None:
        super().__init__(spectral)
        options, shape = spectral.model.options, self.basis.shape
        self.learns, self.wrap = options.noise == "adaptive", options.periodic
        self.sums = np.zeros((4, *shape), self.dtype)
        self.levels = np.ones((3, *shape), self.dtype)  # of noise, field and rate
        # The last frame less its estimate, and where that is known.
        self.trail = np.zeros((2, *shape), self.field_type)
        self.lead = 0.0  # steps since a frame with data

    def state(self) -> Arrays:
        own = {"sums": self.sums, "levels": self.levels, "trail": self.trail, "lead": self.lead}
        return super().state() | own

    def restore(self, state: Arrays) -> None:
        super().restore(state)
        self.sums, self.levels, self.trail = state["sums"], state["levels"], state["trail"]
        self.lead = float(state["lead"])

    def predict(self, dt: float) -> None:
        super().predict(dt)
        self.lead += dt
        if dt == START:
            self.trail = np.zeros_like(self.trail)

    def update(self, frame: Any, relative: Any, likelihood: bool = False) -> Arrays:
        innovation, noise = frame - self.mean[0], self.noise(relative)
        seen = np.isfinite(innovation)
        variance = self.levels[1] * self.variance + self.levels[0] * noise + self._coloured_variance
        result = {"innovation": innovation, "variance": variance, "loglik": 0.0}
        if not seen.any():
            return result
        innovation = np.where(seen, innovation, 0)
        wild = np.ones_like(noise)
        if self.learns and self.sums[1].max() > 1:
            wild = local.outlier_factor(innovation, seen, variance, self.wrap)
        tame = seen & (wild < 2)
        paired = tame & (self.trail[1].real > 0.75)
        change = (innovation - self.trail[0]) * paired
        if self.learns and self.lead != START:
            square, expected = np.abs(innovation) ** 2, self.variance + noise
            square = np.where(wild > 1, np.minimum(square, local.OUTLIER**2 * variance), square)
            weight = paired / np.sqrt(variance + square / 4)
            terms = (square / expected, seen, weight * np.abs(innovation), weight * np.abs(change))
            self.sums = local.tallied(self.sums, seen, terms)
            found = local.levels(self.sums, noise / expected, self.wrap)
            self.levels = np.array([found.noise, found.field, found.rate])
        levels = local.Levels(*self.levels)
        noise = levels.noise * noise + (wild - 1) * variance
        result["loglik"] = self._condition(innovation, seen, noise, levels, likelihood)
        left = np.where(tame, frame - self.mean[0], 0)
        self.trail, self.lead = np.array([left, tame], self.field_type), 0.0
        return result | {"change": change, "paired": paired}

    def variances(self) -> tuple[Any, Any]:
        """Of the field and of a new observation's noise, before any calibration."""
        noise = self.levels[0] * self.noise(None) + self._coloured_variance
        return self.levels[1] * self.variance, noise

    def spread(self, name: str) -> Any:
        if name == "rate_sd":
            return self.levels[2] * self.rate_variance()
        field, noise = self.variances()
        table, inside = self.spectral.fitted.calibration, self.basis.inside
        variance, mean = (field + noise)[inside], self.mean[0][inside]
        factor = calibration.factor(table, self.lead, variance, mean, self.wrap)
        return self.basis.embed(factor, 1.0) * (field + noise if name == "obs_sd" else field)
