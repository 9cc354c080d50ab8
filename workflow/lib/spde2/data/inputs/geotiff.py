"""TIFF and GeoTIFF, through rasterio: a frame for each file, band or page."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data.inputs import gridded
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
        pages = image.subdatasets
        if pages and image.count > 1:
            raise Spde2Error(f"{path} has pages of {image.count} colours each: save one colour")
        sources = [(page, 1) for page in pages] or [(path.absolute(), i) for i in image.indexes]
        layers = {f"Band{number}": source for number, source in enumerate(sources, 1)}
        variables = {name: _layer(image, band) for name, (_, band) in layers.items()}
        dataset = xr.Dataset(variables, _coordinates(image, path), image.tags())
        return gridded.labelled(
            path, {"/": dataset}, request, lambda name: partial(_fetch, *layers[name])
        )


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
    axes = {attrs.get("axis"): attrs for attrs in crs.cs_to_cf()}
    return {
        "y": ("y", y, axes.get("Y", {})),
        "x": ("x", x, axes.get("X", {})),
        "crs": ((), 0, crs.to_cf()),
    }


def _fetch(source: Path | str, band: int, key: tuple[Any, ...]) -> NDArray:
    from rasterio.enums import MaskFlags

    with gridded.reading(Path(source)), _open(source) as image:
        window = tuple((k.start, k.stop) if isinstance(k, slice) else (k, k + 1) for k in key)
        values = image.read(band, window=window)
        if MaskFlags.per_dataset in image.mask_flag_enums[band - 1]:
            values = np.where(image.read_masks(band, window=window), values, np.nan)
    return values[tuple(slice(None) if isinstance(k, slice) else 0 for k in key)]
