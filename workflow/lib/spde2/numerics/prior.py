"""A model and its noise over all frames of a record, for a scene of variance 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Field, Map, Mask, Power, Spectrum
from spde2.numerics.basis import Basis
from spde2.numerics.chain import Chain, Smoother
from spde2.numerics.mirrored import RecordNoise

_SINGLE_PRECISION_FROM = 1e-4  # of the noise: below it, rounding in the solver would drown it
_ENDLESS = 1e30  # a noise R for which K(K + R)⁻¹ is K/R


@dataclass(frozen=True)
class Noise:
    """The white noise of the observations."""

    variance: Map  # (T, *window), infinite where nothing was seen

    @cached_property
    def seen(self) -> Mask:
        return np.isfinite(self.variance)

    @cached_property
    def frames(self) -> Mask:
        """Whether each has any data."""
        return np.array([frame.any() for frame in self.seen])

    @cached_property
    def floor(self) -> float:
        """r, that of the best pixels."""
        return float(self.variance.min()) if self.frames.any() else 1.0

    @property
    def precision(self) -> np.dtype[np.floating]:
        return np.dtype("f4" if self.floor >= _SINGLE_PRECISION_FROM else "f8")


@dataclass(frozen=True)
class Simulation:
    states: Field  # (variables, T, *window)
    complete: Field  # (T, *torus): the field with noise at the floor
    observed: Field  # (T, *window): with each pixel's own noise, also where it is unseen


@dataclass(frozen=True)
class Prior:
    """The model on a torus around the window."""

    basis: Basis
    chain: Chain
    share: Power  # each mode's weight in a pixel's variance
    coloured_noise: Power | float = 0.0

    @property
    def variables(self) -> int:
        return self.chain.readouts.shape[1]

    def of_the_field(self) -> "Prior":
        """With no readout but the one that is observed, which is quicker."""
        readouts = np.ascontiguousarray(self.chain.readouts[:, :1])
        return replace(self, chain=replace(self.chain, readouts=readouts))

    def field_type(self, precision: np.dtype[np.floating]) -> np.dtype[np.inexact]:
        return precision if self.basis.real else np.result_type(precision, "c8")

    def on_window(self, spectra: Spectrum) -> Field:
        return self.basis.inverse(spectra)[self.basis.inside].copy()

    def covariance_times(self, spectra: Spectrum) -> Spectrum:
        """(variables, T, M): each variable's covariance with the field, times these spectra."""
        return _ENDLESS * self._deaf.means(spectra.astype(complex))

    def covariance_with(self, frame: int) -> Field:
        """(variables, T, *torus): each variable's covariance with the field's first cell then."""
        return self.basis.inverse(self._cross_spectra(frame)) / np.sqrt(self.basis.size)

    def memory(self, least: float) -> int:
        """How many frames back one can still explain the share `least` of the last's variance."""
        cross = self.of_the_field()._cross_spectra(-1)[0]
        own = cross[-1].real + 1e-300
        explained = (np.abs(cross) ** 2 / own * self.share).sum(axis=1) / (own * self.share).sum()
        return len(cross) - int(np.argmax(~(explained < least)))

    @cached_property
    def variances(self) -> FloatArray:
        """(variables, T): before any data."""
        return self._deaf.variances(self.share)

    def simulate(
        self, noise: Noise, generators: Sequence[np.random.Generator | RecordNoise]
    ) -> Simulation:
        """Each frame has its own generator, so that overlapping runs can share their draws."""
        basis, precision = self.basis, noise.precision

        def normal(t: int, count: int) -> Field:
            # Drawn on pixels, noise has a real field's symmetry.
            shape = (count, *basis.shape, 1 if basis.real else 2)
            draws = generators[t].standard_normal(shape, precision)
            return (draws if basis.real else 0.5**0.5 * draws).view(kind)[..., 0]

        kind = self.field_type(precision)
        even, further = np.stack([normal(t, 2) for t in range(len(generators))], axis=1)
        white = basis.forward(even)
        path = self.chain.path(lambda t, count: basis.forward(normal(t, count)))
        states = np.stack([each.astype(white.dtype) for each in path], axis=1)
        size = np.sqrt(noise.floor + self.coloured_noise, dtype=precision)
        complete = basis.inverse(states[0] + size * white)
        excess = np.sqrt(np.where(noise.seen, noise.variance - noise.floor, 0))
        observed = complete[basis.inside] + excess * further[basis.inside]
        return Simulation(self.on_window(states), complete, observed)

    def _cross_spectra(self, frame: int) -> Spectrum:
        point = np.zeros((len(self.chain.kinds), self.chain.size), complex)
        point[frame] = 1
        return self.covariance_times(point)

    @cached_property
    def _deaf(self) -> Smoother:
        """A smoother that learns nothing."""
        return Smoother(self.chain, _ENDLESS, np.ones(len(self.chain.kinds), bool), self.variables)
