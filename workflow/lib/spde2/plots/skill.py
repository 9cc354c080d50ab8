"""Forecast scores by lead, against persistence."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from spde2.models.registry import WITH_SOURCES
from spde2.plots import style, views

_PANELS = {
    "rmse_ratio": "RMSE ÷ persistence",
    "mae_ratio": "MAE ÷ persistence",
    "crps_ratio": "CRPS ÷ persistence",
    "coverage": "coverage",
}
_MARKERS = dict(zip(style.MODEL_COLOURS, ("o", "s", "D", "^", ""), strict=False))
# A model that blows up must not flatten the curves of the rest.
_WORST_SHOWN = 2.5


@style.styled()
def skill(scores: pd.DataFrame, title: str = "", synthetic: bool = False) -> Figure:
    """Draw the table of `spde2.verification.verify`, a row of panels for each region."""
    regions = scores.groupby("region", sort=False)
    figure = style.new_figure(1.75 * len(regions) + 0.55)
    grid = figure.subplots(len(regions), len(_PANELS), sharex=True, squeeze=False)
    level = scores.level.iloc[0]
    for row, (region, table) in zip(grid, regions, strict=True):
        for axes, (column, label) in zip(row, _PANELS.items(), strict=True):
            for model, lines in table.groupby("model", sort=False):
                plain = model.removesuffix(WITH_SOURCES)
                axes.plot(
                    lines.lead,
                    lines[column],
                    color=style.MODEL_COLOURS.get(plain),
                    marker=_MARKERS.get(plain, "v") or ("." if len(lines) == 1 else ""),
                    markersize=3,
                    linestyle="--" if model == "persistence" else "-" if plain == model else ":",
                    markerfacecolor=None if plain == model else "white",
                    label=views.model_name(model),
                )
            axes.set_ylabel(label)
            axes.set_xticks(sorted(set(table.lead)))
            if table[column].max() > _WORST_SHOWN > table[column].min():
                axes.set_ylim(0, _WORST_SHOWN)
            if len(regions) > 1:
                axes.set_title(views.short(region, 24))
        row[-1].axhline(level, color="black", linewidth=0.6, linestyle=":")
        row[-1].set_ylabel(f"coverage of {level:.0%} intervals")
        row[-1].yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        row[-1].set_ylim(min(level, table.coverage.min()) - 0.05, 1.01)
        row[-1].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    for axes in grid[-1]:
        axes.set_xlabel("lead (frames)")
    handles, names = grid[0, 0].get_legend_handles_labels()
    figure.legend(
        handles, names, loc="outside lower center", ncols=len(names) if len(names) < 7 else 4
    )
    if synthetic:
        style.mark_synthetic(figure, views.short(title, 80))
    elif title:
        figure.suptitle(views.short(title, 80))
    return figure
