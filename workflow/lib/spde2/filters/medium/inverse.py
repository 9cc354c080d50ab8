"""The noise and the forcing that best explain a record in an uneven medium.

The model is  x ← ρ G x + ξ,  y = α + n.  The forcing ξ has the covariance

    √q Q √q + √(1 − ρ²) P₀ √(1 − ρ²),

where Q is the even medium's, q the map of its strength, and P₀ the first state's. So whatever the
sponge takes from the padding is made up for by new waves like those of the scene.

An `Observer` turns the record into innovations v = B(n, ξ). They hold all that the record does and
are nearly white, so conjugate residuals soon solve

    B Cov(n, ξ) Bᵀ z = v,    (n̂, ξ̂) = Cov(n, ξ) Bᵀ z,

at one pass back and one forward for each step. Faults of the observer's gains only cost steps, and
a solve that is cut short leaves less of the innovations than the observer did.
"""

from collections.abc import Sequence

import numpy as np

from spde2.filters.medium.observer import Observer
from spde2.filters.medium.propagator import times
from spde2.models.spectral import START
from spde2.numerics.arrays import Field, Map, Matrices
from spde2.numerics.solver import conjugate_residuals


class Inverse:
    """`noise` is R, (T, *torus). States and forcings are (T, 2, *torus)."""

    def __init__(self, observer: Observer, noise: Map) -> None:
        self.observer, self._basis, self._noise = observer, observer.basis, noise
        propagator, self._dts = observer.propagator, observer.pattern.dts.tolist()
        covariances = {dt: propagator.spectral.system(dt).noise for dt in {START, *self._dts}}
        self._covariances = {k: q.matrix.astype(propagator.dtype) for k, q in covariances.items()}
        self._roots = {dt: q.root().astype(propagator.dtype) for dt, q in covariances.items()}
        # For each kind of step, the terms D C D of its forcing: the map D, and the step that has C.
        self._terms: dict[float, list[tuple[Map, float]]] = {}
        for dt in covariances:
            fresh = np.sqrt(1 - observer.sponge(dt) ** 2)
            self._terms[dt] = [(fresh, START)] * bool(fresh.any())
            self._terms[dt] += [(np.sqrt(propagator.maps.forcing), dt)] * (dt != START)
        self.left = 0.0  # the mean square of the whitened innovations that the last solve left

    def solve(self, innovations: Field, tolerance: float, most: int) -> Field:
        """z, once no more than `tolerance` is `left`, or after `most` steps."""
        observer, seen = self.observer, self.observer.pattern.seen
        shares = [np.sqrt(gain.share * seen) for gain in observer.gains]
        count = max(int(seen.sum()), 1)

        def covariance_times(z: Field) -> Field:
            noise, forcing = self._causes(z)
            return observer.forward(noise, forcing).innovations

        def precondition(v: Field) -> Field:
            whitened = np.zeros_like(v)
            for gain, share in zip(observer.gains, shares, strict=True):
                whitened = whitened + self._basis.sandwich(v, share, 1 / gain.variances)
            return whitened

        z, left = conjugate_residuals(
            covariance_times, precondition, innovations, tolerance * count, most
        )
        self.left = left / count
        return z

    def states(self, values: Field, z: Field, forcing: Field | float = 0.0) -> Field:
        """The path under ξ̂. With n̂ taken from the values, the observer has only what is left."""
        noise, pulled = self._causes(z)
        return self.observer.forward(values - noise, forcing - pulled, states=True).states

    def draw(self, generators: Sequence[np.random.Generator]) -> tuple[Field, Field]:
        """(n, ξ), with a generator for each frame."""
        basis, real = self._basis, self._noise.dtype
        noise, forcing = np.sqrt(self._noise), np.zeros((len(self._dts), 2, *basis.shape), real)
        for t, (dt, rng) in enumerate(zip(self._dts, generators, strict=True)):
            noise[t] *= rng.standard_normal(basis.shape)
            for size, kind in self._terms[dt]:
                white = rng.standard_normal(forcing[t].shape).astype(real)
                forcing[t] += size * self._shaped(self._roots[kind], white)
        return noise, forcing

    def _causes(self, z: Field) -> tuple[Field, Field]:
        """(n̂, −ξ̂): the observer's error answers to −ξ as its state does to what is added."""
        pulls = self.observer.backward(z, states=True)
        forcing = np.zeros_like(pulls.states)
        for t, dt in enumerate(self._dts):
            for size, kind in self._terms[dt]:
                forcing[t] += size * self._shaped(self._covariances[kind], size * pulls.states[t])
        return self._noise * pulls.values, forcing

    def _shaped(self, matrices: Matrices, fields: Field) -> Field:
        return self._basis.inverse(times(matrices, self._basis.forward(fields)))
