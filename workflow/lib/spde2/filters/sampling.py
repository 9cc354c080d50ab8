"""Random paths of a model."""

from collections.abc import Iterator

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.protocol import Outputs
from spde2.models.spectral import Spectral
from spde2.numerics import algebra
from spde2.numerics.arrays import Covariance, Field, Spectrum
from spde2.numerics.basis import Basis


def simulate(spectral: Spectral, dts: FloatArray, rng: np.random.Generator, out: Outputs) -> None:
    """`observed`, `field` and `rate`, starting from the covariance that the filter starts from."""
    basis, scales = spectral.basis, spectral.scales
    start = np.zeros((2, len(spectral.modes)), complex)
    for t, state in enumerate(_path(spectral, start, dts, rng)):
        noise = np.sqrt(spectral.noise) * _white(basis, rng)[0]
        fields = scales.field * basis.inverse(np.array([state[0] + noise, *state]))[basis.inside]
        out["observed"][t], out["field"][t] = fields[:2] + spectral.fitted.mean
        out["rate"][t] = fields[2] / scales.step


def around(
    forecast: Outputs,
    spectral: Spectral,
    present: Covariance,
    dts: FloatArray,
    rng: np.random.Generator,
    out: Field,
) -> None:
    """The forecast plus paths of its error, whose covariance is `present` at the start.

    An error's path follows the Fourier-diagonal covariance, and is scaled in each pixel to the
    forecast's `field_sd`. Where the filter is exact, that scale is one and so are the paths.
    """
    basis, cov, spreads = spectral.basis, present, []
    for dt in dts:
        cov = algebra.predicted(spectral.system(dt), cov)
        spreads.append(np.sqrt(max(spectral.total(cov[0]), 1e-300)))
    for path, own in zip(out, rng.spawn(len(out)), strict=True):
        for t, state in enumerate(_path(spectral, _draw(basis, present, own), dts, own)):
            error = basis.inverse(state[0].copy())[basis.inside]
            path[t] = forecast["field"][t] + error * forecast["field_sd"][t] / spreads[t]


def _path(
    spectral: Spectral, state: Spectrum, dts: FloatArray, rng: np.random.Generator
) -> Iterator[Spectrum]:
    for dt in dts:
        system = spectral.system(dt)
        algebra.move(system, state, spectral.modes.kept)
        state += _draw(spectral.basis, system[8:], rng)
        yield state


def _draw(basis: Basis, cov: Covariance, rng: np.random.Generator) -> Spectrum:
    l11, l21, l22 = algebra.root(cov)
    first, second = _white(basis, rng)
    return np.array([l11 * first, l21 * first + l22 * second])


def _white(basis: Basis, rng: np.random.Generator) -> Spectrum:
    """Two spectra of white noise. Drawn on pixels, they have a real field's symmetry."""
    noise = rng.standard_normal((2, *basis.shape))
    if not basis.real:
        noise = (noise + 1j * rng.standard_normal(noise.shape)) / np.sqrt(2)
    return basis.forward(noise)
