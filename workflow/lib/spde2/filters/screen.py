"""Frames that cannot be right: one value everywhere, or wholly out of line with those before.

No model has a say, so that every filter and the fit leave out the same frames. A frame is judged
on a sample of its pixels, against the last few good frames alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice

import numpy as np
import xarray as xr

from spde2.data.grid import FloatArray, time_values
from spde2.filters.protocol import Frames
from spde2.filters.tuning import TUNING
from spde2.numerics.arrays import Field, Indices

_SAMPLE = 256  # pixels
_FEWEST = 12  # of them, to judge a frame by
_REMEMBERED = 8  # frames
_NAMED = 10  # frames
_BATCH = 256  # frames that are compared at once
_MOST_IN_A_ROW = 1  # frames out of line; the next one shows that the scene itself has changed


@dataclass(frozen=True)
class Fault:
    time: float
    reason: str  # follows "the frame …"


@dataclass(frozen=True)
class Screen:
    recent: Field  # (frames, pixels): the samples of the last good frames with data
    times: FloatArray
    refused: int = 0  # frames since the last good one

    @classmethod
    def blank(cls) -> "Screen":
        return cls(np.empty((0, 0)), np.empty(0))


def screened(screen: Screen, frames: Frames) -> tuple[Screen, list[Fault]]:
    """The screen after these frames, and the faults among them."""
    rows = frames.values.reshape(len(frames), -1)
    samples = rows[:, _places(rows.shape[1])].astype(np.result_type(rows.dtype, float))
    left = np.flatnonzero(np.isfinite(samples).sum(axis=1) >= _FEWEST)
    faults = []
    while len(left):
        batch = left[:_BATCH]
        good, reason = _first_fault(screen, samples[batch], frames.times[batch])
        screen = _remembered(screen, samples[batch[:good]], frames.times[batch[:good]])
        if reason:
            faults.append(Fault(float(frames.times[batch[good]]), reason))
            screen = replace(screen, refused=screen.refused + 1)
        left = left[good + bool(reason) :]
    return screen, faults


def without(frames: Frames, faults: Sequence[Fault]) -> Frames:
    """The frames with nothing seen at the times of the faults."""
    bad = np.isin(frames.times, [fault.time for fault in faults]) if faults else None
    if bad is None or not bad.any():
        return frames
    values = np.where(bad.reshape(-1, *[1] * (frames.values.ndim - 1)), np.nan, frames.values)
    return replace(frames, values=values)


def described(faults: Sequence[Fault], cube: xr.DataArray) -> str:
    """One sentence that names the first few of the cube's bad frames."""
    named, labels = [], cube[cube.dims[0]].values
    for fault in islice(faults, _NAMED):
        index = int(np.searchsorted(time_values(cube), fault.time))
        when = labels[index].astype("M8[s]") if labels.dtype.kind == "M" else labels[index]
        named.append(f"frame {index} ({cube.dims[0]} {when}) {fault.reason}")
    more = f"; and {len(faults) - _NAMED} more" if len(faults) > _NAMED else ""
    return f"Treated as missing: {'; '.join(named)}{more}."


@lru_cache(8)
def _places(size: int) -> Indices:
    """Sample pixels by the golden ratio, which favours no row or column."""
    if size <= _SAMPLE:
        return np.arange(size)
    return np.unique((np.arange(_SAMPLE) * (np.sqrt(5) - 1) / 2 % 1 * size).astype(int))


def _remembered(screen: Screen, samples: Field, times: FloatArray) -> Screen:
    if not len(times):
        return screen
    recent = np.concatenate([screen.recent.reshape(-1, samples.shape[1]), samples[-_REMEMBERED:]])
    return Screen(recent[-_REMEMBERED:], np.append(screen.times, times)[-_REMEMBERED:])


def _first_fault(screen: Screen, samples: Field, times: FloatArray) -> tuple[int, str | None]:
    """How many of the frames are good, and what is wrong with the next."""
    known = len(screen.times)
    every = np.concatenate([screen.recent.reshape(-1, samples.shape[1]), samples])
    with np.errstate(invalid="ignore"):
        changes = np.abs(np.diff(every, axis=0))
    paired = np.isfinite(changes)
    counts, spans = paired.sum(axis=1), np.diff(np.append(screen.times, times))
    sizes = np.where(paired, changes, 0).sum(axis=1) / np.maximum(counts, 1) * (counts >= _FEWEST)
    flat = np.fmin.reduce(every, axis=1) == np.fmax.reduce(every, axis=1)
    jumps = sizes > TUNING.out_of_line * np.append(np.inf, sizes[:-1])[: len(sizes)]
    for pair in np.flatnonzero((flat[1:] & ~flat[:-1]) | jumps).tolist():
        if pair + 1 < known:
            continue
        before, frame = every[pair], every[pair + 1]
        refused = screen.refused if pair + 1 == known else 0
        past = slice(max(pair + 1 - _REMEMBERED, 0), pair)
        if flat[pair + 1]:
            value = np.fmin.reduce(frame)
            may_fade = min((refused + 1) * TUNING.state_share, 0.9)
            if np.mean(before[np.isfinite(before)] != value) > may_fade:
                return pair + 1 - known, f"is {value:g} everywhere"
        elif refused < _MOST_IN_A_ROW and np.count_nonzero(sizes[past]) >= 2:
            # A longer wait allows a larger change.
            usual = np.max(sizes[past] * np.maximum(spans[pair] / spans[past], 1))
            if _is_out_of_line(before[paired[pair]], frame[paired[pair]], usual):
                return pair + 1 - known, "is wholly out of line with those before it"
    return len(times), None


def _is_out_of_line(before: Field, frame: Field, usual: float) -> bool:
    """Whether the whole frame has jumped, or been rescaled. A source changes only a part."""
    change = np.abs(frame - before)
    middle, high = np.quantile(change, [0.5, 0.9])
    if middle > max(TUNING.out_of_line * usual, 0.25 * high, 0.25 * before.std()):
        return True
    # A pattern that covers less than half of the window, as rain does, shows it by its ratios.
    both = (before != 0) & (frame != 0)
    if both.sum() < _FEWEST or change.mean() <= TUNING.out_of_line * usual:
        return False
    low, high = np.quantile(np.abs(frame[both] / before[both]), [0.25, 0.75])
    return bool(low > max(TUNING.out_of_line, high / TUNING.out_of_line))
