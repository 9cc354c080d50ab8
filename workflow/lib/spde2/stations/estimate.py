"""Maximum likelihood for a network, by EM: fill the gaps, then maximise Whittle's likelihood.

Lengths are in cells, times in steps, and the values have unit variance. Each station's traits are
log-normal about the network's, with a spread that is estimated too (empirical Bayes).
"""

from copy import copy
from dataclasses import dataclass, field
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
import scipy.optimize
from autograd import value_and_grad
from scipy import fft

from spde2.data.grid import FloatArray
from spde2.fitting.optimise import whitening
from spde2.models.base import ModalModel
from spde2.models.modes import Modes
from spde2.models.parameters import Coding, Traced, Values
from spde2.numerics.arrays import Indices, Mask, Spectrum
from spde2.stations import terms, tiles, whittle
from spde2.stations.imputation import Filler
from spde2.stations.kalman import START
from spde2.stations.terms import Sites
from spde2.stations.tuning import TUNING

SAMPLE = 56  # stations that stand for all in a rough calculation
_DRAWS = 3  # of the gaps
_LEAST_PAD = 8
_SIGNIFICANT = 2.0  # standard errors from zero, at which a covariate that nobody asked for is kept
_WALL = 1e3  # stiffness of the penalty beyond a parameter's limits
_FENCE = 1e2  # and of that on too much variance
_LONGEST = 2.0  # step in an entry of θ
_NUDGE = 1e-5


class Point(NamedTuple):
    theta: FloatArray  # the network's parameters, as `Coding` has them
    deviations: FloatArray  # (traits, stations): the logarithms of the stations' factors


class Regression(NamedTuple):
    coefficients: FloatArray
    stderr: FloatArray  # NaN for a column that was left out


@dataclass
class Block:
    """Some stations, with the columns: values, the terms of the regression, and draws."""

    index: Indices
    filled: FloatArray  # (frames, stations, columns)
    missing: Mask
    periodogram: Spectrum = field(init=False)  # its root


