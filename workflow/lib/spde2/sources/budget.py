"""The transport model's sources, mixing and loss, from the budget of each step along the flow.

    (x − carried x) / δ  =  s − loss · x + mixing · ∇²x + c + noise

This is a panel regression, with a fixed effect s for each cell. It drops out of how a cell's budget
varies in time (the within estimator). A steady plume has no such variation, and shows its mixing
and loss only in the cells' means (the between estimator). Those count too, each as far as its
surroundings look free of sources. Noise in x and ∇²x would bias least squares, so the same terms of
an older frame are the instruments. An error δv of the flow puts δv·∇x into all terms, so where the
flow is read from the frames, the slopes of the mean field are regressed out first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from spde2.data.grid import FloatArray
from spde2.models.modes import Modes
from spde2.models.parameters import Values
from spde2.motion import warp
from spde2.numerics.arrays import Map, Mask, Wrap
from spde2.numerics.blur import blur, widen
from spde2.sources.tuning import TUNING

_LIMITS = {"loss": (1e-4, 0.5), "mixing": (3e-3, 1.0)}  # in cells and steps
_TIMES = (4.0, 60.0)  # steps; the frames of a fit are too few to show a slower change of a source
_SHAPES = np.geomspace(1, 256, 17)  # the squared widths that are tried for the sources
_ROUNDS = 12  # of reweighting
# Lags in steps. Neighbouring budgets share a frame's noise, so the nearest pair is two apart.
_NEAR, _FAR = 2, 6
# Among the terms of a budget: the change; −x and ∇²x; and those two of the older frame.
_CHANGE, _REGRESSORS, _INSTRUMENTS = 0, slice(1, 3), slice(3, 5)


@dataclass(frozen=True)
class Move:
    """From one frame with data to the next. Maps are NaN where they are not known."""

    frame: Map
    carried: Map  # the earlier frame, by linear interpolation
    older: Map  # the one before that, carried in the same way
    origin: warp.Points
    steps: float
    index: int  # of the later frame

    @property
    def numerical_mixing(self) -> Map:
        """The diffusivity along each axis that interpolation adds:  f (1 − f) / 2δ."""
        fraction = self.origin % 1
        return fraction * (1 - fraction) / (2 * self.steps)


@dataclass(frozen=True)
class Budget:
    values: Values  # in cells and steps
    explained: list[Map]  # for each move, the change that the sources, mixing and loss account for


def balance(moves: Sequence[Move], fixed: Values, wrap: Wrap, has_winds: bool) -> Budget:
    """Estimate the loss and the mixing, unless `fixed` has them, and the sources' spectrum."""
    terms = np.array([_terms(move, wrap) for move in moves], float).swapaxes(0, 1)
    rates = _Panel(terms, wrap, has_winds).rates(fixed)
    modelled = np.array([_modelled(move, rates, wrap) for move in moves])
    left = np.array([(move.frame - move.carried) / move.steps for move in moves]) - modelled
    explained = (modelled + np.nan_to_num(_time_mean(left))).astype("f4")
    values = rates | _source_spectrum(left - np.nanmedian(_time_mean(left)), wrap)
    return Budget(values, [move.steps * each for move, each in zip(moves, explained, strict=True)])


