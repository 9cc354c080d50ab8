"""The transport model's sources, mixing and loss, from the budget of each step along the flow.

    (x − carried x) / δ  =  s − loss · x + mixing · ∇²x + c + noise

s belongs to the ground, so it drops out of how a cell's budget varies in time. A steady plume has
no such variation, and shows its mixing and loss only in the cells' means. Those count too, each as
far as its surroundings look free of sources.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from spde2.data.grid import FloatArray
from spde2.models.modes import Modes
from spde2.models.parameters import Values
from spde2.motion import warp
from spde2.numerics.arrays import Map, Mask, Wrap
from spde2.numerics.blur import blur, widen

_ROUNDS = 12
_BORNE = 0.05  # of the mean squared budget, typically
_CHANCE = 7.0  # two standard deviations, where a dozen cells share one number
_LIMITS = {"loss": (1e-4, 0.5), "mixing": (3e-3, 1.0)}
_SHAPES = np.geomspace(1, 256, 17)
# Steps. Neighbouring budgets share a frame's noise, so the nearest pair is two apart.
_NEAR, _FAR = 2, 6
_TIMES = (4.0, 60.0)  # steps; the frames of a fit are too few to show a slower change
_LEAST_SOURCE = 1e-4  # of the budgets' variance


@dataclass(frozen=True)
class Move:
    """From one frame with data to the next. Maps are NaN where they are not known."""

    frame: Map
    carried: Map  # the earlier frame, by linear interpolation
    older: Map  # the one before that, likewise
    origin: warp.Points
    steps: float
    index: int  # of the later frame


@dataclass(frozen=True)
class Budget:
    values: Values  # in cells and steps
    explained: list[Map]  # for each move, the change that the sources, mixing and loss account for


def balance(moves: Sequence[Move], fixed: Values, wrap: Wrap, winds: bool) -> Budget:
    """Those of `fixed` that are a budget's are held."""
    terms = np.array([_terms(move, wrap) for move in moves], float).swapaxes(0, 1)
    rates = _rates(terms, fixed, wrap, winds)
    made = np.array([_made(move, rates, wrap) for move in moves])
    left = np.array([(move.frame - move.carried) / move.steps for move in moves]) - made
    explained = (made + np.nan_to_num(_mean(left))).astype("f4")
    values = rates | _source(left - np.nanmedian(_mean(left)), wrap)
    return Budget(values, [move.steps * each for move, each in zip(moves, explained, strict=True)])


def _smoothed(maps: Sequence[Map], wrap: Wrap) -> list[Map]:
    """Over about a cell, and over those cells alone that all of them have."""
    seen = np.isfinite(sum(maps))
    cover = blur(seen.astype("f4"), wrap=wrap)
    cover = np.where(cover > 0.9, cover, np.nan)
    return [blur(np.where(seen, each, 0), wrap=wrap) / cover for each in maps]


def _bends(field: Map, wrap: Wrap) -> Map:
    """The second difference along each axis."""
    bends = np.array([np.roll(field, 1, d) + np.roll(field, -1, d) - 2 * field for d in (0, 1)])
    for axis, wraps in enumerate(warp.each_axis(wrap)):
        if not wraps:  # where smoothing has mirrored the frame
            bends.swapaxes(1, 1 + axis)[:, [0, 1, -2, -1]] = np.nan
    return bends


def _terms(move: Move, wrap: Wrap) -> Map:
    """The change, −x and ∇²x of the two frames' mean, the same two of the older frame, and what
    interpolation took from the change."""
    after, before, older = _smoothed([move.frame, move.carried, move.older], wrap)
    middle, fraction = (after + before) / 2, move.origin % 1
    bends = _bends(middle, wrap)
    blurred = (fraction * (1 - fraction) / 2 * bends).sum(axis=0) / move.steps
    change = (after - before) / move.steps + blurred
    terms = np.array([change, -middle, sum(bends), -older, sum(_bends(older, wrap)), blurred])
    return np.where(np.isfinite(terms).all(axis=0), terms, np.nan)


def _made(move: Move, rates: Values, wrap: Wrap) -> Map:
    """The change that loss, mixing and interpolation make; the last two where ∇²x is known."""
    (middle,), fraction = _smoothed([(move.frame + move.carried) / 2], wrap), move.origin % 1
    mixing = rates["mixing"] - fraction * (1 - fraction) / (2 * move.steps)
    mixed = np.nan_to_num(mixing * _bends(middle, wrap)).sum(axis=0)
    return mixed - rates["loss"] * np.where(np.isnan(middle), move.frame, middle)


def _mean(maps: FloatArray) -> FloatArray:
    """Over time, the third axis from the end; NaN where nothing is known."""
    count = np.isfinite(maps).sum(axis=-3)
    return np.nansum(maps, axis=-3) / np.where(count > 0, count, np.nan)


