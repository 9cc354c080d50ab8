"""A smooth flow read from successive frames: weighted least squares on the transport equation.

If the flow is wrong by δv, a frame differs from the last one carried along by −δv·∇x. That
equation is taken in several bands of wavelength, each weighted by how well it holds there, so
noise (short waves) and growth (long ones) count for little. Its normal equations fade with time
and are solved in ever smaller windows, each drawn towards the answer of the one before.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spde2 import threads
from spde2.jit import kernel
from spde2.numerics.blur import blur

_BANDS = 4
_WINDOWS = 5  # Gaussians about 1, 2.2, 4.6, 9.2 and 18 blocks wide
_WIDTHS = np.sqrt((4.0 ** np.arange(1, _WINDOWS + 1) - 1) / 3)
# How far a window's flow is expected to lie from the next one's: cells a step, per cell of width.
_SHEAR = 0.03
_WORTH_A_THREAD = 1 << 16


def gradient(field: Any) -> Any:
    """(2, n₀, n₁) on a periodic grid, by central differences of fourth order."""
    out = np.empty((2, *field.shape), field.dtype)
    parts = threads.split(len(field), _WORTH_A_THREAD // field.shape[1])
    threads.run(lambda part: _gradient(field, out, *part), parts)
    return out


@dataclass(frozen=True)
class FlowReader:
    """On a large scene the equations are summed over square blocks, and the flow interpolated."""

    window: tuple[int, ...]
    wrap: bool

    @property
    def block(self) -> int:
        cells = self.window[0] * self.window[1]
        return 1 if cells < 1 << 17 else 2 if cells < 1 << 20 else 4

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(-(-n // self.block) for n in self.window)

    def sampled(self, flow: Any) -> Any:
        """A flow on cells, in the middle of each block."""
        rows, columns = (
            np.minimum(self.block * np.arange(count) + self.block // 2, n - 1)
            for count, n in zip(self.shape, self.window, strict=True)
        )
        return flow[:, rows[:, None], columns].astype(float)

    def spread(self, flow: Any, dtype: Any) -> Any:
        """A flow on blocks, on every cell."""
        flow = flow.astype(dtype)
        if self.block == 1:
            return flow
        for axis in (2, 1):
            count = flow.shape[axis]
            place = np.clip(
                (np.arange(self.window[axis - 1]) - self.block // 2) / self.block, 0, count - 1
            )
            low = place.astype(int)
            steps = np.diff(flow, axis=axis, append=flow.take([-1], axis)).take(low, axis)
            steps *= (place - low).astype(dtype).reshape(-1, *[1] * (2 - axis))
            steps += flow.take(low, axis)
            flow = steps
        return flow

    def evidence(self, terms: tuple[Any, ...], count: int, flow: Any) -> Any:
        """One pair of frames' normal equations for the flow: A₀₀, A₀₁, A₁₁, b₀, b₁ in each block.

        `terms` are the two slopes, times the time between the frames, and the amount by which
        the frame falls short, all over that amount's spread; `count` cells have them.
        """
        normal = np.zeros((5, *self.shape))
        for level in range(_BANDS):
            coarse = tuple(blur(term, 2**level, wrap=self.wrap) for term in terms)
            sums = self._products(terms, coarse)
            # A band holds this share of the independent numbers.
            share = 0.75 / 4**level
            normal += sums[:5] * (share / (sums[5].sum() / max(count, 1) + 1e-12))
            terms = coarse
        normal[3] += normal[0] * flow[0] + normal[1] * flow[1]
        normal[4] += normal[1] * flow[0] + normal[2] * flow[1]
        return normal

    def _products(self, fine: tuple[Any, ...], coarse: tuple[Any, ...]) -> Any:
        sums = np.zeros((6, *self.shape))
        parts = threads.split(self.shape[0], _WORTH_A_THREAD // (self.block * self.window[1]))
        threads.run(lambda part: _products(fine, coarse, self.block, sums, *part), parts)
        return sums

    def solve(self, normal: Any, flow: Any, width: float) -> Any:
        """The flow in windows about `width` cells wide. Where nothing shows it, it stays."""
        windows = [list(normal)]
        for level in range(_WINDOWS):
            windows.append([blur(row, 2**level, wrap=self.wrap) for row in windows[-1]])
        whole = normal.sum(axis=(1, 2), keepdims=True)
        found = _drawn_to(whole, flow.mean(axis=(1, 2), keepdims=True), 0.1)
        finest = float(np.interp(np.log(width / self.block), np.log(_WIDTHS), range(_WINDOWS)))
        for level in reversed(range(int(finest), _WINDOWS)):
            area = 4 * np.pi * _WIDTHS[level] ** 2
            stiffness = 1 / ((_SHEAR * self.block * _WIDTHS[level]) ** 2 * area)
            better = _drawn_to(windows[level + 1], found, stiffness)
            found = found + min(level + 1 - finest, 1) * (better - found)
        return found


def _drawn_to(normal: Any, prior: Any, stiffness: float) -> Any:
    a, b, d = normal[0], normal[1], normal[2]
    left = normal[3] - a * prior[0] - b * prior[1]
    right = normal[4] - b * prior[0] - d * prior[1]
    # In proportion too, so that rounding cannot make the matrix singular along a straight edge.
    ridge = stiffness + 1e-4 * (a + d)
    a, d = a + ridge, d + ridge
    return prior + np.array([d * left - b * right, a * right - b * left]) / (a * d - b * b)


@kernel
def _products(fine: Any, coarse: Any, block: int, sums: Any, first: int, last: int) -> None:
    rows, columns = fine[0].shape
    line = np.empty((6, columns), fine[0].dtype)
    for row in range(first, last):
        line[:] = 0
        for i in range(row * block, min((row + 1) * block, rows)):
            for j in range(columns):
                g0, g1 = fine[0][i, j] - coarse[0][i, j], fine[1][i, j] - coarse[1][i, j]
                miss = fine[2][i, j] - coarse[2][i, j]
                line[0, j] += g0 * g0
                line[1, j] += g0 * g1
                line[2, j] += g1 * g1
                line[3, j] += g0 * miss
                line[4, j] += g1 * miss
                line[5, j] += miss * miss
        for k in range(6):
            for offset in range(block):
                part, total = line[k, offset::block], sums[k, row]
                for j in range(len(part)):
                    total[j] += part[j]


@kernel
def _gradient(field: Any, out: Any, first: int, last: int) -> None:
    rows, columns = field.shape
    x = np.empty(columns + 4, field.dtype)
    for i in range(first, last):
        a, b = field[(i - 2) % rows], field[(i - 1) % rows]
        c, d = field[(i + 1) % rows], field[(i + 2) % rows]
        for j in range(columns):
            out[0, i, j] = (8 * (c[j] - b[j]) - (d[j] - a[j])) * (1 / 12)
            x[j + 2] = field[i, j]
        for j in (0, 1, columns + 2, columns + 3):
            x[j] = field[i, (j - 2) % columns]
        for j in range(columns):
            out[1, i, j] = (8 * (x[j + 3] - x[j + 1]) - (x[j + 4] - x[j])) * (1 / 12)
