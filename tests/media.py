"""Synthetic waves in uneven media, by finite differences that share no code with the package."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

FINER, SUBSTEPS = 2, 6  # the simulation's cells to one of the record, and its steps to a frame


def lens(*places):
    """A slow patch on a slope, over places that run from 0 to 1 across the window."""
    middle = sum((place - 0.45) ** 2 for place in places)
    return 0.7 + 0.2 * np.sin(1.5 * places[-1]) - 0.2 * np.exp(-middle / 0.04)


def layers(*places):
    return 0.75 + 0.15 * np.tanh((places[0] - 0.5) / 0.05)


def ripples(*places):
    return 0.75 + 0.1 * np.sin(2 * np.pi * places[0]) * np.cos(4 * np.pi * places[-1])


def even(*places):
    return 0.8 + 0 * places[0]


def _slope(values, axis, ahead):
    """Fourth-order differences, half a cell ahead or behind."""
    near, far = (
        np.roll(values, 1 - ahead - n, axis) - np.roll(values, n - ahead, axis) for n in (1, 2)
    )
    return FINER * (27 * near - far) / 24


def record(speed, shape, frames, seed=0, margin=0, noise=0.2, damping=0.03, pulse=None, **choices):
    """`observed`, `field`, `rate` and `speed` on a window, which is `margin` cells within a torus.

    The waves are forced everywhere at random, or else spread from a `pulse` at that place. The
    choice `divergence=False` gives c²∇²x in place of ∇·(c²∇x).
    """
    rng, axes, dt = np.random.default_rng(seed), range(len(shape)), 1 / SUBSTEPS
    cells = np.meshgrid(
        *(np.arange((n + 2 * margin) * FINER) / FINER - margin for n in shape), indexing="ij"
    )

    def speed_at(shifted=None):
        return speed(*((cells[i] + (i == shifted) / 2 / FINER) / shape[i] for i in axes))

    inner, outer = [speed_at(i) ** 2 for i in axes], 1.0
    if not choices.get("divergence", True):
        inner, outer = [1.0] * len(shape), speed_at() ** 2

    def acceleration(x):
        return outer * sum(_slope(inner[i] * _slope(x, i, 1), i, 0) for i in axes) - 1e-3 * x

    x, v, kept = np.zeros(cells[0].shape), np.zeros(cells[0].shape), []
    if pulse is not None:
        square = sum((cells[i] - pulse[i]) ** 2 for i in axes) / 2.0**2
        x = (len(shape) - square) * np.exp(-square / 2)
    window = tuple(slice(margin * FINER, (margin + n) * FINER, FINER) for n in shape)
    force, friction = acceleration(x), np.exp(-damping * dt / 2)
    for _ in range(frames + (0 if pulse is not None else round(1.5 / damping))):
        for step in range(SUBSTEPS):
            if pulse is None and step % 2:
                white = gaussian_filter(rng.standard_normal(x.shape), 1.5 * FINER, mode="wrap")
                v += sum(_slope(white, i, 1) for i in axes)
            v = friction * v + dt / 2 * force
            x = x + dt * v
            force = acceleration(x)
            v = friction * (v + dt / 2 * force)
        kept.append((x[window], v[window]))
    field, rate = np.swapaxes(kept[-frames:], 0, 1) / np.std([each[0] for each in kept[-frames:]])
    dims = ("time", *"yx"[2 - len(shape) :])
    variables = {"field": field, "rate": rate}
    variables["observed"] = field + noise * rng.standard_normal(field.shape)
    coords = {dim: np.arange(float(n)) for dim, n in zip(dims, field.shape, strict=True)}
    found = xr.Dataset({k: (dims, a, {"synthetic": "true"}) for k, a in variables.items()}, coords)
    return found.assign(speed=(dims[1:], speed_at()[window]))
