"""From a cube and a request to a fitted model. A model names its fitter in `fitted_by`."""

from collections.abc import Callable, Collection, Sized
from dataclasses import dataclass, replace

import xarray as xr

from spde2.data import masks
from spde2.data.covariates import Covariates, named
from spde2.data.grid import Grid
from spde2.data.units import field_unit, unit_product
from spde2.errors import Spde2Error
from spde2.filters import cubes
from spde2.fitting import bounds, estimate, regression
from spde2.fitting.medium import procedure as medium
from spde2.fitting.request import PIXEL_LIMIT, Request
from spde2.fitting.transport import procedure as transport
from spde2.fitting.waves import procedure as waves
from spde2.models.base import Model
from spde2.models.fitted import Effect, Fitted
from spde2.models.registry import model_class
from spde2.support import threads

_MOST_ROUNDS = 4  # of the covariates' coefficients and the model in turn; two usually suffice


@dataclass(frozen=True)
class Fitter:
    fit: Callable[[xr.DataArray, Model, Request], Fitted]
    searches: bool  # whether it iterates, and so is slow and heeds `max_iterations`
    is_rough: Callable[[Fitted], bool] = lambda _: False  # whether a quick fit stopped short
    whiten: regression.Whitening | None = None  # for covariates, if the model takes them


FITTERS = {
    "likelihood": Fitter(estimate.fit, True, estimate.is_rough, regression.by_the_filter),
    "moments": Fitter(transport.fit, False, transport.is_rough, regression.along_the_flow),
    "whittle": Fitter(waves.fit, False),
    "prediction_error": Fitter(medium.fit, True, whiten=regression.by_the_filter),
    "local_wavenumbers": Fitter(medium.fit_phases, False),
}


def fitter_of(name: str, with_medium: bool = False) -> Fitter:
    model = model_class(name)
    return FITTERS[(with_medium and model.mapped_by) or model.fitted_by]


@threads.with_serial_blas
def fit(
    cube: xr.DataArray, request: Request, covariates: object = None, mask: object = None
) -> Fitted:
    cube = cubes.checked(cube)
    model = request.model(Grid.of(cube).dims)
    fitter = fitter_of(model.name, model.options.medium)
    if covariates is None or (isinstance(covariates, Sized) and not len(covariates)):
        cube = masked(cube, mask)
        fitted = fitter.fit(cube, model, request)
    elif model.takes_covariates:
        cube = masked(cube, mask, named(covariates, cube)[0])
        fitted = _with_covariates(cube, model, request, covariates)
    else:
        raise Spde2Error(
            f"{model.name} takes no covariates: leave them out, or choose another model"
        )
    return replace(fitted, mask=masks.stored(cube))


def masked(cube: xr.DataArray, mask: object, covariates: Collection[str] = ()) -> xr.DataArray:
    """The cube with this mask, or else with the one that a command or a rule has put on it."""
    mask = masks.own(cube) if mask is None else mask
    if mask is not None and masks.MASK in covariates:
        raise Spde2Error("a covariate is named mask, as the mask itself is: rename the covariate")
    cube = masks.applied(cube, mask)
    if masks.inside(cube) is not None and not any(frame.count() for frame in cube):
        raise Spde2Error("there are no data inside the mask: it must be true where the field is")
    return cube


def _with_covariates(
    cube: xr.DataArray, model: Model, request: Request, covariates: object
) -> Fitted:
    """Estimate the coefficients and the model of what they leave, each in turn."""
    if cube.dtype.kind == "c":
        raise Spde2Error("covariates need a real field: leave them out")
    fitter, (names, fields) = fitter_of(model.name, model.options.medium), named(covariates, cube)
    assert fitter.whiten
    terms = Covariates(names, cube, fields)
    regressor = regression.Regressor(cube, names, fields, PIXEL_LIMIT)
    coefficients, unbounded = regressor.ordinary(), replace(request, bounds=(None, None))
    for _ in range(_MOST_ROUNDS):
        last = coefficients
        fitted = fitter.fit(terms.remainder(last), model, replace(unbounded, quick=True))
        found = regressor.generalised(fitted, last, fitter.whiten)
        coefficients = found.coefficients
        if all(abs(coefficients[name] - last[name]) < found.stderr[name] for name in names):
            break
    if fitter.is_rough(fitted) and not request.quick:
        fitted = fitter.fit(terms.remainder(coefficients), model, unbounded)
    units = {name: unit_product((field_unit(cube), 1), (terms.units[name], -1)) for name in names}
    effects = {name: Effect(coefficients[name], found.stderr[name], units[name]) for name in names}
    if "mean" not in fitted.info["fixed"]:
        fitted = replace(fitted, params=fitted.params | {"mean": found.mean})
    held = bounds.chosen(request.bounds, cube, regressor.observed)
    return replace(fitted, effects=effects, fields=fields, bounds=held)
