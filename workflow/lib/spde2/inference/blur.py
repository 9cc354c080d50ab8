"""Local means at any scale for a fixed cost: five taps with holes between them (à trous)."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from spde2 import threads
from spde2.jit import kernel

BOX = (1 / 3, 0.0)  # the weights one and two holes from the centre
SPLINE = (1 / 4, 1 / 16)
TRIANGLE = (1 / 4, 0.0)
_WORTH_A_THREAD = 1 << 17


def blur(
    field: Any, hole: int = 1, taps: tuple[float, float] = SPLINE, wrap: bool = False, ndim: int = 0
) -> Any:
    """One pass over the last `ndim` axes (all by default); edges mirror unless they `wrap`.

    Passes of `SPLINE` with holes 1, 2, 4 … approach Gaussians of width 1, 2.2, 4.6 … cells.
    """
    field = np.ascontiguousarray(field)
    near, far = (field.dtype.type(tap) for tap in taps)
    middle = field.dtype.type(1 - 2 * sum(taps))
    for axis in range(field.ndim - (ndim or field.ndim), field.ndim):
        size = field.shape[axis]
        source = field.reshape(-1, size, math.prod(field.shape[axis + 1 :]))
        out = np.empty_like(source)
        arguments = (source, _neighbours(size, hole, wrap), hole, middle, near, far, out)
        rows = len(source) if source.shape[2] == 1 else len(source) * size
        parts = threads.split(rows, _WORTH_A_THREAD * rows // field.size)
        threads.run(lambda part, arguments=arguments: _pass(*arguments, *part), parts)  # type: ignore[misc]
        field = out.reshape(field.shape)
    return field


@lru_cache(256)
def _neighbours(size: int, hole: int, wrap: bool) -> Any:
    index = np.arange(size)[:, None] + hole * np.array([-2, -1, 1, 2])
    if wrap:
        return index % size
    index %= 2 * size
    return np.minimum(index, 2 * size - 1 - index)


@kernel
def _pass(
    source: Any, index: Any, hole: int, middle: Any, near: Any, far: Any, out: Any, first: int,
    last: int,
) -> None:  # fmt: skip
    _, size, width = source.shape
    if width > 1:
        for row in range(first, last):
            plane, i = source[row // size], row % size
            a, b, c, d = (
                plane[index[i, 0]],
                plane[index[i, 1]],
                plane[index[i, 2]],
                plane[index[i, 3]],
            )
            here, result = plane[i], out[row // size, i]
            for j in range(width):
                result[j] = middle * here[j] + near * (b[j] + c[j]) + far * (a[j] + d[j])
        return
    lines, results = source.reshape(-1, size), out.reshape(-1, size)
    edge = min(2 * hole, size)
    inner = max(size - 2 * edge, 0)
    for row in range(first, last):
        x, result = lines[row], results[row]
        a, b, here, c, d = x, x[hole:], x[edge:], x[3 * hole :], x[4 * hole :]
        body = result[edge:]
        for j in range(inner):
            body[j] = middle * here[j] + near * (b[j] + c[j]) + far * (a[j] + d[j])
        for k in range(size - inner):
            i = k if k < edge else k + inner
            beside, beyond = x[index[i, 1]] + x[index[i, 2]], x[index[i, 0]] + x[index[i, 3]]
            result[i] = middle * x[i] + near * beside + far * beyond
