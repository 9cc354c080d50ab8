"""A smooth map m from noisy evidence, with a Matérn prior whose smoothness the evidence chooses.

The evidence is a score b = Hm + e, with Cov e = H = √D C √D: D is the information in each cell,
and C a convolution, where neighbours share theirs. With the prior's covariance S,

    m̂ = (S⁻¹ + H)⁻¹b,    log p(b) = ½ bᵀm̂ − ½ log det(I + SH) + constant.

The prior lives on a wider torus, so a map need not join up across the window's ends.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.optimize
from scipy.ndimage import gaussian_filter

from spde2.data.grid import FloatArray
from spde2.models.modes import Modes
from spde2.numerics.arrays import Field, Map, Power
from spde2.numerics.basis import Basis
from spde2.numerics.solver import conjugate_gradients

UNKNOWN = 0.5  # the spread of a logarithm of which nothing is known
_QUANTILES = (np.arange(24) + 0.5) / 24
_SETTLED, _MOST_STEPS = 3e-5, 300  # of the solver: what ten steps gain in log-likelihood, a cell
_DRAWS = 24
# A tile's error has the correlation ¼ with each neighbour's, which adds this much to long waves.
_OVERLAP = 1.5


@dataclass(frozen=True)
class Kriged:
    mean: Map
    sd: Map


class Canvas:
    """The torus around a window. `aspect` is each axis's cell size over the mean one."""

    def __init__(self, window: tuple[int, ...], aspect: tuple[float, ...] | None = None) -> None:
        shape = tuple(scipy.fft.next_fast_len(n + n // 2, real=True) for n in window)
        self.basis = Basis(window, shape)
        modes = Modes.of(shape, aspect or (1.0,) * len(window))
        self.radius, self.share = np.sqrt(modes.laplacian), modes.weight / modes.weight.sum()
        self.octave = np.floor(np.log2(2 * np.pi / self.radius.clip(np.pi / max(shape)))).clip(1)
        self.bounds = np.log([(1e-4, 3.0), (0.5, 2.0 * max(window) + 1), (0.5, 4.0)])
        self.start = np.log([0.1, max(max(window) / 8, 1), 1.5])

    def spectrum(self, prior: FloatArray) -> Power:
        """Matérn's, for the logarithms of its spread, range and smoothness; and any constant."""
        spread, length, smoothness = np.exp(prior)
        power = smoothness + len(self.basis.shape) / 2
        shape = (1 + (length * self.radius) ** 2 / (2 * smoothness)) ** -power
        constant = UNKNOWN**2 * self.basis.size * (self.radius == 0)
        return np.asarray(spread**2 * shape / (shape @ self.share) + constant)


class Evidence:
    """`information` is D over the window, and `kernel` the spectrum of C on the canvas."""

    def __init__(self, canvas: Canvas, information: Map, kernel: Power | None = None) -> None:
        self.canvas, self._basis, self._kernel = canvas, canvas.basis, kernel
        self._root = self._basis.embed(np.sqrt(information), 0.0, float)
        self._each = np.ones_like(canvas.radius) if kernel is None else kernel
        self._typical = float(np.mean(self._root**2)) * self._each

    def times(self, values: Map) -> Map:
        """Hm, on the canvas."""
        if self._kernel is None:
            return self._root**2 * values
        return self._basis.sandwich(values, self._root, self._kernel).real

    def mean(self, score: Map, prior: FloatArray, start: Map | None = None) -> Map:
        """m̂ on the canvas: S^½ u, where (I + S^½ H S^½) u = S^½ b. `start` is a map near it."""
        basis, spectrum = self._basis, self.canvas.spectrum(prior)
        # u is a spectrum, scaled so that its plain inner products are those of maps.
        size, root = np.sqrt(self.canvas.share * basis.size), np.sqrt(spectrum)
        inverse = 1 / (1 + spectrum * self._typical)

        def as_map(u: Field) -> Map:
            return basis.inverse(u * (root / size)).real

        def times(u: Field) -> Field:
            return u + root * size * basis.forward(self.times(as_map(u)))

        def finished(sizes: list[float], gains: list[float]) -> bool:
            settled = len(gains) >= 10 and sum(gains[-10:]) < _SETTLED * basis.size
            return settled or len(gains) >= _MOST_STEPS

        u = basis.forward(0 * score if start is None else start) * (size / root)
        residual = root * size * basis.forward(score) - times(u)
        return as_map(u + conjugate_gradients(times, lambda r: r * inverse, residual, finished))

    def likeliest(
        self, score: Map, start: FloatArray, steps: int, caution: float = 1
    ) -> FloatArray:
        """A prior within a factor of e of `start`, under which the score is likelier.

        `caution` multiplies the determinant, as if the score's errors were that much larger.
        """
        canvas, counts = self.canvas, self.canvas.share * self._basis.size
        last: Map | None = None

        def loss(prior: FloatArray) -> tuple[float, FloatArray]:
            nonlocal last
            spectrum, last = canvas.spectrum(prior), self.mean(score, prior, last)
            power, ratio = np.abs(self._basis.forward(last)) ** 2 / spectrum, spectrum * self._local
            fit = np.sum(last * (2 * score - self.times(last))) - counts @ power
            slope = counts * (np.mean(ratio / (1 + ratio), axis=0) * caution - power)
            nudged = np.array([canvas.spectrum(prior + 1e-5 * row) for row in np.eye(len(prior))])
            log_det = caution * counts @ np.log1p(ratio).mean(axis=0)
            return float(log_det - fit) / 2, np.log(nudged / spectrum) / 1e-5 @ slope / 2

        options = {"maxfun": steps, "maxiter": steps, "gtol": 0.3, "ftol": 0}
        bounds = np.clip(canvas.bounds.T, start - 1, start + 1).T
        return scipy.optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x

    def sd(self, prior: FloatArray, patch: float) -> Map:
        """The error of m̂ over the window, from draws of it.

        Where the evidence is, a medium may have proved even; that says nothing of the places that
        it lacks. So a patch of `patch` cells across may stand out by `UNKNOWN`, and as much of
        that counts as error as the information there would not reveal.
        """
        basis, rng = self._basis, np.random.default_rng(0)
        squares = np.zeros(basis.window)
        for _ in range(_DRAWS):
            own, noise = rng.standard_normal((2, *basis.shape))
            drawn = basis.convolve(own, np.sqrt(self.canvas.spectrum(prior))).real
            score = self.times(drawn) + self._root * basis.convolve(noise, self._each**0.5).real
            squares += (self.mean(score, prior) - drawn)[basis.inside] ** 2 / _DRAWS
        near = gaussian_filter(self._root[basis.inside] ** 2, patch / 4, mode="nearest")
        hidden = UNKNOWN / (1 + UNKNOWN**2 * near * self._each[0] * patch ** len(basis.shape))
        return np.sqrt(gaussian_filter(squares, patch / 4, mode="nearest") + hidden**2)

    @cached_property
    def _local(self) -> FloatArray:
        """(quantiles, M): H for each mode, as if D were constant over each of its wavelengths.

        That gives the determinant by Szegő's formula, in N log N.
        """
        canvas, local = self.canvas, np.empty((len(_QUANTILES), len(self._each)))
        for octave in np.unique(canvas.octave):
            blur = np.exp(-0.5 * (2**octave / 8 * canvas.radius) ** 2)
            blurred = self._basis.convolve(self._root**2, blur).real.clip(0)
            local[:, canvas.octave == octave] = np.quantile(blurred, _QUANTILES)[:, None]
        return local * self._each


def krige(estimate: Map, precision: Map) -> Kriged:
    """The map behind local estimates of a logarithm, from tiles that may overlap by half."""
    canvas, known = Canvas(estimate.shape), np.where(precision > 0, estimate, 0)
    centre = float(np.sum(known * precision) / (np.sum(precision) + 1e-300))
    evidence, prior = Evidence(canvas, precision), canvas.start
    score = canvas.basis.embed(precision * (known - centre), 0.0, float)
    for _ in range(5):
        prior = evidence.likeliest(score, prior, 4, _OVERLAP)
    return Kriged(centre + evidence.mean(score, prior)[canvas.basis.inside], evidence.sd(prior, 3))
