"""Normal scores for a member's errors, with the texture that the forecast has lost.

If the mean keeps the share r² of a wavelength's power S, the error has the rest, S (1 − r²). Each
member's noise is a first-order autoregression for each mode, in the frame that moves with the flow.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from spde2.data.grid import FloatArray
from spde2.motion import warp
from spde2.numerics.arrays import Indices, Map, Power, Spectrum

_LEAST_LOST = 0.01  # of any wavelength's power, in a step


@dataclass(frozen=True)
class Renewal:
    """z ← kept z + fresh ε, for each mode, after which z has this `power`."""

    kept: Power
    fresh: Power
    power: Power


@dataclass(frozen=True)
class Texture:
    field: Map  # at the origin
    shape: tuple[int, ...]  # of the periodic grid that the noise lives on

    def renewal(self, mean: Map, before: Renewal | None, lead: float, dt: float) -> Renewal:
        """The autoregression for the step `dt` up to `lead`, where the forecast is `mean`."""
        share = np.clip(self._power(mean) / self.power, 1e-4, (1 - _LEAST_LOST) ** min(lead, 100))
        kept, wanted = share ** (0.5 * dt / lead), self.power * (1 - share)
        carried = kept**2 * (0 if before is None else before.power)
        fresh = np.maximum(wanted - carried, 0.1 * wanted * (1 - kept**2))
        return Renewal(kept.astype("f4"), np.sqrt(fresh).astype("f4"), carried + fresh)

    def renewed(self, noise: Spectrum | None, step: Renewal, rng: np.random.Generator) -> Spectrum:
        white = scipy.fft.rfft2(rng.random(self.shape, "f4") - 0.5, norm="ortho") * 12**0.5
        return step.fresh * white + (0 if noise is None else step.kept * noise)

    def scores(self, noise: Spectrum, step: Renewal, points: warp.Points) -> Map:
        """The noise, scaled to unit variance, at these places of the origin."""
        variance = float(np.average(step.power, weights=self._repeats))
        weights = scipy.fft.irfft2(noise * self._spline, self.shape, norm="ortho")
        return warp.cubic(weights, points, True) / variance**0.5

    @cached_property
    def _wavenumbers(self) -> FloatArray:
        down, across = np.fft.fftfreq(self.shape[0]), np.fft.rfftfreq(self.shape[1])
        return 2 * np.pi * np.array(np.meshgrid(down, across, indexing="ij"))

    @cached_property
    def _repeats(self) -> Power:
        """How often each stored mode occurs in the whole spectrum."""
        return np.where(np.abs(np.sin(self._wavenumbers[1])) < 1e-9, 1.0, 2.0)

    @cached_property
    def _spline(self) -> Power:
        return warp.spline_factor(self._wavenumbers).astype("f4")

    @cached_property
    def _rings(self) -> Indices:
        """Each mode's ring of wavenumbers, four to the octave."""
        cycles = np.hypot(*self._wavenumbers) * min(self.shape) / (2 * np.pi)
        return np.rint(4 * np.log2(np.maximum(cycles, 1))).astype(int)

    @cached_property
    def _taper(self) -> Map:
        """The window's edges are no feature of the field."""
        ramps = (np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5 for n in self.field.shape)
        down, across = (np.sin(np.minimum(8 * r / len(r), 1) * np.pi / 2) ** 2 for r in ramps)
        return np.outer(down, across).astype("f4")

    @cached_property
    def power(self) -> Power:
        """The field's own, as a mean over each ring of wavenumbers."""
        return self._power(self.field)

    def _power(self, field: Map) -> Power:
        tapered = (field - field.mean()) * self._taper
        power, rings = np.abs(scipy.fft.rfft2(tapered, self.shape)).ravel() ** 2, self._rings
        means = np.bincount(rings.ravel(), power) / np.maximum(np.bincount(rings.ravel()), 1)
        return means[rings] / power.size + 1e-20
