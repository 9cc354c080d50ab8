"""The model's own forecast of a field that sources feed, without its growth or its variances."""

from functools import lru_cache

import numpy as np

from spde2.filters.advection import Advection
from spde2.filters.state import PixelState
from spde2.models.spectral import Spectral, substeps
from spde2.motion import warp
from spde2.numerics import margin
from spde2.numerics.arrays import Map, Power


class SourceFeed:
    """Maps are over the padded grid."""

    def __init__(self, spectral: Spectral, advection: Advection, state: PixelState) -> None:
        assert state.moments.source and state.velocity is not None
        self._basis, source, velocity = spectral.basis, state.moments.source, state.velocity
        self.standing = min(float(spectral.values["standing"]), 1.0)
        self.field, self.plume = state.moments.field.real, source.plume.real

        @lru_cache(2)
        def step(dt: float) -> tuple[Power, warp.Points, Map]:
            system = spectral.system(dt)
            inflow = advection.inflow(state, source.mean, system, dt)[0].real
            return system[0] * advection.spline, advection.origin(velocity, dt), inflow

        self._step = step

    def later(self, field: Map, dt: float) -> Map:
        """x(s) ← (G₁₁ x)(s − v dt) + inflow, in steps of about the usual length."""
        count = substeps(dt)
        kept, origin, inflow = self._step(round(dt / count, 9))
        for _ in range(count):
            field = warp.cubic(self._basis.convolve(field, kept).real, origin, wrap=True) + inflow
            margin.absorb(field, self._basis)
        return field

    def window(self, field: Map) -> Map:
        return np.ascontiguousarray(field[self._basis.inside], "f4")