class _Panel:
    """The regression, on terms over (term, move, n₀, n₁)."""

    def __init__(self, terms: FloatArray, wrap: Wrap, has_winds: bool) -> None:
        self._terms, self._wrap = terms, wrap
        self._count = np.isfinite(terms[_CHANGE]).sum(axis=0)
        self._seen, self._means = self._count > 0, np.nan_to_num(_time_mean(terms))
        self._slopes = np.nan_to_num(np.gradient(_time_mean(terms[1])))[: 0 if has_winds else 2]

    def rates(self, fixed: Values) -> Values:
        """The loss and the mixing, by iteratively reweighted instrumental variables."""
        rates = {name: fixed.get(name, limits[0]) for name, limits in _LIMITS.items()}
        if not self._seen.any():
            return rates
        for _ in range(_ROUNDS):
            noise = self._within_variance(rates)
            gram = (self._within / noise).sum(axis=(2, 3))
            gram += self._between(self._seen / self._between_variance(rates, noise))
            # Chance alone gives the instruments this much, and should not make up a rate.
            chance = np.diag(gram)[_REGRESSORS] * TUNING.budget_ridge / np.sqrt(self._count.sum())
            normal = gram[_INSTRUMENTS, _REGRESSORS] + np.diag(chance)
            rates = _within_limits(normal, gram[_INSTRUMENTS, _CHANGE], rates, fixed)
        if "mixing" in fixed:
            return rates
        # Speckle that comes and goes looks like fast mixing, which the speckle that stays could
        # only withstand with a source in every cell. So no more is taken than the means bear.
        tried = np.geomspace(rates["mixing"], _LIMITS["mixing"][0], _ROUNDS)
        variances = (self._between_variance(rates | {"mixing": each}, noise) for each in tried)
        misfits = np.array([np.log(each[self._seen]).mean() for each in variances])
        return rates | {"mixing": float(tried[misfits < misfits.min() + TUNING.budget_slack][0])}

    @cached_property
    def _within(self) -> FloatArray:
        """(term, term, n₀, n₁): each cell's sums of products about its own means."""
        known = np.isfinite(self._terms[_CHANGE])
        apart = np.nan_to_num(self._terms - self._means[:, None])
        for t, seen in enumerate(known):
            apart[:, t] = _regressed_out(apart[:, t], self._slopes, seen)
        products = np.einsum("atij,btij->abij", apart, apart)
        budgets = slice(_INSTRUMENTS.start)
        ahead = _forward_deviations(apart[budgets], known)
        behind = _forward_deviations(apart[_INSTRUMENTS, ::-1], known[::-1])[:, ::-1]
        products[_INSTRUMENTS, budgets] = np.einsum("atij,btij->abij", behind, ahead)
        return products

    def _between(self, weight: FloatArray) -> FloatArray:
        """(term, term): the weighted sums of products of the cells' means, about their mean."""
        centred = _regressed_out(self._means, np.array([self._seen, *self._slopes]), weight)
        return np.einsum("aij,bij,ij->ab", centred, centred, weight)

    def _within_variance(self, rates: Values) -> FloatArray:
        """The variance of one step's residual around each cell."""
        squares = np.einsum("a,abij,b->ij", _residual(rates), self._within, _residual(rates))
        freedom = widen(np.maximum(self._count - 1.0, 0), self._wrap)
        variance = widen(squares, self._wrap) / (freedom + 1e-9)
        return variance + 0.1 * np.median(variance[self._seen]) + 1e-12  # lest a flat place rule

    def _between_variance(self, rates: Values, noise: FloatArray) -> FloatArray:
        """The variance of a cell's mean residual: that of its noise, and of any source nearby."""
        left = np.tensordot(_residual(rates), self._means, 1)
        left = self._seen * (left - np.median(left[self._seen]))
        return noise / np.maximum(self._count, 1) + widen(left**2, self._wrap)


def _forward_deviations(maps: FloatArray, known: Mask) -> FloatArray:
    """Each frame less the mean of those after it (Arellano and Bover); zero if there are none.

    A mean over all frames would put later errors into the instruments, and overstate the loss by
    about 2 / frames.
    """
    sums, counts = (
        np.flip(np.cumsum(np.flip(each, -3), -3), -3) - each for each in (maps, 1.0 * known)
    )
    return known * (counts * maps - sums) / np.sqrt(np.maximum(counts * (counts + 1), 1))


def _regressed_out(maps: FloatArray, others: FloatArray, weight: FloatArray) -> FloatArray:
    """Each map less its weighted least-squares fit by the others."""
    gram, products = (np.einsum("aij,bij->ab", others * weight, each) for each in (others, maps))
    return maps - (weight > 0) * np.tensordot((np.linalg.pinv(gram) @ products).T, others, 1)


def _residual(rates: Values) -> FloatArray:
    """The weights of the terms in a budget's residual."""
    return np.array([1.0, -rates["loss"], -rates["mixing"], 0.0, 0.0])


def _within_limits(normal: FloatArray, target: FloatArray, rates: Values, fixed: Values) -> Values:
    """Solve the normal equations for each free rate in turn (projected Gauss–Seidel)."""
    rates = dict(rates)
    for _ in range(20):
        for i, name in enumerate(rates):
            if name not in fixed and normal[i, i] > 0:
                step = (target[i] - normal[i] @ list(rates.values())) / normal[i, i]
                rates[name] = float(np.clip(rates[name] + step, *_LIMITS[name]))
    return rates


