"""The local phase speed of a record, band by band, by Aki's spatial autocorrelation.

At one frequency, waves of wavenumber k from any directions have the covariance J₀(k|s − s′|), or
cos k(s − s′) on a line. In each tile, about a wavelength wide, k maximises the likelihood of that
covariance plus white noise. So crossing and standing waves serve as well as a single train.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # which loads `signal` and `interpolate`, slow imports, only when they are used
import scipy.fft
from numpy.typing import ArrayLike

from spde2.data.grid import FloatArray
from spde2.models.phases import BAND, Band, PhaseMaps
from spde2.numerics.arrays import Indices, Mask, Spectrum

_WAVELENGTHS = 1.0  # across a tile
_LEAST_CELLS = 6  # across a tile, so that noise can be told from waves
_MOST_TILES = 1600  # in a band, which bounds the cost and the size of a stored fit
_TAPER = 0.25  # the share of the record under the flanks of the Tukey window
_REACH = 0.9  # of the search in log k, on each side of the band's overall wavenumber
_COARSE, _FINE = 0.07, 0.01  # steps of log k at which the likelihood is computed, and interpolated
_NUGGET = 1e-3  # of a tile's energy, added to its misfit to cover the error of interpolation
_SIGNAL_TO_NOISE = np.geomspace(0.01, 1000, 11)
_EVIDENCE = math.log(1000)  # the log likelihood ratio that shows a wave
_EXPONENT_SD = 0.5  # of d log k / d log ω about 1: it is ½ on a beam, and 2 on deep water
_FILL_ROUNDS = 30


def phase_maps(record: FloatArray, wraps: tuple[bool, ...], aspect: ArrayLike) -> PhaseMaps:
    """Measure the phase speed in every band of frequencies that shows a wave.

    `record` is (T, *shape), less its mean, with NaN where nothing was seen. `wraps` says which axes
    are periodic, and `aspect` is each axis's cell size in mean cells.
    """
    aspect, shape = np.asarray(aspect, float), record.shape[1:]
    seen = np.isfinite(record)
    scale = np.ptp(record[seen]) if seen.any() else 0
    if scale == 0:
        return PhaseMaps(shape, wraps, ())
    share = seen.mean(axis=0)
    share[share < share.max() / 2] = 0  # such a pixel would be mostly filling
    values = np.where(seen, record / scale, 0.0)
    if not seen[:, share > 0].all():
        values = _filled(values, seen)
    spectrum, omega = _by_frequency((values - values.mean(axis=0)) * (share > 0))
    index = np.floor(np.log(np.pi / omega) / BAND)
    bands = []
    for bins in (index == each for each in np.unique(index)[::-1]):
        k = _overall_wavenumber(spectrum[bins], aspect)
        if k and (band := _band(spectrum[bins], omega[bins], _tiles(share, wraps, aspect, k), k)):
            bands.append(band)
    return PhaseMaps(shape, wraps, tuple(bands))


def _filled(values: FloatArray, seen: Mask) -> FloatArray:
    """Fill gaps from ever weaker Fourier components, by projection onto convex sets.

    Zeros in the gaps would leak waves of other frequencies, and so of other lengths, into a band.
    """
    for level in np.geomspace(0.9, 0.003, _FILL_ROUNDS):
        spectrum = scipy.fft.rfftn(values)
        size = np.abs(spectrum)
        spectrum[size < level * size.max()] = 0
        values = np.where(seen, values, scipy.fft.irfftn(spectrum, values.shape))
    return values


def _by_frequency(values: FloatArray) -> tuple[Spectrum, FloatArray]:
    """Return the tapered transform in time, (bins, *shape), and the frequency of each bin's power.

    That is the reassigned frequency ω − Im⟨U′Ū⟩/⟨|U|²⟩, where U′ is tapered by the window's slope.
    It sends what leaks from a strong tone back to that tone's band.
    """
    steps = len(values)
    taper = scipy.signal.windows.tukey(steps + 2, _TAPER)
    spectrum, sloped = (
        scipy.fft.rfft(values.reshape(steps, -1) * window[1:-1, None], axis=0)
        for window in (taper, np.gradient(taper))
    )
    power = np.sum(np.abs(spectrum) ** 2, axis=1) + np.finfo(float).tiny
    omega = 2 * np.pi * scipy.fft.rfftfreq(steps) - (sloped * spectrum.conj()).imag.sum(1) / power
    # A wave needs two periods in the record, and more power than single precision's rounding.
    kept = (omega > 4 * np.pi / steps) & (omega < np.pi) & (power > 1e-12 * max(power.max(), 1))
    # ⟨|U′|²⟩/⟨|U|²⟩ is the mean square distance in ω from which a bin's power came.
    kept &= np.sum(np.abs(sloped) ** 2, axis=1) < power * (BAND * omega + 2 * np.pi / steps) ** 2
    return spectrum[kept].reshape(-1, *values.shape[1:]), omega[kept]


def _overall_wavenumber(spectrum: Spectrum, aspect: FloatArray) -> float | None:
    """Find the ring of wavenumbers with the most power, of those that stand out beyond chance."""
    shape = spectrum.shape[1:]
    padded = [2 * n for n in shape]
    level = np.linalg.norm(spectrum, axis=0)  # Pixels next to a source must not drown the others.
    level = np.maximum(level, np.median(level[level > 0]))
    power = sum(np.abs(scipy.fft.fftn(each / level, padded)) ** 2 for each in spectrum)
    axes = [2 * np.pi * scipy.fft.fftfreq(n, cell) for n, cell in zip(padded, aspect, strict=True)]
    step = np.pi / np.max(shape * aspect)
    ring = np.rint(np.sqrt(sum(k**2 for k in np.ix_(*axes))) / step).astype(int).ravel()
    count = np.maximum(np.bincount(ring), 1)
    mean = (np.bincount(ring, np.ravel(power)) / count)[: int(np.pi / aspect.min() / step)]
    peaks, found = scipy.signal.find_peaks(mean, prominence=0)
    height = found["prominences"]
    # The likelihood ratio of two means of n exponential variates, the peak's and its base's.
    n, base = len(spectrum) * np.maximum(count[peaks] / 2 ** len(shape), 1), mean[peaks] - height
    clear = (mean[peaks] + base) ** 2 > 4 * mean[peaks] * base * np.exp(_EVIDENCE / n)
    if not clear.any():
        return None
    return float(step * peaks[np.argmax(clear * height * count[peaks])])


@dataclass(frozen=True)
class _Tiles:
    """Overlapping windows about the nodes of a coarse grid, laid out alike from either end."""

    grid: tuple[int, ...]
    widths: tuple[int, ...]  # in cells
    pixels: Indices  # (tiles, n), into the flattened grid
    share: FloatArray  # (tiles, n): of the time that a pixel was seen, and 0 beyond an edge
    offsets: FloatArray  # (n, d), from the tile's centre in mean cells
    nyquist: float  # the greatest wavenumber that the cells resolve


def _tiles(share: FloatArray, wraps: tuple[bool, ...], aspect: FloatArray, k: float) -> _Tiles:
    shape = np.array(share.shape)
    widths = np.clip(np.maximum(_WAVELENGTHS * 2 * np.pi / k / aspect, _LEAST_CELLS), 1, shape)
    widths = shape - 2 * np.rint((shape - widths) / 2).astype(int)
    grid = np.where(widths < shape, 2 * shape / widths, 1)
    grid = np.ceil(grid * min(1, _MOST_TILES / grid.prod()) ** (1 / share.ndim)).astype(int)
    nodes, cells = (np.indices(tuple(each)).reshape(share.ndim, -1).T for each in (grid, widths))
    starts = (shape - widths) // 2 + np.rint((nodes - (grid - 1) / 2) * shape / grid).astype(int)
    where = starts[:, None] + cells
    inside = np.all((where % shape == where) | np.array(wraps), axis=-1)
    pixels = np.ravel_multi_index(tuple(np.moveaxis(where, -1, 0)), share.shape, mode="wrap")
    offsets = ((cells - (widths - 1) / 2) * aspect)[:, shape > 1]
    sizes = tuple(grid.tolist()), tuple(widths.tolist())
    seen = share.ravel()[pixels] * inside
    return _Tiles(*sizes, pixels, seen, offsets, np.pi / aspect.min())


def _misfits(spectrum: Spectrum, tiles: _Tiles, k: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return Q = uᴴC⁻¹u, (bins, k, tiles, ρ), and log det C, (k, tiles, ρ), for C = I + ρJ₀.

    J₀ = FFᵀ, where F holds plane waves from all round. With FᵀF = VΛVᵀ, Woodbury's identity gives
    Q = |u|² − Σ |VᵀFᵀu|² ρ/(1 + ρΛ), and log det C = Σ log(1 + ρΛ).
    """
    live = tiles.share > 0
    u = spectrum.reshape(len(spectrum), -1).T[tiles.pixels] * live[..., None]
    parts = np.concatenate([u.real, u.imag], axis=-1)  # (tiles, n, 2 bins)
    energy = np.sum(np.abs(u) ** 2, axis=1)[..., None]
    _, first, pattern = np.unique(np.packbits(live, 1), True, True, axis=0)
    misfit, log_det = [], []
    for each in k:
        phase = each * tiles.offsets
        if phase.shape[1] == 2:  # The trapezoid rule for J₀(x) needs over x/2 angles in [0, π).
            count = 2 * math.ceil(np.linalg.norm(phase[0]) / 2 + 1)
            angle = np.pi * np.arange(count) / count
            phase = phase @ [np.cos(angle), np.sin(angle)]
        waves = np.hstack([np.cos(phase), np.sin(phase)]) / math.sqrt(phase.shape[1])
        gram = (waves.T * live[first, None]) @ waves
        values, vectors = (part[pattern.ravel()] for part in np.linalg.eigh(gram))
        power = ((waves.T @ parts).mT @ vectors) ** 2
        gain = 1 + values[..., None] * _SIGNAL_TO_NOISE
        misfit.append(energy - np.add(*np.split(power, 2, axis=1)) @ (_SIGNAL_TO_NOISE / gain))
        log_det.append(np.log(gain).sum(axis=1))
    return np.moveaxis(np.array(misfit), 2, 0), np.array(log_det)


