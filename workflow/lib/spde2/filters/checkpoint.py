"""A filter's state as named arrays, and back, from this or any earlier format."""

from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from spde2.filters.protocol import Stored
from spde2.filters.state import PixelState
from spde2.numerics.algebra import Covariance

Part = TypeVar("Part")

# The present names of arrays in earlier formats; one with several names was stacked. The flow of
# format 1 has no variance, so it carries the field until two new frames have shown a better one.
_RENAMED = {
    "mean": ("moments.field", "moments.rate"),
    "cov": "moments.covariance",
    "variance": "moments.variance",
    "levels": ("levels.noise", "levels.field", "unused"),
    "tally": ("errors.square", "errors.count", "errors.filtered", "errors.unfiltered"),
    "trail": ("residual.value", "residual.known"),
    "flow": "velocity",
    "run": ("run.correction", "run.agreeing", "run.total"),
    "errors.believed": "errors.unfiltered",  # formats 2 to 5
}


def stored(part: object, prefix: str = "") -> Stored:
    """Each array and number under its path in the state, such as `moments.field`."""
    arrays: Stored = {}
    for name, value in vars(part).items():
        if is_dataclass(value):
            arrays |= stored(value, f"{prefix}{name}.")
        elif value is not None:
            arrays[prefix + name] = (
                value.rows if isinstance(value, Covariance) else np.asarray(value)
            )
    return arrays


def restored(blank: PixelState, arrays: Mapping[str, NDArray[np.generic]]) -> PixelState:
    """Fill `blank` with all that is stored of it. What an earlier format lacks starts afresh."""
    named = dict(arrays)
    for old in _RENAMED.keys() & arrays.keys():
        new = _RENAMED[old]
        named.update(
            [(new, arrays[old])] if isinstance(new, str) else zip(new, arrays[old], strict=True)
        )
    if "levels.field" in named:  # before format 4, the levels held everywhere
        named.setdefault("levels.support", np.ones_like(named["levels.field"]))
    return filled(blank, named, "")


def filled(part: Part, arrays: Mapping[str, NDArray[np.generic]], prefix: str) -> Part:
    """Fill `part` with those of its arrays that `stored` gave under this prefix."""
    found: dict[str, object] = {}
    for name, value in vars(part).items():
        array = arrays.get(prefix + name)
        if is_dataclass(value):
            found[name] = filled(value, arrays, f"{prefix}{name}.")
        elif array is not None and isinstance(value, Covariance):
            found[name] = Covariance(np.array(array, float))
        elif array is not None:
            found[name] = np.array(array) if array.ndim else array.item()
    return replace(part, **found)  # type: ignore[type-var]
