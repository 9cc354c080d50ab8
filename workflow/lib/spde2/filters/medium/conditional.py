"""The Gaussian conditional of one run of frames in an uneven medium."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter

from spde2.data.grid import FloatArray
from spde2.filters.medium.inverse import Inverse
from spde2.filters.medium.observer import Observer, Pattern
from spde2.filters.medium.propagator import Propagator
from spde2.filters.posterior.conditional import Generators, draws_for
from spde2.models.medium import Maps
from spde2.models.spectral import Spectral
from spde2.numerics.arrays import Field, Map
from spde2.numerics.completion import Completion
from spde2.numerics.pooling import Pool
from spde2.numerics.prior import Noise

# The solver's tolerance and most steps. The mean is then within a twentieth of its own error of the
# exact one, and a draw's spread within 2%. A draw that is cut short errs on the wide side.
_FOR_THE_MEAN, _FOR_A_DRAW = (1e-4, 200), (1e-3, 80)
_BLUR = 1.5  # cells, over which a place's variance is pooled
_ROUGH = 1e-2  # the tolerance at which a mean may be off by half of its own error


class UnevenConditional:
    """`Conditioned`, for the field and its rate."""

    def __init__(
        self,
        spectral: Spectral,
        maps: Maps,
        dts: FloatArray,
        noise: Noise,
        advance: Callable[[], None],
    ) -> None:
        self._spectral, self._basis = spectral, spectral.basis
        self._dts, self._noise, self._advance = dts, noise, advance
        self.converged = True
        pattern = Pattern(dts, self._basis.embed(noise.variance, np.inf) < np.inf)
        self._observer = Observer(Propagator(spectral, maps.astype(noise.precision)), pattern)
        self._inverse = Inverse(self._observer, self._on_torus(noise.variance).real)

    def means(self, values: Field) -> Field:
        states = self._solved(self._on_torus(values), None, _FOR_THE_MEAN)
        self.converged = self._inverse.left <= _ROUGH
        return states

    def error(self, generators: Sequence[np.random.Generator]) -> Field:
        """A draw of the states less their mean. It is the smoother's error on a simulated record,
        which depends on that record's noise and forcing alone."""
        return self._solved(*self._inverse.draw(generators), _FOR_A_DRAW)

    @cached_property
    def extremes(self) -> tuple[FloatArray, FloatArray]:
        """Those of the even medium."""
        prior = self._spectral.over(self._dts)
        return Completion(prior, self._noise).complete_variances, prior.variances

    def variances(self, generators: Generators, pool: Callable[[], Pool]) -> Map:
        """From a few draws, pooled over pixels with like gaps, then over each place's frames."""
        count, found = draws_for(self._noise.variance.size), []
        squares = np.sum([self.error(generators(n)) ** 2 for n in range(count)], axis=0) / count
        for own, complete in zip(squares, self.extremes[0], strict=True):
            pooled = pool().variances(own, complete / 100)
            found.append(pooled * gaussian_filter(np.mean(own / pooled, axis=0), _BLUR))
        return np.array(found)

    def _solved(self, values: Field, forcing: Field | None, effort: tuple[float, int]) -> Field:
        z = self._inverse.solve(self._observer.forward(values, forcing).innovations, *effort)
        states = self._inverse.states(values, z, 0.0 if forcing is None else forcing)
        self._advance()
        return states.swapaxes(0, 1)[self._basis.inside].copy()

    def _on_torus(self, values: Field) -> Field:
        return self._basis.embed(np.where(self._noise.seen, values, 0), 0, self._noise.precision)
