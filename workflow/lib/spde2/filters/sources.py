"""The pixel filter's source: its update, and its variance in each pixel.

P₃₃ is that of a pixel that is always seen. Any other gains a frame's information in the measure
that its surroundings were seen. Under a flow, P is that of the source's mean along one step's
path, so a correction is passed back up that path.
"""

from dataclasses import replace

import numpy as np

from spde2.filters.advection import Advection
from spde2.filters.state import Moments, PixelState, Source
from spde2.models.spectral import Spectral
from spde2.numerics import algebra
from spde2.numerics.arrays import Covariance, Field, Level, Map, Power, Spectrum, System
from spde2.numerics.blur import TRIANGLE, blur
from spde2.numerics.gradient import gradient

_AGED = 1.1  # times the typical variance: a pixel that has gone unseen
_CHANCE = 2.0
_STRONG = 9.0  # times the mean square of the sources


def aged(spectral: Spectral, state: PixelState, system: System, dt: float) -> Source:
    """One step later. A source far above the rest changes by its own size, not by theirs."""
    source, time = state.moments.source, spectral.values["source_time"]
    assert source
    usual = spectral.total(system[16])
    own = blur(np.abs(source.mean) ** 2, 1, TRIANGLE, wrap=True) * (dt / time)
    extra = np.maximum(own - _STRONG * usual, 0) / state.levels.field
    return replace(source, variance=source.variance + usual + extra)


def updated(
    spectral: Spectral,
    advection: Advection,
    prior: PixelState,
    covariance: Covariance,
    pull: Spectrum,
    seen: Map,
    field: Field,
) -> Source:
    """s ← s + D P₃₁ pull, where `pull` is the spectrum of D S⁻¹v, and `covariance` the new P."""
    source, earlier = prior.moments.source, prior.moments.covariance
    assert source
    before, after = (max(spectral.total(each[8]), 1e-30) for each in (earlier, covariance))
    ratio, gain = source.variance / before, 1 - covariance[8] / np.maximum(earlier[8], 1e-300)
    # A variance ρ times the typical one turns a gain k into ρk / (1 + (ρ − 1) k).
    scale = np.sqrt(prior.levels.field) * ratio / (1 + (ratio - 1) * min(float(gain.max()), 0.999))
    if prior.velocity is not None:  # what comes out of a cloud, or over an edge, may be anything
        typical = spectral.total(earlier[0])
        trust = np.minimum(_AGED * typical / np.maximum(prior.moments.variance, 1e-30), 1) ** 2
        scale, seen = scale * trust, seen * trust
    change = scale * spectral.basis.inverse(algebra.source_gain(earlier, pull))
    told = blur(seen, wrap=True) * max(before / after - 1, 0.0)
    variance = source.variance / (1 + told * ratio)
    plume = source.plume + spectral.basis.convolve(
        blur(seen, wrap=True) * (field - source.plume), gain
    )
    return Source(source.mean + advection.along(prior, change, -1.0), variance, plume)


def reblown(state: PixelState, revised: PixelState) -> PixelState:
    """With the flow of `revised`, and the source that would have been found under that flow.

    Frames show only s − v·∇x. So a flow that proves wrong by δv had put s wrong by δv·∇x.
    """
    now, old = state.moments, state.velocity
    state = replace(state, velocity=revised.velocity, flow=revised.flow)
    if not (now.source and state.flow):
        return state
    assert old is not None and state.velocity is not None
    change = ((state.velocity - old) * gradient(now.source.plume.real)).sum(axis=0)
    return replace(
        state, moments=replace(now, source=replace(now.source, mean=now.source.mean + change))
    )


def smoothed(
    spectral: Spectral, now: Moments, predicted: Moments, later: Moments, risen: Level
) -> tuple[Source, Power]:
    """The source, and its P₃₃, by a random walk's own gain  J = P₃₃ / (P₃₃ + Q₃₃).

    Where the learned level has `risen` in the step by more than chance, a source has begun, and
    what it became says little of the time before.
    """
    assert now.source and predicted.source and later.source
    gain = now.covariance[8] / np.maximum(predicted.covariance[8], 1e-300)
    spectrum = now.covariance[8] + gain**2 * (later.covariance[8] - predicted.covariance[8])
    change = spectral.basis.convolve(later.source.mean - predicted.source.mean, gain)
    # The same scalar rule for every pixel, scaled to be exact for the typical one.
    typical = [spectral.total(each.covariance[8]) for each in (now, predicted, later)]
    own = now.source.variance / np.maximum(predicted.source.variance, 1e-30)
    change *= np.minimum(own * typical[1] / max(typical[0], 1e-30), 1)
    change *= np.minimum(_CHANCE / risen, 1)
    variance = _smoothed(now.source.variance, predicted.source.variance, later.source.variance)
    variance *= spectral.total(spectrum) / max(float(_smoothed(*np.array(typical))), 1e-30)
    return replace(now.source, mean=now.source.mean + change, variance=variance), spectrum


def _smoothed(now: Map, predicted: Map, later: Map) -> Map:
    return now + (now / np.maximum(predicted, 1e-30)) ** 2 * (later - predicted)
