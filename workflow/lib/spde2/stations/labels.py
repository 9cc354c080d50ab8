"""Results as labelled datasets, in memory or in a file."""

from typing import Any

import numpy as np
import xarray as xr

from spde2.answers import datasets
from spde2.data import netcdf, network
from spde2.stations.engine import Arrays, Engine
from spde2.support.atomic import PathLike


class Labels:
    """Puts arrays on the coordinates of the stations, as the user gave them, or of the places."""

    def __init__(self, engine: Engine, given: object) -> None:
        self._engine, self._given = engine, given

    def __call__(self, arrays: Arrays, frames: xr.DataArray, kind: str) -> xr.Dataset:
        """The arrays are (frames, targets), or have members before that."""
        engine, frame = self._engine, self._engine.places.frame
        shape, whole = (len(frames), *frame.shape), {}
        for name, array in arrays.items():
            spread = np.full((*array.shape[:-1], frame.size), np.nan)
            spread[..., engine.placed] = array
            whole[name] = spread.reshape(*array.shape[:-2], *shape)
        like = frames
        if not engine.at_stations:
            attrs = {k: v for k, v in frames.attrs.items() if k != "grid_mapping"} | frame.attrs
            coords = {**frame.coords.variables, "time": frames.time.variable}
            blank = np.broadcast_to(np.nan, shape)
            like = xr.DataArray(blank, coords, ("time", *frame.dims), frames.name, attrs)
        label = datasets.ensemble if whole["field"].ndim > like.ndim else datasets.labelled
        found = label(whole, like, engine.fitted, kind, None)
        if not engine.at_stations:
            return found.assign_attrs(scale=engine.scale.name)
        kept = {name: like[name].variable for name in engine.fitted.effects if name in like.coords}
        found = found.assign_coords({k: v for k, v in kept.items() if "time" not in v.dims})
        return found.assign_attrs(scale=engine.scale.name, featureType="timeSeries")

    def finished(
        self,
        found: xr.Dataset,
        out: PathLike | None = None,
        attrs: dict[str, Any] | None = None,
        precision: str = "double",
    ) -> xr.Dataset:
        """Written to `out` and opened lazily; or else with the user's own names and order."""
        if out is not None:
            attrs = datasets.provenance(self._engine.fitted) | (attrs or {})
            netcdf.write_results(out, [found], "time", attrs, precision)
            return netcdf.open_states(out)
        found, given = found.assign_attrs(attrs or {}), self._given
        if not (isinstance(given, xr.DataArray) and self._engine.at_stations):
            return found
        dim = network.station_dim(given)
        names = {"station": dim, "time": given.dims[given.dims[0] == dim]}
        if dim != "station":
            found = found.drop_vars([dim], errors="ignore").rename(station=dim).drop_vars([dim])
            found = found.assign_coords({dim: given[dim].variable} if dim in given.coords else {})
        if names["time"] != "time":
            found = found.drop_vars([names["time"]], errors="ignore").rename(time=names["time"])
        return found.transpose(..., *given.dims)
