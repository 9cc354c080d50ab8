"""The Kalman update for gaps, edges and uneven noise, at FFT cost.

The covariance of the means is taken to be  D P D + E X E.  P is that of a pixel that is always
seen and X what missed updates add to it; both are diagonal in Fourier space. D, near 1, and E share
out each pixel's variance, which `ageing` keeps, between the two. Scaling P alone would pass a cloud
edge's innovation on, magnified, to the inside, and can be unstable.
"""

import math
from dataclasses import dataclass

import numpy as np

from spde2.filters import sources
from spde2.filters.advection import Advection
from spde2.filters.ageing import Ageing
from spde2.filters.state import Innovation, Levels, Moments, PixelState
from spde2.models.spectral import Spectral
from spde2.numerics import algebra
from spde2.numerics.arrays import Covariance, Field, Level, Map, Mask
from spde2.numerics.blur import BOX, blur, nearby
from spde2.numerics.pointwise import inner, pointwise, product
from spde2.numerics.solver import InnovationCovariance, Term

_MOST_SCALE = 1.1  # of D²
# Scene variances. Learned levels magnify the corrections beside a gap, and need the shorter one.
_TETHER, _LONG_TETHER = 2.0, 8.0
_UNSURE = (
    0.1  # of its departure: how far a pixel that is wholly unknown counts as moved, each frame
)
_MISSED = 6  # updates whose absence gives X its spectrum


@dataclass(frozen=True)
class Updated:
    moments: Moments
    loglik: float


@dataclass(frozen=True)
class _Part:
    """D P D or E X E."""

    covariance: Covariance
    field_scale: Map
    rate_scale: Map


def update(
    spectral: Spectral,
    ageing: Ageing,
    advection: Advection,
    state: PixelState,
    innovation: Innovation,
    noise: Level,
    likelihood: bool,
) -> Updated:
    """x̂ ← x̂ + PHᵀ(HPHᵀ + R)⁻¹v, solved by conjugate gradients. `noise` is R's white part."""
    prior, levels = state.moments, state.levels
    basis, dtype, coloured = spectral.basis, prior.variance.dtype, spectral.coloured_noise
    count = int(np.count_nonzero(innovation.seen))
    mask = innovation.seen.astype(dtype)
    precision = _precision(mask, levels.field, noise)
    typical = float(np.exp(inner(_log(blur(precision, 1, BOX, wrap=True)), mask) / count))
    typical_noise = 1 / typical + (0 if coloured is None else coloured)
    covariance, excess = algebra.updated(
        spectral.system(1.0), prior.covariance, typical_noise, _MISSED
    )
    parts = _parts(spectral, ageing, prior, levels, excess, innovation.seen)

    terms = [Term(part.field_scale, part.covariance[0].astype(dtype)) for part in parts]
    terms += [] if coloured is None else [Term(mask, coloured.astype(dtype))]
    whole = (prior.covariance[0] + typical_noise).astype(dtype)
    system = InnovationCovariance(basis, mask, terms, noise, whole, spectral.share.astype(dtype))
    weights = system.solve(innovation.value)

    field, rate, source = prior.field, prior.rate, prior.source
    for part in parts:
        pull = basis.forward(product(weights, part.field_scale))
        to_field, to_rate = algebra.first_column(part.covariance, pull)
        field = _added(field, part.field_scale, basis.inverse(to_field))
        rate = _added(rate, part.rate_scale, basis.inverse(to_rate))
        if source and part is parts[0]:
            source = sources.updated(spectral, advection, state, covariance, pull, mask, field)
    if count < math.prod(basis.shape):
        doubt = product(prior.variance, levels.field) * spectral.fitted.gap_factor
        around, length = nearby(field, mask, True), _TETHER if state.errors else _LONG_TETHER
        field, rate = _tethered(field, rate, prior.field, around, mask, doubt, length)
    bands = ageing.bands(prior.covariance[0], typical_noise, typical, prior.variance, precision)
    # With white noise alone, a pixel is known at least as well as it was measured.
    posterior = Moments(field, rate, covariance, bands.variance(capped=coloured is None), source)
    if not likelihood:
        return Updated(posterior, 0.0)

    # log p(y) = −½ (vᵀS⁻¹v + log det 2πS)
    turn, half = (2 * np.pi, 0.5) if basis.real else (np.pi, 1.0)
    colour = 0.0 if coloured is None else spectral.total(np.log(typical_noise * typical))
    each = np.log(turn * spectral.scales.field**2) + colour
    log_det = bands.log_det() + inner(_log(noise + 0 * mask), mask) + count * each
    return Updated(posterior, float(-half * (inner(weights, innovation.value) + log_det)))


def _parts(
    spectral: Spectral,
    ageing: Ageing,
    prior: Moments,
    levels: Levels,
    excess: Covariance,
    seen: Mask,
) -> list[_Part]:
    """D P D, and E X E if any seen pixel needs it."""
    variances = (prior.variance, ageing.rate_variance(prior))
    usual = [max(spectral.total(prior.covariance[row]), 1e-30) for row in (0, 3)]
    extra = [max(spectral.total(excess[r]), 1e-3 * u) for r, u in zip((0, 3), usual, strict=True)]
    field, rate = map(_scales, variances, [levels.field] * 2, usual, extra)
    parts = [_Part(prior.covariance, field[0], rate[0]), _Part(excess, field[1], rate[1])]
    return parts if np.any(seen & (prior.variance > _MOST_SCALE * usual[0])) else parts[:1]


@pointwise
def _precision(mask: Map, level: Level, noise: Level) -> Map:
    return mask * level / noise


@pointwise
def _scales(variance: Map, level: Level, usual: float, extra: float) -> tuple[Map, Map]:
    """D and E"""
    within = np.minimum(variance, _MOST_SCALE * usual)
    return np.sqrt(level * within / usual), np.sqrt(level * (variance - within) / extra)


@pointwise
def _log(values: Map) -> Map:
    return np.log(values + 1e-30)


@pointwise
def _added(base: Field, scale: Map, change: Field) -> Field:
    return base + scale * change


@pointwise
def _tethered(
    field: Field, rate: Field, prior: Field, around: Field, seen: Map, doubt: Map, length: float
) -> tuple[Field, Field]:
    """An unseen pixel is drawn to the seen ones `around` it, the more the further a frame moved it.

    Its corrections are borrowed from its neighbours, and no innovation of its own takes back a
    wrong one. In a lasting gap they would add up without end. Nor can a pixel of which little is
    known, its variance `doubt` near the scene's, be far from all that is seen.
    """
    apart = field - around
    moved = np.abs(field - prior) + _UNSURE * np.minimum(doubt, 1) * np.abs(apart)
    kept = 1 / (1 + (1 - seen) * moved * np.abs(apart) / length)
    return field - (1 - kept) * apart, kept * rate
