"""From a cube to a fit with a map of its medium."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.filters import cubes
from spde2.filters.medium.observer import Pattern
from spde2.filters.stream import Stream
from spde2.fitting import edges, estimate, wave_speed
from spde2.fitting.draft import Draft
from spde2.fitting.medium import holes, phase
from spde2.fitting.medium.loss import Point, Sample
from spde2.fitting.medium.search import Search
from spde2.fitting.medium.start import Start, dithered
from spde2.fitting.request import Request
from spde2.fitting.training import Training
from spde2.fitting.waves import procedure as waves
from spde2.models.base import Model
from spde2.models.fitted import Climate, Fitted
from spde2.models.kriging import Canvas
from spde2.models.medium import Maps, Medium
from spde2.models.parameters import Coding
from spde2.models.spectral import Spectral
from spde2.numerics.basis import Basis

MOST_CELLS, FEWEST_CELLS = 1 << 18, 8  # of a frame, and along an axis
_LIMIT, _FOR_THE_START = 6 << 20, 1 << 17  # values that are looked at
_FEWEST_FRAMES = 16
_ROUNDS = 12
_LEAST_FORCING = 0.01  # of the usual: a place that was calm in the fitted frames need not stay so
# A round is the last if it gains less log-likelihood than this for each value, or than this in all.
_ENOUGH, _LEAST_GAIN = 1e-4, 10.0


def fit(cube: xr.DataArray, model: Model, request: Request) -> Fitted:
    """Start from a quick fit of the even medium, and search for the maps and θ together."""
    refuse_misfits(cube)
    if request.optimizer != "lbfgs":
        raise Spde2Error("a medium has its own search: leave out optimizer")
    even = replace(model, options=replace(model.options, medium=False))
    choices: dict[str, Any] = request.choices | {"noise": "uniform"}
    training = _whole_frames(cube, request.held(model, real=True)[1])
    if "periodic" not in request.given:
        choices["periodic"] = edges.shown(cube, training.values)
        even = replace(even, options=replace(even.options, periodic=choices["periodic"]))
    # Among many holes the quick likelihood misleads, so the start takes the exact one of less data.
    quick = not holes.narrow(np.isfinite(training.values), 0).any()
    most = _FOR_THE_START if quick else _FOR_THE_START // 8
    first = replace(request, choices=choices, most=most, quick=quick, max_iterations=None)
    draft = Draft.of(cube, even, first)
    start = Start.of(draft)
    climate, coding = start.climate, start.coding
    mapped = replace(draft.model, options=replace(draft.model.options, medium=True))
    draft = replace(draft, model=mapped, problem=replace(draft.problem, coding=coding))

    def fitted(theta: FloatArray) -> Fitted:
        return replace(draft.fitted(draft.problem.values(theta), climate), model=mapped)

    sample = _sample(training, fitted, start)
    wavelength = _wavelength(climate, sample.canvas)
    flat = np.zeros((2, *sample.canvas.basis.shape))
    search = Search(Point(sample, start.theta, flat), coding, wavelength)
    enough = max(_ENOUGH * int(training.counts.sum()), _LEAST_GAIN)
    rounds, converged = search.run(start.directions, enough, request.max_iterations or _ROUNDS)
    point, scales, stderr = search.point, draft.training.scales, {}
    theta, maps = _as_stored(point, coding)
    result = fitted(theta)
    if coding.free:
        stderr = estimate.standard_errors(draft.problem, theta, search.information, scales)
    # The map's own error is given θ. That of Σ has in it what decay and damping could stand in for.
    shared = np.trace(stderr.get("diffusion", [[0.0]])) / np.trace(result.params["diffusion"]) / 2
    own = search.evidence[0].sd(search.priors[0], wavelength / 2)
    medium = replace(Medium.over(cube), maps=maps, log_sd=np.hypot(own, shared).astype("f4"))
    result = replace(result, medium=medium, stderr=stderr, converged=converged)
    spread, length, smoothness = np.exp(search.priors[0]).tolist()
    stream = Stream(result, training.cube, training.grid)
    info = {
        "message": f"{'converged in' if converged else 'not converged after'} {rounds} rounds",
        "optimizer": "gauss_newton",
        "iterations": rounds,
        "objective": "prediction error",
        "loglik": sum(stream.run(training.frames[part]) for part in cubes.chunks(training.cube)),
        "medium": {"form": point.form, "spread": spread, "range": length * scales.length,
                   "smoothness": smoothness},
    }  # fmt: skip
    result = replace(draft, training=training).finished(result, info)
    if "diffusion" not in request.fixed and (caveat := wave_speed.caveat(result, training)):
        result = replace(result, info=result.info | {"wave_speed_doubt": asdict(caveat)})
    return result


def fit_phases(cube: xr.DataArray, model: Model, request: Request) -> Fitted:
    """The wave model, which stays even, and beside it the phase speed at each frequency."""
    refuse_misfits(cube)
    fitted = waves.fit(cube, model, request)
    training = _whole_frames(cube, fitted.mean, waves.LIMIT)
    assert fitted.branches
    rescaled = training.values * (training.scales.field / fitted.scales.field)
    values = fitted.branches.channels.reading(rescaled)
    seen = waves.on_whole_steps(np.isfinite(values).astype(float), training) > 0.5
    record = np.where(seen, waves.on_whole_steps(np.nan_to_num(values), training), np.nan)
    aspect = tuple(np.abs(fitted.scales.spacing) / fitted.scales.length)
    phases = phase.phase_maps(record, fitted.wraps, aspect)
    return replace(fitted, medium=replace(Medium.over(cube), phases=phases))


def refuse_misfits(cube: xr.DataArray) -> None:
    """Refuse a cube that no medium can be fitted to, from its shape alone."""
    shape, name = cube.shape[1:], cubes.describe(cube)
    if len(shape) > 2 or cube.dtype.kind == "c":
        raise Spde2Error("a medium needs a real field over one or two axes of space: take a slice")
    if min(shape) < FEWEST_CELLS:
        raise Spde2Error(
            f"{name} has {min(shape)} cells along an axis and a medium needs {FEWEST_CELLS}: take "
            "a wider window, or drop that axis"
        )
    if math.prod(shape) > MOST_CELLS:
        raise Spde2Error(
            f"a frame of {name} has {math.prod(shape):,} cells and the limit for a medium is "
            f"{MOST_CELLS:,}: choose a smaller box, or coarsen the grid"
        )


def _whole_frames(cube: xr.DataArray, mean: complex | None, limit: int = _LIMIT) -> Training:
    """A run of frames that is not cut to a window, since the map is to cover them."""
    return Training.of(cube, max(limit, 32 * math.prod(cube.shape[1:])), mean, _FEWEST_FRAMES)


def _as_stored(point: Point, coding: Coding) -> tuple[FloatArray, Maps]:
    """θ and the maps, with the usual strength of the forcing moved into its variance.

    Towards a gap the forcing rises only to help the observer, so its rim gets that of the rest.
    """
    logs, clear = np.log(point.maps.forcing), point.weights.heeded[1] + 1e-9
    nearby = np.average(logs, weights=clear)
    for width in (9.0, 3.0):
        total, count = (gaussian_filter(each, width) for each in (logs * clear, clear))
        nearby = (total + 1e-3 * nearby) / (count + 1e-3)
    logs, variance = nearby + clear * (logs - nearby), coding.owners == "forcing_variance"
    usual = np.median(logs) * np.any(variance)
    maps = replace(point.maps, forcing=np.maximum(np.exp(logs - usual), _LEAST_FORCING))
    return point.theta + usual * variance, maps.astype("f4")


def _wavelength(climate: Climate, canvas: Canvas) -> float:
    """In cells, of the waves that carry the strain; and no more than half of the window."""
    strain = climate.at(canvas.radius) * canvas.share * canvas.radius**2
    wavenumber = strain @ canvas.radius / strain.sum()
    return float(min(2 * np.pi / wavenumber, max(canvas.basis.window) / 2))


def _sample(training: Training, fitted: Callable[[FloatArray], Fitted], start: Start) -> Sample:
    known, grid = fitted(start.theta), training.grid
    scale, basis = known.scales.field, Basis.of(grid.shape, known.wraps)
    values = (training.values * training.scales.field + training.mean - known.mean) / scale
    rescaled = replace(training, values=values)
    padded = basis.embed(dithered(rescaled, start.dither).values, np.nan, "f4")
    seen = np.isfinite(padded)
    relative = np.ones_like(training.values) if training.relative is None else training.relative

    def spectral(theta: FloatArray) -> Spectral:
        own = fitted(theta)
        noise = {"obs_variance": own.params["obs_variance"] + start.dither * scale**2}
        return Spectral(replace(own, params=own.params | noise), grid, scale)

    noise = np.where(seen, basis.embed(relative, 1, "f4") ** 2, 1)
    pattern, canvas = Pattern(training.dts, seen), Canvas(grid.shape, grid.spacing)
    return Sample(np.nan_to_num(padded), pattern, noise, canvas, spectral)
