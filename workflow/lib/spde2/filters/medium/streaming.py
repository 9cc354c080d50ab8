"""The pixel filter in an uneven medium: its means take the medium's own step.

Its covariance is the even medium's P times the local level ℓ, plus that of an `Observer`'s other
regimes: where the forcing is strong, and where waves come in across the window's edges. A good map
leaves little error elsewhere.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.advection import Advection
from spde2.filters.ageing import Ageing
from spde2.filters.medium.inverse import Inverse
from spde2.filters.medium.observer import (
    FORCED,
    RIM,
    Observer,
    Pattern,
    absorption,
    forced_share,
    speeds,
)
from spde2.filters.medium.propagator import Propagator
from spde2.filters.noise import StatedNoise
from spde2.filters.outputs import Reporter
from spde2.filters.pixels import PixelFilter
from spde2.filters.protocol import Frames, Outputs
from spde2.filters.state import Levels, PixelState
from spde2.filters.update import Part
from spde2.models.medium import Maps
from spde2.models.spectral import START, Spectral
from spde2.numerics import algebra
from spde2.numerics.algebra import Covariance, System
from spde2.numerics.arrays import Map

_SETTLING = 32  # frames, after which a regime's P no longer changes


class Scattering(Advection):
    def __init__(self, spectral: Spectral, maps: Maps) -> None:
        super().__init__(spectral)
        self.propagator = Propagator(spectral, maps)
        self._absorption = absorption(spectral).astype(maps.ratio.dtype)

    def forward(self, state: PixelState, system: System, dt: float) -> PixelState:
        """m ← ρ G m"""
        now, basis = state.moments, self.spectral.basis
        spectra = self.propagator.forward(basis.forward(np.array([now.field, now.rate])), dt)
        field, rate = basis.inverse(spectra) * np.exp(-float(dt) * self._absorption)
        return replace(state, moments=replace(now, field=field, rate=rate))


class InflowReporter(Reporter):
    """Adds the variance of the further `parts`, and that of waves from beyond the edges."""

    def __init__(self, spectral: Spectral, ageing: Ageing, parts: list[Part]) -> None:
        super().__init__(spectral, ageing, None)

        def totals(cov: Covariance) -> FloatArray:
            return np.array([spectral.total(cov.field), spectral.total(cov.rate)])

        self._whole = totals(spectral.system(START).noise)
        self._usual = np.zeros((2, *spectral.basis.shape))
        for part in parts:
            after = algebra.updated(spectral.system(1.0), part.covariance, spectral.white_noise, 0)
            self._usual += np.multiply.outer(totals(after[0]), part.scale**2)
        self._frames_away = []  # for each edge, how long its waves take to reach each cell
        for axis, speed in enumerate(speeds(spectral)):
            if not spectral.basis.wraps[axis]:
                cells = np.indices(spectral.basis.shape, sparse=True)[axis] + 0.5
                ways = cells, np.abs(spectral.basis.window[axis] - cells)
                self._frames_away += [way / (speed + 1e-30) for way in ways]

    def field_variance(self, state: PixelState) -> Map:
        return self._with_inflow(super().field_variance(state), state.lead, 0)

    def _rate_variance(self, state: PixelState) -> Map:
        return self._with_inflow(super()._rate_variance(state), state.lead, 1)

    def _with_inflow(self, variance: Map, lead: float, row: int) -> Map:
        """In a forecast, unseen waves arrive from the share arccos(d/cτ)/π of all directions."""
        inside = (...,) if row == 0 else self._inside
        angles = [np.arccos(np.minimum(away / max(lead, 1e-9), 1)) for away in self._frames_away]
        unseen = np.minimum(sum(angles, 0 * self._usual[row]) / np.pi, 1)[inside]
        known = variance + self._usual[row][inside]
        return (known + unseen * np.maximum(self._whole[row] - known, 0)).astype(variance.dtype)


class UnevenFilter(PixelFilter):
    """It has no smoother of its own: that of the exact conditional serves at any size."""

    def __init__(self, spectral: Spectral, maps: Maps) -> None:
        super().__init__(spectral, StatedNoise(spectral), None)
        basis, real = self.basis, self.basis.precision
        self.advection = self._scattering = Scattering(spectral, maps.astype(real))
        window = Pattern(np.ones(1), basis.embed(np.ones((1, *basis.window), bool)))
        # An error is as wide as the forcing that made it. A sharper scale would put short waves
        # into the means, which no later update sees.
        width = spectral.modes.spectrum(1.0, spectral.values["forcing_shape"])
        forcing = np.maximum(basis.convolve(maps.forcing, width).real, maps.forcing.min())
        self._blurred = replace(maps, forcing=forcing).astype(real)
        rim = None if window.rim is None else window.rim[0]
        shares = {FORCED: forced_share(self._blurred), RIM: rim}
        steps = np.ones(_SETTLING), np.ones(_SETTLING, bool)
        self.further = [
            Part(deque(regime.covariances(spectral, *steps), 1)[0], np.sqrt(share, dtype=real))
            for regime, share in shares.items()
            if share is not None
        ]
        self.outputs = InflowReporter(spectral, self.ageing, self.further)

    def predict(self, state: PixelState, dt: float, sponge: float = 1.0) -> PixelState:
        """The step has its own sponge."""
        return super().predict(state, dt, 0.0)

    def start(self) -> PixelState:
        return replace(super().start(), levels=Levels(field=self._blurred.level))

    def simulate(self, frames: Frames, rng: np.random.Generator, out: Outputs) -> None:
        """An observer that sees nothing follows the forcing alone."""
        spectral, shape = self.spectral, (len(frames), *self.basis.shape)
        blind = Pattern(np.append(START, frames.dts[1:]), np.zeros(shape, bool))
        observer = Observer(self._scattering.propagator, blind)
        white = np.full(shape, spectral.white_noise, self.basis.precision)
        noise, forcing = Inverse(observer, white).draw([rng] * len(frames))
        states = observer.forward(noise, forcing, states=True).states[self.basis.inside]
        scale, step = spectral.scales.field, spectral.scales.step
        out["field"][...] = spectral.fitted.mean + scale * states[:, 0]
        out["observed"][...] = out["field"] + scale * noise[self.basis.inside]
        out["rate"][...] = scale / step * states[:, 1]
