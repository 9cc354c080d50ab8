"""What the player holds for a network: the map, and beside its cells each station and place."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps

from spde2.analysis.network import layout
from spde2.data import coastline, georef
from spde2.data.grid import FloatArray
from spde2.plots import views
from spde2.report import charts, movie, overlays, packing, panels
from spde2.report.scene import Scene, Statement
from spde2.support.words import readable, short

BYTES_A_VALUE = 6  # over all panels, once packed
_STEPS = {"field": 1000, "chance_above": 100}  # across a panel's colours; the others get the fewest
_FEWEST_STEPS, _FEWEST_FRAMES = 200, 24


def pack(scene: Scene, statements: Sequence[Statement], budget: int) -> dict[str, Any]:
    """As `movie.pack`. A `cell` is the index of a station or, after those, of a named place."""
    result, survey, count = scene.result, scene.survey, len(scene.result.cube)
    cube, field = result.cube, survey.map["field"]
    cells = np.arange(field[0].size).reshape(-1, field.shape[-1])[::-1]
    points = np.vstack([layout.positions(cube), layout.positions(cube, survey.places)])
    most = budget // BYTES_A_VALUE // (cells.size + 2 * len(points))
    wanted = [each.frame for each in statements if each.frame is not None]
    first, length = count - len(field), int(np.clip(most, _FEWEST_FRAMES, charts.MOST_POINTS))
    past = sorted(
        {first + t for t in views.spread(len(field), length)}
        | {t for t in (*wanted, result.latest) if t < count}
    )
    ahead = [count + t for t in views.spread(len(scene.times) - count, movie.MAX_FORECAST)]
    frames = past + ahead

    def values(name: str) -> FloatArray:
        """(frames, slots)."""
        on_map = _rows([survey.map, survey.map_forecast], name, frames, count)[:, cells.ravel()]
        parts = [on_map, _rows([result.states, result.forecast], name, frames, count)]
        if result.places is not None:
            column = result.places.reindex(columns=[name]).to_numpy(float)
            parts.append(column.reshape(len(survey.places), -1).T[frames])
        return np.hstack(parts)

    observed = cube.values[past]
    far, reach = layout.far(cube, field)
    slots = cells.size + np.arange(len(points))
    shown = [_panel(scene, name, values(name), len(past), cells.size) for name in _names(scene)]
    peaks = [*result.course.frames.cell, *getattr(result.course.ahead, "cell", ())]
    shown[0]["peaks"] = [None if peaks[t] < 0 else int(slots[peaks[t]]) for t in frames]
    series = {"observed": observed}
    for name in ("obs_low", "obs_high"):
        series[name] = _rows([result.states, result.forecast], name, frames, count)
    if survey.left_out:
        series["left_out"] = survey.left_out.values["field"].reindex_like(cube).values[past]
    place, ground = shown[0]["values"]["place"], overlays.ground(field[:1])
    return {
        "height": cells.shape[0],
        "width": cells.shape[1],
        "stride": 1,
        "extra": _on_map(field, points).round(3).tolist(),
        "counts": packing.packed(np.append(2 - far[cells.ravel()], np.full(len(points), 2)), 0),
        "aspect": 0.45 if field.ndim == 2 else views.aspect(field),
        **movie.coordinates(field, cells.ravel()),
        "lonlat": _degrees(field, cells.ravel(), points),
        "map": ground,
        **movie.timing(scene, frames),
        "panels": shown,
        "slots": dict(enumerate(slots.tolist())),
        "arrows": [],
        "marks": [
            {"kind": "place", "label": short(name, 24), "cell": i, "slot": int(slots[i])}
            for i, name in enumerate(survey.places.index, cube.shape[1])
        ],
        "stations": {
            "names": [short(name, 48) for name in survey.stations.name],
            "disagree": np.flatnonzero(survey.stations.disagrees).tolist(),
            "series": {name: packing.packed(each, place) for name, each in series.items()},
        },
        "note": _note(
            scene, len(past), reach if far.any() and field.ndim == 3 else "", ground is not None
        ),
    }


def _names(scene: Scene) -> list[str]:
    forecast = scene.result.forecast
    has_chance = forecast is not None and "chance_above" in forecast
    return ["field", "field_sd", *["chance_above"] * has_chance, "rate", "rate_sd"]


def _rows(parts: list[xr.Dataset | None], name: str, frames: list[int], count: int) -> FloatArray:
    """These frames, flattened, of states that end after `count` frames and of their forecast."""
    states, forecast = parts
    assert states is not None
    found, at = np.full((len(frames), states["field"][0].size), np.nan), np.array(frames)
    for part, start in ((states, count - states.sizes["time"]), (forecast, count)):
        if part is not None and name in part:
            held = (at >= start) & (at < start + part.sizes["time"])
            found[held] = part[name].values.reshape(part.sizes["time"], -1)[at[held] - start]
    return found


def _panel(scene: Scene, name: str, values: FloatArray, past: int, cells: int) -> dict[str, Any]:
    result, title = scene.result, panels.TITLES[name]
    if name == "chance_above":
        title, factor, unit = f"Chance above {scene.value(result.course.gauge.level)}", 100.0, "%"
        (look, span), run = (
            (panels.look(colormaps["YlOrRd"], 0, 100, 1), 100.0),
            (past, len(values)),
        )
    else:
        unit, is_rate = str(result.states[name].attrs.get("units", "")), name.startswith("rate")
        factor, unit = views.hourly(unit, result.cube) if is_rate else (1.0, unit)
        # The estimate's colours must also serve the readings, which are drawn on it.
        sample = factor * values[:past, cells if name == "field" else 0 :]
        look, span = panels.colours(
            name, sample if scene.survey.map["field"].ndim == 2 else sample[None]
        )
        run = (0, past if is_rate else len(values))
    place = packing.place_for(span / _STEPS.get(name, _FEWEST_STEPS))
    return look | {
        "name": name,
        "title": title,
        "units": readable(unit),
        "first": not name.startswith("rate"),
        "from": run[0],
        "to": run[1],
        "values": packing.packed(factor * values[slice(*run)], place),
        "peaks": [],
    }


def _on_map(field: xr.DataArray, points: FloatArray) -> FloatArray:
    """Each point's row from the top and its column, with fractions."""
    axes = (field[dim].values for dim in field.dims[1:])
    found = [(each - a[0]) / (a[1] - a[0]) for a, each in zip(axes, points.T, strict=True)]
    rows = field.shape[1] - 1 - found[0] if field.ndim == 3 else 0 * found[0]
    return np.column_stack([rows, found[-1]])


