"""A synthetic plume as GOES would see it: sheared wind, a new source, clouds and dusk.

The smoke is a train of Gaussian puffs, so it shares no equation with the models fitted to it.
Distances are kilometres east and north of the chosen place, and times are hours.
"""

from collections.abc import Collection, Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from spde2.data import georef
from spde2.data.goes import schedule
from spde2.data.goes.reader import RELATIVE_NOISE
from spde2.data.goes.writer import PIXEL, fixed_grid, write_scan
from spde2.errors import Spde2Error
from spde2.support.atomic import PathLike

_SOURCES = np.array([[24.0, 22.0], [12.0, -14.0]])  # the standing one, the one that switches on
_EMISSION = np.array([110.0, 170.0])  # AOD × km² per hour
_SOURCE_WIDTH = 3.5  # km
_DIFFUSIVITY = 5.0  # km² per hour
_LIFETIME = 9.0  # hours
_SPIN_UP = 4.0  # hours that the standing source has burnt before the first frame
_RELEASE = 1 / 12  # hours between puffs
_BACKGROUND, _NOISE = 0.08, 0.02
_CLOUD_COVER, _CLOUD_PIXELS, _CLOUD_PIXELS_PER_HOUR = 0.1, 5.0, 9.0
_THICK_SMOKE = 1.5
_SCAN_DELAY = timedelta(seconds=77.2)  # real CONUS scans start this long after the five minutes
_KM_PER_DEGREE = 111.2


def demo_sources(lon: float, lat: float) -> list[tuple[float, float]]:
    """(lon, lat) of the standing source and of the one that switches on."""
    degrees = _SOURCES / _km_per_degree(lat)
    return [(float(lon + east), float(lat + north)) for east, north in degrees]


def demo_wind(north: ArrayLike) -> NDArray[np.float64]:
    """(east, north) wind in km/h, offshore and stronger to the south, on the last axis."""
    east = -9.0 + 5.0 * np.tanh(np.asarray(north) / 30.0)
    return np.stack([east, np.full_like(east, -4.0)], axis=-1)


def write_demo(
    directory: PathLike,
    times: ArrayLike,
    lon: float,
    lat: float,
    satellite: int = 18,
    seed: int = 0,
    onset: Any = None,
    shape: Sequence[int] = (200, 260),
    missing: Collection[int] = (7,),
) -> list[Path | None]:
    """One ABI-format file of `shape` pixels for each UTC time, but None for `missing` frames.

    The second source switches on at `onset`, by default 55% of the way through.
    """
    moments = np.asarray(times, "datetime64[ns]")
    hours = (moments - moments[0]) / np.timedelta64(1, "h")
    switch = 0.55 * hours[-1]
    if onset is not None:
        switch = (np.datetime64(schedule.utc(onset)) - moments[0]) / np.timedelta64(1, "h")
    grid = _grid_around(satellite, lon, lat, (shape[0], shape[1]))
    meshes = georef.lonlat(grid)
    assert meshes is not None
    offsets = np.stack([georef.wrap_longitude(meshes[0] - lon), meshes[1] - lat], axis=-1)
    places = offsets * _km_per_degree(lat)

    plume_rng, cloud_rng, noise_rng = np.random.default_rng(seed).spawn(3)
    weather = ndimage.gaussian_filter(cloud_rng.normal(size=shape), _CLOUD_PIXELS, mode="wrap")
    overcast, hazy = np.quantile(weather, [1 - _CLOUD_COVER, 1 - 1.5 * _CLOUD_COVER])
    paths: list[Path | None] = []
    for frame, smoke in enumerate(_plume(places, hours, switch, plume_rng)):
        cloud = np.roll(weather, round(_CLOUD_PIXELS_PER_HOUR * hours[frame]), axis=1)
        zenith = georef.solar_zenith(moments[frame], *meshes)
        flags = np.select(
            [
                (cloud > overcast) | ~(zenith < 90),
                (smoke > _THICK_SMOKE) | (zenith > 80),
                cloud > hazy,
            ],
            [3, 2, 1],
        )
        noise = _NOISE * np.append(RELATIVE_NOISE, np.nan)[flags] * noise_rng.normal(size=shape)
        start = schedule.utc(moments[frame]) + _SCAN_DELAY
        aod = _BACKGROUND + smoke + noise
        paths.append(
            None if frame in missing else write_scan(directory, satellite, start, grid, aod, flags)
        )
    return paths


def _grid_around(satellite: int, lon: float, lat: float, shape: tuple[int, int]) -> xr.DataArray:
    angles = georef.project(fixed_grid(satellite, 0, 0, (2, 2)), lon, lat)
    if angles is None or not np.isfinite(angles).all():
        raise Spde2Error(f"GOES-{satellite} cannot see {lat:g}°N, {lon:g}°E: choose another place")
    # Pixel centres of the ABI fixed grid lie at odd multiples of half a pixel.
    x, y = (np.floor(np.array(angles) / PIXEL) + 0.5) * PIXEL
    return fixed_grid(satellite, x - shape[1] // 2 * PIXEL, y + shape[0] // 2 * PIXEL, shape)


def _plume(
    places: NDArray, hours: NDArray, switch: float, rng: np.random.Generator
) -> Iterator[NDArray[np.float64]]:
    """The smoke's optical depth at each of `hours` on pixels at `places`, (ny, nx, 2)."""
    trains = [np.arange(first, hours[-1], _RELEASE) for first in (-_SPIN_UP, switch)]
    source = np.concatenate([np.full(train.size, i) for i, train in enumerate(trains)])
    released = np.concatenate(trains)
    # Fires flare up and die down over about half an hour.
    flaring = ndimage.gaussian_filter1d(rng.normal(size=released.size), 0.5 / _RELEASE)
    mass = _EMISSION[source] * _RELEASE * np.exp(1.5 * flaring)
    for hour in hours:
        alive = (released < hour) & (hour - released < 3 * _LIFETIME)
        age = hour - released[alive]
        centres = _SOURCES[source[alive]]
        for _ in range(16):  # the midpoint rule along each puff's path
            step = age[:, None] / 16
            centres = centres + step * demo_wind((centres + step / 2 * demo_wind(0.0))[:, 1])
        variances = _SOURCE_WIDTH**2 + 2 * _DIFFUSIVITY * age
        peaks = mass[alive] * np.exp(-age / _LIFETIME) / (2 * np.pi * variances)
        yield _sum_of_puffs(places, centres, variances, peaks)


def _sum_of_puffs(
    places: NDArray, centres: NDArray, variances: NDArray, peaks: NDArray
) -> NDArray[np.float64]:
    """Summed on a regular 1 km mesh, where a Gaussian is an outer product, then sampled."""
    low = np.floor(np.nanmin(places, axis=(0, 1)))
    factors = []
    for axis, high in enumerate(np.nanmax(places, axis=(0, 1))):
        distance = np.arange(low[axis], high + 1) - centres[:, axis, None]
        factors.append(np.exp(-np.minimum(distance**2 / (2 * variances[:, None]), 50)))
    mesh = (factors[0].T * peaks) @ factors[1]
    return ndimage.map_coordinates(mesh, np.moveaxis(np.nan_to_num(places - low), -1, 0), order=1)


def _km_per_degree(lat: float) -> NDArray[np.float64]:
    return _KM_PER_DEGREE * np.array([np.cos(np.radians(lat)), 1.0])
