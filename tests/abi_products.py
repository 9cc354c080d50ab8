"""Synthetic scans of ABI products other than AOD, with the flag attributes of NOAA's files."""

import os
from datetime import datetime, timedelta

import netCDF4
import numpy as np

from spde2.data import georef
from spde2.data.goes.writer import PIXEL, fixed_grid, write_scan

PLACE = (-118.4, 34.1)
DUSK = datetime(2025, 1, 10, 1, 1, 17)

CMIP = {
    "flag_values": range(5),
    "flag_meanings": "good_pixel_qf conditionally_usable_pixel_qf out_of_range_pixel_qf "
    "no_value_pixel_qf focal_plane_temperature_threshold_exceeded_qf",
}


def write_product(
    folder, product, pictures, codes, flag_attrs, *, band=None, start=DUSK, units="1"
):
    """A GOES-18 scan centred on `PLACE`. `pictures` holds each variable's values by name."""
    shape = np.shape(codes)
    x, y = georef.project(fixed_grid(18, 0, 0, shape), *PLACE)
    grid = fixed_grid(18, x - shape[1] // 2 * PIXEL, y + shape[0] // 2 * PIXEL, shape)
    axes = write_scan(folder, 18, start, grid, np.zeros(shape), np.zeros(shape))
    mode = "M6" if band is None else f"M6C{band:02}"
    path = axes.with_name(axes.name.replace("AODC-M6", f"{product}-{mode}"))
    content = axes.read_bytes()
    axes.unlink()
    with netCDF4.Dataset("axes", memory=content) as source, netCDF4.Dataset(path, "w") as file:
        source.set_auto_maskandscale(False)
        file.setncatts(source.__dict__ | {"dataset_name": path.name})
        for name, dimension in source.dimensions.items():
            file.createDimension(name, dimension.size)
        for name in source.variables.keys() - {"AOD", "DQF"}:
            copy = file.createVariable(name, source[name].dtype, source[name].dimensions)
            copy[...] = source[name][...]
            copy.setncatts(source[name].__dict__)
        for name, values in pictures.items():
            picture = file.createVariable(name, "f4", ("y", "x"))
            picture[:] = values
            picture.setncatts({"units": units, "ancillary_variables": "DQF"})
        # As before 2020: unsigned bytes in a signed type, with 255 for no flag.
        flags = file.createVariable("DQF", "i1", ("y", "x"), fill_value=-1)
        flags[:] = np.array(codes, "u1").view("i1")
        for key, value in flag_attrs.items():
            flags.setncattr(
                key, value if isinstance(value, str) else np.array(value, "u1").view("i1")
            )
        if band is not None:
            file.createDimension("band", 1)
            file.createVariable("band_id", "i1", ("band",))[:] = band
    os.utime(path, (0, 0))  # so that a feed need not wait for it to settle
    return path


def write_bands(folder, frames, bands=(7, 14), change=0.0, onset=0):
    """CMIP scans five minutes apart, by band. Band n is near 280 + n K, so each is told by value.

    From frame `onset` a spot at `PLACE` is warmer by `change`, in the first band alone.
    """
    rng, (row, column) = np.random.default_rng(0), np.ogrid[-12:12, -12:12]
    spot = np.exp(-(row**2 + column**2) / 3)
    paths = {band: [] for band in bands}
    for frame in range(frames):
        for band in bands:
            kelvin = 280 + band + np.sin(row / 4) + rng.normal(0, 0.2, spot.shape)
            kelvin += change * spot * (band == bands[0] and frame >= onset)
            start = DUSK + frame * timedelta(minutes=5)
            options = {"band": band, "start": start, "units": "K"}
            paths[band].append(
                write_product(folder, "CMIPC", {"CMI": kelvin}, 0 * spot, CMIP, **options)
            )
    return paths
