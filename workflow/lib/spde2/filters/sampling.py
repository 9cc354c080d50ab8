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
    """`observed`, `field`, `rate` and any `source`, from the filter's own first covariance."""
    basis, scales = spectral.basis, spectral.scales
    start = np.zeros((2 + spectral.sources, len(spectral.modes)), complex)
    for t, state in enumerate(_path(spectral, start, dts, rng)):
        noise = np.sqrt(spectral.noise) * _white(basis, rng, 2)[0]
        fields = scales.field * basis.inverse(np.array([state[0] + noise, *state]))[basis.inside]
        out["observed"][t], out["field"][t] = fields[:2] + spectral.fitted.mean
        out["rate"][t] = fields[2:].sum(axis=0) / scales.step
        if "source" in out:
            out["source"][t] = fields[3] / scales.step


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
        for t, state in enumerate(_path(spectral, draw(basis, present, own), dts, own)):
            error = basis.inverse(state[0].copy())[basis.inside]
            path[t] = forecast["field"][t] + error * forecast["field_sd"][t] / spreads[t]


def _path(
    spectral: Spectral, state: Spectrum, dts: FloatArray, rng: np.random.Generator
) -> Iterator[Spectrum]:
    for dt in dts:
        system = spectral.system(dt)
        algebra.move(system, state, spectral.modes.kept)
        if spectral.sources:
            state[:2] += algebra.inflow(system, state[2])
            state[2] *= system[21]
        state += draw(spectral.basis, algebra.noise(system), rng)
        yield state


def draw(basis: Basis, cov: Covariance, rng: np.random.Generator) -> Spectrum:
    """(states, M), with this covariance."""
    root = algebra.root(cov)
    return np.einsum("ijm,jm->im", root, _white(basis, rng, len(root)))


def _white(basis: Basis, rng: np.random.Generator, count: int) -> Spectrum:
    """Spectra of white noise. Drawn on pixels, they have a real field's symmetry."""
    noise = rng.standard_normal((count, *basis.shape))
    if not basis.real:
        noise = (noise + 1j * rng.standard_normal(noise.shape)) / np.sqrt(2)
    return basis.forward(noise)
