"""A fitted wave model laid on one grid: what its filter runs."""

import numpy as np

from spde2.data.grid import FloatArray, Grid
from spde2.errors import Spde2Error
from spde2.models.fitted import Fitted
from spde2.models.modes import Modes
from spde2.models.spectral import START
from spde2.models.wave import Channels, autocovariances
from spde2.numerics import autoregression as ar
from spde2.numerics import stencil
from spde2.numerics.arrays import Field, Map, Power
from spde2.numerics.basis import Basis
from spde2.numerics.chain import Chain
from spde2.numerics.prior import Prior

MOST_ENTRIES = 1 << 27  # of all covariances together: 2 GiB


class WaveModes:
    """Times are in steps, and the field is the cube's less `centre`, over `scale`."""

    def __init__(self, fitted: Fitted, grid: Grid, basis: Basis | None = None) -> None:
        branches, scales = fitted.branches, fitted.scales
        assert branches is not None
        self.basis = basis or Basis.of(grid.shape, fitted.wraps)
        self.adapts = fitted.model.options.noise == "adaptive"
        self.exact = fitted.model.can_be_exact
        self.step, self.strengths = scales.step, branches.strengths
        self.noise = float(fitted.params["obs_variance"]) / scales.field**2
        size = max(2 * branches.count, stencil.WIDTH)
        if not basis and self.basis.size / 2 * len(self.strengths) * size**2 > MOST_ENTRIES:
            raise Spde2Error("the wave model needs over 2 GiB on this grid: take a smaller box")

        weight = Modes.of(self.basis.shape, grid.spacing).weight
        self._share = weight / weight.sum()
        zoom = np.divide(scales.spacing, grid.spacing)
        known = autocovariances(branches.covariance, self.basis.shape, zoom)
        *_, self.dynamics = ar.levinson(known)
        self.autocovariance = self.dynamics.continued(known, size)[:, :size]
        self.coefficients = np.zeros_like(self.autocovariance)
        self.coefficients[:, : 2 * branches.count] = self.dynamics.coefficients
        self.forcing = np.outer(self.strengths, self.dynamics.forcing)
        # Of the field and of its rate at each strength, before any frame is seen.
        both = stencil.stencils(0.0, size)[:, None, None].astype(complex)
        each = ar.quadratic(both, ar.toeplitz(self.autocovariance))
        self.variance = self.total(self.strengths[:, None] * each)

        # What was learned of each channel holds only for the same line.
        same = branches.channels.gain.shape == grid.shape and np.allclose(zoom, 1, rtol=0.01)
        self._channels = branches.channels if same else Channels.sound()
        self._mean, self._scale = fitted.mean.real, scales.field
        self.centre: Map = self._mean + self._scale * self._channels.offset
        self.scale: Map = self._scale * self._channels.size

    def prior(self) -> ar.Squares:
        """(strengths, modes, n, n): the stationary covariance."""
        stationary = ar.toeplitz(self.autocovariance)
        return np.multiply(self.strengths[:, None, None, None], stationary, order="C")

    def over(self, dts: FloatArray) -> Prior:
        """The model at strength 1 over frames this far apart. It reads out the field and rate."""
        modes, size = self.coefficients.shape
        order, older = self.dynamics.coefficients.shape[-1], np.arange(1, size)
        entries = np.hstack([[np.zeros(order, int), np.arange(order)], [older, older - 1]]).T
        step = np.vstack([self.dynamics.coefficients.T, np.ones((size - 1, modes))])
        push = np.zeros((size, 1, modes), complex)
        push[0] = np.sqrt(self.dynamics.forcing)
        first = np.moveaxis(ar.root(ar.toeplitz(self.autocovariance)), 0, -1)
        repeats, readouts, offset = [], [], 0.0
        for dt in dts:
            shifts, offset = (1, 0.0) if dt == START else stencil.nearest_step(offset + dt)
            repeats.append(shifts)
            readouts.append(stencil.stencils(offset, size))
        chain = Chain(
            np.ascontiguousarray(entries),
            np.array([step, 0 * step]),
            [push, first],
            (dts == START).astype(int),
            np.array(repeats),
            np.array(readouts),
        )
        return Prior(self.basis, chain, self._share)

    def total(self, power: Power) -> Map:
        """The mean over modes, such as a pixel's variance, shaped to broadcast over the grid."""
        mean = np.einsum("...m,m->...", power, self._share)
        return mean.reshape(*mean.shape, *[1] * len(self.basis.shape))

    def reading(self, values: Field) -> Field:
        """A frame on the model's scale."""
        return self._channels.reading((values.astype(float) - self._mean) / self._scale)
