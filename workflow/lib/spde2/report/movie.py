"""Packing a cube's frames for the page's viewer, in a bounded number of bytes."""

from __future__ import annotations

import base64
import math
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from spde2.data import coastline, georef
from spde2.plots import geography, style, views
from spde2.report.page import cell

if TYPE_CHECKING:
    from spde2.analysis.run import Analysis

MAX_VALUES = 900_000  # in each panel, at one byte each
MAX_SIDE, MAX_PROFILE = 160, 720
MAX_FRAMES, MAX_FORECAST = 150, 12
ARROWS = 11  # along the longer side
MISSING = 255

_TITLES = {
    "observed": "Observed",
    "field": "Estimate",
    "field_sd": "Uncertainty (sd)",
    "growth": "Growth and flow",
    "rate": "Rate of change",
    "rate_sd": "Rate uncertainty (sd)",
    "source": "Sources",
    "source_sd": "Source uncertainty (sd)",
}


def pack(result: Analysis) -> dict[str, Any]:
    """What `viewer.js` draws: evenly spread frames, the alarm's among them, then the forecast."""
    cube, detection = result.cube, result.detection
    alarm = detection.alarm if detection else None
    places = detection.locations if detection and alarm is not None else []
    level = _nearest(cube[cube.dims[1]], places[0]) if places and cube.ndim == 4 else None
    side = MAX_PROFILE if cube.ndim == 2 else MAX_SIDE
    layout = views.plane(cube, [0], side, level)
    first = layout[0]

    ahead = (
        [] if result.forecast is None else views.spread(len(result.forecast.field), MAX_FORECAST)
    )
    frames = views.spread(len(cube), min(MAX_FRAMES, MAX_VALUES // first.size) - len(ahead) - 2)
    frames = sorted({*frames, result.latest, *([] if alarm is None else [alarm])})
    times = cube[cube.dims[0]].variable[frames]
    if result.forecast is not None:
        times = xr.Variable.concat(
            [times, result.forecast[cube.dims[0]].variable[ahead]], times.dims[0]
        )
    labels = views.time_labels(xr.DataArray(times, name=cube.dims[0]))
    past, future_times = labels[: len(frames)], labels[len(frames) :]
    labels = [views.frame_label(time, frame) for time, frame in zip(past, frames, strict=True)]
    labels += [f"{t} · forecast +{step + 1}" for t, step in zip(future_times, ahead, strict=True)]

    arrays = {"observed": cube, **{n: result.states[n] for n in _TITLES if n in result.states}}
    shown = {name: views.plane(a, frames, side, level).values for name, a in arrays.items()}
    panels = []
    for name, array in arrays.items():
        future = np.full((len(ahead), *first.shape), np.nan)
        if result.forecast is not None and name in result.forecast:
            future = views.plane(result.forecast[name], ahead, side, level).values
        # The observed frames share the estimate's scale. A filter's first frames, which know
        # little yet, would stretch the others'.
        basis = shown["field" if name == "observed" else name]
        basis = basis if name in ("observed", "field") else basis[min(2, len(basis) - 1) :]
        if name == "rate_sd":  # which is far larger where nothing is seen
            seen = np.isfinite(shown["observed"][-len(basis) :])
            basis = np.where(seen, basis, np.nan) if seen.any() else basis
        is_rate = name in ("rate", "rate_sd", "growth", "source", "source_sd")
        unit = str(array.attrs.get("units", ""))
        factor, unit = views.hourly(unit, cube) if is_rate else (1.0, unit)
        values = factor * np.concatenate([shown[name], future])
        panels.append(_panel(name, views.readable(unit), values, factor * basis))
    if not result.fit.fitted.model.rate_is_whole:
        next(p for p in panels if p["name"] == "rate")["title"] = "Sources and sinks (rate)"

    aspect = 0.4 if first.ndim == 1 else views.aspect(cube)
    columns = 2 if aspect < 0.6 else 3
    if columns == 2:  # keeps the rate beside its uncertainty
        panels.sort(key=lambda panel: panel["name"] in ("field_sd", "growth"))
    arrows, speed = _arrows(result.states, frames, aspect) if "growth" in arrays else ([], "")
    ground = geography.geography(layout)
    uses = "all frames" if result.request.smooth else "only the frames up to its own"
    return {
        "width": first.shape[-1],
        "height": 1 if first.ndim == 1 else first.shape[0],
        "aspect": aspect,
        "missing": MISSING,
        "columns": columns,
        "x": _axis(first[first.dims[-1]], 1),
        "y": None if first.ndim == 1 else _axis(first[first.dims[0]], -1),
        "lonlat": _lonlat(layout),
        "map": _map(ground),
        "labels": labels,
        "start": frames.index(result.latest),
        "panels": panels,
        "arrows": arrows,
        "alarm": None if alarm is None else frames.index(alarm),
        "sources": [_position(first, place) for place in places],
        "note": _note(cube, first, len(frames), level, speed, bool(places), bool(ground), uses),
    }


def _panel(name: str, unit: str, values: Any, basis: Any) -> dict[str, Any]:
    signed = name in ("rate", "growth", "source") or (
        name in ("observed", "field") and views.is_signed(basis)
    )
    cmap, norm = style.colour_scale(basis, signed)
    low, high = float(norm.vmin or 0), float(norm.vmax or 0)
    # Noisy land can be fifty times as uncertain as the sea beside it: a root scale shows both.
    power = 2 if name.endswith("_sd") and values.ndim == 3 else 1
    if name.endswith("_sd"):
        cmap, low = style.ENERGY, 0.0
        high = 1.2 * float(np.nanpercentile(basis, 99.5)) or 1.0
    steps = np.rint(np.clip((values - low) / (high - low), 0, 1) ** (1 / power) * (MISSING - 1))
    codes = np.where(np.isnan(values), MISSING, steps).astype(np.uint8)
    if codes.ndim == 3:
        codes = codes[:, ::-1]
    palette = cmap(np.append(np.linspace(0, 1, MISSING), np.nan), bytes=True)
    # Enough digits to tell the two ends apart, as for 288.1 to 288.9 K.
    digits = 3 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    return {
        "name": name,
        "title": _TITLES[name],
        "units": unit,
        "low": low,
        "high": high,
        "power": power,
        "digits": min(digits, 15),
        "ticks": [cell(low, digits), cell(high, digits)],
        "palette": base64.b64encode(palette.tobytes()).decode(),
        "codes": base64.b64encode(zlib.compress(codes.tobytes())).decode(),
    }


def _arrows(states: xr.Dataset, frames: list[int], aspect: float) -> tuple[list, str]:
    """For each frame, rows of (across, down, right, up), in shares of the panel; and the key."""
    right, up = views.flow(states, frames, ARROWS)
    typical = views.typical_speed(right, up)
    if "velocity_x_sd" in states:
        doubts = (views.plane(states[f"velocity_{a}_sd"], frames, 10 * ARROWS) for a in "xy")
        x, y = (each.sel({dim: right[dim] for dim in right.dims[1:]}).values for each in doubts)
        error = np.hypot(x, y)
        right, up = (part.where(np.hypot(right, up) > error, 0) for part in (right, up))
    if not typical > 0:
        return [], ""
    across, down = np.meshgrid(
        _share(states[right.dims[2]], right[right.dims[2]].values),
        1 - _share(states[right.dims[1]], right[right.dims[1]].values),
    )
    length = 0.8 * max(1, aspect) / ARROWS / typical
    parts = np.broadcast_arrays(across, down, right.values * length, up.values * length)
    rows = np.nan_to_num(np.stack(parts, -1).astype(float)).round(3).reshape(len(frames), -1, 4)
    return rows.tolist(), f"{cell(typical / 0.8)} {views.units(right)}".strip()


def _share(axis: xr.DataArray, values: Any) -> Any:
    """How far along an axis, from its low edge to its high one, these coordinates lie."""
    centres = views.unwrapped(axis).values.astype(float)
    if georef.geographic_kind(axis) == "longitude":
        values = centres.mean() + georef.wrap_longitude(values - centres.mean())
    step = np.ptp(centres) / max(len(centres) - 1, 1) or 1.0
    return (values - centres.min() + step / 2) / (step * len(centres))


def _position(frame: xr.DataArray, place: dict) -> list[float]:
    shares = [float(_share(frame[dim], place[dim])) for dim in frame.dims]
    return [shares[-1], 1 - shares[0]]


def _nearest(axis: xr.DataArray, place: dict) -> int:
    return int(np.abs(axis.values - place[axis.name]).argmin())


def _map(ground: geography.Geography | None) -> dict[str, Any] | None:
    if ground is None:
        return None
    return {
        "coast": [line.round(3).tolist() for line in ground.coast],
        "degrees": [[each.label, each.line.round(3).tolist()] for each in ground.degrees],
        "scale": ground.scale,
    }


def _lonlat(frames: xr.DataArray) -> list[list[float | None]] | None:
    """Each pixel's longitude and latitude, top row first, unless the axes already give them."""
    if frames.ndim == 2 or georef.geographic_kind(frames[frames.dims[-1]]):
        return None
    meshes = georef.lonlat(frames)
    if meshes is None:
        return None
    rounded = (mesh[::-1].round(3).ravel().tolist() for mesh in meshes)
    return [[None if math.isnan(value) else value for value in mesh] for mesh in rounded]


def _axis(axis: xr.DataArray, order: int) -> dict[str, Any]:
    values = axis.values[::order].astype(float).tolist()
    return {"name": views.short(axis.name, 30), "units": views.units(axis), "values": values}


def _note(
    cube: xr.DataArray,
    first: xr.DataArray,
    count: int,
    level: int | None,
    speed: str,
    rings: bool,
    mapped: bool,
    uses: str,
) -> str:
    def runs(dim: Any) -> str:
        axis = first[dim]
        ends = " to ".join(cell(float(end), 5) for end in axis.values[[0, -1]])
        return f"{views.short(dim, 30)} from {ends} {views.units(axis)}".strip()

    notes = [f"Left to right: {runs(first.dims[-1])}."]
    if first.ndim == 2:
        notes.append(f"Bottom to top: {runs(first.dims[0])}.")
    if mapped:
        notes = [f"{coastline.CREDIT}."]
    notes.append(f"Grey has no value. Each estimate uses {uses}.")
    if cube[cube.dims[0]].dtype.kind == "M":
        notes.append("Times are the file's own, which for satellites is UTC.")
    if speed:
        notes.append(
            f"An arrow as long as the gap between two arrows is about {speed}. None is "
            "drawn where the flow is less than its uncertainty."
        )
    if rings:
        notes.append("From the alarm on, outlines mark the sources.")
    if views.caveat(cube, level):
        notes.append(f"Shown: {views.caveat(cube, level)}.")
    if count < len(cube) or first.shape != cube.shape[-first.ndim :]:
        size = " × ".join(map(str, first.shape))
        notes.append(
            f"To stay small, this page holds {count} of the {len(cube):,} frames, at {size} "
            "pixels; states.nc has them all, whole."
        )
    return " ".join(notes)
