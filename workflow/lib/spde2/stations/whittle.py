"""Whittle's likelihood for a block of stations.

A stationary record's Fourier coefficients in time are independent, each with the covariance S(f)
between the stations. Neighbouring frequencies are pooled in bands, so that the cost does not grow
with the record:

    −log L = Σ_bands count · [log det S + tr(S⁻¹ I)],    I the band's mean periodogram.

A complex matrix is held as its real and imaginary parts, (2, bands, n, n).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, defvjp_argnums, primitive
from autograd.tracer import getval
from scipy.linalg import lapack

from spde2.data.grid import FloatArray
from spde2.models.base import ModalModel
from spde2.models.modes import Modes
from spde2.models.network import LAYERS
from spde2.models.parameters import Traced, Values
from spde2.numerics.arrays import Indices, Spectrum
from spde2.stations import terms
from spde2.stations.kalman import START
from spde2.stations.terms import Sites
from spde2.stations.tuning import TUNING

_NODES = 6  # frequencies at which a band's mean spectrum is taken


@dataclass(frozen=True)
class Bands:
    """Of the frequencies of a periodic record of odd length. The first holds the mean alone."""

    length: int

    @cached_property
    def edges(self) -> Indices:
        """Bands widen in proportion to their frequency, up to an even width."""
        count, edges = (self.length + 1) // 2, [0]
        while edges[-1] < count:
            edges.append(edges[-1] + max(1, min(edges[-1] // 2, -(-count // TUNING.bands))))
        return np.minimum(edges, count)

    @property
    def counts(self) -> FloatArray:
        """The complex numbers that each band has for a station."""
        return np.diff(self.edges) - 0.5 * (self.edges[:-1] == 0)

    @property
    def slices(self) -> list[slice]:
        return list(map(slice, self.edges[:-1], self.edges[1:]))

    @cached_property
    def quadrature(self) -> tuple[FloatArray, FloatArray]:
        """Frequencies in radians a step, and the (bands, frequencies) weights of the means."""
        widths = np.diff(self.edges)
        sizes = np.minimum(widths, _NODES)
        band = np.repeat(np.arange(len(sizes)), sizes)
        within = (np.concatenate([np.arange(size) for size in sizes]) + 0.5) / sizes[band]
        index = self.edges[band] - 0.5 + within * widths[band]
        weights = (band == np.arange(len(sizes))[:, None]) / sizes[:, None]
        return 2 * np.pi * index / self.length, weights


class Spectra(NamedTuple):
    """Each band's spectral density in time."""

    even: Traced  # (bands, modes): the mean of a mode's at f and −f, times its weight
    odd: Traced  # half their difference, which drift makes
    layers: Traced  # (layers, bands)


def spectra(model: ModalModel, values: Values, modes: Modes, bands: Bands) -> Spectra:
    frequencies, mean = bands.quadrature
    first = (bands.edges[:-1] == 0)[:, None]

    def banded(step: Traced, variance: Traced, sign: int = 1) -> Traced:
        # The variance of a record's mean is S(0)/N where memory is short, and never more than the
        # process's own. Their harmonic sum joins the two, to 10% for an exponential memory.
        found = anp.dot(mean, _density(step, sign * frequencies))
        return found / (1 + first * found / (bands.length * variance))

    step, start = (terms.resolved(model, values, modes, dt) for dt in (1.0, START))
    ahead, behind = (banded(step, anp.abs(start[8]), sign) * modes.weight / 2 for sign in (1, -1))
    layers = [
        bands.length * first
        if name == "lasting"
        else banded(terms.layer(model, values, name, 1.0), 1.0)
        for name in LAYERS
    ]
    return Spectra(ahead + behind, ahead - behind, anp.array(layers)[..., 0])


def _density(rows: Traced, frequencies: FloatArray) -> Traced:
    """(frequencies, modes):  h Q hᴴ,  where h is the first row of  (I − G e^(−if))⁻¹."""
    g11, g12, g21, g22, q12 = (rows[i] + 1j * rows[i + 1] for i in (0, 2, 4, 6, 9))
    z = np.exp(-1j * frequencies)[:, None]
    first = 1 - g22 * z
    determinant = (1 - g11 * z) * first - (g12 * g21) * z**2
    mixed = anp.real((q12 * anp.conj(g12)) * (z.conj() - g22))
    top = rows[8] * _square(first) + rows[11] * _square(g12) + 2 * mixed
    return top / _square(determinant)


