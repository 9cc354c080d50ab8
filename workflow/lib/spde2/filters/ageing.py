"""Each pixel's variance, beside a covariance that is diagonal in Fourier space.

The diagonal covariance P is that of a typical seen pixel. Any other pixel is taken to be like
a typical one that has gone unseen for a while: its variance gives its *age*, and its age says
how that variance grows next. This is the filter's approximation; it is exact on complete frames.
"""

from dataclasses import dataclass

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.state import Moments
from spde2.jit import kernel
from spde2.models.spectral import START, Spectral
from spde2.numerics import algebra
from spde2.numerics.arrays import (
    Covariance,
    Indices,
    Map,
    Power,
)
from spde2.numerics.blur import BOX, blur
from spde2.numerics.pointwise import pointwise, product

AGES = (0, 1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024)
_RISING = 1 + 1e-4 * np.arange(len(AGES))
_SAMPLED_SHELLS = 80
_SIDES = np.array([1, 3, 9, 27])  # of the neighbourhoods that inform each band of wavelengths
_REACH = 1.6  # a wave of wavenumber ω is informed by pixels within about this over ω


@dataclass(frozen=True)
class Bands:
    """A frame's effect on the variances, band by band of wavelengths.

    Each band is updated as if the whole frame had the mean precision of the neighbourhood that
    can inform it.
    """

    scale: Map  # each pixel's variance over the typical one's
    precisions: list[Map]  # for each band, around each pixel
    typical: float  # the precision with which P is updated
    sums: FloatArray  # (4, bands): of 1, P, P after the update, and log(S/R), over the modes

    def variance(self, capped: bool) -> Map:
        """Of α after the update; if `capped`, no more than the pixel's own noise.

        The neighbours can tell an unseen pixel only of the error that they share with it, which
        is no larger than their own. The rest stays, so that a lasting gap grows ever less known.
        """
        _, before, after, _ = self.sums
        gains = np.maximum(before / np.maximum(after, 1e-300) - 1, 0) / self.typical
        shared = _boxed(product(self.scale, self.precisions[0]))
        return _informed(
            self.scale, before.tolist(), gains.tolist(), capped, *self.precisions, *shared
        )

    def log_det(self) -> float:
        """log det S − log det R"""
        share, _, _, logs = self.sums
        gains = np.expm1(logs / np.maximum(share, 1e-30)) / self.typical
        terms = _logs(self.scale, share.tolist(), gains.tolist(), *self.precisions)
        return float(terms.sum(dtype=float))


class Ageing:
    def __init__(self, spectral: Spectral) -> None:
        self._total = spectral.total
        self._share = spectral.share
        self._sample, modes = spectral.modes.thinned(_SAMPLED_SHELLS, spectral.modes.shells)
        share = modes.weight / modes.weight.sum()
        # No pixel is taken to be much less known than it was before the first frame.
        self._ceiling = 4 * np.maximum(spectral.system_on(modes, START)[[8, 11]] @ share, 1e-30)
        systems = [np.zeros((12, len(modes))), spectral.system_on(modes, 1.0)[:12]]
        systems[0][[0, 6]] = 1
        with np.errstate(all="ignore"):
            while len(systems) < len(AGES):
                systems.append(
                    np.clip(np.nan_to_num(algebra.compose(*systems[-1:] * 2)), -1e50, 1e50)
                )
        # The later variances are linear in P: these are their weights, and the noise's part.
        g = np.array([algebra.transition(system) for system in systems]).transpose(1, 2, 0, 3)
        cross = 2 * g[:, 0] * g[:, 1].conj()
        rows = [np.abs(g[:, 0]) ** 2, cross.real, -cross.imag, np.abs(g[:, 1]) ** 2]
        self._weights = np.stack(rows, axis=2) * share
        self._fresh = (np.array(systems)[:, [8, 11]] @ share).T
        reach = 2 * _REACH / np.maximum(spectral.modes.radius, 1e-9)
        self._band = np.digitize(reach, np.sqrt(_SIDES[:-1] * _SIDES[1:])).astype(np.uint8)

    def table(self, cov: Covariance) -> FloatArray:
        """(2, ages): the variances of α and β, `AGES` steps after the covariance was `cov`."""
        table = np.einsum("sarm,rm->sa", self._weights, cov[:4, self._sample]) + self._fresh
        now = np.array([[max(self._total(cov[row]), 1e-30)] for row in (0, 3)])
        table = np.fmin(table - table[:, :1] + now, np.maximum(self._ceiling[:, None], now))
        # Strictly increasing, so that a variance has one age.
        return np.maximum.accumulate(table, axis=1) * _RISING

    def rate_variance(self, moments: Moments) -> Map:
        """Of β in each pixel: that of a typical pixel of the same age."""
        return self.follow(moments.variance, *self.table(moments.covariance))

    @staticmethod
    def follow(variance: Map, known: FloatArray, wanted: FloatArray, least: float = 0.0) -> Map:
        """Map variances by age from one row of a table to another; zero goes to `least`."""
        return _interpolated(variance, np.append(0, known), np.append(least, wanted))

    def bands(
        self, prior: FloatArray, noise: Power | float, typical: float, variance: Map, precision: Map
    ) -> Bands:
        """For a frame with this `precision` in each pixel, 0 if unseen."""
        sums = np.zeros((4, len(_SIDES)))
        _by_band(self._band, self._share, prior, _ratios(prior, noise), sums)
        scale = variance / max(float(sums[1].sum()), 1e-30)
        return Bands(scale, _boxed(precision), typical, sums)


def _boxed(values: Map) -> list[Map]:
    """Means over the neighbourhood of each band."""
    means = [values]
    for hole in _SIDES[:-1]:
        means.append(blur(means[-1], int(hole), BOX, wrap=True))
    return means


_interpolated = pointwise(lambda x, known, wanted: np.interp(x, known, wanted).astype(x.dtype))


@pointwise
def _ratios(prior: FloatArray, noise: Power | float) -> tuple[Power, Power]:
    gain = 1 + prior / noise
    return prior / gain, np.log(gain)


@kernel
def _by_band(
    band: Indices, share: Power, prior: Power, ratios: tuple[Power, Power], sums: FloatArray
) -> None:
    for m in range(len(band)):
        for row, value in enumerate((1.0, prior[m], ratios[0][m], ratios[1][m])):
            sums[row, band[m]] += share[m] * value


@pointwise
def _informed(scale: Map, before: list[float], gains: list[float], capped: bool, *near: Map) -> Map:
    variance, seen = 0 * scale, near[0] > 0
    for part, gain, precision, theirs in zip(
        before, gains, near, near[len(_SIDES) :], strict=False
    ):
        shared = np.where(seen, scale, np.minimum(scale, theirs / (precision + 1e-30)))
        variance += part * (scale - shared + shared / (1 + gain * shared * precision))
    return np.minimum(variance, 1 / np.maximum(near[0], 1e-20)) if capped else variance


@pointwise
def _logs(scale: Map, share: list[float], gains: list[float], *near: Map) -> Map:
    bands = zip(share, gains, near, strict=True)
    return sum((part * np.log(1 + gain * scale * each) for part, gain, each in bands), 0 * scale)
