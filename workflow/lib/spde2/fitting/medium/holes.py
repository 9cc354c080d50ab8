"""Holes that are narrower than the waves are filled by a draw, as in stochastic EM.

An observer's gains are those of complete frames. Among many holes it tracks the waves badly, and
a slower speed would hide that. The filled record is distributed as a complete one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import grey_opening, uniform_filter

from spde2.filters.medium.inverse import Inverse
from spde2.filters.medium.observer import Pattern
from spde2.fitting.medium.loss import Point, Sample
from spde2.numerics.arrays import Map, Mask
from spde2.numerics.basis import Basis

_FEW = 0.05  # of the seen values: so many holes do no harm
_EFFORT = 1e-3, 60  # the solver's tolerance and most steps


def narrow(seen: Mask, wavelength: float) -> Mask:
    """The gaps under five cells or half a wavelength wide; none if they are few."""
    width = 2 * max(round(wavelength / 4), 2) + 1
    found = ~seen & ~grey_opening(~seen, width, axes=range(1, seen.ndim))
    return found & (found.sum() > _FEW * seen.sum())


@dataclass(frozen=True)
class Holes:
    sample: Sample  # as it was seen
    where: Mask  # (T, *torus)

    @classmethod
    def of(cls, sample: Sample, wavelength: float, basis: Basis) -> "Holes":
        where = np.zeros_like(sample.pattern.seen)
        where[basis.inside] = narrow(sample.pattern.seen[basis.inside], wavelength)
        return cls(sample, where)

    @property
    def pattern(self) -> Pattern:
        """Of the filled record."""
        return replace(self.sample.pattern, seen=self.sample.pattern.seen | self.where)

    @property
    def measured(self) -> Map:
        """The share of each pixel's neighbourhood that was not drawn."""
        return 1 - uniform_filter(self.where.astype("f4"), 3, mode="wrap")

    def filled(self, point: Point) -> Point:
        """With a draw under this point's medium, from the same random numbers each time."""
        if not self.where.any():
            return point
        sample, observer = self.sample, replace(point, sample=self.sample).observer
        white = observer.propagator.spectral.white_noise
        inverse = Inverse(observer, (sample.noise * white).astype("f4"))
        noise, forcing = inverse.draw([np.random.default_rng(3)] * len(sample.values))
        # Matheron's rule: the smoothed record, plus the smoother's error on a simulated one.
        values = sample.values + noise
        z = inverse.solve(observer.forward(values, forcing).innovations, *_EFFORT)
        drawn = inverse.states(values, z, forcing)[:, 0] + noise
        whole = np.where(self.where, drawn, sample.values)
        return replace(point, sample=replace(sample, values=whole, pattern=self.pattern))
