"""Where the pixels of one grid lie on another, and bilinear interpolation there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from spde2.data import georef
from spde2.data.grid import FloatArray, continuous


@dataclass(frozen=True)
class Regridding:
    """From a grid's last two axes to some points. Half a cell past an edge has the edge's value."""

    index: FloatArray  # (2, …): each point's fractional position; NaN if it has no place
    outside: np.ndarray  # (…): whether it has a place, but not on the grid
    shape: tuple[int, ...]

    @property
    def box(self) -> tuple[slice, ...]:
        """The part of the grid that the points need."""
        ends = ((np.nanmin(each), np.nanmax(each)) for each in self.index)
        return tuple(
            slice(0 if high > n - 1 else int(low), int(high) + 2)
            for (low, high), n in zip(ends, self.shape, strict=True)
        )

    def __call__(self, values: FloatArray, box: tuple[slice, ...]) -> FloatArray:
        """`values` are the grid's within `box`."""
        index = [
            np.nan_to_num(each - part.start) for each, part in zip(self.index, box, strict=True)
        ]
        found = map_coordinates(values, index, order=1, mode="grid-wrap")
        return np.where(np.isnan(self.index[0]), np.nan, found)


def regridding(grid: xr.DataArray, cube: xr.DataArray) -> Regridding | None:
    """By place on the Earth if both have one, by axes of the same names if neither has; or None."""
    if (here := georef.lonlat(cube)) is not None:
        return on_the_earth(grid, here)
    dims, theirs = grid.dims[-2:], cube.dims[-2:]
    if georef.lonlat(grid[..., :2, :2]) is not None or set(dims) != set(theirs):
        return None
    meshes = np.meshgrid(*(cube[dim].values for dim in theirs), indexing="ij")
    return on_plane(grid, [meshes[theirs.index(dim)] for dim in dims])


def on_plane(grid: xr.DataArray, points: Sequence[FloatArray]) -> Regridding:
    """To points that are given along the grid's own two axes."""
    pairs = zip(grid.dims[-2:], points, strict=True)
    return _within(grid, [_along(grid[dim].values, each) for dim, each in pairs], points[0])


def on_the_earth(grid: xr.DataArray, here: tuple[FloatArray, FloatArray]) -> Regridding | None:
    """To these longitudes and latitudes, each a 2-D array; None if the grid has no place."""
    if georef.lonlat(grid[..., :2, :2]) is None:
        return None
    dims = grid.dims[-2:]
    kinds = [georef.geographic_kind(grid[dim]) for dim in dims]
    if all(kinds):
        index = [
            _around(grid[dim], here[0])
            if kind == "longitude"
            else _along(grid[dim].values, here[1])
            for dim, kind in zip(dims, kinds, strict=True)
        ]
    elif (plane := georef.project(grid, *here)) is not None:
        ordered = plane if georef.x_first(grid) else plane[::-1]
        index = [_along(grid[dim].values, each) for dim, each in zip(dims, ordered, strict=True)]
    else:
        index = list(_on_mesh(georef.lonlat(grid), here))
    return _within(grid, index, here[0])


def _within(grid: xr.DataArray, index: list[FloatArray], position: FloatArray) -> Regridding:
    """`position` is any of the points' coordinates, NaN for one that has no place."""
    dims, shape = grid.dims[-2:], grid.shape[-2:]
    lasts = [n - (not _circles(grid[dim])) for dim, n in zip(dims, shape, strict=True)]
    last = np.reshape(lasts, (2, 1, 1))
    inside = ((np.array(index) >= -0.501) & (np.array(index) <= last + 0.501)).all(axis=0)
    held = np.where(inside, np.clip(index, 0, last), np.nan)
    return Regridding(held, np.isfinite(position) & ~inside, shape)


def _along(axis: FloatArray, values: FloatArray) -> FloatArray:
    """Positions on a regular axis."""
    return (values - float(axis[0])) * (len(axis) - 1) / (float(axis[-1]) - float(axis[0]))


def _circles(axis: xr.DataArray) -> bool:
    """Whether an axis's last point is the neighbour of its first, round the Earth."""
    if georef.geographic_kind(axis) != "longitude":
        return False
    return bool(np.ptp(continuous(axis)) * (axis.size + 0.5) / (axis.size - 1) > 360)


def _around(axis: xr.DataArray, lon: FloatArray) -> FloatArray:
    values = continuous(axis)
    if _circles(axis):
        return _along(values, lon) % axis.size
    middle = (values[0] + values[-1]) / 2
    return _along(values, middle + georef.wrap_longitude(lon - middle))


def _on_mesh(mesh: tuple[FloatArray, ...] | None, points: tuple[FloatArray, ...]) -> FloatArray:
    """From the nearest node of a curved grid, along that node's own two steps."""
    assert mesh is not None
    nodes, wanted = (np.nan_to_num(_on_sphere(*each), nan=9.0) for each in (mesh, points))
    tree = KDTree(nodes.reshape(-1, 3), balanced_tree=False)
    nearest = np.unravel_index(np.asarray(tree.query(wanted)[1]), nodes.shape[:2])
    steps = np.stack(
        [each[nearest] for each in (np.gradient(nodes, axis=d) for d in (0, 1))], axis=-1
    )
    gap = wanted - nodes[nearest]
    offset = np.linalg.pinv(steps) @ gap[..., None]
    # The far side of the Earth projects onto the grid too.
    far = np.linalg.norm(gap, axis=-1) > 2 * np.linalg.norm(steps, axis=(-2, -1))
    return np.where(far, np.nan, nearest + np.moveaxis(offset[..., 0], -1, 0))


def _on_sphere(lon: FloatArray, lat: FloatArray) -> FloatArray:
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
