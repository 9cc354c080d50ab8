"""From a day's scans to the cube around a place, and to one wider picture of it."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spde2.data.goes.products import bands_of, several_bands
from spde2.data.goes.reader import NOISE_ATTRS, read_scan, window_around
from spde2.errors import Spde2Error
from spde2.support.atomic import PathLike

log = logging.getLogger(__name__)

MAX_VALUES = 2**28
_SAME_ANGLE = 1e-6  # radians: a fiftieth of a 2 km pixel


def crop(
    paths: Sequence[PathLike | None],
    times: ArrayLike,
    lon: float,
    lat: float,
    shape: Sequence[int] = (40, 40),
    variable: str | None = None,
    quality: str = "low",
) -> xr.DataArray:
    """The cube of `shape` pixels around a place, one frame for each path, labelled with `times`.

    A path that is None or unreadable gives a frame of NaN.
    """
    size = (len(paths), *shape)
    if np.prod(size, dtype=float) > MAX_VALUES:
        raise Spde2Error(
            f"a crop of {'×'.join(map(str, size))} is over the limit of {MAX_VALUES:,} values: "
            "choose a smaller window, or give the files as a dataset, which streams"
        )
    values, noise = np.full(size, np.nan, np.float32), np.ones(size, np.float32)
    first = None
    for index, scan in _windows(paths, lon, lat, shape, variable, quality):
        first = scan if first is None else first
        if len(bands := bands_of([first, scan])) > 1:
            raise several_bands("the list of scans", bands, "give the files of one")
        if max(np.abs(scan[d].values - first[d].values).max() for d in "yx") > _SAME_ANGLE:
            raise Spde2Error(
                f"{paths[index]} is on another grid than the scans before it: "
                "use one satellite and one product"
            )
        values[index] = scan.values[0]
        noise[index] = scan.coords["relative_noise"][0] if "relative_noise" in scan.coords else 1
    assert first is not None
    if np.isnan(values).all():
        place = f"{lat:g}°N, {lon:g}°E"
        unscreened = _windows(paths, lon, lat, shape, variable, "low")
        if quality != "low" and any(scan.notnull().any() for _, scan in unscreened):
            raise Spde2Error(
                f"every retrieval around {place} is flagged below {quality}: set quality to low"
            )
        raise Spde2Error(
            f"no scan has a valid pixel around {place}: choose daylight hours or a clearer day"
        )
    coords = {name: c.variable for name, c in first.coords.items() if "time" not in c.dims}
    coords["time"] = xr.Variable("time", np.asarray(times, "datetime64[ns]"))
    if "relative_noise" in first.coords:
        coords["relative_noise"] = xr.Variable(first.dims, noise, NOISE_ATTRS)
    return xr.DataArray(values, coords, first.dims, first.name, first.attrs)


def overview(
    paths: Sequence[PathLike | None],
    lon: float,
    lat: float,
    shape: Sequence[int] = (200, 260),
    variable: str | None = None,
    quality: str = "low",
) -> xr.DataArray:
    """A wide one-frame cube, from the scan with the most smoke in the middle third of it."""

    def smoke(scan: xr.DataArray) -> float:
        middle = tuple(slice(size // 3, size - size // 3) for size in scan.shape[1:])
        return float(np.nansum(scan.values[0][middle]))

    scans = _windows(paths, lon, lat, shape, variable, quality, clip=True)
    return max((scan for _, scan in scans), key=smoke)


def _windows(
    paths: Sequence[PathLike | None],
    lon: float,
    lat: float,
    shape: Sequence[int],
    variable: str | None,
    quality: str,
    clip: bool = False,
) -> Iterator[tuple[int, xr.DataArray]]:
    """Each readable scan's index and window. If none is readable, the first one's fault."""
    faults, read = [], 0
    for index, path in enumerate(paths):
        if path is None:
            continue
        try:
            # Found anew in each file, since mesoscale sectors move during the day.
            window = window_around(path, lon, lat, (shape[0], shape[1]), clip)
            scan = read_scan(path, window, variable, quality)
        except Spde2Error as fault:
            faults.append(fault)
        else:
            read += 1
            yield index, scan
    if not read:
        raise faults[0] if faults else Spde2Error("there is no scan to read: check the hours")
    for skipped in faults:
        log.warning("a frame is missing: %s", skipped)
