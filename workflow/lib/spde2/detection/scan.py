"""Matching every template of one size against the residuals, frame by frame."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spde2.data.grid import FloatArray
from spde2.detection import pulses
from spde2.detection.blobs import Blobs, centres_per_degree
from spde2.detection.separable import Single
from spde2.detection.spread import usual_variance
from spde2.detection.tuning import TUNING
from spde2.support.jit import kernel

# The surroundings of a place: centres from and to this many sizes away, by number of dimensions.
_RING = {1: (4, 24), 2: (2, 6), 3: (2, 4)}
_SAMPLE = 2000  # places, for the median of a frame
_MOST_UNDONE = 2.0  # of the variance by which pixels back from a gap were scaled down
_RUN = 2048  # templates that are taken together, so that they stay in the processor's cache

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


class Templates(NamedTuple):
    """What is kept of each template, as (pulse, centre)."""

    first: Single  # the first of a pulse's two averages
    match: Single  # the second
    inverse_sd: Single  # 1 / usual spread, or 0 where that is not known
    recent: Single  # running mean of the standardised match², up to the frame before
    squares: Single  # Σ match² over the frames that show what is usual
    fresh_squares: Single  # the same over later frames, which may hold the start of a source
    frames: NDArray[np.uint16]  # how many there are in each sum
    fresh_frames: NDArray[np.uint8]


class Matches(NamedTuple):
    """The templates of one size that stand out in a frame."""

    pulse: Indices  # index of the time scale
    centre: Indices  # flat index of the place
    score: FloatArray  # the match, in standard deviations, with its sign

    def where(self, kept: Mask) -> "Matches":
        return Matches(self.pulse[kept], self.centre[kept], self.score[kept])


class Floor(NamedTuple):
    """What no spread is taken to be under, in the units of the residuals."""

    variance: float
    step: float  # to which the values are rounded, or 0
    pixel_variance: float  # of the median pixel


class Scan:
    """The matches of one size of blob, at each of its centres and with each pulse.

    A match is divided by its usual spread at that place, and again by the present spread of its
    surroundings or of the scene where that is clearly raised: a source is compact, while a front
    that the model predicts badly, or a region that turns noisy, is not. Where a place is unseen its
    time stands still, so that gaps leave the variance of its matches as it is.
    """

    def __init__(self, shape: tuple[int, ...], size: int, time_scales: tuple[int, ...]) -> None:
        self.size, self.time_scales = size, time_scales
        self.blobs = Blobs(shape, size)
        self.shape = self.blobs.shape
        self._padded = (1,) * (3 - len(self.shape)) + self.shape
        each = (len(time_scales), int(np.prod(self.shape)))
        kinds = (*[np.float32] * 6, np.uint16, np.uint8)
        self.templates = Templates._make(np.zeros(each, kind) for kind in kinds)
        self.templates.recent[:] = 1
        self.pattern = np.ones(self.shape, np.float32)  # the quickest pulse's variance, relative
        memory = np.array([max(16, 4 * scale) for scale in time_scales])
        self._rates = np.array(
            [
                (pulses.pole(s), pulses.gain(s), 1 / m)
                for s, m in zip(time_scales, memory, strict=True)
            ],
            np.float32,
        )
        self._ring = _ring(len(shape))
        # Degrees of freedom that each sampled centre of the ring gives to `recent`.
        in_time = (2 * memory - 1) / [pulses.frames_per_degree(s) for s in time_scales]
        in_space = 2 ** len(shape) / centres_per_degree(len(shape))
        self._ring_degrees = np.maximum(in_time, 1) * in_space
        self.seen = np.ones(each[1], bool)

    def update(
        self, residual: Single, used: Single | None, kept: Single | None, floor: float
    ) -> Matches:
        """Take in a frame's residuals, and return the matches over `floor` times their spread.

        `used` is 1 or 0 by pixel, and `kept` as in `Residuals`; None stands for all 1.
        """
        smooth = self.blobs.match(residual)
        cover = boost = np.ones_like(smooth)
        if used is None:
            self.seen[:] = True
        else:
            cover = self.blobs.cover(used)
            self.seen = cover >= TUNING.least_cover
            smooth /= np.sqrt(np.maximum(cover, TUNING.least_cover))
        if kept is not None:  # what is usual is learned as if nothing had been scaled down
            boost = np.clip(cover / np.maximum(self.blobs.cover(kept), 1e-6), 1, _MOST_UNDONE)
        limits = floor, TUNING.ring_cap, TUNING.learned_cap
        over = _advance(smooth, boost, self.seen, self._rates, self.templates, limits)
        at = np.divmod(over, len(self.seen))
        return Matches(*at, self.templates.match[at].astype(float) * self.templates.inverse_sd[at])

    def absorb(self, pulse: int, memory: int) -> None:
        """Count a pulse's fresh frames as usual, and fade the older ones to `memory` in all."""
        _absorb(Templates._make(array[pulse] for array in self.templates), memory)

    def learn(self, pulse: int, level: float, floor: Floor) -> None:
        """Standardise a pulse from now on by the frames absorbed so far, for this `level`."""
        scale = self.time_scales[pulse]
        frames = self.templates.frames[pulse].reshape(self.shape).astype(np.float32)
        frames -= pulses.frames_to_fill(scale)
        own = self.templates.squares[pulse].reshape(self.shape) / np.maximum(frames, 1)
        np.maximum(own, floor.variance, out=own)
        # The quickest pulse has the most frames to go on: its map is the others' first guess.
        pattern = self.pattern if pulse else np.float32(1)
        spread = usual_variance(own / pattern, frames / pulses.frames_per_degree(scale), level)
        if spread is None:
            return
        if pulse == 0:
            self.pattern[...] = spread.best / spread.typical
        least = self._rounding_variance(scale, spread.typical, level, floor)
        variance = np.maximum(spread.widened * pattern, least)
        if sum(length > 2 for length in self.shape) > 1:
            inner = tuple(slice(1, -1) if length > 2 else slice(None) for length in self.shape)
            variance, within = TUNING.edge_margin * variance, variance[inner]
            variance[inner] = within
        self.templates.inverse_sd[pulse] = 1 / np.sqrt(variance.ravel())

    def _rounding_variance(self, scale: int, typical: float, level: float, floor: Floor) -> float:
        """Rounded values move by whole steps, however small their variance.

        So a pixel's variance counts as step² at least (Hoeffding's bound), in the scene's own
        pattern of correlation. And no run of single steps, of any shape, reaches the threshold.
        """
        if not floor.step:
            return floor.variance
        correlation = max(typical / max(floor.pixel_variance, floor.step**2 / 12), 1)
        most = self.blobs.positive_sum * float(pulses.stages(scale)[1].sum())
        return floor.step**2 * max(correlation, (most / level) ** 2)

    def relative_to_surroundings(self, found: Matches) -> FloatArray:
        """The scores, lowered where the variance of the surroundings or of the scene is raised."""
        if not len(found.score):
            return found.score
        recent = self.templates.recent.reshape(-1, *self._padded)
        around = _variance_around(found, recent, self.seen, self._ring, self._ring_degrees)
        return found.score / np.sqrt(np.maximum(around, self._variance_of_scene()[found.pulse]))

    def _variance_of_scene(self) -> FloatArray:
        """For each pulse, this frame's variance over the usual one, as far as it is clear."""
        places = np.count_nonzero(self.seen)
        sample = np.flatnonzero(self.seen)[:: 1 + places // _SAMPLE]
        standard = self.templates.match[:, sample] * self.templates.inverse_sd[:, sample]
        middle = len(sample) // 2
        # The median of χ²₁ is 0.455, and its relative error 2.33/√n.
        ratio = np.partition(np.abs(standard), middle)[:, middle].astype(float) ** 2 / 0.455
        error = 2.33 / np.sqrt(min(len(sample), places / centres_per_degree(len(self.shape))))
        return np.clip(ratio / (1 + 1.5 * error), 1, TUNING.scene_cap)

    def summits(self, found: Matches) -> Matches:
        """Those matches that none at the same or a neighbouring centre exceeds."""
        if not len(found.score):
            return found
        highest = _summits(found, self._padded)
        return found.where(highest)

    def is_disturbed(self, centre: Indices) -> Mask:
        """Whether far more usually goes on at these centres than at most."""
        return self.pattern.ravel()[centre] > TUNING.disturbed**2

    def peak(self, pulse: int, centre: int) -> np.ndarray:
        """The fractional pixel at which a parabola through the neighbouring matches peaks."""
        match = self.templates.match[pulse].reshape(self.shape)
        index = np.array(np.unravel_index(centre, self.shape))
        position = self.blobs.pixel(np.array(centre)).astype(float)
        for axis, step in enumerate(np.eye(match.ndim, dtype=int)):
            if 0 < index[axis] < self.shape[axis] - 1:
                low, middle, high = (float(match[tuple(index + k * step)]) for k in (-1, 0, 1))
                bend = 2 * middle - low - high
                if bend * middle > 0:
                    position[axis] += self.size * np.clip((high - low) / (2 * bend), -1, 1)
        return position

    def age(self, pulse: int, centre: int) -> int:
        """For how many frames before this one the change at a centre has shown."""
        averages = np.stack([self.templates.first[:, centre], self.templates.match[:, centre]], 1)
        standard = averages * self.templates.inverse_sd[pulse, centre]
        return pulses.age_of_change(standard, self.time_scales)


def _ring(ndim: int) -> np.ndarray:
    """Offsets of every other centre of the surroundings, padded to three axes."""
    inner, outer = _RING[ndim]
    offsets = np.array(list(itertools.product(range(-outer, outer + 1, 2), repeat=ndim)))
    distance = np.linalg.norm(offsets, axis=1)
    return np.pad(offsets[(distance >= inner) & (distance <= outer)], ((0, 0), (3 - ndim, 0)))


@kernel
def _advance(
    smooth: Single,
    boost: Single,
    seen: Mask,
    rates: Single,
    t: Templates,
    limits: tuple[float, float, float],
) -> Indices:
    """Move every template on by a frame, and list those over the floor, by flat index."""
    floor, ring_cap, learned_cap = limits
    cap, most, zero = np.float32(ring_cap), np.float32(learned_cap), np.float32(0)
    limit, over = np.float32(floor), []
    for start in range(0, len(smooth), _RUN):
        run = slice(start, start + _RUN)
        new, known, undone = smooth[run], seen[run], boost[run]
        for p in range(len(rates)):
            pole, gain, rate = rates[p, 0], rates[p, 1], rates[p, 2]
            first, match, inverse_sd = t.first[p, run], t.match[p, run], t.inverse_sd[p, run]
            recent, squares, frames = (
                t.recent[p, run],
                t.fresh_squares[p, run],
                t.fresh_frames[p, run],
            )
            # Separate loops, each simple enough to be compiled to vector instructions.
            for i in range(len(new)):
                standard = match[i] * inverse_sd[i]
                change = rate * (min(standard * standard, cap) - recent[i])
                recent[i] += change if known[i] & (inverse_sd[i] > 0) else zero
            for i in range(len(new)):
                average = pole * first[i] + gain * new[i]
                first[i] = average if known[i] else first[i]
            for i in range(len(new)):
                average = pole * match[i] + first[i]
                match[i] = average if known[i] else match[i]
            for i in range(len(new)):
                counted = min(abs(match[i]), most / inverse_sd[i])
                squares[i] += undone[i] * counted * counted if known[i] else zero
            for i in range(len(new)):
                frames[i] += known[i]
            any_over = False
            for i in range(len(new)):
                any_over |= abs(match[i] * inverse_sd[i]) > limit
            if any_over:
                for i in range(len(new)):
                    if abs(match[i] * inverse_sd[i]) > limit and known[i]:
                        over.append(p * len(smooth) + start + i)
    return np.array(over, np.intp)


@kernel
def _absorb(t: Templates, memory: int) -> None:
    for i in range(len(t.frames)):
        kept = min(t.frames[i], memory - t.fresh_frames[i])
        t.squares[i] = t.squares[i] * kept / max(t.frames[i], 1) + t.fresh_squares[i]
        t.frames[i] = kept + t.fresh_frames[i]
        t.fresh_squares[i] = t.fresh_frames[i] = 0


@kernel
def _summits(found: Matches, shape: tuple[int, ...]) -> Mask:
    depth, rows, columns = shape
    best = np.zeros(depth * rows * columns)
    for n in range(len(found.score)):
        best[found.centre[n]] = max(best[found.centre[n]], abs(found.score[n]))
    summit = np.ones(len(found.score), np.bool_)
    for n in range(len(found.score)):
        centre = found.centre[n]
        k0, i0, j0 = centre // (rows * columns), centre // columns % rows, centre % columns
        for k in range(max(k0 - 1, 0), min(k0 + 2, depth)):
            for i in range(max(i0 - 1, 0), min(i0 + 2, rows)):
                for j in range(max(j0 - 1, 0), min(j0 + 2, columns)):
                    summit[n] &= best[(k * rows + i) * columns + j] <= abs(found.score[n])
    return summit


@kernel
def _variance_around(
    found: Matches, recent: np.ndarray, seen: np.ndarray, ring: np.ndarray, degrees: np.ndarray
) -> FloatArray:
    factor = np.ones(len(found.score))
    _, depth, rows, columns = recent.shape
    for n in range(len(found.score)):
        pulse, centre = found.pulse[n], found.centre[n]
        k0, i0, j0 = centre // (rows * columns), centre // columns % rows, centre % columns
        total, count = 0.0, 0
        for m in range(len(ring)):
            k, i, j = k0 + ring[m, 0], i0 + ring[m, 1], j0 + ring[m, 2]
            inside = 0 <= k < depth and 0 <= i < rows and 0 <= j < columns
            if inside and seen[(k * rows + i) * columns + j]:
                total += recent[pulse, k, i, j]
                count += 1
        if total > count:
            excess = total / count - 1
            evidence = excess * np.sqrt(count * degrees[pulse] / 2)
            trust = min(max(evidence - 1.5, 0.0), 1.0)
            # Twice the excess: a raised ring is patchy, and a high match picks its worst patch.
            factor[n] = 1 + 2 * trust * excess
    return factor
