"""Carrying fields along a flow on a 2-D grid: the semi-Lagrangian step.

Each axis either wraps around or, beyond its edges, continues with their values.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike, NDArray

from spde2 import threads
from spde2.data.grid import FloatArray
from spde2.jit import helper, kernel
from spde2.numerics.arrays import Map, Velocity, Wrap

# (2, ...): places along each axis, in cells.
Points = NDArray[np.floating]
Wraps = tuple[bool, bool]

_WORTH_A_THREAD = 1 << 16
_Cell = np.uint32  # unsigned, so that the compiled code need not look for negative indices


def centres(shape: tuple[int, ...], dtype: DTypeLike) -> Points:
    """Every cell's own place."""
    return np.indices(shape, dtype)


def each_axis(wrap: Wrap) -> Wraps:
    return (wrap, wrap) if isinstance(wrap, bool) else (wrap[0], wrap[1])


def upstream(velocity: Velocity, points: Points, dt: float, wrap: Wrap) -> Points:
    """Where each point was `dt` steps ago, by the midpoint rule:  p − dt v(p − ½ dt v(p))."""
    out = np.empty(points.shape, points.dtype)
    flat = out.reshape(2, -1)
    _share(_trace, np.ascontiguousarray(velocity), points, flat, each_axis(wrap), float(dt))
    return out


def beyond(points: Points, shape: tuple[int, ...], wrap: Wrap) -> Map:
    """How far each point lies past an edge of a window, in cells; zero within it."""
    far = np.zeros_like(points[0])
    for place, size, wraps in zip(points, shape, each_axis(wrap), strict=True):
        if not wraps:
            far = np.maximum(far, np.maximum(-place, place - (size - 1)))
    return far


def linear(field: Map, points: Points, wrap: Wrap) -> Map:
    """The field, or each of a stack of them, at the points, by bilinear interpolation."""
    return _interpolated(_linear, field, points, wrap)


def cubic(weights: Map, points: Points, wrap: Wrap) -> Map:
    """The cubic B-spline with these weights, at the points."""
    return _interpolated(_cubic, weights, points, wrap)


def spline_factor(wavenumbers: FloatArray) -> FloatArray:
    """Multiplying a spectrum by this turns a field's values into its cubic B-spline's weights."""
    return np.asarray(1 / np.prod((2 + np.cos(wavenumbers)) / 3, axis=0))


def _interpolated(rule: Callable[..., None], field: Map, points: Points, wrap: Wrap) -> Map:
    stack = np.ascontiguousarray(field).reshape(-1, *field.shape[-2:])
    out = np.empty((len(stack), points[0].size), field.dtype)
    _share(rule, stack, points, out, each_axis(wrap))
    return out.reshape(*field.shape[:-2], *points.shape[1:])


def _share(rule: Callable[..., None], source: Map, points: Points, *rest: object) -> None:
    listed = np.ascontiguousarray(points).reshape(2, -1)
    parts = threads.split(listed.shape[1], _WORTH_A_THREAD)
    threads.run(lambda part: rule(source, listed, *rest, *part), parts)


@helper
def _index(whole: int, size: int, wrap: bool) -> _Cell:
    if 0 <= whole < size:
        return np.uint32(whole)
    return np.uint32(whole % size if wrap else 0 if whole < 0 else size - 1)


@helper
def _split(place: float) -> tuple[int, float]:
    """The cell at or before a place, and the fraction beyond it."""
    place = place if abs(place) < 1e9 else 0.0
    whole = np.floor(place)
    return int(whole), place - whole


@helper
def _bilinear(field: Map, y: float, x: float, wrap: Wraps) -> float:
    if 0 <= y < field.shape[0] - 1 and 0 <= x < field.shape[1] - 1:
        above, left = _Cell(y), _Cell(x)
        below, right, down, across = _Cell(above + 1), _Cell(left + 1), y - int(y), x - int(x)
    else:
        (i, down), (j, across) = _split(y), _split(x)
        above, below = _index(i, field.shape[0], wrap[0]), _index(i + 1, field.shape[0], wrap[0])
        left, right = _index(j, field.shape[1], wrap[1]), _index(j + 1, field.shape[1], wrap[1])
    top = field[above, left] + across * (field[above, right] - field[above, left])
    bottom = field[below, left] + across * (field[below, right] - field[below, left])
    return top + down * (bottom - top)


@helper
def _spline(f: float) -> tuple[float, float, float, float]:
    g, sixth = 1 - f, 1 / 6
    return (
        g * g * g * sixth,
        2 / 3 - f * f * (1 - f / 2),
        2 / 3 - g * g * (1 - g / 2),
        f * f * f * sixth,
    )


@kernel
def _trace(
    velocity: Velocity, points: Points, out: Points, wrap: Wraps, dt: float, first: int, last: int
) -> None:
    v, u = velocity[0], velocity[1]
    for n in range(np.uint64(first), np.uint64(last)):
        y, x = points[0, n], points[1, n]
        down, across = y - dt / 2 * _bilinear(v, y, x, wrap), x - dt / 2 * _bilinear(u, y, x, wrap)
        out[0, n] = y - dt * _bilinear(v, down, across, wrap)
        out[1, n] = x - dt * _bilinear(u, down, across, wrap)


@kernel
def _linear(stack: Map, points: Points, out: Map, wrap: Wraps, first: int, last: int) -> None:
    for layer in range(len(stack)):
        field, row = stack[layer], out[layer]
        for n in range(np.uint64(first), np.uint64(last)):
            row[n] = _bilinear(field, points[0, n], points[1, n], wrap)


@kernel
def _cubic(stack: Map, points: Points, out: Map, wrap: Wraps, first: int, last: int) -> None:
    layers, rows, columns = stack.shape
    for n in range(np.uint64(first), np.uint64(last)):
        (i, down), (j, across) = _split(points[0, n]), _split(points[1, n])
        a, b = _index(j - 1, columns, wrap[1]), _index(j, columns, wrap[1])
        c, d = _index(j + 1, columns, wrap[1]), _index(j + 2, columns, wrap[1])
        along, w = _spline(down), _spline(across)
        for layer in range(np.uint64(layers)):
            total = 0.0
            for k in range(4):
                y = _index(i + k - 1, rows, wrap[0])
                left = w[0] * stack[layer, y, a] + w[1] * stack[layer, y, b]
                total += along[k] * (left + (w[2] * stack[layer, y, c] + w[3] * stack[layer, y, d]))
            out[layer, n] = total


def carried(values: Map, origin: Points, wrap: Wrap) -> Map:
    """NaN where what comes from `origin` was not seen, or lay outside the window."""
    seen = np.isfinite(values)
    cover = linear(seen.astype(values.dtype), origin, wrap)
    total = linear(np.where(seen, values, 0), origin, wrap)
    inside = beyond(origin, values.shape, wrap) < 0.5
    return total / np.where(inside & (cover > 0.7), cover, np.nan)
