"""Local means at any scale for a fixed cost: five taps with holes between them (à trous)."""

from functools import lru_cache
from typing import cast

import numpy as np

from spde2 import threads
from spde2.jit import kernel
from spde2.numerics.arrays import Field, Indices, Map, SameKind, Wrap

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
    indices = _neighbours(rows, hole, down), _neighbours(columns, hole, across)
    parts = threads.split(planes * rows, _WORTH_A_THREAD // columns)
    threads.run(lambda part: _pass(source, *indices, hole, weights, out, *part), parts)
    return cast(SameKind, out.reshape(field.shape))


def widen(field: SameKind, wrap: Wrap) -> SameKind:
    """A mean over about 2.2 cells each way."""
    return blur(blur(field, 1, SPLINE, wrap), 2, SPLINE, wrap)


@lru_cache(256)
def _neighbours(size: int, hole: int, wrap: bool) -> Indices:
    index = np.arange(size)[:, None] + hole * np.array([-2, -1, 1, 2])
    if wrap:
        return index % size
    index %= 2 * size
    return np.minimum(index, 2 * size - 1 - index)


@kernel
def _pass(
    source: Field,
    above: Indices,
    beside: Indices,
    hole: int,
    weights: Field,
    out: Field,
    first: int,
    last: int,
) -> None:
    _, rows, size = source.shape
    middle, near, far = weights[0], weights[1], weights[2]
    edge = min(2 * hole, size)
    inner = max(size - 2 * edge, 0)
    x = np.empty(size, source.dtype)
    left2, left, centre, right, right2 = x, x[hole:], x[edge:], x[3 * hole :], x[4 * hole :]
    for row in range(first, last):
        plane, i = source[row // rows], row % rows
        a, b, c, d = plane[above[i, 0]], plane[above[i, 1]], plane[above[i, 2]], plane[above[i, 3]]
        here, result = plane[i], out[row // rows, i]
        for j in range(size):
            x[j] = middle * here[j] + near * (b[j] + c[j]) + far * (a[j] + d[j])
        body = result[edge:]
        for j in range(inner):
            body[j] = (
                middle * centre[j] + near * (left[j] + right[j]) + far * (left2[j] + right2[j])
            )
        for k in range(size - inner):
            j = k if k < edge else k + inner
            close, distant = x[beside[j, 1]] + x[beside[j, 2]], x[beside[j, 0]] + x[beside[j, 3]]
            result[j] = middle * x[j] + near * close + far * distant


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