def _degrees(field: xr.DataArray, cells: np.ndarray, points: FloatArray) -> list[Any] | None:
    if "lon" not in field.dims:
        return None
    lat, lon = np.vstack([layout.centres(field)[cells], points]).T
    place = min(packing.place_for(float(field["lat"][1] - field["lat"][0])), -2)
    return [packing.packed(each, place) for each in (georef.wrap_longitude(lon), lat)]


def _note(scene: Scene, held: int, reach: str, mapped: bool) -> str:
    result, count = scene.result, len(scene.result.cube)
    uses = "all readings" if result.request.smooth else "only the readings up to its own time"
    notes = [
        "At a station the band is that of a reading. Dots on the estimate are the readings, in the "
        "same colours; a hollow dot has none, and a square disagrees with its neighbours.",
        f"Each estimate uses {uses}.",
    ]
    if reach:
        notes.append(f"What is over {reach} from every station is drawn pale.")
    if (frames := scene.survey.map.sizes["time"]) < count:
        notes.append(f"The map covers the last {frames:,} times.")
    if held < count:
        notes.append(f"To stay small, this page holds {held:,} of the {count:,} times.")
    notes.append("Readouts are the values of states.nc and map.nc, rounded.")
    return " ".join([*notes, f"{coastline.CREDIT}."] if mapped else notes)
