"""The padding around a window that is not periodic."""

from typing import Any

import numpy as np

from spde2.inference.basis import Basis


def absorb(fields: Any, basis: Basis) -> None:
    """Draw the padding towards the nearest edge's values, in place.

    Padding alone would only delay the wrap-around. Here whatever leaves the window fades out
    before the middle of the padding, and what comes in looks like the edge that it crosses.
    """
    for axis, (inside, total) in enumerate(zip(basis.window, basis.shape, strict=True)):
        if total == inside:
            continue
        view = np.moveaxis(fields, axis - len(basis.shape), -1)
        place = (np.arange(total - inside) + 1) / (total - inside + 1)
        far = _smoothstep((place - 0.3) / 0.4)
        pull = _smoothstep((np.minimum(place, 1 - place) - 0.05) / 0.3)
        edges = view[..., inside - 1 : inside] * (1 - far) + view[..., :1] * far
        view[..., inside:] += pull * (edges - view[..., inside:])


def extend(fields: Any, basis: Basis) -> Any:
    """Fields over the window, continued into the padding with the nearest edge's values."""
    ndim = len(basis.shape)
    for axis, (inside, total) in enumerate(zip(basis.window, basis.shape, strict=True)):
        index = np.arange(total)
        index[inside:] = np.where(index[inside:] < (inside + total) / 2, inside - 1, 0)
        fields = fields.take(index, axis - ndim)
    return fields


def _smoothstep(x: Any) -> Any:
    x = np.clip(x, 0, 1)
    return x * x * (3 - 2 * x)
