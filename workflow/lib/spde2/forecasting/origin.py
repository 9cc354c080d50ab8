"""The frame that a forecast starts from, and the `predictors` that it gives at any later place."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spde2.data.grid import FloatArray
from spde2.forecasting import bands
from spde2.forecasting.predictors import (
    AT_REST,
    BANDS,
    CARRIED,
    CHANGE,
    FRAME,
    GROWTH,
    TURN,
    VOLATILE,
    WIDTHS,
    Weights,
)
from spde2.forecasting.tuning import TUNING
from spde2.motion import warp
from spde2.numerics.arrays import Indices, Level, Map, Mask, Velocity, Wrap
from spde2.sources.feed import SourceFeed

_SHARP = 2  # bands that linear interpolation would blunt


@dataclass(frozen=True)
class Places:
    """Cells of the window, and where the flow says that their contents were at the origin."""

    cells: Indices  # (n,), into a flattened frame
    own: warp.Points  # (2, n)
    upstream: warp.Points
    modelled: Map | None = None  # the model's forecast over the padded grid, if it has sources

    @property
    def midway(self) -> warp.Points:
        return (self.own + self.upstream) / 2


class Activity(NamedTuple):
    """Maps of how much goes on around each place: those of `Sizes` that are read upstream."""

    broad: Map
    medium: Map
    fine: Map
    error: Map
    change: Map


@dataclass(frozen=True)
class Origin:
    """The last frame with data. Its maps cover the window, and are in the filter's units."""

    level: float  # the frame's mean, which has been taken off `field` and `frame`
    seen: Mask
    variance: Map  # of the filter's estimate
    noise: Map  # the variance of an observation about the field
    field: Map  # that estimate
    frame: Map  # as observed; as estimated in gaps and at outliers
    outliers: Map  # what those were above their estimates
    change: Map  # since the last frame, along the flow
    growth: Map
    standing_growth: Map  # a fading mean of `change` at each place
    error: Map  # the standard deviation of one step's forecast, as the filter has it
    velocity: Velocity  # a fading mean, along itself
    turn: Velocity  # the latest flow, less that
    wrap: Wrap
    feed: SourceFeed | None = None
    settled: float = 0.0  # how many frames' flows `velocity` is the mean of

    def after(self, last: "Origin", dt: float) -> "Origin":
        """Add the change since the origin `dt` steps earlier, and carry on its fading means.

        A forecast needs the lasting flow, not the last one: radar mosaics move by fits and starts.
        """
        points = warp.origins(self.velocity, dt, self.wrap)
        change = self.increment(last.frame + (last.level - self.level), points) / max(dt, 1.0)
        kept = float(np.exp(-dt / TUNING.flow_memory))
        old = kept * last.settled
        turn = old / (1 + old) * (self.velocity - warp.linear(last.velocity, points, self.wrap))
        moved = replace(self, velocity=self.velocity - turn, turn=turn, settled=1 + old)
        standing = kept * last.standing_growth + (1 - kept) * change
        return replace(moved, change=change, standing_growth=standing)

    def increment(self, earlier: Map, points: warp.Points) -> Map:
        """The frame less an earlier map at these points. It fades to zero where they leave it."""
        carried = warp.cubic(bands.spline(earlier, self.wrap), points, self.wrap)
        inside = np.maximum(1 - 2 * warp.beyond(points, self.frame.shape, self.wrap), 0)
        return inside * (self.frame - carried)

    def release(self) -> None:
        """Free the bands, which on a continent are worth the memory. They can be made again."""
        for name in ("_levels", "_carried", "_standing", "_resting", "_activities"):
            vars(self).pop(name, None)

    @property
    def unchanged(self) -> FloatArray:
        """The weights that carry the frame on or, if a plume stands, give the model's forecast."""
        weights = Weights.of(np.zeros(len(WIDTHS)))
        weights.carried[:, FRAME], weights.modelled[:] = 1, self._stays
        return weights.flat()

    def faded(self, weights: FloatArray, dt: float) -> FloatArray:
        """Extend one lead's weights by `dt` steps: each band fades, unless sources keep it up."""
        later = Weights.of(weights.copy())
        later.carried[:] *= np.exp(-dt * (1 - self._stays) / bands.lifetimes())[:, None]
        return later.flat()

    @property
    def activity(self) -> Activity:
        return Activity(*self._activities)

    def places(self, cells: Indices) -> Places:
        """These cells, at a lead of zero."""
        own = np.array(np.unravel_index(cells, self.frame.shape), "f4")
        return Places(cells, own, own, self.feed.field if self.feed else None)

    def later(self, places: Places, dt: float) -> Places:
        """The same cells, `dt` steps further ahead."""
        points, count = places.upstream, int(np.clip(np.ceil(dt - 0.25), 1, 16))
        for _ in range(count):
            points = warp.upstream(self.velocity, points, dt / count, self.wrap)
        if self.feed and places.modelled is not None:
            return replace(places, upstream=points, modelled=self.feed.later(places.modelled, dt))
        return replace(places, upstream=points)

    def predictors(self, places: Places) -> Map:
        """(predictors, n): the x of the forecast  level + wᵀx,  in the order of `Weights`."""
        points, wrap, count = places.upstream, self.wrap, len(places.cells)
        sharp, blunt = self._carried[:_SHARP], self._carried[_SHARP:]
        carried = np.concatenate(
            [warp.cubic(sharp, points, wrap), warp.linear(blunt, points, wrap)]
        )
        carried *= self._fades(places)[:, None]
        return np.concatenate(
            [
                carried.reshape(-1, count),
                warp.linear(self._standing, places.midway, wrap),
                self._resting[:, places.cells],
                self._fed(places, carried[:, FRAME].sum(axis=0)),
                np.full((1, count), self._spread, "f4"),
            ]
        )

    def mean(self, weights: FloatArray, places: Places) -> Map:
        """level + wᵀx for all cells. Each band is summed before it is carried, which is quicker."""
        w = Weights.of(weights.astype("f4"))
        total = np.einsum("b,bn->n", np.append(w.resting, w.outliers), self._resting)[places.cells]
        standing = np.einsum("b,bij->ij", w.standing, self._standing)
        total += warp.linear(standing, places.midway, self.wrap)
        if self.feed:
            total += np.concatenate([w.modelled, w.persisted, w.plume]) @ self._fed(places, 0.0)
            w.carried[:, FRAME] -= w.modelled
        for band, fade in enumerate(self._fades(places)):
            summed = np.einsum("f,fij->ij", w.carried[band], self._carried[band])
            read = warp.cubic if band < _SHARP else warp.linear
            total += fade * read(summed, places.upstream, self.wrap)
        return total + float(self.level + w.spread[0] * self._spread)

    def sizes(self, places: Places) -> Map:
        """(predictors, n): those of the error's size, in the order of `Sizes`."""
        upstream = warp.linear(self._activities, places.upstream, self.wrap)
        inflow = self._spread * (1 - self._fades(places, slice(2, 3))[0])
        return np.array([self.error.ravel()[places.cells], *upstream, inflow])

    @property
    def _stays(self) -> float:
        return self.feed.standing if self.feed else 0.0

    def _fed(self, places: Places, carried: Level) -> Map:
        """The predictors `modelled`, `persisted` and `plume`, which are zero without sources."""
        if self.feed is None or places.modelled is None:
            return np.zeros((3, len(places.cells)), "f4")
        modelled, plume = (
            self.feed.window(each).ravel()[places.cells] - self.level
            for each in (places.modelled, self.feed.plume)
        )
        frame = self.frame.ravel()[places.cells]
        return np.array([modelled - carried, frame - modelled, plume - modelled])

    def _fades(self, places: Places, which: slice = slice(None)) -> Map:
        """Past an edge each band is known for about its own width. Then comes the scene's mean."""
        far = warp.beyond(places.upstream, self.frame.shape, self.wrap)
        fades, outside = np.ones((len(bands.WIDTHS[which]), len(far)), "f4"), np.flatnonzero(far)
        fades[:, outside] = np.exp(-0.5 * far[outside] / bands.WIDTHS[which, None])
        return fades

    @cached_property
    def _spread(self) -> float:
        return float(self.frame.std(dtype=float))

    @cached_property
    def _levels(self) -> list[Map]:
        return bands.smoothed(self.frame, self.wrap)

    @cached_property
    def _carried(self) -> Map:
        """(BANDS, CARRIED, n₀, n₁), ready to be interpolated."""
        split = np.empty((BANDS, len(CARRIED), *self.frame.shape), "f4")
        cells = warp.centres(self.frame.shape, "f4")
        ends = (warp.linear(self.frame, cells + way * self.turn, self.wrap) for way in (1, -1))
        bands.split(self._levels, split[:, FRAME])
        for index, field in (
            (CHANGE, self.change),
            (GROWTH, self.growth),
            (TURN, next(ends) - next(ends)),
        ):
            bands.split(bands.smoothed(field, self.wrap), split[:, index])
        both = self.activity.change + self.activity.medium
        # A place a hundred times flatter than the mean holds mostly rounding errors.
        changing = self.activity.change / (both + 0.01 * both.mean() + 1e-20)
        np.multiply(split[:, FRAME], changing - changing.mean(), out=split[:, VOLATILE])
        for each in split[:_SHARP].reshape(-1, *self.frame.shape):
            each[:] = bands.spline(each, self.wrap)
        return split

    @cached_property
    def _standing(self) -> Map:
        """The standing growth counts as far as a pattern is near, so that past rain stays away."""
        growth, pattern = self.standing_growth, self.activity.broad
        share = pattern / (pattern + np.abs(growth) + 1e-20)
        return bands.split(bands.smoothed(share * growth, self.wrap))

    @cached_property
    def _resting(self) -> Map:
        """The predictors `resting` and `outliers`, flattened."""
        detail = -np.diff(self._levels[: AT_REST + 1], axis=0)
        return np.array([*detail, self.outliers]).reshape(AT_REST + 1, -1)

    @cached_property
    def _activities(self) -> Map:
        def around(values: Map, passes: int) -> Map:
            return bands.smoothed(np.abs(values), self.wrap, passes)[-1]

        broad, medium, fine = (around(self.frame - self._levels[n], n) for n in (5, 3, 2))
        return np.array(Activity(broad, medium, fine, self.error, around(self.change, 3)))
