"""Matching every template of one size against the residuals, frame by frame."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from spde2.detection import pulses
from spde2.detection.blobs import Blobs, centres_per_degree
from spde2.detection.spread import usual_variance
from spde2.jit import kernel

_LEAST_COVER = 0.25  # of a template's squared weight, for a frame to count there
# The surroundings of a place: centres from and to this many sizes away, by number of dimensions.
_RING = {1: (4, 24), 2: (2, 6), 3: (2, 4)}
_RING_CAP = 9.0  # on a squared match there, so that one source does not hide its neighbour


class Matches(NamedTuple):
    """The templates of one size that stand out in a frame."""

    pulse: np.ndarray  # index of the time scale
    centre: np.ndarray  # flat index of the place
    score: np.ndarray  # |match|, in standard deviations


class Scan:
    """The matches of one size of blob, at each of its centres and with each pulse.

    A match is divided by its usual spread at that place, and again by the present spread of its
    surroundings where that is clearly raised: a source is compact, while a front that the model
    predicts badly, or a region that turns noisy, is not. Where a place is unseen its time stands
    still, so that gaps leave the variance of its matches as it is.
    """

    def __init__(self, shape: tuple[int, ...], size: int, time_scales: tuple[int, ...]) -> None:
        self.size, self.time_scales = size, time_scales
        self.blobs = Blobs(shape, size)
        self.shape = self.blobs.shape
        each = (len(time_scales), int(np.prod(self.shape)))
        self.arrays: dict[str, np.ndarray] = {
            "first": np.zeros(each, np.float32),
            "match": np.zeros(each, np.float32),
            "squares": np.zeros(each, np.float32),  # sum of match² over the frames learned from
            "inverse_sd": np.zeros(each, np.float32),
            "recent": np.ones(each, np.float32),  # running mean of the standardised match²
            "frames": np.zeros(each[1], np.float32),
        }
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

    def update(self, residual: np.ndarray, used: np.ndarray | None) -> None:
        """Take in a frame's standard residuals; `used` is 1 or 0 by pixel, or None for all 1."""
        smooth = self.blobs.match(residual)
        if used is None:
            self.seen[:] = True
        else:
            cover = self.blobs.cover(used)
            self.seen = cover >= _LEAST_COVER
            smooth /= np.sqrt(np.maximum(cover, _LEAST_COVER))
        self.arrays["frames"] += self.seen
        _advance(smooth, self.seen, self._rates, tuple(self.arrays.values())[:5])

    def learn(self, level: float, keep: float = 1.0) -> None:
        """Standardise from now on by the frames so far, whose weight then shrinks to `keep`."""
        frames, squares = self.arrays["frames"], self.arrays["squares"]
        pattern: Any = 1.0
        for pulse, scale in enumerate(self.time_scales):
            filling = pulses.frames_to_fill(scale)
            full = np.maximum(frames - filling, 0.0).astype(float).reshape(self.shape)
            own = squares[pulse].reshape(self.shape) / np.maximum(full, 1)
            degrees = full / pulses.frames_per_degree(scale)
            variance = pattern * usual_variance(own / pattern, degrees, level)
            # The quickest pulse has the most frames to go on: its map is the others' first guess.
            if pulse == 0 and np.isfinite(variance).all():
                pattern = variance
            self.arrays["inverse_sd"][pulse] = variance.ravel() ** -0.5
        frames *= keep
        squares *= keep

    def matches(self, floor: float) -> Matches:
        """The templates that are over `floor` times their usual spread."""
        standard = np.abs(self.arrays["match"] * self.arrays["inverse_sd"])
        pulse, centre = np.divmod(np.flatnonzero((standard > floor) & self.seen), len(self.seen))
        return Matches(pulse, centre, standard[pulse, centre].astype(float))

    def against_surroundings(self, found: Matches) -> np.ndarray:
        """The scores, lowered where the surroundings have been restless."""
        found = found._replace(score=found.score.copy())
        shape = (1,) * (3 - len(self.shape)) + self.shape
        recent = self.arrays["recent"].reshape(-1, *shape)
        _allow_for_surroundings(found, recent, self.seen, self._ring, self._ring_degrees)
        return found.score

    def peak(self, pulse: int, centre: int) -> np.ndarray:
        """The fractional pixel at which a parabola through the neighbouring matches peaks."""
        match = self.arrays["match"][pulse].reshape(self.shape)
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
        averages = np.stack([self.arrays[name][:, centre] for name in ("first", "match")], axis=1)
        standard = averages * self.arrays["inverse_sd"][pulse, centre]
        return pulses.age_of_change(standard, self.time_scales)


def _ring(ndim: int) -> np.ndarray:
    """Offsets of every other centre of the surroundings, padded to three axes."""
    inner, outer = _RING[ndim]
    offsets = np.array(list(itertools.product(range(-outer, outer + 1, 2), repeat=ndim)))
    distance = np.linalg.norm(offsets, axis=1)
    return np.pad(offsets[(distance >= inner) & (distance <= outer)], ((0, 0), (3 - ndim, 0)))


@kernel
def _advance(smooth: np.ndarray, seen: np.ndarray, rates: np.ndarray, arrays: tuple) -> None:
    cap = np.float32(_RING_CAP)
    for p in range(len(rates)):
        pole, gain, rate = rates[p, 0], rates[p, 1], rates[p, 2]
        first, match, squares = arrays[0][p], arrays[1][p], arrays[2][p]
        inverse_sd, recent = arrays[3][p], arrays[4][p]
        # Separate loops, each simple enough to be compiled to vector instructions.
        for i in range(len(smooth)):
            new = pole * first[i] + gain * smooth[i]
            first[i] = new if seen[i] else first[i]
        for i in range(len(smooth)):
            new = pole * match[i] + first[i]
            match[i] = new if seen[i] else match[i]
            squares[i] += new * new if seen[i] else np.float32(0)
        for i in range(len(smooth)):
            standard = match[i] * inverse_sd[i]
            change = rate * (min(standard * standard, cap) - recent[i])
            recent[i] += change if seen[i] & (inverse_sd[i] > 0) else np.float32(0)


@kernel
def _allow_for_surroundings(
    found: Matches, recent: np.ndarray, seen: np.ndarray, ring: np.ndarray, degrees: np.ndarray
) -> None:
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
            found.score[n] /= np.sqrt(1 + 2 * trust * excess)
