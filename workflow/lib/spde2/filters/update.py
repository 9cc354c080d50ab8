"""The Kalman update for gaps, edges and uneven noise, at FFT cost.

The covariance of the means is taken to be  D P D + E X E.  P is that of a pixel that is always
seen and X what missed updates add to it; both are diagonal in Fourier space. D and E, between 0
and 1, share out each pixel's variance, which `ageing` keeps, between the two.

An unseen pixel's correction is that of its seen neighbours times the ratio of their scales, and no
innovation of its own takes back an overshoot. Where that ratio is large, each frame's correction
makes the next innovation larger, and the filter diverges. So E stops at 1 however old a gap is,
and it is smooth: the error in a gap does not end at the rim, but spreads into what is seen.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spde2.filters.ageing import Ageing
from spde2.filters.climate import SCENE_VARIANCE
from spde2.filters.state import Innovation, Levels, Moments, PixelState
from spde2.filters.tuning import TUNING
from spde2.models.spectral import START, Spectral
from spde2.numerics import algebra
from spde2.numerics.algebra import Covariance
from spde2.numerics.arrays import Field, Level, Map
from spde2.numerics.blur import BOX, blur, nearby, widen
from spde2.numerics.pointwise import inner, pointwise, product
from spde2.numerics.solver import InnovationCovariance, Term
from spde2.sources import state as sources

_NEGLIGIBLE = 0.03  # of E: rounding leaves this much where every pixel is seen
# A first frame's innovation is as large as the scene, and levels would be learned from what the
# solver leaves of it. On up to this many cells it is solved closely, in double precision.
_FIRST, _MOST_FOR_FIRST = 1e-6, 1 << 20


@dataclass(frozen=True)
class Part:
    """D P D or E X E."""

    covariance: Covariance
    scale: Map


def update(
    ageing: Ageing,
    state: PixelState,
    innovation: Innovation,
    noise: Level,
    likelihood: bool,
    further: Sequence[Part] = (),
) -> tuple[Moments, float]:
    """x̂ ← x̂ + PHᵀ(HPHᵀ + R)⁻¹v, solved by conjugate gradients. `noise` is R's white part.

    The second result is the frame's log density if `likelihood` is asked for, and else zero.
    `further` parts are added to the covariance of the means.
    """
    prior, levels, spectral = state.moments, state.levels, ageing.spectral
    basis, dtype, coloured = spectral.basis, prior.variance.dtype, spectral.coloured_noise
    count = int(np.count_nonzero(innovation.seen))
    mask = innovation.seen.astype(dtype)
    precision = _precision(mask, levels.field, noise)
    typical = float(np.exp(inner(_log(blur(precision, 1, BOX, wrap=True)), mask) / count))
    typical_noise = 1 / typical + (0 if coloured is None else coloured)
    covariance, excess = algebra.updated(
        spectral.system(1.0), prior.covariance, typical_noise, TUNING.missed_updates
    )
    parts = [*_parts(spectral, prior, levels, excess), *further]

    terms = [Term(part.scale, part.covariance.field.astype(dtype)) for part in parts]
    terms += [] if coloured is None else [Term(mask, coloured.astype(dtype))]
    whole = (prior.covariance.field + typical_noise).astype(dtype)
    system = InnovationCovariance(basis, mask, terms, noise, whole, spectral.share.astype(dtype))
    learned = bool(np.ndim(levels.noise))
    if learned and state.lead == START and basis.size <= _MOST_FOR_FIRST:
        precise = innovation.value.astype(np.result_type(innovation.value, float))
        weights = system.solve(precise, _FIRST).astype(innovation.value.dtype)
    else:
        # Only a flow carries the variance in across an edge. Without one, learned levels are huge
        # there, and would feed on what the solver leaves.
        closer = learned and state.velocity is None
        weights = system.solve(innovation.value, TUNING.tolerance / (5 if closer else 1))

    field, rate, source = prior.field, prior.rate, prior.source
    for part in parts:
        pull = basis.forward(product(weights, part.scale))
        to_field, to_rate = part.covariance.first_column_times(pull)
        field = _added(field, part.scale, basis.inverse(to_field))
        rate = _added(rate, part.scale, basis.inverse(to_rate))
        if source and part is parts[0]:
            new = prior.covariance, covariance, pull, mask, field, prior.variance, levels.field
            source = sources.updated(source, spectral, sources.Evidence(*new), state.velocity)
    if learned and coloured is None:
        own = product(prior.variance, levels.field)
        field = _polished(field, prior.field, innovation.value, weights, mask, own, noise)
    if (learned or state.velocity is not None) and count < basis.size:
        field, rate = _tethered(field, rate, prior.field, nearby(field, mask, True), mask)

    bands = ageing.bands(prior.covariance.field, typical_noise, typical, prior.variance, precision)
    # With white noise alone, a pixel is known at least as well as it was measured.
    posterior = Moments(field, rate, covariance, bands.variance(capped=coloured is None), source)
    if not likelihood:
        return posterior, 0.0

    # log p(y) = −½ (vᵀS⁻¹v + log det 2πS)
    turn, half = (2 * np.pi, 0.5) if basis.real else (np.pi, 1.0)
    colour = 0.0 if coloured is None else spectral.total(np.log(typical_noise * typical))
    each = np.log(turn * spectral.scales.field**2) + colour
    log_det = bands.log_det() + inner(_log(noise + 0 * mask), mask) + count * each
    return posterior, float(-half * (inner(weights, innovation.value) + log_det))


def _parts(spectral: Spectral, prior: Moments, levels: Levels, excess: Covariance) -> list[Part]:
    """D P D, and E X E if any pixel has missed an update."""
    usual = max(spectral.total(prior.covariance.field), 1e-30)
    own, missed = _scales(prior.variance, usual, max(spectral.total(excess.field), 1e-3 * usual))
    size = levels.field**0.5
    parts = [Part(prior.covariance, product(own, size))]
    if missed.max() > _NEGLIGIBLE:
        parts.append(Part(excess, product(widen(missed, wrap=True), size)))
    return parts


@pointwise
def _precision(mask: Map, level: Level, noise: Level) -> Map:
    return mask * level / noise


@pointwise
def _scales(variance: Map, usual: float, extra: float) -> tuple[Map, Map]:
    """D, and E before it is smoothed."""
    within = np.minimum(variance, usual)
    return np.sqrt(within / usual), np.sqrt(np.minimum((variance - within) / extra, 1))


@pointwise
def _log(values: Map) -> Map:
    return np.log(values + 1e-30)


@pointwise
def _added(base: Field, scale: Map, change: Field) -> Field:
    return base + scale * change


@pointwise
def _polished(
    field: Field, prior: Field, v: Field, w: Field, seen: Map, variance: Map, noise: Level
) -> Field:
    """Add what the solver left of the innovation, v − (P + R)w, times each pixel's own gain.

    Its tolerance is a share of the innovation. Where the noise is far smaller, what it leaves would
    be many standard deviations of the estimate, and the levels would be learned from that.
    """
    return field + seen * variance / (variance + noise) * (v - (field - prior) - noise * w)


@pointwise
def _tethered(
    field: Field, rate: Field, prior: Field, around: Field, seen: Map
) -> tuple[Field, Field]:
    """Draw an unseen pixel to the seen ones `around` it, the more the further a frame moved it.

    This is for learned noise and for flows, where the model is known to hold only roughly. Its
    innovations may then keep their sign for many frames, and the corrections that a lasting gap
    borrows from them add up. Here they stop about one standard deviation of the scene away.
    """
    apart = field - around
    kept = 1 / (1 + (1 - seen) * np.abs(field - prior) * np.abs(apart) / SCENE_VARIANCE)
    return around + kept * apart, kept * rate
