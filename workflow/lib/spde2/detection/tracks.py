"""A reported source, and the study of its place, size and strength."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from spde2.data.grid import FloatArray
from spde2.detection.pixels import Residuals

_STUDY_FRAMES = 24  # from its alarm on, that go into a source's place, size and strength


@dataclass
class Track:
    """A source, in pixels, for as long as it is remembered."""

    frame: int
    onset: int
    position: list[float]
    size: float
    score: float
    last_seen: int
    strength: float  # its sign is that of the match that raised the alarm
    number: int = 0  # of the event that it is the start of
    studied: int = 0
    # Σ a·w·r and Σ a²·w round the source, where r are the residuals, w their weights and a the
    # source's amplitude in each frame. Their ratio is its footprint, whatever a's signs.
    sums: FloatArray | None = field(default=None, repr=False)

    def study(self, residuals: Residuals, unit: float) -> None:
        """Take in one more frame; after enough of them, settle the place, size and strength."""
        if self.studied == _STUDY_FRAMES:
            return
        window, pixels = self._window(residuals.value.shape)
        raw = residuals.value[window].astype(float)
        weight = residuals.used[window] / residuals.variance[window].astype(float)
        shape = _gaussian(pixels, self.position, self.size)
        if self.sums is None:
            self.sums = np.zeros((2, *raw.shape))
        self.studied += 1
        # An amplitude from the fringe alone would be mostly noise.
        if np.sum(shape**2 * (weight > 0)) > 0.2 * np.sum(shape**2):
            amplitude = float(np.sum(shape * weight * raw) / np.sum(shape**2 * weight))
            self.sums += [amplitude * weight * raw, amplitude**2 * weight]
            self.strength *= max(unit * amplitude / self.strength, 1)
        if self.studied == _STUDY_FRAMES:
            self.settle(residuals.value.shape)

    def settle(self, shape: tuple[int, ...]) -> None:
        """Fit a Gaussian to the footprint seen so far."""
        sums, self.sums, self.studied = self.sums, None, _STUDY_FRAMES
        if sums is None or not sums[1].any():
            return
        window, pixels = self._window(shape)
        footprint = np.divide(sums[0], sums[1], out=np.zeros_like(sums[0]), where=sums[1] > 0)
        weight = np.sqrt(sums[1] / sums[1].max())

        def misfit(p: np.ndarray) -> np.ndarray:
            return (weight * (p[0] * _gaussian(pixels, p[2:], p[1]) - footprint)).ravel()

        lower = [0, 0.5, *(part.start - 0.5 for part in window)]
        upper = [np.inf, 2 * self.size + 2, *(part.stop - 0.5 for part in window)]
        best = least_squares(misfit, [1, self.size, *self.position], bounds=(lower, upper)).x
        self.strength *= float(best[0])
        self.size = float(best[1])
        self.position = np.clip(best[2:], 0, np.array(shape) - 1).tolist()

    def numbers(self) -> dict[str, Any]:
        """Everything but `sums`, for JSON."""
        return {name: value for name, value in vars(self).items() if name != "sums"}

    def _window(self, shape: tuple[int, ...]) -> tuple[tuple[slice, ...], Sequence[np.ndarray]]:
        radius = int(2 * self.size) + 4
        window = tuple(
            slice(max(round(at) - radius, 0), min(round(at) + radius + 1, length))
            for at, length in zip(self.position, shape, strict=True)
        )
        return window, np.ogrid[window]


def _gaussian(pixels: Sequence[np.ndarray], position: Iterable[float], size: float) -> FloatArray:
    squared = sum((axis - at) ** 2 for axis, at in zip(pixels, position, strict=True))
    return np.exp(-0.5 * squared / size**2)
