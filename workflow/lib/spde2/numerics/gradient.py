"""The slope of a 2-D field."""

import numpy as np

from spde2 import threads
from spde2.jit import kernel
from spde2.numerics.arrays import Map

_WORTH_A_THREAD = 1 << 16


def gradient(field: Map) -> Map:
    """(2, n₀, n₁) on a periodic grid, by central differences of fourth order."""
    out = np.empty((2, *field.shape), field.dtype)
    parts = threads.split(len(field), _WORTH_A_THREAD // field.shape[1])
    threads.run(lambda part: _gradient(field, out, *part), parts)
    return out


@kernel
def _gradient(field: Map, out: Map, first: int, last: int) -> None:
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
