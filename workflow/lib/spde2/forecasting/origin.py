"""What a forecast starts from, and the predictors that this gives at a later place.

Five fields are carried along the flow: the last frame, its last change, its growth, the part of it
that has been changing fastest, and how the flow's latest turn would shift it. Two stay where they
are: the frame's detail, as a coast does, and the growth that the air has met at each place, as rain
does on a slope. Each is split into bands of wavelength, since each scale loses its skill at its own
pace.

With sources, the model's own forecast comes first: it is the one that keeps a plume standing. The
predictors are then also what that adds to the carried frame, and how far it lies from the frame at
rest and from the plume's mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from spde2.data.grid import FloatArray
from spde2.forecasting import bands
from spde2.motion import warp
from spde2.numerics.arrays import Indices, Level, Map, Mask, Velocity, Wrap

_CARRIED, _BANDS = 5, len(bands.WIDTHS)
_AT_REST = 4  # bands; a window holds too few broader features to tell rest from motion
_SHARP = 2  # bands that linear interpolation would blunt
_FLAT = 0.01  # of the mean roughness: a place as smooth as that holds mostly rounding errors
_MEMORY = 0.8  # the weight that earlier frames keep in the flow and in the standing growth

# Of each predictor of the mean: the carried ones band by band, the standing growth, the detail at
# rest, outliers, the three that sources bring, and the frame's spread, the same everywhere.
_OTHERS = [*range(_BANDS), *range(_AT_REST), 0, 1, 1, 1, -1]
WIDTHS = np.concatenate([bands.WIDTHS.repeat(_CARRIED), bands.WIDTHS[_OTHERS]])


def expected_sizes(lead: float) -> FloatArray:
    """The prior's coefficients of `Origin.sizes`: the latest errors, and the lost detail."""
    broad, fine = np.sqrt(-np.expm1(-2 * lead / bands.LIFETIMES[[4, 2]]))
    return np.array([0.5, broad, fine, 0, 0.5, 0.5, 0]) / 2


class Feed(Protocol):
    """The model's own forecast of a field that sources feed, on a grid that holds the window."""

    standing: float  # from 0 to 1: how far a pattern stays put
    field: Map  # at the origin
    plume: Map  # its mean so far

    def later(self, field: Map, dt: float) -> Map: ...

    def window(self, field: Map) -> Map: ...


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