class Estimation:
    def __init__(
        self,
        model: ModalModel,
        held: Values,
        cells: FloatArray,
        heights: FloatArray,
        values: FloatArray,
        design: FloatArray,
        optional: Mask,
    ) -> None:
        """`values` are (frames, stations) at even steps, and `design` has a third axis of terms.
        Those that are `optional` are kept only if they are significant."""
        self.model, self.held, self.cells, self.optional = model, held, cells, optional
        self.heights = heights
        self.coding = Coding(tuple(p for p in model.parameters if p.name not in held), model.ndim)
        length = len(values) + max(round(TUNING.pad * len(values)), _LEAST_PAD)
        while length % 2 == 0 or fft.next_fast_len(length) != length:
            length += 1
        self.bands, pad = whittle.Bands(length), ((0, length - len(values)), (0, 0))
        missing = np.pad(np.isnan(values), pad, constant_values=True)
        columns = np.pad(np.nan_to_num(np.dstack([values, design])), (*pad, (0, _DRAWS)))
        self.blocks = [Block(i, columns[:, i], missing[:, i]) for i in tiles.groups(cells)]
        self.seen = 1 - missing.mean(axis=0)  # each station's share of the frames
        self.count = int(np.isfinite(values).sum())
        self.inflation = 1 + missing.mean() / _DRAWS  # of an estimate's variance, by the draws
        self.within, self.between = _variances(values, design)
        self.spreads = np.array([0.1, 0.5])  # the variances of the traits' logarithms
        self.anchor = np.zeros(len(self.coding.owners))
        self.modes: Modes
        self.regression: Regression

    def values(self, theta: Traced) -> Values:
        values = self.held | self.coding.decode(theta)
        if "advection" in self.held:
            return values
        free = 30 * anp.array(values["advection"])  # 0.3 sinh θ
        return values | {"advection": self.model.steady_advection(values, free)}

    def sites(self, deviations: Traced, index: Indices) -> Sites:
        factors = anp.exp(deviations - anp.mean(deviations, axis=1, keepdims=True))[:, index]
        return Sites(self.cells[index], self.heights[index], factors[0], factors[1])

    def covariances(self, point: Point, blocks: list[Block]) -> list[Traced]:
        values = self.values(point.theta)
        spectra = whittle.spectra(self.model, values, self.modes, self.bands)
        sites = (self.sites(point.deviations, block.index) for block in blocks)
        return [whittle.covariances(values, spectra, self.modes, each) for each in sites]

    def fill(self, point: Point) -> None:
        """The E step; and the coefficients, by generalised least squares given the gaps."""
        given = len(self.optional) + 1
        gram, fillers = np.zeros((given, given)), []
        for k, block in enumerate(self.blocks):
            filler = Filler(self.bands, self.covariances(point, [block])[0], block.missing)
            # The same numbers at each step, so that the steps converge.
            white = np.random.default_rng(k).standard_normal((*block.missing.shape, _DRAWS))
            drawn = filler.simulated(white)
            block.filled = filler.filled(
                np.dstack([block.filled[..., :given], drawn]), block.filled
            )
            columns = block.filled[..., :given]
            gram += np.tensordot(columns, filler.weighed(columns), ((0, 1), (0, 1)))
            fillers.append((filler, (drawn - block.filled[..., given:]) / np.sqrt(_DRAWS)))
        self.regression = _solved(gram, self.optional)
        for block, (filler, scatter) in zip(self.blocks, fillers, strict=True):
            residual = block.filled[..., :given] @ np.append(1, -self.regression.coefficients)
            block.periodogram = filler.periodogram(np.dstack([residual, scatter]))

    def loss(self, point: Point) -> Traced:
        """−log L of the filled record, and the priors."""
        low, high = self.coding.bounds()
        excess = anp.maximum(point.theta - high, 0) + anp.minimum(point.theta - low, 0)
        inside = point._replace(theta=anp.clip(point.theta, low - 1, high + 1))
        total = anp.sum(TUNING.pull * (point.theta - self.anchor) ** 2 + _WALL * excess**2) / 2
        total = total + anp.sum(point.deviations**2 / self.spreads[:, None]) / 2
        total = total + _FENCE * self._excess(self.values(inside.theta)) ** 2 / 2
        for block, parts in zip(self.blocks, self.covariances(inside, self.blocks), strict=True):
            total = total + whittle.loss(parts, block.periodogram, self.bands.counts)
        return total

    def _excess(self, values: Values) -> Traced:
        """How far, as a logarithm, the parts that change have more variance than the record allows.

        What is much slower than the record belongs to the lasting layer. Left in the field, a huge
        level times the gains could pass for the stations' offsets, which no other place shares.
        """
        modes = anp.dot(terms.resolved(self.model, values, self.modes, START)[8], self.modes.weight)
        whole = anp.abs(modes) + values["local_variance"] + values["slow_variance"]
        return anp.maximum(anp.log(whole / (TUNING.unseen * self.within)), 0)

    def information(self, point: Point, most: int = tiles.WHOLE) -> FloatArray:
        """Fisher's, for θ in a record without gaps:  Σ count · tr(S⁻¹ ∂ᵢS S⁻¹ ∂ⱼS).

        It is that of up to `most` stations of one block, in proportion to all.
        """
        (block,) = self.sample(most).blocks
        (parts,), size = self.covariances(point, [block]), len(point.theta)
        scaled = np.sqrt(self.bands.counts)[:, None, None] * whittle.inverted(parts)[0]
        slopes = np.empty((len(scaled), size, *scaled.shape[1:]), np.complex64)
        for k, nudge in enumerate(_NUDGE * np.eye(size)):
            (moved,) = self.covariances(point._replace(theta=point.theta + nudge), [block])
            real, imaginary = (moved - parts) / _NUDGE
            slopes[:, k] = scaled @ (real + 1j * imaginary)
        total = np.zeros((size, size))
        for band in slopes:
            total += np.tensordot(band.astype(complex), band.mT, ((1, 2), (1, 2))).real
        return total * sum(len(each.index) for each in self.blocks) / len(block.index)

    def own_information(self, point: Point) -> FloatArray:
        """The same for each station's deviations, each taken alone, as (traits, stations)."""
        total, counts = np.zeros_like(point.deviations), self.bands.counts
        for block in self.blocks:
            (parts,), sites = self.covariances(point, [block]), self.sites(point[1], block.index)
            precision = np.einsum("bii->bi", whittle.inverted(parts)[0]).real
            # As if the gain scaled all of a station's reading.
            gain = 2 * (1 + np.einsum("bii->bi", parts[0]) * precision)
            noise = (self.values(point.theta)["obs_variance"] * sites.noise * precision) ** 2
            total[:, block.index] = counts @ gain, counts @ noise
        return total

    def sample(self, count: int) -> "Estimation":
        """That of the `count` most central stations of one block, as they are filled now."""
        block, part = self.blocks[len(self.blocks) // 2], copy(self)
        cells = self.cells[block.index]
        near = np.argsort(np.linalg.norm(cells - np.median(cells, axis=0), axis=1))[:count]
        part.blocks = [Block(block.index[near], block.filled[:, near], block.missing[:, near])]
        return part

    def maximise(self, point: Point, iterations: int, traits: bool = True) -> tuple[Point, float]:
        """The M step, by L-BFGS in whitened coordinates: the new point, and what it gains."""
        size = len(point.theta)
        first, slope = value_and_grad(lambda theta: self.loss(point._replace(theta=theta)))(
            point[0]
        )
        network = whitening(_damped(self.information(point, SAMPLE), slope))
        information = self.own_information(point)
        stations = traits / np.sqrt(information + 1 / self.spreads[:, None])

        def moved(z: Traced) -> Point:
            deviations = stations * z[size:].reshape(stations.shape)
            return Point(point.theta + anp.dot(network, z[:size]), point.deviations + deviations)

        tried = value_and_grad(lambda z: self.loss(moved(z)))

        def objective(z: FloatArray) -> tuple[float, FloatArray]:
            try:
                with np.errstate(all="ignore"):
                    loss, slope = tried(z)
            except np.linalg.LinAlgError:
                loss, slope = np.inf, z
            # A line search cannot interpolate towards overflow; show it a steep but finite rise.
            sound = np.isfinite(loss) and np.isfinite(slope).all()
            return (loss - first, slope) if sound else (abs(first), 0 * z)

        options = {"maxiter": iterations, "ftol": 0, "gtol": 0.1, "maxcor": 25}
        start = np.zeros(size + point.deviations.size)
        best = scipy.optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", options=options
        )
        point = moved(best.x)
        if traits:
            self._estimate_spreads(point.deviations, self.seen * information)
        return point, -float(best.fun)

    def _estimate_spreads(self, deviations: FloatArray, information: FloatArray) -> None:
        """MacKay's update: the sum of squares, over the number of deviations that the data set."""
        determined = (information / (information + 1 / self.spreads[:, None])).sum(axis=1)
        self.spreads = ((deviations**2).sum(axis=1) + self.spreads) / (determined + 1)


