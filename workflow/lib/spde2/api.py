"""`fit`, `load` and `Fit`: the library as users see it."""

import copy
import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spde2 import live
from spde2.answers import datasets, notices, printing, requests, speeds
from spde2.data import network
from spde2.data.grid import time_values
from spde2.errors import OperatorWarning, Spde2Error, WaveSpeedWarning
from spde2.filters import cubes
from spde2.filters.posterior.record import Record
from spde2.filters.stream import STATES, Stream
from spde2.models.fitted import Fitted
from spde2.models.operators import finding
from spde2.models.operators.definition import Operator
from spde2.stations import answers as stations
from spde2.stations.checks import opened
from spde2.stations.live import Live as StationsLive
from spde2.stations.places import At
from spde2.support.atomic import PathLike, write_text
from spde2.version import __version__

if TYPE_CHECKING:
    from spde2.detection import Detection


def fit(
    cube: xr.DataArray | PathLike,
    model: str = "second_order",
    *,
    scheme: str = "exact",
    spectrum: str | None = None,
    periodic: bool | str | Sequence[str] | None = None,
    noise: str | None = None,
    modes: int | None = None,
    viscoelastic: bool = False,
    growth: str = "random_walk",
    fixed: Mapping[str, Any] | None = None,
    optimizer: str = "lbfgs",
    max_iterations: int | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    sources: bool = False,
    covariates: Sequence[str] | Mapping[str, Any] | None = None,
    mask: xr.DataArray | ArrayLike | None = None,
    scale: str | None = None,
    medium: bool = False,
    operator: Operator | PathLike | None = None,
) -> "Fit":
    """Estimate a model's parameters from a cube over time and space, NaN where nothing was seen.

    Args:
        cube: an xarray.DataArray, an array with time first, or a path that `open_cube` reads.
            Stations are a DataArray over (time, station) with `lon` and `lat`, `x` and `y`, or `x`.
        model: "second_order", "conventional", "first_order", "transport" or "wave".
        scheme: "exact", or the paper's "euler".
        spectrum: of the forcing, "gaussian" or "matern"; by default the model's own.
        periodic: True, False, or the axes that wrap around; by default judged for each axis.
        noise: "uniform", "coloured", or "adaptive" (learned for each pixel, and robust to
            outliers); by default judged from the data.
        modes: keep only the Fourier modes with at most this many waves along each axis.
        viscoelastic: let the damping grow with the wavenumber, as γ + γ₁|ω|².
        growth: the conventional model's β, "random_walk" or "ar1".
        fixed: parameters to hold at given values, in the cube's units.
        optimizer: "lbfgs", or "adam" at the paper's rate of 0.001.
        max_iterations: of the optimiser, which "transport" and "wave" do without.
        bounds: (low, high), which no field, forecast or member leaves; None opens a side. By
            default the file's valid range, or a floor at zero if the data plainly sit on it.
        sources: add a slow forcing that is fixed to the ground, such as fires are; for
            "second_order", "first_order" and "transport".
        covariates: fields that explain part of the observation: names of the cube's coordinates,
            "solar_zenith" or "daily_cycle"; or a mapping from names to arrays. For stations an
            array may be a cube on its own grid and times, and by default their `elevation` and
            the day's, week's and year's cycles are used where significant; () uses none.
        mask: true for each pixel inside the field; or the name of such a coordinate; or "seen",
            for the pixels with data in any frame. Results are NaN outside. The fit keeps it.
        scale: on which stations' values are modelled, "linear", "sqrt" or "log"; by default the
            likeliest. Results are in the data's own units.
        medium: let the speed vary smoothly in space, for "second_order" and "wave" on one or two
            axes. `Fit.speed_map` gives it.
        operator: another A for the second-order model, ẍ + γẋ + Ax = ε: "beam", "telegraph",
            "fractional", a `spde2.Operator`, or a file that holds one, as in "mine.py:name".
    """
    from spde2.fitting import procedure
    from spde2.fitting.request import Request

    choices = {
        "scheme": scheme,
        "spectrum": spectrum,
        "periodic": periodic,
        "noise": noise,
        "modes": modes,
        "viscoelastic": viscoelastic,
        "growth": growth,
        "sources": sources,
        "medium": medium,
    }
    request = Request(model, choices, dict(fixed or {}), optimizer, max_iterations, bounds)
    request = replace(request, operator=finding.found(operator))
    given = opened(cube)
    if isinstance(given, xr.DataArray) and network.is_network(given):
        from spde2.stations import procedure as for_stations

        if mask is not None:
            raise Spde2Error("a mask is not offered for stations: put it on the grid given as at=")
        return Fit(for_stations.fit(network.canonical(given), request, scale, covariates))
    if scale is not None:
        raise Spde2Error("scale is offered only for stations: leave it out")
    fitted = procedure.fit(cubes.checked(given), request, covariates, mask)
    if (optimizer, max_iterations) != ("lbfgs", None) and not procedure.fitter_of(model).searches:
        unsearched = f"{model} is fitted without a search: optimizer and max_iterations do nothing."
        warnings.warn(unsearched, stacklevel=2)
    if (caveat := fitted.info.get("wave_speed_doubt")) and caveat["swings"]:
        warnings.warn(caveat["reason"], WaveSpeedWarning, stacklevel=2)
    if doubt := fitted.info.get("operator_doubt"):
        warnings.warn(doubt, OperatorWarning, stacklevel=2)
    return Fit(fitted)


