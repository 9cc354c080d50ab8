"""A filter's state as named arrays, and back, from this or any earlier format."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from itertools import count, takewhile
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from spde2.filters.protocol import Stored
from spde2.filters.state import PixelState
from spde2.forecasting.law import Law
from spde2.forecasting.origin import Origin
from spde2.forecasting.skill import Case, Outcome, Record
from spde2.numerics.algebra import Covariance
from spde2.numerics.arrays import Wrap
from spde2.sources.feed import SourceFeed

Part = TypeVar("Part")
Arrays = Mapping[str, NDArray[np.generic]]
_REBUILT = ("feed", "wrap")  # parts of a law that are not stored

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


def stored(part: object, path: str = "") -> Stored:
    """Each array and number under its path in a state, such as `law.records.0.gram`."""
    if isinstance(part, tuple):
        items = [(str(index), each) for index, each in enumerate(part)]
    elif is_dataclass(part):
        items = [(f.name, getattr(part, f.name)) for f in fields(part) if f.name not in _REBUILT]
    else:
        array = part.rows if isinstance(part, Covariance) else np.asarray(part)
        return {} if part is None else {path: array}
    below = (stored(each, f"{path}.{name}".lstrip(".")) for name, each in items)
    return {name: array for arrays in below for name, array in arrays.items()}


def restored(blank: PixelState, arrays: Arrays) -> PixelState:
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


def filled(part: Part, arrays: Arrays, prefix: str) -> Part:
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


def restored_law(arrays: Arrays, wrap: Wrap, feed: SourceFeed | None) -> Law:
    """A checkpoint that holds no law gives one that has seen nothing."""
    if "law.origin.frame" not in arrays:
        return Law()

    def built(kind: Any, path: str, **parts: Any) -> Any:
        found = {f.name: arrays[k] for f in fields(kind) if (k := f"{path}.{f.name}") in arrays}
        return kind(**{k: np.array(a) if a.ndim else a.item() for k, a in found.items()}, **parts)

    def listed(kind: Any, path: str) -> tuple[Any, ...]:
        there = takewhile(lambda i: f"{path}.{i}.{fields(kind)[0].name}" in arrays, count())
        return tuple(built(kind, f"{path}.{i}") for i in there)

    records = tuple(
        replace(
            record,
            latest=built(Outcome, f"law.records.{i}.latest"),
            recent=listed(Outcome, f"law.records.{i}.recent"),
        )
        for i, record in enumerate(listed(Record, "law.records"))
    )
    origin = built(Origin, "law.origin", wrap=wrap, feed=feed)
    law: Law = built(Law, "law", origin=origin, records=records)
    return replace(law, pending=listed(Case, "law.pending"))
