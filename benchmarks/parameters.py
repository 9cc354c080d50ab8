"""The bias and the scatter of fitted parameters, on windows of a larger synthetic field."""

import numpy as np
from benchmarks.suites import MEDIA
from benchmarks.tables import table

import spde2
from plumes import clouds

SHAPE, SEEDS = (50, 48, 48), range(6)
NAMES = ("damping", "diffusion", "forcing_shape")


def main() -> None:
    rows = []
    for label, medium in MEDIA.items():
        cubes = (
            medium.movie(SHAPE, s).observed.where(~clouds(SHAPE, size=4, seed=s)) for s in SEEDS
        )
        fits, cells = [spde2.fit(cube, periodic=False, noise="uniform") for cube in cubes], []
        for name in NAMES:
            errors = np.array([np.ravel(fit.params[name])[0] for fit in fits]) - medium.params[name]
            stated = [np.ravel(fit.stderr.get(name, np.nan))[0] for fit in fits]
            relative, z = errors / medium.params[name], np.sqrt(np.mean((errors / stated) ** 2))
            cells.append(f"{relative.mean():+.0%} ± {relative.std(ddof=1):.0%}; {z:.1f}")
        rows.append([label, *cells])
    table(["Error; RMS over the stated error", "γ", "Σ", "Φ"], rows)
