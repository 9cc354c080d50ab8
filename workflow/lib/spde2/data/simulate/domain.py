"""The square grid of the simulators, its boundaries, and Gaussian bumps on it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Settings = Mapping[str, Any]
Array = NDArray[np.float64]

# Central differences of fourth order, on offsets −2 … 2.
FIRST_DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12
SECOND_DERIVATIVE = np.array([-1, 16, -30, 16, -1]) / 12


def spacing(settings: Settings) -> float:
    """Distance between grid points."""
    return settings["size"] / settings["cells"]


def axis(settings: Settings) -> Array:
    """Coordinates along either side. The far edge is left out, as the paper's peaks imply."""
    return np.arange(settings["cells"], dtype=np.float64) * spacing(settings)


def padded_indices(settings: Settings) -> NDArray[np.intp]:
    """The cell that each position −2 … cells + 1 stands for, given the boundary."""
    indices = np.arange(settings["cells"])
    if settings["boundary"] == "periodic":
        return np.pad(indices, 2, mode="wrap")
    return np.pad(indices, 2, mode="symmetric")


def offsets(settings: Settings, centre: float) -> Array:
    """Signed distance from `centre` along one axis, the short way round if periodic."""
    offset = axis(settings) - centre
    if settings["boundary"] == "periodic":
        half = settings["size"] / 2
        return (offset + half) % settings["size"] - half
    return offset


def bump(settings: Settings, x: float, y: float, width: float) -> Array:
    """A Gaussian of peak 1 and standard deviation `width`, as (y, x)."""
    along_y, along_x = (np.exp(-0.5 * (offsets(settings, c) / width) ** 2) for c in (y, x))
    return np.outer(along_y, along_x)


def footprints(settings: Settings, sources: Sequence[Settings]) -> Array:
    """Each source's bump, as (source, y, x)."""
    bumps = [bump(settings, s["x"], s["y"], settings["source_width"]) for s in sources]
    return np.reshape(bumps, (len(sources), settings["cells"], settings["cells"]))
