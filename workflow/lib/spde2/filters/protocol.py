"""What every filter offers, so that its callers never ask which one they have.

A filter holds what never changes: a model laid on a grid. All that the frames have taught it is
in a state, a frozen dataclass that it is given and returns.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Field, Map

State = TypeVar("State")
# The variables of a result by name, in the cube's units, with time first.
Outputs = dict[str, Field]
# A state as named arrays, for a checkpoint.
Stored = dict[str, NDArray[np.generic]]


@dataclass(frozen=True)
class Frame:
    """One frame, in the cube's units."""

    values: Field  # NaN where nothing was seen
    time: float
    dt: float  # steps since the frame before, or `START`
    relative_noise: Map | None = None


@dataclass(frozen=True)
class Frames:
    """A run of frames: each of `Frame`'s fields, with time first."""

    values: Field
    times: FloatArray
    dts: FloatArray
    relative_noise: Map | None = None

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, part: slice) -> "Frames":
        noise = None if self.relative_noise is None else self.relative_noise[part]
        return Frames(self.values[part], self.times[part], self.dts[part], noise)

    @property
    def complete(self) -> bool:
        """Whether every frame is whole or empty, and no noise map is given."""
        rows = self.values.reshape(len(self), -1)
        return self.relative_noise is None and bool(np.isnan(rows[~np.isfinite(rows.sum(1))]).all())

    def followed_by(self, empty: "Frames") -> "Frames":
        """With later frames in which nothing is seen."""
        noise = self.relative_noise
        return Frames(
            np.concatenate([self.values, empty.values]),
            np.append(self.times, empty.times),
            np.append(self.dts, empty.dts),
            None if noise is None else np.concatenate([noise, np.ones(empty.values.shape)]),
        )

    def __iter__(self) -> Iterator[Frame]:
        for t, values in enumerate(self.values):
            noise = None if self.relative_noise is None else self.relative_noise[t]
            yield Frame(values, float(self.times[t]), float(self.dts[t]), noise)


@dataclass(frozen=True)
class Filtered(Generic[State]):
    """The outcome of a run of frames."""

    state: State
    loglik: float


class Filter(Protocol[State]):
    """Methods that take `out` fill those variables that it names."""

    def start(self) -> State:
        """The state before the first frame."""

    def run(self, state: State, frames: Frames, out: Outputs | None) -> Filtered[State]:
        """Filter the frames. The log-likelihood is computed only if there is no `out`.

        The caller gives up `state`, whose memory the new one may reuse.
        """

    def has_one_spread(self, state: State, frames: Frames) -> bool:
        """Whether all pixels will share each standard deviation, so that `out` may hold one."""

    def present(self, state: State, out: Outputs) -> None:
        """The estimates after the last frame, as a run of one."""

    def forecast(self, state: State, dts: FloatArray, out: Outputs) -> None:
        """`field`, `field_sd` and `obs_sd` after each of the steps `dts` in turn."""

    def sample(self, state: State, dts: FloatArray, rng: np.random.Generator, out: Field) -> None:
        """Future paths of the field, into `out` of shape (members, steps, *grid)."""

    def simulate(self, frames: Frames, rng: np.random.Generator, out: Outputs) -> None:
        """`observed`, `field` and `rate` drawn from the model, at the times of these frames."""

    def smooth(self, runs: Sequence[Frames], names: Sequence[str]) -> Iterator[Outputs]:
        """The named estimates from all frames, for each run, the last one first."""

    def store(self, state: State) -> Stored:
        """All that `restore` needs to continue bit for bit."""

    def restore(self, stored: Mapping[str, NDArray[np.generic]]) -> State:
        """The state that this or any earlier release stored."""


def allocate(names: Iterable[str], shape: tuple[int, ...], real: bool) -> Outputs:
    """Empty arrays for a filter to fill."""
    return {
        name: np.empty(shape, float if real or name.endswith("_sd") else complex) for name in names
    }
