"""The law's state as named arrays, for a checkpoint, and back."""

from collections.abc import Mapping
from dataclasses import fields, replace
from itertools import count, takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spde2.forecasting.law import Law
from spde2.forecasting.origin import Origin
from spde2.forecasting.skill import Case, Outcome, Record
from spde2.numerics.arrays import Wrap
from spde2.sources.feed import SourceFeed

Arrays = Mapping[str, NDArray[np.generic]]
_REBUILT = ("feed", "wrap")


def stored(part: Any, path: str = "law") -> dict[str, NDArray[np.generic]]:
    """Each array and number under its path, such as `law.records.0.gram`."""
    if isinstance(part, tuple):
        items = [(str(index), each) for index, each in enumerate(part)]
    elif isinstance(part, Law | Origin | Record | Case | Outcome):
        items = [(f.name, getattr(part, f.name)) for f in fields(part) if f.name not in _REBUILT]
    else:
        return {} if part is None else {path: np.asarray(part)}
    return {k: a for name, each in items for k, a in stored(each, f"{path}.{name}").items()}


def restored(arrays: Arrays, wrap: Wrap, feed: SourceFeed | None) -> Law:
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
