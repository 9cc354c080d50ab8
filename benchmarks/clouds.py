"""The filter and smoother under clouds against the dense exact ones, on synthetic 16×16 movies.

Each cell is our error against the truth over the dense filter's, for the field and for the rate.
The first scenes are periodic. The windows are cut from a larger field.
"""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from benchmarks.tables import table

_NAMES = (
    "damping",
    "decay",
    "diffusion",
    "advection",
    "forcing_variance",
    "forcing_shape",
    "obs_variance",
)
_GROWTH = {"growth_variance": 0.03, "growth_shape": 4}
SCENES = {
    "Waves": ("second_order", (0.1, 0.02, 0.3, 0, 0.3, 2, 0.1)),
    "Slow waves": ("second_order", (0.1, 0.005, 0.04, 0, 0.02, 4, 0.1)),
    "Rough, drifting": ("second_order", (1, 0.1, 0.6, [0.3, 0], 1, 0.5, 0.05)),
    "Smooth, almost no noise": ("second_order", (0.4, 0.05, 0.5, [0.1, -0.1], 1, 4, 0.002)),
    "`conventional`": ("conventional", (0.1, 0.2, [0.5, 0], 0.3, 2, 0.05)),
}
WINDOWS = {
    "A window on waves": {},
    "A window on a slow field": {"speed": 0.3, "damping": 0.3, "decay": 0.01},
}
SHAPE, SETTLED, SEEDS = (40, 16, 16), 5, (1, 2, 3)


def masks(shape: tuple[int, ...], seed: int) -> dict[str, Any]:
    from plumes import clouds

    return {
        "Clear": np.zeros(shape, bool),
        "Scattered pixels": np.random.default_rng(seed).random(shape) < 0.3,
        "Clouds of some frames": clouds(shape, life=2, seed=seed),
        "Standing clouds": clouds(shape, life=30, seed=seed),
    }


def squares(ours: Any, dense: Any, truth: Any, frames: slice) -> Any:
    """(ours | dense, field | rate): the summed squares of the errors."""
    return [
        [float(((each[name] - truth[name])[frames] ** 2).sum()) for name in ("field", "rate")]
        for each in (ours, dense)
    ]


def periodic(model: str, values: tuple[Any, ...], seed: int) -> Iterator[Any]:
    """`squares` of the filter and of the smoother, for each mask."""
    from dense import Dense, given, noise_cube

    like, params = noise_cube(SHAPE), dict(zip(_NAMES[-len(values) :], values, strict=True))
    params |= _GROWTH if model == "conventional" else {}
    truth = Dense(given(like, model, params), like).simulate(like, seed, 100)
    fit, settled = given(truth.observed, model, params), slice(SETTLED, None)
    for mask in masks(SHAPE, seed).values():
        cube = truth.observed.where(~mask)
        exact = Dense(fit, like).run(cube)
        yield [
            squares(fit.filter(cube), exact.filtered, truth, settled),
            squares(fit.smooth(cube), exact.smoothed, truth, settled),
        ]


def window(medium: dict[str, float], seed: int) -> Iterator[Any]:
    """Likewise. The filter is judged at the last frame, where the dense smoother is the filter."""
    from windows import Exact, Waves

    waves, shape = Waves(**medium), (SHAPE[0] // 2, *SHAPE[1:])
    truth = waves.movie(shape, seed)
    for mask in masks(shape, seed).values():
        cube = truth.observed.where(~mask)
        fit, exact = waves.given(cube), Exact(waves, cube).states
        yield [
            squares(fit.filter(cube), exact, truth, slice(-1, None)),
            squares(fit.smooth(cube), exact, truth, slice(None)),
        ]


def main() -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    cases = {name: partial(periodic, *scene) for name, scene in SCENES.items()}
    cases |= {name: partial(window, medium) for name, medium in WINDOWS.items()}
    totals = {name: np.sum([list(case(s)) for s in SEEDS], axis=0) for name, case in cases.items()}
    for i, title in enumerate(("Filter", "Smoother")):
        ratios = {name: np.sqrt(total[:, i, 0] / total[:, i, 1]) for name, total in totals.items()}
        rows = [[name, *(f"{a:.2f}, {b:.2f}" for a, b in each)] for name, each in ratios.items()]
        table([title, *masks(SHAPE, 0)], rows)
