"""From a cube to a fitted wave model."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from spde2.data.grid import Grid, time_unit
from spde2.data.units import length_unit
from spde2.errors import Spde2Error
from spde2.filters.cubes import NOISE, describe
from spde2.filters.posterior.record import Record
from spde2.filters.stream import Stream
from spde2.filters.waves.filter import UNEVEN
from spde2.fitting import bounds, edges
from spde2.fitting.request import Request
from spde2.fitting.training import Training
from spde2.fitting.waves import branches, channels, ridge
from spde2.models.base import Model
from spde2.models.fitted import Climate, Fitted
from spde2.models.quantities import described
from spde2.models.wave import Branches, Channels
from spde2.numerics.arrays import Field
from spde2.numerics.basis import Basis

LIMIT = 1 << 22  # values that a fit looks at
FEWEST_FRAMES = 8
_REFILLS = 2
_LONGEST_GAP = 2 * branches.COUNTS[-1] + 1  # steps: no lag that is fitted reaches across more


def fit(cube: xr.DataArray, model: Model, request: Request) -> Fitted:
    """Fit the wave model. A line has ends unless the user says otherwise."""
    held, mean = request.held(model, cube.dtype.kind != "c")
    if cube.dtype.kind == "c":
        raise Spde2Error(f"wave needs a real field: give the real part of {describe(cube)}")
    if NOISE in cube.coords:
        raise Spde2Error(UNEVEN)
    grid, training = Grid.of(cube), Training.of(cube, LIMIT, mean, FEWEST_FRAMES)
    whole = training.grid.shape == grid.shape
    if "periodic" not in request.given:
        periodic = model.ndim > 1 and edges.judged(cube, training.values)
        model = replace(model, options=replace(model.options, periodic=periodic))
    adapts, scale = model.options.noise == "adaptive", training.scales.field
    basis = Basis.of(training.grid.shape, model.options.wraps(grid.dims) if whole else False)
    faults = channels.faults(training) if adapts and whole and model.ndim == 1 else Channels.sound()
    values = faults.reading(training.values)
    held_within = bounds.chosen(request.bounds, cube, training.cube.values)
    given = held["obs_variance"] / scale**2 if held else None

    def fitted(complete: Field) -> Fitted:
        record = on_whole_steps(complete, training)
        found = branches.learn(record, basis, math.prod(grid.shape) // 2 + 1, given, adapts)
        curve = ridge.Record(record, grid.spacing, training.scales.step).ridge()
        return Fitted(
            model=model,
            params={"obs_variance": found.noise * scale**2, "mean": float(training.mean.real)}
            | held,
            dims=grid.dims,
            shape=grid.shape,
            scales=training.scales,
            time_unit=time_unit(cube),
            climate=Climate([0.0], [1.0]),
            bounds=held_within,
            branches=Branches(found.covariance, found.strengths, faults, curve),
        )

    # Gaps start empty, and are then filled by the smoother of the fit so far.
    unseen = np.isnan(values)
    result = fitted(np.where(unseen, 0, values))
    for _ in range(_REFILLS if unseen.any() else 0):
        stream = Stream(result, training.cube, training.grid)
        smoothed = Record.of(stream, training.cube, "streaming").smoothed_at_once(["field"])
        field = (smoothed["field"] - training.mean) / scale
        result = fitted(np.where(unseen, (field - faults.offset) / faults.size, values))
    info = training.account | {
        "message": "solved by Whittle's likelihood",
        "optimizer": "yule_walker",
        "iterations": branches.EM_STEPS,
        "loglik": Stream(result, training.cube, training.grid).run(training.frames),
        "fixed": sorted(request.fixed),
    }
    result = described(replace(result, info=info), cube)
    assert result.branches
    length, derived = length_unit(cube), {"branches": result.branches.count}
    return replace(
        result, derived=derived, units=result.units | {"length": length, "branches": "1"}
    )


def on_whole_steps(values: Field, training: Training) -> Field:
    """Each frame moved to the nearest whole step along its slope, with zeros for absent ones."""
    steps = np.cumsum(np.append(0, np.minimum(training.dts[1:], _LONGEST_GAP)))
    nearest = np.rint(steps).astype(int)
    late = (steps - nearest).reshape(-1, *[1] * (values.ndim - 1))
    record = np.zeros((nearest[-1] + 1, *values.shape[1:]))
    record[nearest] = values - late * np.gradient(values, steps, axis=0)
    return record
