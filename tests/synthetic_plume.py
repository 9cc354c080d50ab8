"""A small synthetic scene for tests of the command, the report and the docs."""

import numpy as np
import xarray as xr


def plume(frames=40, shape=(24, 24), noise=0.02, source_from=None, seed=0):
    """Puffs that drift south-east by (0.25, 0.15) pixels a frame, on a grid of 0.04°.

    From frame `source_from` on, a source grows at pixel (17, 6): 35.68°N, 122.76°W.
    """
    rng = np.random.default_rng(seed)
    step, row, column = np.ogrid[:frames, : shape[0], : shape[1]]
    values = np.full((frames, *shape), 0.2)
    for _ in range(shape[0] * shape[1] // 30):
        north, east = rng.uniform(0, shape[0] + 10), rng.uniform(-6, shape[1])
        distance = np.hypot(row - north + 0.25 * step, column - east - 0.15 * step)
        values += rng.uniform(0.2, 0.6) * np.exp(-0.5 * (distance / rng.uniform(2, 3.5)) ** 2)
    if source_from is not None:
        spot = np.exp(-0.5 * (np.hypot(row - 17, column - 6) / 1.5) ** 2)
        values += 0.15 * np.clip(step - source_from + 1, 0, 5) * spot
    values += noise * rng.standard_normal(values.shape)
    return xr.DataArray(
        values.astype(np.float32),
        coords={
            "time": ("time", 5.0 * np.arange(frames), {"units": "minutes"}),
            "y": ("y", 35 + 0.04 * np.arange(shape[0]), {"units": "degrees_north"}),
            "x": ("x", -123 + 0.04 * np.arange(shape[1]), {"units": "degrees_east"}),
        },
        name="AOD",
        attrs={"long_name": "synthetic aerosol optical depth", "units": "1", "synthetic": "true"},
    )
