"""Finding sources that appear, or change, in what a fitted model fails to predict."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from spde2.detection.paper import detect_paper
from spde2.detection.result import Detection, Source
from spde2.inference.stream import frames, open_stream

if TYPE_CHECKING:
    from spde2.api import Fit

__all__ = ["Detection", "Source", "detect"]


def detect(fit: "Fit", cube: xr.DataArray, start: int, method: str, **options: Any) -> Detection:
    """Watch the frames from `start` on."""
    stream = open_stream(fit.fitted, cube)
    innovations = (stream.update(*frame).innovation for frame in frames(cube))
    return detect_paper(innovations, cube, start, **options)
