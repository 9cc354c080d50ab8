"""Local means at any scale for a fixed cost: five taps with holes between them (à trous)."""

from functools import lru_cache
from typing import cast

import numpy as np

from spde2.numerics.arrays import Field, Indices, Map, SameKind, Wrap
from spde2.support import threads
from spde2.support.jit import kernel

BOX = (1 / 3, 0.0)  # the weights one and two holes from the centre
SPLINE = (1 / 4, 1 / 16)
TRIANGLE = (1 / 4, 0.0)
_WORTH_A_THREAD = 1 << 17


def blur(
    field: SameKind, hole: int = 1, taps: tuple[float, float] = SPLINE, wrap: Wrap = False
) -> SameKind:
    """One pass over each of a field's one to three axes; edges mirror unless they `wrap`.

    Passes of `SPLINE` with holes 1, 2, 4 … approach Gaussians of width 1, 2.2, 4.6 … cells.
    """
    weights = np.array([1 - 2 * sum(taps), *taps], field.dtype)
    deep, down, across = (wrap,) * 3 if isinstance(wrap, bool) else (False, False, *wrap)[-3:]
    if field.ndim == 3:
        depth = _neighbours(len(field), hole, deep).T
        field = weights[0] * field + np.tensordot(weights[[2, 1, 1, 2]], field[depth], 1)
    source = np.ascontiguousarray(field).reshape(-1, *(1, *field.shape)[-2:])
    out, (planes, rows, columns) = np.empty_like(source), source.shape
    indices = _neighbours(rows, hole, down), _outside(columns, 2 * hole, across)
    parts = threads.split(planes * rows, _WORTH_A_THREAD // columns)
    threads.run(lambda part: _pass(source, *indices, hole, weights, out, *part), parts)
    return cast(SameKind, out.reshape(field.shape))


def widen(field: SameKind, wrap: Wrap) -> SameKind:
    """A mean over about 2.2 cells each way."""
    return blur(blur(field, 1, SPLINE, wrap), 2, SPLINE, wrap)


@lru_cache(256)
def _neighbours(size: int, hole: int, wrap: bool) -> Indices:
    return _folded(np.arange(size)[:, None] + hole * np.array([-2, -1, 1, 2]), size, wrap)


@lru_cache(256)
def _outside(size: int, reach: int, wrap: bool) -> Indices:
    """The cells that stand for the `reach` before a row, and for as many after it."""
    return _folded(np.arange(reach) + np.array([[-reach], [size]]), size, wrap).astype(np.uintp)


def _folded(index: Indices, size: int, wrap: bool) -> Indices:
    if wrap:
        return index % size
    index %= 2 * size
    return np.minimum(index, 2 * size - 1 - index)


@kernel
def _pass(
    source: Field,
    above: Indices,
    outside: Indices,
    hole: int,
    weights: Field,
    out: Field,
    first: int,
    last: int,
) -> None:
    _, rows, size = source.shape
    middle, near, far = weights[0], weights[1], weights[2]
    padded, reach = np.empty(size + 4 * hole, source.dtype), 2 * hole
    x, left, right, right2 = padded[reach:], padded[hole:], padded[3 * hole :], padded[4 * hole :]
    ends = padded[reach + size :]
    for row in range(first, last):
        plane, i = source[row // rows], row % rows
        a, b, c, d = plane[above[i, 0]], plane[above[i, 1]], plane[above[i, 2]], plane[above[i, 3]]
        here, result = plane[i], out[row // rows, i]
        for j in range(size):
            x[j] = middle * here[j] + near * (b[j] + c[j]) + far * (a[j] + d[j])
        for j in range(reach):
            padded[j], ends[j] = x[outside[0, j]], x[outside[1, j]]
        for j in range(size):
            result[j] = middle * x[j] + near * (left[j] + right[j]) + far * (padded[j] + right2[j])


def nearby(values: SameKind, weight: Map, wrap: Wrap) -> SameKind:
    """The weighted mean of the nearest values that have weight; zero where there are none.

    Each distance counts by the square of its cover, so that one stray pixel fills no wide disc.
    """
    sums, total, count = (values * weight, weight), 0 * values, 1e-5
    for level in range(5):
        sums = (blur(sums[0], 2**level, wrap=wrap), blur(sums[1], 2**level, wrap=wrap))
        cover = sums[1] / 4**level
        total, count = total + cover * sums[0], count + cover * sums[1]
    return cast(SameKind, total / count)
