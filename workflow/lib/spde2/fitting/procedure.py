"""From a cube and a user's choices to a fitted model."""

from collections.abc import Callable, Collection, Sized
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from spde2.data import masks
from spde2.data.covariates import Covariates, named
from spde2.data.grid import Grid, time_unit
from spde2.data.units import field_unit, unit_product
from spde2.errors import Spde2Error
from spde2.filters import cubes
from spde2.filters.stream import Stream
from spde2.fitting import bounds, edges, gaps, habit, hindcast, increments, survey, wave_speed
from spde2.fitting.estimate import Estimate, Estimator
from spde2.fitting.likelihood import Problem
from spde2.fitting.regression import Regressor
from spde2.fitting.training import FEWEST_FRAMES, Training
from spde2.fitting.waves import procedure as waves
from spde2.models.base import Model, Options
from spde2.models.fitted import Climate, Effect, Fitted
from spde2.models.parameters import Coding, Values, from_cells, to_cells
from spde2.models.quantities import described
from spde2.models.registry import MODELS, model_class
from spde2.models.wave import Wave

# The most values that a fit looks at: with the exact likelihood, and otherwise.
EXACT_LIMIT = 1 << 24
PIXEL_LIMIT = 1 << 19
_MOST_ROUNDS = 4


def fit(
    cube: xr.DataArray,
    name: str,
    choices: dict[str, Any],
    fixed: Values,
    optimizer: str,
    max_iterations: int | None,
    limits: object,
    most: int = PIXEL_LIMIT,
    covariates: object = None,
    mask: object = None,
    quick: bool = False,
) -> Fitted:
    """`choices` are `Options`, where None leaves the choice to the model or the data.

    `most` is how many values a fit looks at where it cannot be exact. A `quick` fit is one to
    compare models by, or to go on from: see `is_rough`.
    """
    kind, cube = model_class(name), cubes.checked(cube)
    settings = (name, choices, fixed, optimizer, max_iterations)
    if covariates is None or (isinstance(covariates, Sized) and not len(covariates)):
        cube = masked(cube, mask)
        fitted = _alone(cube, *settings, limits, most, quick)
    elif kind.takes_covariates:
        cube = masked(cube, mask, named(covariates, cube)[0])

        def fit_to(left: xr.DataArray, last: bool) -> Fitted:
            return _alone(left, *settings, (None, None), most, not last)

        fitted = _beside(cube, covariates, fit_to, limits, quick)
    else:
        raise Spde2Error(f"{name} takes no covariates: leave them out, or choose another model")
    return replace(fitted, mask=masks.stored(cube))


def is_rough(fitted: Fitted) -> bool:
    """Whether it stopped short of a moving field's habit, or at the composite likelihood though its
    noise has an exact one."""
    if fitted.model.moves:
        return fitted.habit is None
    composite = fitted.info.get("objective") == "composite likelihood"
    return composite and fitted.model.options.noise != "adaptive"


def masked(cube: xr.DataArray, mask: object, covariates: Collection[str] = ()) -> xr.DataArray:
    """With this mask, or else with the one that a command or a rule has put on the cube."""
    mask = masks.own(cube) if mask is None else mask
    if mask is not None and masks.MASK in covariates:
        raise Spde2Error("a covariate is named mask, as the mask itself is: rename the covariate")
    cube = masks.applied(cube, mask)
    if masks.inside(cube) is not None and not any(frame.count() for frame in cube):
        raise Spde2Error("there are no data inside the mask: it must be true where the field is")
    return cube


