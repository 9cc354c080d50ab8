"""Random numbers on a grid that do not depend on which way up the grid is stored."""

from typing import Any

import numpy as np

from spde2.numerics.arrays import Field, Map
from spde2.numerics.basis import Basis


def uniform(rng: np.random.Generator, shape: tuple[int, ...]) -> Map:
    """Numbers from 0 to 1 that are the same after any flip or exchange of the axes.

    A cell is known by its distances from the nearest edges, in rising order.
    """
    depths = np.ix_(*(np.minimum(np.arange(n), np.arange(n)[::-1]).astype("i4") for n in shape))
    table = rng.random([(n + 1) // 2 for n in sorted(shape)], "f4")
    if len(shape) == 2:  # much quicker than sorting
        return table[np.minimum(*depths), np.maximum(*depths)]
    return table[tuple(np.sort(np.broadcast_arrays(*depths), axis=0))]


class RecordNoise:
    """White noise on the torus around a record, which flips and turns as the record does.

    It is drawn in an orientation that the record's values decide: each axis runs towards their
    centre of energy, and the axes are in order of that centre's distance from the middle. The seed
    comes from the values too, since a seed that all records shared would give all the same error.
    """

    def __init__(self, values: Field, basis: Basis, stream: int) -> None:
        energy, axes = np.nansum(np.abs(values) ** 2, axis=0), range(len(basis.window))
        places = np.indices(basis.window)
        lean = [np.sum(energy * (places[a] - (basis.window[a] - 1) / 2)) for a in axes]
        self._order, self._shape = np.argsort(np.abs(lean)), basis.shape
        cells = (np.arange(n) for n in basis.shape)
        index = [
            at if by >= 0 else (n - 1 - at) % len(at)
            for at, by, n in zip(cells, lean, basis.window, strict=True)
        ]
        self._index: tuple[Any, ...] = (slice(None), *np.ix_(*index))
        peaks = np.nan_to_num(np.abs(values)).reshape(len(values), -1).max(axis=1)
        self._rng = np.random.default_rng([stream, *np.argsort(peaks, kind="stable")])

    def standard_normal(self, size: tuple[int, ...], dtype: np.dtype[np.floating]) -> Map:
        """As a generator's, for a size of (any, *torus, any)."""
        shape = (size[0], *np.take(self._shape, self._order), size[-1])
        drawn = self._rng.standard_normal(shape, dtype)
        return drawn.transpose(0, *1 + np.argsort(self._order), -1)[self._index]
