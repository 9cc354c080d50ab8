"""Which axes of a window wrap around: as the user says, or as the grid and the data show."""

from collections.abc import Collection, Sequence

import numpy as np
import xarray as xr

from spde2.data import georef
from spde2.data.grid import Grid
from spde2.errors import Spde2Error
from spde2.numerics.arrays import Field

Periodic = bool | tuple[str, ...]  # as in `Options`

_SHORTEST = 4  # cells that show a seam


def named(periodic: object, dims: Sequence[str]) -> Periodic:
    """A user's choice: True, False, or one or several names of axes in any letter case."""
    if isinstance(periodic, bool | int | np.bool_) and periodic in (True, False):
        return bool(periodic)
    names = periodic if isinstance(periodic, list | tuple | set) else [periodic]
    known = {dim.casefold(): dim for dim in dims} | {dim: dim for dim in dims}
    found = [known.get(str(name), known.get(str(name).casefold(), "")) for name in names]
    if not all(found):
        raise Spde2Error(
            f"periodic is {periodic!r}: choose from True, False and the axes {', '.join(dims)}"
        )
    return _option(found, dims)


def judged(cube: xr.DataArray, values: Field) -> Periodic:
    """`values` are those of `cube`, or of a part that may be too narrow to show a seam.

    On the Earth only a whole circle of longitude wraps. Elsewhere an axis wraps if its two edges
    move together. A window with no seam on any axis is a torus, even if its edges are quiet.
    """
    grid = Grid.of(cube)
    circles = [
        dim
        for dim, size, step in zip(grid.dims, grid.shape, grid.spacing, strict=True)
        if georef.geographic_kind(cube[dim]) == "longitude" and abs(360 / abs(step) - size) < 0.5
    ]
    if circles:
        return _option(circles, grid.dims)
    seamless = {
        dim: axis
        for axis, dim in enumerate(grid.dims, 1)
        if values.shape[axis] == cube.shape[axis] and _is_seamless(values, axis)
    }
    if len(seamless) == len(grid.dims):
        return True
    if cube.ndim > 2 and georef.lonlat(cube[..., :2, :2]) is not None:
        return False
    return _option([d for d, axis in seamless.items() if _move_together(values, axis)], grid.dims)


def shown(cube: xr.DataArray, values: Field) -> Periodic:
    """Of the axes that are `judged` to wrap, those whose two edges show the same waves.

    Quiet edges prove nothing, and a map would be measured from waves that never came round.
    """
    dims, guess = Grid.of(cube).dims, judged(cube, values)
    wrapping = guess if isinstance(guess, tuple) else dims * guess
    swings = values - np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)
    return _option([d for d in wrapping if _alike(swings, dims.index(d) + 1)], dims)


def within(periodic: Periodic, whole: Grid, part: Grid) -> Periodic:
    """What is left of it in a part of the window, which has edges wherever it was cut."""
    wrapping = periodic if isinstance(periodic, tuple) else whole.dims * periodic
    uncut = {dim for dim, n, m in zip(whole.dims, whole.shape, part.shape, strict=True) if n == m}
    return _option(uncut.intersection(wrapping), whole.dims)


def _option(wrapping: Collection[str], dims: Sequence[str]) -> Periodic:
    ordered = tuple(dim for dim in dims if dim in wrapping)
    return ordered if 0 < len(ordered) < len(dims) else bool(ordered)


def _is_seamless(values: Field, axis: int) -> bool:
    """Whether the jump across the edge is no larger than those beside it."""
    if values.shape[axis] < _SHORTEST:
        return True
    jumps = np.abs(np.diff(values.take([-2, -1, 0, 1], axis), axis=axis)) ** 2
    jumps = np.moveaxis(jumps, axis, 0).reshape(3, -1)
    jumps = jumps[:, np.isfinite(jumps).all(axis=0)]
    if jumps.shape[1] == 0:
        return False
    before, across, after = jumps.mean(axis=1)
    return bool(across <= max(before, after) * (1.2 + 4 / np.sqrt(jumps.shape[1])))


def _move_together(values: Field, axis: int) -> bool:
    """Whether the two edges change alike."""
    if values.shape[axis] < _SHORTEST:
        return False
    middle = values.shape[axis] // 2
    return _alike(np.diff(values.take([0, middle, -1], axis), axis=0), axis)


def _alike(values: Field, axis: int) -> bool:
    """Whether the two edges are correlated, and more so than an edge and the window's middle."""
    lines = np.moveaxis(values.take([0, -1, values.shape[axis] // 2], axis), axis, 0).reshape(3, -1)
    first, last, middle = lines[:, np.isfinite(lines).all(axis=0)]
    if not first.size:
        return False
    size = np.mean(np.abs(first) ** 2 + np.abs(last) ** 2) / 2
    across, afar = (np.mean(first * other.conj()).real for other in (last, middle))
    return bool(across - max(afar, 0) > size * max(0.1, 4 / np.sqrt(first.size)))
