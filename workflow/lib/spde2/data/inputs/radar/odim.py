"""ODIM HDF5 composites, as EUMETNET's OPERA defines them in versions 2.0 to 2.4.

An attribute may be given for one image, for its dataset or for the whole file. The nearest holds.
"""

import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from spde2.data.inputs import planes
from spde2.data.inputs.piece import Piece, Request
from spde2.data.inputs.radar import layers
from spde2.data.inputs.radar.codes import LEAST_DBZ
from spde2.data.inputs.radar.layers import Layer
from spde2.errors import Spde2Error

_NO_MAPS = {
    "PVOL": "a polar volume",
    "SCAN": "a polar scan",
    "RAY": "one ray",
    "AZIM": "an azimuthal scan",
    "ELEV": "a scan in elevation",
    "XSEC": "a cross-section",
    "VP": "a vertical profile",
    "PIC": "a picture",
}
_REFLECTIVITY = re.compile(r"DBZ[HV]?|T[HV]")
# What each is called, and its unit. No echo is none of it.
_AMOUNTS = {
    "RATE": ("rain rate", "mm/h"),
    "URATE": ("uncorrected rain rate", "mm/h"),
    "ACRR": ("accumulated rain", "mm"),
    "VIL": ("vertically integrated liquid", "kg m-2"),
}
_CORNERS = ("UL", "UR", "LL", "LR")


def claims(path: Path, head: bytes) -> bool:
    return layers.has_groups(path, head, {"what", "dataset1"}, {"where", "dataset1"})


def read(path: Path, request: Request) -> Piece:
    with layers.opened(path) as file:
        if (kind := _attribute(file, "what", "object")) in _NO_MAPS:
            raise Spde2Error(
                f"{path} is {_NO_MAPS[kind]} of a radar, and no map: give a composite, or grid it "
                "with wradlib or Py-ART"
            )
        images = list(_images(file))
        ends = {_time(image, "end") for image, is_quality in images if not is_quality}
        quantities = [
            _attribute(image, "what", "quantity") for image, is_quality in images if not is_quality
        ]
        is_series = len(ends) > 1 and len(set(quantities)) < len(quantities)
        every = [_layer(path, *each, is_series) for each in images]
        frames = layers.chosen(every, request, path)
        layers.require_a_map(frames[0])
        coords = _coordinates(file[frames[0].place], path)
    return layers.piece(frames, every, coords, request)


def _images(group: Any, is_quality: bool = False, depth: int = 3) -> Iterator[tuple[Any, bool]]:
    for name in sorted(group, key=lambda name: (len(name), name)):
        if name == "data" and hasattr(group[name], "shape"):
            yield group[name], is_quality
        elif depth and (found := re.fullmatch(r"(dataset|data|quality)\d+", name)):
            yield from _images(group[name], is_quality or found[1] == "quality", depth - 1)


def _attribute(start: Any, kind: str, name: str, default: Any = None, top: Any = None) -> Any:
    """From the group `kind` beside `start` or beside any of its parents, up to `top`."""
    node = start
    while True:
        holders = [node[kind]] if hasattr(node, "keys") and kind in node else []
        for holder in [*holders, node]:
            if name in holder.attrs:
                return layers.plain(holder.attrs[name])
        if node.name == "/" or (top is not None and node.name == top.name):
            return default
        node = node.parent


def _time(image: Any, prefix: str) -> datetime | None:
    date, time = (_attribute(image, "what", f"{prefix}{part}") for part in ("date", "time"))
    if date is None or time is None:
        return None
    clock = f"{time:06}" if isinstance(time, int) else time.ljust(6, "0")
    return datetime.strptime(f"{date}{clock}", "%Y%m%d%H%M%S")


def _layer(path: Path, image: Any, is_quality: bool, is_series: bool) -> Layer:
    """A frame has the file's nominal time, or its dataset's end if the file is a series."""
    top = image.parent if is_quality else None  # a quality layer has its own coding

    def what(name: str, default: Any) -> Any:
        return _attribute(image, "what", name, default, top)

    own_name = image.parent.name.rpartition("/")[2]
    quantity = str(
        what("quantity", None) or _attribute(image, "how", "task", own_name, image.parent)
    )
    gain, offset = float(what("gain", 1)), float(what("offset", 0))
    nodata, undetect = (float(what(name, np.nan)) for name in ("nodata", "undetect"))
    attrs, nothing = {"long_name": quantity}, np.nan
    if quantity in _AMOUNTS:
        attrs, nothing = dict(zip(("long_name", "units"), _AMOUNTS[quantity], strict=True)), 0.0
    elif _REFLECTIVITY.fullmatch(quantity):
        attrs, coded = {"long_name": "reflectivity", "units": "dBZ"}, offset + gain * undetect
        # The scale's own foot, unless the code lies far off the scale.
        nothing = coded if image.dtype.kind != "f" and 2 * LEAST_DBZ <= coded <= 0 else LEAST_DBZ
    times = (_time(image, "end") if is_series else None, _time(image, ""), _time(image, "end"))
    if not any(times):
        raise Spde2Error(f"{path} is a radar composite with no date: download it again")
    return Layer(
        path.absolute(),
        image.name,
        image.shape,
        quantity,
        attrs,
        next(filter(None, times)),
        gain,
        offset,
        special=((undetect, nothing), (nodata, np.nan)),
        is_quality=is_quality or quantity == "QIND",
    )


def _coordinates(image: Any, path: Path) -> dict[str, Any]:
    """The corners are the pixels' outer ones. Centring also serves a file that gives middles."""

    def where(name: str) -> Any:
        return _attribute(image, "where", name)

    corners = np.array([[where(f"{c}_{a}") for c in _CORNERS] for a in ("lon", "lat")], float)
    if (
        where("projdef") is None
        or np.isnan(corners[:, [0, 3]]).any() & np.isnan(corners[:, [1, 2]]).any()
    ):
        raise Spde2Error(f"{path} is a radar file with no projection or corners: give a composite")
    crs = planes.projection(where("projdef"), str(path))
    x, y = planes.projected(crs, *corners)
    axes = []
    for places, size, scale, way in (
        (y, image.shape[0], "yscale", -1),
        (x, image.shape[1], "xscale", 1),
    ):
        places = places[np.isfinite(places)]
        span, step = np.ptp(places) / size, abs(float(where(scale) or 0))
        step = step if abs(step - span) <= span * (0.02 + 1 / size) else span
        axes.append(
            (places.min() + places.max()) / 2 + way * step * (np.arange(size) - (size - 1) / 2)
        )
    return planes.coordinates(crs, *axes)
