"""The pixel filter's prediction of its means: by each mode's transition, and along any flow."""

from dataclasses import replace

import numpy as np

from spde2.filters.state import PixelState, Residual
from spde2.models.spectral import Spectral
from spde2.motion import warp
from spde2.numerics.algebra import System
from spde2.numerics.arrays import Field, Map
from spde2.sources.state import inflow


class Advection:
    def __init__(self, spectral: Spectral) -> None:
        self.spectral, self._basis, modes = spectral, spectral.basis, spectral.modes
        spline = warp.spline_factor(np.sqrt(modes.square)) * modes.kept
        self.spline = spline.astype(self._basis.precision)

    def forward(self, state: PixelState, system: System, dt: float) -> PixelState:
        """m(s) ← (G m)(s − v dt), plus what any sources add on the way."""
        now, residual, basis = state.moments, state.residual, self._basis
        spectra = [basis.forward(mean) for mean in (now.field, now.rate)]
        system.move(spectra, self.spectral.modes.kept if state.velocity is None else self.spline)
        (field, rate), variance = map(basis.inverse, spectra), now.variance
        if state.velocity is not None:
            origin = warp.origins(state.velocity, dt, wrap=True)
            field, rate = (warp.cubic(each.real, origin, wrap=True) for each in (field, rate))
            variance = warp.linear(variance, origin, wrap=True)
            if residual:
                known = warp.linear(residual.known, origin, wrap=True)
                residual = Residual(self._carried(residual.value, origin), known)
        if now.source:
            added = inflow(now.source.mean, system, basis, state.velocity, dt)
            field, rate = field + added[0], rate + added[1]
        moments = replace(now, field=field, rate=rate, variance=variance)
        return replace(state, moments=moments, residual=residual)

    def back(self, state: PixelState, dt: float, means: Field, share: Map) -> tuple[Field, Map]:
        """Take two means and a map to where they were before a step that ended in `state`."""
        if state.velocity is None:
            return means, share
        origin = warp.origins(state.velocity, -dt, wrap=True)
        moved = np.array([self._carried(mean, origin) for mean in means])
        return moved, warp.linear(share, origin, wrap=True)

    def _carried(self, field: Field, origin: warp.Points) -> Field:
        return warp.cubic(self._basis.convolve(field, self.spline).real, origin, wrap=True)
