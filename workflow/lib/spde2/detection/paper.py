"""The paper's detector: an EWMA of the squared innovation, against its maximum in training.

S_t(s) = λ v_t(s)² + (1 − λ) S_{t−1}(s),    M_t = max_s S_t(s),    alarm when M_t > k·M_base
"""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr
from scipy import ndimage

from spde2.data.places import place
from spde2.data.units import inherited
from spde2.detection.result import Detection, Innovation, Source, over_time, time_label
from spde2.errors import Spde2Error

# The paper smooths its map of the change, by an amount that it does not give, and takes the two
# highest peaks. Here a peak counts if it reaches a share of the highest, so that the number of
# sources need not be known.
_SMOOTHING_PIXELS = 1.0
_PEAK_SHARE = 0.2
_PEAK_SEPARATION_PIXELS = 5


class EwmaChart:
    """S_t, one frame at a time. An unseen pixel keeps its value."""

    def __init__(self, shape: tuple[int, ...], ewma: float = 0.15) -> None:
        self.ewma = ewma
        self.energy = np.zeros(shape)

    def update(self, innovation: np.ndarray) -> float:
        """Take in v_t and return M_t."""
        change = self.ewma * (np.abs(innovation) ** 2 - self.energy)
        np.add(self.energy, change, out=self.energy, where=np.isfinite(change))
        return float(self.energy.max())


def detect_paper(
    innovations: Iterable[Innovation],
    cube: xr.DataArray,
    start: int,
    *,
    ewma: float = 0.15,
    factor: float = 1.2,
    burn_in: int | None = None,
    snapshots: Sequence[int] = (),
) -> Detection:
    """Run the chart over a cube's innovations, with M_base from frames `burn_in` to `start`.

    `ewma` is the paper's λ and `factor` its k. The result's `maps` hold `ewma` (S_t at the frames
    `snapshots`), its means `before` `start` and `after` the alarm, and their smoothed
    difference `contrast`, whose peaks are the sources.
    """
    burn_in = min(50, start // 3) if burn_in is None else burn_in
    _check(len(cube), start, ewma, factor, burn_in, snapshots)
    chart = EwmaChart(cube.shape[1:], ewma)
    before, after = np.zeros(cube.shape[1:]), np.zeros(cube.shape[1:])
    maxima, kept = np.zeros(len(cube)), {}
    threshold, alarm = np.inf, None
    first_peak: tuple = ()
    for frame, (innovation, _, _) in enumerate(innovations):
        # The first frame has no past to be predicted from, so its innovation is the field itself.
        maxima[frame] = chart.update(innovation) if frame else 0.0
        if frame in snapshots:
            kept[frame] = chart.energy.copy()
        if frame == start:
            threshold = factor * float(maxima[burn_in:start].max())
        if alarm is None and maxima[frame] > threshold:
            alarm, first_peak = frame, np.unravel_index(chart.energy.argmax(), after.shape)
            after[:] = 0
        if frame >= start:
            after += chart.energy
        elif frame >= burn_in:
            before += chart.energy
    before /= start - burn_in
    after /= len(cube) - (start if alarm is None else alarm)
    contrast = ndimage.gaussian_filter(after - before, _SMOOTHING_PIXELS)

    def source(index: Sequence[float], score: float) -> Source:
        assert alarm is not None
        return Source(frame=alarm, time=time_label(cube, alarm), score=score, **place(cube, index))

    alarms = [] if alarm is None else [source(first_peak, float(maxima[alarm]))]
    peaks = [] if alarm is None else _peaks(contrast)
    space = cube.dims[1:]
    energies = np.reshape([kept[frame] for frame in snapshots], (len(snapshots), *after.shape))
    maps = xr.Dataset(
        {
            "ewma": (cube.dims, energies),
            "before": (space, before),
            "after": (space, after),
            "contrast": (space, contrast),
        },
        coords=cube.isel({cube.dims[0]: np.array(snapshots, int)}).coords,
        attrs=inherited(cube),
    )
    return Detection(
        method="paper",
        start=start,
        statistic=over_time(cube, list(maxima), "largest EWMA of the squared innovation"),
        threshold=threshold,
        sources=[source(index, float(contrast[index])) for index in peaks],
        alarms=alarms,
        settings={"ewma": ewma, "factor": factor, "burn_in": burn_in, "base": threshold / factor},
        maps=maps,
    )


def _peaks(contrast: np.ndarray) -> list[tuple[int, ...]]:
    """The local maxima that reach a share of the highest, highest first."""
    highest_near = ndimage.maximum_filter(contrast, 2 * _PEAK_SEPARATION_PIXELS + 1)
    found = np.argwhere((contrast == highest_near) & (contrast > _PEAK_SHARE * contrast.max()))
    return sorted((tuple(index) for index in found), key=lambda index: -contrast[index])


def _check(
    frames: int, start: int, ewma: float, factor: float, burn_in: int, snapshots: Sequence[int]
) -> None:
    if not 0 < ewma <= 1:
        raise Spde2Error(f"ewma is {ewma}: give a weight above 0 and at most 1")
    if not factor > 0:
        raise Spde2Error(f"factor is {factor}: give a positive number")
    if not 0 <= burn_in < start:
        raise Spde2Error(f"burn_in is {burn_in}: give a frame from 0 to {start - 1}, before start")
    if any(not 0 <= frame < frames for frame in snapshots):
        raise Spde2Error(f"snapshots are {list(snapshots)}: give frames from 0 to {frames - 1}")
