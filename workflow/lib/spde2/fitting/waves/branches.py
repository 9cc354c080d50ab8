"""The wave model's branches, by Whittle's likelihood of the frequency–wavenumber spectrum.

Each mode's likelihood is pooled with its neighbours' under a Gaussian kernel, which makes the
branches smooth in the wavenumber. The Yule–Walker equations maximise it for a record without
noise, and steps of EM for one with. Akaike's criterion chooses the kernel, and Schwarz's the number
of branches.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy  # which loads `signal`, a slow import, only when it is used
import scipy.fft
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from spde2.data.grid import FloatArray
from spde2.filters.waves.tuning import TUNING
from spde2.models.modes import Modes
from spde2.models.wave import FLOOR, autocovariances
from spde2.numerics import autoregression as ar
from spde2.numerics.arrays import Field, Map, Power
from spde2.numerics.basis import Basis

COUNTS = (1, 2, 3, 4, 6, 8, 12, 16)  # of branches
EM_STEPS = 5
_LEAST_SIGNAL = 0.01  # of the noise, from which EM starts where the spectrum shows none
_TABLE = 32  # wavenumbers on an axis for each cell of reach: five to the kernel's width
_MOST_STRENGTHS = 6
_AFFORDABLE = 1 << 22  # entries of the covariances at one strength, which a step works through


@dataclass(frozen=True)
class Periodogram:
    """The spectrum of a record whose loud parts were turned down, so that the rest counts too."""

    basis: Basis
    lags: Field  # (time, *padded grid): its transform, the covariance at each lag
    samples: FloatArray  # how many frames, and cells on each axis, hold its energy

    @classmethod
    def of(cls, values: Field, weights: Map, basis: Basis) -> "Periodogram":
        taper = scipy.signal.windows.tukey(len(values) + 2, 0.1)[1:-1].reshape(
            -1, *[1] * len(basis.shape)
        )
        weights = taper * weights
        weighted = weights * values / np.sqrt(np.mean(weights**2))
        shape = (scipy.fft.next_fast_len(len(values) + 2 * COUNTS[-1] + 1), *basis.shape)
        power = np.abs(scipy.fft.rfftn(weighted, shape)) ** 2 / values.size
        energy = _local_energy(weighted)
        axes = set(range(values.ndim))
        profiles = [energy.mean(axis=tuple(axes - {axis})) for axis in sorted(axes)]
        samples = np.array([p.sum() ** 2 / np.sum(p**2) for p in profiles])
        return cls(basis, scipy.fft.irfftn(power, shape), samples)

    def kernels(self, reach: float) -> list[FloatArray]:
        """For each axis, the weights over wavenumbers that keep lags of about `reach` cells."""
        wavenumbers = (2 * np.pi * scipy.fft.fftfreq(n) for n in self.basis.shape)
        kernels = [np.exp(-0.5 * (k * reach) ** 2) for k in wavenumbers]
        return [kernel / kernel.sum() for kernel in kernels]

    def pooled(self, reach: float) -> Power:
        """(modes, frequencies)"""
        window = reduce(np.multiply.outer, (scipy.fft.fft(k).real for k in self.kernels(reach)))
        power = scipy.fft.rfftn(self.lags * window).real.reshape(len(self.lags), -1)
        return np.maximum(power.T, 0, order="C")

    def noise(self) -> float:
        """The level of the spectrum's lowest part: white noise can be no stronger."""
        power = gaussian_filter1d(self.pooled(1.5), len(self.lags) / 30, mode="wrap")
        return max(float(np.quantile(power, 0.01)), FLOOR * self.lags.flat[0])


@dataclass(frozen=True)
class Candidate:
    reach: float
    count: int
    akaike: float
    schwarz: float
    signal: ar.Autoregression


@dataclass(frozen=True)
class Learned:
    covariance: FloatArray  # as in `Branches`
    strengths: FloatArray
    noise: float


