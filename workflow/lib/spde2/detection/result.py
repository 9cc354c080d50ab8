"""What a detector reports, and how that compares with a known truth."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from spde2.data.units import inherited

FORMAT_VERSION = 1

Innovation = tuple[np.ndarray, np.ndarray | float, float]  # values, standard deviation, time


@dataclass(frozen=True)
class Source:
    """One place where the field departs from the model."""

    location: dict[str, float]  # {space dimension: coordinate}
    frame: int  # where its alarm was raised
    time: float | str  # of that frame: a number, or ISO 8601 for dates
    score: float  # the detector's statistic here, at its highest
    onset: int | None = None  # the first frame that seems to show it
    strength: float | None = None  # peak of observed − predicted, in the cube's units, signed
    size: float | None = None  # standard deviation of the best Gaussian, in pixels
    longitude: float | None = None
    latitude: float | None = None


@dataclass(frozen=True, kw_only=True)
class WeighedSource(Source):
    """With all that is put out there in a unit of time, as `Fit.sources` gives it."""

    total: float
    total_sd: float
    total_units: str
    total_before: float  # up to 12 frames before the alarm


@dataclass(frozen=True)
class Detection:
    """The outcome of watching a cube from frame `start` on."""

    method: str
    start: int
    statistic: xr.DataArray  # over the cube's time; NaN where it is not defined
    threshold: float
    sources: list[Source]  # strongest first, placed with the help of the frames after the alarm
    alarms: list[Source]  # in order of time, each as it was known when it was raised
    settings: dict[str, Any] = field(default_factory=dict)
    maps: xr.Dataset | None = None

    @property
    def exceedances(self) -> np.ndarray:
        """Every watched frame whose statistic is over the threshold."""
        return self.start + np.flatnonzero(self.statistic.values[self.start :] > self.threshold)

    @property
    def alarm(self) -> int | None:
        """The first frame to raise an alarm."""
        return self.alarms[0].frame if self.alarms else None

    @property
    def onset(self) -> int | None:
        """The estimated first frame of the change that raised the first alarm."""
        return self.alarms[0].onset if self.alarms else None

    @property
    def locations(self) -> list[dict[str, float]]:
        """Each source's place, strongest first."""
        return [source.location for source in self.sources]

    def to_dict(self) -> dict[str, Any]:
        """Everything but the arrays, ready for JSON."""
        return {
            "format_version": FORMAT_VERSION,
            "method": self.method,
            "start": self.start,
            "threshold": self.threshold,
            "alarm": self.alarm,
            "onset": self.onset,
            "locations": self.locations,
            "sources": [asdict(source) for source in self.sources],
            "alarms": [asdict(alarm) for alarm in self.alarms],
            "settings": self.settings,
            "synthetic": self.statistic.attrs.get("synthetic") == "true",
        }

    def score(self, change: int, truth: Sequence[Mapping[str, float]] = ()) -> dict[str, Any]:
        """Compare with a change known to start at the time of frame `change`, at places `truth`.

        `delay` counts to the first frame from `change` on that is over the threshold, and
        `false_alarms` the watched frames before it that are. `location_errors` holds the distance
        from each true place to the nearest source found.
        """
        over = self.exceedances
        after = over[over >= change]
        return {
            "delay": int(after[0] - change) if after.size else None,
            "false_alarms": int((over < change).sum()),
            "location_errors": [
                min((_distance(place, found) for found in self.locations), default=None)
                for place in truth
            ],
        }


def time_label(cube: xr.DataArray, frame: int) -> float | str:
    """A frame's time for JSON: ISO 8601 for a date, seconds for a duration, else the number."""
    value = cube[cube.dims[0]].values[frame]
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="ms", timezone="UTC")).replace(".000Z", "Z")
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "s"))
    return value.isoformat() if hasattr(value, "isoformat") else float(value)


def over_time(cube: xr.DataArray, values: Sequence[float], long_name: str) -> xr.DataArray:
    """One number a frame, on the cube's time axis."""
    time = cube.dims[0]
    attrs = {"long_name": long_name, **inherited(cube)}
    return xr.DataArray(
        np.asarray(values, float), {time: cube[time].variable}, (time,), attrs=attrs
    )


def _distance(a: Mapping[str, float], b: Mapping[str, float]) -> float:
    return float(np.linalg.norm([a[dim] - b[dim] for dim in a]))
