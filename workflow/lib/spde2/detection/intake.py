"""What the frames themselves say: their cadence, repeats, and the step of their rounding."""

from dataclasses import dataclass

import numpy as np

from spde2.numerics.arrays import Map

_SAMPLE = 20_000  # pixels
_LEAST_CHANGES = 8
# Noise of 0.8 steps leaves a third of the pixels as they were. More noise hides the rounding.
_UNCHANGED = 1 / 3
_SAME_STEP = 0.25  # relative difference
_NEARLY_DRY = 0.1  # of the pixels
_STEP_MEMORY = 8  # frames


@dataclass
class Cadence:
    """The usual time between frames."""

    time: float | None = None
    step: float | None = None

    def frames_skipped(self, time: float) -> int:
        """How many frames would have fitted in since the last one."""
        last, self.time = self.time, float(time)
        if last is None:
            return 0
        step = self.time - last
        usual = step if self.step is None else self.step
        # Quick to follow a shorter step, in case the first one was itself a gap.
        self.step = usual + (0.1 if 2 * step > usual else 1) * (min(step, 2 * usual) - usual)
        return max(round(step / usual) - 1, 0)


class Sensor:
    """Compares each frame with the one before."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.previous = np.full(shape, np.nan)
        self.step = 0.0  # to which values are rounded, where that is more than their noise

    def is_new(self, frame: Map) -> bool:
        """Take in a frame. It is no news if it repeats the last, or has one value everywhere.

        But a dry frame is news, that all is quiet, if the one before was mostly at that value too.
        """
        least = np.fmin.reduce(frame, axis=None)
        if _is_flat(frame) and np.mean(np.abs(self.previous - least) > 0) < _NEARLY_DRY:
            self.previous[...] = frame
            return True
        # The comparison is false for NaN, so pixels that come or go do not count as changes.
        changed = (frame < self.previous) | (frame > self.previous)
        if not changed.any() and np.array_equal(frame, self.previous, equal_nan=True):
            return False
        if _is_flat(frame) and changed.any() and not _is_flat(self.previous):
            return False
        step = rounding_step(frame, self.previous)
        if step is not None:
            self.step = self.step * (step / self.step) ** (1 / _STEP_MEMORY) if self.step else step
        self.previous[...] = frame
        return True


def rounding_step(frame: Map, previous: Map) -> float | None:
    """The step, if many pixels are as they were and most of the others have moved by just that."""
    stride = 1 + frame.size // _SAMPLE
    change = np.abs(frame.ravel()[::stride] - previous.ravel()[::stride])
    moved = change[change > 0]
    if len(moved) < _LEAST_CHANGES or len(moved) > (1 - _UNCHANGED) * np.isfinite(change).sum():
        return None
    step = float(np.median(moved))
    return step if np.mean(np.abs(moved - step) <= _SAME_STEP * step) >= 0.5 else None


def _is_flat(frame: Map) -> bool:
    return bool(np.fmin.reduce(frame, axis=None) == np.fmax.reduce(frame, axis=None))
