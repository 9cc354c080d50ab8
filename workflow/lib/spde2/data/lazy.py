"""Cubes whose frames are computed when they are indexed, so that a long one takes no memory."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray
from xarray.backends import BackendArray
from xarray.core import indexing


def computed(
    like: xr.DataArray, frame: Callable[[int], NDArray], dtype: DTypeLike, attrs: Mapping[Any, Any]
) -> xr.Variable:
    """A variable of the shape of `like`, whose frame number t is `frame(t)`."""
    array = _Computed(like.shape, frame, np.dtype(dtype))
    return xr.Variable(like.dims, indexing.LazilyIndexedArray(array), dict(attrs))


class OnDemand(BackendArray):
    """A read-only array whose `_read` takes an integer, a slice or indices for each axis."""

    shape: tuple[int, ...]

    def __deepcopy__(self, memo: Any) -> "OnDemand":
        return self  # read-only, and xarray copies deeply whenever it aligns

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray:
        raise NotImplementedError


class _Computed(OnDemand):
    def __init__(
        self, shape: tuple[int, ...], frame: Callable[[int], NDArray], dtype: np.dtype
    ) -> None:
        self.shape, self.dtype, self._frame = shape, dtype, frame

    def _read(self, key: tuple[Any, ...]) -> NDArray:
        times, *pixels = (np.arange(n)[k] for n, k in zip(self.shape, key, strict=True))
        wanted = np.ix_(*map(np.atleast_1d, pixels))
        values = np.empty((times.size, *(axis.size for axis in pixels)), self.dtype)
        for i, t in enumerate(np.atleast_1d(times)):
            values[i] = self._frame(int(t))[wanted]
        return values.reshape([axis.size for axis in (times, *pixels) if axis.ndim])
