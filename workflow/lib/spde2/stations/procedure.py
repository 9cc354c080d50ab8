"""From a network and a request to a fitted model."""

from dataclasses import replace

import numpy as np
import xarray as xr

from spde2.data import georef
from spde2.data.cadence import usual_step
from spde2.data.grid import FloatArray, time_unit, time_values
from spde2.data.units import field_unit
from spde2.errors import Spde2Error
from spde2.fitting import bounds
from spde2.fitting.request import Request
from spde2.models.base import ModalModel, Options
from spde2.models.fitted import Bounds, Climate, Fitted
from spde2.models.network import TRAITS, Network, Plane
from spde2.models.parameters import Scales, from_cells, to_cells
from spde2.models.quantities import in_units
from spde2.models.registry import MODELS, model_class
from spde2.numerics.arrays import Indices
from spde2.stations import cycles, places, scaling, search, traits
from spde2.stations.design import Design
from spde2.stations.estimate import Estimation
from spde2.stations.kalman import START
from spde2.stations.system import Dynamics
from spde2.stations.tuning import TUNING
from spde2.support import threads

FEWEST_PLACES, FEWEST_FRAMES = 3, 8
_MOST_VALUES = 1 << 19  # that a fit looks at: the latest
_PAUSE = 64  # steps without any value, to which a longer pause is cut
_NEAR_ZERO = 0.1  # of the median: data on a bent scale that come this low have a floor at zero
_DETERMINED = 0.25  # the largest relative standard error of Σ with which a wave speed is one


@threads.with_serial_blas
def fit(stations: xr.DataArray, request: Request, scale: str | None, given: object) -> Fitted:
    """`stations` are canonical, and `given` are the user's covariates."""
    everywhere = places.of_stations(stations)
    model = _model(request, len(everywhere.axes))
    held, mean = request.held(model, real=True)
    record = _latest(stations)
    active = np.flatnonzero(record.notnull().any("time").values)
    y, positions = record.values[:, active], everywhere.positions[active]
    _refuse_too_little(y, positions)
    plane, step = _plane(everywhere, len(active)), usual_step(time_values(record))
    cells, limits = plane.cells(positions), bounds.chosen(request.bounds, stations, y)
    bent = scaling.chosen(scale, y, cells)
    z = bent.forward(y)
    scales = Scales((plane.cell,) * model.ndim, step, float(np.nanstd(z)))

    design = Design(given, record, everywhere, active, step)
    own = cycles.own_amplitudes(design.names, z, record.time)
    z = z - cycles.summed(own, record.time, len(active))[0]
    level, columns = np.nanmean(z), np.dstack([design.standardised, np.ones(z.shape)])
    if mean is not None:  # which is the level where the covariates are zero
        level, columns = mean, design.standardised + design.usual / design.spread
    heights, elevation = _heights(everywhere.elevations[active], "elevation" in design.names)
    assumed = () if elevation or "elevation_share" in held else ("elevation_share",)
    held |= dict.fromkeys(assumed, 0.0)
    rows = _rows(time_values(record), step)
    estimation = Estimation(
        model,
        to_cells(model.parameters, held, scales),
        cells,
        heights,
        _spaced((z - level) / scales.field, rows),
        _spaced(columns, rows),
        np.arange(columns.shape[2]) < len(design.names) * (not design.asked),
    )
    best = search.search(estimation, plane, request.max_iterations)

    slopes, errors = (each * scales.field for each in estimation.regression)
    if mean is None:
        mean = float(level + slopes @ np.append(-design.usual / design.spread, 1))
    factors = estimation.sites(best.point.deviations, np.arange(len(active)))
    own = {name: getattr(factors, name) for name in TRAITS} | own
    network = Network(
        plane,
        best.lattice,
        bent,
        list(map(str, record.station.values[active])),
        positions.tolist(),
        {name: each.tolist() for name, each in own.items()},
        traits.variograms(cells, own),
        elevation,
        design.moments,
    )
    values = estimation.values(best.point.theta)
    params = from_cells(model.parameters, values, scales) | held
    if not limits and request.bounds is None and 0 <= np.nanmin(y) < _NEAR_ZERO * bent.pivot:
        limits = Bounds(0.0, None, "floor") if bent.name != "linear" else limits
    outcome = "converged in" if best.converged else "not converged after"
    fitted = Fitted(
        model,
        {p.name: params[p.name] for p in model.parameters} | {"mean": mean},
        ("y", "x")[-model.ndim :],
        (len(active),),
        scales,
        time_unit(stations),
        Climate([0.0], [1.0], stationary=True),
        bounds=limits,
        stderr=from_cells(model.parameters, search.standard_errors(estimation, best.point), scales),
        converged=best.converged,
        info={
            "message": f"{outcome} {best.steps} steps, on the {bent.name} scale",
            "iterations": best.steps,
            "objective": "Whittle likelihood",
            "scale": bent.name,
            "modes": 2 * len(best.lattice.modes) - 1,
            "stations": len(active),
            "frames": len(record),
            "time_range": time_values(record)[[0, -1]].tolist(),
            "fixed": sorted(request.fixed),
        },
        effects=design.effects(slopes, errors),
        assumed=assumed,
        fields=design.fields,
        network=network,
    )
    return _described(fitted, stations, plane, Dynamics(model, values, best.lattice))


