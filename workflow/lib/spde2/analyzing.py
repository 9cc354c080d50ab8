"""`analyze` and its result: what the command `spde2 analyze` does, for a script or a notebook."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from spde2 import api
from spde2.analysis import files, run
from spde2.analysis.network import run as network_run
from spde2.analysis.request import Limits, Place, Request
from spde2.data import conventions, masks, netcdf, network
from spde2.data.grid import WINDS
from spde2.data.inputs import open_cube
from spde2.filters import cubes
from spde2.models.operators import finding
from spde2.models.operators.definition import Operator
from spde2.plots.overview import overview
from spde2.report import analysis as report
from spde2.report import cautions, findings
from spde2.support.atomic import PathLike, write_text
from spde2.support.replacing import replacing
from spde2.support.stages import Progress

REPORT = "report.html"
FILES = (*files.NAMES, REPORT)


def analyze(
    cube: xr.DataArray | PathLike,
    model: str | None = None,
    *,
    params: api.Fit | PathLike | None = None,
    operator: Operator | PathLike | None = None,
    medium: bool = False,
    sources: bool | None = None,
    covariates: Sequence[str] = (),
    bounds: Limits | None = None,
    scale: str | None = None,
    mask: xr.DataArray | ArrayLike | None = None,
    smooth: bool = False,
    smooth_method: str | None = None,
    forecast: int | None = None,
    members: int | None = None,
    above: float | None = None,
    detect: int | None = None,
    false_alarm: float | None = None,
    direction: str | None = None,
    places: Mapping[str, Place] | None = None,
    out: PathLike | None = None,
    attrs: Mapping[str, str] | None = None,
    precision: str = "single",
    progress: bool | Progress = False,
) -> "Analysis":
    """Choose a model on held-out frames, fit it, and say what happened in the field.

    Args:
        cube: the frames or the stations, or the path of a file that `open_cube` reads as it is.
        model: one of those of `spde2.fit`; by default the one that forecasts best.
        params: a fit, or the path of one, to use in place of fitting.
        operator: another for the second-order model, as in `spde2.fit`; or that of `params`.
        medium: map the speed of the waves, by second_order or wave, as in `spde2.fit`.
        sources: whether the model has sources that stay put; by default, if they forecast better.
        covariates: names of the cube's coordinates that explain part of what is observed, or
            "solar_zenith" or "daily_cycle".
        bounds: (low, high), which the field cannot leave, as in `spde2.fit`.
        scale: for stations, "linear", "sqrt" or "log"; by default the likeliest.
        mask: true for each pixel inside the field, as in `spde2.fit`.
        smooth: estimate each frame from the later ones too.
        smooth_method: "auto", "exact" or "streaming", as in `Fit.smooth`.
        forecast: the number of frames to forecast.
        members: the number of paths of that forecast to draw.
        above: the level whose area is measured, and whose chance a forecast gives.
        detect: the index of the first frame to watch for a new source. The fit sees those before.
        false_alarm: the chance of one in the watched frames; by default 0.05.
        direction: watch for changes "up", "down" or, by default, "both".
        places: a name for each (longitude, latitude), or (x, y) off the Earth's grid. They are
            labelled on the maps, and their series are in `places`.
        out: a folder to write to, as `save` does. The states then stream there in bounded memory.
        attrs: texts that are added to the NetCDF files and to the foot of the report.
        precision: of those files, "single" or "double".
        progress: print a line for each stage.
    """
    operator = finding.found(operator)
    if params is not None and not isinstance(params, api.Fit):
        params = api.load(params, operator=operator)
    elif params and operator:
        api.Fit.from_dict(params.to_dict(), operator=operator)  # which refuses another
    request = Request(
        model=model,
        params=params,
        operator=operator,
        medium=medium,
        sources=sources,
        covariates=(covariates,) if isinstance(covariates, str) else tuple(covariates or ()),
        bounds=bounds,
        smooth=smooth,
        smooth_method=smooth_method,
        forecast=forecast,
        members=members,
        above=above,
        detect=detect,
        false_alarm=false_alarm,
        direction=direction,
        places=places or {},
        precision=precision,
        scale=scale,
    )
    data = open_cube(cube) if isinstance(cube, str | os.PathLike) else cube
    if has_stations := isinstance(data, xr.DataArray) and network.is_network(data):
        request.station_models(WINDS[0] in data.coords, mask is not None)
        frames = network.canonical(data)
    else:
        frames = masks.applied(cubes.checked(data), mask)
        frames = frames.assign_coords(conventions.on_earth(frames))
    perform, attrs = network_run.perform if has_stations else run.perform, dict(attrs or {})
    stages = progress if isinstance(progress, Progress) else Progress(quiet=not progress)
    if out is None:
        return Analysis(**vars(perform(frames, request, stages)), attrs=attrs)
    with replacing(Path(out).expanduser(), FILES) as staging:
        result = Analysis(**vars(perform(frames, request, stages, staging, attrs)), attrs=attrs)
        with result.states, stages.stage("Drawing the report"):
            result._write_rest(staging)
    return replace(result, states=netcdf.open_states(Path(out).expanduser() / run.STATES))


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(run.Outcome):
    """What `spde2.analyze` found. A part that was not asked for, or does not apply, is None.

    Attributes:
        findings, warnings: the report's statements, as sentences.
        fit: the chosen model's `Fit`.
        states: the field, its rate and their standard deviations, as from `Fit.filter`.
        scores, rate_scores: tables of the forecasts' and the rate's skill on held-out frames.
        forecast, members: as from `Fit.forecast`, with any `chance_above`, and `Fit.sample`.
        detection, sources, dispersion: as from `Fit.detect`, `Fit.sources` and `Fit.dispersion`.
        speed_map: as from `Fit.speed_map`, if the fit has a medium.
        places: a table of the named places' series.
        map, map_forecast: for stations, the states and the forecast on a grid around them.
        stations, left_out: tables of each station, and of the skill at those left out.
    """

    attrs: Mapping[str, str] = field(default_factory=dict)

    @property
    def scores(self) -> pd.DataFrame | None:
        return self.trial.scores

    @property
    def map(self) -> xr.Dataset | None:
        return self.survey.map if self.survey else None

    @property
    def map_forecast(self) -> xr.Dataset | None:
        return self.survey.map_forecast if self.survey else None

    @property
    def stations(self) -> pd.DataFrame | None:
        return self.survey.stations if self.survey else None

    @property
    def left_out(self) -> pd.DataFrame | None:
        return self.survey.left_out.scores if self.survey and self.survey.left_out else None

    @property
    def findings(self) -> list[str]:
        return [str(each) for group in findings.grouped(self).values() for each in group]

    @property
    def warnings(self) -> list[str]:
        return [str(each) for each in cautions.warnings(self)]

    def plot(self, frame: int | None = None) -> Figure:
        """A figure of one frame, as observed and estimated, and of the course of all.

        `frame` is its index; by default that of the frame on which the report opens.
        """
        from matplotlib import pyplot

        return overview(self, frame, pyplot.figure)

    def save(self, folder: PathLike) -> None:
        """Write the command's files into `folder`, the report among them. They replace as a set."""
        with replacing(Path(folder).expanduser(), FILES) as staging:
            files.write_states(self, staging, self.attrs)
            self._write_rest(staging)

    def __repr__(self) -> str:
        lines = [*(f"Warning: {each}" for each in self.warnings), *self.findings]
        return "\n  ".join([f"<spde2.Analysis: {self.fit.model}>", *lines])

    def _repr_html_(self) -> str:
        return report.in_a_notebook(self, self.attrs)

    def _write_rest(self, folder: Path) -> None:
        files.write_rest(self, folder, self.attrs)
        write_text(folder / REPORT, report.whole(self, self.attrs))
