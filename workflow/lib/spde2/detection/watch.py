"""The default detector, as an object that takes one frame at a time in constant memory."""

import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spde2.detection import blobs, pulses
from spde2.detection.pixels import Pixels, Residuals
from spde2.detection.scan import Scan
from spde2.detection.sources import Track
from spde2.detection.threshold import (
    TAIL_EDGES,
    TAIL_FLOOR,
    least_factor,
    simulated_threshold,
    tail_factor,
)

LEAST_REFERENCE = 8  # frames before the watch can begin
_LEAST_LEARNED = 6  # of those, that hold data and follow the burn-in
_LONGEST_BURN_IN = 10  # frames left to the filter to settle
_SHORTEST_EPOCH = 64  # frames between renewals of what counts as usual
_MOST_TRACKS = 100


class Verdict(NamedTuple):
    """What one frame brought."""

    score: float  # the highest of any template; NaN before the watch, and where nothing is seen
    alarms: list[Track]  # new sources, as they are known now
    ended: list[Track]  # sources that have long been quiet, and are forgotten


class Watch:
    """Learns what is usual from the innovations of frames before `start`, then looks for more.

    False alarms come at `rate` a frame; `span` is the number of frames to be watched, if known.
    Each quarter of the second half of the reference is scored by what was learned before it, which
    gives the held-out scores that the threshold is checked against. Once an epoch the watched
    frames join the reference, so that a lasting source becomes a standing one.
    """

    def __init__(self, shape: tuple[int, ...], start: int, rate: float, span: int = 1000) -> None:
        self.shape, self.start = shape, start
        self.sizes = blobs.sizes_for(shape)
        self.time_scales = pulses.time_scales_for(start)
        self.threshold = simulated_threshold(shape, self.time_scales, rate, span)
        self._reference = start
        self._burn_in = min(start // 4, _LONGEST_BURN_IN)
        self.least_reference = self._burn_in + _LEAST_LEARNED
        self._epoch = max(start, _SHORTEST_EPOCH)
        self._pixels = Pixels(shape)
        self._scans = [Scan(shape, size, self.time_scales) for size in self.sizes]
        each = (len(self._scans), len(self.time_scales))
        self.tail_factors = np.ones(each)
        self._tails = np.zeros((*each, len(TAIL_EDGES)))
        self._held_out = np.zeros(each)
        self.tracks: list[Track] = []
        self.frame = 0  # the index of the next one
        self._with_data = self._skipped = 0
        self._time: float | None = None
        self._step: float | None = None

    def update(self, innovation: np.ndarray, sd: np.ndarray | float, time: float) -> Verdict:
        """Take in a frame's innovation (NaN where unseen) and its standard deviation."""
        self._keep_schedule()
        frame, self.frame = self.frame, self.frame + 1
        skipped = self._frames_skipped(time)
        has_data = bool(np.isfinite(innovation).any())
        self._with_data += has_data
        if not has_data:
            self._skipped += 1 + skipped
            return Verdict(np.nan, [], [])
        skipped, self._skipped = skipped + self._skipped, 0
        if self._with_data <= self._burn_in:
            return Verdict(np.nan, [], [])
        residuals = self._pixels.update(innovation, sd, skipped)
        used = residuals.weight > 0
        if not used.any():
            return Verdict(np.nan, [], [])
        cover = None if used.all() else used.astype(np.float32)
        for scan in self._scans:
            scan.update(residuals.standard, cover)
        if frame >= self.start:
            return self._judge(frame, residuals)
        if frame >= self.start - self._reference // 2:
            self._hold_out()
        return Verdict(np.nan, [], [])

    def state(self) -> dict[str, np.ndarray]:
        """All that `restore` needs to continue bit for bit."""
        numbers = {name: getattr(self, name) for name in _NUMBERS}
        numbers["tracks"] = [track.numbers() for track in self.tracks]
        sums = {f"track{n}": t.sums for n, t in enumerate(self.tracks) if t.sums is not None}
        return {"numbers": np.array(json.dumps(numbers)), **self._arrays(), **sums}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Continue from the `state` of a watch that was made with the same arguments."""
        numbers = json.loads(state["numbers"].item())
        for name in _NUMBERS:
            setattr(self, name, numbers[name])
        self.tracks = [
            Track(**track, sums=np.array(state[f"track{n}"]) if f"track{n}" in state else None)
            for n, track in enumerate(numbers["tracks"])
        ]
        for name, array in self._arrays().items():
            array[...] = state[name]

    def _arrays(self) -> dict[str, np.ndarray]:
        arrays = {"factors": self.tail_factors, "tails": self._tails, "held_out": self._held_out}
        arrays |= {f"pixels_{name}": array for name, array in self._pixels.arrays.items()}
        for scan in self._scans:
            arrays |= {f"size{scan.size}_{name}": array for name, array in scan.arrays.items()}
        return arrays

    def _keep_schedule(self) -> None:
        if self.frame == self.start and self._with_data < self.least_reference:
            self.start += self._reference  # it began at night, say
        ahead = self.start - self.frame
        renewal = ahead <= 0 and ahead % self._epoch == 0
        if renewal or ahead in (self._reference // 2, self._reference // 4):
            for scan in self._scans:
                scan.learn(self.threshold, keep=0.5 if ahead < 0 else 1.0)
        if ahead == 0:
            in_space = blobs.centres_per_degree(len(self.shape))
            for at in np.ndindex(self.tail_factors.shape):
                per_degree = in_space * pulses.frames_per_degree(self.time_scales[at[1]])
                self.tail_factors[at] = tail_factor(
                    self._tails[at], float(self._held_out[at]), per_degree, self.threshold
                )
            # A wide template has too few places to show how heavy its tail is.
            least = [least_factor(scale) for scale in self.time_scales]
            self.tail_factors[:] = np.maximum(np.maximum.accumulate(self.tail_factors), least)

    def _frames_skipped(self, time: float) -> int:
        """How many frames of the usual cadence would have fitted in since the last one."""
        last, self._time = self._time, float(time)
        if last is None:
            return 0
        step = self._time - last
        usual = step if self._step is None else self._step
        # Quick to follow a shorter step, in case the first one was itself a gap.
        self._step = usual + (0.1 if 2 * step > usual else 1) * (min(step, 2 * usual) - usual)
        return max(round(step / usual) - 1, 0)

    def _hold_out(self) -> None:
        for scan, tails, total in zip(self._scans, self._tails, self._held_out, strict=True):
            found = scan.matches(TAIL_FLOOR)
            # The allowance for surroundings is kept in reserve, for what the reference lacks.
            bins = np.searchsorted(TAIL_EDGES, found.score, side="right") - 1
            cells = (found.pulse * len(TAIL_EDGES) + bins)[bins >= 0]
            tails += np.bincount(cells, minlength=tails.size).reshape(tails.shape)
            total += scan.seen.sum() * (scan.arrays["inverse_sd"][:, 0] > 0)

    def _judge(self, frame: int, residuals: Residuals) -> Verdict:
        highest, over = 0.0, []
        for scan, factors in zip(self._scans, self.tail_factors, strict=True):
            # Scores under half the threshold are of no interest, and there are many of them.
            found = scan.matches(self.threshold / 2)
            scores = scan.against_surroundings(found) / factors[found.pulse]
            highest = max(highest, scores.max(initial=0.0))
            passed = scores > self.threshold
            over.append([part[passed] for part in (*found, scores)])
        new = self._attribute(frame, over) if highest > self.threshold else []
        for track in self.tracks:
            track.study(residuals)
        # Newest first, so that a scene full of change cannot fill the memory.
        recent = sorted(self.tracks, key=lambda track: -track.last_seen)[:_MOST_TRACKS]
        kept = {id(track) for track in recent if frame - track.last_seen <= self._epoch}
        ended = [track for track in self.tracks if id(track) not in kept]
        self.tracks = [track for track in self.tracks if id(track) in kept]
        score = max(float(highest), self.threshold / 2)
        return Verdict(score, [replace(track, sums=None) for track in new], ended)

    def _attribute(self, frame: int, over: list[list[np.ndarray]]) -> list[Track]:
        """Put each template that passed down to a known source or, best first, to a new one."""
        level = np.repeat(np.arange(len(over)), [len(found[0]) for found in over])
        pulse, centre, loudness, score = map(np.concatenate, zip(*over, strict=True))
        pixel = np.concatenate(
            [s.blobs.pixel(f[1]) for s, f in zip(self._scans, over, strict=True)]
        )
        size = np.array([scan.size for scan in self._scans])[level]
        unexplained = np.ones(len(score), bool)

        def explain(track: Track) -> None:
            on_it, _ = track.explains(pixel, size)
            # A much wider template also lies on the neighbours, and may owe its score to them.
            own = on_it & (size <= 2 * track.size)
            if own.any():
                track.last_seen, track.score = frame, max(track.score, float(score[own].max()))
                track.loudness = max(track.loudness, float(loudness[own].max()))
            unexplained[on_it | (loudness < track.explains(pixel, size)[1])] = False

        for track in self.tracks:
            explain(track)
        new: list[Track] = []
        while unexplained.any() and len(new) < _MOST_TRACKS:
            best = int(np.argmax(score * unexplained))
            scan = self._scans[level[best]]
            position = scan.peak(pulse[best], centre[best]).tolist()
            onset = max(frame - scan.age(pulse[best], centre[best]), self.start)
            new.append(Track(frame, onset, position, float(scan.size), float(score[best]), frame))
            explain(new[-1])
        self.tracks += new
        return new


_NUMBERS = ("start", "threshold", "frame", "_with_data", "_skipped", "_time", "_step")