def learn(values: Field, basis: Basis, modes: int, noise: float | None, adapts: bool) -> Learned:
    """The branches of a complete, even record, and its noise's variance unless that is given.

    `modes` is how many the filter will have to run, which limits the branches on a large grid.
    """
    energy = _local_energy(values)
    # Halfway between the weights of the likelihood, which hear only the shape of the quiet parts'
    # spectrum, and none, which hear only the loudest burst.
    weights = (energy + 1e-3 * energy.mean()) ** -0.25 if adapts else np.ones_like(energy)
    periodogram = Periodogram.of(values, weights, basis)
    noise = periodogram.noise() if noise is None else noise
    most = min(math.sqrt(_AFFORDABLE / modes), len(values) / 3)
    counts = [count for count in COUNTS if 2 * count <= most] or [1]
    reaches = [2.0**n for n in range(max(basis.shape).bit_length() + 1)]
    best = _choose(periodogram, noise, counts, reaches)

    power, signal = periodogram.pooled(best.reach), best.signal
    for _ in range(EM_STEPS):
        lags = _expected(power, signal.spectrum(power.shape[-1]), noise, best.count)
        *_, signal = ar.levinson(lags)
    covariance = np.asarray(basis.inverse(lags.T.copy()), float) / math.sqrt(basis.size)
    strengths = _strengths(energy, noise, covariance.flat[0]) if adapts else np.ones(1)
    return Learned(_thinned(covariance, best.reach), strengths, noise)


def _thinned(covariance: FloatArray, reach: float) -> FloatArray:
    """The table on no more wavenumbers than a kernel this wide calls for."""
    shape = tuple(min(n, int(_TABLE * reach)) for n in covariance.shape[1:])
    lags = autocovariances(covariance, shape, np.ones(len(shape)))
    return np.asarray(Basis(shape, shape).inverse(lags.T.copy()) / math.sqrt(math.prod(shape)))


def _choose(
    periodogram: Periodogram, noise: float, counts: list[int], reaches: list[float]
) -> Candidate:
    """The least of  mean(log S + I/S) + 2·parameters/values,  which is AIC for each value."""
    basis, (frames, *cells) = periodogram.basis, periodogram.samples
    weight = Modes.of(basis.shape, (1.0,) * len(basis.shape)).weight
    raw = periodogram.pooled(1e6)

    def best_at(reach: float) -> Candidate:
        power = periodogram.pooled(reach)
        # A mode's share in its own estimate: no window tells modes apart more finely than 1/cells.
        own = math.prod(
            1 / math.hypot(1, n / (len(kernel) * kernel[0]) * math.sqrt(1 - kernel[0] ** 2))
            for n, kernel in zip(cells, periodogram.kernels(reach), strict=True)
        )
        excess = gaussian_filter1d(power, 2, mode="wrap") - noise
        rough = np.maximum(excess, _LEAST_SIGNAL * noise)
        orders = list(ar.levinson(_expected(power, rough, noise, counts[-1])))
        found: list[Candidate] = []
        for count in counts:
            signal = orders[2 * count - 1]
            spectrum = signal.spectrum(raw.shape[-1]) + noise
            misfit = np.average(np.mean(np.log(spectrum) + raw / spectrum, -1), weights=weight)
            cost = own * (4 * count + 1) / frames
            schwarz = misfit + math.log(frames / own) * cost
            found.append(Candidate(reach, count, misfit + 2 * cost, schwarz, signal))
        return min(found, key=lambda candidate: candidate.schwarz)

    best = best_at(reaches[0])
    for finer in map(best_at, reaches[1:]):
        if finer.akaike > best.akaike:
            break
        best = finer
    return best


def _expected(power: Power, signal: Power, noise: float, count: int) -> ar.Vectors:
    """The E step: the signal's autocovariances given the record, from  W²I + WR,  W = S/(S + R)."""
    wiener = signal / (signal + noise)
    lags = scipy.fft.ifft(wiener * (wiener * power + noise))[:, : 2 * count + 1].astype(complex)
    lags[:, 0] *= 1 + FLOOR
    return lags


def _local_energy(values: Field) -> Map:
    widths = (TUNING.memory, *[2 * TUNING.radius] * (values.ndim - 1))
    return np.asarray(gaussian_filter(np.square(values), widths))


def _strengths(energy: Map, noise: float, variance: float) -> FloatArray:
    """Strengths from the record's quietest part to beyond its loudest, for a burst to come."""
    low, high = np.maximum(np.quantile(energy, [0.02, 0.999]) - noise, noise / 100) / variance
    high *= TUNING.headroom
    count = min(math.ceil(math.log(high / low, TUNING.strength_ratio)) + 1, _MOST_STRENGTHS)
    return np.geomspace(low, high, count)
