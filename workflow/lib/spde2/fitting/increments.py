"""Fitting the transport model by the moments of its increments along the flow.

An increment d is a frame less the one before it, carried along. Its variogram has a nugget, which
is noise, and a rise, which is the field's own change. What two increments in a row share is growth:

    ½E[(d(s) − d(s + h))²]                      =  2R + (J + G) (1 − ρ(h))
    ½E[(d(s) − d(s + h)) (d′(s) − d′(s + h))]   =  −R + G (1 − ρ′(h))

Nothing is searched for. The filter adjusts these levels place by place as it runs, and forecasts
learn from their own errors how long each scale lasts. What `budget` puts down to sources is
taken out of the increments first.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize

from spde2.data.grid import WINDS, FloatArray
from spde2.errors import Spde2Error
from spde2.fitting import budget
from spde2.fitting.budget import Move
from spde2.fitting.estimate import Estimate, Estimator
from spde2.fitting.standing import stands
from spde2.fitting.training import Training
from spde2.models.modes import Modes
from spde2.models.parameters import Values
from spde2.models.spectral import START
from spde2.motion import warp
from spde2.motion.flow import FlowReader
from spde2.motion.wind import Wind
from spde2.numerics.arrays import Indices, Map, Wrap
from spde2.numerics.blur import blur

# In cells and steps, and the same for every scene: halving or doubling one hardly moves a score.
_USUAL: Values = {
    "flow_length": 4.0,
    "flow_memory": 4.0,
    "mixing": 0.003,
    "viscosity": 0.3,
    "damping": 0.1,
    "diffusion": 1e-4 * np.eye(2),
    "decay": 1e-5,
    "smoothness": 0.5,
    "coloured_variance": 0.0,
    "coloured_shape": np.eye(2),
}
_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])
_SHAPES = np.geomspace(0.5, 64, 15)
_GROWTH_SHAPE = 12.0
_LEAST_GROWTH = 0.2  # its forcing over the jitter, so that it can mark a source that comes later
_RENEWED = 0.1
_LEAST_SHARE = 0.01  # of the increments' variance, for the noise and for the jitter
_TOO_SPARSE = (
    "no two frames in a row show change in the same place: fit a denser stretch, "
    "or use second_order"
)


@dataclass(frozen=True)
class _Variograms:
    """At `lags`, per step, for a place of the typical liveliness."""

    lags: Indices
    own: FloatArray
    shared: FloatArray  # by two increments in a row
    steps: float  # between frames with data
    noises: float


class _Increment(NamedTuple):
    change: Map
    before: Map  # the last one, carried to the same place
    steps: float  # that it spans
    noises: float  # how many times R it holds: interpolation keeps only a part of the earlier one


def estimate(estimator: Estimator) -> Estimate:
    problem = estimator.problem
    climate = estimator.first_look()[1]
    values = _USUAL | problem.fixed
    if problem.coding.free:
        options = problem.model.options
        wrap = options.wraps(estimator.training.grid.dims)
        steps = list(moves(estimator.training, values, wrap))
        if not any(np.isfinite(move.frame + move.carried).any() for move in steps):
            raise Spde2Error(_TOO_SPARSE)
        explained = None
        if options.sources and "standing" not in values:
            values |= {"standing": float(stands(steps, wrap))}
            steps = list(moves(estimator.training, values, wrap)) if values["standing"] else steps
        if options.sources:
            found = budget.balance(
                steps, problem.fixed, wrap, WINDS[0] in estimator.training.cube.coords
            )
            values, explained = values | found.values | problem.fixed, found.explained
        variograms = _variograms(_increments(steps, explained, wrap))
        values = _matched(variograms, values["smoothness"], options.sources) | values
    message = "estimated by moments, without a search" if problem.coding.free else "given"
    info = {"iterations": 0, "objective": "variogram", "optimizer": "moments", "message": message}
    return Estimate(values, {}, climate, True, info)


def moves(training: Training, values: Values, wrap: Wrap) -> Iterator[Move]:
    """Each frame with data beside the one before it, carried along the flow."""
    shape, wind = training.grid.shape, Wind(training.cube, training.scales.step)
    reader = FlowReader.of(shape, wrap, values)
    flow = reader.unknown("f4", wind.guessed)
    last = older = np.full(shape, np.nan, "f4")
    elapsed = 0.0
    for t, dt in enumerate(training.dts):
        elapsed += dt
        if not training.counts[t]:
            continue
        frame, time = training.values[t].astype("f4"), training.times[t]
        if wind.given:
            velocity = wind.at(time).astype("f4")
        else:
            flow = reader.update(reader.predict(flow, elapsed, wind.guess(time)), frame, elapsed)
            velocity = reader.on_cells(flow.velocity)
        if elapsed != START:
            origin = warp.origins(velocity, elapsed, wrap)
            last, older = warp.carried(last, origin, wrap), warp.carried(older, origin, wrap)
            yield Move(frame, last, older, origin, elapsed, t)
            older = last
        last, elapsed = frame, 0.0


def _increments(
    steps: Sequence[Move], explained: Sequence[Map] | None, wrap: Wrap
) -> Iterator[_Increment]:
    change = np.full_like(steps[0].frame, np.nan)
    for i, move in enumerate(steps):
        before = warp.carried(change, move.origin, wrap)
        change = move.frame - move.carried - (0 if explained is None else explained[i])
        kept = np.prod(1 - 2 * (move.origin % 1) * (1 - move.origin % 1), axis=0).mean()
        yield _Increment(change, before, move.steps, 1 + float(kept))


def _variograms(pairs: Iterator[_Increment]) -> _Variograms:
    """Each place counts alike, however lively: products are divided by its mean square."""
    sums, logs, spans = np.zeros((2, 2, len(_LAGS))), [], []
    for change, before, steps, noises in pairs:
        seen = np.isfinite(change)
        squares, counts = np.where(seen, change, 0) ** 2, seen.astype(change.dtype)
        if not squares.any():
            continue
        floor = 1e-3 * squares.sum() / counts.sum()
        for hole in (1, 2, 4, 8):
            squares, counts = blur(squares, hole), blur(counts, hole)
        level = squares / (counts + 1e-9) + floor
        lively = seen & (level > 2 * floor)
        logs.append(np.log(level[lively]))
        spans.append((steps, noises))
        maps = np.array([np.where(lively, change, np.nan), before, level])
        for (i, lag), turned in product(enumerate(_LAGS), (maps, maps.swapaxes(1, 2))):
            here, there = turned[:, lag:], turned[:, :-lag]
            apart = here[:2] - there[:2]
            terms = apart[0] * apart / (here[2] + there[2])
            sums[:, :, i] += np.nansum(terms, (1, 2)), np.isfinite(terms).sum((1, 2))
    known = sums[1, 0] > 0.25 * sums[1, 0, 0]
    if not known.any():
        raise Spde2Error(_TOO_SPARSE)
    own, shared = np.exp(np.concatenate(logs).mean()) * sums[0] / np.maximum(sums[1], 1)
    return _Variograms(_LAGS[known], own[known], shared[known], *np.median(spans, axis=0).tolist())


def _matched(found: _Variograms, smoothness: float, sources: bool) -> Values:
    """The noise, jitter and forcing whose variograms are nearest, in relative terms."""
    modes = Modes.of((128, 128), (1.0, 1.0), True, None)

    def covariance(shape: float) -> FloatArray:
        spectrum = modes.spectrum(1.0, shape * np.eye(2), smoothness)
        return np.asarray(scipy.fft.irfft2(spectrum.reshape(128, -1))[0])

    def solved(shape: float) -> tuple[float, float, FloatArray]:
        each = covariance(shape)
        design = np.array([np.ones(len(found.lags)), each[0] - each[found.lags]]) / found.own
        levels, misfit = scipy.optimize.nnls(design.T, np.ones(len(found.lags)))
        return misfit, shape, levels

    _, shape, (nugget, density) = min(map(solved, _SHAPES), key=lambda found: found[0])
    unit, sill = covariance(shape)[0], found.own.max()
    jitter = max(density * unit, _LEAST_SHARE * sill) / found.steps
    growth = (found.shared[len(found.lags) // 2 :].mean() - found.shared[0]) / found.steps**2
    forcing = max(_RENEWED * growth, (_LEAST_SHARE if sources else _LEAST_GROWTH) * jitter)
    return {
        "obs_variance": max(nugget / found.noises, _LEAST_SHARE * found.own[0]),
        "jitter_variance": jitter / unit,
        "jitter_shape": shape * np.eye(2),
        "forcing_variance": forcing / covariance(_GROWTH_SHAPE)[0],
        "forcing_shape": _GROWTH_SHAPE * np.eye(2),
    }
