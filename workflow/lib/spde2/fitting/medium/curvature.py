"""How much the frames tell of each map: Gauss and Newton's Hessian, in the form H = √D C √D.

The score of white residuals is a draw with the covariance H, and costs one pass back. D is each
cell's sum of its squares over the frames, and C the spectrum of what is left.
"""

import numpy as np
import scipy.optimize
from scipy.ndimage import gaussian_filter

from spde2.fitting.medium.loss import Point
from spde2.models.kriging import Canvas, Evidence
from spde2.numerics.arrays import Map, Power

_CELLS, _MOST_DRAWS = 1000, 6  # a small window gets more draws
_POOLED = 24  # values of a periodogram, which then scatters by a fifth


def evidence(point: Point) -> list[Evidence]:
    """For the speed and for the forcing."""
    canvas, size = point.sample.canvas, np.sqrt(point.weights.precision)
    count = int(np.clip(_CELLS // size[0].size, 1, _MOST_DRAWS))
    squares, totals = np.zeros((2, *canvas.basis.window)), []
    rng = np.random.default_rng(2)
    for _ in range(count):
        scores = point.scores(size * rng.standard_normal(size.shape, size.dtype))
        squares += np.square(scores).sum(axis=1, dtype=float) / count
        totals.append(scores.sum(axis=1, dtype=float))
    found = []
    each = zip(squares, np.swapaxes(totals, 0, 1), point.weights.heeded, strict=True)
    for own, draws, heeded in each:
        information = gaussian_filter(own, 1.0, mode="nearest") + 1e-9 * own.mean() + 1e-100
        kernel = _spectrum(canvas, draws / np.sqrt(information))
        found.append(Evidence(canvas, information * heeded, kernel))
    return found


def _spectrum(canvas: Canvas, draws: Map) -> Power:
    """A periodogram, smoothed: it falls with the wavenumber, times a slow change with direction."""
    basis, radius = canvas.basis, canvas.radius
    power = np.mean(np.abs(basis.forward(basis.embed(draws))) ** 2, axis=0)
    power = power * (basis.size / draws[0].size) + 1e-100
    order = np.argsort(radius, kind="stable")
    rings = np.array_split(order, max(len(order) * len(draws) // _POOLED, 1))
    middles, means = (np.array([each[ring].mean() for ring in rings]) for each in (radius, power))
    falling = scipy.optimize.isotonic_regression(means, increasing=False).x
    round_part = np.interp(radius, middles, falling)
    ends = ["wrap"] * (len(basis.shape) - 1) + ["mirror"]
    rest = gaussian_filter((power / round_part).reshape(basis.half_shape), 5.0, mode=ends)
    return np.asarray(round_part * rest.ravel())
