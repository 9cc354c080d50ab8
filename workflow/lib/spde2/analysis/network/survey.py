"""What only the analysis of a network has."""

from dataclasses import dataclass

import pandas as pd
import xarray as xr

from spde2.analysis.network import layout
from spde2.analysis.network.leaving_out import LeftOut


@dataclass(frozen=True, repr=False, eq=False)
class Survey:
    map: xr.Dataset  # the states on a grid, in the last frames or all
    map_forecast: xr.Dataset | None
    places: pd.DataFrame  # the positions of the named places
    left_out: LeftOut | None  # None with too few stations
    stations: pd.DataFrame  # a row for each, from `table`


def table(network: xr.DataArray, states: xr.Dataset, left_out: LeftOut | None) -> pd.DataFrame:
    """Each station's position, its readings, and how they compare with the others'."""
    labels, names = network["station"].values, layout.names(network)
    found = pd.DataFrame({"station": labels, "name": names})
    for key in (*layout.axes(network)[::-1], "elevation"):
        if key in network.coords:
            found[key] = network[key].values
    found["count"], found["mean"] = network.count("time").values, network.mean("time").values
    found["departure"] = states["departure"].where(network.notnull().values).mean("time").values
    return found.join(left_out.by_station()) if left_out else found.assign(disagrees=False)
