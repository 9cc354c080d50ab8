"""The frames and pixels that the page's player holds, in a bounded number of bytes.

Every value on the page is that of a real pixel, only rounded. A grid that is too large keeps the
middle pixel of each block and, beside those, each pixel that matters: the peaks of every frame,
the named places, and the places that a finding points to. Each has its whole series.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spde2.data import coastline, georef, masks
from spde2.numerics.arrays import Indices
from spde2.plots import views
from spde2.report import charts, overlays, packing, panels
from spde2.report.panels import Panel
from spde2.report.scene import Scene, Statement

BYTES = 7_500_000  # of the panels' text; the rest of a page is under two megabytes
MAX_VALUES = 4_500_000  # in a panel, which a phone must hold
MAX_FRAMES, MAX_FORECAST = 200, 48
MAX_SMALL_FRAMES, SMALL = 4000, 1_000_000  # a record of so few values may keep more frames
_STEPS = (1000, 100)  # at least, across a panel's colours; the fewer if that saves thinning
_PEAKED = ("field", "observed", "rate")
_TRIED = 6  # frames on which the size is estimated


@dataclass(frozen=True)
class Plan:
    """The map on the page: the flat index into a frame of each of its pixels, top row first."""

    cells: Indices  # (rows, columns)
    level: int | None  # at which a volume is cut

    @classmethod
    def of(cls, cube: xr.DataArray, through: int) -> "Plan":
        cells, level = np.arange(cube[0].size).reshape(cube.shape[1:]), None
        if cube.ndim == 4:
            level = int(np.unravel_index(through, cells.shape)[0])
            cells = cells[level]
        orders = [np.argsort(views.unwrapped(cube[dim]).values) for dim in cube.dims[-cells.ndim :]]
        return cls(np.atleast_2d(cells[np.ix_(*orders)])[::-1], level)

    def lattice(self, stride: int) -> Indices:
        middles = (
            np.minimum(np.arange(0, n, stride) + stride // 2, n - 1) for n in self.cells.shape
        )
        return self.cells[np.ix_(*middles)].ravel()

    def positions(self, cells: Indices) -> Indices:
        """(n, 2): the row and the column of each."""
        order = np.argsort(self.cells, axis=None)
        found = order[np.searchsorted(self.cells.ravel(), cells, sorter=order)]
        return np.transpose(np.unravel_index(found, self.cells.shape))


def pack(scene: Scene, statements: Sequence[Statement], budget: int = BYTES) -> dict[str, Any]:
    """What `player.js` draws. Every frame and cell that one of `statements` names is in it."""
    result, cube, count = scene.result, scene.result.cube, len(scene.result.cube)
    marks = overlays.marks(scene)
    named = [each.cell for each in statements if each.cell is not None]
    opening = int(result.course.frames.cell[result.course.headline])
    plan = Plan.of(cube, [*named, opening][0])
    wanted = [each.frame for each in statements if each.frame is not None]
    frames = _frames(
        scene, wanted + [mark[key] for mark in marks for key in ("from", "alarm") if key in mark]
    )
    past = [t for t in frames if t < count]
    shown = panels.of(scene, past, plan.level)

    area = np.sort(plan.cells[result.course.gauge.cover.ever.ravel()[plan.cells]])
    peaks = {p.name: _peaks(scene, p, frames, area) for p in shown if p.name in _PEAKED}
    stride, steps = _resolution(plan, shown, frames, count, budget)
    special = [*named, *(mark["cell"] for mark in marks), *itertools.chain(*peaks.values())]
    lattice = plan.lattice(stride)
    extra = np.setdiff1d(np.intersect1d(special, plan.cells), lattice).astype(np.intp)
    cells = np.concatenate([lattice, extra])
    slots = {
        int(cell): int(slot)
        for slot in np.flatnonzero(np.isin(cells, special))
        for cell in [cells[slot]]
    }

    layout = views.plane(cube, [0], 400, plan.level)
    aspect = 0.45 if cube.ndim == 2 else views.aspect(cube)
    arrows, speed = overlays.arrows(result.states, past, aspect)
    ground = overlays.ground(layout)
    counts = masks.counted(cube).astype(int) + result.course.gauge.cover.ever
    return {
        "height": plan.cells.shape[0],
        "width": plan.cells.shape[1],
        "stride": stride,
        "extra": plan.positions(extra).tolist(),
        "counts": packing.packed(counts.ravel()[cells], 0),  # 0 outside, 1 never seen, else 2
        "aspect": aspect,
        **coordinates(cube, cells),
        "map": ground,
        **timing(scene, frames),
        "panels": [
            panel.look
            | _packed(panel, frames, count, cells, steps)
            | {"peaks": [slots.get(cell) for cell in peaks.get(panel.name, [])]}
            for panel in shown
        ],
        "slots": slots,
        "arrows": arrows,
        "marks": [mark | {"slot": slots[mark["cell"]]} for mark in marks if mark["cell"] in slots],
        "stations": None,
        "note": _note(scene, plan, shown, len(past), stride, speed, ground is not None),
    }


def timing(scene: Scene, frames: list[int]) -> dict[str, Any]:
    """What the slider and the series need to know of the page's frames."""
    return {
        "frames": frames,
        "past": sum(t < len(scene.result.cube) for t in frames),
        "time": charts.time_axis(scene.time[frames]) | {"names": [scene.times[t] for t in frames]},
        "labels": [_label(scene, t) for t in frames],
        "start": frames.index(scene.result.course.headline),
        "bounds": scene.result.fit.bounds,
    }


