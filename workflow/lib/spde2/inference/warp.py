"""Carrying fields along a flow on a periodic 2-D grid: the semi-Lagrangian step."""

from typing import Any

import numpy as np

from spde2 import threads
from spde2.data.grid import FloatArray
from spde2.jit import helper, kernel
from spde2.models.modes import Modes

_WORTH_A_THREAD = 1 << 16


def spline_factor(modes: Modes) -> FloatArray:
    """Multiplying a spectrum by this turns a field's values into its cubic B-spline's weights."""
    return np.asarray(1 / np.prod((2 + np.cos(np.sqrt(modes.square))) / 3, axis=0))


def displacement(flow: Any, dt: float) -> Any:
    """(2, n₀, n₁): how far what arrives at each cell has come, by the midpoint rule."""
    return dt * linear(flow, (dt / 2) * flow)


def cubic(weights: Any, shift: Any) -> Any:
    """(k, n₀, n₁) B-splines, evaluated at each cell less its `shift`."""
    return _each_row(_cubic, weights, shift)


def linear(fields: Any, shift: Any) -> Any:
    """(k, n₀, n₁) fields, interpolated bilinearly at each cell less its `shift`."""
    return _each_row(_linear, fields, shift)


def _each_row(compiled: Any, fields: Any, shift: Any) -> Any:
    fields = np.ascontiguousarray(fields)
    shift = np.ascontiguousarray(shift, fields.dtype)
    out = np.empty_like(fields)
    parts = threads.split(fields.shape[1], _WORTH_A_THREAD // fields.shape[2])
    threads.run(lambda part: compiled(fields, shift, out, *part), parts)
    return out


@helper
def _cell(index: int, shift: float, size: int) -> tuple[int, float]:
    """The cell at or before the point of departure, and the fraction beyond it."""
    place = index - shift if abs(shift) < 1e9 else float(index)
    whole = int(np.floor(place))
    return (whole if 0 <= whole < size else whole % size), place - whole


@helper
def _next(index: int, size: int) -> int:
    return index + 1 if index + 1 < size else 0


@helper
def _four(index: int, size: int) -> Any:
    after = _next(index, size)
    before = index - 1 if index else size - 1
    return np.uint64(before), np.uint64(index), np.uint64(after), np.uint64(_next(after, size))


@helper
def _basis(f: float) -> Any:
    g = 1 - f
    return g * g * g / 6, 2 / 3 - f * f * (1 - f / 2), 2 / 3 - g * g * (1 - g / 2), f * f * f / 6


@kernel
def _cubic(fields: Any, shift: Any, out: Any, first: int, last: int) -> None:
    count, rows, columns = fields.shape
    for i in range(first, last):
        for j in range(columns):
            row, down = _cell(i, shift[0, i, j], rows)
            column, across = _cell(j, shift[1, i, j], columns)
            ys, x, wy, w = _four(row, rows), _four(column, columns), _basis(down), _basis(across)
            for k in range(count):
                total = 0.0
                for a in range(4):
                    y = ys[a]
                    left = w[0] * fields[k, y, x[0]] + w[1] * fields[k, y, x[1]]
                    total += wy[a] * (left + w[2] * fields[k, y, x[2]] + w[3] * fields[k, y, x[3]])
                out[k, i, j] = total


@kernel
def _linear(fields: Any, shift: Any, out: Any, first: int, last: int) -> None:
    count, rows, columns = fields.shape
    for i in range(first, last):
        for j in range(columns):
            row, down = _cell(i, shift[0, i, j], rows)
            column, across = _cell(j, shift[1, i, j], columns)
            y, x = _four(row, rows), _four(column, columns)
            for k in range(count):
                top = (1 - across) * fields[k, y[1], x[1]] + across * fields[k, y[1], x[2]]
                bottom = (1 - across) * fields[k, y[2], x[1]] + across * fields[k, y[2], x[2]]
                out[k, i, j] = (1 - down) * top + down * bottom
