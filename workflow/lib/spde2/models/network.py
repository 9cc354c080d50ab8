"""What a network of stations adds to a model. On the fit's `Scale`, station i reads

    zᵢ(t) = mean + bᵀXᵢ(t) + aᵢ [x + local + slow](sᵢ, t) + lasting(sᵢ) + ownᵢ(t) + noiseᵢ(t).

x is the model's field on the Fourier modes of a `Lattice`, and aᵢ the station's gain. The three
`LAYERS` have the correlation exp(−distance/range). `local` stands for all finer scales, and moves
as one mode of the model's equation does; so does `slow`, overdamped; `lasting` never changes. The
station's own part is a nugget in each: its site's fluctuation, its slow error and its offset. Where
stations have an elevation, the layers that change have a slope with it too: their covariance is
multiplied by  1 + elevation_share · hᵢhⱼ,  with h the standardised elevation.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from spde2.data.grid import FloatArray
from spde2.models.modes import Modes
from spde2.models.parameters import Parameter
from spde2.models.scale import Scale

_VARIANCE, _RANGE = (1e-8, 1e2), (1e-2, 1e3)
_SLOW = 8.0  # steps: what changes faster is left to the field and the local layer
PARAMETERS = (
    Parameter("local_variance", field=2, limits=_VARIANCE),
    Parameter("local_range", length=1, limits=_RANGE),
    Parameter("local_time", time=1, limits=(0.1, 1e4)),
    Parameter("site_variance", field=2, limits=_VARIANCE),
    Parameter("slow_variance", field=2, limits=_VARIANCE),
    Parameter("slow_range", length=1, limits=_RANGE),
    Parameter("slow_time", time=1, limits=(_SLOW, 1e5)),
    Parameter("error_variance", field=2, limits=_VARIANCE),
    Parameter("lasting_variance", field=2, limits=_VARIANCE),
    Parameter("lasting_range", length=1, limits=_RANGE),
    Parameter("offset_variance", field=2, limits=_VARIANCE),
    Parameter("elevation_share", limits=(1e-6, 1e2)),
)
LOCAL_DAMPING = Parameter("local_damping", time=-1, limits=(1e-3, 50.0))
# Each layer, and the variance of its nugget.
LAYERS = {"local": "site_variance", "slow": "error_variance", "lasting": "offset_variance"}
MOVING = ("local", "slow")
# What each station has of its own: its gain, and a factor on the variance of its noise.
TRAITS = ("gain", "noise")


@dataclass(frozen=True)
class Plane:
    """Where positions are laid out, as (y, x) or (x,), in a window with a margin around it.

    Longitudes and latitudes become kilometres north and east, at their true distance and
    bearing from `centre`.
    """

    axes: tuple[str, ...]  # the positions' coordinates: (lat, lon), (y, x) or (x,)
    centre: tuple[float, ...]  # in those coordinates
    middle: tuple[float, ...]  # of the window, on the plane
    extent: tuple[float, ...]
    cell: float  # the usual distance between stations, in which lengths are counted

    def flat(self, positions: FloatArray) -> FloatArray:
        """(places, d) on the plane, from the same in the coordinates `axes`."""
        if self.axes[0] != "lat":
            return positions - self.centre
        import pyproj

        lat, lon = (np.full(len(positions), each) for each in self.centre)
        bearing, _, metres = pyproj.Geod(ellps="WGS84").inv(lon, lat, *positions.T[::-1].tolist())
        turn = np.radians(bearing)
        return np.column_stack([np.cos(turn), np.sin(turn)]) * np.reshape(metres, (-1, 1)) / 1e3

    def cells(self, positions: FloatArray) -> FloatArray:
        """(places, d), in cells from the window's middle."""
        return (self.flat(positions) - self.middle) / self.cell


@dataclass(frozen=True)
class Lattice:
    """The longest waves of a torus that holds the window and a margin. Lengths are in cells."""

    window: tuple[float, ...]
    margin: float
    highest: float  # |ω|

    @classmethod
    def of(cls, plane: Plane, count: int, margin: float) -> "Lattice":
        """With about `count` real modes, and a margin of this share of the window's length."""
        window = np.divide(plane.extent, plane.cell)
        periods = window + margin * window.max()
        ball = 2.0 if len(window) == 1 else np.pi
        highest = 2 * np.pi * (count / ball / periods.prod()) ** (1 / len(window))
        return cls(tuple(window.tolist()), float(margin * window.max()), float(highest))

    @property
    def periods(self) -> FloatArray:
        return np.add(self.window, self.margin)

    @property
    def modes(self) -> Modes:
        """One of each pair ±ω. A mode's `weight` is its share in the variance at a point."""
        most = (self.highest * self.periods / (2 * np.pi)).astype(int)
        index = np.indices(2 * most + 1).reshape(len(most), -1) - most[:, None]
        omega = 2 * np.pi * index[:, index.shape[1] // 2 :] / self.periods[:, None]
        omega = omega[:, np.linalg.norm(omega, axis=0) <= self.highest]
        weight = np.where(omega.any(axis=0), 2.0, 1.0) / self.periods.prod()
        return Modes(omega, omega**2, weight, np.ones(len(weight)), (1.0,) * len(most))

    def reach(self, places: FloatArray) -> FloatArray:
        """1 in the window, and 0 by where the torus would bring its far side round."""
        beyond = np.maximum(np.abs(places) - np.divide(self.window, 2), 0)
        return np.exp(-((np.linalg.norm(beyond, axis=1) / (self.margin / 2)) ** 4))


@dataclass(frozen=True)
class Network:
    """What a fit to stations holds beside its parameters."""

    plane: Plane
    lattice: Lattice
    scale: Scale
    labels: list[str]  # of the stations that had values
    positions: list[list[float]]
    # Each station's `TRAITS`, and how far any cycle's terms differ there from the network's.
    traits: dict[str, list[float]]
    variograms: dict[str, list[float]]  # of those that are kriged: a range in cells, and a nugget
    elevation: tuple[float, ...]  # its mean and standard deviation; empty if it is not used
    usual: dict[str, list[float]]  # each covariate's mean and variance

    def heights(self, elevations: FloatArray) -> FloatArray:
        """Standardised; NaN where unknown."""
        return (
            (elevations - self.elevation[0]) / self.elevation[1]
            if self.elevation
            else elevations * np.nan
        )

    def to_dict(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: plain(each) for key, each in value.items()}
            return list(value) if isinstance(value, tuple) else value

        return dict(plain(asdict(self)))

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Network":
        def tupled(entries: dict[str, Any]) -> dict[str, Any]:
            return {k: tuple(v) if isinstance(v, list) else v for k, v in entries.items()}

        def lists(entries: dict[str, Any], size: int) -> dict[str, list[float]]:
            return {key: np.array(v, float).reshape(size).tolist() for key, v in entries.items()}

        plane, count = Plane(**tupled(stored["plane"])), len(stored["labels"])
        traits = {key: stored["traits"][key] for key in (*TRAITS, *stored["variograms"])}
        return cls(
            plane,
            Lattice(**tupled(stored["lattice"])),
            Scale(**stored["scale"]),
            list(map(str, stored["labels"])),
            np.array(stored["positions"], float).reshape(count, len(plane.axes)).tolist(),
            lists(traits, count),
            lists({key: stored["variograms"][key] for key in traits if key != "noise"}, 2),
            tuple(map(float, stored["elevation"])),
            lists(stored["usual"], 2),
        )
