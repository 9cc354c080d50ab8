"""Each pixel's variance, beside a covariance that is diagonal in Fourier space.

The diagonal covariance P is that of a typical seen pixel. Any other pixel is taken to be like
a typical one that has gone unseen for a while: its variance gives its *age*, and its age says
how that variance grows next. This is the filter's approximation; it is exact on complete frames.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.state import Moments
from spde2.filters.tuning import TUNING
from spde2.models.spectral import START, Spectral
from spde2.numerics.algebra import Covariance, System
from spde2.numerics.arrays import Indices, Map, Power
from spde2.numerics.blur import BOX, blur
from spde2.numerics.pointwise import pointwise, product
from spde2.support.jit import kernel

AGES = (0, 1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024)
_RISING = 1 + 1e-4 * np.arange(len(AGES))
_SAMPLED_SHELLS = 80
_SIDES = np.array([1, 3, 9, 27])  # of the neighbourhoods that inform each band of wavelengths


class Table(NamedTuple):
    """A typical pixel's variances after each of `AGES` steps without data."""

    field: FloatArray
    rate: FloatArray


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
        """Each pixel's variance after the update; if `capped`, no more than the pixel's own noise.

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
        self.spectral, self._total = spectral, spectral.total
        self._share = spectral.share
        self._sample, modes = spectral.modes.thinned(_SAMPLED_SHELLS, spectral.modes.shells)
        share = modes.weight / modes.weight.sum()

        def added(system: System) -> FloatArray:
            return np.array([system.noise.field @ share, system.noise.rate @ share])

        # No pixel is taken to be much less known than it was before the first frame.
        self._ceiling = 4 * np.maximum(added(spectral.system_on(modes, START)), 1e-30)
        identity = np.eye(2, dtype=complex)[..., None].repeat(len(modes), axis=2)
        systems = [System.noiseless(identity), spectral.system_on(modes, 1.0).pair]
        with np.errstate(all="ignore"):
            while len(systems) < len(AGES):
                twice = systems[-1].repeated(2).rows
                systems.append(System(np.clip(np.nan_to_num(twice), -1e50, 1e50)))
        # The later variances are linear in P: these are their weights, and the noise's part.
        g = np.array([system.transition for system in systems]).transpose(1, 2, 0, 3)
        cross = 2 * g[:, 0] * g[:, 1].conj()
        rows = [np.abs(g[:, 0]) ** 2, cross.real, -cross.imag, np.abs(g[:, 1]) ** 2]
        self._weights = np.stack(rows, axis=2) * share
        self._fresh = np.array([added(system) for system in systems]).T
        reach = 2 * TUNING.informed_within / np.maximum(spectral.modes.radius, 1e-9)
        self._band = np.digitize(reach, np.sqrt(_SIDES[:-1] * _SIDES[1:])).astype(np.uint8)

    def table(self, cov: Covariance) -> Table:
        """The table for a pixel that has the covariance `cov` now."""
        table = (
            np.einsum("sarm,rm->sa", self._weights, cov.pair.rows[:, self._sample]) + self._fresh
        )
        now = np.array([[max(self._total(each), 1e-30)] for each in (cov.field, cov.rate)])
        table = np.fmin(table - table[:, :1] + now, np.maximum(self._ceiling[:, None], now))
        # Strictly increasing, so that a variance has one age.
        return Table(*np.maximum.accumulate(table, axis=1) * _RISING)

    def rate_variance(self, moments: Moments) -> Map:
        """The rate's variance in each pixel, which is that of a typical pixel of the same age."""
        return self.follow(moments.variance, *self.table(moments.covariance))

    @staticmethod
    def follow(variance: Map, known: FloatArray, wanted: FloatArray, least: float = 0.0) -> Map:
        """Map variances by age from one row of a table to another; zero goes to `least`."""
        return _interpolated(variance, np.append(0, known), np.append(least, wanted))

    def bands(
        self, prior: Power, noise: Power | float, typical: float, variance: Map, precision: Map
    ) -> Bands:
        """The effect of a frame that has this `precision` in each pixel, and 0 where unseen."""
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
def _ratios(prior: Power, noise: Power | float) -> tuple[Power, Power]:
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