def _band(spectrum: Spectrum, omega: FloatArray, tiles: _Tiles, k: float) -> Band | None:
    """Estimate log k in each tile, where k ∝ ωᵖ within the band and p is the same in all tiles.

    The errors are those of a quasi-likelihood, whose dispersion is the scatter between the bins.
    """
    bins, power = len(omega), np.sum(np.abs(spectrum.reshape(len(omega), -1)) ** 2, axis=1)
    centre = np.average(np.log(omega), weights=power)
    detuning = np.log(omega) - centre
    # The search runs over log(tile's k / overall k), and each bin is read at its own offset.
    coarse = np.arange(-_REACH - BAND, _REACH + BAND + _COARSE, _COARSE)
    fine = np.arange(-_REACH, min(_REACH, math.log(tiles.nyquist / k)), _FINE)
    spline = scipy.interpolate.make_interp_spline(coarse, np.eye(len(coarse)), k=5)
    misfit, log_det = _misfits(spectrum, tiles, k * np.exp(coarse))
    log_det = np.tensordot(spline(fine), log_det, 1)
    n, tile = np.count_nonzero(tiles.share, axis=1), np.arange(len(tiles.share))
    nugget = _NUGGET * misfit.sum(axis=0).max(axis=(0, 2))[:, None] + np.finfo(float).tiny
    exponent = 1.0
    for _ in range(2):
        shifted = np.clip(fine + exponent * detuning[:, None], coarse[0], coarse[-1])
        total = np.tensordot(spline(shifted), misfit, ((0, 2), (0, 1)))
        total = np.maximum(total, 0) + nugget
        # −log L = bins (n log ΣQ + log det C), with the noise's variance profiled out.
        cost = bins * (n[:, None] * np.log(total) + log_det)
        profile = cost.min(axis=2)
        best = np.clip(profile.argmin(axis=0), 1, len(fine) - 2)
        ratio = cost[best, tile].argmin(axis=1)
        below, least, above = (cost[best + step, tile, ratio] for step in (-1, 0, 1))
        curvature = (below - 2 * least + above) / _FINE**2
        # A wave must beat both ends of the search, which noise and smooth patterns do not.
        evidence = np.minimum(profile[0], profile[-1]) - least
        found = (evidence > _EVIDENCE) & (curvature > 0) & (n > tiles.share.shape[1] / 3)
        if not found.any():
            return None
        curvature = np.where(found, curvature, np.inf)
        log_k = fine[best] - np.clip((above - below) / (2 * _FINE * curvature), -_FINE, _FINE)

        # Each bin's share of the information, and its score less that share of the tile's.
        own = misfit[:, :, tile[found], ratio[found]].mT
        at = np.clip(log_k[found] + exponent * detuning[:, None], coarse[0], coarse[-1])
        slope, bend = (np.sum(spline(at, order) * own, axis=-1) for order in (1, 2))
        weight = np.maximum(bend, np.finfo(float).tiny)
        weight /= weight.sum(axis=0)
        score = (
            (slope - weight * slope.sum(axis=0)) * bins * n[found] / total[best, tile, ratio][found]
        )
        information = weight * curvature[found]
        # The bins' departures from the band's line in all tiles together give a Newton step for p.
        lever = detuning[:, None] - detuning @ weight
        spread = np.sum(information * lever**2) + 1 / _EXPONENT_SD**2
        step = -(np.sum(score * lever) + (exponent - 1) / _EXPONENT_SD**2) / spread
        exponent += step

    score += step * information * lever
    freedom = np.sum(information * (1 - weight))
    dispersion = (np.sum(score**2) + 1) / (freedom + 1)
    dispersion = max(dispersion, 1.0) if bins < 3 else dispersion  # too few to show a scatter
    # The same scatter, of the bins' sums over tiles, is the variance of the map's overall level.
    shared = np.sum(score.sum(axis=1) ** 2) / information.sum() / (freedom + 1)
    exponent_variance = min(_EXPONENT_SD**2, (shared * information.sum() + 1) / spread)
    # Slopes of phase in tiles that overlap by half have a correlation of −¼ along the wave and ½
    # across it. These cancel in the sum over neighbours, so the tiles count as independent.
    seen = tiles.share.sum(axis=1) / np.maximum(n, 1)
    precision = np.where(found, curvature, 0) * seen / dispersion
    return Band(
        omega=math.exp(centre),
        exponent=float(exponent),
        exponent_sd=math.sqrt(exponent_variance),
        shared_sd=math.sqrt(max(shared - 1 / precision.sum(), 0)),
        power=float(power.sum()),
        widths=tiles.widths,
        log_speed=np.where(found, centre - math.log(k) - log_k, 0).reshape(tiles.grid).astype("f4"),
        precision=precision.reshape(tiles.grid).astype("f4"),
    )
