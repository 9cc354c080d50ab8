"""Synthetic inputs for the timings."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr
import yaml

from spde2.data.simulate import simulate

CONTINENT = (1500, 2500)


def wave() -> xr.DataArray:
    """The frames of the wave case that are fitted: 350 of 100×100."""
    case = yaml.safe_load((Path(__file__).parents[1] / "config.yaml").read_text())["cases"]["wave"]
    return simulate(case)["observed"][:350].astype(float)


def drifting(frames: int, shape: tuple[int, int], cloud: float = 0.0) -> xr.DataArray:
    """Haze that drifts and changes, with noise, under clouds that drift another way."""
    rng = np.random.default_rng(0)
    ky, kx = np.meshgrid(np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1]), indexing="ij")

    def draw(length: float) -> Any:
        spectrum = scipy.fft.rfft2(rng.standard_normal(shape))
        spectrum *= (1 + (2 * np.pi * length) ** 2 * (ky**2 + kx**2)) ** -1.25
        return spectrum / scipy.fft.irfft2(spectrum, shape).std()

    haze, clouds, values = draw(12), draw(15), np.empty((frames, *shape))
    shift = np.exp(-2j * np.pi * (0.4 * ky - 0.7 * kx))
    overcast = scipy.fft.irfft2(clouds, shape) > np.quantile(
        scipy.fft.irfft2(clouds, shape), 1 - cloud
    )
    for t, frame in enumerate(values):
        haze = 0.999 * shift * haze + 0.04 * draw(6)
        frame[:] = scipy.fft.irfft2(haze, shape) + 0.05 * rng.standard_normal(shape)
        frame[np.roll(overcast, (-t, 2 * t), (0, 1))] = np.nan
    return xr.DataArray(values, dims=("time", "y", "x"), name="haze", attrs={"synthetic": "true"})
