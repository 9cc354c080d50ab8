"""The report's account of standing sources: a finding, a warning, a table and a figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from spde2.data.grid import WINDS
from spde2.detection.result import Source, WeighedSource
from spde2.models.registry import WITH_SOURCES
from spde2.plots import views
from spde2.plots.sources import SHOWN, map_and_totals
from spde2.report import page
from spde2.report.page import cell
from spde2.sources.totals import LIKE_GROUND, Z_90

if TYPE_CHECKING:
    from spde2.analysis.run import Analysis


def finding(result: Analysis) -> tuple[str, str] | None:
    totals = result.sources
    if totals is None or not totals.sizes["source"]:
        tried = result.trial.fits.get(f"transport{WITH_SOURCES}")
        if tried and tried.params["standing"] > 0.5 and WINDS[0] not in result.cube.coords:
            return (
                "Part of the pattern stays put.",
                "It may be ground, or a plume that is fed steadily in a wind. To learn a plume's "
                "source and strength, give a weather model's winds with --wind FILE.",
            )
        return None if totals is None else ("No one source stands out.", "None is listed.")
    rest = "" if result.fit.fitted.model.moves else " That takes the drift and decay as known."
    if result.fit.params.get("standing") == 0:
        rest = (
            " No pattern stayed put in the fitted frames, so these may be where it grew in passing."
        )
    count, first = totals.sizes["source"], _rows(result).iloc[0]
    return (
        f"The field is fed at {count} place{'s' * (count > 1)}.",
        f"The strongest, at {first.iloc[1]}, puts out {cell(first.iloc[2], 2)} "
        f"{_unit(totals['total'].attrs['units'], result.cube)[1]} in the last well-seen frame "
        f"(90% interval {first.iloc[3]}).{rest}",
    )


def like_ground(result: Analysis) -> tuple[str, str] | None:
    totals = result.sources
    if totals is None or totals.attrs["sink_ratio"] < LIKE_GROUND:
        return None
    return (
        "The map of sources may be a pattern of the ground.",
        "It has sinks about as strong as its sources. Bright ground and coastlines look like "
        "that, and so does a wrong flow. Give any map of the ground with --covariate.",
    )


def section(result: Analysis) -> dict[str, Any] | None:
    totals = result.sources
    if totals is None or not totals.sizes["source"]:
        return None
    scale = _unit(totals["total"].attrs["units"], result.cube)
    figure = map_and_totals(
        result.states["source"], totals, *scale, views.is_synthetic(result.cube)
    )
    when = views.time_labels(result.cube[result.cube.dims[0]])[result.latest]
    return {
        "picture": page.drawn(figure),
        "caption": "Left: what is added in each place, on average. Right: the total of "
        + ("each source" if totals.sizes["source"] <= SHOWN else f"the {SHOWN} strongest")
        + (", from all frames" if result.request.smooth else ", from the frames up to each time")
        + ", with its 90% interval. sources.csv has the values.",
        "table": page.table(f"Each source's total at {when}, and over all frames", _rows(result)),
    }


def detected(source: Source, cube: xr.DataArray) -> dict[str, Any]:
    """The columns that a weighed source adds to the table of alarms."""
    if not isinstance(source, WeighedSource):
        return {}
    factor, unit = _unit(source.total_units, cube)
    return _with_interval(factor * source.total, factor * source.total_sd, unit)


def _rows(result: Analysis) -> pd.DataFrame:
    totals, cube = result.sources, result.cube
    assert totals is not None
    factor, unit = _unit(totals["total"].attrs["units"], cube)
    rows = []
    for number in totals["source"].values:
        own = totals.sel(source=number)
        total, sd = (factor * own[name].values for name in ("total", "total_sd"))
        rows.append(
            {
                "source": number,
                "place": views.place_label({dim: float(own[dim]) for dim in cube.dims[1:]}, cube),
                **_with_interval(total[result.latest], sd[result.latest], unit),
                "median total": float(np.median(total)),
                "pixels": int(own["pixels"]),
            }
        )
    return pd.DataFrame(rows)


def _with_interval(total: float, sd: float, unit: str) -> dict[str, Any]:
    interval = f"{cell(total - Z_90 * sd, 2)} to {cell(total + Z_90 * sd, 2)}"
    return {f"total ({unit})" if unit else "total": total, "90% interval": interval}


def _unit(unit: str, cube: xr.DataArray) -> tuple[float, str]:
    factor, unit = views.hourly(unit, cube)
    return factor, views.readable(unit)
