"""The day's, the week's and the year's cycles, and how far each station's differ from the rest.

A valley's day is not a hilltop's. Such a difference is a line in the spectrum, which no stationary
field can stand for, so it is estimated first and then taken as known.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from spde2.data import georef
from spde2.data.grid import FloatArray, time_values
from spde2.errors import Spde2Error

_DAY, _YEAR = 86400.0, 365.2425 * 86400.0
PERIODS = {
    "half_daily_cycle": _DAY / 2,
    "daily_cycle": _DAY,
    "weekly_cycle": 7 * _DAY,
    "half_yearly_cycle": _YEAR / 2,
    "yearly_cycle": _YEAR,
}
_LAGS = {"cos": 0.0, "sin": np.pi / 2}
TERMS = {f"{name}_{wave}": (name, lag) for name in PERIODS for wave, lag in _LAGS.items()}
_STANDS_OUT = 2.0  # a line's power over that beside it


def terms_of(cycle: str) -> list[str]:
    return [term for term, (name, _) in TERMS.items() if name == cycle]


def resolved(stations: xr.DataArray, step: float) -> list[str]:
    """The terms of each cycle that has three frames or more, and that the record spans twice."""
    seconds = georef.seconds_per_time_unit(stations) or np.inf
    shortest, longest = 3 * step * seconds, (np.ptp(time_values(stations)) + step) * seconds / 2
    return [term for term, (name, _) in TERMS.items() if shortest <= PERIODS[name] <= longest]


def phase(term: str, time: xr.DataArray) -> tuple[FloatArray, float]:
    """The angle of which a term is the cosine, as (frames, 1), and its growth in a unit of time."""
    name, lag = TERMS[term]
    if (seconds := georef.seconds_per_time_unit(time)) is None:
        raise Spde2Error(f"{name} needs times in hours or the like, or dates: add them")
    turning = 2 * np.pi * seconds / PERIODS[name]
    return turning * time_values(time)[:, None] - lag, turning


def summed(amplitudes: Mapping[str, FloatArray], time: xr.DataArray, count: int) -> FloatArray:
    """(2, frames, places): the terms times their amplitudes at `count` places, and the rate."""
    total = np.zeros((2, len(time), count))
    for term, amplitude in amplitudes.items():
        angle, turning = phase(term, time)
        total += np.array([np.cos(angle), -turning * np.sin(angle)]) * amplitude
    return total


def own_amplitudes(
    names: Sequence[str], values: FloatArray, time: xr.DataArray
) -> dict[str, FloatArray]:
    """For each of these terms whose cycle differs between the stations, each one's difference.

    The weather has power at a cycle's frequency too, as much as at those beside it. The amplitudes
    are shrunk by that, as James and Stein's estimate is.
    """
    apart, found = values, dict[str, FloatArray]()
    for axis in (0, 1, 0, 1):
        apart = apart - np.nanmean(apart, axis=axis, keepdims=True)
    counts = np.isfinite(apart).sum(axis=0)
    for cycle in dict.fromkeys(TERMS[name][0] for name in names if name in TERMS):
        angle = phase(terms_of(cycle)[0], time)[0][:, 0]
        nudges = 2 * np.pi / np.ptp(angle) * np.array([0, -2, -1, 1, 2])
        line, *beside = (_harmonic(apart, angle * (1 + each)) for each in nudges[nudges > -0.75])
        power, noise = (np.mean(np.square(each) * counts) for each in (line, beside))
        if power > _STANDS_OUT * noise:
            signal = (power - noise) * counts / counts.mean()
            found |= zip(terms_of(cycle), line * signal / (signal + noise), strict=True)
    return found


def _harmonic(values: FloatArray, angle: FloatArray) -> FloatArray:
    """(2, stations): least squares on the cosine and the sine, shrunk if phases are missing."""
    design, seen = np.array([np.cos(angle), np.sin(angle), 1 + 0 * angle]), np.isfinite(values)
    gram = np.einsum("it,jt,ts->sij", design, design, seen * 1.0, optimize=True)
    moments = (design @ np.where(seen, values, 0)).T[..., None]
    return np.linalg.solve(gram + 0.1 * np.eye(3), moments)[:, :2, 0].T
