"""One origin's forecast at any lead, and members drawn around it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.climate import SCENE_VARIANCE
from spde2.filters.nowcast.origin import Origin, Places
from spde2.filters.nowcast.spread import Errors
from spde2.filters.nowcast.texture import Renewal, Texture
from spde2.motion import warp
from spde2.numerics.arrays import Map, Mask, Spectrum

_FLOW_MODES = 3  # on each axis: the cosines that make up the error of a member's flow


@dataclass(frozen=True)
class Lesson:
    """What is known of forecasts this many steps ahead."""

    lead: float
    weights: FloatArray
    errors: Errors


@dataclass(frozen=True)
class Ahead:
    """A forecast for every cell, flattened."""

    lead: float
    places: Places
    mean: Map
    observed_sd: Map
    field_sd: Map
    errors: Errors  # of the nearest lead that has been tried


@dataclass(frozen=True)
class Outlook:
    """All maps are over the window, at the origin, in the filter's units."""

    origin: Origin
    lessons: Sequence[Lesson]  # by lead; at least one
    field: Map
    variance: Map  # of that field
    seen: Mask | bool
    noise: Map  # the variance of an observation about it
    flow_sd: FloatArray  # (2,): the typical error of each component

    def at(self, leads: FloatArray) -> Iterator[Ahead]:
        places = self.origin.places(np.arange(self.field.size))
        for lead, dt in zip(leads.tolist(), np.diff(leads, prepend=0).tolist(), strict=True):
            places = self.origin.later(places, dt)
            yield self._ahead(lead, places)

    def members(
        self, leads: FloatArray, rngs: Sequence[np.random.Generator], grid: tuple[int, ...]
    ) -> Iterator[tuple[int, int, Map]]:
        """(member, index of the lead, field). `grid` is a periodic one that holds the window."""
        texture, shape, wrap = Texture(self.field, grid), self.field.shape, self.origin.wrap
        flows = [rng.standard_normal((2, _FLOW_MODES, _FLOW_MODES), "f4") for rng in rngs]
        noises: list[Spectrum | None] = [None] * len(rngs)
        step: Renewal | None = None
        cells = warp.centres(shape, "f4").reshape(2, -1)
        down, across = (_cosines(n) for n in shape)
        doubt, reached = self.flow_sd.astype("f4")[:, None, None], 0.0
        for t, ahead in enumerate(self.at(leads)):
            mean, errors = ahead.mean.reshape(shape), ahead.errors
            step = texture.renewal(mean, step, ahead.lead, ahead.lead - reached)
            size, reached = ahead.field_sd / errors.to_sd, ahead.lead
            classes = errors.classes(ahead.mean)
            for member, rng in enumerate(rngs):
                astray = (ahead.lead * doubt * (down.T @ flows[member] @ across)).reshape(2, -1)
                noises[member] = noise = texture.renewed(noises[member], step, rng)
                scores = texture.scores(noise, step, ahead.places.upstream + astray)
                own = warp.linear(mean, cells + astray, wrap)
                yield member, t, errors.drawn(classes, own, size, scores).reshape(shape)

    def _ahead(self, lead: float, places: Places) -> Ahead:
        origin, tried = self.origin, [0.0, *(lesson.lead for lesson in self.lessons)]
        # Between two leads that have been tried, each counts by its nearness.
        start, *shares = (float(np.interp(lead, tried, row)) for row in np.eye(len(tried)))
        used = [(share, each) for share, each in zip(shares, self.lessons, strict=True) if share]
        weights = start * origin.unchanged + sum(share * each.weights for share, each in used)
        mean, sizes = origin.mean(weights, places), origin.sizes(places)
        noise = self.noise.ravel()
        variance = start * noise + sum(
            share * (each.errors.to_sd * each.errors.size(sizes, mean)) ** 2 for share, each in used
        )
        if lead > tried[-1]:
            mean, variance = self._continued(mean, variance, lead / tried[-1])
        # No forecast is tried where nothing is seen. It is at best as good as the filter there.
        gap = warp.linear(self.variance, places.upstream, origin.wrap) * ~np.ravel(self.seen)
        field = np.maximum(np.maximum(variance - noise, 0.1 * variance), gap)
        observed = field + np.minimum(noise, 0.9 * variance)
        errors = max(used, key=lambda pair: pair[0])[1].errors
        return Ahead(lead, places, mean, np.sqrt(observed), np.sqrt(field), errors)

    def _continued(self, mean: Map, variance: Map, times: float) -> tuple[Map, Map]:
        """Past the longest lead tried, the correlation ρ with the truth goes on falling as ρᵗ."""
        kept = max(1 - float(variance.mean()) / max(float(self.field.var()), 1e-30), 0.0)
        further, level = kept ** (times - 1), self.origin.level
        lost = max(min(float(mean.var()), SCENE_VARIANCE), 0.0) * (1 - further)
        return level + further**0.5 * (mean - level), variance + lost


def _cosines(size: int) -> Map:
    """(modes, size), with a sum of squares of one at every place."""
    waves = np.cos(np.outer(np.arange(_FLOW_MODES), np.pi * (np.arange(size) + 0.5) / size))
    return (waves / np.sqrt((waves**2).sum(axis=0))).astype("f4")
