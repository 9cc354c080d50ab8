"""Random numbers on a grid that do not depend on which way up the grid is stored."""

import numpy as np

from spde2.numerics.arrays import Map


def uniform(rng: np.random.Generator, shape: tuple[int, ...]) -> Map:
    """Numbers from 0 to 1 that are the same after any flip or exchange of the axes.

    A cell is known by its distances from the nearest edges, in rising order.
    """
    depths = np.ix_(*(np.minimum(np.arange(n), np.arange(n)[::-1]).astype("i4") for n in shape))
    table = rng.random([(n + 1) // 2 for n in sorted(shape)], "f4")
    if len(shape) == 2:  # much quicker than sorting
        return table[np.minimum(*depths), np.maximum(*depths)]
    return table[tuple(np.sort(np.broadcast_arrays(*depths), axis=0))]
