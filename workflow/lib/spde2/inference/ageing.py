"""Each pixel's variance, beside a covariance that is diagonal in Fourier space.

The diagonal covariance P is that of a typical seen pixel. Any other pixel is taken to be like
a typical one that has gone unseen for a while: its variance gives its *age*, and its age says
how that variance grows next. This is the filter's approximation; it is exact on complete frames.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spde2.data.grid import FloatArray
from spde2.inference import algebra
from spde2.inference.blur import BOX, blur
from spde2.inference.spectral import START, Spectral

AGES = (0, 1, 2, 4, 8, 16, 32, 64, 128)
_SAMPLED_MODES = 512
_SIDES = np.array([1, 3, 9, 27])  # of the neighbourhoods that inform each band of wavelengths
_REACH = 1.3  # a wave of wavenumber ω is informed by pixels within about this over ω


@dataclass(frozen=True)
class Update:
    """What a frame does to the variances."""

    variance: Any
    log_det: Any  # a function of no arguments: log det S − Σ log R


class Ageing:
    def __init__(self, spectral: Spectral) -> None:
        self._share = spectral.share
        self._sample, modes = spectral.modes.thinned(_SAMPLED_MODES)
        self._sample_share = modes.weight / modes.weight.sum()
        start = spectral.system_on(modes, START)
        # No pixel is taken to be much less known than it was before the first frame.
        self._ceiling = 4 * np.maximum(start[[8, 11]] @ self._sample_share, 1e-30)
        still = np.zeros((12, len(modes)))
        still[[0, 6]] = 1
        systems = [still, spectral.system_on(modes, 1.0)]
        with np.errstate(all="ignore"):
            while len(systems) < len(AGES):
                systems.append(algebra.compose(systems[-1], systems[-1]))
        self._systems = np.concatenate(systems, axis=1)
        reach = 2 * _REACH / np.maximum(spectral.modes.radius, 1e-9)
        self._band = np.digitize(reach, np.sqrt(_SIDES[:-1] * _SIDES[1:]))

    def table(self, cov: FloatArray) -> FloatArray:
        """(2, ages): the variances of α and β, `AGES` steps after the covariance was `cov`."""
        tiled = np.tile(cov[:, self._sample], len(AGES))
        later = algebra.predicted(self._systems, tiled)[[0, 3]].reshape(2, len(AGES), -1)
        table = np.nan_to_num(later @ self._sample_share, nan=np.inf)
        now = np.maximum(cov[[0, 3]] @ self._share, 1e-30)[:, None]
        table = np.minimum(table - table[:, :1] + now, np.maximum(self._ceiling[:, None], now))
        # Strictly increasing, so that a variance has one age.
        return np.maximum.accumulate(table, axis=1) * (1 + 1e-4 * np.arange(len(AGES)))

    @staticmethod
    def follow(variance: Any, known: FloatArray, wanted: FloatArray, least: float = 0.0) -> Any:
        """Map variances by age from one row of a table to another; zero goes to `least`."""
        result = np.interp(variance, np.append(0, known), np.append(least, wanted))
        return result.astype(variance.dtype)

    def update(self, prior: FloatArray, noise: FloatArray, typical: float, variance: Any,
               precision: Any) -> Update:  # fmt: skip
        """The variance of α after a frame with this `precision` in each pixel, 0 if unseen.

        Each band of wavelengths is updated as if the whole frame had the mean precision of the
        neighbourhood that can inform it. `noise` is the spectrum, and `typical` the precision,
        with which P is updated.
        """

        def by_band(per_mode: Any) -> FloatArray:
            return np.bincount(self._band, per_mode * self._share, len(_SIDES))

        ratio = prior / noise
        share, before, after = by_band(1.0), by_band(prior), by_band(prior / (1 + ratio))
        scale = variance / max(float(before.sum()), 1e-30)
        total, informed = np.zeros_like(variance), {}
        near = precision
        for band in range(len(_SIDES)):
            near = blur(near, int(_SIDES[band - 1]), BOX, wrap=True) if band else near
            if not before[band] > 0:
                continue
            informed[band] = near * scale / typical
            gain = float(before[band] / after[band] - 1)
            total += float(before[band]) / (1 + gain * informed[band])
        total *= scale

        def log_det() -> float:
            gains = np.expm1(by_band(np.log1p(ratio)) / np.maximum(share, 1e-30))
            terms = (share[b] * np.log1p(gains[b] * near).sum() for b, near in informed.items())
            return float(sum(terms))

        return Update(total, log_det)
