"""What the player draws over its maps: the ground, the flow, and labelled places."""

from typing import Any

import numpy as np
import xarray as xr

from spde2.plots import geography, views
from spde2.report import alarms, sources
from spde2.report.scene import Scene
from spde2.support.words import amount, short

ARROWS = 11  # along the longer side
MOST_ALARMS = 50


def marks(scene: Scene) -> list[dict[str, Any]]:
    """Each has a `kind`, a `label` and a `cell`. An alarm shows `from` its own onset."""
    result, found = scene.result, list[dict[str, Any]]()
    for name, index in result.cells.items():
        cell = int(np.ravel_multi_index(index, result.cube.shape[1:]))
        found.append({"kind": "place", "label": short(name, 24), "cell": cell})
    for name, own in sources.listed(scene).items():
        found.append(
            {"kind": "source", "label": name, "cell": scene.cell_of(sources.location(scene, own))}
        )
    strongest = result.detection.sources[:MOST_ALARMS] if result.detection else []
    for number, each in enumerate(alarms.in_order(scene), 1):
        if each in strongest:
            onset, cell = alarms.onset(each), scene.cell_of(each.location)
            label = f"{number} · {scene.clock[onset]}"
            found.append(
                {"kind": "alarm", "label": label, "cell": cell, "from": onset, "alarm": each.frame}
            )
    return found


def ground(layout: xr.DataArray) -> dict[str, Any] | None:
    if (found := geography.geography(layout)) is None:
        return None
    return {
        "coast": [line.round(3).tolist() for line in found.coast],
        "degrees": [[each.label, each.line.round(3).tolist()] for each in found.degrees],
        "scale": found.scale,
    }


def arrows(states: xr.Dataset, frames: list[int], aspect: float) -> tuple[list[Any], str]:
    """For each frame, rows of (across, down, right, up), in shares of the panel; and the key."""
    if "velocity_x" not in states:
        return [], ""
    right, up = views.flow(states, frames, ARROWS)
    typical = views.typical_speed(right, up)
    if not typical > 0:
        return [], ""
    spreads = (views.plane(states[f"velocity_{a}_sd"], frames, 10 * ARROWS) for a in "xy")
    error = np.hypot(
        *(each.sel({dim: right[dim] for dim in right.dims[1:]}).values for each in spreads)
    )
    is_clear = np.hypot(right.values, up.values) > error
    down, across = (_share(states[dim], right[dim].values) for dim in right.dims[1:])
    length = 0.8 * max(1, aspect) / ARROWS / typical
    parts = np.broadcast_arrays(
        *np.meshgrid(across, 1 - down), right.values * length, up.values * length
    )
    rows = np.stack(parts, -1).astype(float).round(3)
    found = [each[kept].tolist() for each, kept in zip(rows, is_clear, strict=True)]
    return found, amount(typical / 0.8, right.attrs["units"], 3)


def _share(axis: xr.DataArray, values: np.ndarray) -> np.ndarray:
    """How far along an axis, from its low edge to its high one, these unwrapped values lie."""
    centres = views.unwrapped(axis).values.astype(float)
    step = np.ptp(centres) / max(len(centres) - 1, 1) or 1.0
    return np.asarray((values - centres.min() + step / 2) / (step * len(centres)))