@dataclass(frozen=True)
class Origin:
    """Over the window, in the filter's units."""

    level: float  # the frame's mean, which all of these are without
    seen: Mask
    variance: Map  # of the filter's estimate
    noise: Map  # the variance of an observation about the field
    flow_sd: FloatArray  # (2,): the typical error of each component of the flow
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
    feed: Feed | None = None
    settled: float = 0.0  # how many frames' flows `velocity` is the mean of

    def after(self, last: "Origin", dt: float) -> "Origin":
        """With what follows from the origin `dt` steps earlier.

        A forecast needs the lasting flow, not the last one: radar mosaics move by fits and starts.
        """
        points = warp.origins(self.velocity, dt, self.wrap)
        change = self.increment(last.frame + (last.level - self.level), points) / max(dt, 1.0)
        kept = _MEMORY**dt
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
        for name in ("_levels", "_bands", "_standing", "_resting", "_unrest"):
            vars(self).pop(name, None)

    @property
    def unchanged(self) -> FloatArray:
        """The weights that carry the frame on or, if a pattern stands, give the model's own."""
        others = np.eye(len(_OTHERS))[-4] * (self.feed.standing if self.feed else 0.0)
        return np.concatenate([np.tile(np.eye(_CARRIED)[0], _BANDS), others])

    def faded(self, weights: FloatArray, lead: float, later: float) -> FloatArray:
        """The weights of one lead, for a later one of which nothing is known."""
        share = np.ones(len(WIDTHS))
        share[: _BANDS * _CARRIED] = np.exp((lead - later) / bands.LIFETIMES).repeat(_CARRIED)
        if self.feed:  # which makes up for what fades
            share **= 1 - self.feed.standing
        return weights * share

    @property
    def roughness(self) -> Map:
        return np.asarray(self._unrest[0])

    @cached_property
    def lively(self) -> float:
        """The share of the window that holds evidence: little of it, if sources feed a few plumes.

        3 (E x²)² / E x⁴ is the share that they cover, and one for a normal field. It is squared,
        since a small plume's errors are also those of one flare.
        """
        if self.feed is None:
            return 1.0
        square = self.frame.astype(float) ** 2
        return (
            min(float(3 * square.mean() ** 2 / ((square**2).mean() + 1e-60)), 1.0)
            ** (2 * self.feed.standing)
            + 1e-6
        )

    def places(self, cells: Indices) -> Places:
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
        """(len(WIDTHS), n): of the field's mean."""
        points, wrap = places.upstream, self.wrap
        sharp, blunt = self._bands[:_SHARP], self._bands[_SHARP:]
        read = np.concatenate([warp.cubic(sharp, points, wrap), warp.linear(blunt, points, wrap)])
        read *= self._fades(places)[:, None]
        carried, fed = read.reshape(-1, len(places.cells)), self._fed(places, read[:, 0].sum(0))
        spread = np.full((1, len(places.cells)), self._spread, "f4")
        standing = warp.linear(self._standing, places.midway, wrap)
        return np.concatenate([carried, standing, self._resting[:, places.cells], fed, spread])

    def mean(self, weights: FloatArray, places: Places) -> Map:
        """level + weights·predictors, with each band summed before it is carried."""
        small = weights.astype("f4")
        carried = small[: _BANDS * _CARRIED].reshape(_BANDS, _CARRIED)
        standing, resting = np.split(small[carried.size : -4], [_BANDS])
        total = np.einsum("b,bn->n", resting, self._resting)[places.cells]
        summed = np.einsum("b,bij->ij", standing, self._standing)
        total += warp.linear(summed, places.midway, self.wrap)
        if self.feed:  # whose first predictor is less the carried frame
            total += small[-4:-1] @ self._fed(places, 0.0)
            carried[:, 0] -= small[-4]
        for band, fade in enumerate(self._fades(places)):
            summed = np.einsum("f,fij->ij", carried[band], self._bands[band])
            read = warp.cubic if band < _SHARP else warp.linear
            total += fade * read(summed, places.upstream, self.wrap)
        return total + float(self.level + weights[-1] * self._spread)

    def sizes(self, places: Places) -> Map:
        """(rows, n): predictors of the size of the error, none of them negative.

        The first two, the filter's own error and the broad roughness, make a place's unrest.
        """
        carried = warp.linear(self._unrest, places.upstream, self.wrap)
        inflow = self._spread * (1 - self._fades(places, slice(2, 3))[0])
        return np.array([self.error.ravel()[places.cells], *carried, inflow])

    def _fed(self, places: Places, carried: Level) -> Map:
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
    def _bands(self) -> Map:
        """(bands, fields, n₀, n₁), ready to be interpolated."""
        split = np.empty((_BANDS, _CARRIED, *self.frame.shape), "f4")
        cells = warp.centres(self.frame.shape, "f4")
        ends = (warp.linear(self.frame, cells + way * self.turn, self.wrap) for way in (1, -1))
        others = (self.change, self.growth, next(ends) - next(ends))
        bands.split(self._levels, split[:, 0])
        for index, field in enumerate(others, 1):
            bands.split(bands.smoothed(field, self.wrap), split[:, index])
        changing, either = self._unrest[4], self._unrest[4] + self._unrest[1]
        fickle = changing / (either + _FLAT * either.mean() + 1e-20)
        np.multiply(split[:, 0], fickle - fickle.mean(), out=split[:, -1])
        for each in split[:_SHARP].reshape(-1, *self.frame.shape):
            each[:] = bands.spline(each, self.wrap)
        return split

    @cached_property
    def _standing(self) -> Map:
        """It counts as far as a pattern is still near, so that rain which has gone stays away."""
        growth = self.standing_growth
        share = self.roughness / (self.roughness + np.abs(growth) + 1e-20)
        return bands.split(bands.smoothed(share * growth, self.wrap))

    @cached_property
    def _resting(self) -> Map:
        detail = -np.diff(self._levels[: _AT_REST + 1], axis=0)
        return np.array([*detail, self.outliers]).reshape(_AT_REST + 1, -1)

    @cached_property
    def _unrest(self) -> Map:
        """How lively and how rough each place is, over several distances."""

        def around(values: Map, passes: int) -> Map:
            return bands.smoothed(np.abs(values), self.wrap, passes)[-1]

        rough = (around(self.frame - self._levels[n], n) for n in (5, 3, 2))
        return np.array([*rough, self.error, around(self.change, 3)])