def _variances(values: FloatArray, design: FloatArray) -> tuple[float, float]:
    """Within and between the stations, of what ordinary least squares leaves."""
    seen, left = np.isfinite(values), values.copy()
    left[seen] -= design[seen] @ np.linalg.lstsq(design[seen], values[seen])[0]
    means = np.nanmean(left, axis=0)
    within = max(float(np.nanmean((left - means) ** 2)), 1e-6)
    return within, float(np.mean(means**2)) + within / len(values)


def _damped(information: FloatArray, slope: FloatArray) -> FloatArray:
    """With as much on its diagonal as keeps Newton's step short (Levenberg, 1944).

    A long one can throw a parameter to where it no longer matters, and nothing brings it back.
    """
    damped = information + TUNING.pull * np.eye(len(slope))
    for extra in 4.0 ** np.arange(16):
        if np.abs(np.linalg.solve(damped, slope)).max(initial=0) <= _LONGEST:
            break
        damped = information + extra * np.eye(len(slope))
    return damped


def _solved(gram: FloatArray, optional: Mask) -> Regression:
    """From the products of the values, which come first, and of the terms."""
    kept = np.ones(len(optional), bool)
    while True:
        coefficients, stderr = np.zeros(len(kept)), np.full(len(kept), np.nan)
        covariance = np.linalg.pinv(gram[1:, 1:][np.ix_(kept, kept)], hermitian=True)
        coefficients[kept], stderr[kept] = (
            covariance @ gram[0, 1:][kept],
            covariance.diagonal() ** 0.5,
        )
        weak = optional & kept & (np.abs(coefficients) <= _SIGNIFICANT * stderr)
        if not weak.any():
            return Regression(coefficients, stderr)
        kept &= ~weak
