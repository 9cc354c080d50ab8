"""The look shared by every figure, and the few ways in which a figure is made and saved."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import ArrayLike

from spde2.support.atomic import PathLike, atomic_path

PAGE_WIDTH = 7.2  # inches
DPI = 200
MISSING = "0.72"

# Okabe and Ito's palette, safe for colour-blind readers.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, GREY = "#CC79A7", "#56B4E9", "#555555"
MODEL_COLOURS = {
    "second_order": BLUE,
    "conventional": VERMILION,
    "transport": GREEN,
    "first_order": PURPLE,
    "wave": ORANGE,
    "persistence": GREY,
    "medium": SKY,
}
MODEL_NAMES = {
    "second_order": "second-order",
    "conventional": "conventional",
    "transport": "transport",
    "first_order": "first-order",
    "wave": "wave",
    "persistence": "persistence",
    "medium": "uneven-medium",
}

SEQUENTIAL = mpl.colormaps["viridis"].with_extremes(bad=MISSING)
DIVERGING = mpl.colormaps["RdBu_r"].with_extremes(bad=MISSING)
ENERGY = mpl.colormaps["magma"].with_extremes(bad=MISSING)

_RC: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlepad": 3,
    "axes.linewidth": 0.6,
    "axes.prop_cycle": cycler(color=[BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY]),
    "figure.titlesize": 9,
    "figure.labelsize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "pdf.fonttype": 42,
    # Labels come from users' files, where a dollar sign is only a dollar sign.
    "text.parse_math": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save inside this block, or use it as a decorator: `@styled()`."""
    with mpl.rc_context(_RC):
        yield


def new_figure(height: float, width: float = PAGE_WIDTH, layout: Any = "constrained") -> Figure:
    """An empty figure, sized in inches, without pyplot. A "compressed" layout packs maps."""
    return Figure(figsize=(width, height), layout=layout)


def plain_log(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers, since the default labels are mathtext."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def colour_scale(values: ArrayLike, signed: bool, clip: float = 0.5) -> tuple[Colormap, Normalize]:
    """One scale for a set of panels, leaving out `clip` percent at each end.

    A signed field gets a diverging map centred on zero.
    """
    finite = np.asarray(values, dtype=float)
    finite = finite[np.isfinite(finite)]
    low, high = np.percentile(finite, [clip, 100 - clip]) if finite.size else (0.0, 0.0)
    if signed:
        limit = max(-low, high) or 1.0
        return DIVERGING, Normalize(-limit, limit)
    return SEQUENTIAL, Normalize(low, high if high > low else low + 1)


def show_frame(axes: Axes, frame: xr.DataArray, cmap: Colormap, norm: Normalize) -> AxesImage:
    """Draw a (y, x) frame on its coordinates, both increasing, with missing pixels grey."""
    frame = frame.sortby([dim for dim in frame.dims if dim in frame.coords])
    edges = []
    for dim in reversed(frame.dims):
        centres = frame[dim].values.astype(float)
        half = np.ptp(centres) / (2 * (len(centres) - 1)) if len(centres) > 1 else 0.5
        edges += [centres[0] - half, centres[-1] + half]
    left, right, bottom, top = edges
    return axes.imshow(
        frame.values,
        cmap=cmap,
        norm=norm,
        origin="lower",
        extent=(left, right, bottom, top),
        interpolation="none",
    )


def mark_synthetic(figure: Figure, title: str = "") -> None:
    """Title the figure, saying that its data are not observations."""
    figure.suptitle(f"{title} (synthetic data)" if title else "Synthetic data")


@styled()
def save(figure: Figure, paths: Iterable[PathLike], dpi: float = DPI) -> None:
    """Write the figure to each path, in the format that its ending names."""
    # Laid out once here, or else savefig lays it out and draws it twice for each format.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    for path in paths:
        # Without a date in it, the same figure is the same file.
        metadata = {"CreationDate": None} if os.fspath(path).endswith(".pdf") else None
        with atomic_path(path) as scratch:
            figure.savefig(scratch, dpi=dpi, metadata=metadata)
