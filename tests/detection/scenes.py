"""Small synthetic scenes, made without the package's models."""

import numpy as np
import xarray as xr
from scipy import ndimage

EVEN = {"periodic": True, "noise": "uniform"}


def blob(shape, at, size=1.5):
    squared = sum((axis - centre) ** 2 for axis, centre in zip(np.indices(shape), at, strict=True))
    return np.exp(-squared / (2 * size**2))


def scene(frames=60, shape=(24, 24), sources=(), seed=0):
    """A field that spreads and fades, seen through noise of 0.1.

    Each source is (pixel, first frame that shows it, amount a frame).
    """
    rng = np.random.default_rng(seed)
    field, observed = np.zeros(shape), []
    for frame in range(-20, frames):
        stir = ndimage.gaussian_filter(rng.standard_normal(shape), 2, mode="wrap")
        field = 0.8 * ndimage.gaussian_filter(field, 0.5, mode="wrap") + 0.04 * stir / stir.std()
        field += sum(amount * blob(shape, at) for at, first, amount in sources if frame >= first)
        observed.append(field + 0.1 * rng.standard_normal(shape))
    dims = ("time", *"zyx"[3 - len(shape) :])
    coords = {dim: np.arange(float(n)) for dim, n in zip(dims, (frames, *shape), strict=True)}
    return xr.DataArray(np.array(observed[20:]), coords, dims, "smoke", {"synthetic": "true"})


def clouded(cube, share=0.3, seed=0):
    """With drifting holes, each of which lasts some frames."""
    noise = np.random.default_rng(seed).standard_normal(cube.shape)
    cloud = ndimage.gaussian_filter(noise, (2, *[3] * (cube.ndim - 1)), mode="wrap")
    return cube.where(cloud > np.quantile(cloud, share))


def pixels_off(source, at):
    return np.linalg.norm(np.subtract(list(source.location.values()), at))
