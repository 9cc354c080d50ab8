"""The filter and smoother under clouds against the dense exact ones, on synthetic 16×16 movies.

Each cell is our error against the truth over the dense filter's, for the field and for the rate.
"""

import sys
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
SHAPE, SETTLED, SEEDS = (40, 16, 16), 5, (1, 2, 3)


def main() -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from dense import Dense, given, noise_cube
    from plumes import clouds

    def masks(seed: int) -> dict[str, Any]:
        return {
            "Scattered pixels": np.random.default_rng(seed).random(SHAPE) < 0.3,
            "New clouds each frame": clouds(SHAPE, life=0.1, seed=seed),
            "Clouds of some frames": clouds(SHAPE, life=2, seed=seed),
            "Standing clouds": clouds(SHAPE, life=30, seed=seed),
        }

    like, filtered, smoothed = noise_cube(SHAPE), [], []
    for name, (model, values) in SCENES.items():
        params = dict(zip(_NAMES[-len(values) :], values, strict=True))
        params |= _GROWTH if model == "conventional" else {}
        squares = np.zeros((4, 2, 2, 2))  # clouds, filter|smoother, ours|dense, field|rate
        for seed in SEEDS:
            truth = Dense(given(like, model, params), like).simulate(like, seed, 100)
            fit = given(truth.observed, model, params)
            dense = Dense(fit, like)
            for total, mask in zip(squares, masks(seed).values(), strict=True):
                cube = truth.observed.where(~mask)
                exact = dense.run(cube)
                pairs = ((fit.filter(cube), exact.filtered), (fit.smooth(cube), exact.smoothed))
                for i, j, k in np.ndindex(2, 2, 2):
                    variable = ("field", "rate")[k]
                    total[i, j, k] += (
                        (pairs[i][j][variable] - truth[variable])[SETTLED:] ** 2
                    ).sum()
        ratios = np.sqrt(squares[:, :, 0] / squares[:, :, 1])
        for i, rows in enumerate((filtered, smoothed)):
            rows.append([name, *(f"{field:.2f}, {rate:.2f}" for field, rate in ratios[:, i])])
    table(["Filter", *masks(0)], filtered)
    table(["Smoother", *masks(0)], smoothed)
