"""Fitting the transport model by the moments of its increments along the flow.

An increment d is a frame less the one before it, carried along. Its variogram has a nugget, which
is noise, and a rise, which is the field's own change, the jitter J:

    ½E[(d(s) − d(s + h))²]  =  2R + J (1 − ρ(h))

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
from spde2.fitting.likelihood import Problem
from spde2.fitting.training import Training
from spde2.fitting.transport.tuning import TUNING
from spde2.models.modes import Modes
from spde2.models.parameters import Values
from spde2.models.spectral import START
from spde2.motion import warp
from spde2.motion.flow import FlowReader
from spde2.motion.wind import Wind
from spde2.numerics.arrays import Indices, Map, Wrap
from spde2.numerics.blur import blur
from spde2.sources import budget
from spde2.sources.budget import Move
from spde2.sources.standing import stands

_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])
_SHAPES = np.geomspace(0.5, 64, 15)
_LEAST_SHARE = 0.01  # of the increments' variance, for the noise and for the jitter
_TOO_SPARSE = (
    "no two frames in a row show change in the same place: fit a denser stretch, "
    "or use second_order"
)


@dataclass(frozen=True)
class _Variogram:
    """The increments' variogram at `lags`, for a typical place."""

    lags: Indices
    values: FloatArray
    steps: float  # between frames with data
    noises: float


class _Increment(NamedTuple):
    change: Map
    steps: float  # that it spans
    noises: float  # how many times R it holds: interpolation keeps only a part of the earlier one


def estimate(problem: Problem, training: Training) -> Values:
    """Every parameter of the model, in cells and steps."""
    values, options = _assumed() | problem.fixed, problem.model.options
    if not problem.coding.free:
        return values
    wrap, explained = options.wraps(training.grid.dims), None
    steps = list(moves(training, values, wrap))
    if not any(np.isfinite(move.frame + move.carried).any() for move in steps):
        raise Spde2Error(_TOO_SPARSE)
    if options.sources and "standing" not in values:
        values |= {"standing": float(stands(steps, wrap))}
        steps = list(moves(training, values, wrap)) if values["standing"] else steps
    if options.sources:
        found = budget.balance(steps, problem.fixed, wrap, WINDS[0] in training.cube.coords)
        values, explained = values | found.values | problem.fixed, found.explained
    variogram = _variogram(_increments(steps, explained))
    return _matched(variogram, values["smoothness"], options.sources) | values


def _assumed() -> Values:
    """The parameters that no frame has a say in, in cells and steps."""
    tuned = ("flow_length", "flow_memory", "damping", "viscosity", "smoothness")
    negligible = {"mixing": 0.003, "diffusion": 1e-4 * np.eye(2), "decay": 1e-5}
    white = {"coloured_variance": 0.0, "coloured_shape": np.eye(2)}
    return {name: getattr(TUNING, name) for name in tuned} | negligible | white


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


def _increments(steps: Sequence[Move], explained: Sequence[Map] | None) -> Iterator[_Increment]:
    for i, move in enumerate(steps):
        change = move.frame - move.carried - (0 if explained is None else explained[i])
        kept = np.prod(1 - 2 * (move.origin % 1) * (1 - move.origin % 1), axis=0).mean()
        yield _Increment(change, move.steps, 1 + float(kept))


def _variogram(increments: Iterator[_Increment]) -> _Variogram:
    """Each place counts alike, however much it changes: squares are divided by their local mean."""
    sums, logs, spans = np.zeros((2, len(_LAGS))), [], []
    for change, steps, noises in increments:
        seen = np.isfinite(change)
        squares, counts = np.where(seen, change, 0) ** 2, seen.astype(change.dtype)
        if not squares.any():
            continue
        floor = 1e-3 * squares.sum() / counts.sum()
        for hole in (1, 2, 4, 8):
            squares, counts = blur(squares, hole), blur(counts, hole)
        level = squares / (counts + 1e-9) + floor
        changing = seen & (level > 2 * floor)
        logs.append(np.log(level[changing]))
        spans.append((steps, noises))
        maps = np.array([np.where(changing, change, np.nan), level])
        for (i, lag), (d, local) in product(enumerate(_LAGS), (maps, maps.swapaxes(1, 2))):
            terms = (d[lag:] - d[:-lag]) ** 2 / (local[lag:] + local[:-lag])
            sums[:, i] += np.nansum(terms), np.isfinite(terms).sum()
    known = sums[1] > 0.25 * sums[1, 0]
    if not known.any():
        raise Spde2Error(_TOO_SPARSE)
    values = np.exp(np.concatenate(logs).mean()) * sums[0, known] / sums[1, known]
    return _Variogram(_LAGS[known], values, *np.median(spans, axis=0).tolist())


def _matched(found: _Variogram, smoothness: float, sources: bool) -> Values:
    """The noise, jitter and forcing whose variogram are nearest, in relative terms."""
    modes = Modes.of((128, 128), (1.0, 1.0), True, None)

    def covariance(shape: float) -> FloatArray:
        spectrum = modes.spectrum(1.0, shape * np.eye(2), smoothness)
        return np.asarray(scipy.fft.irfft2(spectrum.reshape(128, -1))[0])

    def solved(shape: float) -> tuple[float, float, FloatArray]:
        each = covariance(shape)
        design = np.array([np.ones(len(found.lags)), each[0] - each[found.lags]]) / found.values
        levels, misfit = scipy.optimize.nnls(design.T, np.ones(len(found.lags)))
        return misfit, shape, levels

    _, shape, (nugget, density) = min(map(solved, _SHAPES), key=lambda found: found[0])
    unit, sill = covariance(shape)[0], found.values.max()
    jitter = max(density * unit, _LEAST_SHARE * sill) / found.steps
    forcing = (_LEAST_SHARE if sources else TUNING.growth_forcing) * jitter
    return {
        "obs_variance": max(nugget / found.noises, _LEAST_SHARE * found.values[0]),
        "jitter_variance": jitter / unit,
        "jitter_shape": shape * np.eye(2),
        "forcing_variance": forcing / covariance(TUNING.growth_shape)[0],
        "forcing_shape": TUNING.growth_shape * np.eye(2),
    }
