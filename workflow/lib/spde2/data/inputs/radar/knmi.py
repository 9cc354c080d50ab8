"""KNMI's own HDF5 for radar images."""

import re
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from dateutil import parser

from spde2.data.inputs import planes
from spde2.data.inputs.piece import Piece, Request
from spde2.data.inputs.radar import layers
from spde2.data.inputs.radar.layers import Layer
from spde2.errors import Spde2Error

_NUMBER = r"[-+]*[\d.]+(?:E[-+]?\d+)?"
_UNITS = {"MM": "mm", "MM/H": "mm/h", "DBZ": "dBZ", "KM": "km"}


def claims(path: Path, head: bytes) -> bool:
    return layers.has_groups(path, head, {"geographic", "image1"}, {"overview", "scan1"})


def read(path: Path, request: Request) -> Piece:
    with layers.opened(path) as file:
        if "image1" not in file:
            raise Spde2Error(
                f"{path} is a polar volume of a radar, and no map: give a composite, or grid it "
                "with wradlib or Py-ART"
            )
        names = sorted(
            (name for name in file if re.fullmatch(r"image\d+", name)), key=lambda n: int(n[5:])
        )
        every = [_layer(path, file[name], _attributes(file["overview"])) for name in names]
        frames = layers.chosen(every, request, path)
        layers.require_a_map(frames[0])
        coords = _coordinates(file["geographic"], frames[0].shape, path)
    return layers.piece(frames, every, coords, request)


def _attributes(group: Any) -> dict[str, Any]:
    return {name: layers.plain(value) for name, value in group.attrs.items()}


def _layer(path: Path, image: Any, overview: dict[str, Any]) -> Layer:
    own, coding = _attributes(image), _attributes(image["calibration"])
    formula = coding["calibration_formulas"].replace(" ", "").upper()
    if not (terms := re.fullmatch(rf"GEO=({_NUMBER})\*PV({_NUMBER})?", formula)):
        raise Spde2Error(
            f"{path} has the calibration {formula}, which is not linear: convert it to NetCDF"
        )
    gain, offset = (float(term.replace("+-", "-").replace("++", "+")) for term in terms.groups("0"))
    quantity, _, unit = own["image_geo_parameter"].rstrip("]").partition("[")
    quantity, unit = quantity.strip("_ ").lower(), _UNITS.get(unit.upper(), unit.lower())
    codes = [coding.get(f"calibration_{name}", np.nan) for name in ("out_of_image", "missing_data")]
    if unit == "dBZ" and codes[1] == 0:  # which is the foot of the scale, and means no echo
        codes.pop()
    return Layer(
        path.absolute(),
        image["image_data"].name,
        image["image_data"].shape,
        quantity,
        {"long_name": quantity.replace("_", " ")}
        | ({"units": unit} if unit not in ("", "-") else {}),
        _time(own.get("image_datetime_valid") or overview["product_datetime_end"]),
        gain,
        offset,
        special=[(code, np.nan) for code in codes],
        is_quality=any(word in quantity for word in ("quality", "adjustment", "clutter")),
    )


def _time(text: str) -> datetime:
    return parser.parse(text.replace(";", " "))


def _coordinates(geographic: Any, shape: tuple[int, ...], path: Path) -> dict[str, Any]:
    """A pixel's upper left corner is its number plus the offset, times the pixel's size in km."""
    grid = _attributes(geographic)
    text = _attributes(geographic["map_projection"])["projection_proj4_params"]
    crs = planes.projection(text, str(path))
    half = 0.5 if grid.get("geo_pixel_def", "LU") == "LU" else 0.0
    unit = 1000 if grid.get("geo_dim_pixel", "KM").upper().startswith("KM") else 1
    y, x = (
        unit
        * grid[f"geo_pixel_size_{letter}"]
        * (grid[f"geo_{name}_offset"] + half + np.arange(size))
        for letter, name, size in zip("yx", ("row", "column"), shape, strict=True)
    )
    return planes.coordinates(crs, y, x)