def _alone(
    cube: xr.DataArray,
    name: str,
    choices: dict[str, Any],
    fixed: Values,
    optimizer: str,
    max_iterations: int | None,
    limits: object,
    most: int,
    quick: bool,
) -> Fitted:
    """Without covariates."""
    kind = model_class(name)
    if optimizer not in ("lbfgs", "adam"):
        raise Spde2Error(f"optimizer is {optimizer!r}: choose from 'lbfgs', 'adam'")
    if max_iterations is not None and not (isinstance(max_iterations, int) and max_iterations > 0):
        raise Spde2Error(f"max_iterations is {max_iterations!r}: give a whole number above zero")
    grid, real = Grid.of(cube), cube.dtype.kind != "c"
    given: dict[str, Any] = dict(kind.defaults) | {
        key: value for key, value in choices.items() if value is not None
    }
    if "periodic" in given:
        given["periodic"] = edges.named(given["periodic"], grid.dims)
    model = kind(Options(**given), len(grid.shape))
    if model.moves and not real:
        raise Spde2Error(f"{name} needs a real field: use second_order for a complex one")
    if model.options.sources and not model.takes_sources:
        able = ", ".join(other for other in MODELS if model_class(other).takes_sources)
        raise Spde2Error(f"{name} takes no sources: leave them out, or choose from {able}")
    if model.moves and model.options.sources and min(grid.shape) < 2:
        raise Spde2Error(
            "sources in a flow need a window two pixels wide: widen it, or leave them out"
        )
    held, mean = _held(model, fixed, real)
    if isinstance(model, Wave):
        return waves.fit(cube, model, "periodic" in given, held, mean, limits)
    free = tuple(p for p in model.parameters if p.name not in held)
    fewest = FEWEST_FRAMES if free else 1
    training = Training.of(cube, EXACT_LIMIT if model.can_be_exact else most, mean, fewest)
    model = _judged(model, given, training, cube)
    if not (model.can_be_exact and training.complete) and training.cube.size > most:
        training = Training.of(cube, most, mean, fewest)
    if training.grid.shape != grid.shape and training.cube.size > most:
        training = Training.of(cube, most, mean, fewest)
    periodic = edges.within(model.options.periodic, grid, training.grid)
    local = replace(model, options=replace(model.options, periodic=periodic))

    held_within = bounds.chosen(limits, cube, training.cube.values)
    training = training.unpinned(held_within, mean)
    if model.options.sources and real and mean is None:
        training = training.about(float(np.nanmedian(training.cube.values)))
    mean = training.mean
    draft = Fitted(
        model=local,
        params=held | {"mean": mean.real if real else [mean.real, mean.imag]},
        dims=grid.dims,
        shape=grid.shape,
        scales=training.scales,
        time_unit=time_unit(cube),
        climate=Climate([0.0], [1.0]),
        real=real,
        bounds=held_within,
    )
    problem = Problem(
        local,
        Coding(free, model.ndim),
        to_cells(model.parameters, held, draft.scales),
        training.grid.shape,
    )
    estimator = Estimator(problem, training, draft, optimizer, max_iterations, quick)
    estimate = increments.estimate(estimator) if model.moves else estimator.run()
    fitted = estimator.fitted(estimate.values, estimate.climate)
    if free and model.options.noise == "adaptive":
        fitted = _calibrated(fitted, training, quick)
    info = _account(training, estimate, optimizer) | estimate.info | {"fixed": sorted(fixed)}
    if not (quick and model.moves):
        fitted, info["loglik"] = _run_through(fitted, training)
    stderr = from_cells(model.parameters, estimate.stderr, training.scales)
    stderr = {key: np.abs(value).tolist() for key, value in stderr.items()}
    fitted = replace(fitted, model=model, stderr=stderr, converged=estimate.converged, info=info)
    if (
        name == "second_order"
        and "diffusion" not in held
        and (found := wave_speed.doubt(fitted, training))
    ):
        fitted = replace(fitted, info=info | {"wave_speed_doubt": asdict(found)})
    fitted = described(fitted, cube)
    known = (fitted.params | fitted.derived).keys() - fixed.keys()
    return replace(fitted, assumed=tuple(name for name in model.assumed if name in known))


