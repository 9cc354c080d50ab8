"""Checks of what a user asks for, made before any long work."""

import math
from typing import Any

import numpy as np
import xarray as xr

from spde2.errors import Spde2Error

MOST_VALUES = 1 << 30  # that a result may hold in memory: 8 GiB


def seed_of(seed: Any) -> int | None:
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise Spde2Error(f"seed is {seed!r}: give a whole number of zero or more, or None")
    return None if seed is None else int(seed)


def count_of(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer) or value < 1:
        raise Spde2Error(f"{name} is {value!r}: give a whole number above zero")
    return int(value)


def check_request(like: xr.DataArray, steps: int, members: int) -> None:
    """Refuse a forecast on this cube's grid that is impossible or too large."""
    size = count_of("steps", steps) * count_of("members", members) * math.prod(like.shape[1:])
    refuse_huge(size, "ask for fewer steps or members")


def refuse_to_hold(names: tuple[str, ...], cube: xr.DataArray) -> None:
    refuse_huge(len(names) * cube.size, "pass out='states.nc' to stream it to a file")


def refuse_huge(size: int, cure: str) -> None:
    if size > MOST_VALUES:
        raise Spde2Error(f"the result would take {size / 2**27:.0f} GiB and the limit is 8: {cure}")