def _square(z: Traced) -> Traced:
    return anp.real(z) ** 2 + anp.imag(z) ** 2


def covariances(values: Values, spectra: Spectra, modes: Modes, sites: Sites) -> Traced:
    """S for each band."""
    patterns = anp.array([terms.pattern(values, name, sites) for name in LAYERS])
    noise = np.eye(len(sites)) * (values["obs_variance"] * sites.noise)
    rest = anp.tensordot(spectra.layers, patterns, (0, 0)) + noise
    waves = [sites.gain[:, None] * wave(sites.cells @ modes.odd) for wave in (np.cos, np.sin)]
    return _assembled(spectra.even, spectra.odd, anp.concatenate(waves, axis=1), rest)


@primitive
def _assembled(
    even: FloatArray, odd: FloatArray, waves: FloatArray, rest: FloatArray
) -> FloatArray:
    """rest + Σ_modes even · cos ω(sᵢ − sⱼ) + i odd · sin ω(sᵢ − sⱼ),  from waves = [cos, sin]."""
    (cos, sin), out = np.hsplit(waves, 2), np.empty((2, *rest.shape))
    for b in range(len(rest)):
        scaled, turned = waves * np.sqrt(np.tile(even[b], 2)), (sin * odd[b]) @ cos.T
        out[0, b], out[1, b] = rest[b] + scaled @ scaled.T, turned - turned.T
    return out


def _pulled_back(
    argnums: tuple[int, ...], _: FloatArray, args: tuple[FloatArray, ...], __: object
) -> Callable[[FloatArray], tuple[FloatArray, ...]]:
    """For a seed that is Hermitian, as the likelihood's is."""

    def pull(seed: FloatArray) -> tuple[FloatArray, ...]:
        even, odd, waves, _ = args
        cos, sin = np.hsplit(waves, 2)
        real, imaginary = (
            (part.reshape(-1, len(waves)) @ each).reshape(len(even), *waves.shape)
            for part, each in zip(seed, (waves, np.hstack([-sin, cos])), strict=True)
        )
        sums = [np.einsum("bik,ik->bk", each, waves) for each in (real, imaginary)]
        slopes = [np.add(*np.hsplit(each, 2)) for each in sums]
        pairs = zip((real, imaginary), (even, odd), strict=True)
        moved = 2 * np.add(*(np.einsum("bik,bk->ik", each, np.tile(by, 2)) for each, by in pairs))
        return tuple([*slopes, moved, seed[0]][i] for i in argnums)

    return pull


defvjp_argnums(_assembled, _pulled_back)


def inverted(parts: FloatArray) -> tuple[Spectrum, FloatArray]:
    """Each band's S⁻¹ and log det S."""
    roots = np.linalg.cholesky(parts[0] + 1j * parts[1])
    lower = np.array([lapack.zpotri(root, lower=True)[0] for root in roots])
    logs = 2 * np.log(np.einsum("bii->bi", roots).real).sum(axis=1)
    return lower + np.tril(lower, -1).conj().mT, logs


def loss(parts: Traced, root: Spectrum, counts: FloatArray) -> Traced:
    """−log L, for the periodogram  I = root rootᴴ.  Its slope in S is  count (S⁻¹ − S⁻¹ I S⁻¹)."""
    precision, logs = inverted(getval(parts))
    weighed = precision @ root
    slope = counts[:, None, None] * (precision - weighed @ weighed.conj().mT)
    value = counts @ (logs + np.einsum("bik,bik->b", root.conj(), weighed).real)
    return _with_slope(parts, value, np.array([slope.real, slope.imag]))


@primitive
def _with_slope(_: FloatArray, value: float, __: FloatArray) -> float:
    return value


defvjp(_with_slope, lambda _, __, ___, slope: lambda seed: seed * slope)
