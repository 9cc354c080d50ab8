"""The last frames of a running filter, which an exact forecast is conditioned on."""

import math
from collections.abc import Callable

import numpy as np

from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.filters import cubes
from spde2.filters.engines import engine_of
from spde2.filters.protocol import Frames
from spde2.models.fitted import Fitted
from spde2.numerics.arrays import Indices, Map

METHODS = ("auto", "exact", "streaming")
EXACT_LIMIT = 1 << 22  # values, up to which "auto" is exact: some minutes at worst


def wants_exact(fitted: Fitted, method: str, values: int) -> bool:
    """Whether `method` asks for the exact answer for so many values, where the model has one."""
    engine = engine_of(fitted)
    if method not in METHODS:
        raise Spde2Error(f"method is {method!r}: choose from {', '.join(map(repr, METHODS))}")
    if method == "exact" and not fitted.model.solvable:
        raise Spde2Error(f"{fitted.model.name} has no exact smoother: leave out method='exact'")
    auto = method == "auto" and engine.is_gaussian and values * engine.time_cost <= EXACT_LIMIT
    return fitted.model.solvable and (method == "exact" or auto)


def run_length(cells: int) -> int:
    """The most frames of this size that are solved at once: 4 million cells, or 32 frames."""
    return max(4 * cubes.frames_at_once(cells), 32)


class Tail:
    """A ring of one run's frames. It holds none where no exact answer will be asked for."""

    def __init__(self, fitted: Fitted, shape: tuple[int, ...], method: str) -> None:
        self._fitted, self.method, self._cells = fitted, method, math.prod(shape)
        self.count, self.complete = 0, fitted.model.can_be_exact
        self._size = size = run_length(self._cells) * wants_exact(fitted, method, 0)
        self._values = np.empty((size, *shape), float if fitted.real else complex)
        self._clock = np.empty((2, size))
        self._noise: Map | None = None

    def add(self, run: Frames, prepared: Callable[[], Frames]) -> None:
        self.count, self.complete = self.count + len(run), self.complete and run.complete
        if not wants_exact(self._fitted, self.method, self.count * self._cells):
            return
        last = prepared()[-self._size :]
        places = np.arange(self.count - len(last), self.count) % self._size
        self._values[places], self._clock[:, places] = last.values, (last.times, last.dts)
        if self._noise is None and last.relative_noise is not None:
            self._noise = np.ones(self._values.shape)
        if self._noise is not None:
            self._noise[places] = 1 if last.relative_noise is None else last.relative_noise

    @property
    def dts(self) -> FloatArray:
        return self._clock[1, self._places]

    def between(self, part: slice) -> Frames:
        """Of those that are held, the oldest first."""
        places = self._places[part]
        noise = None if self._noise is None else self._noise[places]
        return Frames(self._values[places], self._clock[0, places], self._clock[1, places], noise)

    @property
    def _places(self) -> Indices:
        return np.arange(max(self.count - self._size, 0), self.count) % max(self._size, 1)
