"""Running a case's detectors side by side, and scoring them where the truth is known."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from spde2.api import Fit
from spde2.detection import Detection
from spde2.detection.result import FORMAT_VERSION

_OPTIONS = {
    "paper": ("ewma", "factor", "burn_in"),
    "matched": ("false_alarm", "run_length", "direction"),
}
_HEADLINE = ("format_version", "synthetic", "method", "alarm", "delay", "false_alarms", "locations")


def watch(
    fit: Fit, cube: xr.DataArray, start: int, settings: Mapping[str, Any], times: Sequence[float]
) -> dict[str, Detection]:
    """Each of `settings["methods"]` from frame `start`. The paper's keeps its maps at `times`."""
    found = {}
    for method in settings["methods"]:
        options = {key: settings[key] for key in _OPTIONS[method] if key in settings}
        if method == "paper":
            options["snapshots"] = [int(abs(cube.time.values - time).argmin()) for time in times]
        found[method] = fit.detect(cube, start, method=method, **options)
    return found


def summary(found: Mapping[str, Detection], truth: Mapping[str, Any] | None) -> dict[str, Any]:
    """detection.json: the first method's outcome, and under `methods` all of each one's.

    `truth` is the case's `simulate`. Without one, `delay` and `false_alarms` are null.
    """
    methods = {}
    for method, detection in found.items():
        score: dict[str, Any] = {"delay": None, "false_alarms": None}
        if truth:
            places = [{"x": source["x"], "y": source["y"]} for source in truth["anomalies"]]
            score = detection.score(truth["change_step"], places)
        methods[method] = detection.to_dict() | score
    first = next(iter(methods.values()))
    return {key: first[key] for key in _HEADLINE} | {"methods": methods}


def unwatched(reason: str, cube: xr.DataArray) -> tuple[dict[str, Any], xr.Dataset]:
    """What stands for `summary` and `charts` where too few frames hold data to start a detector."""
    record = dict.fromkeys(_HEADLINE) | {"format_version": FORMAT_VERSION, "locations": []}
    record |= {"synthetic": cube.attrs.get("synthetic") == "true", "methods": {}, "not_run": reason}
    time = cube.dims[0]
    return record, xr.Dataset(coords={time: cube[time].variable})


def charts(found: Mapping[str, Detection]) -> xr.Dataset:
    """detection.nc: each method's statistic with its threshold, and the paper's maps."""
    variables = {
        method: detection.statistic.assign_attrs(threshold=detection.threshold)
        for method, detection in found.items()
    }
    result = xr.Dataset(variables)
    maps = found["paper"].maps if "paper" in found else None
    if maps is None:
        return result
    time = maps.ewma.dims[0]
    maps = maps.drop_vars(
        [name for name, c in maps.coords.items() if time in c.dims and name != time]
    )
    maps = maps.rename({time: "snapshot"}) if maps.sizes[time] else maps.drop_dims(time)
    return result.merge(maps, compat="override", combine_attrs="no_conflicts")
