"""The monitor's latest forecast and chance map, which replace the last ones at each frame."""

import math
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import xarray as xr

from spde2.answers import datasets, requests
from spde2.data import cadence
from spde2.data.grid import time_values
from spde2.data.netcdf import write_results
from spde2.detection.result import time_label
from spde2.errors import Spde2Error
from spde2.filters.stream import Stream

FORECAST = "forecast.nc"
MEMBERS = 20


@dataclass
class Forecaster:
    steps: int
    above: float | None
    members: int
    times: xr.DataArray | None = None  # of the latest frames

    @classmethod
    def asked(
        cls, steps: int | None, above: float | None, members: int | None
    ) -> "Forecaster | None":
        if above is not None and not (isinstance(above, Real) and math.isfinite(above)):
            raise Spde2Error(f"above is {above!r}: give a number")
        if members is not None and above is None:
            raise Spde2Error("members are drawn for a chance map: give above, or leave them out")
        if steps is None:
            if above is not None:
                raise Spde2Error("above needs forecast: say how many frames ahead")
            return None
        count = MEMBERS if members is None else requests.count_of("members", members)
        return cls(requests.count_of("forecast", steps), above, count)

    def check(self, like: xr.DataArray) -> None:
        requests.check_request(like, self.steps, 3 if self.above is None else self.members + 3)

    def write(self, stream: Stream, cube: xr.DataArray, folder: Path) -> None:
        """Write the forecast from the cube's last frame, which the stream has just taken."""
        fitted, time = stream.fitted, cube[cube.dims[0]]
        known = self.times is not None and self.times.name == time.name
        self.times = cadence.recent(self.times if known else None, time)
        future = cadence.empty_after(cube, self.times, self.steps, fitted.scales.step)
        times = time_values(future)
        ahead = datasets.labelled(vars(stream.forecast(times)), future, fitted, "forecast", None)
        ahead = datasets.with_lead(ahead, future, stream.time)
        if self.above is not None:
            paths = {"field": stream.sample(times, self.members, 0)}
            members = datasets.ensemble(paths, future, fitted, "forecast", None)["field"]
            ahead["chance_above"] = datasets.chance_above(members, self.above)
        attrs = {"issued": str(time_label(cube, len(cube) - 1))}
        write_results(folder / FORECAST, [ahead], str(time.name), attrs)
