"""An analysis with the words for its times, places and values, and the statements made of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, SupportsFloat

import numpy as np
import pandas as pd
import xarray as xr

from spde2.analysis.choosing import label
from spde2.analysis.network import layout
from spde2.data import georef, places
from spde2.data.grid import FloatArray, Grid, is_calendar, time_values
from spde2.data.units import field_unit, length_unit
from spde2.numerics.arrays import Map
from spde2.plots import views
from spde2.support.words import DURATIONS, amount, cell, listed, short, with_error

if TYPE_CHECKING:
    from spde2.analysis.network.survey import Survey
    from spde2.analysis.run import Outcome

_COMPASS = [
    "east",
    "north-east",
    "north",
    "north-west",
    "west",
    "south-west",
    "south",
    "south-east",
]
_PAGE = ["right", "top right", "top", "top left", "left", "bottom left", "bottom", "bottom right"]


class Statement(NamedTuple):
    lead: str  # which is set in bold
    rest: str
    frame: int | None = None  # that shows it; the forecast's frames follow the cube's
    cell: int | None = None  # a flat index into that frame

    def __str__(self) -> str:
        return f"{self.lead} {self.rest}".strip()


@dataclass(frozen=True)
class Scene:
    result: Outcome

    @property
    def survey(self) -> Survey:
        assert self.result.survey is not None, "only a network has one"
        return self.result.survey

    @cached_property
    def time(self) -> xr.DataArray:
        """The times of the cube's frames, and then of the forecast's."""
        dim, forecast = self.result.cube.dims[0], self.result.forecast
        parts = [each[dim].variable for each in (self.result.cube, forecast) if each is not None]
        return xr.DataArray(xr.Variable.concat(parts, dim), name=dim)

    @cached_property
    def times(self) -> list[str]:
        return views.time_labels(self.time)

    @cached_property
    def clock(self) -> list[str]:
        """Those times without their date, if all lie within a day."""
        if self.time.dtype.kind != "M" or np.ptp(self.time.values) >= np.timedelta64(1, "D"):
            return self.times
        return [each.split()[-1] for each in self.times]

    @property
    def last_frame(self) -> str:
        is_last = self.result.latest == len(self.result.cube) - 1
        return "the last frame" if is_last else "the last well-seen frame"

    @cached_property
    def scores(self) -> pd.DataFrame | None:
        """The chosen model's rows of the scores, if anything was there to score."""
        if (scores := self.result.trial.scores) is None:
            return None
        own = scores[(scores.model == label(self.result.fit)) & (scores.pixels > 0)]
        return own if len(own) else None

    @cached_property
    def ranges(self) -> list[float]:
        """The least and the greatest of the data, and of the estimate, in a sample of frames."""
        result = self.result
        sample = sorted({*views.spread(len(result.cube), 40), result.latest})
        planes = [views.plane(each, sample, 400) for each in (result.cube, result.states["field"])]
        return [float(end) for each in planes for end in (each.min(), each.max())]

    def frame(self, name: str, frame: int | None = None) -> Map:
        """A variable of the states, or "observed", in a frame; by default the last well seen."""
        array = self.result.cube if name == "observed" else self.result.states[name]
        return array.variable[self.result.latest if frame is None else frame].values.real

    def where_seen(self, name: str) -> Map:
        return np.where(np.isnan(self.frame("observed")), np.nan, self.frame(name))

    def value(self, value: SupportsFloat, sd: SupportsFloat | None = None) -> str:
        """A value of the field, with enough digits to tell it from the others."""
        peaks = self.result.course.frames[["peak", "mean"]]
        span = float(np.ptp(np.nanpercentile(peaks, [0, 100]))) or np.inf
        digits = 3 + int(np.log10(max(abs(float(value)) / span, 1)))
        number = cell(float(value), digits) if sd is None else with_error(value, sd)
        return amount(number, field_unit(self.result.cube))

    def area(self, extent: SupportsFloat) -> str:
        text = amount(float(f"{float(extent):.3g}"), self.result.course.gauge.area_unit, 3)
        return "1 pixel" if text == "1 pixels" else text

    def where(self, flat: int) -> str:
        cube = self.result.cube
        if self.result.survey:
            row, field = self.survey.stations.iloc[int(flat)], self.survey.map["field"]
            position = dict(zip(layout.axes(cube), layout.positions(cube)[int(flat)], strict=True))
            return f"{short(row['name'], 48)} ({views.place_label(position, field)})"
        index = np.unravel_index(int(flat), cube.shape[1:])
        return views.place_label(places.place(cube, [int(i) for i in index])["location"], cube)

    def place(self, location: dict[str, float]) -> str:
        """A place between pixels, to a tenth of one."""
        grid = Grid.of(self.result.cube)
        decimals = dict(zip(grid.dims, 1 - np.floor(np.log10(np.abs(grid.spacing))), strict=True))
        rounded = {dim: round(value, int(decimals[dim])) for dim, value in location.items()}
        return views.place_label(rounded, self.result.cube)

    def cell_of(self, location: dict[str, float]) -> int:
        """The flat index of the pixel nearest to a place in the cube's coordinates."""
        cube = self.result.cube
        index = [np.abs(cube[dim].values - location[str(dim)]).argmin() for dim in cube.dims[1:]]
        return int(np.ravel_multi_index(index, cube.shape[1:]))

    def duration(self, steps: float) -> str:
        """So many of the usual steps between frames, as a time."""
        cube = self.result.cube
        time, length = cube[cube.dims[0]], steps * float(np.median(np.diff(time_values(cube))))
        if is_calendar(time):
            unit = next(
                (name for name, each in DURATIONS.items() if length > 1.9 * each), "seconds"
            )
            return f"{cell(length / DURATIONS[unit], 2)} {unit}"
        unit = views.elapsed(time)[1]
        return f"{cell(length)} {unit}" if unit not in ("", "frame") else frames([round(steps)])

    def distances(self, origin: int, cells: np.ndarray) -> tuple[FloatArray, str]:
        """From one flat index to others: on the ground if that is known, else along the axes."""
        cube = self.result.cube
        start = np.array(np.unravel_index(int(origin), cube.shape[1:]))
        moves = np.array(np.unravel_index(cells, cube.shape[1:])) - start[:, None]
        if cube.ndim == 3 and self.result.course.gauge.area_unit == "km2":
            near = cube[(0, *(slice(max(i - 1, 0), i + 2) for i in start))]
            if (steps := georef.ground_steps(near)) is not None:
                per_cell = np.nanmean(np.reshape(steps, (2, 2, -1)), axis=2) / 1000
                return np.hypot(*(per_cell @ moves)), "km"
        if length_unit(cube) in ("cell", "length_unit"):
            return np.linalg.norm(moves, axis=0), "pixels"
        return np.linalg.norm(moves.T * Grid.of(cube).spacing, axis=1), length_unit(cube)

    def direction(self, right: float, up: float) -> str:
        on_earth = georef.lonlat(self.result.cube[:1, :2, :2]) is not None
        eighth = round(np.arctan2(up, right) / (np.pi / 4)) % 8
        return f"towards the {(_COMPASS if on_earth else _PAGE)[eighth]}"


def frames(leads: pd.Series | list[int]) -> str:
    text = listed([str(lead) for lead in leads])
    return f"{text} frame{'' if text == '1' else 's'}"
