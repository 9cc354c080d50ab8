"""How much each value of a run counts: as the model states, or as the streaming filter learns.

A gain depends on the noise only through its ratio to the field's variance. So a field that varies
more in some place counts as one with less noise there, and its variances are scaled afterwards.
"""

from dataclasses import dataclass

import numpy as np

from spde2.filters import spread
from spde2.filters.pixels import PixelFilter
from spde2.filters.protocol import Frames
from spde2.filters.state import Levels
from spde2.filters.waves.filter import WaveFilter
from spde2.models.fitted import Fitted
from spde2.numerics.arrays import Field, Level, Map

# No learned noise counts as less than this quantile of it: the solver's steps grow with the ratio
# of the usual noise to the least, and the least is mostly chance.
_LEAST = 0.1


@dataclass(frozen=True)
class Weights:
    """With stated noise. Maps are (T, *window), and the cube is `centre` + `scale` × `values`."""

    values: Field
    noise: Map  # infinite where nothing was seen
    centre: Field | complex
    scale: Level

    @property
    def mixture(self) -> list[tuple[float, Level]]:
        """Each strength that the forcing may have, and its probability."""
        return [(1.0, 1.0)]

    def stated(self, variance: Map, complete: Map, prior: Map) -> Map:
        """(variables, T, *window): the variances to report, given the model's own.

        `complete` and `prior` are the model's with complete frames, and with none.
        """
        return variance


@dataclass(frozen=True)
class _Learned(Weights):
    levels: Levels
    gap: float

    def stated(self, variance: Map, complete: Map, prior: Map) -> Map:
        limit, levels = float(prior[0, -1].item()), self.levels
        field = spread.of_field(variance[0], complete[0], levels, limit, self.gap)
        return np.array([field, *(variance[1:] * spread.level_of_rate(levels, limit, self.gap))])


@dataclass(frozen=True)
class _Waves(Weights):
    strengths: list[tuple[float, Level]]
    misfit: Level

    @property
    def mixture(self) -> list[tuple[float, Level]]:
        return self.strengths

    def stated(self, variance: Map, complete: Map, prior: Map) -> Map:
        return variance * self.misfit ** spread.known(variance / prior)


def stated(fitted: Fitted, frames: Frames) -> Weights:
    """The weights that the model and any `relative_noise` give."""
    scale = fitted.scales.field
    relative = 1.0 if frames.relative_noise is None else np.square(frames.relative_noise)
    white = fitted.params["obs_variance"] / scale**2 * relative
    values = (frames.values.astype(np.result_type(frames.values, float)) - fitted.mean) / scale
    return Weights(values, np.where(np.isfinite(values), white, np.inf), fitted.mean, scale)


def learned(given: Weights, pixels: PixelFilter, frames: Frames) -> Weights:
    """The weights that the streaming filter learns on its way through the frames."""
    (levels, variances), seen = pixels.learned(frames), np.isfinite(given.noise)
    noise = variances / np.asarray(levels.field, float)
    noise = np.where(seen, np.maximum(noise, np.quantile(noise[seen], _LEAST)), np.inf)
    gap = pixels.spectral.fitted.gap_factor
    return _Learned(given.values, noise, given.centre, given.scale, levels, gap)


def of_waves(fitted: Fitted, waves: WaveFilter, frames: Frames) -> Weights:
    """The wave model's, with the probability that its filter finds for each strength."""
    model = waves.model
    values = model.reading(frames.values)
    noise = np.where(np.isfinite(values), stated(fitted, frames).noise, np.inf)
    strengths: list[tuple[float, Level]] = [(float(model.strengths[0]), 1.0)]
    misfit: Level = 1.0
    if model.adapts:
        evidence = waves.evidence(Frames(frames.values, frames.times, frames.dts))
        chances = np.stack([each.weights for each in evidence], axis=1)
        strengths = list(zip(model.strengths.tolist(), chances, strict=True))
        misfit = np.array([each.misfit for each in evidence])
    parts = values, noise, model.centre, model.scale
    return _Waves(*parts, strengths, misfit)
