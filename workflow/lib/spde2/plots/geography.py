"""What makes a georeferenced frame a map: coastlines, a grid of degrees, and a scale.

Places are shares of the frame, from its left edge and from its bottom one.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import QhullError

from spde2.data import georef
from spde2.data.coastline import coastline
from spde2.data.grid import FloatArray

_NODES = 40  # along each side, between which longitude and latitude are taken as linear
_MOST_POINTS = 6000  # of coast


@dataclass(frozen=True)
class Degree:
    """A meridian or a parallel, from south or west."""

    label: str
    line: FloatArray  # (n, 2)
    is_meridian: bool


@dataclass(frozen=True)
class Geography:
    coast: list[FloatArray]  # each (n, 2)
    degrees: list[Degree]
    scale: tuple[float, str]  # a share of the width, and what it is in km


def geography(frames: xr.DataArray) -> Geography | None:
    """Of frames with increasing coordinates; None off the Earth's grid, or around a pole."""
    meshes = georef.lonlat(frames) if frames.ndim == 3 and min(frames.shape[1:]) > 2 else None
    if meshes is None or np.isfinite(meshes).mean() < 0.5:
        return None
    rows, columns = (np.unique(np.linspace(0, n - 1, _NODES).astype(int)) for n in meshes[0].shape)
    lon, lat = (mesh[np.ix_(rows, columns)] for mesh in meshes)
    known = np.isfinite(lon + lat)
    middle = lon[known][known.sum() // 2]
    if np.nanmax(np.abs(np.diff(lon))) > 180:  # across the date line
        lon = middle + georef.wrap_longitude(lon - middle)
    if max(np.nanmax(np.abs(np.diff(lon, axis=axis))) for axis in (0, 1)) > 90:
        return None
    shares = np.meshgrid((columns + 0.5) / frames.shape[2], (rows + 0.5) / frames.shape[1])
    try:
        to_shares = LinearNDInterpolator(
            np.stack([lon[known], lat[known]], 1), np.stack([s[known] for s in shares], 1)
        )
    except QhullError:
        return None
    west, east, south, north = (f(mesh[known]) for mesh in (lon, lat) for f in (np.min, np.max))

    lines = coastline(west, south, east, north)
    stride = sum(map(len, lines)) // _MOST_POINTS + 1
    coast = [part for line in lines for part in _runs(to_shares(line[::stride]))]
    degrees = []
    for is_meridian, ends, across in ((True, (west, east), (south, north)),
                                      (False, (south, north), (west, east))):  # fmt: skip
        for value in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(*ends):
            line = np.stack([np.full(200, value), np.linspace(*across, 200)], 1)
            for part in _runs(to_shares(line if is_meridian else line[:, ::-1]))[:1]:
                shown = float(georef.wrap_longitude(value)) if is_meridian else value
                label = f"{abs(shown):.6g}°{('EW' if is_meridian else 'NS')[int(shown < 0)]}"
                degrees.append(Degree(label, part[[*range(0, len(part), 8), -1]], is_meridian))
    return Geography(coast, degrees, _scale(frames))


def draw(axes: Axes, found: Geography) -> None:
    """Over a frame that fills the axes, with degrees in place of its own ticks."""
    grid = [each.line for each in found.degrees]
    for lines, colour, width in ((grid, "0.5", 0.3), (found.coast, "black", 0.6)):
        drawn = LineCollection(lines, colors=colour, linewidths=width, transform=axes.transAxes)
        axes.add_collection(drawn, autolim=False)
    for index, (axis, (low, high)) in enumerate(
        ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim()))
    ):
        own = (d for d in found.degrees if d.is_meridian == (index == 0))
        ticks = [d for d in own if d.line[0, 1 - index] < 0.04 < d.line[0, index]]
        axis.set_ticks([low + (high - low) * d.line[0, index] for d in ticks])
        axis.set_ticklabels([d.label for d in ticks])
    axes.set(xlabel="", ylabel="")
    share, label = found.scale
    axes.plot([0.95 - share, 0.95], [0.05, 0.05], color="black", lw=1.2, transform=axes.transAxes)
    axes.text(0.95, 0.07, label, ha="right", fontsize="small", transform=axes.transAxes)


def _runs(line: FloatArray) -> list[FloatArray]:
    """The stretches of a line that lie in the frame."""
    ends = np.flatnonzero(np.diff(np.isfinite(line[:, 0]), prepend=False, append=False))
    return [line[start:stop] for start, stop in ends.reshape(-1, 2) if stop - start > 1]


def _scale(frames: xr.DataArray) -> tuple[float, str]:
    """A round length of at most a quarter of the width, true along the middle row."""
    steps = georef.ground_steps(frames)
    assert steps is not None
    width = np.nanmedian(np.hypot(*steps[:, 1])) * frames.shape[2] / 1000
    decade = 10 ** np.floor(np.log10(width / 4))
    length = max(n * decade for n in (1, 2, 5) if n * decade <= width / 4 * (1 + 1e-9))
    return float(length / width), f"{length:g} km"
