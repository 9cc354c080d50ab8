"""What the flow carries across a line:  F = ∫ x (v·n) dl.

Its variance has the field's part and the flow's. Errors are shared by the points of the line that
lie within a few cells of each other for the field, and by all of them for the flow:

    Var F = Σᵢⱼ aᵢ aⱼ ρ(i − j) + (Σᵢ bᵢ)²,    a = sd(x) (v·n) dl,    b = |x| sd(v·n) dl
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from spde2.data import georef
from spde2.data.places import cell_at
from spde2.data.units import field_unit, ground_speeds, inherited, length_unit, unit_product
from spde2.errors import Spde2Error
from spde2.models.fitted import Fitted
from spde2.motion import warp
from spde2.motion.wind import Wind
from spde2.numerics.arrays import Map

_POINTS_A_CELL = 2
_SHARED = 2.0  # cells, over which ρ falls to 1/e


class Line:
    """Between two places of a cube's window, as the midpoints of short pieces."""

    def __init__(
        self,
        fitted: Fitted,
        like: xr.DataArray,
        start: Mapping[str, float],
        end: Mapping[str, float],
    ) -> None:
        first, last = cell_at(like, start), cell_at(like, end)
        if not (length := float(np.hypot(*(last - first)))):
            raise Spde2Error("the line's two ends are one place: give two different ones")
        count = int(np.ceil(_POINTS_A_CELL * length))
        along, piece = (np.arange(count) + 0.5) / count, (last - first) / count
        self._points = first[:, None] + along * (last - first)[:, None]
        self._shared = np.exp(-np.abs(along[:, None] - along) * length / _SHARED)
        self._units, step = ((length_unit(like), 2), (fitted.time_unit, -1)), 1.0
        if ground_speeds(like[:, :3, :3]) is not None:
            self._units, step = (("m", 2), ("s", -1)), 1 / (georef.seconds_per_time_unit(like) or 1)
        # A piece that is moved in one of the velocities' units of time has its length as its speed.
        wind, moves = Wind(like, step), np.broadcast_to(piece[:, None, None], (2, *like.shape[1:]))
        east, north = (self._read(wind.component(axis, moves)) for axis in "xy")
        self._normal = np.array([north, -east])  # n dl

    def flux(self, states: xr.Dataset) -> xr.Dataset:
        """Pixels outside a mask carry nothing."""
        field, found = states["field"], np.empty((2, len(states["field"])))
        names = ("field", "field_sd", "velocity_x", "velocity_y", "velocity_x_sd", "velocity_y_sd")
        for t in range(len(field)):
            read = np.array([self._read(np.nan_to_num(states[name][t].values)) for name in names])
            across = (read[2:4] * self._normal).sum(axis=0)
            own, flow = read[1] * across, np.abs(read[0]) @ np.hypot(*(read[4:] * self._normal))
            found[:, t] = read[0] @ across, np.sqrt(own @ self._shared @ own + flow**2)
        units, time = unit_product((field_unit(field), 1), *self._units), field.dims[0]
        meanings = {"flux": "flux across the line", "flux_sd": "standard deviation of the flux"}
        variables = {
            name: (time, values, {"long_name": meaning, "units": units})
            for (name, meaning), values in zip(meanings.items(), found, strict=True)
        }
        return xr.Dataset(variables, {time: field[time].variable}, inherited(field))

    def _read(self, values: Map) -> Map:
        return warp.linear(np.asarray(values, float), self._points, False)
