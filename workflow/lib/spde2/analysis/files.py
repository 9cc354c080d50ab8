"""The files of an analysis, but for its page."""

import json
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

from spde2.analysis.run import PARAMS, STATES, Outcome
from spde2.answers import datasets
from spde2.data import conventions
from spde2.data.netcdf import descriptive, legal_name, write_results
from spde2.data.units import field_unit
from spde2.filters import cubes
from spde2.support.atomic import atomic_path, write_text
from spde2.support.words import inert
from spde2.version import __version__

FORECAST, ENSEMBLE, DETECTION = "forecast.nc", "ensemble.nc", "detection.json"
MAP, MAP_FORECAST, SPEED_MAP = "map.nc", "map_forecast.nc", "speed_map.nc"
TABLES = ("stations", "left_out", "scores", "rate_scores", "sources", "places", "dispersion")
NAMES: tuple[str, ...] = (PARAMS, STATES, MAP, SPEED_MAP, *(f"{name}.csv" for name in TABLES))
NAMES += (FORECAST, MAP_FORECAST, ENSEMBLE, DETECTION)


def write_states(result: Outcome, folder: Path, attrs: Mapping[str, str]) -> None:
    """The fit and the states, which `run.perform` writes itself if it has a folder."""
    time = str(result.cube.dims[0])
    result.fit.save(folder / PARAMS)
    chunks = (result.states.isel({time: part}) for part in cubes.chunks(result.cube))
    attrs = datasets.provenance(result.fit.fitted) | dict(attrs)
    write_results(folder / STATES, chunks, time, attrs, result.request.precision)


def write_rest(result: Outcome, folder: Path, attrs: Mapping[str, str]) -> None:
    time, precision = str(result.cube.dims[0]), result.request.precision
    if result.forecast is not None:
        write_results(folder / FORECAST, [result.forecast], time, attrs, precision)
    if result.forecast is not None and result.members is not None:
        paths = result.members.to_dataset().assign_attrs(result.forecast.attrs)
        write_results(folder / ENSEMBLE, [paths], time, attrs, precision)
    if (survey := result.survey) is not None:
        made_by = datasets.provenance(result.fit.fitted) | dict(attrs)
        write_results(folder / MAP, [survey.map], time, made_by, precision)
        if survey.map_forecast is not None:
            write_results(folder / MAP_FORECAST, [survey.map_forecast], time, attrs, precision)
    if result.detection is not None:
        write_text(folder / DETECTION, json.dumps(result.detection.to_dict(), indent=2) + "\n")
    if result.trial.scores is not None:
        write_text(
            folder / "scores.csv", result.trial.scores.to_csv(index=False, lineterminator="\n")
        )
    synthetic = result.cube.attrs.get("synthetic") == "true"
    if result.speed_map is not None:
        labels = {"spde2_version": __version__} | ({"synthetic": "true"} if synthetic else {})
        _write_speeds(folder / SPEED_MAP, result.speed_map.assign_attrs(labels | dict(attrs)))
    for name, table in _tables(result).items():
        _write_table(folder / f"{name}.csv", table.assign(synthetic=synthetic), time)


def _write_speeds(path: Path, speeds: xr.Dataset) -> None:
    speeds = speeds.copy()
    for name, variable in speeds.variables.items():
        variable.attrs, variable.encoding = descriptive(variable.attrs), {}
        for mapping in conventions.links(speeds, name).get("grid_mapping", ()):
            variable.encoding["grid_mapping"] = legal_name(mapping)
    with atomic_path(path) as scratch:
        speeds.rename({name: legal_name(name) for name in speeds.coords}).to_netcdf(scratch)


def _write_table(path: Path, table: pd.DataFrame, time: str) -> None:
    """Numbers keep seven digits, and times all of theirs."""
    table = table.apply(lambda c: c.map(inert) if pd.api.types.is_string_dtype(c) else c)
    table = table.astype({name: str for name in (time, "time") if name in table})
    text = table.rename(columns=inert).to_csv(index=False, lineterminator="\n", float_format="%.7g")
    write_text(path, text)


def _tables(result: Outcome) -> dict[str, pd.DataFrame]:
    tables = {} if result.rate_scores is None else {"rate_scores": result.rate_scores}
    if (survey := result.survey) is not None:
        tables["stations"] = survey.stations.assign(units=field_unit(result.cube))
        if survey.left_out and (scores := survey.left_out.scores) is not None:
            tables["left_out"] = scores.assign(units=field_unit(result.cube))
    if (totals := result.sources) is not None:
        rows = totals.to_dataframe(totals["total"].dims).reset_index()
        tables["sources"] = rows.assign(units=str(totals["total"].attrs["units"]))
    if result.places is not None:
        units = {"units": field_unit(result.cube), "rate_units": result.states["rate"].units}
        tables["places"] = result.places.assign(**units)
    if (curves := result.dispersion) is not None:
        units = {f"{n}_units": curves[n].units for n in ("frequency", "phase_speed", "damping")}
        tables["dispersion"] = _by_branch(curves).assign(**units)
    return tables


def _by_branch(curves: xr.Dataset) -> pd.DataFrame:
    table = curves.to_dataframe().reset_index().astype({"branch": int})
    table = table.sort_values(["branch", "frequency"])
    return table[["branch", *table.columns.drop("branch")]]
