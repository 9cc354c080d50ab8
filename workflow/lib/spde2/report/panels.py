"""The variables that the player shows, each with its colours and the digits that it needs."""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps

from spde2.numerics.arrays import Map
from spde2.plots import style, views
from spde2.report.scene import Scene
from spde2.support.words import cell, readable

TITLES = {
    "field": "Estimate",
    "observed": "Observed",
    "rate": "Rate of change",
    "chance_above": "Chance",
    "field_sd": "Uncertainty (sd)",
    "rate_sd": "Rate uncertainty (sd)",
    "growth": "Growth and flow",
    "source": "Sources",
    "source_sd": "Source uncertainty (sd)",
}
FIRST = ("field", "observed", "rate", "chance_above")  # the others come after the pinned place
_RATES = ("rate", "rate_sd", "growth", "source", "source_sd")
_SIDE, _SAMPLED = 200, 40  # of the frames that set the colours


@dataclass(frozen=True)
class Panel:
    name: str
    past: xr.DataArray | None
    ahead: xr.DataArray | None
    factor: float
    look: dict[str, Any]  # for the page
    span: float  # the differences that matter are a small part of this

    def frame(self, index: int, count: int) -> Map | None:
        """The flattened values of a frame, where the forecast's follow `count` others."""
        array, t = (self.past, index) if index < count else (self.ahead, index - count)
        return (
            None
            if array is None
            else self.factor * array.variable[t].values.real.ravel().astype(float)
        )


def of(scene: Scene, frames: list[int], level: int | None) -> list[Panel]:
    """`frames` are those of the cube that are shown, and `level` is a volume's slice."""
    result, found = scene.result, []
    fair = [t for t in frames if t in result.course.fair.index] or frames
    # A line is drawn as a profile, which must hold the greatest value of any frame.
    sampled = (
        fair if result.cube.ndim == 2 else [fair[i] for i in views.spread(len(fair), _SAMPLED)]
    )
    seen = np.isfinite(views.plane(result.cube, sampled, _SIDE, level).values)
    for name, title in TITLES.items():
        past = result.cube if name == "observed" else result.states.get(name)
        ahead = None if result.forecast is None else result.forecast.get(name)
        unit = "%" if past is None else str(past.attrs.get("units", ""))
        factor, unit = views.hourly(unit, result.cube) if name in _RATES else (1.0, unit)
        if past is not None:
            # The observed frames share the estimate's scale. A filter's first frames, which know
            # little yet, would stretch the others'.
            like = result.states["field" if name == "observed" else name]
            sample = factor * views.plane(like, sampled, _SIDE, level).values
            sample = np.where(seen, sample, np.nan) if name != "field_sd" and seen.any() else sample
            sample = sample if name in FIRST[:2] else sample[min(2, len(sample) - 1) :]
            looks, span = colours(name, sample)
        elif ahead is not None:
            assert result.request.above is not None
            title, factor = f"Chance above {scene.value(result.request.above)}", 100.0
            looks, span = look(colormaps["YlOrRd"], 0, 100, 1), 1000.0
        else:
            continue
        if name == "rate" and not result.fit.fitted.model.rate_is_whole:
            title = "Sources and sinks (rate)"
        looks |= {"name": name, "title": title, "units": readable(unit), "first": name in FIRST}
        found.append(Panel(name, past, ahead, factor, looks, span))
    return found


def colours(name: str, sample: Map) -> tuple[dict[str, Any], float]:
    """A variable's `look` and its span, from some frames; two axes mean a line."""
    is_line, values = sample.ndim == 2, sample[np.isfinite(sample)]
    values = values if values.size else np.zeros(1)
    signed = name in _RATES or views.is_signed(values)
    cmap, norm = style.colour_scale(values, signed, 0 if is_line else 0.1)
    low, high, power = float(norm.vmin or 0), float(norm.vmax or 0), 1
    span = high - low
    # Most of a field may lie far below its peaks, as drizzle does, or a pulse that has travelled.
    sizes = np.abs(values - (0 if signed else low))
    if (
        name in ("field", "observed", "rate")[: 2 + is_line]
        and np.quantile(sizes, 0.75) < span / 10
    ):
        power = 3 if is_line and signed else 1 if is_line or signed else 2
    if name.endswith("_sd"):
        # Noisy land can be fifty times as uncertain as the sea beside it: a root scale shows both.
        cmap, low, power = style.ENERGY, 0.0, 1 if is_line else 2
        high = 1.2 * float(np.percentile(values, 99.5)) or 1.0
        span = min(high, 20 * float(np.median(values))) or high
    return look(cmap, low, high, power, (values.min() < low, values.max() > high)), span


def look(
    cmap: Any, low: float, high: float, power: int, beyond: tuple[bool, bool] = (False, False)
) -> dict[str, Any]:
    # Enough digits to tell the two ends apart, as for 288.1 to 288.9 K.
    digits = 3 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    signs = (sign * bool(passed) for sign, passed in zip(("≤ ", "≥ "), beyond, strict=True))
    palette = cmap(np.linspace(0, 1, 256), bytes=True)
    return {
        "low": low,
        "high": high,
        "power": power,
        "centre": 0.5 if low == -high else 0,
        "ticks": [sign + cell(end, digits) for sign, end in zip(signs, (low, high), strict=True)],
        "palette": base64.b64encode(palette.tobytes()).decode(),
    }
