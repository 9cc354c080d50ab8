"""The source as the pixel filter's third state: its prediction, its update and its smoothing.

P₃₃ is the source's variance at a pixel that is always seen. Any other pixel gains a frame's
information in the measure that its surroundings were seen. Under a flow, P is that of the source's
mean along one step's path, so a correction is passed back up that path. All maps cover the padded
grid, and a `level` is the learned factor on the model's variances.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from spde2.models.spectral import Spectral
from spde2.motion import warp
from spde2.numerics.algebra import Covariance, System
from spde2.numerics.arrays import Field, Level, Map, Mask, Power, SameKind, Spectrum, Velocity
from spde2.numerics.basis import Basis
from spde2.numerics.blur import TRIANGLE, blur
from spde2.sources.tuning import TUNING

_MOST_POINTS = 8  # on the path of one step, at which a source is read


@dataclass(frozen=True)
class Source:
    """The third state, which stays where it is when the others move."""

    mean: Field
    variance: Map
    plume: Field  # the field, averaged over the frames as they count in `mean`


def inflow(
    source: Field, system: System, basis: Basis, velocity: Velocity | None, dt: float
) -> Field:
    """What a source adds to α and to β in one step."""
    spectrum = basis.forward(along_path(source, velocity, dt))
    return basis.inverse(system.inflow.astype(spectrum.dtype) * spectrum)


def moved_past(cov: Covariance, spectral: Spectral, velocity: Velocity, dt: float) -> Covariance:
    """P once the air has moved past the sources: P₁₃ and P₂₃ times the mean of e^(−iω·v dt).

    That mean is over the window, with v taken to be normal. Where the flow varies much, P forgets
    how the two are tied, which makes its gain too small but never of the wrong sign.
    """
    modes, flow = spectral.modes, dt * velocity[spectral.basis.inside].reshape(2, -1)
    scatter = modes.half_quadratic(np.cov(flow, bias=True))
    return cov.shifted(np.exp(-1j * modes.linear(flow.mean(1)) - scatter))


def predicted(source: Source, spectral: Spectral, level: Level, dt: float) -> Source:
    """The source one step later. One that is far above the rest changes by its own size."""
    usual = spectral.total(spectral.system(dt).noise.source)
    own = blur(np.abs(source.mean) ** 2, 1, TRIANGLE, True) * (dt / spectral.values["source_time"])
    extra = np.maximum(own - TUNING.strong**2 * usual, 0) / level
    return replace(source, variance=source.variance + usual + extra)


def is_strong(source: Source, basis: Basis) -> Mask:
    """Where in the window the source is far above the rest."""
    square = blur(source.mean.real, wrap=True)[basis.inside] ** 2
    return square > TUNING.strong**2 * square.mean()


@dataclass(frozen=True)
class Evidence:
    """What one update of the field says of the source."""

    before: Covariance  # P
    after: Covariance
    pull: Spectrum  # of D S⁻¹v
    seen: Map  # 1 or 0
    field: Field  # after the update
    field_variance: Map  # before it
    level: Level


def updated(source: Source, spectral: Spectral, new: Evidence, velocity: Velocity | None) -> Source:
    """s ← s + D P₃₁ pull, where D scales the typical pixel's gain to each pixel's variance."""
    basis, seen = spectral.basis, new.seen
    before, after = (max(spectral.total(each.source), 1e-30) for each in (new.before, new.after))
    ratio = source.variance / before
    gain = 1 - new.after.source / np.maximum(new.before.source, 1e-300)
    # A variance ρ times the typical one turns a gain k into ρk / (1 + (ρ − 1) k).
    scale = np.sqrt(new.level) * ratio / (1 + (ratio - 1) * min(float(gain.max()), 0.999))
    if velocity is not None:  # what comes out of a cloud, or over an edge, may be anything
        typical = TUNING.unseen_variance * spectral.total(new.before.field)
        trust = np.minimum(typical / np.maximum(new.field_variance, 1e-30), 1) ** 2
        scale, seen = scale * trust, seen * trust
    change = scale * basis.inverse(new.pull * new.before.field_source.conj().astype(new.pull.dtype))
    cover = blur(seen, wrap=True)
    # 1/V ← 1/V + cover · (1/P₃₃ after − 1/P₃₃ before)
    variance = source.variance / (1 + cover * max(before / after - 1, 0.0) * ratio)
    plume = source.plume + basis.convolve(cover * (new.field - source.plume), gain)
    return Source(source.mean + along_path(change, velocity, -1.0), variance, plume)


def with_flow_changed(source: Source, change: Velocity) -> Source:
    """The source that would have been found, had the flow been greater by `change`.

    Frames show only s − v·∇x. So a flow that proves wrong by δv had put s wrong by δv·∇x.
    """
    return replace(source, mean=source.mean + (change * gradient(source.plume.real)).sum(axis=0))


def gradient(field: Map) -> Map:
    """(2, n₀, n₁): the slopes on a periodic grid, by central differences of fourth order."""

    def across(cells: int, axis: int) -> Map:
        return np.roll(field, -cells, axis) - np.roll(field, cells, axis)

    return np.array([(8 * across(1, axis) - across(2, axis)) / 12 for axis in (0, 1)])


def smoothed(
    spectral: Spectral, sources: list[Source], spectra: list[Power]
) -> tuple[Source, Power]:
    """The source and its P₃₃ given all frames, by a random walk's gain  J = P₃₃ / (P₃₃ + Q₃₃).

    Both lists hold the filtered value, the next step's prediction and that step's smoothed value.
    """
    (now, ahead, later), gain = sources, spectra[0] / np.maximum(spectra[1], 1e-300)
    spectrum = spectra[0] + gain**2 * (spectra[2] - spectra[1])
    # Each pixel follows the same rule for its own variances, scaled to be exact for a typical one.
    typical = np.array([spectral.total(each) for each in spectra])
    own = now.variance / np.maximum(ahead.variance, 1e-30)
    change = spectral.basis.convolve(later.mean - ahead.mean, gain)
    change *= np.minimum(own * float(typical[1] / max(typical[0], 1e-30)), 1)
    variance = _smoothed_variance(now.variance, ahead.variance, later.variance)
    variance *= spectral.total(spectrum) / max(float(_smoothed_variance(*typical)), 1e-30)
    return replace(now, mean=now.mean + change, variance=variance), spectrum


def _smoothed_variance(now: Map, ahead: Map, later: Map) -> Map:
    return now + (now / np.maximum(ahead, 1e-30)) ** 2 * (later - ahead)


def along_path(values: SameKind, velocity: Velocity | None, dt: float) -> SameKind:
    """The mean of a map over the path that the air at each cell has come by in `dt`."""
    if velocity is None:
        return values
    count = int(np.clip(np.ceil(float(np.abs(velocity).max()) * abs(dt)), 1, _MOST_POINTS))
    points = (warp.origins(velocity, dt * (i + 0.5) / count, wrap=True) for i in range(count))
    return cast(SameKind, sum(warp.linear(values.real, at, wrap=True) for at in points) / count)
