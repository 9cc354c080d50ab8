"""The report's account of standing sources: a finding, a table and a chart."""

import numpy as np
import pandas as pd
import xarray as xr

from spde2.data.grid import WINDS
from spde2.models.registry import WITH_SOURCES
from spde2.plots import style, views
from spde2.report import change, charts, page
from spde2.report.page import Section
from spde2.report.scene import Scene, Statement
from spde2.support.words import amount, cell, readable

_COLOURS = (style.BLUE, style.VERMILION, style.GREEN, style.ORANGE, style.PURPLE, style.SKY)


def listed(scene: Scene) -> dict[str, xr.Dataset]:
    """Each source's totals, by its label. Plain numbers are for alarms."""
    if (totals := scene.result.sources) is None:
        return {}
    return {f"S{number}": totals.sel(source=number) for number in totals["source"].values}


def location(scene: Scene, own: xr.Dataset) -> dict[str, float]:
    return {str(dim): float(own[dim]) for dim in scene.result.cube.dims[1:]}


def finding(scene: Scene) -> Statement | None:
    result, found = scene.result, listed(scene)
    if not found:
        tried = result.trial.fits.get(f"transport{WITH_SOURCES}")
        stands = tried and tried.params["standing"] > 0.5 and WINDS[0] not in result.cube.coords
        if stands and not change.stands_still(scene):  # which gives the same advice
            return Statement(
                "Part of the pattern stays put.",
                "It may be ground, or a plume that is fed steadily in a wind. To learn a plume's "
                "source and strength, give a weather model's winds with `spde2.with_winds`.",
            )
        return None if result.sources is None else Statement("No one source stands out.", "")
    rest = "" if result.fit.fitted.model.moves else " That takes the drift and decay as known."
    if result.fit.params.get("standing") == 0:
        rest = (
            " No pattern stayed put in the fitted frames, so these may be where it grew in passing."
        )
    first = _row(scene, "S1", found["S1"])
    return Statement(
        f"The field is fed at {len(found)} place{'s' * (len(found) > 1)}.",
        f"The strongest, at {first['place']}, puts out {first['total']} in {scene.last_frame} "
        f"(90% interval {first['90% interval']}).{rest}",
        result.latest,
        scene.cell_of(location(scene, found["S1"])),
    )


def section(scene: Scene) -> Section | None:
    result, found = scene.result, listed(scene)
    if not found:
        return None
    factor, unit = views.hourly(found["S1"]["total"].attrs["units"], result.cube)
    curves = [
        charts.series(
            name,
            factor * own.total,
            colour,
            low=factor * own.total_low,
            high=factor * own.total_high,
        )
        for (name, own), colour in zip(found.items(), _COLOURS, strict=False)
    ]
    # The first frames know nothing yet, and their intervals would flatten the rest.
    later = [
        own.isel({result.cube.dims[0]: slice(len(result.cube) // 5, None)})
        for own in found.values()
    ]
    low = min(0, *(float(each.total_low.min()) for each in later))
    limits = [factor * low, factor * max(float(each.total_high.max()) for each in later)]
    x = charts.time_axis(result.cube[result.cube.dims[0]])
    drawn = charts.chart(f"Total ({readable(unit)})", x, curves, limits=limits)
    frames = "all frames" if result.request.smooth else "the frames up to each time"
    text = f"Each source's total, from {frames}, with its 90% interval. sources.csv has the values."
    rows = pd.DataFrame(_row(scene, *each) for each in found.items())
    table = page.table(f"Each source's total at {scene.times[result.latest]}", rows)
    return Section("sources", "Sources", text, [drawn], [table])


def _row(scene: Scene, name: str, own: xr.Dataset) -> dict[str, object]:
    cube, now = scene.result.cube, own.isel({scene.result.cube.dims[0]: scene.result.latest})
    factor, unit = views.hourly(own["total"].attrs["units"], cube)
    low, high = (cell(factor * float(now[f"total_{end}"]), 2) for end in ("low", "high"))
    return {
        "source": name,
        "place": scene.place(location(scene, own)),
        "total": amount(factor * float(now.total), unit),
        "90% interval": f"{low} to {high}",
        "median over all frames": amount(factor * np.median(own.total), unit),
        "pixels": int(own["pixels"]),
    }
