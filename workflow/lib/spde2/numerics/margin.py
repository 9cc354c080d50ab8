"""The padding around a window that is not periodic."""

from functools import lru_cache

import numpy as np

from spde2.numerics.arrays import Field, Map, SameKind
from spde2.numerics.basis import Basis


def absorb(field: Field, basis: Basis, strength: float = 1.0) -> None:
    """Draw the padding towards the nearest edge's values, in place.

    Padding alone would only delay the wrap-around. Here whatever leaves the window fades out
    before the middle of the padding, and what comes in looks like the edge that it crosses.
    `strength` is the share of the way that the middle of the padding goes.
    """
    for axis, (inside, total) in enumerate(zip(basis.window, basis.shape, strict=True)):
        if total > inside:
            view, (keep, near, far) = field.swapaxes(axis, -1), _blend(total - inside, strength)
            edges = near * view[..., inside - 1 : inside] + far * view[..., :1]
            view[..., inside:] = keep * view[..., inside:] + edges


def extend(fields: SameKind, basis: Basis) -> SameKind:
    """Fields over the window, continued into the padding with the nearest edge's values."""
    out = basis.embed(fields)
    for axis, (inside, total) in enumerate(zip(basis.window, basis.shape, strict=True)):
        view = out.swapaxes(axis - len(basis.shape), -1)
        view[..., inside:] = np.where(
            np.arange(inside, total) < (inside + total) / 2,
            view[..., inside - 1 : inside],
            view[..., :1],
        )
        if (total - inside) % 2:
            view[..., (inside + total) // 2] = (view[..., inside - 1] + view[..., 0]) / 2
    return out


@lru_cache
def _blend(width: int, strength: float) -> tuple[Map, Map, Map]:
    """The weights of a padding cell's own value, of the edge before it and of the one after."""
    place = (np.arange(width) + 1) / (width + 1)
    far = _smoothstep((place - 0.3) / 0.4)
    pull = strength * _smoothstep(2 * np.minimum(place, 1 - place))
    return 1 - pull, pull * (1 - far), pull * far


def _smoothstep(x: Map) -> Map:
    x = np.clip(x, 0, 1)
    return x * x * (3 - 2 * x)
