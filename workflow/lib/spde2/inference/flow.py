"""A smooth flow read from successive frames: weighted least squares on the transport equation.

If the flow is wrong by δv, a frame differs from the last one carried along by −δv·∇x. That
equation is taken in several bands of wavelength, each weighted by how well it holds there, so
noise (short waves) and growth (long ones) count for little. Its normal equations fade with time
and are solved in ever smaller windows, each drawn towards the answer of the one before.
"""

from typing import Any

import numpy as np

from spde2.inference.blur import blur

_BANDS = 4
_WINDOWS = 5  # Gaussians about 1, 2.2, 4.6, 9.2 and 18 cells wide
_WIDTHS = np.sqrt((4.0 ** np.arange(1, _WINDOWS + 1) - 1) / 3)
# How far a window's flow is expected to lie from the next one's: cells a step, per cell of width.
_SHEAR = 0.03


def gradient(field: Any) -> Any:
    """(2, n₀, n₁) on a periodic grid, by central differences of fourth order."""
    out = np.empty((2, *field.shape), field.dtype)
    for axis, result in enumerate(out):
        wide = np.moveaxis(field.take(range(-2, field.shape[axis] + 2), axis, mode="wrap"), axis, 0)
        np.moveaxis(result, axis, 0)[:] = (
            8 * (wide[3:-1] - wide[1:-3]) - wide[4:] + wide[:-4]
        ) / 12
    return out


def evidence(residual: Any, slope: Any, weight: Any, flow: Any, wrap: bool) -> Any:
    """One pair of frames' normal equations for the flow: A₀₀, A₀₁, A₁₁, b₀, b₁ in each cell.

    `slope` is ∇x times the time between the frames, and `weight` one over the residual's spread.
    """
    fine = np.array([slope[0], slope[1], -residual]) * weight
    normal = np.zeros((5, *residual.shape), residual.dtype)
    count = max(int(np.count_nonzero(weight)), 1)
    for level in range(_BANDS):
        coarse = blur(fine, 2**level, wrap=wrap, ndim=2)
        g0, g1, miss = fine - coarse
        # A band holds this share of the independent numbers.
        share = 0.75 / 4**level
        trust = share / (float(np.einsum("ij,ij->", miss, miss)) / count + 1e-12)
        for row, (a, b) in enumerate(((g0, g0), (g0, g1), (g1, g1), (g0, miss), (g1, miss))):
            normal[row] += trust * a * b
        fine = coarse
    normal[3] += normal[0] * flow[0] + normal[1] * flow[1]
    normal[4] += normal[1] * flow[0] + normal[2] * flow[1]
    return normal


def solve(normal: Any, flow: Any, width: float, wrap: bool) -> Any:
    """The flow in windows about `width` cells wide. Where nothing shows it, it stays."""
    windows = [normal]
    for level in range(_WINDOWS):
        windows.append(blur(windows[-1], 2**level, wrap=wrap, ndim=2))
    whole = normal.sum(axis=(1, 2), dtype=float)[:, None, None]
    found = _drawn_to(whole, flow.mean(axis=(1, 2), keepdims=True, dtype=float), 0.1)
    found = found.astype(flow.dtype)
    finest = float(np.interp(np.log(width), np.log(_WIDTHS), range(_WINDOWS)))
    for level in reversed(range(int(finest), _WINDOWS)):
        area = 4 * np.pi * _WIDTHS[level] ** 2
        stiffness = float(1 / ((_SHEAR * _WIDTHS[level]) ** 2 * area))
        better = _drawn_to(windows[level + 1], found, stiffness)
        found = found + min(level + 1 - finest, 1) * (better - found)
    return found


def _drawn_to(normal: Any, prior: Any, stiffness: float) -> Any:
    a, b, d = normal[0], normal[1], normal[2]
    left = normal[3] - a * prior[0] - b * prior[1]
    right = normal[4] - b * prior[0] - d * prior[1]
    # In proportion too, so that rounding cannot make the matrix singular along a straight edge.
    ridge = stiffness + 1e-4 * (a + d)
    a, d = a + ridge, d + ridge
    return prior + np.array([d * left - b * right, a * right - b * left]) / (a * d - b * b)
