"""Carrying fields along a flow on a periodic 2-D grid: the semi-Lagrangian step."""

from collections.abc import Sequence

import numpy as np

from spde2 import threads
from spde2.data.grid import FloatArray
from spde2.jit import helper, kernel
from spde2.numerics.arrays import (
    Indices,
    Map,
    Velocity,
)

_WORTH_A_THREAD = 1 << 16
_Cell = np.uint32  # unsigned, so that the compiled code need not look for negative indices


def spline_factor(wavenumbers: FloatArray) -> FloatArray:
    """Multiplying a spectrum by this turns a field's values into its cubic B-spline's weights."""
    return np.asarray(1 / np.prod((2 + np.cos(wavenumbers)) / 3, axis=0))


def carry(flow: Velocity, dt: float, splines: Sequence[Map], plain: Sequence[Map]) -> list[Map]:
    """Each field where the flow, (2, n₀, n₁) in cells per step, has taken it after `dt` steps.

    `splines` are B-spline weights; `plain` fields are interpolated bilinearly. The point of
    departure is found by the midpoint rule.
    """
    fields = [np.ascontiguousarray(field, flow.dtype) for field in (*splines, *plain)]
    outs = [np.empty_like(field) for field in fields]

    def work(part: tuple[int, int]) -> None:
        rows = max(1, _WORTH_A_THREAD // flow.shape[2])
        places = np.empty((2, rows, flow.shape[2]), np.uint32)
        fractions = np.empty(places.shape, flow.dtype)
        for first in range(*part, rows):
            last = min(first + rows, part[1])
            _depart(flow, float(dt), first, last, places, fractions)
            for number, (field, out) in enumerate(zip(fields, outs, strict=True)):
                sample = _cubic if number < len(splines) else _linear
                sample(field, places, fractions, out[first:last])

    threads.run(work, threads.split(flow.shape[1], _WORTH_A_THREAD // flow.shape[2]))
    return outs


@helper
def _cell(index: int, shift: float, size: int) -> tuple[_Cell, float]:
    """The cell at or before a point, and the fraction beyond it. Any shift gives a valid cell."""
    place = index - shift if abs(shift) < 1e9 else float(index)
    whole = int(np.floor(place))
    return np.uint32(whole if 0 <= whole < size else whole % size), place - whole


@helper
def _next(index: _Cell, size: int) -> _Cell:
    return np.uint32(index + 1 if index + 1 < size else 0)


@helper
def _four(index: _Cell, size: int) -> tuple[_Cell, _Cell, _Cell, _Cell]:
    after = _next(index, size)
    return np.uint32(index - 1 if index else size - 1), index, after, _next(after, size)


@helper
def _basis(f: float) -> tuple[float, float, float, float]:
    g, sixth = 1 - f, 1 / 6
    return (
        g * g * g * sixth,
        2 / 3 - f * f * (1 - f / 2),
        2 / 3 - g * g * (1 - g / 2),
        f * f * f * sixth,
    )


@helper
def _bilinear(field: Map, y: _Cell, x: _Cell, down: float, across: float) -> float:
    below, right = _next(y, field.shape[0]), _next(x, field.shape[1])
    top = field[y, x] + across * (field[y, right] - field[y, x])
    return top + down * (field[below, x] + across * (field[below, right] - field[below, x]) - top)


@kernel
def _depart(
    flow: Velocity, dt: float, first: int, last: int, places: Indices, fractions: Map
) -> None:
    _, rows, columns = flow.shape
    v, u = flow[0], flow[1]
    for i in range(first, last):
        for j in range(columns):
            y, down = _cell(i, dt / 2 * v[i, j], rows)
            x, across = _cell(j, dt / 2 * u[i, j], columns)
            shift = dt * _bilinear(v, y, x, down, across), dt * _bilinear(u, y, x, down, across)
            places[0, i - first, j], fractions[0, i - first, j] = _cell(i, shift[0], rows)
            places[1, i - first, j], fractions[1, i - first, j] = _cell(j, shift[1], columns)


@kernel
def _cubic(field: Map, places: Indices, fractions: Map, out: Map) -> None:
    rows, columns = field.shape
    for i in range(len(out)):
        for j in range(columns):
            ys, x = _four(places[0, i, j], rows), _four(places[1, i, j], columns)
            wy, w = _basis(fractions[0, i, j]), _basis(fractions[1, i, j])
            total = 0.0
            for a in range(4):
                y = ys[a]
                left = w[0] * field[y, x[0]] + w[1] * field[y, x[1]]
                total += wy[a] * (left + (w[2] * field[y, x[2]] + w[3] * field[y, x[3]]))
            out[i, j] = total


@kernel
def _linear(field: Map, places: Indices, fractions: Map, out: Map) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            y, x = places[0, i, j], places[1, i, j]
            out[i, j] = _bilinear(field, y, x, fractions[0, i, j], fractions[1, i, j])
