"""Numbers that stand for a missing value though no attribute says so, in any format."""

import logging
import re
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spde2.errors import Spde2Error

log = logging.getLogger(__name__)

Range = tuple[float, float]

# To seven digits: runs of nines, huge round numbers, and the limits and default fills of types.
_NINES = re.compile(r"(-99|-?9{3,})(\.9+)?")
_OTHERS = re.compile(
    r"-?([19]|9\.9+)e\+(0[89]|[1-9]\d+)|-3276[678]|32767|6553[45]"
    r"|-?(2\.147484e\+09|4\.294967e\+09|9\.96921e\+36|3\.4\d*e\+38|1\.70141\d?e\+38|1\.79\d*e\+308)"
)
_MOST_KINDS = 3  # of fill, at each end of one file's values
_SPIKE = 3  # times the range of all other values, by which a positive fill lies above them


def checked(missing: Any) -> tuple[float, ...]:
    """The values that a user names as missing."""
    try:
        return tuple(np.array(() if missing is None else missing, float).ravel().tolist())
    except (TypeError, ValueError):
        raise Spde2Error(f"missing is {missing!r}: give a number, or a list of them") from None


def without(block: NDArray, named: Iterable[float], packing: Range) -> NDArray:
    """With NaN for the named values, as nearly as single precision or the packing can hold them."""
    step = 0.0 if packing[0] == 1 else abs(packing[0])
    for value in named:
        block = np.where(np.abs(block - value) <= max(2e-7 * abs(value), step / 2), np.nan, block)
    return block


class UndeclaredFills:
    """Takes −9999 and its like for missing, where they lie far from all other values.

    `sample` gives some frames of the whole movie. It is read only once a suspect has been met.
    """

    def __init__(self, sample: Callable[[], Iterable[NDArray]], packing: Range) -> None:
        self._sample, self._packing = sample, packing
        self._reported: set[str] = set()

    def removed(self, block: NDArray, path: Path) -> NDArray:
        """`block`, which was read from `path`, with NaN for each such number."""
        suspects, (low, high) = self._split(block)
        if suspects:
            low, high = min(low, self._usual[0]), max(high, self._usual[1])
        for value in suspects:
            gap = max(low - value, value - high)
            size = min(abs(value), abs(value - self._packing[1]))
            if gap > size / 2 and (value < low or gap > _SPIKE * (high - low)):
                block = np.where(block == value, np.nan, block)
                if (text := f"{value:.7g}") not in self._reported:
                    log.warning("%s: reading %s as missing", path, text)
                    self._reported.add(text)
        return block

    @cached_property
    def _usual(self) -> Range:
        lows, highs = zip(*(self._split(frame)[1] for frame in self._sample()), strict=True)
        return min(lows), max(highs)

    def _split(self, values: NDArray) -> tuple[list[float], Range]:
        """The extreme values that look like fills, and the range of the rest."""
        suspects: list[float] = []
        if values.dtype.kind != "f":
            return suspects, (np.inf, -np.inf)
        for _ in range(_MOST_KINDS + 1):
            low = float(np.fmin.reduce(values, None, initial=np.inf))
            high = float(np.fmax.reduce(values, None, initial=-np.inf))
            found = [end for end in {low, high} if self._looks_like_a_fill(end)]
            if not found:
                break
            suspects += found
            values = values[~np.isin(values, found)]
        return suspects, (low, high)

    def _looks_like_a_fill(self, value: float) -> bool:
        scale, offset = self._packing
        text, stored = f"{value:.7g}", f"{(value - offset) / scale:.6g}"
        return bool(_NINES.fullmatch(text) or _OTHERS.fullmatch(text) or _NINES.fullmatch(stored))
