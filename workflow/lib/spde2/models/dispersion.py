"""The strongest branch's dispersion curve, as a fit of the wave model holds it."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from spde2.data.grid import FloatArray
from spde2.data.units import unit_product
from spde2.errors import Spde2Error

# How far a branch's slope may bend across a gap. Its square is the slack on the wavenumber itself.
_BEND = 0.2
_ROWS = 40  # at most, in a table of the curves


@dataclass(frozen=True)
class Ridge:
    """A row for each band of frequencies that shows a wave, in the cube's units.

    Within a band the wave is  exp(i(kr − ωt) − αr)  along its way r, with k linear in ω.
    """

    band: FloatArray  # (n, 3): the lowest ω that the row stands for, its own, and the highest
    wavenumber: FloatArray  # (n, 2): k and its standard deviation
    slowness: FloatArray  # (n, 2): dk/dω, likewise
    attenuation: FloatArray  # (n, 2): α
    power: FloatArray  # (n,): the record's in the band, over that in its strongest

    def curves(self, frequencies: ArrayLike, length: str, time: str) -> xr.Dataset:
        """The speeds ω/k and dω/dk, and the damping γ = 2α·dω/dk."""
        wanted = _checked(frequencies)
        omega = 2 * np.pi * wanted
        low, middle, high = _with_blank(self.band, 3).T
        row = np.minimum(np.searchsorted(high[:-1], omega), len(high) - 1)
        row = np.where(omega >= low[row], row, -1)
        (k, k_sd), (slope, slope_sd), (alpha, alpha_sd) = (
            _with_blank(pairs, 2)[row].T
            for pairs in (self.wavenumber, self.slowness, self.attenuation)
        )
        off = omega - middle[row]
        k, k_sd = k + slope * off, np.hypot(k_sd, slope_sd * off)
        speed, rate = unit_product((length, 1), (time, -1)), unit_product((time, -1))
        damping_sd = 2 * np.hypot(alpha_sd, alpha * slope_sd / slope) / slope
        variables = {}
        for name, value, sd, unit in (
            ("phase_speed", omega / k, omega * k_sd / k**2, speed),
            ("group_speed", 1 / slope, slope_sd / slope**2, speed),
            ("damping", 2 * alpha / slope, damping_sd, rate),
        ):
            words = name.replace("_", " ")
            variables[name] = ("frequency", value, {"long_name": words, "units": unit})
            spread = {"long_name": f"standard deviation of the {words}", "units": unit}
            variables[f"{name}_sd"] = ("frequency", sd, spread)
        branch = np.append(self.branches, np.nan)[row]
        variables["branch"] = ("frequency", branch, {"long_name": "number of the branch"})
        return xr.Dataset(variables, {"frequency": ("frequency", wanted, {"units": rate})})

    @property
    def branches(self) -> NDArray[np.intp]:
        """Each row's branch, counted from 1 in the order of frequency.

        A row continues the branch whose last row foretells its wavenumber best, if the miss is
        within three standard deviations and the change of slope that `_BEND` allows.
        """
        omega = self.band.reshape(-1, 3)[:, 1]
        (k, k_sd), (slope, slope_sd) = (
            a.reshape(-1, 2).T for a in (self.wavenumber, self.slowness)
        )
        found, ends = np.zeros(len(omega), np.intp), list[int]()
        for row in range(len(omega)):
            span = omega[row] - omega[ends]
            miss = np.abs(k[row] - k[ends] - span * (slope[row] + slope[ends]) / 2)
            variance = k_sd[row] ** 2 + k_sd[ends] ** 2
            variance += span**2 * (slope_sd[row] ** 2 + slope_sd[ends] ** 2) / 4
            allowed = 3 * np.sqrt(variance) + _BEND * (span * slope[row] + _BEND * k[row])
            if (miss < allowed).any():
                branch = int(np.argmin(miss / allowed))
                ends[branch] = row
            else:
                branch = len(ends)
                ends.append(row)
            found[row] = branch + 1
        return found

    @property
    def round_frequencies(self) -> FloatArray:
        """The multiples of a round step, of which some tens lie in the rows' bands."""
        if not len(self.power):
            return np.zeros(0)
        low, _, high = self.band.T / (2 * np.pi)
        wanted = np.sum(high - low) / _ROWS
        decade = 10 ** np.floor(np.log10(wanted))
        step = min(n * decade for n in (1, 2, 5, 10) if n * decade >= wanted)
        return np.array([float(f"{n * step:.12g}") for n in range(1, int(high[-1] / step) + 1)])

    @property
    def frequencies(self) -> FloatArray:
        """The frequency of each row, in cycles per unit of time."""
        return self.band.reshape(-1, 3)[:, 1] / (2 * np.pi)


def _with_blank(rows: FloatArray, width: int) -> FloatArray:
    return np.vstack([rows.reshape(-1, width), np.full(width, np.nan)])


def _checked(frequencies: ArrayLike) -> FloatArray:
    try:
        wanted = np.atleast_1d(np.asarray(frequencies, float))
    except (TypeError, ValueError):
        wanted = np.array([np.nan])
    if wanted.ndim != 1 or not np.all(np.isfinite(wanted) & (wanted >= 0)):
        raise Spde2Error("give the frequencies as a list of numbers, none of them below zero")
    return wanted
