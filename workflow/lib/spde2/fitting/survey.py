"""A first look at the data: is its noise even, and where should a fit start."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter

from spde2.data.grid import FloatArray
from spde2.fitting import filling
from spde2.fitting.training import Training
from spde2.models.base import Survey
from spde2.models.fitted import Climate, Fitted
from spde2.models.modes import Modes
from spde2.models.spectral import modes_of
from spde2.numerics.arrays import Field, Spectrum
from spde2.numerics.basis import Basis

_RINGS = 16
_SAMPLE = 1 << 17  # values that a judgement looks at


def looks_even(values: Field) -> bool:
    """Whether second differences in time are about Gaussian, and alike everywhere."""
    frames = max(12, _SAMPLE // values[0].size)
    start = max(0, (len(values) - frames) // 2)
    bends = np.abs(np.diff(values[start : start + frames], 2, axis=0)) ** 2
    seen = np.isfinite(bends)
    if seen.sum() < 100:
        return True
    if np.mean(bends[seen] ** 2) > 5 * np.mean(bends[seen]) ** 2:
        return False
    side = int(np.ceil((150 / len(bends)) ** (1 / (values.ndim - 1))))
    counts = uniform_filter(seen.sum(axis=0, dtype=float), side)
    sums = uniform_filter(np.nansum(bends, axis=0), side)
    local = (sums / np.maximum(counts, 1e-9))[counts > 0.5 * counts.max()]
    low, high = np.quantile(local, [0.05, 0.95])
    return bool(high < 4 * low)


@dataclass(frozen=True)
class Spectra:
    """The training frames on a padded grid, with their gaps filled unless the fit is exact."""

    basis: Basis
    modes: Modes
    padded: Field  # NaN in gaps and in the padding
    filled: Field
    spectra: Spectrum  # of `filled`
    share: float  # of the window that a frame with data shows

    @classmethod
    def of(cls, known: Fitted, training: Training, exact: bool, smooth: bool = False) -> "Spectra":
        """If `smooth`, the padding joins the window's edges without a kink."""
        basis = Basis.of(training.grid.shape, known.wraps, known.real)
        cycle = 2 * np.pi / np.array(known.shape)
        modes = modes_of(known.model, basis, training.scales, cycle)
        padded = training.values if exact else basis.embed(training.values, np.nan)
        filled = padded if exact else filling.interpolated(padded)
        if smooth and not exact:
            filled = filling.joined_smoothly(filled, basis.window)
        share = training.counts[training.counts > 0].mean() / training.values[0].size
        return cls(basis, modes, padded, filled, basis.forward_frames(filled), share)

    def survey(self) -> tuple[Survey, Climate]:
        """Filled gaps have no detail, so the climate's power is that of the part that was seen."""
        found, climate = _survey(self.spectra, self.modes)
        return found, replace(climate, variance=(np.array(climate.variance) / self.share).tolist())


def _survey(spectra: Spectrum, modes: Modes) -> tuple[Survey, Climate]:
    """Find starting values in the spectra of complete frames of a field with unit variance."""
    present = np.flatnonzero(np.isfinite(spectra[:, 0]))
    middles = np.arange(1, len(present) - 1)[:: max(1, len(present) // 32)]
    if len(middles) == 0:
        middles = np.array([len(present) - 1])
    before, now, after = (spectra[present.take(middles + i, mode="wrap")] for i in (-1, 0, 1))
    radius = modes.radius
    lowest = radius[radius > 0].min(initial=np.pi)
    edges = np.geomspace(0.9 * lowest, 1.001 * max(radius.max(), lowest), _RINGS + 1)
    ring = np.unique(np.digitize(radius, edges), return_inverse=True)[1]
    counts = np.bincount(ring, modes.weight)

    def by_ring(per_mode: FloatArray) -> FloatArray:
        return np.bincount(ring, per_mode * modes.weight) / counts

    power = by_ring(np.mean(np.abs(now) ** 2, axis=0))
    bends = by_ring(np.mean(np.abs(before - 2 * now + after) ** 2, axis=0)) / 6
    well_sampled = counts >= min(0.1 * counts.sum(), counts.max())
    noise = max(float(np.minimum(bends, power)[well_sampled].min()), 1e-9)
    power = np.maximum(power - noise, 0.05 * noise)
    wavenumber = by_ring(radius)
    # The mean over frames was taken out, which leaves the constant mode too quiet.
    power[0] = power[:2].max()
    found = Survey(wavenumber, power, noise, _drift(now, after, modes, noise), modes.scales)
    return found, Climate(wavenumber.tolist(), power.tolist())


def _drift(now: Spectrum, after: Spectrum, modes: Modes, noise: float) -> FloatArray:
    """The velocity whose phase shift, −vᵀω a step, best fits the modes' turning."""
    turn = np.mean(after * now.conj(), axis=0)
    wobble = np.mean(np.abs(after - now * np.exp(1j * np.angle(turn))) ** 2, axis=0)
    weight = np.minimum(np.abs(turn) / (wobble + noise), 100) ** 2
    drift = np.zeros(modes.ndim)
    # Long waves first: a short one may have turned by more than half a circle.
    for limit in (0.4, 0.8, 1.6, 3.2):
        lever = modes.odd * weight * (modes.radius < limit)
        left = np.angle(turn * np.exp(1j * modes.linear(drift)))
        drift -= np.linalg.solve(lever @ modes.odd.T + 1e-3 * np.eye(modes.ndim), lever @ left)
    return drift
