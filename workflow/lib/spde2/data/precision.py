"""How many bits of each result are worth storing."""

import zlib
from collections.abc import Hashable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.errors import Spde2Error

PRECISIONS = ("single", "double")

_SINGLE = {np.dtype("f8"): np.dtype("f4"), np.dtype("c16"): np.dtype("c8")}
_SAFE_SIZES = (1e-25, 1e25)  # well within single precision's range, for the frames to come
_NEGLIGIBLE = 1e-3  # of a variable's own spread, and of its standard error
_SAMPLE = 1 << 14
_WORTH_COMPRESSING = 0.75  # of the size. Noise shrinks by a tenth, and takes ten times as long.


def check(precision: str) -> None:
    if precision not in PRECISIONS:
        raise Spde2Error(f"precision is {precision!r}: choose from 'single', 'double'")


def narrowest(chunk: xr.Dataset, name: Hashable) -> np.dtype:
    """Single precision, unless it would blur a variable: small changes about a huge mean, say."""
    values = chunk.variables[name].values
    seen = values[np.isfinite(values)]
    size, spread = (np.abs(seen).max(), seen.std()) if seen.size else (0.0, 0.0)
    if size and not _SAFE_SIZES[0] < size < _SAFE_SIZES[1]:
        return values.dtype
    if f"{name}_sd" in chunk:
        errors = chunk.variables[f"{name}_sd"].values
        spread = min(spread or np.inf, errors.min(where=errors > 0, initial=np.inf))
    blurs = size * 2.0**-24 > _NEGLIGIBLE * spread > 0 and not is_rough(name)
    return values.dtype if blurs else _SINGLE.get(values.dtype, values.dtype)


def is_rough(name: Hashable) -> bool:
    """Whether five digits are ample: for spreads, residuals and the flow."""
    return str(name).endswith("_sd") or str(name).startswith(("innovation", "velocity_"))


def shortened(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """Rounded to three of their four bytes, which is 1.5 parts in 100,000."""
    rounded = ((values.view(np.uint32) + np.uint32(0x80)) & np.uint32(0xFFFFFF00)).view(np.float32)
    return np.where(np.isfinite(values), rounded, values)


def compresses(values: NDArray) -> bool:
    """Whether deflating values like these saves enough to be worth its time."""
    flat = values.ravel()
    starts = np.linspace(0, max(flat.size - _SAMPLE // 4, 0), 4).astype(int)
    sample = flat[np.unique(starts[:, None] + np.arange(min(flat.size, _SAMPLE // 4)))]
    shuffled = sample.view(np.uint8).reshape(sample.size, -1).T.tobytes()
    return len(zlib.compress(shuffled, 1)) < _WORTH_COMPRESSING * sample.nbytes
