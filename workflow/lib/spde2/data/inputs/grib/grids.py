"""A GRIB message's grid: the order in which its points are stored, and where they lie."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import roots_legendre

from spde2.data.inputs import planes
from spde2.errors import Spde2Error

_FINEST_GAUSSIAN = 8000
_IN_DEGREES = ("regular_ll", "regular_gg", "rotated_ll", "rotated_gg")
_PROJECTED = ("lambert", "polar_stereographic", "mercator", "lambert_azimuthal_equal_area")
_CORNERS = [
    f"{a}Of{b}GridPointInDegrees" for b in ("First", "Last") for a in ("longitude", "latitude")
]
_POLE = [
    "longitudeOfSouthernPoleInDegrees",
    "latitudeOfSouthernPoleInDegrees",
    "angleOfRotationInDegrees",
]
_STEPS = (
    ("DxInMetres", "DiInMetres", "xDirectionGridLengthInMetres"),
    ("DyInMetres", "DjInMetres", "yDirectionGridLengthInMetres"),
)


@dataclass(frozen=True)
class Geometry:
    kind: str
    shape: tuple[int, int] | None  # rows and columns; None unless the points are in such
    westward: bool
    northward: bool
    by_column: bool
    zigzag: bool
    corners: tuple[float, ...]  # the longitude and latitude of the first point, and of any last
    pole: tuple[float, ...]
    steps: tuple[float, ...]  # along x and y, in metres
    projection: str
    gaussian: int  # latitudes from a pole to the equator; 0 on any other grid

    @classmethod
    def of(cls, message: Any) -> "Geometry":
        def first(*keys: str) -> Any:
            return next((found for key in keys if (found := message.get(key)) is not None), 0)

        kind, points = message["gridType"], message["numberOfDataPoints"]
        shape = first("Nj", "Ny"), first("Ni", "Nx")
        if kind in _IN_DEGREES + _PROJECTED and shape[0] * shape[1] != points:
            raise ValueError(f"a grid of {shape[0]}×{shape[1]} has {points:,} points")
        is_projected = kind in _PROJECTED
        return cls(
            kind=kind,
            shape=shape if shape[0] * shape[1] == points else None,
            westward=bool(first("iScansNegatively")),
            northward=bool(first("jScansPositively")),
            by_column=bool(first("jPointsAreConsecutive")),
            zigzag=bool(first("alternativeRowScanning")),
            corners=tuple(map(first, _CORNERS)),
            pole=tuple(map(first, _POLE)) if kind.startswith("rotated") else (),
            steps=tuple(first(*keys) for keys in _STEPS) if is_projected else (),
            projection=message["projString"] if is_projected else "",
            gaussian=first("N") if kind.endswith("_gg") else 0,
        )

    def arranged(self, values: NDArray[Any]) -> NDArray[Any]:
        assert self.shape
        values = values.reshape(self.shape[::-1] if self.by_column else self.shape)
        if self.zigzag:
            values[1::2] = values[1::2, ::-1].copy()
        values = values.T if self.by_column else values
        return values[:, ::-1] if self.westward else values

    def coordinates(self, label: str) -> dict[str, Any]:
        """Those of `arranged`'s two axes, and then any grid mapping."""
        if self.shape is None or self.kind not in _IN_DEGREES + _PROJECTED:
            reduced = self.kind.startswith("reduced")
            what, cure = (
                ("a reduced", "setgridtype,regular") if reduced else (f"a {self.kind}", "remapbil")
            )
            raise Spde2Error(f"{label} is on {what} grid: regrid it with `cdo {cure}`")
        if self.kind in _PROJECTED:
            crs = planes.projection(self.projection, label)
            x, y = planes.projected(crs, *self.corners[:2])
            rows, columns = (np.arange(n) for n in self.shape)
            x = x + self.steps[0] * (columns - self.westward * columns[-1])
            return planes.coordinates(
                crs, y + self.steps[1] * (rows if self.northward else -rows), x
            )
        y, x = self._latitudes(), self._longitudes()
        if not self.pole:
            north, east = ({"units": f"degrees_{way}"} for way in ("north", "east"))
            return {"latitude": ("latitude", y, north), "longitude": ("longitude", x, east)}
        mapping = {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_longitude": self.pole[0] % 360 - 180,
            "grid_north_pole_latitude": -self.pole[1],
            "north_pole_grid_longitude": -self.pole[2] + 0.0,
        }
        return {
            "y": ("y", y, {"standard_name": "grid_latitude", "units": "degrees"}),
            "x": ("x", x, {"standard_name": "grid_longitude", "units": "degrees"}),
            "crs": ((), 0, mapping),
        }

    def _latitudes(self) -> NDArray[np.float64]:
        """A Gaussian grid's are the arcsines of a Legendre polynomial's roots, and nearly even."""
        assert self.shape
        even = np.linspace(self.corners[1], self.corners[3], self.shape[0])
        if not 0 < self.gaussian <= _FINEST_GAUSSIAN:
            return even
        roots = np.degrees(np.arcsin(roots_legendre(2 * self.gaussian)[0]))
        return np.asarray(roots[np.searchsorted((roots[1:] + roots[:-1]) / 2, even)])

    def _longitudes(self) -> NDArray[np.float64]:
        assert self.shape
        west, east = self.corners[2::-2] if self.westward else self.corners[::2]
        if east <= west and self.shape[1] > 1:
            west, east = (west - 360, east) if west >= 180 else (west, east + 360)
        return np.linspace(west, east, self.shape[1])
