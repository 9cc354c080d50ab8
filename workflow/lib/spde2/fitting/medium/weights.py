"""Which residuals to believe. They mislead beside gaps, and where there is only noise."""

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter

from spde2.filters.medium.observer import Pattern
from spde2.fitting import filling
from spde2.fitting.medium.loss import Point, Weights
from spde2.numerics.arrays import Map

_BLUR = 2.0  # cells
# Beside a gap, this share of a wavelength counts for nothing, or these cells if they are more.
_HIDDEN, _HIDDEN_CELLS = 0.3, 2.0
_AROUND = 7, 5  # frames and cells over which the residuals' local variance is taken


def clear_of_gaps(pattern: Pattern, wavelength: float) -> Map:
    """1, falling to 0 at a gap's rim. The wavelength is in cells.

    Waves that come out of a gap take some cells to be tracked. A slower speed there would hide
    that, so a map is not measured in those cells, but carried into them by its prior. Trust then
    rises over twice as many.
    """
    trust = filling.trust(pattern.seen).astype("f4")
    if pattern.distance is not None:
        room = float(np.quantile(pattern.distance[pattern.seen], 0.9, method="lower"))
        hidden = max(min(_HIDDEN * wavelength, room / 3), _HIDDEN_CELLS)
        trust *= np.clip((pattern.distance - hidden) / hidden / 2, 0.01, 1) ** 2
    return trust


def weights(point: Point, clear: Map) -> Weights:
    """Residuals count for less where they are larger than usual by over three errors."""
    noise, share = point.sample.noise, _signal_share(point)
    trust = clear * share
    size = (_AROUND[0], *[_AROUND[1]] * (trust.ndim - 1))
    squares = uniform_filter(point.residuals**2 * trust / noise, size)
    local = squares / (uniform_filter(trust, size) + 1e-9)
    usual = np.median(local[trust > trust.max() / 10]) * (1 + 3 * (2 / float(np.prod(size))) ** 0.5)
    volatility = np.maximum(local / (usual + 1e-30), 1)
    # How clear a cell is when it counts at all: a passing cloud leaves the other frames as good.
    whole = share * np.square(clear).sum(axis=0) / (clear.sum(axis=0) + 1e-9)
    # Where the residuals stay large the model is wrong, and the speed would be bent to hide that.
    sound = (trust / volatility).sum(axis=0) / (trust.sum(axis=0) + 1e-30)
    heeded = np.array([whole * sound**2, whole])[point.observer.basis.inside]
    return Weights(trust / (noise * volatility), trust, heeded)


def _signal_share(point: Point) -> Map:
    """How much of each place's filtered strain is beyond twice what noise alone would give."""
    sample, observer = point.sample, point.observer
    white = np.random.default_rng(1).standard_normal(sample.values.shape, "f4")
    white *= np.sqrt(sample.noise * observer.propagator.spectral.white_noise)
    whole, noise = (
        gaussian_filter(sum(np.square(a).sum(axis=0) for a in trace.tape), _BLUR, mode="wrap")
        for trace in (point.trace, observer.forward(white, tape=True))
    )
    return np.clip(1 - 2 * noise / (whole + 1e-30), 1e-3, 1)
