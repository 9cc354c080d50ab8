"""Random paths of a model."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.exact import Arrays, ExactFilter
from spde2.filters.stream import Stream
from spde2.models.spectral import Spectral
from spde2.numerics import algebra
from spde2.numerics.basis import Basis


def simulate(stream: Stream, times: FloatArray, seed: int | None) -> Arrays:
    """`observed`, `field` and `rate`, starting from the covariance that the filter starts from."""
    spectral, rng = stream.engine.spectral, np.random.default_rng(seed)
    basis, scales = spectral.basis, spectral.scales
    out = stream.allocate(("observed", "field", "rate"), len(times))
    start = np.zeros((2, len(spectral.modes)), complex)
    for t, state in enumerate(_path(spectral, start, stream.steps_to(times), rng)):
        noise = np.sqrt(spectral.noise) * _white(basis, rng)[0]
        fields = scales.field * basis.inverse(np.array([state[0] + noise, *state]))[basis.inside]
        out["observed"][t], out["field"][t] = fields[:2] + stream.fitted.mean
        out["rate"][t] = fields[2] / scales.step
    return out


def future_paths(stream: Stream, times: FloatArray, members: int, seed: int | None) -> Any:
    """(members, times, *shape): the forecast plus paths of its error.

    An error's path follows the Fourier-diagonal covariance, and is scaled in each pixel to the
    forecast's `field_sd`. Where the filter is exact, that scale is one and so are the paths.
    """
    engine, forecast = stream.engine, stream.forecast(times)
    spectral, dts = engine.spectral, stream.steps_to(times)
    cov = first = engine.rows()[4:] if isinstance(engine, ExactFilter) else engine.cov
    spreads = []
    for dt in dts:
        cov = algebra.predicted(spectral.system(dt), cov)
        spreads.append(np.sqrt(max(spectral.total(cov[0]), 1e-300)))
    paths = np.empty((members, *forecast.field.shape), forecast.field.dtype)
    for path, rng in zip(paths, np.random.default_rng(seed).spawn(members), strict=True):
        for t, state in enumerate(_path(spectral, _draw(spectral.basis, first, rng), dts, rng)):
            error = spectral.basis.inverse(state[0].copy())[spectral.basis.inside]
            path[t] = forecast.field[t] + error * forecast.field_sd[t] / spreads[t]
    return paths


def _path(spectral: Spectral, state: Any, dts: FloatArray, rng: Any) -> Iterator[Any]:
    for dt in dts:
        system = spectral.system(dt)
        algebra.move(system, state, spectral.modes.kept)
        state += _draw(spectral.basis, system[8:], rng)
        yield state


def _draw(basis: Basis, cov: FloatArray, rng: Any) -> Any:
    l11, l21, l22 = algebra.root(cov)
    first, second = _white(basis, rng)
    return np.array([l11 * first, l21 * first + l22 * second])


def _white(basis: Basis, rng: Any) -> Any:
    """Two spectra of white noise. Drawn on pixels, they have a real field's symmetry."""
    noise = rng.standard_normal((2, *basis.shape))
    if not basis.real:
        noise = (noise + 1j * rng.standard_normal(noise.shape)) / np.sqrt(2)
    return basis.forward(noise)
