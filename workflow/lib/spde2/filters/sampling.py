"""Random paths of a model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.advection import Advection
from spde2.filters.protocol import Outputs
from spde2.filters.state import PixelState
from spde2.models.spectral import START, Spectral
from spde2.numerics import algebra
from spde2.numerics.algebra import Covariance
from spde2.numerics.arrays import Field, Spectrum
from spde2.numerics.basis import Basis


def simulate(spectral: Spectral, dts: FloatArray, rng: np.random.Generator, out: Outputs) -> None:
    """`observed`, `field`, `rate` and any `source`, from the filter's own first covariance."""
    basis, scales = spectral.basis, spectral.scales
    start = np.zeros((2 + spectral.sources, len(spectral.modes)), complex)
    for t, state in enumerate(_path(spectral, start, dts, rng)):
        fields = scales.field * basis.inverse(state.copy())[basis.inside]
        out["field"][t] = fields[0] + spectral.fitted.mean
        out["observed"][t] = out["field"][t] + noise(spectral, rng)
        out["rate"][t] = fields[1:].sum(axis=0) / scales.step
        if "source" in out:
            out["source"][t] = fields[2] / scales.step


def noise(spectral: Spectral, rng: np.random.Generator) -> Field:
    """Draw one frame's observation noise, over the window and in the cube's units."""
    spectrum = np.sqrt(spectral.noise) * white(spectral.basis, rng, 2)[0]
    return spectral.scales.field * spectral.basis.inverse(spectrum)[spectral.basis.inside]


def pushed(
    advection: Advection, state: PixelState, dt: float, rng: np.random.Generator
) -> PixelState:
    """The means, one random step along the state's flow, with a forcing of its `levels`."""
    basis, system = advection.spectral.basis, advection.spectral.system(dt)
    now = (state if dt == START else advection.forward(state, system, dt)).moments
    push: Field = basis.inverse(draw(basis, system.noise, rng))
    push, kept = (push * state.levels.field**0.5).astype(now.field.dtype), float(dt != START)
    source = now.source and replace(now.source, mean=kept * now.source.mean + push[2])
    field, rate = kept * now.field + push[0], kept * now.rate + push[1]
    return replace(state, moments=replace(now, field=field, rate=rate, source=source))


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
        spreads.append(np.sqrt(max(spectral.total(cov.field), 1e-300)))
    for path, own in zip(out, rng.spawn(len(out)), strict=True):
        for t, state in enumerate(_path(spectral, draw(basis, present, own), dts, own)):
            error = basis.inverse(state[0].copy())[basis.inside]
            path[t] = forecast["field"][t] + error * forecast["field_sd"][t] / spreads[t]


def _path(
    spectral: Spectral, state: Spectrum, dts: FloatArray, rng: np.random.Generator
) -> Iterator[Spectrum]:
    for dt in dts:
        system = spectral.system(dt)
        system.move(state, spectral.modes.kept)
        if spectral.sources:
            state[:2] += system.inflow * state[2]
            state[2] *= system.persistence[0]
        state += draw(spectral.basis, system.noise, rng)
        yield state


def draw(basis: Basis, cov: Covariance, rng: np.random.Generator) -> Spectrum:
    """(states, M), with this covariance."""
    root = cov.root()
    return np.einsum("ijm,jm->im", root, white(basis, rng, len(root)))


def white(basis: Basis, rng: np.random.Generator, count: int) -> Spectrum:
    """Spectra of white noise. Drawn on pixels, they have a real field's symmetry."""
    drawn = rng.standard_normal((count, *basis.shape))
    if not basis.real:
        drawn = (drawn + 1j * rng.standard_normal(drawn.shape)) / np.sqrt(2)
    return basis.forward(drawn)
