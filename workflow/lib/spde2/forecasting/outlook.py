"""One origin's forecast at any lead, and members drawn around it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from spde2.data.grid import FloatArray
from spde2.forecasting.bands import lifetimes
from spde2.forecasting.law import LEADS, Law
from spde2.forecasting.origin import Places
from spde2.forecasting.spread import ON_FLOOR, Errors
from spde2.forecasting.texture import Texture
from spde2.forecasting.tuning import TUNING
from spde2.motion import warp
from spde2.numerics.arrays import Map, Spectrum


@dataclass(frozen=True)
class Ahead:
    """A forecast for every cell, flattened."""

    lead: float
    places: Places
    mean: Map
    observed_sd: Map
    field_sd: Map
    errors: Errors  # of the nearest lead that is tried


class Outlook:
    """Its values are in the filter's units. `floor` is a lower bound, on which values may sit."""

    def __init__(self, law: Law, floor: float | None) -> None:
        assert law.origin
        self.origin, self._records, self.field = law.origin, law.records, law.origin.field
        self._errors = cache(lambda index: Errors(law.records[index], floor))
        self._recent: dict[float, Ahead] = {}
        self._floor, self._dry = floor or 0.0, None
        if floor is not None:
            observed = law.origin.frame + law.origin.outliers + law.origin.level
            self._dry = (law.origin.seen & (observed <= floor + ON_FLOOR)).astype("f4")

    def ahead(self, lead: float) -> Ahead:
        """The forecast at one lead. A few are kept, since the next frame asks for the same."""
        found = self._recent.pop(lead, None) or next(self.at(np.array([lead])))
        self._recent = dict(list(self._recent.items())[-2:]) | {lead: found}
        return found

    def at(self, leads: FloatArray) -> Iterator[Ahead]:
        places = self.origin.places(np.arange(self.field.size))
        for lead, dt in zip(leads.tolist(), np.diff(leads, prepend=0).tolist(), strict=True):
            places = self.origin.later(places, dt)
            yield self._ahead(lead, places)

    def at_lead_zero(self) -> Map:
        """The forecast, followed back along the line through its weights at two leads."""
        lasting = min(LEADS, key=lambda lead: abs(lead - TUNING.lasting))
        near, far = (self._records[LEADS.index(lead)].weights for lead in (1, lasting))
        places = self.origin.places(np.arange(self.field.size))
        return self.origin.mean(near - (far - near) / (lasting - 1), places)

    def members(
        self, leads: FloatArray, rngs: Sequence[np.random.Generator], grid: tuple[int, ...]
    ) -> Iterator[tuple[int, int, Map]]:
        """(member, index of the lead, field). `grid` is a periodic one that holds the window."""
        texture, shape = Texture(self.field, grid), self.field.shape
        noises: list[Spectrum | None] = [None] * len(rngs)
        step, reached = None, 0.0
        for t, ahead in enumerate(self.at(leads)):
            mean, errors = ahead.mean.reshape(shape), ahead.errors
            step = texture.renewal(mean, step, ahead.lead, ahead.lead - reached)
            size, reached = ahead.field_sd / errors.to_sd, ahead.lead
            maps = errors.centred(ahead.mean, size, self.origin.seen.ravel())
            for member, rng in enumerate(rngs):
                noises[member] = noise = texture.renewed(noises[member], step, rng)
                scores = texture.scores(noise, step, ahead.places.upstream)
                yield member, t, errors.drawn(maps, scores).reshape(shape)

    def _ahead(self, lead: float, places: Places) -> Ahead:
        origin, tried = self.origin, [0, *LEADS]
        # Between two leads that are tried, each counts by its nearness.
        start, *shares = (float(np.interp(lead, tried, row)) for row in np.eye(len(tried)))
        used = {index: share for index, share in enumerate(shares) if share}
        weights = sum(share * self._records[index].weights for index, share in used.items())
        mean, sizes = origin.mean(start * origin.unchanged + weights, places), origin.sizes(places)
        noise = origin.noise.ravel()
        variance = start * noise
        for index, share in used.items():
            errors = self._errors(index)
            variance += share * (errors.to_sd * errors.size(sizes, mean)) ** 2
        if lead > tried[-1]:
            mean, variance = self._continued(mean, variance, lead)
        field = np.maximum(variance - noise, 0.1 * variance)
        # No forecast is tried where nothing is seen. It is at best as good as the filter there.
        unseen = np.flatnonzero(~origin.seen)
        gap = warp.linear(origin.variance, places.upstream[:, unseen], origin.wrap)
        field[unseen] = np.maximum(field[unseen], gap)
        if self._dry is not None:  # what is forecast where dry air arrives is at most a chance
            dry = warp.linear(self._dry, places.upstream, origin.wrap)
            field = np.maximum(field, (dry * np.maximum(mean - self._floor, 0)) ** 2)
        observed = field + np.minimum(noise, 0.9 * variance)
        errors = self._errors(max(used, key=used.__getitem__))
        return Ahead(lead, places, mean, np.sqrt(observed), np.sqrt(field), errors)

    def _continued(self, mean: Map, variance: Map, lead: float) -> tuple[Map, Map]:
        """Past the longest lead tried, the correlation ρ with the truth goes on falling as ρᵗ.

        In the end the last frame's own level and spread give way to the fit's, which are 0 and 1.
        """
        level, scene = self.origin.level, max(float(self.field.var()), float(variance.mean()))
        kept = (1 - float(variance.mean()) / (scene + 1e-30)) ** (lead / LEADS[-1] - 1)
        mean, variance = level + kept**0.5 * (mean - level), scene + kept * (variance - scene)
        kept = math.exp((LEADS[-1] - lead) / lifetimes()[-1])
        return kept * mean, kept**2 * variance + (1 - kept**2) * max(scene, 1.0)
