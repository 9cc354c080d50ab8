"""What the figures of the simulated experiments share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes

# Keeps a black mark or label legible on any colour map.
HALO = [patheffects.withStroke(linewidth=2, foreground="white")]


def mark(axes: Axes, places: Sequence[Mapping[str, Any]], marker: str, **options: Any) -> None:
    """Outline markers at places that have an `x` and a `y`."""
    look = {"markersize": 5, "markeredgewidth": 0.8, "path_effects": HALO, **options}
    x, y = ([place[dim] for place in places] for dim in "xy")
    axes.plot(x, y, marker, color="black", fillstyle="none", scalex=False, scaley=False, **look)


def label_square(grid: Any, size: float) -> None:
    """Three ticks a side, and axis names on the outer panels."""
    for axes in np.ravel(grid):
        ticks = [0, 0.4 * size, 0.8 * size]
        labels = [f"{tick:g}" for tick in ticks]
        axes.set_xticks(ticks, labels)
        axes.set_yticks(ticks, labels)
        axes.set(xlabel="x", ylabel="y")
        if np.size(grid) > 1:
            axes.label_outer()
