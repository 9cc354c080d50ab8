"""Where the search for a medium starts: at a quick fit of the even one."""

from dataclasses import dataclass, replace

import numpy as np

from spde2.data.grid import FloatArray, Grid
from spde2.fitting.draft import Draft
from spde2.fitting.estimate import Estimator
from spde2.fitting.survey import Spectra
from spde2.fitting.training import Training
from spde2.models.fitted import Climate
from spde2.models.parameters import Coding, Values

# Of the scene's spread. In cleaner frames the likelihood is ruled by the shortest and faintest
# waves, of which a grid's model is least true. So noise is added up to this, for the fit alone.
_LEAST_NOISE = 0.15
_RESOLVED = 0.02  # of the added variance: the least noise of the data's own that can then be told
_LOPSIDED = 1.3  # the fastest direction's speed over the slowest's


@dataclass(frozen=True)
class Start:
    coding: Coding
    theta: FloatArray
    directions: FloatArray  # in θ, as rows: those to keep to at first
    climate: Climate
    dither: float  # the variance of the noise to add, in the draft's scale

    @classmethod
    def of(cls, draft: Draft) -> "Start":
        problem, training = draft.problem, _moving(draft.training)
        surveyed = Spectra.of(draft.known, training, exact=False).survey()[0].noise
        dither = max(_LEAST_NOISE**2 - problem.fixed.get("obs_variance", surveyed), 0.0)
        fixed = {k: v + dither if k == "obs_variance" else v for k, v in problem.fixed.items()}
        noisier = replace(draft, problem=replace(problem, fixed=fixed))
        found = Estimator(replace(noisier, training=dithered(training, dither))).run()
        least = max(_RESOLVED * dither, 1e-10)
        free = tuple(
            replace(p, limits=(least, p.limits[1])) if p.name == "obs_variance" else p
            for p in problem.coding.free
        )
        coding = replace(problem.coding, free=free)
        values = found.values | {"obs_variance": found.values["obs_variance"] - dither}
        # The search is in the damping's logarithm, and could not leave zero.
        values["damping"] = max(values["damping"], 0.1 / float(training.dts[1:].sum()))
        theta, directions = _isotropic(coding, values, training.grid)
        return cls(coding, theta, directions, _without_floor(found.climate), dither)


def dithered(training: Training, variance: float) -> Training:
    """With more noise in its standardised values, the same each time."""
    white = np.random.default_rng([0, 0, 1]).standard_normal(training.values.shape)
    relative = 1.0 if training.relative is None else training.relative
    return replace(training, values=training.values + np.sqrt(variance) * relative * white)


def _moving(training: Training) -> Training:
    """Less each pixel's mean. Sensors' offsets would pass for waves that have no speed."""
    counts = np.maximum(np.isfinite(training.values).sum(axis=0), 1)
    return replace(training, values=training.values - np.nansum(training.values, axis=0) / counts)


def _without_floor(climate: Climate) -> Climate:
    """A survey gives short waves a least variance, which would ring on where damping is weak."""
    variance = np.array(climate.variance)
    return Climate(climate.wavenumber, (variance - 0.99 * variance.min()).tolist())


def _isotropic(coding: Coding, values: Values, grid: Grid) -> tuple[FloatArray, FloatArray]:
    """θ for waves that are alike in all directions, and the directions in θ that keep them so.

    From few sources, a speed that changes with the direction looks like one that changes with the
    place. So the map has the first say, unless the even fit is more lopsided than it could explain.
    """
    cells, everyway = np.outer(grid.spacing, grid.spacing), np.eye(len(coding.owners))
    squares = np.linalg.eigvalsh(np.array(values["diffusion"]) * cells)
    if squares[-1] > _LOPSIDED**2 * squares[0]:
        return coding.encode(values), everyway
    alike = {"diffusion": np.diag(squares.mean() / np.diag(cells)), "advection": 0 * squares}
    size = (coding.owners == "diffusion") & coding.logarithms
    others = everyway[~np.isin(coding.owners, list(alike))]
    return coding.encode(values | alike), np.vstack([others, *[size] * int(size.any())])
