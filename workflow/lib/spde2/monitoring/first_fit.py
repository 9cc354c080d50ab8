"""A fit for a monitor that was given none, from the first frames to arrive."""

import logging
from collections import deque

import numpy as np
import xarray as xr

from spde2.api import Fit, fit
from spde2.data.grid import WINDS, time_values
from spde2.errors import Spde2Error
from spde2.filters.cubes import grid_of, same_grid
from spde2.fitting.training import has_pattern
from spde2.models.operators.definition import Operator
from spde2.monitoring.feed import Arrival, Feed, arrivals

log = logging.getLogger(__name__)

_PATTERNED = 2  # frames with a pattern


def first_fit(
    feed: Feed,
    frames: int,
    model: str,
    once: bool,
    operator: Operator | None = None,
    medium: bool = False,
) -> tuple[Fit, list[Arrival]]:
    """Wait for `frames` frames that hold data and fit them; also return all that had arrived.

    Nothing is checkpointed meanwhile: a restart reads the same files, and gets the same fit.
    """
    log.info("waiting for %d frames with data, to fit the %s model", frames, model)
    arrived: list[Arrival] = []
    training: deque[xr.DataArray] = deque(maxlen=frames)
    last: float | None = None

    def enough() -> bool:
        """A dry spell shows nothing to fit, so the wait goes on until the first rain."""
        patterned = sum(has_pattern(frame.values) for frame in training)
        return len(training) == frames and patterned >= min(_PATTERNED, frames)

    def latest() -> float | None:
        return last

    for name, cube in arrivals(feed, latest, once):
        try:
            if arrived and not same_grid(grid_of(cube), grid_of(arrived[0][1])):
                raise Spde2Error("its grid is not that of the first file")
            times = time_values(cube)
            for index in np.flatnonzero(times > (-np.inf if last is None else last)):
                if not enough() and _holds_data(frame := cube[index : index + 1].load()):
                    training.append(frame)
        except (Spde2Error, OSError, RuntimeError) as error:
            log.warning("%s is corrupt or unusable, and is left out: %s", name, error)
            continue
        arrived.append((name, cube))
        last = float(times[-1]) if last is None else max(last, float(times[-1]))
        if enough():
            windy = all(WINDS[0] in frame.coords for frame in training)
            alike = [each if windy else each.drop_vars(WINDS, errors="ignore") for each in training]
            stack = xr.concat(
                alike, cube.dims[0], coords="different", compat="equals", join="override"
            )
            return fit(stack, model, operator=operator, medium=medium), arrived
    if len(training) == frames:
        raise Spde2Error("each frame has one value everywhere: wait for more, or give --params")
    if not arrived:
        cure = "check the folder, or the product, the band and the times"
    elif not training:
        cure = "no file has a valid pixel, so choose daylight, another place or a lower --quality"
    else:
        cure = "wait for more, lower --start, or give --params"
    raise Spde2Error(
        f"only {len(training)} of the {frames} frames needed for a fit are there: {cure}"
    )


def _holds_data(frame: xr.DataArray) -> bool:
    return bool(np.isfinite(frame.values).any() and not np.isinf(frame.values).any())