def _beside(
    cube: xr.DataArray,
    covariates: object,
    fit_to: Callable[[xr.DataArray, bool], Fitted],
    limits: object,
    quick: bool,
) -> Fitted:
    """The covariates' coefficients and, by `fit_to`, the model of what they leave, in turn."""
    if cube.dtype.kind == "c":
        raise Spde2Error("covariates need a real field: leave them out")
    names, fields = named(covariates, cube)
    terms, regressor = Covariates(names, cube, fields), Regressor(cube, names, fields, PIXEL_LIMIT)
    coefficients = regressor.ordinary()
    for _ in range(_MOST_ROUNDS):
        last, fitted = coefficients, fit_to(terms.remainder(coefficients), False)
        found = regressor.generalised(fitted, last)
        coefficients = found.coefficients
        if all(abs(coefficients[name] - last[name]) < found.stderr[name] for name in names):
            break
    if is_rough(fitted) and not quick:
        fitted = fit_to(terms.remainder(coefficients), True)
    units = {name: unit_product((field_unit(cube), 1), (terms.units[name], -1)) for name in names}
    effects = {name: Effect(coefficients[name], found.stderr[name], units[name]) for name in names}
    if "mean" not in fitted.info["fixed"]:
        fitted = replace(fitted, params=fitted.params | {"mean": found.mean})
    held = bounds.chosen(limits, cube, regressor.observed)
    return replace(fitted, effects=effects, fields=fields, bounds=held)


def _held(model: Model, fixed: Values, real: bool) -> tuple[Values, Any]:
    """The fixed parameters, checked, and the fixed mean or None."""
    known = {p.name: p for p in model.parameters}
    for key in fixed.keys() - known.keys() - {"mean"}:
        raise Spde2Error(
            f"{model.name} has no parameter {key!r} with these options: "
            f"choose from {', '.join([*known, 'mean'])}"
        )
    held = {key: known[key].checked(fixed[key], model.ndim) for key in known if key in fixed}
    for key in ("obs_variance", "smoothness", "flow_length", "flow_memory", "source_time"):
        if held.get(key) == 0:
            raise Spde2Error(f"{key} is 0: give a number above zero, however small")
    if "mean" not in fixed:
        return held, None
    try:
        mean = float(fixed["mean"]) if real else complex(*np.atleast_1d(fixed["mean"]))
    except (TypeError, ValueError):
        mean = np.nan
    if not np.isfinite(mean):
        raise Spde2Error(f"mean is {fixed['mean']!r}: give one number")
    return held, mean


def _judged(model: Model, given: dict[str, Any], training: Training, cube: xr.DataArray) -> Model:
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


def _calibrated(fitted: Fitted, training: Training, quick: bool) -> Fitted:
    """With its variances in gaps and in forecasts corrected by the errors made in the fit."""
    if not training.complete:
        fitted = replace(fitted, calibration={"gap": [gaps.gap_factor(fitted, training, quick)]})
    if fitted.model.moves:  # its forecasts learn as they run
        return fitted
    return replace(fitted, calibration=fitted.calibration | hindcast.calibrated(fitted, training))


def _run_through(fitted: Fitted, training: Training) -> tuple[Fitted, float]:
    """The fit with any habit that the fitted frames show, and their log-likelihood."""
    with np.errstate(all="ignore"):
        if fitted.model.moves:
            found, loglik = habit.learned(fitted, training)
            fitted = replace(fitted, habit=found)
        else:
            stream, parts = (
                Stream(fitted, training.cube, training.grid),
                cubes.chunks(training.cube),
            )
            loglik = sum(stream.run(training.frames[part]) for part in parts)
    if not np.isfinite(loglik):
        raise Spde2Error(
            "the filter overflows with these parameters: use scheme='exact', or fix fewer of them"
        )
    return fitted, loglik


def _account(training: Training, estimate: Estimate, optimizer: str) -> Values:
    """What was fitted, and how it went."""
    times, count = training.times, estimate.info["iterations"]
    ranges = (f"{dim}[{part.start}:{part.stop}]" for dim, part in training.where.items())
    return {
        "message": f"converged in {count} iterations"
        if estimate.converged
        else f"not converged after {count} iterations",
        "optimizer": optimizer,
        "frames": len(times),
        "time_range": [float(times[0]), float(times[-1])],
        "subset": ", ".join(ranges) or None,
    }