def _rates(terms: FloatArray, fixed: Values, wrap: Wrap, winds: bool) -> Values:
    """Loss and mixing, within and between cells, reweighted by the local misfit.

    Noise in ∇²x would bias least squares, so the older frame's terms are the instruments. An
    error δv of the flow puts δv·∇x into all of them. Without `winds` it is regressed out first.
    """
    count = np.isfinite(terms[0]).sum(axis=0)
    seen = (count > 0).astype(float)
    rates = {name: fixed.get(name, limits[0]) for name, limits in _LIMITS.items()}
    if not seen.any():
        return rates
    means = np.nan_to_num(_mean(terms[:5]))
    apart = np.nan_to_num(terms[:5] - means[:, None])
    slopes = np.nan_to_num(np.gradient(_mean(terms[1])))[: 0 if winds else 2]
    for t in range(apart.shape[1]):
        apart[:, t] = _less(apart[:, t], slopes, np.isfinite(terms[0, t]))
    steady = np.array([seen, *slopes])
    within = np.einsum("atij,btij->abij", apart, apart)
    known = np.isfinite(terms[0])
    ahead, behind = (
        _less_later(apart[:3], known),
        _less_later(apart[3:, ::-1], known[::-1])[:, ::-1],
    )
    within[3:, :3] = np.einsum("atij,btij->abij", behind, ahead)
    for _ in range(_ROUNDS):
        sides = np.array([1.0, *(-rate for rate in rates.values()), 0.0, 0.0])
        squares = np.einsum("a,abij,b->ij", sides, within, sides)
        variance = widen(squares, wrap) / (widen(np.maximum(count - 1.0, 0), wrap) + 1e-9)
        variance += 0.1 * np.median(variance[count > 0]) + 1e-12
        left = np.tensordot(sides, means, 1)
        left = seen * (left - np.median(left[count > 0]))
        weight = seen / (variance / np.maximum(count, 1) + widen(left**2, wrap))
        centred = _less(means, steady, weight)
        gram = (within / variance).sum(axis=(2, 3))
        gram += np.einsum("aij,bij,ij->ab", centred, centred, weight)
        # Chance alone gives the instruments this much, and should not make up a rate.
        chance = np.diag(gram)[1:3] * _CHANCE / np.sqrt(count.sum())
        normal = gram[3:, 1:3] + np.diag(chance)
        for _ in range(20):  # each in turn, within its limits
            for i, name in enumerate(rates):
                if name not in fixed and normal[i, i] > 0:
                    step = (gram[3 + i, 0] - normal[i] @ list(rates.values())) / normal[i, i]
                    rates[name] = float(np.clip(rates[name] + step, *_LIMITS[name]))

    def misfit(mixing: float) -> float:
        left = means[0] - rates["loss"] * means[1] - mixing * means[2]
        left = seen * (left - np.median(left[count > 0]))
        return float(
            np.log(variance / np.maximum(count, 1) + widen(left**2, wrap))[count > 0].mean()
        )

    # Speckle that comes and goes looks like fast mixing, which the speckle that stays could only
    # withstand with a source in every cell. So no more is taken than the cells' means bear.
    if "mixing" not in fixed:
        tried = np.geomspace(rates["mixing"], _LIMITS["mixing"][0], _ROUNDS)
        misfits = np.array([misfit(each) for each in tried])
        rates["mixing"] = float(tried[misfits < misfits.min() + _BORNE][0])
    return rates


def _less_later(maps: FloatArray, known: Mask) -> FloatArray:
    """Each frame less the mean of those after it; zero if there are none.

    A mean over all frames would put later errors into the instruments, and overstate the loss by
    about 2 / frames.
    """
    sums, counts = (
        np.flip(np.cumsum(np.flip(each, -3), -3), -3) - each for each in (maps, 1.0 * known)
    )
    return known * (counts * maps - sums) / np.sqrt(np.maximum(counts * (counts + 1), 1))


def _less(maps: FloatArray, others: FloatArray, weight: FloatArray) -> FloatArray:
    """Each map less its weighted least-squares fit by the others."""
    gram, products = (np.einsum("aij,bij->ab", others * weight, each) for each in (others, maps))
    return maps - (weight > 0) * np.tensordot((np.linalg.pinv(gram) @ products).T, others, 1)


def _source(left: FloatArray, wrap: Wrap) -> Values:
    """The spectrum of what budgets a few steps apart share in one place."""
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
    most = square / np.average(units[best], weights=modes.weight)  # were it all of the budgets
    level = max(min(products[best] / sizes[best], most), _LEAST_SOURCE * square, 1e-12)
    return {
        "source_variance": float(level),
        "source_shape": shapes[best] * np.eye(2),
        "source_time": _time(np.array([_smoothed([each], wrap)[0] for each in left])),
    }


def _time(left: FloatArray) -> float:
    """τ. A random walk's variogram rises by half of its variance in that time."""
    if len(left) <= _FAR:
        return _TIMES[1]
    first, near, far = (left[lag : len(left) - _FAR + lag] for lag in (0, _NEAR, _FAR))
    known = np.isfinite(first + near + far)
    rise = ((first - far) ** 2 - (first - near) ** 2)[known].sum() / (_FAR - _NEAR)
    level = (first * near)[known].sum()
    return float(np.clip(level / rise, *_TIMES)) if level > 0 and rise > 0 else _TIMES[1]
