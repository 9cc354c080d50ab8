"""The usual variance of a template's match at each place.

A place's own variance is too noisy to divide by: far out in the tail, where alarms are decided,
its error would swamp the signal. So a place takes the variance of the whole scene unless that of
its region clearly differs, and that of its region unless its own is clearly larger. It never takes
less than its region, or than the places beside it: what is next door may come here.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from spde2.detection.blobs import centres_per_degree
from spde2.detection.separable import Single
from spde2.detection.tuning import TUNING
from spde2.support.jit import helper, kernel

_LEAST_DEGREES = 1.0
_BESIDE = {1: 3, 2: 1, 3: 1}  # centres each way, by number of dimensions
_SAMPLE = 20_000  # places, for the median of a scene


class Spread(NamedTuple):
    """Variances of one template, on the grid of its centres."""

    widened: Single  # for its own error, so that the threshold is passed as if it had none
    best: Single  # the estimate itself
    typical: float  # of the median place


def usual_variance(own: Single, degrees: Single, level: float) -> Spread | None:
    """From each place's `own` variance with its `degrees` of freedom; None if none has enough.

    `level` is the threshold, in standard deviations.
    """
    known = degrees >= _LEAST_DEGREES
    count = int(np.count_nonzero(known))
    if not count:
        return None
    typical_degrees = float(np.sum(degrees, where=known, dtype=float)) / count
    overlap = min(centres_per_degree(own.ndim), count)
    centred = _centred(own.ravel(), degrees.ravel()).reshape(own.shape)
    scene = float(np.median(centred[known][:: 1 + count // _SAMPLE]))

    every_other = (slice(None, None, 2),) * own.ndim
    region, places = _regional_median(np.where(known[every_other], centred[every_other], scene))
    # A median of medians is worth about half of a mean.
    region_degrees = typical_degrees * max(1.0, min(places * 2**own.ndim, count) / overlap / 2)
    low, high = _bounds(region_degrees, TUNING.evidence)
    trust = np.clip((region / scene - low) / (high - low), 0, 1)
    widened = (1 - trust) * scene * margin(typical_degrees * count / overlap, level)
    widened += trust * region * min(margin(region_degrees, level), TUNING.largest_margin)
    # A region that is far quieter than the scene has the widest margin, and no more.
    widened = np.minimum(widened, TUNING.largest_margin * high * region)
    best = np.minimum(scene + trust * (region - scene), region * high)

    for axis, length in enumerate(own.shape):
        widened, best = (np.take(a, np.arange(length) // 2, axis) for a in (widened, best))
    own_margin = min(margin(typical_degrees, level), TUNING.largest_margin)
    single = np.asarray(widened, np.float32)
    _raise_to_own(
        single.ravel(), best.ravel(), own.ravel(), degrees.ravel(), own_margin, TUNING.evidence
    )
    return Spread(_largest_beside(single), best, scene)


def margin(degrees: float, level: float) -> float:
    """The squared ratio of Student's quantile to the normal one."""
    return float(special.stdtrit(degrees, special.ndtr(-level)) / level) ** 2


def _regional_median(samples: Single) -> tuple[Single, int]:
    """Medians of five along each axis in turn (twice along a line), and how many go into each."""
    axes = [axis for axis, length in enumerate(samples.shape) if length > 1]
    passes = [(axis, 1) for axis in axes] + [(axis, 5) for axis in axes if len(axes) == 1]
    for axis, step in passes:
        length = samples.shape[axis]
        mirrored = np.pad(np.arange(length), 2 * step, "reflect")
        a, b, c, d, e = (np.take(samples, mirrored[k * step :][:length], axis) for k in range(5))
        low = np.maximum(np.minimum(a, b), np.minimum(c, d))
        high = np.minimum(np.maximum(a, b), np.maximum(c, d))
        samples = np.clip(e, np.minimum(low, high), np.maximum(low, high))
    return samples, 5 ** len(passes)


def _largest_beside(values: Single) -> Single:
    for axis in range(values.ndim):
        along = np.moveaxis(values, axis, 0)
        for _ in range(_BESIDE[values.ndim]):
            pairs = np.maximum(along[1:], along[:-1])
            along[1:] = pairs
            np.maximum(along[:-1], pairs, out=along[:-1])
    return values


@helper
def _median_of_chi2(degrees: float) -> float:
    """The median of χ² over its mean. By Wilson and Hilferty, its cube root is nearly normal."""
    return (1 - 2 / (9 * degrees)) ** 3


@helper
def _bounds(degrees: float, evidence: float) -> tuple[float, float]:
    """The ratios of a variance to its median at which it starts to count, and counts in full."""
    sd = (2 / (9 * degrees)) ** 0.5 / (1 - 2 / (9 * degrees))
    return (1 + evidence * sd) ** 3, (1 + (evidence + 1.5) * sd) ** 3


@kernel
def _centred(own: Single, degrees: Single) -> Single:
    """Estimates that are as likely to be below the true variance as above it."""
    out = np.empty_like(own)
    for i in range(len(own)):
        out[i] = own[i] / _median_of_chi2(max(degrees[i], _LEAST_DEGREES))
    return out


@kernel
def _raise_to_own(
    widened: Single, best: Single, own: Single, degrees: Single, own_margin: float, evidence: float
) -> None:
    for i in range(len(own)):
        if own[i] > best[i] and degrees[i] >= _LEAST_DEGREES:
            low, high = _bounds(degrees[i], evidence)
            ratio = own[i] / _median_of_chi2(degrees[i]) / best[i]
            trust = min(max((ratio - low) / (high - low), 0.0), 1.0)
            widened[i] += trust * max(own_margin * own[i] - widened[i], 0.0)
            best[i] += trust * (own[i] - best[i])
