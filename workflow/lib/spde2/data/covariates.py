"""Named fields that explain part of what is observed:  y = Σ bₖ Xₖ + the model's field + noise."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from spde2.data import georef, lazy
from spde2.data.grid import FloatArray, time_origin, time_values
from spde2.errors import Spde2Error

# Those that follow from the frames' dates and place, with their terms and the terms' units.
COMPUTED = {
    "solar_zenith": {"solar_zenith": "degree"},
    "daily_cycle": {"daily_cycle_cos": "1", "daily_cycle_sin": "1"},
}
UNITS = {term: unit for terms in COMPUTED.values() for term, unit in terms.items()}
MOST = 16
_DAY = 86400.0

Fields = Mapping[str, xr.DataArray]
Term = Callable[[float], FloatArray]  # from a time to what broadcasts to a frame


def named(given: object, cube: xr.DataArray) -> tuple[list[str], dict[str, xr.DataArray]]:
    """The terms that a user's `covariates` stand for, and those fields that the cube lacks."""
    if isinstance(given, Mapping):
        entries = dict(given)
    elif isinstance(given, Sequence):
        entries = dict.fromkeys([given] if isinstance(given, str) else map(str, given))
    else:
        raise Spde2Error("covariates must be names, or a mapping from names to fields")
    names: list[str] = []
    fields = {}
    for name, field in entries.items():
        if field is not None:
            fields[str(name)] = _labelled(str(name), field, cube)
        own = field is not None or name in cube.coords
        names += [str(name)] if own else COMPUTED.get(name, [name])
    names = list(dict.fromkeys(names))
    if len(names) > MOST:
        raise Spde2Error(f"{len(names)} covariates are over the limit of {MOST}: give fewer")
    return names, fields


def _labelled(name: str, field: object, cube: xr.DataArray) -> xr.DataArray:
    """A bare array is taken for the cube's frames, one frame, or a number for each frame."""
    values = field if isinstance(field, xr.DataArray) else np.asarray(field)
    for dims in (cube.dims, cube.dims[1:], cube.dims[:1]):
        if isinstance(values, np.ndarray) and values.shape == tuple(cube.sizes[d] for d in dims):
            values = xr.DataArray(values, dims=dims)
    if isinstance(values, xr.DataArray):
        bare = [
            d for d, n in values.sizes.items() if d not in values.coords and cube.sizes.get(d) == n
        ]
        return values.assign_coords({dim: cube[dim].variable for dim in bare})
    raise Spde2Error(
        f"the covariate {name} has the shape {values.shape} and the cube {cube.shape}: give one "
        "map, one number a frame, or a map for each frame"
    )


class Covariates:
    """The terms Xₖ on a cube's grid, at any time. The cube's own coordinates go before `fields`."""

    def __init__(self, names: Sequence[str], cube: xr.DataArray, fields: Fields) -> None:
        self._cube, self.names = cube, list(names)
        self.units: dict[str, str] = {}
        self._terms = []
        for name in names:
            field = cube[name] if name in cube.coords else fields.get(name)
            self._terms.append(self._computed(name) if field is None else self._given(name, field))

    def at(self, times: FloatArray) -> FloatArray:
        """(terms, times, *grid)"""
        values = np.empty((len(self._terms), len(times), *self._cube.shape[1:]))
        for k, term in enumerate(self._terms):
            for t, time in enumerate(times):
                values[k, t] = term(time)
        return values

    def explained(self, coefficients: Mapping[str, float], times: FloatArray) -> FloatArray:
        """Σ bₖ Xₖ, as (times, *grid)."""
        total = np.zeros((len(times), *self._cube.shape[1:]))
        for name, term in zip(self.names, self._terms, strict=True):
            for t, time in enumerate(times):
                total[t] += coefficients[name] * term(time)
        return total

    def removed(
        self, coefficients: Mapping[str, float], values: np.ndarray, times: FloatArray
    ) -> FloatArray:
        """Frames less what is explained."""
        left = values - self.explained(coefficients, times)
        lost = np.isfinite(values) & ~np.isfinite(left)
        if lost.any():
            terms = zip(self.names, self.at(times), strict=True)
            name = next(name for name, each in terms if not np.isfinite(each[lost]).all())
            raise Spde2Error(f"the covariate {name} is missing where there is data: fill it in")
        return left

    def remainder(self, coefficients: Mapping[str, float]) -> xr.DataArray:
        """The cube less what is explained, read as it is indexed."""
        cube, times = self._cube, time_values(self._cube)

        def frame(t: int) -> FloatArray:
            return self.removed(coefficients, cube.variable[t : t + 1].values, times[t : t + 1])[0]

        return xr.DataArray(
            lazy.computed(cube, frame, float, cube.attrs), cube.coords, name=cube.name
        )

    def _given(self, name: str, field: xr.DataArray) -> Term:
        """Linear between its own times, and after the last as it was then."""
        cube, (time, *space) = self._cube, self._cube.dims
        if field.dtype.kind not in "biuf" or not set(field.dims) <= set(cube.dims):
            raise Spde2Error(
                f"the covariate {name} is {field.dtype} over {field.dims}: give real numbers over "
                f"some of {cube.dims}"
            )
        try:
            shared = {d: cube[d].values for d in space if d in field.indexes and d in cube.coords}
            field = field.sel(shared)
            variable = field.variable.transpose(*(d for d in cube.dims if d in field.dims))
            shape = [cube.sizes[dim] if dim in field.dims else 1 for dim in space]
            first = variable.isel({time: 0}, missing_dims="ignore").values.reshape(shape)
        except (KeyError, ValueError):
            raise Spde2Error(
                f"the covariate {name} is not on the cube's grid: use {name}.interp_like(cube)"
            ) from None
        self.units[name] = str(field.attrs.get("units", "")) or "1"
        if time not in field.dims:
            return lambda _: first
        own, ours = time_values(field[time]), time_values(cube)
        if not (np.all(np.diff(own) > 0) and own[0] <= ours[0] and ours[-1] <= own[-1]):
            raise Spde2Error(
                f"the covariate {name} does not cover the frames' times in order: extend it"
            )

        def term(moment: float) -> FloatArray:
            step, share = divmod(float(np.interp(moment, own, np.arange(len(own)))), 1)
            now = variable[int(step)].values.astype(float)
            if share:
                now = now + share * (variable[int(step) + 1].values - now)
            return now.reshape(shape)

        return term

    def _computed(self, name: str) -> Term:
        cube = self._cube
        if name not in UNITS:
            raise Spde2Error(
                f"the covariate {name} is not a coordinate of the cube, nor one of "
                f"{', '.join(COMPUTED)}: add it, as in cube.assign_coords({name}=field)"
            )
        self.units[name], time = UNITS[name], cube[cube.dims[0]]
        if name != "solar_zenith":
            seconds = georef.seconds_per_time_unit(cube)
            if seconds is None:
                raise Spde2Error("daily_cycle needs times in hours or the like, or dates: add them")
            wave = np.cos if name.endswith("cos") else np.sin
            return lambda moment: wave(2 * np.pi * (moment * seconds / _DAY % 1))
        place = georef.lonlat(cube) if cube.ndim > 2 else None
        if place is None or time.dtype.kind != "M":
            raise Spde2Error(
                "solar_zenith needs frames with dates and a place on the Earth: add those, or give "
                "it as a field"
            )
        origin = time_origin(time)
        return lambda moment: georef.solar_zenith(
            origin + np.timedelta64(round(1e3 * moment), "ms"), *place
        )