def load(
    path: PathLike,
    *,
    covariates: Mapping[str, xr.DataArray] | None = None,
    operator: Operator | PathLike | None = None,
) -> "Fit":
    """The fit that `Fit.save` wrote to `path`, in this release or an earlier one.

    Args:
        path: of a params.json.
        covariates: the fields that `spde2.fit` was given beside the cube, which are not stored.
        operator: the user's own that `spde2.fit` was given, whose code is not stored either.
    """
    try:
        stored = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise Spde2Error(f"cannot read {path} ({error.strerror}): check the path") from None
    except ValueError:
        raise Spde2Error(f"{path} is not JSON: give a params.json that spde2 wrote") from None
    if not all(isinstance(each, xr.DataArray) for each in dict(covariates or {}).values()):
        raise Spde2Error("a covariate is no DataArray: give a mapping from names to those")
    fitted = Fitted.from_dict(stored, str(path), finding.found(operator))
    return Fit(replace(fitted, fields=dict(covariates or {})))


class Fit:
    """A model with its parameters. `spde2.fit` and `spde2.load` give one."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted

    @property
    def model(self) -> str:
        return self.fitted.model.name

    @property
    def operator(self) -> Operator | None:
        """The operator that stands in for the paper's, if the fit was given one."""
        return self.fitted.model.own_operator

    @property
    def params(self) -> dict[str, Any]:
        """The parameters that were estimated or fixed, in the cube's units.

        Vectors and matrices follow the order of its axes of space. A constant that the model
        assumes is not listed, but can be asked for by name.
        """
        return self.fitted.reported(self.fitted.params)

    @property
    def stderr(self) -> dict[str, Any]:
        """Standard errors, for the parameters that were free and that the data determine."""
        return copy.deepcopy(self.fitted.stderr)

    @property
    def covariates(self) -> dict[str, dict[str, Any]]:
        """Each covariate's `coefficient`, with its `stderr` and `units`."""
        return self.fitted.covariates

    @property
    def derived(self) -> dict[str, Any]:
        """Wave speed, drift and the like. It warns if the wave speed is no measurement."""
        if caveat := self.fitted.info.get("wave_speed_doubt"):
            warnings.warn(caveat["reason"], WaveSpeedWarning, stacklevel=2)
        return self.fitted.reported(self.fitted.derived)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each entry of `params` and `derived`."""
        return dict(self.fitted.units)

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """The lowest and highest value of the field; None where there is no limit."""
        return self.fitted.bounds.low, self.fitted.bounds.high

    @property
    def converged(self) -> bool:
        return self.fitted.converged

    @property
    def info(self) -> dict[str, Any]:
        """How the fit went, which frames it saw, and the options that it used."""
        return copy.deepcopy(self.fitted.info) | {"options": self.fitted.options}

    def __repr__(self) -> str:
        return printing.described(self.fitted)

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes."""
        return copy.deepcopy(self.fitted.to_dict()) | {"spde2_version": __version__}

    @classmethod
    def from_dict(
        cls, stored: dict[str, Any], *, operator: Operator | PathLike | None = None
    ) -> "Fit":
        """The fit whose `to_dict` gave `stored`. `operator` is as in `spde2.load`."""
        return cls(Fitted.from_dict(stored, operator=finding.found(operator)))

    def save(self, path: PathLike) -> None:
        """Write the fit to `path` as JSON, which `spde2.load` reads."""
        write_text(path, json.dumps(self.to_dict(), indent=1) + "\n")

    def loglik(self, cube: xr.DataArray) -> float:
        """The log density of `cube`: exact on complete, periodic frames, else approximate."""
        if self._of_stations():
            return stations.log_density(self.fitted, cube)
        cube, stream = self._open(cube, lean=True)
        with notices.naming_faults(stream, cube):
            return sum(map(stream.run, stream.runs(cube)))

    def follow(
        self, cube: xr.DataArray, *, method: str = "auto", at: At | None = None
    ) -> live.Live | StationsLive:
        """A filter that has taken these frames and is kept, to `update`, `forecast` and `sample`.

        Args:
            cube: the frames, in the units of the fit; or the path of their file.
            method: that of its forecasts, as in `forecast`.
            at: for stations, other places or a grid to answer at.
        """
        if self._of_stations(at, method):
            return StationsLive(self.fitted, cube, at)._skim(cube)
        return live.following(self.fitted, cube, method)

    def filter(
        self,
        cube: xr.DataArray,
        out: PathLike | None = None,
        attrs: dict[str, Any] | None = None,
        precision: str = "double",
        *,
        at: At | None = None,
    ) -> xr.Dataset:
        """`field`, `rate`, `field_sd`, `rate_sd` and `innovation`, from the frames up to each.

        Stations also get `obs_low` and `obs_high`, the 90% interval of a measurement.

        Args:
            cube: the frames, in the units of the fit; or the path of their file.
            out: a NetCDF file to stream the result to, in bounded memory. It is then opened lazily.
            attrs: added to the result's attributes.
            precision: of that file: "double" stores every bit, and "single" those that mean
                something.
            at: for stations, where to answer in place of at them: an xarray object whose
                coordinates are a grid, or a table of places such as {"lon": […], "lat": […]}.
        """
        if self._of_stations(at):
            return StationsLive(self.fitted, cube, at, whole=True).update(
                cube, out, attrs, precision
            )
        return live.Live(self.fitted, cube, "streaming").update(cube, out, attrs, precision)

    def smooth(
        self,
        cube: xr.DataArray,
        out: PathLike | None = None,
        attrs: dict[str, Any] | None = None,
        precision: str = "double",
        *,
        method: str = "auto",
        at: At | None = None,
    ) -> xr.Dataset:
        """`field`, `rate`, `field_sd` and `rate_sd`, from all frames.

        Args:
            cube: the frames, in the units of the fit; or the path of their file.
            out, attrs, precision: as in `filter`.
            method: "exact", "streaming" (quicker, and approximate beside gaps and edges) or "auto",
                which is exact up to 4 million values unless the noise is learned pixel by pixel.
                The result's attribute `method` says which was used.
            at: for stations, other places or a grid to answer at.
        """
        if self._of_stations(at, method):
            return stations.smooth(self.fitted, cube, at, out, attrs, precision)
        order, (cube, stream) = cubes.order(cube), self._open(cube)
        names = (*STATES, *self.fitted.extra_outputs)
        if out is None:
            requests.refuse_to_hold(names, cube)
        with (
            notices.naming_faults(stream, cube),
            notices.solving(Record.of(stream, cube, method)) as record,
        ):
            attrs = {"method": record.method} | (attrs or {})
            if out is not None:
                pieces = record.smoothed(names)
                return datasets.written(
                    pieces, cube, self.fitted, "smoothed", out, attrs, precision
                )
            arrays = record.smoothed_at_once(names)
        return datasets.labelled(arrays, cube, self.fitted, "smoothed", order).assign_attrs(attrs)

    def draw(
        self,
        cube: xr.DataArray,
        members: int = 20,
        seed: int | None = 0,
        *,
        method: str = "auto",
        at: At | None = None,
    ) -> xr.Dataset:
        """Joint draws of `field`, `rate` and any `source` given all frames, over `member` first.

        Whatever is computed from each member, such as an area's mean, has its true error bar.

        Args:
            cube: the frames, in the units of the fit; or the path of their file.
            members: the number of draws.
            seed: of the random numbers; None gives new ones each time.
            method: they scatter about what `smooth` gives by it; a wave model's are exact.
            at: for stations, other places or a grid to answer at.
        """
        if self._of_stations(at, method):
            return stations.draw(self.fitted, cube, at, members, seed)
        order, (cube, stream) = cubes.order(cube), self._open(cube)
        size = 3 * requests.count_of("members", members) * cube.size
        requests.refuse_huge(size, "ask for fewer members or frames")
        with (
            notices.naming_faults(stream, cube),
            notices.solving(Record.of(stream, cube, method)) as record,
        ):
            drawn = record.drawn(members, requests.seed_of(seed))
        found = datasets.ensemble(drawn, cube, self.fitted, "drawn", order)
        return found.assign_attrs(method=record.method)

    def forecast(
        self, cube: xr.DataArray, steps: int = 12, *, method: str = "auto", at: At | None = None
    ) -> xr.Dataset:
        """`field`, `field_sd` and `obs_sd` after the last frame, and each time's `lead`.

        Args:
            cube: the frames, in the units of the fit; or the path of their file.
            steps: the number of frames ahead, at the cube's own cadence.
            method: how the state at the last frame is found, as in `smooth`.
            at: for stations, other places or a grid to answer at.
        """
        if self._of_stations(at, method):
            requests.count_of("steps", steps)
            return StationsLive(self.fitted, cube, at, whole=True)._skim(cube).forecast(steps)
        requests.check_request(cubes.checked(cube, self.fitted), steps, 3)
        return self.follow(cube, method=method).forecast(steps)

    def sample(
        self,
        cube: xr.DataArray,
        steps: int = 12,
        members: int = 20,
        seed: int | None = 0,
        *,
        method: str = "auto",
        at: At | None = None,
    ) -> xr.DataArray:
        """An ensemble of future paths of the field, with a leading dimension `member`.

        Args:
            cube: the frames, in the units of the fit; or the path of their file.
            steps: the number of frames ahead.
            members: the number of paths.
            seed: of the random numbers; None gives new ones each time.
            method: how the state at the last frame is found, as in `smooth`.
            at: for stations, other places or a grid to answer at.
        """
        if self._of_stations(at, method):
            return StationsLive(self.fitted, cube, at, whole=True).sample(steps, members, seed)
        seed = requests.seed_of(seed)
        requests.check_request(cubes.checked(cube, self.fitted), steps, members)
        return self.follow(cube, method=method).sample(steps, members, seed)

    def simulate(self, like: xr.DataArray, seed: int | None = 0) -> xr.Dataset:
        """Synthetic `observed`, `field` and `rate` from the model.

        Args:
            like: a cube whose times, grid and gaps they get.
            seed: of the random numbers; None gives new ones each time.
        """
        if self._of_stations():
            return stations.simulate(self.fitted, like, seed)
        cube, stream = self._open(like)
        requests.refuse_huge(3 * cube.size, "simulate fewer frames")
        arrays = stream.simulate(time_values(cube), requests.seed_of(seed))
        arrays["observed"][np.isnan(cube.values)] = np.nan
        return datasets.labelled(arrays, cube, self.fitted, "simulated", cubes.order(like))

    def detect(self, cube: xr.DataArray, start: int, **options: Any) -> "Detection":
        """Watch for a source that appears or weakens.

        If the fit has sources, each one that is found gets its `total`, by this same fit.

        Args:
            cube: the frames, in the units of the fit; or the path of their file.
            start: the index of the first frame to watch. The earlier ones show what is usual.
            options: `false_alarm`, the chance of one in the watched frames (0.05), or else
                `run_length`, the mean number of frames between two; `direction`, "up", "down" or
                "both". With `method="paper"`, the paper's `ewma`, `factor`, `burn_in` and
                `snapshots`.
        """
        from spde2.detection import detect

        self._only_for_grids("detect")
        cube, stream = self._open(cube, lean=True)
        with notices.naming_faults(stream, cube):
            return detect(stream, cube, start, **options)

    def sources(
        self, data: xr.DataArray | xr.Dataset, at: Sequence[Mapping[str, float]] | None = None
    ) -> xr.Dataset:
        """Each source's place, and its `total` over time with `total_sd` and a 90% interval.

        Args:
            data: a cube, which is smoothed, or what `filter` or `smooth` gave.
            at: places such as {"x": 3, "y": 5}; by default those that stand out, strongest first.
        """
        from spde2.sources.totals import totals

        self._only_for_grids("sources")
        if not self.fitted.model.options.sources:
            raise Spde2Error("this fit has no sources: fit again with sources=True")
        if isinstance(data, xr.Dataset) and "source_sd" in data:
            states = data
        else:
            states = self.smooth(cubes.checked(data))
        order = cubes.checked(states["source"], self.fitted).dims
        return totals(self.fitted, states.transpose(*order), at)

    def flux(
        self, data: xr.DataArray | xr.Dataset, start: Mapping[str, float], end: Mapping[str, float]
    ) -> xr.Dataset:
        """`flux` and `flux_sd` over time: what the flow carries across the line between two places.

        Args:
            data: a cube, which is smoothed, or what `filter` or `smooth` gave.
            start, end: places such as {"x": 3, "y": 5}. The flux is positive to the right of the
                way from one to the other.
        """
        from spde2.sources.flux import Line

        self._only_for_grids("flux")
        if not self.fitted.model.moves:
            raise Spde2Error(f"{self.model} has no flow: fit with model='transport'")
        given = isinstance(data, xr.Dataset) and "velocity_x" in data
        like = cubes.checked(data["field"] if given else data, self.fitted)
        line = Line(self.fitted, like, start, end)
        return line.flux(
            (data if isinstance(data, xr.Dataset) else self.smooth(like)).transpose(*like.dims)
        )

    def dispersion(self, frequencies: ArrayLike) -> xr.Dataset:
        """`phase_speed`, `group_speed` and `damping` of the strongest wave, each with its `_sd`.

        `branch` numbers the curve that it lies on. NaN marks a frequency at which the fitted record
        shows no travelling wave, or an aliased one.

        Args:
            frequencies: in cycles per unit of time.
        """
        self._only_for_grids("dispersion")
        fitted = self.fitted
        if fitted.branches is None:
            raise Spde2Error(f"{self.model} has no dispersion curve: fit with model='wave'")
        return fitted.branches.ridge.curves(frequencies, fitted.units["length"], fitted.time_unit)

    def speed_map(self, frequency: float | None = None) -> xr.Dataset:
        """`speed` and `speed_sd` over space, of a fit with a medium.

        Args:
            frequency: in cycles per unit of time, for the phase speed of a "wave" fit; by default
                that of its strongest wave. The speed of "second_order" is one for all frequencies.
        """
        if self.fitted.medium and (caveat := self.fitted.info.get("wave_speed_doubt")):
            warnings.warn(caveat["reason"], WaveSpeedWarning, stacklevel=2)
        return speeds.speed_map(self.fitted, frequency)

    def _of_stations(self, at: At | None = None, method: str = "auto") -> bool:
        if self.fitted.network is None and at is not None:
            raise Spde2Error(
                "at= is offered only for stations: for a grid, use the result's interp"
            )
        if self.fitted.network is not None and method not in ("auto", "exact"):
            raise Spde2Error(f"method={method!r} is not offered for stations: leave it out")
        return self.fitted.network is not None

    def _only_for_grids(self, name: str) -> None:
        if self._of_stations():
            raise Spde2Error(f"{name} is not offered for stations: it needs a fit to a grid")

    def _open(self, cube: xr.DataArray, lean: bool = False) -> tuple[xr.DataArray, Stream]:
        cube = cubes.checked(cube, self.fitted)
        return cube, Stream(self.fitted, cube, lean=lean)
