"""The coordinates of a grid that a file describes by a PROJ string."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spde2.errors import Spde2Error

if TYPE_CHECKING:
    import pyproj


def projection(text: str, label: str) -> "pyproj.CRS":
    """In metres, whatever unit the string asks for. An Earth that is given in km is scaled up."""
    import pyproj

    text = re.sub(r"\+(units|to_meter)=\S+", "", text)
    if re.search(r"\+[aR]=63\d\d(\.\d*)?(\s|$)", text):
        text = re.sub(
            r"(\+(?:[abR]|[xy]_0)=)(\S+)", lambda m: f"{m[1]}{1000 * float(m[2]):.3f}", text
        )
    try:
        crs = pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        raise Spde2Error(
            f"{label} has the projection {text.strip()!r}, which is none: correct it"
        ) from None
    return crs.source_crs if crs.is_bound and crs.source_crs else crs


def projected(crs: "pyproj.CRS", lon: ArrayLike, lat: ArrayLike) -> tuple[Any, Any]:
    import pyproj

    return (lon, lat) if crs.is_geographic else pyproj.Proj(crs)(lon, lat)


def coordinates(
    crs: "pyproj.CRS", y: NDArray[np.floating], x: NDArray[np.floating]
) -> dict[str, Any]:
    if crs.is_geographic:
        return {"y": ("y", y, {"units": "degrees_north"}), "x": ("x", x, {"units": "degrees_east"})}
    axes = {
        name: (name, values, {"standard_name": f"projection_{name}_coordinate", "units": "m"})
        for name, values in (("y", y), ("x", x))
    }
    return axes | {"crs": ((), 0, crs.to_cf())}
