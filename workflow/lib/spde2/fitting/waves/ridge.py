"""The strongest ridge of a record's frequency–wavenumber spectrum, band by band.

The model's branches are smoothed over wavenumbers, which suits a filter but would pass for damping.
So the ridge is measured at the record's own resolution, by a slant stack: along the way of the
strongest beam, the line k(ω) that gathers the most power in the band.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy  # which loads `signal`, a slow import, only when it is used
import scipy.fft
from scipy.ndimage import uniform_filter1d
from scipy.special import gammaincc

from spde2.data.grid import FloatArray
from spde2.filters.waves.tuning import TUNING
from spde2.models.dispersion import Ridge
from spde2.numerics.arrays import Field, Indices, Power, Spectrum

_LEAST_BINS = 3  # on each side of a band's centre
_GROUPS = 15  # of neighbouring frequencies in a band, at most, whose scatter gives the errors
_FINE = 8  # wavenumbers tried in each cell of resolution
_MOST_TRIED = 257  # wavenumbers, and slopes
_CHANCE = 1e-3  # that noise shows a wave in a band
_RANGE = 1e-6  # of power, below which a band holds only what leaks from the strongest
_RING_RANGE = 1e-3  # likewise, for the coarser test of a ring


@dataclass(frozen=True)
class Beam:
    """The strongest wave in a band, in the cube's units. Each pair is a value and its error."""

    frequency: float  # ω
    way: FloatArray  # (d,): a unit vector
    wavenumber: tuple[float, float]
    slowness: tuple[float, float]
    attenuation: tuple[float, float]
    travels: bool  # and is not plainly aliased


