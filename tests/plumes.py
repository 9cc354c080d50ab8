"""Synthetic plumes with known wind, growth and rate, from closed forms that share no model code."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter


def sheared_plume(frames=40, size=48, angle=0.5, speed=0.7, noise=0.02, onset=None, seed=0):
    """Blobs in a wind along `angle` whose speed varies across it; a source from frame `onset`."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((size, size)) - size / 2
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    wind = speed * (1 + 0.8 * across / size)
    reach = size + 1.6 * speed * frames
    count = int(reach * size / 40)
    blobs = np.array([rng.uniform(size / 2 - reach, size * 0.7, count),
                      rng.uniform(-0.7, 0.7, count) * size,
                      rng.uniform(1.5, 4, count), rng.uniform(0.1, 0.5, count)]).T  # fmt: skip

    def source(position):
        return 0.15 * np.exp(-(position**2 + across**2) / (2 * 2.5**2))

    def field(t):
        start = along - wind * t
        total = sum(h * np.exp(-((start - a) ** 2 + (across - b) ** 2) / (2 * w * w))
                    for a, b, w, h in blobs)  # fmt: skip
        if onset is not None and t > onset:
            ages = (np.arange(60) + 0.5) / 60 * (t - onset)
            total += sum(source(along - wind * age) for age in ages) * (t - onset) / 60
        return total

    times = np.arange(frames, dtype=float)
    truth = np.array([field(t) for t in times])
    rate = (truth - np.array([field(t - 1e-4) for t in times])) / 1e-4
    dims = ("time", "y", "x")
    return xr.Dataset(
        {
            "observed": (dims, truth + noise * rng.standard_normal(truth.shape)),
            "field": (dims, truth),
            "rate": (dims, rate),
            "source": (dims[1:], source(along)),
            "velocity_x": (dims[1:], wind * np.cos(angle)),
            "velocity_y": (dims[1:], wind * np.sin(angle)),
        },
        {"time": times, "y": np.arange(size, dtype=float), "x": np.arange(size, dtype=float)},
        {"synthetic": "true"},
    )


def clouds(shape, cover=0.3, size=2.5, life=2.0, seed=0):
    """True under clouds about `size` cells across that last about `life` frames."""
    rng = np.random.default_rng(seed)
    haze = gaussian_filter(
        rng.standard_normal(shape), (life, *[size] * (len(shape) - 1)), mode="wrap"
    )
    space = tuple(range(1, len(shape)))
    return haze > np.quantile(haze, 1 - cover, axis=space, keepdims=True)
