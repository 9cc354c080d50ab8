"""Checks of the standardised one-step errors, which are independent N(0, 1) if a model is right."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.filters.stream import frames, open_stream

if TYPE_CHECKING:
    from spde2.analysis.rates import RateScorer
    from spde2.api import Fit

Array = NDArray[Any]

BIN_EDGES = np.linspace(-6, 6, 61)
OUTLIER = 4.0


@dataclass(frozen=True)
class Residuals:
    """Summaries of z = innovation ÷ its standard deviation, over the observed pixels."""

    mean: float
    sd: float
    outliers: float  # share with |z| > OUTLIER
    time_correlation: float  # of a pixel with itself one frame later
    space_correlation: float  # of a pixel with its neighbours
    edges: Array
    density: Array  # of z, between the edges
    by_frame: xr.DataArray  # root mean square
    by_pixel: xr.DataArray  # root mean square


def check(
    fit: Fit, cube: xr.DataArray, start: int, rates: RateScorer | None = None
) -> Residuals | None:
    """Summarise the residuals from frame `start` on; None if nothing is seen there.

    `rates` are scored in the same pass.
    """
    stream = open_stream(fit.fitted, cube, lean=rates is None)
    squares, counts = np.zeros(cube.shape[1:]), np.zeros(cube.shape[1:])
    histogram = np.zeros(len(BIN_EDGES) - 1)
    in_time, in_space = np.zeros(6), np.zeros(6)
    total = outliers = 0.0
    by_frame = []
    previous = np.full(cube.shape[1:], np.nan)
    for index, arguments in enumerate(frames(cube)):
        step = stream.update(*arguments)
        if rates:
            rates.add(index, *arguments[:2], step)
        if index < start:
            continue
        z = step.innovation / step.innovation_sd
        if np.iscomplexobj(z):
            z = z.real * np.sqrt(2)
        seen = np.isfinite(z)
        values = z[seen]
        squares[seen] += values**2
        counts += seen
        total += values.sum()
        outliers += np.count_nonzero(np.abs(values) > OUTLIER)
        histogram += np.histogram(values, BIN_EDGES)[0]
        by_frame.append(np.sqrt(np.mean(values**2)) if values.size else np.nan)
        in_time += _moments(previous, z)
        for axis in range(z.ndim):
            along = np.moveaxis(z, axis, 0)
            in_space += _moments(along[:-1], along[1:])
        previous = z

    count = counts.sum()
    if not count:
        return None
    time = cube.dims[0]
    return Residuals(
        mean=total / count,
        sd=float(np.sqrt(max(squares.sum() / count - (total / count) ** 2, 0))),
        outliers=outliers / count,
        time_correlation=_correlation(in_time),
        space_correlation=_correlation(in_space),
        edges=BIN_EDGES,
        density=histogram / count / np.diff(BIN_EDGES),
        by_frame=xr.DataArray(by_frame, coords={time: cube[time][start:]}, dims=[time]),
        by_pixel=cube[0].copy(data=np.sqrt(squares / np.where(counts, counts, np.nan))),
    )


def _moments(first: Array, second: Array) -> Array:
    both = np.isfinite(first) & np.isfinite(second)
    a, b = first[both], second[both]
    return np.array([a.size, a.sum(), b.sum(), a @ a, b @ b, a @ b])


def _correlation(moments: Array) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        a, b, aa, bb, ab = moments[1:] / moments[0]
        return float((ab - a * b) / np.sqrt((aa - a * a) * (bb - b * b)))
