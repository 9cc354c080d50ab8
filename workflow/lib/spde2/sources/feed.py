"""The model's own forecast of a field that sources feed, without its growth or its variances."""

from functools import lru_cache

import numpy as np

from spde2.models.spectral import Spectral, substeps
from spde2.motion import warp
from spde2.numerics import margin
from spde2.numerics.arrays import Field, Map, Power, Velocity
from spde2.sources.state import Source, inflow


class SourceFeed:
    """Maps are over the padded grid."""

    def __init__(
        self, spectral: Spectral, spline: Power, field: Field, source: Source, velocity: Velocity
    ) -> None:
        """`spline` turns a spectrum into that of its cubic spline's weights."""
        self._basis, self.field, self.plume = spectral.basis, field.real, source.plume.real
        self.standing = min(float(spectral.values["standing"]), 1.0)  # how far a pattern stays put

        @lru_cache(2)
        def step(dt: float) -> tuple[Power, warp.Points, Map]:
            system = spectral.system(dt)
            added = inflow(source.mean, system, spectral.basis, velocity, dt)[0].real
            return system.transition[0, 0].real * spline, warp.origins(velocity, dt, True), added

        self._step = step

    def later(self, field: Map, dt: float) -> Map:
        """x(s) ← (G₁₁ x)(s − v dt) + inflow, in steps of about the usual length."""
        count = substeps(dt)
        kept, origin, added = self._step(round(dt / count, 9))
        for _ in range(count):
            field = warp.cubic(self._basis.convolve(field, kept).real, origin, wrap=True) + added
            margin.absorb(field, self._basis)
        return field

    def window(self, field: Map) -> Map:
        return np.ascontiguousarray(field[self._basis.inside], "f4")
