"""Velocities as users have them, and as the transport filter does, in cells per step.

Users' are in m/s east and north where the grid is georeferenced and time has a unit. Otherwise
they are in coordinate units per unit of time, `x` along the last axis and `y` along the other.
"""

from functools import cached_property

import numpy as np
import xarray as xr

from spde2.data.axes import x_first
from spde2.data.grid import FIRST_GUESS, WINDS, Grid, time_unit, time_values
from spde2.data.units import ground_speeds, length_unit, unit_product
from spde2.errors import Spde2Error
from spde2.numerics.arrays import Map, Velocity


class Wind:
    """The conversion for one cube, and the winds that it carries as coordinates, if any."""

    def __init__(self, cube: xr.DataArray, step: float) -> None:
        self._cube, self._step = cube, step
        present = [name in cube.coords for name in WINDS]
        if any(present) != all(present):
            raise Spde2Error("the cube has only one of wind_x and wind_y: give both")
        self.guessed = all(present) and cube[WINDS[0]].attrs.get(FIRST_GUESS) == "true"
        self.given = all(present) and not self.guessed

    @cached_property
    def _speeds(self) -> Map:
        """[x|y, axis, …]: a user's velocity for one cell per step along each axis."""
        ground = ground_speeds(self._cube)
        if ground is not None:
            return np.asarray(ground / self._step, "f4" if ground.size > 1 << 20 else "f8")
        first, second = Grid.of(self._cube).spacing
        along = [[first, 0], [0, second]] if x_first(self._cube) else [[0, second], [first, 0]]
        return np.array(along)[..., None, None] / self._step

    def component(self, name: str, flow: Velocity) -> Map:
        row = self._speeds["xy".index(name)]
        return row[0] * flow[0] + row[1] * flow[1]

    def spread(self, name: str, variance: Velocity) -> Map:
        """A component's standard deviation, given the variance along each axis."""
        row = self._speeds["xy".index(name)]
        return np.sqrt(row[0] ** 2 * variance[0] + row[1] ** 2 * variance[1])

    def in_cells(self, x: Map, y: Map) -> Velocity:
        """The flow that has these two components."""
        (a, b), (c, d) = self._speeds
        return np.array([d * x - b * y, a * y - c * x]) / (a * d - b * c)

    def variance_in_cells(self, x_sd: Map, y_sd: Map) -> Map:
        """A flow's variance along either axis, taking the two to be alike."""
        return (x_sd**2 + y_sd**2) / (self._speeds**2).sum(axis=(0, 1))

    def guess(self, time: float) -> Velocity | None:
        """The flow `at` this time, if the cube's winds are a first guess."""
        return self.at(time) if self.guessed else None

    def at(self, time: float) -> Velocity:
        """The flow of the latest frame that is not after `time`. Missing winds are the mean."""
        cube = self._cube
        frame = max(int(np.searchsorted(time_values(cube), time, "right")) - 1, 0)
        space = {dim: cube.sizes[dim] for dim in cube.dims[1:]}
        x, y = (
            cube[name]
            .variable.isel({cube.dims[0]: frame}, missing_dims="ignore")
            .set_dims(space)
            .values
            for name in WINDS
        )
        found = self.in_cells(x, y)
        known = np.isfinite(found).all(axis=0)
        if not known.any():
            raise Spde2Error(f"wind_x and wind_y are all missing at frame {frame}: fill them")
        return np.where(known, found, found[:, known].mean(axis=1)[:, None, None])


def velocity_meanings(cube: xr.DataArray) -> dict[str, tuple[str, str]]:
    """Long names and units, of the two components and of their standard deviations."""
    meanings = _component_meanings(cube)
    return meanings | {
        f"{name}_sd": (f"standard deviation of the {meaning}", unit)
        for name, (meaning, unit) in meanings.items()
    }


def _component_meanings(cube: xr.DataArray) -> dict[str, tuple[str, str]]:
    middle = {dim: slice(max(n // 2 - 1, 0), n // 2 + 2) for dim, n in list(cube.sizes.items())[1:]}
    if ground_speeds(cube.isel(middle)) is not None:
        return {
            "velocity_x": ("eastward velocity of the flow", "m s-1"),
            "velocity_y": ("northward velocity of the flow", "m s-1"),
        }
    unit = unit_product((length_unit(cube), 1), (time_unit(cube), -1))
    dims = cube.dims[1:] if x_first(cube) else cube.dims[:0:-1]
    return {
        f"velocity_{name}": (f"velocity of the flow along {dim}", unit)
        for name, dim in zip("xy", dims, strict=True)
    }
