"""The shapes that the detector looks for: a Gaussian in space times a pulse in time.

Every template has unit length, so its match with white noise of unit variance has unit variance.
"""

from functools import cache

import numpy as np
from scipy import sparse

_SIZES = (1, 2, 4, 8, 16)
_TIME_SCALES = (0, 1, 2, 4, 8, 16)
# A template needs room: this many of its sizes along the grid, and of its time scales in the
# frames from which its usual spread is learned.
_ROOM_IN_SPACE, _ROOM_IN_TIME = 10, 8
_HISTORY = 160  # frames, by when the slowest pulse has died away


def sizes_for(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Standard deviations of the Gaussians, in pixels, that suit a grid."""
    return tuple(size for size in _SIZES if size == 1 or size * _ROOM_IN_SPACE <= max(shape))


def time_scales_for(reference: int) -> tuple[int, ...]:
    """Time constants of the pulses, in frames, that `reference` frames are enough for."""
    return tuple(scale for scale in _TIME_SCALES if scale * _ROOM_IN_TIME <= reference)


def centres(length: int, size: int) -> np.ndarray:
    """The pixels along one axis on which Gaussians of this size sit, one size apart."""
    return np.arange((length - 1) % size // 2, length, size)


@cache
def gaussians(length: int, size: int) -> sparse.csr_array:
    """One axis's factor of each Gaussian, as (centre, pixel), cut off at the grid's edges."""
    middle = centres(length, size)
    offsets = np.arange(-3 * size, 3 * size + 1)
    pixels = middle[:, None] + offsets
    inside = (pixels >= 0) & (pixels < length)
    weights = inside * np.exp(-0.5 * (offsets / size) ** 2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    entries = (weights[inside].astype(np.float32), (np.nonzero(inside)[0], pixels[inside]))
    return sparse.csr_array(entries, shape=(len(middle), length))


def along_axes(matrices: list[sparse.csr_array], frame: np.ndarray) -> np.ndarray:
    """Apply one matrix along each axis."""
    for matrix in matrices:
        # Each pass moves the axis that it has done to the end.
        done = matrix @ frame.reshape(len(frame), -1)
        frame = np.ascontiguousarray(done.T).reshape(*frame.shape[1:], len(done))
    return frame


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


def centres_per_degree(ndim: int) -> float:
    """How many neighbouring Gaussians add one degree of freedom to a variance."""
    return float((2 * np.pi) ** (ndim / 2))


def age_of_change(averages: np.ndarray, time_scales: tuple[int, ...]) -> int:
    """For how many frames before this one a change has shown, by maximum likelihood.

    `averages` (time scale, stage) are all that is kept of one place's past. They are compared
    with what a step, a ramp and a parabola of each age would have left in them.
    """
    whiten, candidates = _onset_templates(time_scales)
    match = np.abs(candidates @ (whiten @ averages.ravel()))
    return int(match.max(axis=0).argmax())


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
