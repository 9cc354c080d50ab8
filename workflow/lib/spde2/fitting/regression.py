"""The covariates' coefficients, by generalised least squares with the model's own whitening W.

    b ← b + argmin ‖W (y − X b − c − X δ)‖²  over δ and a constant c

Plain least squares would take a plume that lies over land for an effect of land. W is the filter's
standardised innovations or, for a field that moves, its increments along the flow. Neither is quite
white on measured data, so a standard error is the largest of three: the model's, and the sandwich
estimates with runs of frames, and with blocks of pixels, as clusters.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from spde2.data.covariates import Covariates, Fields
from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.fitting import filling
from spde2.fitting.likelihood import Problem, WeightedLikelihood
from spde2.fitting.training import Training
from spde2.fitting.transport import increments
from spde2.models.fitted import Fitted
from spde2.models.parameters import Coding, to_cells
from spde2.models.spectral import Spectral
from spde2.motion import warp

# W, for the remainder, the constant and each term; with the weight of each whitened value.
Whitening = Callable[[Fitted, Training, FloatArray], tuple[FloatArray, ...]]
_CLUSTERS = 12
_ALIKE = 1e-5  # of a term's size: what is left of it beside the constant and the earlier terms


@dataclass(frozen=True)
class Regression:
    coefficients: dict[str, float]
    stderr: dict[str, float]
    mean: float  # of what they leave


class Regressor:
    """The regression, on at most about `limit` of a cube's values."""

    def __init__(self, cube: xr.DataArray, names: list[str], fields: Fields, limit: int) -> None:
        indexed = cube.assign_coords({dim: cube[dim].variable for dim in cube.dims})
        self._training = training = Training.of(indexed, limit)
        covariates = Covariates(names, training.cube, fields)
        covariates.removed(dict.fromkeys(names, 1.0), training.cube.values, training.times)
        self.observed = training.cube.values
        self._names, self._seen = names, np.isfinite(training.values)
        terms = np.concatenate([np.ones((1, *self._seen.shape)), covariates.at(training.times)])
        self._terms = np.where(self._seen, terms, np.nan)

    def ordinary(self) -> dict[str, float]:
        """Where to start from."""
        design = self._terms[:, self._seen].T
        q, r = np.linalg.qr(design)
        for k in np.flatnonzero(np.abs(np.diag(r)) <= _ALIKE * np.linalg.norm(design, axis=0))[:1]:
            raise Spde2Error(
                f"the covariate {self._names[k - 1]} is constant, or a sum of the others, where "
                "there is data: leave it out"
            )
        found = np.linalg.solve(r, q.T @ self.observed[self._seen])
        return dict(zip(self._names, found[1:].tolist(), strict=True))

    def generalised(self, fitted: Fitted, last: dict[str, float], whiten: Whitening) -> Regression:
        """`fitted` is the model of the cube less the terms with the `last` coefficients."""
        start = np.array([fitted.mean, *last.values()])
        left = self.observed - np.tensordot(start, self._terms, 1)
        white, weight = whiten(fitted, self._training, np.array([left, *self._terms]))
        if fitted.model.options.noise == "adaptive":  # Student's t with four degrees of freedom
            weight = weight / (4 + white[0] ** 2 / (np.median(white[0][weight > 0] ** 2) + 1e-30))
        change, stderr = _solved(white[0] * np.sqrt(weight), white[1:] * np.sqrt(weight), weight)
        count = len(self._names)
        return Regression(
            dict(zip(self._names, (start[1:] + change[-count:]).tolist(), strict=True)),
            dict(zip(self._names, stderr[-count:].tolist(), strict=True)),
            float(start[0] - change[-count:] @ self._terms[1:, self._seen].mean(axis=1)),
        )


def by_the_filter(fitted: Fitted, training: Training, cubes: FloatArray) -> tuple[FloatArray, ...]:
    """Each cube's standardised innovations, and the trust in each of them."""
    spectral = Spectral(fitted, training.grid, fitted.scales.field)
    basis, modes = spectral.basis, spectral.modes
    problem = Problem(spectral.model, Coding((), fitted.model.ndim), spectral.values, basis.window)
    padded = [basis.embed(each / fitted.scales.field, np.nan) for each in cubes]
    trust, climate = filling.trust(np.isfinite(padded[0])), fitted.climate.at(modes.radius)
    white = [
        WeightedLikelihood(
            problem, modes, basis, filling.interpolated(each), trust, training.dts, climate
        ).residuals(np.zeros(0))
        for each in padded
    ]
    return np.array(white, float)[basis.inside], trust[training.counts > 0][basis.inside]


def along_the_flow(fitted: Fitted, training: Training, cubes: FloatArray) -> tuple[FloatArray, ...]:
    """Each cube's increments along the flow of the first, and 1 where they are known.

    Increments have no constant, so the second cube is left out.
    """
    values = to_cells(fitted.model.parameters, fitted.params, fitted.scales)
    wrap = fitted.wraps if training.grid.shape == fitted.shape else False
    steps, earlier = [], int(np.flatnonzero(training.counts)[0])
    for move in increments.moves(
        replace(training, values=cubes[0] / fitted.scales.field), values, wrap
    ):
        kept = np.exp(-values.get("loss", 0.0) * move.steps)
        before = [warp.carried(each[earlier], move.origin, wrap) for each in cubes]
        steps.append((cubes[:, move.index] - kept * np.array(before)) / np.sqrt(move.steps))
        earlier = move.index
    white = np.delete(np.swapaxes(steps, 0, 1), 1, axis=0)
    known = np.isfinite(white).all(axis=0)
    return np.where(known, white, 0), known.astype(float)


def _solved(target: FloatArray, design: FloatArray, weight: FloatArray) -> tuple[FloatArray, ...]:
    """The coefficients of whitened terms, (terms, frames, *grid), and their standard errors."""
    rows = design.reshape(len(design), -1)
    sizes = np.linalg.norm(rows, axis=1) + 1e-300
    rows = rows / sizes[:, None]
    inverse = np.linalg.inv(rows @ rows.T + 1e-12 * np.eye(len(rows)))
    found = inverse @ (rows @ target.ravel())
    left = target.ravel() - found @ rows
    influence = inverse @ rows
    variances = [np.diag(inverse) * (left @ left) / np.count_nonzero(weight)]
    time, *space = np.ix_(*map(np.arange, target.shape))
    side = max(round(_CLUSTERS ** (1 / (target.ndim - 1))), 2)
    blocks = [each * side // n for each, n in zip(space, target.shape[1:], strict=True)]
    runs = time * min(_CLUSTERS, len(target)) // len(target)
    for cluster in (runs, sum(each * side**d for d, each in enumerate(blocks))):
        labels = np.broadcast_to(cluster, target.shape).ravel()
        # A cluster's residuals are too small by its leverage h, so each sum is divided by 1 − h.
        leverage = [np.bincount(labels, each) for each in influence * rows]
        sums = [np.bincount(labels, each) for each in influence * left]
        variances.append(
            (np.square(sums) / np.clip(1 - np.array(leverage), 0.1, 1) ** 2).sum(axis=1)
        )
    return found / sizes, np.sqrt(np.max(variances, axis=0)) / sizes
