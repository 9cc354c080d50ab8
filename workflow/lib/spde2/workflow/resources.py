"""What to ask a scheduler for: amounts that follow a case's size and grow with each retry."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from spde2.paper.models import mapped
from spde2.workflow.config import Case
from spde2.workflow.consistency import goes_frames
from spde2.workflow.triggers import files_within

Request = Callable[[Any, int], int]

_BYTES_PER_VALUE = 8
# Files that people bring are often packed into two bytes a value.
_UNPACKING = 4
# Past this size a cube is streamed, and fitted on a subset, so memory grows no further.
_STREAMED_ABOVE_MB = 2000
_COPIES_FOR_A_MAP, _MAPPED_MB = 60, 70  # of as much of the cube as such a fit looks at
_MB_PER_THREAD = 250
_MOST_THREADS = 8


class Sizes:
    """Requests for the rules whose `case` wildcard names one of `cases`."""

    def __init__(self, cases: Mapping[str, Case]) -> None:
        self._cases = cases

    def megabytes(self, name: str) -> float:
        """The size of a case's cube in memory, known before any job has run."""
        case = self._cases[name]
        if "simulate" in case:
            values = case["simulate"]["frames"] * case["simulate"]["cells"] ** 2
        elif "goes" in case:
            values = goes_frames(case["goes"]) * math.prod(case["goes"]["window"])
        else:
            return _UNPACKING * _bytes(case["dataset"]["path"]) / 1e6
        return values * _BYTES_PER_VALUE / 1e6

    def threads(self, wildcards: Any) -> int:
        """One for a small case, whose jobs finish sooner side by side."""
        return min(_MOST_THREADS, 1 + int(self.megabytes(wildcards.case) / _MB_PER_THREAD))

    def memory(self, base: int, copies: float = 0, streamed: bool = True) -> Request:
        """Megabytes: `base`, and room for so many copies of the cube."""
        most = _STREAMED_ABOVE_MB if streamed else math.inf
        return self._request(base, copies, most)

    def fit_memory(self, base: int, copies: float, streamed: bool = True) -> Request:
        """`memory`, and more if the job fits a map of the speed."""
        even = self.memory(base, copies, streamed)
        further = self._request(0, _COPIES_FOR_A_MAP, _MAPPED_MB)

        def request(wildcards: Any, attempt: int) -> int:
            model = getattr(wildcards, "model", None) or wildcards.method
            options = self._cases[wildcards.case]["models"].get(model, {})
            has_map = bool(mapped({model: options}))
            return even(wildcards, attempt) + has_map * further(wildcards, attempt)

        return request

    def minutes(self, base: int, per_gigabyte: float = 0) -> Request:
        """Minutes: `base`, and so many for each gigabyte of the cube."""
        return self._request(base, per_gigabyte / 1000, math.inf)

    def _request(self, base: int, per_megabyte: float, most: float) -> Request:
        def request(wildcards: Any, attempt: int) -> int:
            size = min(self.megabytes(wildcards.case), most) if per_megabyte else 0
            return math.ceil(attempt * (base + per_megabyte * size))

        return request


def _bytes(paths: list[str]) -> int:
    return sum(Path(file).stat().st_size for file in files_within(paths))
