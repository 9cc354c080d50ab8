"""The score that a quiet scene exceeds at a stated rate.

It is simulated for white Gaussian residuals, and then raised for each template whose scores, on
frames held out from its standardisation, have a heavier tail than that.
"""

from functools import cache

import numpy as np
from scipy import special

from spde2.detection import blobs, pulses
from spde2.detection.tuning import TUNING

TAIL_FLOOR = 2.0
TAIL_EDGES = TAIL_FLOOR * 1.01 ** np.arange(400)

_DRAWS = 48  # for each template
_RELATED = 0.45  # less correlated templates all but never pass a high level together
_STEEPEST = 2.0  # exponential tails: so few events cannot tell heavier ones from chance


@cache
def simulated_threshold(
    shape: tuple[int, ...], time_scales: tuple[int, ...], rate: float, span: int
) -> float:
    """The level that some template passes `rate` times a frame, over a watch of `span` frames.

    Plain simulation would need thousands of cubes. But exactly,

        P(any passes) = Σ_templates P(it passes) · E[1 / number that pass | it passes],

    and the expectation is simulated quickly, from the few templates that overlap it.
    """
    rng = np.random.default_rng(0)
    sizes = blobs.sizes_for(shape)
    counts = [blobs.count(shape, size) for size in sizes]
    in_space = [_root(_overlap_in_space(shape, size)) for size in sizes]
    in_time = [_root(_overlap_in_time(time_scales, scale, span)) for scale in time_scales]
    draws = []
    for count, space in zip(counts, in_space, strict=True):
        for time in in_time:
            noise = space @ rng.standard_normal((_DRAWS, len(space), len(time))) @ time.T
            pull = np.outer(space @ space[0], time @ time[0])
            draws.append((count, noise - pull * noise[:, :1, :1], pull))
    quantiles = (np.arange(_DRAWS)[:, None, None] + 0.5) / _DRAWS

    tests = float(sum(counts) * len(time_scales))
    for _ in range(3):
        level = _level(rate / tests)
        passing = -special.ndtri(quantiles * special.ndtr(-level))
        tests = sum(
            count * np.mean(1 / np.maximum((rest + pull * passing > level).sum(axis=(1, 2)), 1))
            for count, rest, pull in draws
        )
    return _level(rate / tests)


def tail_factor(counts: np.ndarray, total: float, per_degree: float, level: float) -> float:
    """What to divide a template's scores by, so that they pass `level` as rarely as normal ones.

    `counts` is the histogram on TAIL_EDGES of `total` held-out scores, `per_degree` of which are
    worth one independent score. Their quantiles are extrapolated as a power of the normal ones.
    """
    share = TUNING.tail_events * np.sqrt(per_degree) / max(total, 1.0)
    high = _level(share)
    if high <= TAIL_FLOOR:
        return 1.0
    low = (TAIL_FLOOR + high) / 2
    survival = np.cumsum(counts[::-1])[::-1] / total
    seen_low, seen_high = (
        TAIL_EDGES[min(np.sum(survival > 2 * special.ndtr(-normal)), len(TAIL_EDGES) - 1)]
        for normal in (low, high)
    )
    # The sampling error of so high a normal quantile is about 1 / (quantile · √events).
    evidence = (seen_high - high) * high * np.sqrt(TUNING.tail_events)
    trust = np.clip(evidence - 1.5, 0, 1)
    power = np.clip(np.log(seen_high / seen_low) / np.log(high / low), 1, _STEEPEST)
    factor = seen_high * max(level / high, 1) ** power / max(level, high)
    return float(1 + trust * max(factor - 1, 0))


def least_factor(time_scale: int) -> float:
    """The tail factor that a pulse has in any case, which grows with its length.

    A slow pulse gathers a model's small errors, which grow after training, and a filter's
    alternating errors give it more chances than white noise does. Held-out frames are too few to
    show either. The margin is the one that brings the paper's `seismic` case to its stated rate.
    """
    return 1 + TUNING.slow_margin * time_scale.bit_length()


def _level(probability: float) -> float:
    """The size that a standard normal passes, in either direction, with this probability."""
    return float(-special.ndtri(min(probability, 0.5) / 2))


def _overlap_in_space(shape: tuple[int, ...], size: int) -> np.ndarray:
    """Correlations of a blob in mid-grid, which comes first, and those that overlap it."""
    correlation = blobs.overlaps(shape, size)
    related = correlation[0] > _RELATED
    return correlation[np.ix_(related, related)]


def _overlap_in_time(time_scales: tuple[int, ...], scale: int, span: int) -> np.ndarray:
    """Correlations of a pulse in mid-watch, which comes first, and those that overlap it."""
    members = [(scale, 0)]
    for other in time_scales:
        correlation = pulses.time_correlation(scale, other)
        lags = np.flatnonzero(correlation > _RELATED) - len(correlation) // 2
        watched = lags[(-span < 2 * lags) & (2 * lags <= span)]
        members += [(other, lag) for lag in watched if (other, lag) != (scale, 0)]
    latest = max(lag for _, lag in members)
    longest = latest - min(lag for _, lag in members)
    shifted = np.array(
        [
            np.pad(pulses.stages(other)[1], (latest - lag, longest - latest + lag))
            for other, lag in members
        ]
    )
    return shifted @ shifted.T


def _root(covariance: np.ndarray) -> np.ndarray:
    # Overlapping templates are close to linearly dependent.
    return np.linalg.cholesky(covariance + 1e-9 * np.eye(len(covariance)))
