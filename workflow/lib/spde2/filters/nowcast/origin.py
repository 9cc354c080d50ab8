"""What a forecast starts from, and the predictors that this gives at a later place.

Four fields are carried along the flow: the last frame, its last change, its growth, and its past.
The frame's detail also stays where it is, as a coast or a standing source does. Each is split into
bands of wavelength, since each scale loses its skill at its own pace.

With sources, the model's own forecast comes first: it is the one that keeps a plume standing. The
predictors are then also what that adds to the carried frame, and how far it lies from the frame at
rest and from the plume's mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.nowcast.feed import Feed
from spde2.motion import warp
from spde2.numerics.arrays import Indices, Level, Map, Velocity, Wrap
from spde2.numerics.blur import blur

_BAND_WIDTHS = np.array([0.7, 1.5, 3.2, 6.5, 13.0, 26.0])  # cells
_CARRIED, _BANDS = 4, len(_BAND_WIDTHS)
_AT_REST = 4  # bands; a window holds too few broader features to tell rest from motion
_SHARP = 2  # bands that linear interpolation would blunt
_TO_SPLINE = (-0.464, 0.124)  # √3 (√3 − 2)ᵏ: from values to the weights of their cubic B-spline
_PAST = 0.7  # the weight that earlier frames keep in the past, and in the flow

# Of each predictor of the mean: the carried ones band by band, those at rest, outliers, the three
# that sources bring, and 1.
_OTHERS = [*range(_AT_REST), 0, 1, 1, 1, -1]
WIDTHS = np.concatenate([_BAND_WIDTHS.repeat(_CARRIED), _BAND_WIDTHS[_OTHERS]])


@dataclass(frozen=True)
class Places:
    """Cells of the window, and where the flow says that their contents were at the origin."""

    cells: Indices  # (n,), into a flattened frame
    upstream: warp.Points  # (2, n)
    modelled: Map | None = None  # the model's forecast over the padded grid, if it has sources


@dataclass(frozen=True)
class Origin:
    """Over the window, in the filter's units."""

    level: float  # the frame's mean, which all of these are without
    frame: Map  # as observed; as estimated in gaps and at outliers
    outliers: Map  # what those were above their estimates
    change: Map  # since the last frame, along the flow
    growth: Map
    past: Map  # a fading mean of the frames, along the flow
    error: Map  # the standard deviation of one step's forecast, as the filter has it
    velocity: Velocity  # a fading mean
    wrap: Wrap
    feed: Feed | None = None
    settled: float = 0.0  # how many frames' flows `velocity` is the mean of

    def after(self, last: "Origin", dt: float) -> "Origin":
        """With what follows from the origin `dt` steps earlier.

        A forecast needs the lasting flow, not the last one: radar mosaics move by fits and starts.
        """
        shape, drop = self.frame.shape, self.level - last.level
        points = warp.upstream(self.velocity, warp.centres(shape, "f4"), dt, self.wrap)
        known = warp.beyond(points, shape, self.wrap) == 0
        frame, past = (
            np.where(known, warp.cubic(self._spline(each), points, self.wrap), self.frame)
            for each in (last.frame, last.past)
        )
        change = known * (self.frame - frame + drop) / max(dt, 1.0)
        past = self.frame + _PAST**dt * (past - self.frame)
        kept = _PAST**dt * last.settled
        velocity = self.velocity + kept / (1 + kept) * (last.velocity - self.velocity)
        return replace(self, change=change, past=past, velocity=velocity, settled=1 + kept)

    @property
    def unchanged(self) -> FloatArray:
        """The weights that carry the frame on or, if a pattern stands, give the model's own."""
        others = np.eye(len(_OTHERS))[-4] * (self.feed.standing if self.feed else 0.0)
        return np.concatenate([np.tile(np.eye(_CARRIED)[0], _BANDS), others])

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
        return Places(cells, own, self.feed.field if self.feed else None)

    def later(self, places: Places, dt: float) -> Places:
        """The same cells, `dt` steps further ahead."""
        points, count = places.upstream, int(np.clip(np.ceil(dt - 0.25), 1, 16))
        for _ in range(count):
            points = warp.upstream(self.velocity, points, dt / count, self.wrap)
        if self.feed and places.modelled is not None:
            return Places(places.cells, points, self.feed.later(places.modelled, dt))
        return Places(places.cells, points)

    def predictors(self, places: Places) -> Map:
        """(len(WIDTHS), n): of the field's mean."""
        carried = [
            fade * self._read(each, band, places)
            for band, fade in enumerate(self._fades(places))
            for each in self._bands[band]
        ]
        fed = self._fed(places, sum(carried[::_CARRIED]))
        return np.array([*carried, *self._resting[:, places.cells], *fed, np.ones_like(carried[0])])

    def mean(self, weights: FloatArray, places: Places) -> Map:
        """level + weights·predictors, with each band summed before it is carried."""
        small = weights.astype("f4")
        carried = small[: _BANDS * _CARRIED].reshape(_BANDS, _CARRIED)
        total = np.einsum("b,bn->n", small[carried.size : -4], self._resting)[places.cells]
        if self.feed:  # whose first predictor is less the carried frame
            total += small[-4:-1] @ self._fed(places, 0.0)
            carried[:, 0] -= small[-4]
        for band, fade in enumerate(self._fades(places)):
            summed = np.einsum("f,fij->ij", carried[band], self._bands[band])
            total += fade * self._read(summed, band, places)
        return total + float(self.level + weights[-1])

    def sizes(self, places: Places) -> Map:
        """(rows, n): predictors of the size of the error, none of them negative.

        The first two, the filter's own error and the broad roughness, make a place's unrest.
        """
        carried = [warp.linear(each, places.upstream, self.wrap) for each in self._unrest]
        inflow = 1 - list(self._fades(places))[2]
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

    def _fades(self, places: Places) -> Iterator[Map]:
        """Past an edge each band is known for about its own width. Then comes the scene's mean."""
        far = warp.beyond(places.upstream, self.frame.shape, self.wrap)
        return (np.exp(far * float(-0.5 / width)) for width in _BAND_WIDTHS)

    def _read(self, values: Map, band: int, places: Places) -> Map:
        return (warp.cubic if band < _SHARP else warp.linear)(values, places.upstream, self.wrap)

    def _spline(self, values: Map) -> Map:
        return blur(values, 1, _TO_SPLINE, self.wrap)

    def _smoothed(self, values: Map, passes: int = _BANDS - 1) -> list[Map]:
        """The values, and ever smoother versions of them."""
        levels = [values]
        for level in range(passes):
            levels.append(blur(levels[-1], 2**level, wrap=self.wrap))
        return levels

    @cached_property
    def _levels(self) -> list[Map]:
        return self._smoothed(self.frame)

    @cached_property
    def _bands(self) -> Map:
        """(bands, fields, n₀, n₁), ready to be interpolated."""
        bands = np.empty((_BANDS, _CARRIED, *self.frame.shape), "f4")
        others = map(self._smoothed, (self.change, self.growth, self.past - self.frame))
        for field, levels in enumerate((self._levels, *others)):
            for band, (fine, coarse) in enumerate(
                zip(levels, [*levels[1:], 0 * levels[0]], strict=True)
            ):
                bands[band, field] = self._spline(fine - coarse) if band < _SHARP else fine - coarse
        return bands

    @cached_property
    def _resting(self) -> Map:
        bands = -np.diff(self._levels[: _AT_REST + 1], axis=0)
        return np.array([*bands, self.outliers]).reshape(_AT_REST + 1, -1)

    @cached_property
    def _unrest(self) -> list[Map]:
        """How lively and how rough each place is, over several distances."""
        rough = (self._smoothed(np.abs(self.frame - self._levels[n]), n)[-1] for n in (5, 3, 2))
        return [*rough, self.error, self._smoothed(np.abs(self.change), 3)[-1]]
