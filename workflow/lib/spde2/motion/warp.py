"""Carrying fields along a flow on a 2-D grid: the semi-Lagrangian step.

Each axis either wraps around or, beyond its edges, continues with their values.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike, NDArray

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Map, Velocity, Wrap
from spde2.support import threads
from spde2.support.jit import helper, kernel

# (2, ...): places along each axis, in cells.
Points = NDArray[np.floating]
Wraps = tuple[bool, bool]
Cells = NDArray[np.uint32]  # unsigned, so that compiled code need not look for negative indices

_WORTH_A_THREAD = 1 << 16
_BLOCK = 512  # points
_FARTHEST = 1e7  # cells, beyond which single precision no longer tells one from the next


def centres(shape: tuple[int, ...], dtype: DTypeLike) -> Points:
    """Every cell's own place."""
    return np.indices(shape, dtype)


def each_axis(wrap: Wrap) -> Wraps:
    return (wrap, wrap) if isinstance(wrap, bool) else (wrap[0], wrap[1])


def upstream(velocity: Velocity, points: Points, dt: float, wrap: Wrap) -> Points:
    """Where each point was `dt` steps ago, by the midpoint rule:  p − dt v(p − ½ dt v(p))."""
    midway = points - float(dt / 2) * linear(velocity, points, wrap)
    return (points - float(dt) * linear(velocity, midway, wrap)).astype(points.dtype, copy=False)


def origins(velocity: Velocity, dt: float, wrap: Wrap) -> Points:
    """`upstream` of every cell, whose own velocity needs no interpolation."""
    cells = centres(velocity.shape[1:], velocity.dtype)
    return cells - float(dt) * linear(velocity, cells - float(dt / 2) * velocity, wrap)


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
    listed = np.ascontiguousarray(points).reshape(2, -1)
    parts = threads.split(listed.shape[1], _WORTH_A_THREAD)
    threads.run(lambda part: rule(stack, listed, out, each_axis(wrap), *part), parts)
    return out.reshape(*field.shape[:-2], *points.shape[1:])


# The kernels take a block of points at a time. Finding its cells and weights is then a loop without
# branches, which the compiler vectorises, and is done once for all layers.


@helper
def _locate(places: Points, size: int, wrap: bool, stride: int, cells: Cells, past: Map) -> None:
    """On one axis: the cells around each place, times `stride`, and the fraction past its own."""
    real = places.dtype.type
    period, share, zero, last = real(size * wrap), real(1 / size), real(0), real(size - 1)
    for k in range(len(cells)):
        offset, row = real(k + 1 - len(cells) // 2), cells[k]
        for n in range(len(places)):
            place = places[n] if abs(places[n]) < real(_FARTHEST) else zero
            past[n] = place - np.floor(place)
            cell = np.floor(place) + offset
            cell -= period * np.floor((cell + real(0.5)) * share)
            row[n] = np.int32(min(max(cell, zero), last)) * np.int32(stride)


@helper
def _bilinear(field: Map, rows: Cells, columns: Cells, past: Map, out: Map) -> None:
    """`field` is flattened."""
    for n in range(len(out)):
        above, below, left, right = rows[0, n], rows[1, n], columns[0, n], columns[1, n]
        top, bottom = field[above + left], field[below + left]
        top += past[1, n] * (field[above + right] - top)
        bottom += past[1, n] * (field[below + right] - bottom)
        out[n] = top + past[0, n] * (bottom - top)


@helper
def _spline(past: Map, weights: Map) -> None:
    real = past.dtype.type
    one, half, sixth, peak = real(1), real(1 / 2), real(1 / 6), real(2 / 3)
    for n in range(len(past)):
        f, g = past[n], one - past[n]
        weights[0, n], weights[1, n] = g * g * g * sixth, peak - f * f * (one - f * half)
        weights[3, n], weights[2, n] = f * f * f * sixth, peak - g * g * (one - g * half)


@kernel
def _linear(stack: Map, points: Points, out: Map, wrap: Wraps, first: int, last: int) -> None:
    layers, height, width = stack.shape
    fields, past = stack.reshape(layers, -1), np.empty((2, _BLOCK), out.dtype)
    rows, columns = np.empty((2, _BLOCK), np.uint32), np.empty((2, _BLOCK), np.uint32)
    for start in range(first, last, _BLOCK):
        stop = min(start + _BLOCK, last)
        _locate(points[0, start:stop], height, wrap[0], width, rows, past[0])
        _locate(points[1, start:stop], width, wrap[1], 1, columns, past[1])
        for layer in range(layers):
            _bilinear(fields[layer], rows, columns, past, out[layer, start:stop])


@kernel
def _cubic(stack: Map, points: Points, out: Map, wrap: Wraps, first: int, last: int) -> None:
    layers, height, width = stack.shape
    fields, past = stack.reshape(layers, -1), np.zeros(_BLOCK, out.dtype)
    rows, columns = np.empty((4, _BLOCK), np.uint32), np.empty((4, _BLOCK), np.uint32)
    down, across = np.empty((4, _BLOCK), out.dtype), np.empty((4, _BLOCK), out.dtype)
    for start in range(first, last, _BLOCK):
        stop = min(start + _BLOCK, last)
        _locate(points[0, start:stop], height, wrap[0], width, rows, past)
        _spline(past, down)
        _locate(points[1, start:stop], width, wrap[1], 1, columns, past)
        _spline(past, across)
        for layer in range(layers):
            field, result = fields[layer], out[layer, start:stop]
            for n in range(len(result)):
                a, b, c, d = columns[0, n], columns[1, n], columns[2, n], columns[3, n]
                total = out.dtype.type(0)
                for k in range(4):
                    row = rows[k, n]
                    left = across[0, n] * field[row + a] + across[1, n] * field[row + b]
                    right = across[2, n] * field[row + c] + across[3, n] * field[row + d]
                    total += down[k, n] * (left + right)
                result[n] = total


def carried(values: Map, origin: Points, wrap: Wrap) -> Map:
    """NaN where what comes from `origin` was not seen, or lay outside the window."""
    seen = np.isfinite(values)
    cover = linear(seen.astype(values.dtype), origin, wrap)
    total = linear(np.where(seen, values, 0), origin, wrap)
    inside = beyond(origin, values.shape, wrap) < 0.5
    return total / np.where(inside & (cover > 0.7), cover, np.nan)