def _terms(move: Move, wrap: Wrap) -> Map:
    """The terms of one step's budget, with x its two frames' mean; NaN unless all are known."""
    after, before, older = _smoothed([move.frame, move.carried, move.older], wrap)
    middle = (after + before) / 2
    bends = _second_differences(middle, wrap)
    change = (after - before) / move.steps + (move.numerical_mixing * bends).sum(axis=0)
    terms = np.array([change, -middle, sum(bends), -older, sum(_second_differences(older, wrap))])
    return np.where(np.isfinite(terms).all(axis=0), terms, np.nan)


def _modelled(move: Move, rates: Values, wrap: Wrap) -> Map:
    """The change that loss, mixing and interpolation make; the last two where ∇²x is known."""
    (middle,) = _smoothed([(move.frame + move.carried) / 2], wrap)
    mixed = (rates["mixing"] - move.numerical_mixing) * _second_differences(middle, wrap)
    lost = rates["loss"] * np.where(np.isnan(middle), move.frame, middle)
    return np.nan_to_num(mixed).sum(axis=0) - lost


def _smoothed(maps: Sequence[Map], wrap: Wrap) -> list[Map]:
    """Blur each map over about a cell, using only the cells that all of them have."""
    seen = np.isfinite(sum(maps))
    cover = blur(seen.astype("f4"), wrap=wrap)
    cover = np.where(cover > 0.9, cover, np.nan)
    return [blur(np.where(seen, each, 0), wrap=wrap) / cover for each in maps]


def _second_differences(field: Map, wrap: Wrap) -> Map:
    """(2, n₀, n₁): one along each axis."""
    bends = np.array([np.roll(field, 1, d) + np.roll(field, -1, d) - 2 * field for d in (0, 1)])
    for axis, wraps in enumerate(warp.each_axis(wrap)):
        if not wraps:  # where smoothing has mirrored the frame
            bends.swapaxes(1, 1 + axis)[:, [0, 1, -2, -1]] = np.nan
    return bends


def _time_mean(maps: FloatArray) -> FloatArray:
    """The mean over the third axis from the end; NaN where nothing is known."""
    count = np.isfinite(maps).sum(axis=-3)
    return np.nansum(maps, axis=-3) / np.where(count > 0, count, np.nan)


def _source_spectrum(left: FloatArray, wrap: Wrap) -> Values:
    """Fit a Gaussian spectrum to what residuals a few steps apart share in one place."""
    padding = [0 if wraps else 16 for wraps in warp.each_axis(wrap)]
    shape = tuple(np.add(left.shape[1:], padding).tolist())
    spectra = scipy.fft.rfft2(np.nan_to_num(left), shape).reshape(len(left), -1)
    modes, lag, seen = Modes.of(shape, (1.0, 1.0)), min(_NEAR, len(left) - 1), np.isfinite(left)
    pairs = max(np.count_nonzero(seen[: len(left) - lag] & seen[lag:]), 1)
    shared = (spectra[: len(left) - lag] * spectra[lag:].conj()).real.sum(axis=0) / pairs
    # Weighted so that the broadest modes, which a change of light has too, do not decide.
    weight = modes.weight * np.minimum(modes.radius / 0.3, 1) ** 2
    shapes = _SHAPES[max((min(left.shape[1:]) / 4) ** 2, 1) >= _SHAPES]  # that the window can show
    units = np.array([modes.spectrum(1.0, each * np.eye(2)) for each in shapes])
    products, sizes = units @ (weight * shared), units**2 @ weight
    best, square = int(np.argmax(products / np.sqrt(sizes))), np.nanmean(left**2)
    most = square / np.average(units[best], weights=modes.weight)  # were it all of the residuals
    level = max(min(products[best] / sizes[best], most), 1e-4 * square, 1e-12)
    return {
        "source_variance": float(level),
        "source_shape": shapes[best] * np.eye(2),
        "source_time": _source_time(np.array([_smoothed([each], wrap)[0] for each in left])),
    }


def _source_time(left: FloatArray) -> float:
    """Estimate τ, the time in which a random walk's variogram rises by half of its variance."""
    if len(left) <= _FAR:
        return _TIMES[1]
    first, near, far = (left[lag : len(left) - _FAR + lag] for lag in (0, _NEAR, _FAR))
    known = np.isfinite(first + near + far)
    rise = ((first - far) ** 2 - (first - near) ** 2)[known].sum() / (_FAR - _NEAR)
    level = (first * near)[known].sum()
    return float(np.clip(level / rise, *_TIMES)) if level > 0 and rise > 0 else _TIMES[1]
