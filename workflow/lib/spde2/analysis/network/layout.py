"""Where a network's stations and a user's places lie, and the grid that maps them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from spde2.analysis.request import Place
from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.models.network import Plane
from spde2.numerics.arrays import Mask
from spde2.stations.places import axes as axes
from spde2.support.words import amount

MAP_VALUES = 3_000_000  # so a long record gets a coarser map
FEWEST_CELLS, MOST_CELLS, MOST_ALONG_A_LINE = 256, 48 * 48, 200
_MARGIN, _NARROWEST = 0.06, 0.3  # of the longer side
_FAR = 3.0  # times the distance within which three quarters of the stations have a neighbour
_SPELT = {"lon": "longitude", "lat": "latitude"}
_NAMES = ("station_name", "site_name", "name")


def names(network: xr.DataArray) -> list[str]:
    """What a reader calls each station: its name if it has one of its own, else its label."""
    labels = pd.Series(network["station"].values).astype(str)
    for key, given in network.coords.items():
        if str(key).lower().replace(" ", "_") in _NAMES and given.dims == ("station",):
            own = pd.Series(given.values).fillna("").astype(str).str.strip()
            own = own.mask(own.duplicated(keep=False) & (own != ""), own + " (" + labels + ")")
            return own.mask(own == "", labels).tolist()
    return labels.mask(labels.str.isdecimal(), "station " + labels).tolist()


def positions(network: xr.DataArray, places: pd.DataFrame | None = None) -> FloatArray:
    """(stations, d) along `axes`, or the same for places. Longitudes do not jump among them."""
    keys = axes(network)
    found = np.column_stack([(network if places is None else places)[key] for key in keys])
    if "lon" in keys:
        lon = network["lon"].values
        middle = np.angle(np.exp(1j * np.radians(lon)).sum(), deg=True)
        middle = (middle - lon[0] + 180) % 360 - 180 + lon[0]
        found[:, 1] -= 360 * np.round((found[:, 1] - middle) / 360)
    return found


def flat(network: xr.DataArray, points: FloatArray) -> FloatArray:
    """Positions on a plane about the stations, on which degrees have become kilometres."""
    centre = tuple(positions(network).mean(axis=0))
    return Plane(axes(network), centre, (), (), 1.0).flat(points)


def length_unit(network: xr.DataArray) -> str:
    return "km" if "lon" in axes(network) else str(network["x"].attrs.get("units", ""))


def located(named: Mapping[str, Place], network: xr.DataArray) -> pd.DataFrame:
    """A row for each named place, which must be no further from the stations than they span."""
    keys, rows = axes(network)[::-1], {}
    wanted = " and ".join(_SPELT.get(key, key) for key in keys)
    stations = flat(network, positions(network))
    for name, where in named.items():
        given = (
            [where.get(key, where.get(_SPELT.get(key, key))) for key in keys]
            if isinstance(where, Mapping)
            else np.ravel(where).tolist()
        )
        row = pd.to_numeric(pd.Series(given, dtype=object), errors="coerce").to_numpy(float)
        if len(row) != len(keys) or not np.isfinite(row).all():
            raise Spde2Error(f"the place {name} is at {where}: give its {wanted}")
        rows[str(name)] = row
        point = flat(network, positions(network, pd.DataFrame([row], columns=keys)))
        away = np.linalg.norm(stations - point, axis=1).min()
        if not away <= (np.linalg.norm(np.ptp(stations, axis=0)) or np.inf):
            raise Spde2Error(f"the place {name} is far from every station: give its {wanted}")
    return pd.DataFrame(list(rows.values()), list(rows), keys, float)


def grid(network: xr.DataArray, places: pd.DataFrame) -> xr.Dataset:
    """Cells that are square on the ground, around the stations and the places."""
    keys, points = axes(network), np.vstack([positions(network), positions(network, places)])
    middle, stretch = (points.min(axis=0) + points.max(axis=0)) / 2, np.ones(len(keys))
    if "lon" in keys:
        stretch[1] = max(np.cos(np.radians(middle[0])), 0.1)
    sides = np.ptp(points, axis=0) * stretch
    longest = sides.max() or 1.0
    sides = np.maximum(sides, _NARROWEST * longest) + 2 * _MARGIN * longest
    most = MOST_CELLS if len(keys) > 1 else MOST_ALONG_A_LINE
    cells = min(max(MAP_VALUES // len(network), FEWEST_CELLS), most)
    counts = np.round(sides * (cells / sides.prod()) ** (1 / len(keys))).astype(int)
    coords = {}
    for key, centre, side, count in zip(keys, middle, sides / stretch, counts, strict=True):
        ends = centre + np.array([-side, side]) / 2
        ends = ends.clip(-90, 90) if key == "lat" else ends
        edges = np.linspace(ends[0], ends[1], count + 1)
        coords[key] = (key, (edges[1:] + edges[:-1]) / 2, network[key].attrs)
    return xr.Dataset(coords=coords)


def mapped_frames(network: xr.DataArray) -> int:
    """How many of the last frames are mapped: all, but for a very long record."""
    return min(len(network), MAP_VALUES // FEWEST_CELLS)


def centres(field: xr.DataArray) -> FloatArray:
    """(cells, d)."""
    meshes = np.meshgrid(*(field[dim].values for dim in field.dims[1:]), indexing="ij")
    return np.column_stack([mesh.ravel() for mesh in meshes])


def far(network: xr.DataArray, field: xr.DataArray) -> tuple[Mask, str]:
    """The cells that are far from every station with readings, and how far that is."""
    points = np.unique(positions(network)[network.count("time").values > 0], axis=0)
    tree = KDTree(flat(network, points))
    spacing = np.quantile(np.asarray(tree.query(tree.data, 2)[0])[:, 1], 0.75, method="higher")
    reach = float(f"{_FAR * spacing:.2g}")
    away = np.asarray(tree.query(flat(network, centres(field)))[0])
    return away > reach, amount(reach, length_unit(network))