class Record:
    """A complete record on even steps, by frequency."""

    def __init__(self, values: Field, spacing: tuple[float, ...], step: float) -> None:
        self.shape, self.spacing = values.shape[1:], np.abs(spacing)
        taper = scipy.signal.windows.tukey(len(values) + 2, 0.1)[1:-1]
        tapered = taper[:, None] * (values - values.mean(axis=0)).reshape(len(values), -1)
        # Conjugated, so that a wave is exp(ikx) along its way.
        self.spectra: Spectrum = scipy.fft.rfft(tapered, axis=0).conj()
        self.bin = 2 * np.pi / (len(values) * step)
        squares = np.abs(self.spectra) ** 2
        self.power: Power = squares.mean(axis=1)
        # With its loud channels turned down, the whole aperture resolves the wavenumber.
        level = uniform_filter1d(squares, 4 * _LEAST_BINS + 1, axis=0, mode="nearest")
        self.even = self.spectra / np.sqrt(np.maximum(level, 1e-12 * self.power.max()))
        # A burst's spectrum is smooth: this many neighbouring frequencies tell the same.
        energy = uniform_filter1d(np.square(tapered), len(values) // 16 + 1, axis=0)
        peaked = np.sum(energy**2, axis=0) / np.maximum(energy.sum(axis=0) ** 2, 1e-300)
        self.alike = max(1.0, len(values) * float(np.median(peaked)))
        cells = np.indices(self.shape).reshape(len(self.shape), -1)
        self.places: FloatArray = self.spacing[:, None] * cells

    def centres(self) -> list[int]:
        """The bins at which bands are set, about three to a half-width."""
        found = [_LEAST_BINS]
        while (following := found[-1] + _half_width(found[-1]) // 3) < len(self.power) - 2:
            found.append(following)
        return found

    def beam(self, centre: int) -> Beam | None:
        """The band's strongest wave; None if it is all noise, or longer than two windows."""
        half = _half_width(centre)
        bins = np.arange(max(centre - half, 1), min(centre + half + 1, len(self.power)))
        if len(bins) < 5 or self.power[bins].mean() < _RANGE * self.power.max():
            return None
        even = self.even[bins] / np.linalg.norm(self.even[bins], axis=1, keepdims=True)
        weights = np.cos(0.5 * np.pi * (bins - centre) / (half + 1)) ** 2
        # A faint frequency beside a strong one holds the strong one's leakage.
        weights *= np.minimum(self.power[bins] / self.power[bins].mean(), 1)
        vector = self._peak(even, weights)
        guess = float(np.linalg.norm(vector))
        if guess == 0:
            return None
        line = _Line(self.places, vector, self.spacing)
        if line.length < 4:
            return None
        starts = np.unique(np.linspace(0, len(bins), _GROUPS, endpoint=False).astype(int))
        weight = np.add.reduceat(weights, starts)
        offsets = np.add.reduceat(weights * (bins - centre), starts) / weight * self.bin
        beams = np.abs(scipy.fft.fft(line.sums(even), _FINE * line.length)) ** 2
        beams = np.add.reduceat(weights[:, None] * beams, starts)
        omega, fine = centre * self.bin, 2 * np.pi / (_FINE * line.length * line.cell)
        steepest = 3 * (guess + np.pi / line.cell) / omega
        peaks, gathered = _slant_stack(beams, offsets * steepest / fine)

        count = max(1.0, weights.sum() ** 2 / np.sum(weights**2) / self.alike)
        trials = even.shape[1] * line.length
        if trials * gammaincc(count, count * gathered / weights.sum()) > _CHANCE:
            return None
        repeats = max(1.0, self.alike * len(starts) / len(bins))
        (shift, slope), (k_sd, slope_sd) = _regression(offsets, fine * peaks, weight, repeats)
        k = guess + shift
        if k < np.pi / (line.length * line.cell):
            return None
        turning = np.outer(shift + slope * (bins - centre) * self.bin, line.distances)
        envelopes = line.sums(self.spectra[bins]) * np.exp(-1j * turning)
        alpha, alpha_sd = line.attenuation(envelopes, weights, starts)
        # A record tells no damping finer than the inverse of its duration.
        alpha_sd = math.hypot(alpha_sd * math.sqrt(repeats), slope * self.bin / (2 * np.pi))
        # A wave too short for the grid seems to run against its energy, or far ahead of it. What
        # leaks from another band has the same wavenumber at every frequency.
        travels = max(2 * slope_sd, k / omega / 3) < slope < (k + 1.5 * np.pi / line.cell) / omega
        travels &= np.all(np.abs(k * line.way) * self.spacing < np.pi)
        pairs = (k, k_sd), (slope, slope_sd), (alpha, alpha_sd)
        return Beam(omega, line.way, *pairs, bool(travels))

    def ring(self, centre: int) -> Beam | None:
        """For waves that run every way, as from a blow in mid-line: the |k| with the most power.

        Their damping shows only in that peak's width.
        """
        half = _half_width(centre)
        bins = np.arange(max(centre - half, 1), min(centre + half + 1, len(self.power)))
        if len(bins) < 5 or self.power[bins].mean() < _RING_RANGE * self.power.max():
            return None
        starts = np.unique(np.linspace(0, len(bins), _GROUPS, endpoint=False).astype(int))
        weights = np.minimum(self.power[bins] / self.power[bins].mean(), 1)
        weight = np.add.reduceat(weights, starts)
        offsets = np.add.reduceat(weights * (bins - centre), starts) / weight * self.bin
        step, cell, rings = self._rings
        rows = np.add.reduceat(weights[:, None] * rings[bins], starts)
        whole, omega = rows.sum(axis=0), centre * self.bin
        top = int(np.argmax(whole))
        if (
            top * step < cell
            or top == len(whole) - 1
            or whole[top] < TUNING.ring_contrast * np.median(whole)
        ):
            return None
        near = slice(max(top // 2, 1), min(3 * top // 2 + 2, len(whole) - 1))
        peaks = near.start + np.argmax(rows[:, near], axis=1)
        before, at, after = (rows[np.arange(len(rows)), peaks + by] for by in (-1, 0, 1))
        bend = np.minimum(before - 2 * at + after, -1e-300)
        places = step * (peaks + np.clip(0.5 * (before - after) / bend, -1, 1))
        repeats = max(1.0, self.alike * len(starts) / len(bins))
        (k, slope), (k_sd, slope_sd) = _regression(offsets, places, weight, repeats)
        width = step * np.median(np.sum(rows[:, near] > at[:, None] / 2, axis=1)) / 2
        alpha = math.sqrt(max(width**2 - (cell / 2) ** 2, 0))
        travels = max(2 * slope_sd, k / omega / 3) < slope < 3 * k / omega
        pairs = (k, math.hypot(k_sd, cell / 8)), (slope, slope_sd), (alpha, max(width, cell / 2))
        return Beam(omega, np.zeros(len(self.shape)), *pairs, True) if travels and k > 0 else None

    @cached_property
    def _rings(self) -> tuple[float, float, Power]:
        """The step of |k|, the window's resolution, and the mean power by frequency and |k|."""
        fine = _FINE if len(self.shape) == 1 else 2
        padded = [fine * n if n > 1 else 1 for n in self.shape]
        cell = 2 * np.pi / float(np.max(self.spacing * self.shape))
        axes = map(scipy.fft.fftfreq, padded, self.spacing / (2 * np.pi))
        radius = np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0).ravel()
        ring = np.rint(radius * fine / cell).astype(int)
        last = int(np.pi / self.spacing.min() * fine / cell)
        counts, rows = np.maximum(np.bincount(ring), 1), []
        for spectrum in self.even.astype(np.complex64):
            power = np.abs(scipy.fft.fftn(spectrum.reshape(self.shape), padded)).ravel() ** 2
            rows.append((np.bincount(ring, power / (power.sum() + 1e-30)) / counts)[:last])
        return cell / fine, cell, np.array(rows)

    def ridge(self) -> Ridge:
        centres = np.array(self.centres())
        edges = self.bin * np.convolve(np.pad(centres, 1, "edge"), [0.5, 0.5], "valid")
        beams = list(self._unaliased(map(self.beam, centres)))
        if sum(beam is not None for beam in beams) < _LEAST_BINS and max(self.shape) > 4:
            beams = [beam or self.ring(int(at)) for beam, at in zip(beams, centres, strict=True)]
        rows = np.flatnonzero([beam is not None for beam in beams])
        found = [beam for beam in beams if beam is not None]
        power = uniform_filter1d(self.power, _LEAST_BINS)
        return Ridge(
            np.column_stack([edges[rows], self.bin * centres[rows], edges[rows + 1]]),
            np.array([beam.wavenumber for beam in found]),
            np.array([beam.slowness for beam in found]),
            np.array([beam.attenuation for beam in found]),
            power[centres[rows]] / power.max(),
        )

    def _unaliased(self, beams: Iterable[Beam | None]) -> Iterable[Beam | None]:
        """Keep the beams that travel, unless they carry on a ridge past the grid's limit."""
        last, folded = None, False
        for beam in beams:
            if beam is not None and last is not None:
                gained = abs(last.slowness[0]) * (beam.frequency - last.frequency)
                moved = (
                    beam.wavenumber[0] * beam.way - last.wavenumber[0] * last.way
                ) * self.spacing
                slack = 2 * gained * self.spacing + 4 * np.pi / np.array(self.shape)
                joined = np.all(np.abs(np.angle(np.exp(1j * moved))) < slack)
                folded = bool(joined and (folded or (last.travels and np.abs(moved).max() > np.pi)))
            last = beam or last
            yield beam if beam is not None and beam.travels and not folded else None

    def _peak(self, spectra: Spectrum, weights: FloatArray) -> FloatArray:
        """The wavevector with the most power."""
        padded = [(4 if len(self.shape) == 1 else 2) * n if n > 1 else 1 for n in self.shape]
        total = np.zeros(padded)
        for weight, spectrum in zip(weights, spectra.astype(np.complex64), strict=True):
            total += weight * np.abs(scipy.fft.fftn(spectrum.reshape(self.shape), padded)) ** 2
        index = np.unravel_index(np.argmax(total), padded)
        cycles = [scipy.fft.fftfreq(n)[i] for n, i in zip(padded, index, strict=True)]
        return 2 * np.pi * np.array(cycles) / self.spacing


class _Line:
    """The window seen along a wavevector: its cells, gathered by their distance along it."""

    def __init__(self, places: FloatArray, vector: FloatArray, spacing: FloatArray) -> None:
        self.way = vector / np.linalg.norm(vector)
        self.cell = float(np.linalg.norm(self.way * spacing))
        distance = self.way @ places
        index = np.rint((distance - distance.min()) / self.cell).astype(int)
        self._order = np.argsort(index, kind="stable")
        self._carrier = np.exp(-1j * vector @ places)[self._order]
        _, self._starts, self._counts = np.unique(
            index[self._order], return_index=True, return_counts=True
        )
        self.length = len(self._counts)
        self.distances = self.cell * np.arange(self.length)

    def sums(self, spectra: Spectrum) -> Spectrum:
        """(frequencies, distances): sums across the way, with the wavevector's turning undone."""
        return np.add.reduceat(spectra[:, self._order] * self._carrier, self._starts, axis=1)

    def attenuation(
        self, sums: Spectrum, weights: FloatArray, starts: Indices
    ) -> tuple[float, float]:
        """α and its jackknife error. The wave at r + ℓ, regressed on that at r, falls as exp(−αℓ).

        That holds for a pulse that fades as it goes, and for waves that are forced everywhere.
        """
        wide = self._counts >= self._counts.max() / 2
        means = (sums / self._counts)[:, wide]
        lags = np.arange(1, max(3, means.shape[1] // 2))
        squares = np.abs(scipy.fft.fft(means, 2 * means.shape[1] + 2)) ** 2
        shared = scipy.fft.ifft(squares)[:, lags]
        upstream = np.cumsum(np.abs(means) ** 2, axis=1)[:, np.maximum(-1 - lags, -wide.sum())]
        shared, upstream = (
            np.add.reduceat(weights[:, None] * a, starts) for a in (shared, upstream)
        )
        whole = np.abs(shared.sum(axis=0)) / upstream.sum(axis=0)
        # Beyond one e-folding, little but noise is left.
        kept = max(2, int(np.sum(np.minimum.accumulate(whole) > whole[0] / np.e)))
        others = np.abs(shared.sum(axis=0) - shared) / (upstream.sum(axis=0) - upstream)
        logs = np.log(np.maximum(np.vstack([whole, others])[:, :kept], 1e-300))
        slopes = -np.polyfit(self.cell * lags[:kept], logs.T, 1)[0]
        return float(slopes[0]), float(slopes[1:].std() * math.sqrt(len(starts) - 1))


def _half_width(centre: int) -> int:
    return max(_LEAST_BINS, round(TUNING.band * centre))


def _slant_stack(beams: Power, reach: FloatArray) -> tuple[FloatArray, float]:
    """Each row's peak beside the line that gathers the most, in columns, and what it gathers.

    The steepest line that is tried moves by `reach` columns from the middle to each row.
    """
    rows, size = np.arange(len(beams))[:, None], beams.shape[1]
    widest = min(np.abs(reach).max() + _FINE, size / 2)
    tried = np.linspace(-1, 1, min(_MOST_TRIED, 2 * math.ceil(widest / 2) + 1))
    columns = np.rint(widest * tried[:, None] + reach[:, None, None] * tried).astype(int)
    stack = reduce(np.add, (row[at % size] for row, at in zip(beams, columns, strict=True)))
    line = columns.reshape(len(beams), -1)[:, np.argmax(stack)]
    near = line[:, None] + np.arange(-_FINE, _FINE + 1)
    best = near[rows, np.argmax(beams[rows, near % size], axis=1)[:, None]]
    before, at, after = beams[rows, (best + np.arange(-1, 2)) % size].T
    bend = np.minimum(before - 2 * at + after, -1e-300)
    return best[:, 0] + np.clip(0.5 * (before - after) / bend, -1, 1), float(stack.max())


def _regression(
    x: FloatArray, y: FloatArray, weights: FloatArray, repeats: float
) -> tuple[FloatArray, FloatArray]:
    """A weighted line's value at 0 and slope, and their errors if `repeats` points count as one."""
    design = np.column_stack([np.ones_like(x), x / np.abs(x).max()])
    solver = np.linalg.pinv(np.sqrt(weights)[:, None] * design) * np.sqrt(weights)
    line, leverage = solver @ y, np.sum(design * solver.T, axis=1)
    left_out = (y - design @ line) / np.maximum(1 - leverage, 0.05)
    units = np.array([1, np.abs(x).max()])
    return line / units, np.sqrt(repeats * solver**2 @ left_out**2) / units
