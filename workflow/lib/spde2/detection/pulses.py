"""What a source looks like in time: a pulse, made by two exponential averages in a row.

Every pulse has unit length, so its match with white noise of unit variance has unit variance.
"""

from functools import cache

import numpy as np

_TIME_SCALES = (0, 1, 2, 4, 8, 16)
_ROOM = 8  # a pulse's usual spread is learned from at least this many of its time scales
_HISTORY = 160  # frames, by when the slowest pulse has died away


def time_scales_for(reference: int) -> tuple[int, ...]:
    """Time constants of the pulses, in frames, that `reference` frames are enough for."""
    return tuple(scale for scale in _TIME_SCALES if scale * _ROOM <= reference)


def pole(time_scale: int) -> float:
    """What each of a pulse's two exponential averages keeps from one frame to the next."""
    return float(np.exp(-1 / time_scale)) if time_scale else 0.0


def gain(time_scale: int) -> float:
    """The factor that gives the pulse (age + 1)·pole^age unit length."""
    kept = pole(time_scale) ** 2
    return float(np.sqrt((1 - kept) ** 3 / (1 + kept)))


@cache
def stages(time_scale: int) -> np.ndarray:
    """The weight, by a frame's age, in the first average and in the second, which is the pulse.

    A single average would serve for white innovations. But a filter that follows standing sources
    is too quick elsewhere, and its errors there alternate; the second average cancels them.
    """
    age = np.arange(_HISTORY)
    first = gain(time_scale) * pole(time_scale) ** age
    return np.stack([first, (age + 1) * first])


def time_correlation(a: int, b: int) -> np.ndarray:
    """Correlation of the matches of pulse `a` at t and pulse `b` at t + lag, centred on lag 0."""
    return np.correlate(stages(b)[1], stages(a)[1], "full")


@cache
def frames_per_degree(time_scale: int) -> float:
    """How many frames add one degree of freedom to the variance of a pulse's match."""
    return float(np.sum(time_correlation(time_scale, time_scale) ** 2))


@cache
def frames_to_fill(time_scale: int) -> float:
    """The variance, in frames' worth, that a match lacks while its averages grow from zero."""
    return float(np.sum(1 - np.cumsum(stages(time_scale)[1] ** 2)))


def age_of_change(averages: np.ndarray, time_scales: tuple[int, ...]) -> int:
    """For how many frames before this one a change has shown: the posterior median.

    `averages` (time scale, stage) are all that is kept of one place's past, standardised. They
    are compared with what a step, a ramp and a parabola of each age would have left in them. An
    old change would mostly have been found sooner, so the prior falls with age.
    """
    whiten, candidates = _onset_templates(time_scales)
    loglik = (candidates @ (whiten @ averages.ravel())) ** 2 / 2
    posterior = np.exp(loglik - loglik.max()).sum(axis=0) / np.arange(1, loglik.shape[1] + 1) ** 2
    return int(np.searchsorted(np.cumsum(posterior), posterior.sum() / 2))


@cache
def _onset_templates(time_scales: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    weights = np.concatenate([stages(scale) for scale in time_scales])
    left, singular, basis = np.linalg.svd(weights, full_matrices=False)
    kept = singular > 1e-4 * singular[0]  # the averages are in single precision
    duration = np.arange(1, 4 * max(time_scales) + 3)[:, None] - np.arange(_HISTORY)
    shapes = np.stack([np.where(duration > 0, duration**power, 0) for power in range(3)])
    candidates = shapes @ basis[kept].T
    candidates /= np.linalg.norm(candidates, axis=-1, keepdims=True)
    return (left[:, kept] / singular[kept]).T, candidates
