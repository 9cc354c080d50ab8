"""Charts as plain data. `charts.js` draws them at the reader's width, with legible text."""

import base64
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.colors import Colormap, to_hex
from numpy.typing import ArrayLike
from PIL import Image

from spde2.plots import style, views

COLOURS = {"estimate": style.BLUE, "forecast": style.VERMILION}
MOST_POINTS = 4000


def numbers(values: ArrayLike, digits: int = 6) -> list[float | None]:
    """As JSON holds them, which has no NaN."""
    plain = np.asarray(values, float).ravel().tolist()
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in plain]


def axis(
    label: str, values: ArrayLike, names: Sequence[str] | None = None, marked: bool = False
) -> dict[str, Any]:
    """`names` are how a readout calls the values. If they are `marked`, each has a tick."""
    found: dict[str, Any] = {"label": label, "values": numbers(values, 15), "names": names}
    return found | {
        "ticks": [(value, f"{value:g}") for value in found["values"]] if marked else None
    }


def time_axis(time: xr.DataArray) -> dict[str, Any]:
    since, label = views.time_axis(time)
    found = axis(label, since, views.time_labels(time))
    if time.dtype.kind != "M" or np.ptp(time.values) < np.timedelta64(1, "m"):
        return found
    days, locator = dates.date2num(time.values), dates.AutoDateLocator(minticks=4, maxticks=12)
    ticks = np.asarray(locator.tick_values(*dates.num2date(days[[0, -1]])))
    ticks = ticks[(ticks >= days[0]) & (ticks <= days[-1])]
    names = dates.ConciseDateFormatter(locator).format_ticks(list(ticks))
    label = f"time, from {found['names'][0]}"
    return found | {
        "label": label,
        "ticks": list(zip(np.interp(ticks, days, since), names, strict=True)),
    }


def series(
    label: str,
    values: ArrayLike,
    colour: str = style.BLUE,
    kind: str = "line",
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
) -> dict[str, Any]:
    """One value for each of the chart's x. `kind` is line, dashes or dots; `low` starts a band."""
    parts = {"y": values, "low": low, "high": high}
    found = {name: numbers(part) for name, part in parts.items() if part is not None}
    return {"label": label, "colour": colour, "kind": kind} | found


def chart(
    title: str,
    x: dict[str, Any],
    lines: list[dict[str, Any]],
    rules: Sequence[dict[str, Any]] | None = None,
    limits: Sequence[float] | None = None,
) -> dict[str, Any]:
    """A rule is a labelled line at an "x" or a "y". `limits` are those of y."""
    if len(x["values"]) > MOST_POINTS:  # keep the highest of each run, so that no peak is lost
        sizes = np.nan_to_num(np.array(lines[0]["y"], float), nan=-np.inf)
        runs = np.array_split(np.arange(len(sizes)), MOST_POINTS)
        kept = [run[np.argmax(sizes[run])] for run in runs]
        x, *lines = (
            {
                k: [v[i] for i in kept] if isinstance(v, list) and k != "ticks" else v
                for k, v in each.items()
            }
            for each in (x, *lines)
        )
    return {"title": title, "x": x, "series": lines, "rules": rules or [], "limits": limits}


def picture(
    title: str,
    values: xr.DataArray,
    cmap: Colormap,
    limits: tuple[float, float],
    ends: tuple[str, str],
) -> dict[str, Any]:
    """Values over (y, x), on even and rising coordinates. `ends` label the colours' `limits`."""
    shares = (values.values[::-1] - limits[0]) / (limits[1] - limits[0])
    buffer = io.BytesIO()
    Image.fromarray(cmap(shares, bytes=True)).convert("RGB").quantize().save(buffer, "PNG")
    y, x = (values[dim] for dim in values.dims)
    image = {
        "uri": f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}",
        "across": _edges(x),
        "label": _label(y),
        "ramp": ", ".join(to_hex(cmap(share)) for share in np.linspace(0, 1, 17)),
        "ends": ends,
    }
    return chart(title, axis(_label(x), []), [], limits=_edges(y)) | {"image": image}


def _label(axis: xr.DataArray) -> str:
    return views.label(axis) if axis.attrs else str(axis.name)


def _edges(axis: xr.DataArray) -> list[float]:
    first, last = float(axis[0]), float(axis[-1])
    half = (last - first) / (2 * (len(axis) - 1)) if len(axis) > 1 else 0.5
    return [first - half, last + half]
