"""Local estimates of the phase speed in bands of frequencies, and the maps that they give."""

import base64
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.ndimage import gaussian_filter, zoom

from spde2.data.grid import FloatArray
from spde2.models.kriging import krige
from spde2.numerics.arrays import Map

BAND = math.log(2) / 3  # the width of a band in log ω: a third of an octave

_NUMBERS = ("omega", "exponent", "exponent_sd", "shared_sd", "power")
_TABLES = ("log_speed", "precision")


@dataclass(frozen=True)
class Band:
    """What the tiles of a coarse grid measured about one frequency."""

    omega: float  # radians a step
    exponent: float  # p = d log k / d log ω: the phase speed over the group speed
    exponent_sd: float
    shared_sd: float  # of the error in log speed that all tiles have in common
    power: float  # of the record in this band, on a scale that all bands share
    widths: tuple[int, ...]  # of a tile, in cells
    log_speed: Map  # (*tiles)
    precision: Map  # (*tiles), and 0 where a tile saw no wave

    def map(self, shape: tuple[int, ...], wraps: tuple[bool, ...]) -> tuple[Map, Map]:
        """Return the mean and variance of log speed on the full grid."""
        kriged = krige(self.log_speed.astype(float), self.precision.astype(float))
        mean, variance = kriged.mean, kriged.sd**2
        modes = ["grid-wrap" if wrap else "nearest" for wrap in wraps]
        for axis, mode in enumerate(modes):
            factors = np.ones(len(shape))
            factors[axis] = shape[axis] / mean.shape[axis]
            mean = zoom(mean, factors, order=3, mode=mode, grid_mode=True)
            variance = zoom(variance, factors, order=1, mode=mode, grid_mode=True)

        def over_tile(values: Map) -> FloatArray:
            # A slope of phase fitted over a width w weights k by a parabola, of variance w²/20.
            return gaussian_filter(values, np.divide(self.widths, math.sqrt(20)), mode=modes)

        # A tile blurs the medium. Tukey's twicing puts back what a second such blur takes away,
        # and the size of that correction stands for the error that is left.
        detail = mean - over_tile(mean)
        return mean + detail, variance + over_tile(detail**2) + self.shared_sd**2

    def to_dict(self) -> dict[str, Any]:
        tables = {name: getattr(self, name).astype("<f4").tobytes() for name in _TABLES}
        return {
            **{name: getattr(self, name) for name in _NUMBERS},
            **{name: base64.b64encode(table).decode() for name, table in tables.items()},
            "widths": list(self.widths),
            "tiles": list(self.log_speed.shape),
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any], ndim: int) -> Self:
        numbers = np.asarray_chkfinite([stored[name] for name in _NUMBERS], float)
        omega, exponent, exponent_sd, shared_sd, power = numbers.tolist()
        log_speed, precision = (
            np.asarray_chkfinite(np.frombuffer(table, "<f4").reshape(stored["tiles"]))
            for table in (base64.b64decode(stored[name]) for name in _TABLES)
        )
        widths = tuple(int(width) for width in stored["widths"])
        fits = len(widths) == log_speed.ndim == precision.ndim == ndim and min(widths) > 0
        if not (fits and min(omega, exponent_sd) > 0 and precision.min() >= 0 and precision.any()):
            raise ValueError("a band of its phase speeds is not a table over tiles")
        return cls(omega, exponent, exponent_sd, shared_sd, power, widths, log_speed, precision)


@dataclass(frozen=True)
class PhaseMaps:
    """The phase speed over space and frequency, in mean cells and time steps."""

    shape: tuple[int, ...]
    wraps: tuple[bool, ...]
    bands: tuple[Band, ...]  # those that show a wave, by rising frequency

    @property
    def span(self) -> tuple[float, float] | None:
        """The lowest and highest ω with a map, if any has one. Some between them may have none."""
        if not self.bands:
            return None
        low, high = self.bands[0].omega * math.exp(-BAND), self.bands[-1].omega * math.exp(BAND)
        return low, min(high, math.pi)

    @property
    def strongest(self) -> float | None:
        """The ω of the band with the greatest product of power and precision, if there is one."""
        if not self.bands:
            return None
        return max(self.bands, key=lambda band: band.power * float(band.precision.sum())).omega

    def at(self, omega: float) -> tuple[FloatArray, FloatArray] | None:
        """Return the speed and its standard deviation, or None if no wave has this frequency.

        The bands on either side are carried to ω by their dispersion, and mixed by their
        nearness and precision.
        """
        if not 0 < omega <= math.pi:
            return None
        near = [band for band in self.bands if abs(math.log(omega / band.omega)) < BAND]
        if not near:
            return None
        maps = np.array([band.map(self.shape, self.wraps) for band in near])
        detuning, own, sd = np.reshape(
            np.transpose([(math.log(omega / b.omega), b.exponent, b.exponent_sd) for b in near]),
            (3, -1, *[1] * len(self.shape)),
        )
        # log c changes by (1 − p) Δlog ω. A band that disagrees about p is trusted less far.
        exponent, precision = np.average(own, weights=sd**-2, returned=True)
        means = maps[:, 0] + (1 - exponent) * detuning
        variances = maps[:, 1] + (1 / precision + (own - exponent) ** 2) * detuning**2
        weights = (BAND - np.abs(detuning)) / variances
        weights /= weights.sum(axis=0)
        mean = np.sum(weights * means, axis=0)
        variance = np.sum(weights * (variances + (means - mean) ** 2), axis=0)
        return np.exp(mean), np.exp(mean) * np.sqrt(variance)

    def to_dict(self) -> dict[str, Any]:
        bands = [band.to_dict() for band in self.bands]
        return {"shape": list(self.shape), "wraps": list(map(bool, self.wraps)), "bands": bands}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        try:
            shape, wraps = tuple(map(int, stored["shape"])), tuple(map(bool, stored["wraps"]))
            bands = tuple(Band.from_dict(band, len(shape)) for band in stored["bands"])
        except (KeyError, TypeError, OverflowError) as error:
            raise ValueError(f"its phase speeds are incomplete ({error})") from error
        if len(shape) not in (1, 2) or len(wraps) != len(shape) or min(shape) < 1:
            raise ValueError("its phase speeds are not on a grid of one or two axes")
        return cls(shape, wraps, bands)
