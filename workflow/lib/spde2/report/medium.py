"""The report's account of an uneven medium: the range of its speeds, and their map."""

import xarray as xr

from spde2.analysis import speeds
from spde2.plots import medium, views
from spde2.report import page
from spde2.report.page import Section
from spde2.report.scene import Scene, Statement
from spde2.support.words import amount, cell, percent

_FORMS = {"divergence": "∇·(c²∇x)", "laplacian": "c²∇²x"}


def described(found: xr.Dataset) -> Statement:
    """What a map from `Fit.speed_map` shows."""
    name, unit = (found["speed"].attrs[key] for key in ("long_name", "units"))
    if "frequency" in found.coords:
        name += f" at a frequency of {amount(found.frequency, found.frequency.units, 3)}"
    if (known := speeds.extent(found)) is None:
        return Statement(f"The {name} is nowhere known to {speeds.KNOWN:.0%}.", "")
    lead = f"The {name} runs from {cell(known.low)} to {amount(known.high, unit, 3)}."
    if known.flat:
        lead = f"The map of the {name} is flat, at {amount(known.median, unit, 3)}."
    rest = f"That is where it is known to {speeds.KNOWN:.0%}: {percent(known.share)} of the map."
    if (form := found.attrs.get("form")) is None:
        return Statement(lead, f"{rest} Estimates and forecasts do not use the map.")
    return Statement(lead, f"{rest} The speed c enters the equation as {_FORMS[form]}.")


def finding(scene: Scene) -> Statement | None:
    return None if (found := scene.result.speed_map) is None else described(found)


def section(scene: Scene) -> Section | None:
    if (found := scene.result.speed_map) is None:
        return None
    figure = medium.speed_map(found, synthetic=views.is_synthetic(scene.result.cube))
    caption = (
        "The speed of the waves, and how well it is known. Little is known where the figure is "
        "hatched, as where no wave passed. speed_map.nc has these values."
    )
    shown = [(page.drawn(figure), caption)]
    return Section("medium", "The medium", scene.result.speed_caveat, figures=shown)
