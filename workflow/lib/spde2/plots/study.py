"""The study's figures: delay against false alarms, and the error of the rate."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from spde2.plots.style import (
    GREY,
    MODEL_COLOURS,
    MODEL_NAMES,
    PURPLE,
    mark_synthetic,
    new_figure,
    plain_log,
    styled,
)

_COLOURS = MODEL_COLOURS | {"euler": PURPLE, "differencing": GREY}
_NAMES = MODEL_NAMES | {"euler": "Euler", "differencing": "differencing"}
_DETECTORS = {"matched": "default detector", "paper": "paper's statistic"}
_ESTIMATES = {
    "state": "its rate",
    "field_difference": "change of its field",
    "predicted_change": "predicted change",
    "plain": "plain",
    "smoothed": "best blur and lag",
}
_MISSED = 1.6  # times the length of a run: where a miss is drawn


@styled()
def delay_curves(curves: pd.DataFrame) -> Figure:
    """A row for each case and detector, a column for each amplitude; bands are 95% intervals."""
    rows = list(curves.groupby(["case", "detector"], sort=False))
    amplitudes = sorted(curves.amplitude.unique(), reverse=True)
    figure = new_figure(0.9 + 1.6 * len(rows))
    grid = figure.subplots(len(rows), len(amplitudes), sharex=True, squeeze=False)
    for panels, ((case, detector), table) in zip(grid, rows, strict=True):
        for axes, amplitude in zip(panels, amplitudes, strict=True):
            _draw_curves(axes, table[table.amplitude == amplitude])
            axes.set_title(f"{case}, amplitude ×{amplitude:g}")
        panels[0].set_ylabel(f"{_DETECTORS[detector]}\nmedian delay (frames)")
    for axes in grid[-1]:
        axes.set_xlabel("chance of a false alarm")
    models = curves.model.unique()
    handles = [Line2D([], [], color=_COLOURS[model], label=_NAMES[model]) for model in models]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(models))
    mark_synthetic(figure, f"Delay against false alarms: {curves.runs.min()} seeds, 95% intervals")
    return figure


def _draw_curves(axes: Axes, table: pd.DataFrame) -> None:
    missed = _MISSED * table.horizon.max()
    for order, (model, curve) in enumerate(table.groupby("model", sort=False)):
        low, delay, high = (curve[f"delay{end}"].clip(1, missed) for end in ("_low", "", "_high"))
        colour, chance = _COLOURS[str(model)], curve.false_alarm
        axes.fill_between(chance, low, high, color=colour, alpha=0.15, linewidth=0)
        # Models often tie, so each is drawn smaller than the one beneath it.
        axes.plot(chance, delay, "o-", color=colour, markersize=5.5 - 0.9 * order)
    axes.set(xscale="log", yscale="log", ylim=(2, 1.3 * missed))
    ticks = [tick for tick in (3, 10, 30, 100) if tick < table.horizon.max()]
    axes.set_yticks([*ticks, missed], [*map(str, ticks), "missed"])
    axes.set_xlim(0.7 * table.false_alarm.min(), 1.3 * table.false_alarm.max())
    axes.set_xticks([t for t in (0.01, 0.02, 0.05, 0.1, 0.2, 0.5) if t >= axes.get_xlim()[0]])
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.minorticks_off()


@styled()
def rate_errors(rates: pd.DataFrame) -> Figure:
    """Each estimate's error over the size of the true rate, with its 95% interval."""
    cases = list(rates.groupby("case", sort=False))
    figure = new_figure(1.0 + 0.2 * len(cases[0][1]))
    panels = figure.subplots(1, len(cases), sharey=True, sharex=True, squeeze=False)[0]
    for axes, (case, table) in zip(panels, cases, strict=True):
        for position, row in enumerate(table.to_dict("records")):
            interval = np.abs([[row["error"] - row[end]] for end in ("error_low", "error_high")])
            axes.errorbar(row["error"], position, xerr=interval, fmt="o", c=_COLOURS[row["model"]])
        labels = [f"{_NAMES[m]}: {_ESTIMATES[e]}" for m, e in table[["model", "estimate"]].values]
        axes.set_yticks(range(len(table)), labels)
        axes.set(title=case, xscale="log", xlabel="RMS error ÷ RMS of the true rate")
        plain_log(axes.xaxis)
        axes.grid(axis="x", which="both", color="0.9", linewidth=0.5)
    panels[0].invert_yaxis()
    mark_synthetic(figure, f"Error of the rate: {rates.runs.min()} seeds")
    return figure
