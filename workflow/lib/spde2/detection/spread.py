"""The usual variance of a template's match at each place.

A place's own variance is too noisy to divide by: far out in the tail, where alarms are decided,
its error would swamp the signal. So a place takes the variance of the whole scene unless that of
its region is clearly larger, and that of its region unless its own is clearly larger. It never
takes less: a place that has been quiet may only not have been reached yet.
"""

import numpy as np
from scipy import ndimage, special

from spde2.detection.blobs import centres_per_degree

# Evidence, in standard deviations, at which a finer estimate starts to count and counts in full.
_DOUBTFUL, _CLEAR = 2.0, 3.5
_REGION = {1: 25, 2: 5, 3: 3}  # width, in every other centre, by number of dimensions
_LEAST_DEGREES = 1.0
_LARGEST_MARGIN = 2.0


def usual_variance(own: np.ndarray, degrees: np.ndarray, level: float) -> np.ndarray:
    """The variance to standardise by, given each place's `own` with its `degrees` of freedom.

    It is widened for its own error, so that `level` standard deviations are exceeded as rarely as
    if it were known. It is infinite where there is nothing to go on.
    """
    known = (degrees >= _LEAST_DEGREES) & (own > 0)
    if not known.any():
        return np.full(own.shape, np.inf)
    degrees = np.maximum(degrees, _LEAST_DEGREES)
    overlap = min(centres_per_degree(own.ndim), known.sum())
    typical_degrees = float(np.mean(degrees[known]))
    # A variance estimate is as likely to be below this as above it.
    centred = own / (1 - 2 / (9 * degrees)) ** 3

    scene = float(np.median(centred[known]))
    scene_degrees = typical_degrees * known.sum() / overlap

    sparse = (slice(None, None, 2),) * own.ndim
    samples = np.where(known, centred, scene)[sparse]
    region = ndimage.median_filter(samples, _REGION[own.ndim], mode="mirror")
    region = region[np.ix_(*(np.arange(length) // 2 for length in own.shape))]
    places = np.prod(np.minimum(2 * _REGION[own.ndim], own.shape))
    # A median is worth about two thirds of a mean.
    region_degrees = typical_degrees * max(1.0, 2 / 3 * places / overlap)

    trust = _trust(_evidence(region / scene, region_degrees))
    base = scene + trust * (region - scene)
    widened = (1 - trust) * scene * _margin(scene_degrees, level)
    widened += trust * region * min(_margin(region_degrees, level), _LARGEST_MARGIN)

    trust = known * _trust(_evidence(centred / base, degrees))
    margin = min(_margin(typical_degrees, level), _LARGEST_MARGIN)
    return widened + trust * np.maximum(own * margin - widened, 0)


def _evidence(ratio: np.ndarray, degrees: np.ndarray | float) -> np.ndarray:
    """The normal score of a variance over its median (Wilson and Hilferty's cube root)."""
    return (np.cbrt(ratio) - 1) * (1 - 2 / (9 * degrees)) * np.sqrt(9 * degrees / 2)


def _trust(evidence: np.ndarray) -> np.ndarray:
    return np.clip((evidence - _DOUBTFUL) / (_CLEAR - _DOUBTFUL), 0, 1)


def _margin(degrees: float, level: float) -> float:
    """The squared ratio of Student's quantile to the normal one."""
    return float(special.stdtrit(degrees, special.ndtr(-level)) / level) ** 2