def _model(request: Request, ndim: int) -> ModalModel:
    if request.operator:
        raise Spde2Error("an operator is not offered for stations: leave it out")
    if not model_class(request.name).takes_stations:
        able = ", ".join(name for name in MODELS if model_class(name).takes_stations)
        raise Spde2Error(f"{request.name} is not offered for stations: choose from {able}")
    usual = vars(Options()) | {"periodic": False, "optimizer": "lbfgs"}
    for name, value in (request.given | {"optimizer": request.optimizer}).items():
        if name != "spectrum" and value != usual[name]:
            raise Spde2Error(f"{name}={value!r} is not offered for stations: leave it out")
    options = replace(Options(**request.given), periodic=False, stations=True)
    model = model_class(request.name)(options, ndim)
    assert isinstance(model, ModalModel)
    for name in request.fixed.keys() & {"damping", "decay", "local_time", "local_damping"} | {
        name for name in request.fixed if name.endswith(("_range", "slow_time"))
    }:
        if np.all(np.equal(request.fixed[name], 0)):
            raise Spde2Error(f"{name} is 0: for stations, give a number above zero, however small")
    return model


def _latest(stations: xr.DataArray) -> xr.DataArray:
    """The frames that have any value, or the latest of them."""
    rows = np.flatnonzero(stations.notnull().any("station").values)
    return stations[rows[-(_MOST_VALUES // stations.shape[1]) :]]


def _refuse_too_little(values: FloatArray, positions: FloatArray) -> None:
    count = len(np.unique(positions, axis=0))
    if count < FEWEST_PLACES or len(values) < FEWEST_FRAMES:
        raise Spde2Error(
            f"there are values at {count} places and {len(values)} times: a fit needs "
            f"{FEWEST_PLACES} places and {FEWEST_FRAMES} times, or more"
        )
    if not (np.nanmax(values, axis=0) > np.nanmin(values, axis=0)).any():
        raise Spde2Error("no station's value ever changes: there is nothing to fit")


def _plane(stations: places.Places, count: int) -> Plane:
    """A cell is the side of the window's share for each of `count` stations."""
    positions = stations.positions
    centre = (positions.min(axis=0) + positions.max(axis=0)) / 2
    if stations.axes[0] == "lat":
        lat, lon = np.radians(positions.T)
        around, up = np.mean(np.cos(lat) * np.exp(1j * lon)), np.mean(np.sin(lat))
        centre = np.degrees([np.arctan2(up, abs(around)), np.angle(around)])
    plane = Plane(stations.axes, tuple(centre.tolist()), (), (), 1.0)
    flat = plane.flat(positions)
    extent = np.ptp(flat, axis=0)
    cell = max((extent.prod() / count) ** (1 / len(extent)), extent.max() / count)
    middle = tuple((flat.min(axis=0) + extent / 2).tolist())
    return replace(plane, middle=middle, extent=tuple(extent.tolist()), cell=float(cell))


def _heights(elevations: FloatArray, used: bool) -> tuple[FloatArray, tuple[float, ...]]:
    """The standardised elevations, and their mean and standard deviation."""
    known = elevations[np.isfinite(elevations)]
    if not (used and len(known) and np.ptp(known)):
        return np.nan * elevations, ()
    return (elevations - known.mean()) / known.std(), (float(known.mean()), float(known.std()))


def _rows(times: FloatArray, step: float) -> Indices:
    """Each frame's place in a record of even steps."""
    gaps = np.clip(np.round(np.diff(times) / step), 1, max(_PAUSE, TUNING.pad * len(times)))
    return np.append(0, np.cumsum(gaps.astype(int)))


def _spaced(values: FloatArray, rows: Indices) -> FloatArray:
    spaced = np.full((rows[-1] + 1, *values.shape[1:]), np.nan)
    spaced[rows] = values
    return spaced


def _described(fitted: Fitted, stations: xr.DataArray, plane: Plane, dynamics: Dynamics) -> Fitted:
    """With its units and derived quantities, and with any doubt of its wave speed."""
    on_earth, seconds = plane.axes[0] == "lat", georef.seconds_per_time_unit(stations)
    lengths = {str(stations[axis].attrs.get("units", "")) or "length_unit" for axis in plane.axes}
    length = "km" if on_earth else lengths.pop() if len(lengths) == 1 else "length_unit"
    speeds = 1e3 / seconds * np.eye(2)[::-1] if on_earth and seconds else None
    fitted = in_units(fitted, field_unit(stations), length, speeds)
    if not fitted.derived["stationary"]:
        raise Spde2Error(
            "the fixed values have no stationary field, which stations need: fix fewer"
        )
    if "wave_speed" not in fitted.derived or "diffusion" in fitted.info["fixed"]:
        return fitted
    params, size = fitted.params, np.trace(fitted.params["diffusion"])
    modes, step = dynamics.lattice.modes, fitted.scales.step
    start = dynamics.resolved(START).noise
    frequency = np.sqrt(start.rate @ modes.weight / (start.field @ modes.weight)) / step  # typical
    if np.trace(fitted.stderr.get("diffusion", [[np.inf]])) > _DETERMINED * size:
        reason = "the data do not determine it"
    elif params["damping"] > 2 * frequency:
        reason = "its waves die before they swing once"
    else:
        return fitted
    doubt = {"reason": f"The wave_speed is no measurement here: {reason}.", "swings": False}
    return replace(fitted, info=fitted.info | {"wave_speed_doubt": doubt})
