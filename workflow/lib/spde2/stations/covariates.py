"""The covariates' values at stations and other places.

A covariate is a coordinate of the stations or the places, a field on its own grid and times, or a
cycle. It is linear across its own gaps in time, and before its first value and after its last
it stays as it was then. Where it has no value at all it is NaN.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from spde2.data import georef, network
from spde2.data.covariates import UNITS, Fields, named
from spde2.data.grid import ORIGIN, FloatArray, is_calendar, time_origin, time_values
from spde2.data.regrid import Regridding, on_plane, on_the_earth
from spde2.errors import Spde2Error
from spde2.stations import cycles
from spde2.stations.places import Places

_COMPUTED = UNITS | dict.fromkeys(cycles.TERMS, "1")


def asked(given: object, stations: xr.DataArray) -> tuple[list[str], Fields]:
    """The terms that a user's `covariates` stand for, and the fields given beside the stations."""
    names, fields = named(given, stations)
    own, terms = {*fields, *stations.coords}, []
    for name in names:
        cycle = [] if name in own else cycles.terms_of(name)
        if not (cycle or name in own or name in _COMPUTED):
            known = ", ".join(["solar_zenith", *cycles.PERIODS])
            raise Spde2Error(
                f"the covariate {name} is not a coordinate of the stations, nor one of {known}: "
                f"add it, as in stations.assign_coords({name}=values)"
            )
        terms += cycle or [name]
    return terms, fields


class Terms:
    def __init__(self, names: Sequence[str], fields: Fields, stations: Places, at: Places) -> None:
        """What the stations have over time alone holds at other places too."""
        self.names, self._at, self._fields = list(names), at, fields
        self._known = {k: v for k, v in stations.known.items() if v.dims == ("time",)}
        self._known |= at.known
        for name in set(names) - {*_COMPUTED, *fields, *stations.known, "elevation"}:
            raise Spde2Error(
                f"the fit needs the covariate {name}: make it a coordinate of the stations, or "
                f"give it again, as in spde2.load(path, covariates={{'{name}': field}})"
            )

    def units(self, name: str) -> str:
        given = self._known.get(name, self._fields.get(name))
        return (
            _COMPUTED.get(name, "1") if given is None else str(given.attrs.get("units", "")) or "1"
        )

    def values(self, time: xr.DataArray, step: float) -> FloatArray:
        """(frames, places, terms)"""
        found = np.empty((len(time), len(self._at), len(self.names)))
        for k, name in enumerate(self.names):
            given = self._known.get(name, self._fields.get(name))
            if given is not None:
                found[..., k] = self._given(name, given, time, step)
            else:
                found[..., k] = self._computed(name, time) if name in _COMPUTED else np.nan
        return found

    def _computed(self, name: str, time: xr.DataArray) -> FloatArray:
        if name in cycles.TERMS:
            return np.cos(cycles.phase(name, time)[0])
        if self._at.axes[0] != "lat" or time.dtype.kind != "M":
            raise Spde2Error("solar_zenith needs dates, longitudes and latitudes: add those")
        lat, lon = self._at.positions.T
        return np.array([georef.solar_zenith(moment, lon, lat) for moment in time.values])

    def _given(self, name: str, field: xr.DataArray, time: xr.DataArray, step: float) -> FloatArray:
        if field.dtype.kind not in "biuf":
            raise Spde2Error(f"the covariate {name} is of type {field.dtype}: give real numbers")
        timed = [dim for dim in field.dims if dim == "time" or is_calendar(field[dim])]
        if not timed:
            return next(self._frames(name, field.expand_dims("frame")))
        field, own = field.transpose(timed[0], ...), field[timed[0]]
        if is_calendar(own) != is_calendar(time):
            raise Spde2Error(f"the covariate {name} counts time in another way: convert its times")
        own.encoding = own.encoding | {ORIGIN: time_origin(time)}
        theirs, ours = time_values(own), time_values(time)
        values = np.array(list(self._frames(name, field)))
        # Several of its frames within half a step of one of ours count as their mean.
        nearest = ours[np.searchsorted(ours[1:] / 2 + ours[:-1] / 2, theirs)]
        moved = np.where(np.abs(nearest - theirs) <= step / 2, nearest, theirs)
        knots, slot = np.unique(moved, return_inverse=True)
        found = np.full((len(ours), values.shape[1]), np.nan)
        for place, column in enumerate(values.T):
            seen = np.isfinite(column)
            if seen.any():
                counts, sums = (
                    np.bincount(slot[seen], w, len(knots)) for w in (None, column[seen])
                )
                has = counts > 0
                found[:, place] = np.interp(ours, knots[has], sums[has] / counts[has])
        return found

    def _frames(self, name: str, field: xr.DataArray) -> Iterator[FloatArray]:
        """Each frame of the field, at the places."""
        frame, space = self._at.frame, field.dims[1:]
        if name in self._known or not space:
            if not set(space) <= set(frame.dims):
                raise Spde2Error(f"the covariate {name} lies along {space}: give it at the places")
            return (each.set_dims(frame.sizes).values.ravel() * 1.0 for each in field.variable)
        if space == ("station",):
            labels = frame.station.values if frame.dims == space else [None] * len(self._at)
            index = field.get_index("station").get_indexer(labels)
            return (np.where(index < 0, np.nan, each.values[index]) for each in field.variable)
        return _interpolated(name, field, self._at)


def _interpolated(name: str, field: xr.DataArray, at: Places) -> Iterator[FloatArray]:
    """Bilinear, between those of the four pixels around a place that have a value."""
    if len(at.axes) == 1 and field.ndim == 2:
        along = field[network.positions(field).get("x", field.dims[1])].values
        order = np.argsort(along)
        for each in field.variable:
            yield np.interp(at.positions[:, 0], along[order], each.values[order], np.nan, np.nan)
        return
    onto = None
    if len(at.axes) == 2 and field.ndim == 3:
        onto = _regridding(field, at)
    if onto is None or np.isnan(onto.index).all():
        raise Spde2Error(
            f"the covariate {name} covers none of the places: give it on a grid around them, "
            f"with the coordinates {' and '.join(at.axes[::-1])}"
        )
    box = onto.box
    for each in field.variable:
        values = each[box].values.astype(float)
        seen = np.isfinite(values)
        weight = onto(seen * 1.0, box).ravel()
        yield onto(np.where(seen, values, 0), box).ravel() / np.where(weight > 1e-6, weight, np.nan)


def _regridding(field: xr.DataArray, at: Places) -> Regridding | None:
    first, second = at.positions.T[:, None]
    if at.axes[0] == "lat":
        return on_the_earth(field, (second, first))
    names = {
        name: axis for axis, name in network.positions(field[0].reset_coords(drop=True)).items()
    }
    if {names.get(str(dim)) for dim in field.dims[1:]} != {"x", "y"}:
        return None
    return on_plane(field, [first if names[str(dim)] == "y" else second for dim in field.dims[1:]])
