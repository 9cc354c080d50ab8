"""Checks of the stations that a user gives, and of the size of what is asked for."""

import os

import numpy as np
import xarray as xr

from spde2.answers import notices, requests
from spde2.data import network, units
from spde2.errors import Spde2Error, UnitsWarning
from spde2.filters import cubes
from spde2.models.fitted import Fitted
from spde2.numerics.arrays import Mask
from spde2.stations.engine import Engine

WORKING = 24  # arrays of a result's size that are held while it is made


def opened(given: object) -> object:
    """What a path holds; anything else as it is."""
    if not isinstance(given, str | os.PathLike):
        return given
    from spde2.data.inputs import open_cube

    return open_cube(given)


def checked(given: object, fitted: Fitted) -> xr.DataArray:
    """The canonical network, if this fit can take it."""
    given = opened(given)
    if not (isinstance(given, xr.DataArray) and network.is_network(given)):
        raise Spde2Error(
            "the fit is of stations: give a DataArray over (time, station) with their positions, "
            "and any grid as at="
        )
    stations = network.canonical(given)
    if not len(stations):
        raise Spde2Error("the stations have no times: check the range that you selected")
    cubes.refuse_other_time(stations, fitted)
    pairs = [("values", fitted.units["mean"], units.field_unit(stations))]
    if "lon" not in stations.coords:
        pairs.append(("positions", fitted.length_unit, units.field_unit(stations.x)))
    for what, ours, theirs in pairs:
        if units.differ(ours, theirs):
            said = f"The fit is for {what} in {ours}, and these are in {theirs}."
            notices.warn(f"{said} Convert them, or fit again.", UnitsWarning)
    return stations


def with_unseen(cube: xr.DataArray, at: object) -> tuple[xr.DataArray, xr.DataArray, Mask]:
    """Both networks as one, the same without the values of `at`, and which stations are scored."""
    if at is None:
        return cube, cube, np.ones(cube.shape[1], bool)
    refusal = Spde2Error(
        "verify needs values where it scores: give at= other stations, with labels of their own "
        "and the same times and coordinates"
    )
    if not (isinstance(at, xr.DataArray) and network.is_network(at)):
        raise refusal
    try:
        parts = [cube, network.canonical(at)]
        both = network.canonical(
            xr.concat(parts, "station", "all", "minimal", "override", join="exact")
        )
    except ValueError:
        raise refusal from None
    unseen = np.arange(both.shape[1]) >= cube.shape[1]
    return both, both.copy(data=np.where(unseen, np.nan, both.values)), unseen


def with_values(stations: xr.DataArray) -> Mask:
    return np.asarray(np.isfinite(stations.values).any(axis=0))


def refuse_huge(engine: Engine, frames: int, copies: int) -> None:
    size = frames * len(engine.places) * copies
    requests.refuse_huge(size, "ask for fewer places, times or members")
