"""A fit of a `ModalModel` before its numbers are known, and the steps that complete it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spde2.data.grid import Grid, time_unit
from spde2.errors import Spde2Error
from spde2.fitting import bounds, edges, gaps, survey
from spde2.fitting.likelihood import Problem
from spde2.fitting.request import Request
from spde2.fitting.training import FEWEST_FRAMES, Training
from spde2.models.base import ModalModel, Model
from spde2.models.fitted import Climate, Fitted
from spde2.models.parameters import Coding, Values, from_cells, to_cells
from spde2.models.quantities import described

EXACT_LIMIT = 1 << 24  # values that a fit looks at, if its frames are complete and periodic


@dataclass(frozen=True)
class Draft:
    cube: xr.DataArray
    model: ModalModel  # of the whole cube, with the options that the data have decided
    request: Request
    training: Training
    problem: Problem  # on the training window, which has edges wherever it was cut
    known: Fitted  # all but the estimates

    @classmethod
    def of(cls, cube: xr.DataArray, model: Model, request: Request) -> "Draft":
        assert isinstance(model, ModalModel)
        grid, real, most = Grid.of(cube), cube.dtype.kind != "c", request.most
        held, mean = request.held(model, real)
        free = tuple(p for p in model.parameters if p.name not in held)
        fewest = FEWEST_FRAMES if free else 1
        training = Training.of(cube, EXACT_LIMIT if model.can_be_exact else most, mean, fewest)
        model = _judged(model, request.given, training, cube)
        exact = model.can_be_exact and training.complete and training.grid.shape == grid.shape
        if not exact and training.cube.size > most:
            training = Training.of(cube, most, mean, fewest)
        periodic = edges.within(model.options.periodic, grid, training.grid)
        local = replace(model, options=replace(model.options, periodic=periodic))
        limits = bounds.chosen(request.bounds, cube, training.cube.values)
        training = training.unpinned(limits, mean)
        if model.options.sources and real and mean is None:  # a plume stands on the background
            training = training.about(float(np.nanmedian(training.cube.values)))
        mean = training.mean
        known = Fitted(
            model=local,
            params=held | {"mean": mean.real if real else [mean.real, mean.imag]},
            dims=grid.dims,
            shape=grid.shape,
            scales=training.scales,
            time_unit=time_unit(cube),
            climate=Climate([0.0], [1.0]),
            real=real,
            bounds=limits,
        )
        fixed = to_cells(model.parameters, held, training.scales)
        problem = Problem(local, Coding(free, model.ndim), fixed, training.grid.shape)
        return cls(cube, model, request, training, problem, known)

    def fitted(self, values: Values, climate: Climate) -> Fitted:
        """The fit that has these values, which are in cells and steps."""
        params = from_cells(self.model.parameters, values, self.training.scales)
        return replace(self.known, params=params | self.known.params, climate=climate)

    @property
    def needs_calibration(self) -> bool:
        """Whether the noise is learned, so that the model's own spreads are only a guide."""
        return bool(self.problem.coding.free) and self.model.options.noise == "adaptive"

    def with_gap_factor(self, fitted: Fitted) -> Fitted:
        if not self.needs_calibration or self.training.complete:
            return fitted
        factor = gaps.gap_factor(fitted, self.training, self.request.quick)
        return replace(fitted, calibration={"gap": [factor]})

    def finished(self, fitted: Fitted, info: dict[str, Any]) -> Fitted:
        """The fit for the whole cube, with its units, derived quantities and account."""
        if not np.isfinite(info.get("loglik", 0.0)):
            raise Spde2Error(
                "the filter overflows with these parameters: use scheme='exact', or fix fewer of "
                "them"
            )
        info = info | self.training.account | {"fixed": sorted(self.request.fixed)}
        fitted = described(replace(fitted, model=self.model, info=info), self.cube)
        estimated = (fitted.params | fitted.derived).keys() - self.request.fixed.keys()
        return replace(fitted, assumed=tuple(n for n in self.model.assumed if n in estimated))


def _judged(
    model: ModalModel, given: dict[str, Any], training: Training, cube: xr.DataArray
) -> ModalModel:
    """The model with the options that the user left to the data."""
    judged: dict[str, Any] = {}
    if "periodic" not in given:
        judged["periodic"] = edges.judged(cube, training.values)
    if "noise" not in given:
        values = (
            training.values if training.relative is None else training.values / training.relative
        )
        judged["noise"] = "uniform" if survey.looks_even(values) else "adaptive"
    return replace(model, options=replace(model.options, **judged))