def _frames(scene: Scene, wanted: list[int]) -> list[int]:
    """Evenly spread; but a run in a row for a field that swings, which thinning would alias."""
    course, count = scene.result.course, len(scene.result.cube)
    most = int(np.clip(SMALL // scene.result.cube[0].size, MAX_FRAMES, MAX_SMALL_FRAMES))
    past = views.spread(count, most)
    if course.gauge.swings and count > most:
        start = int(np.clip(course.headline - most // 4, 0, count - most))
        past = list(range(start, start + most))
    ahead = [count + step for step in views.spread(len(scene.times) - count, MAX_FORECAST)]
    return sorted({*past, *ahead, *wanted, course.headline})


def _peaks(scene: Scene, panel: Panel, frames: list[int], area: Indices) -> list[int]:
    """The cell of the greatest value in each frame, or −1. An estimate's is among those seen."""
    result, found = scene.result, []
    size = np.abs if panel.name == "rate" else result.course.gauge.size
    for t in frames:
        if panel.name == "field" and t < len(result.cube) and result.cube.ndim < 4:
            found.append(int(result.course.frames.cell[t]))
            continue
        values = panel.frame(t, len(result.cube))
        sizes = np.full(1, np.nan) if values is None or not area.size else size(values[area])
        found.append(-1 if np.isnan(sizes).all() else int(area[np.nanargmax(sizes)]))
    return found


def _resolution(
    plan: Plan, shown: list[Panel], frames: list[int], count: int, budget: int
) -> tuple[int, int]:
    """The least stride, and then the most steps, with which a few frames promise to fit."""
    tried = [frames[i] for i in views.spread(len(frames), _TRIED + 1)[len(frames) > 1 :]]
    read = [(p, [v for t in tried if (v := p.frame(t, count)) is not None]) for p in shown]
    for stride in range(1, max(plan.cells.shape)):
        cells = plan.lattice(stride)
        for steps in _STEPS if cells.size * len(frames) <= MAX_VALUES else ():
            parts = (
                packing.packed(np.array([each[cells] for each in values]), _place(panel, steps))
                for panel, values in read
            )
            if sum(len(part["data"]) for part in parts) * len(frames) / len(tried) < budget:
                return stride, steps
    return max(plan.cells.shape), _STEPS[-1]


def _place(panel: Panel, steps: int) -> int:
    return 0 if panel.past is None else packing.place_for(panel.span / steps)


def _packed(
    panel: Panel, frames: list[int], count: int, cells: Indices, steps: int
) -> dict[str, Any]:
    """The frames that a panel has are a run of the page's, from "from" up to "to"."""
    read = {i: v[cells] for i, t in enumerate(frames) if (v := panel.frame(t, count)) is not None}
    values = packing.packed(np.array(list(read.values())), _place(panel, steps))
    return {"from": min(read), "to": max(read) + 1, "values": values}


def _label(scene: Scene, frame: int) -> str:
    if (lead := frame + 1 - len(scene.result.cube)) > 0:
        return f"{scene.times[frame]} · forecast, {scene.duration(lead)} ahead"
    return views.frame_label(scene.times[frame], frame)


def coordinates(cube: xr.DataArray, cells: Indices) -> dict[str, Any]:
    """The axes, left to right and top to bottom, and each held pixel's longitude and latitude."""

    def axis(dim: Any, way: int) -> dict[str, Any]:
        values = cube[dim].values[np.argsort(views.unwrapped(cube[dim]).values)][::way]
        return {
            "name": views.short(dim, 30),
            "units": views.units(cube[dim]),
            "values": charts.numbers(values, 8),
        }

    found = {"x": axis(cube.dims[-1], 1), "y": axis(cube.dims[-2], -1) if cube.ndim > 2 else None}
    if cube.ndim == 2 or (meshes := georef.lonlat(cube[:1])) is None:
        return found | {"lonlat": None}
    step = max(
        np.nanmedian(np.abs(np.diff(meshes[1], axis=a))) for a in (0, 1) if meshes[1].shape[a] > 1
    )
    place, flat = min(packing.place_for(step), -2), cells % meshes[0].size
    degrees = georef.wrap_longitude(meshes[0]), meshes[1]
    return found | {"lonlat": [packing.packed(mesh.ravel()[flat], place) for mesh in degrees]}


def _note(
    scene: Scene, plan: Plan, shown: list[Panel], held: int, stride: int, speed: str, mapped: bool
) -> str:
    result, cube = scene.result, scene.result.cube
    uses = "all frames" if result.request.smooth else "only the frames up to its own"
    notes = [f"Grey has no value. Each estimate uses {uses}."]
    if (masks.counted(cube) & ~result.course.gauge.cover.ever).any():
        notes.append("What is never observed is drawn pale.")
    if cube[cube.dims[0]].dtype.kind == "M":
        notes.append("Times are the file's own, which for satellites is UTC.")
    if speed:
        notes.append(
            f"An arrow as long as the gap between two arrows is about {speed}. None is drawn where "
            "the flow is less than its uncertainty."
        )
    if caveat := views.caveat(cube, plan.level):
        notes.append(f"Shown: {caveat}.")
    if cube.ndim == 2 and any(panel.look["power"] > 1 for panel in shown):
        notes.append("Heights are on a root scale, so that faint waves show beside strong ones.")
    if held < len(cube):
        notes.append(f"To stay small, this page holds {held:,} of the {len(cube):,} frames.")
    if stride > 1:
        notes.append(f"It holds one pixel in {stride} each way, and each frame's peak.")
    notes.append("Readouts are the values of states.nc and forecast.nc, rounded.")
    return " ".join([*notes, f"{coastline.CREDIT}."] if mapped else notes)
