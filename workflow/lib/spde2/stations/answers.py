"""What `Fit` does with a whole record of stations, from a user's array to a labelled result."""

from typing import Any

import numpy as np
import xarray as xr

from spde2.answers import requests
from spde2.models.fitted import Fitted
from spde2.stations import posterior
from spde2.stations.checks import WORKING, checked, refuse_huge, with_values
from spde2.stations.engine import Engine
from spde2.stations.labels import Labels
from spde2.stations.live import Live
from spde2.stations.places import At
from spde2.support import threads
from spde2.support.atomic import PathLike


@threads.with_serial_blas
def smooth(
    fitted: Fitted,
    given: object,
    at: At | None,
    out: PathLike | None,
    attrs: dict[str, Any] | None,
    precision: str,
) -> xr.Dataset:
    stations, engine, values = _whole(fitted, given, at, WORKING)
    trend, labels = engine.trend(stations, stations.time), Labels(engine, given)
    moments = posterior.smoothed(engine.layout, values, engine.steps(stations.time))
    found = labels(engine.described(moments, trend, with_values(stations)), stations, "smoothed")
    return labels.finished(found, out, attrs, precision)


@threads.with_serial_blas
def draw(
    fitted: Fitted, given: object, at: At | None, members: int, seed: int | None
) -> xr.Dataset:
    stations, engine, values = _whole(fitted, given, at, 8 * requests.count_of("members", members))
    trend, labels = engine.trend(stations, stations.time), Labels(engine, given)
    seed = requests.seed_of(seed)
    draws = posterior.drawn(engine.layout, values, engine.steps(stations.time), members, seed)
    return labels.finished(labels(engine.members(draws, trend, seed), stations, "drawn"))


@threads.with_serial_blas
def simulate(fitted: Fitted, given: object, seed: int | None) -> xr.Dataset:
    stations, seed = checked(given, fitted), requests.seed_of(seed)
    engine = Engine(fitted, stations, None)
    trend, labels = engine.trend(stations, stations.time), Labels(engine, given)
    (prior, _), draws = engine.layout.simulation(1, seed), []
    for dt in engine.steps(stations.time):
        prior.advance(dt)
        states = prior.states()
        draws.append([*states, prior.read(states[0])])
    states = np.array(draws)
    arrays = engine.members(states[:, :2], trend, seed)
    z = fitted.mean.real + trend.explained + fitted.scales.field * states[:, 2, :, 0]
    observed = np.where(stations.isnull().values, np.nan, engine.scale.inverse(z))
    fitted.bounds.hold(observed)
    arrays = {"observed": observed} | {name: each[0] for name, each in arrays.items()}
    return labels.finished(labels(arrays, stations, "simulated"))


def log_density(fitted: Fitted, given: object) -> float:
    """In the data's own units, so that fits on different scales can be compared."""
    live = Live(fitted, given, None, whole=True)
    values = live._skim(live._record)._record.values
    slopes = live._engine.scale.slope(values[np.isfinite(values)]) / fitted.scales.field
    return float(live._filter.log_density + np.log(slopes).sum())


def _whole(
    fitted: Fitted, given: object, at: At | None, copies: int
) -> tuple[xr.DataArray, Engine, np.ndarray]:
    stations = checked(given, fitted)
    engine = Engine(fitted, stations, at, with_values(stations))
    refuse_huge(engine, len(stations), copies)
    return (
        stations,
        engine,
        engine.residuals(stations, engine.trend(stations, stations.time, False)),
    )
