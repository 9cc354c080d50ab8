"""Finding sources that appear, or change, in what a fitted model fails to predict."""

import inspect
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import xarray as xr

from spde2.detection.matched import detect_matched
from spde2.detection.paper import detect_paper
from spde2.detection.result import Detection, Innovation, Source
from spde2.detection.weighing import weighed
from spde2.errors import Spde2Error
from spde2.filters.stream import Stream, frames

__all__ = ["Detection", "Source", "detect"]

_METHODS: dict[str, Any] = {"matched": detect_matched, "paper": detect_paper}


def detect(
    stream: Stream, cube: xr.DataArray, start: int, method: str = "matched", **options: Any
) -> Detection:
    """Watch the frames from `start` on; the earlier ones show what is usual.

    `stream` is on the cube's grid and has taken no frame yet.

    "matched" takes `false_alarm` (over the watched frames; 0.05) or `run_length` (in frames),
    and `direction` ("up", "down" or "both").
    "paper" takes `ewma` (λ), `factor` (k), `burn_in` and `snapshots`.
    """
    if method not in _METHODS:
        raise Spde2Error(f"unknown method {method!r}: choose one of {', '.join(_METHODS)}")
    parameters = inspect.signature(_METHODS[method]).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    for name in options:
        if name not in known:
            raise Spde2Error(f"method {method!r} has no option {name}: it takes {', '.join(known)}")
    if not (isinstance(start, Integral) and 0 < start < len(cube)):
        raise Spde2Error(
            f"start is {start!r}: give the index of the first frame to watch, below {len(cube)}"
        )
    found = _METHODS[method](innovations(stream, cube), cube, int(start), **options)
    return weighed(found, cube, stream.fitted) if stream.fitted.model.options.sources else found


def innovations(stream: Stream, cube: xr.DataArray) -> Iterator[Innovation]:
    """Each frame's observed − predicted, its standard deviation, and the frame's time."""
    for frame, time, relative_noise in frames(cube):
        step = stream.update(frame, time, relative_noise)
        yield step.innovation, step.innovation_sd, time
