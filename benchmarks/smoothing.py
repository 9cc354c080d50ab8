"""The CPU that exact smoothing and fitting take on a window of synthetic waves, and error bars.

F is one single-threaded float64 `scipy.fft.rfft2` of the cube.
"""

import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks.speed import apart, fft_time
from benchmarks.tables import table

import spde2
from spde2.data.grid import Grid
from spde2.filters.engines import engine_of
from spde2.filters.posterior import torus
from spde2.models.spectral import START
from spde2.numerics.completion import Completion
from spde2.numerics.prior import Noise
from spde2.support import threads

SHAPE = (50, 48, 48)
LARGER = {"Ten times the frames": (500, 48, 48), "Ten times the pixels": (50, 152, 152)}
_MEMBERS = 10
_STEPS = 50  # of the solver, to time one


def cpu(work: Callable[[], Any]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def solver_step(fit: spde2.Fit, cube: Any) -> float:
    grid, dts = Grid.of(cube), np.append(START, np.ones(len(cube) - 1))
    prior = engine_of(fit.fitted).prior(torus.around(fit.fitted, grid, dts), grid, dts)
    white = fit.params["obs_variance"] / fit.fitted.scales.field**2
    completion = Completion(prior, Noise(np.where(cube.notnull(), white, np.inf)))
    solve = partial(completion.filled, cube.values, lambda gains: len(gains) >= _STEPS)
    return min(cpu(solve) for _ in range(3)) / _STEPS


def main() -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    apart(measure)  # since it keeps to one thread
    error_bars()


def error_bars() -> None:
    """An area mean's stated error over its true one, pooled over frames and seeds."""
    from plumes import clouds
    from windows import Waves

    squares: dict[str, Any] = defaultdict(float)
    for seed in range(3):
        truth = Waves(side=128).movie(SHAPE, seed)
        cube = truth.observed.where(~clouds(SHAPE, size=4, seed=seed))
        fit = spde2.fit(cube)
        for name, draws in (
            ("`second_order`, exact", fit.draw(cube, _MEMBERS)),
            ("`second_order`, streaming", fit.draw(cube, _MEMBERS, method="streaming")),
            ("`transport`", spde2.fit(cube, "transport").draw(cube, _MEMBERS)),
        ):
            errors = (draws - truth).to_dataarray().values
            means = np.concatenate([errors[..., :n, :n].mean(axis=(-2, -1)) for n in (48, 16)])
            stated = means.var(axis=1, ddof=1) * (1 + 1 / _MEMBERS)
            squares[name] += np.sum([stated, means.mean(axis=1) ** 2], axis=-1)
    rows = [[name, *np.sqrt(stated / true)] for name, (stated, true) in squares.items()]
    table(
        ["Stated over true", "The window's field", "Its rate", "A corner's field", "Its rate"], rows
    )


def measure() -> None:
    from plumes import clouds
    from windows import Waves

    threads.limit(1)
    waves, rows = Waves(side=256), []
    cases = {"Clear": (SHAPE, 0), "Moving clouds": (SHAPE, 2), "Standing clouds": (SHAPE, 1000)}
    for name, (shape, life) in (cases | {k: (shape, 2) for k, shape in LARGER.items()}).items():
        cube = waves.movie(shape).observed
        cube = cube.where(~clouds(shape, size=4, life=life)) if life else cube
        fit, unit = waves.given(cube), fft_time(cube.values)
        step, smooth = solver_step(fit, cube), cpu(partial(fit.smooth, cube))
        streaming = cpu(partial(fit.smooth, cube, method="streaming"))
        fitting = cpu(partial(spde2.fit, cube, periodic=False, noise="uniform"))
        rows.append([name, fitting, smooth, f"{smooth / unit:.0f}", step / unit, streaming])
    table(["48×48×50", "Fit, s", "`smooth`, s", "F", "A solver's step, F", "Streaming, s"], rows)
