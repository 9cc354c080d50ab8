"""The pixel filter's state as named arrays, and back."""

from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from spde2.filters.protocol import Stored
from spde2.filters.state import PixelState

Part = TypeVar("Part")

# Checkpoints of format 1 hold these arrays; one with several names is stacked. Their flow has no
# variance, so it carries the field until two new frames have shown a better one.
_FORMAT_1 = {
    "mean": ("moments.field", "moments.rate"),
    "cov": "moments.covariance",
    "variance": "moments.variance",
    "levels": ("levels.noise", "levels.field", "unused"),
    "tally": ("errors.square", "errors.count", "errors.filtered", "errors.believed"),
    "trail": ("residual.value", "residual.known"),
    "flow": "velocity",
    "run": ("run.correction", "run.agreeing", "run.total"),
}


def stored(part: object, prefix: str = "") -> Stored:
    """Each array and number under its path in the state, such as `moments.field`."""
    arrays: Stored = {}
    for name, value in vars(part).items():
        if is_dataclass(value):
            arrays |= stored(value, f"{prefix}{name}.")
        elif value is not None:
            arrays[prefix + name] = np.asarray(value)
    return arrays


def restored(blank: PixelState, arrays: Mapping[str, NDArray[np.generic]]) -> PixelState:
    """`blank` with all that is stored of it. What an earlier format lacks starts afresh."""
    named = dict(arrays)
    for old in _FORMAT_1.keys() & arrays.keys():
        new = _FORMAT_1[old]
        named.update(
            [(new, arrays[old])] if isinstance(new, str) else zip(new, arrays[old], strict=True)
        )
    if "levels.field" in named:  # before format 4, the levels were believed everywhere
        named.setdefault("levels.support", np.ones_like(named["levels.field"]))
    return filled(blank, named, "")


def filled(part: Part, arrays: Mapping[str, NDArray[np.generic]], prefix: str) -> Part:
    """`part` with those of its arrays that `stored` gave under this prefix."""
    found: dict[str, object] = {}
    for name, value in vars(part).items():
        if is_dataclass(value):
            found[name] = filled(value, arrays, f"{prefix}{name}.")
        elif (array := arrays.get(prefix + name)) is not None:
            found[name] = np.array(array) if array.ndim else array.item()
    return replace(part, **found)  # type: ignore[type-var]
