"""TIFF and GeoTIFF, through rasterio: a frame for each file, band or page."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data import georef
from spde2.data.inputs import axes, checks, gridded, times
from spde2.data.inputs.piece import Piece, Request, needs_extra
from spde2.errors import Spde2Error

if TYPE_CHECKING:
    from rasterio.io import DatasetReader


def read_tiff(path: Path, request: Request) -> Piece:
    """The layers are named as GDAL names them in NetCDF, so that both read alike."""
    try:
        import rasterio  # noqa: F401
    except ImportError:
        raise needs_extra(path, "a TIFF", "geotiff", "gdal_translate -of netCDF") from None

    with gridded.reading(path), _open(path.absolute()) as image:
        checks.require_axes(image.shape, str(path))
        pages, tagged = image.subdatasets, _tagged_times(image, path)
        bands = [band for band in image.indexes if band != _alpha(image)]
        if pages and len(bands) > 1:
            raise Spde2Error(f"{path} has pages of {image.count} colours each: save one colour")
        sources = [(page, 1) for page in pages] or [(path.absolute(), band) for band in bands]
        layers = {f"Band{number}": source for number, source in enumerate(sources, 1)}
        variables = {name: _layer(image, band) for name, (_, band) in layers.items()}
        dataset = xr.Dataset(variables, _coordinates(image, path), image.tags())
        if request.variable is not None or (tagged is not None and tagged.size != len(layers)):
            tagged = None
        if tagged is not None and len(layers) > 1:
            request = replace(request, may_be_one_frame=False)
        piece = gridded.labelled(
            path, {"/": dataset}, request, lambda name: partial(_fetch, *layers[name])
        )
        time = piece.layout.dims[0]
        if tagged is not None:
            return replace(
                piece,
                layout=piece.layout.assign_coords({time: (time, tagged.values, tagged.attrs)}),
            )
        colours = [each.name for each in image.colorinterp]
        if (
            colours[:3] == ["red", "green", "blue"]
            and len(piece.layout) > 1
            and time not in piece.layout.coords
        ):
            raise Spde2Error(
                f"{path} is one picture in red, green and blue, and no movie: give a file for each "
                "frame, and choose a colour with --var Band1"
            )
        return piece


def _alpha(image: "DatasetReader") -> int | None:
    """The band that says where there are data. GDAL calls any fourth band of bytes so."""
    colours = [each.name for each in image.colorinterp]
    is_frame = colours[-1] != "alpha" or (len(colours) == 4 and all(image.descriptions))
    return None if is_frame else len(colours)


def _tagged_times(image: "DatasetReader", path: Path) -> xr.Variable | None:
    """The times that GDAL notes on each band of what it has translated from NetCDF or GRIB."""
    whole, tags = (
        image.tags(),
        [image.tags(band) for band in image.indexes if band != _alpha(image)],
    )
    keys = {"GRIB_VALID_TIME": {"units": "seconds since 1970-01-01"}}
    for key in tags[0]:
        dim = key.removeprefix("NETCDF_DIM_")
        attrs = {
            name: whole[f"{dim}#{name}"]
            for name in ("units", "calendar")
            if f"{dim}#{name}" in whole
        }
        if dim != key and axes.role(dim, attrs) == "T":
            keys[key] = attrs
    for key, attrs in keys.items():
        if all(key in each for each in tags):
            return times.decode(
                xr.Variable("time", [float(each[key].split()[0]) for each in tags], attrs), path
            )
    return None


def _open(source: Path | str) -> "DatasetReader":
    import rasterio

    return rasterio.open(source, driver="GTiff")


def _layer(image: "DatasetReader", band: int) -> xr.Variable:
    """A band's size, type and attributes, without its values."""
    index = band - 1
    attrs = {
        "_FillValue": image.nodatavals[index],
        "long_name": image.descriptions[index],
        "units": image.units[index],
    }
    if (image.scales[index], image.offsets[index]) != (1, 0):
        attrs |= {"scale_factor": image.scales[index], "add_offset": image.offsets[index]}
    nothing = np.broadcast_to(np.zeros((), image.dtypes[index]), image.shape)
    return xr.Variable(("y", "x"), nothing, {k: v for k, v in attrs.items() if v is not None})


def _coordinates(image: "DatasetReader", path: Path) -> dict[str, Any]:
    import pyproj

    place = image.transform
    if place.is_identity:  # a plain picture, whose first row is at the top
        return {"y": np.arange(image.height)[::-1], "x": np.arange(image.width)}
    if place.b or place.d:
        raise Spde2Error(f"{path} is on a rotated grid: turn it north up with `gdalwarp`")
    y = place.f + place.e * (np.arange(image.height) + 0.5)
    x = place.c + place.a * (np.arange(image.width) + 0.5)
    if not image.crs:
        return {"y": y, "x": x}
    crs = pyproj.CRS.from_wkt(image.crs.to_wkt())
    if crs.is_geographic and not crs.is_derived and not georef.is_from_greenwich(crs):
        to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
        x, y = (
            to_degrees(x, np.full(x.size, y.mean()))[0],
            to_degrees(np.full(y.size, x.mean()), y)[1],
        )
        crs = pyproj.CRS.from_epsg(4326)
    named = {attrs.get("axis"): attrs for attrs in crs.cs_to_cf()}
    return {
        "y": ("y", y, named.get("Y", {})),
        "x": ("x", x, named.get("X", {})),
        "crs": ((), 0, crs.to_cf()),
    }


def _fetch(source: Path | str, band: int, key: tuple[Any, ...]) -> NDArray:
    from rasterio.enums import MaskFlags

    with gridded.reading(Path(source)), _open(source) as image:
        window = tuple((k.start, k.stop) if isinstance(k, slice) else (k, k + 1) for k in key)
        values = image.read(band, window=window)
        if alpha := _alpha(image):  # which GDAL heeds only for bytes and shorts
            values = np.where(image.read(alpha, window=window) > 0, values, np.nan)
        elif MaskFlags.per_dataset in image.mask_flag_enums[band - 1]:
            values = np.where(image.read_masks(band, window=window), values, np.nan)
    return values[tuple(slice(None) if isinstance(k, slice) else 0 for k in key)]
