"""How much less well a gap is known than the model says, by cross-validation.

The levels of a learned noise come from small steps between pixels that are seen, and say too
little of the broad errors under a cloud. So the frames are smoothed with patches hidden, and
the variance that going unseen adds is scaled until the 90% intervals hold 90% of those patches.
"""

from dataclasses import replace

import numpy as np
import scipy.ndimage
from scipy.special import ndtri

from spde2.filters.engines import engine_of
from spde2.fitting.training import Training
from spde2.fitting.tuning import TUNING
from spde2.models.fitted import Fitted
from spde2.numerics import mirrored
from spde2.numerics.arrays import Mask
from spde2.numerics.quantiles import COVERAGE, safe_quantile

_FEWEST = 100  # hidden values
_QUICK_FRAMES, _QUICK_VALUES = 10, 1 << 17
_LIMITS = (1.0, 100.0)


def gap_factor(fitted: Fitted, training: Training, quick: bool) -> float:
    """A `quick` one looks at the later frames alone, if they hold enough values."""
    if quick:
        training = training.last(max(_QUICK_FRAMES, _QUICK_VALUES // training.values[0].size))
    engine, frames = engine_of(fitted).pixel_filter(training.cube, training.grid), training.frames
    inside, total = engine.basis.inside, engine.spectral.total
    hidden = _patches(frames.values.shape) & np.isfinite(frames.values)
    if hidden.sum() < _FEWEST:
        return 1.0
    gappy, needed = replace(frames, values=np.where(hidden, np.nan, frames.values)), []
    states = engine.smoothed_states(iter(gappy), rates=False)
    for t, state in zip(range(len(frames))[::-1], states, strict=True):
        error = np.abs(training.values[t] - state.moments.field[inside])
        stated = engine.outputs.observed_variance(state, engine.spectral.white_noise)[inside]
        excess = np.maximum(state.moments.variance - total(state.moments.covariance.field), 1e-20)
        # e² ≤ z² (stated + (factor − 1) × level × excess)
        short = (error / ndtri((1 + COVERAGE) / 2)) ** 2 - stated
        needed.append((1 + short / (state.levels.field * excess)[inside])[hidden[t]])
    frame = np.repeat(np.arange(len(needed)), [len(each) for each in needed])
    return float(np.clip(safe_quantile(np.concatenate(needed), frame), *_LIMITS))


def _patches(shape: tuple[int, ...]) -> Mask:
    rng = np.random.default_rng(0)
    noise = np.array([mirrored.uniform(rng, shape[1:]) for _ in range(shape[0])], float)
    widths = (TUNING.patch_life, *TUNING.patch_size * np.array(shape[1:]))
    haze = scipy.ndimage.gaussian_filter(noise, widths, mode="wrap")
    return np.asarray(haze > np.quantile(haze, 1 - TUNING.patch_cover))
