"""The default detector, as an object that takes one frame at a time in constant memory."""

import json
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from spde2.data.grid import FloatArray
from spde2.detection import blobs, pulses
from spde2.detection.events import MARK, Event, Events, Marks
from spde2.detection.ground import Ground
from spde2.detection.intake import Cadence, Sensor
from spde2.detection.pixels import Pixels, Residuals
from spde2.detection.scan import Floor, Matches, Scan
from spde2.detection.spread import margin
from spde2.detection.tails import Tails
from spde2.detection.threshold import TAIL_FLOOR, simulated_threshold
from spde2.detection.tracks import Track
from spde2.detection.tuning import TUNING
from spde2.numerics.arrays import Field, Map

LEAST_REFERENCE = 8  # frames before the watch can begin
DIRECTIONS = {"both": 0, "up": 1, "down": -1}
_LEAST_LEARNED = 6  # of those, that hold data and follow the burn-in
_LONGEST_BURN_IN = 10  # frames left to the filter to settle
_MEMORY = (64, 10_000)  # the fewest and the most frames that show what is usual
_SHORTEST_GUARD = 8  # frames
_QUIET_QUANTILE = 0.1
_LEAST_VARIANCE = 1e-3  # of the filter's own, in the quiet part of the scene

State = dict[str, np.ndarray]


class Verdict(NamedTuple):
    """What one frame brought."""

    score: float  # the highest of any template; NaN before the watch, and where nothing is seen
    alarms: list[Track]  # new sources, as they are known now
    ended: list[Track]  # sources that have long been quiet, and are forgotten


@dataclass
class Progress:
    """How far a watch has come."""

    start: int
    frame: int = 0  # the index of the next one
    with_data: int = 0
    skipped: int = 0  # frames since the last one with data
    taken: int = 0  # frames matched since the watch began or, before that, since the burn-in
    learned: int = 0  # frames of the reference that were matched
    unit: float = 0.0  # of the residuals: the filter's standard deviation where the scene is quiet


class Watch:
    """Learns what is usual from the innovations of frames before `start`, then looks for more.

    False alarms come at `rate` a frame; `span` is the number of frames to be watched, if known.
    Each quarter of the second half of the reference is scored by what was learned before it, which
    gives the held-out scores that the threshold is checked against.

    The watched frames join the reference too, but only after a guard of at least four of a pulse's
    time scales. So a source is judged by frames that it had no part in, and a lasting one becomes a
    standing one.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        start: int,
        rate: float,
        span: int = 1000,
        direction: str = "both",
    ) -> None:
        self.shape, self._reference, self._sign = shape, start, DIRECTIONS[direction]
        self.sizes = blobs.sizes_for(shape)
        self.time_scales = pulses.time_scales_for(start)
        # Half of all false alarms are of the sign that is not wanted.
        either_sign = 2 * rate if self._sign else rate
        self.threshold = simulated_threshold(shape, self.time_scales, either_sign, span)
        self._burn_in = min(start // 4, _LONGEST_BURN_IN)
        self.least_reference = self._burn_in + _LEAST_LEARNED
        self._memory = int(np.clip(start, *_MEMORY))
        self.progress, self.cadence, self.sensor = Progress(start), Cadence(), Sensor(shape)
        self.pixels = Pixels(shape)
        self.scans = [Scan(shape, size, self.time_scales) for size in self.sizes]
        self.tails = Tails(self.scans)
        self.tail_factors = np.ones((len(self.sizes), len(self.time_scales)))
        self.events = Events(len(shape), self._sign, self._memory)
        self.tracks: list[Track] = []

    @property
    def start(self) -> int:
        """The first frame to be watched. It moves on while the reference has too little data."""
        return self.progress.start

    def frames_wanted(self) -> int:
        """How many more frames of reference a place's own spread would need, to vouch for the rate.

        That is when Student's margin for its error comes within the largest that is allowed.
        """
        degrees = max(self.progress.learned, 1)
        while margin(degrees, self.threshold) > TUNING.largest_margin:
            degrees += 1
        return degrees - self.progress.learned

    def update(
        self,
        innovation: FloatArray,
        sd: FloatArray | float,
        time: float,
        frame: Field | None = None,
        relative_noise: Map | None = None,
    ) -> Verdict:
        """Take in a `frame`'s innovation (NaN where unseen) and its standard deviation."""
        self._keep_schedule()
        index = self.progress.frame
        self.progress.frame += 1
        residuals = self._residuals(innovation, sd, time, frame, relative_noise)
        if residuals is None:
            return Verdict(np.nan, [], [])
        watched = index >= self.start
        held_out = not watched and index >= self.start - self._reference // 2
        # Scores under half the threshold are of no interest, and there are many of them.
        floor = self.threshold / 2 if watched else TAIL_FLOOR if held_out else np.inf
        used = None if residuals.used.all() else residuals.used.astype(np.float32)
        kept = residuals.kept if np.any(residuals.used & (residuals.kept < 0.99)) else None
        found = [scan.update(residuals.value, used, kept, floor) for scan in self.scans]
        found = [
            matches._replace(score=scan.relative_to_surroundings(matches))
            for scan, matches in zip(self.scans, found, strict=True)
        ]
        if held_out:
            self.tails.add(found)
        verdict = self._judge(index, found, residuals) if watched else Verdict(np.nan, [], [])
        self._renew(watched)
        return verdict

    def state(self) -> State:
        """All that `restore` needs to continue bit for bit."""
        numbers = {
            "progress": asdict(self.progress),
            "cadence": asdict(self.cadence),
            "threshold": self.threshold,
            "step": self.sensor.step,
            "tracks": [track.numbers() for track in self.tracks],
            "events": [(number, asdict(event)) for number, event in self.events.known.items()],
            "event_count": self.events.count,
        }
        state = {"numbers": np.array(json.dumps(numbers)), "marks": self.events.marks}
        state |= {f"track{n}": t.sums for n, t in enumerate(self.tracks) if t.sums is not None}
        return state | self._arrays()

    def restore(self, state: State) -> None:
        """Continue from the `state` of a watch that was made with the same arguments."""
        numbers = json.loads(state["numbers"].item())
        numbers["progress"].pop("first_unit", None)  # of formats 2 to 5
        self.progress, self.cadence = Progress(**numbers["progress"]), Cadence(**numbers["cadence"])
        self.threshold, self.sensor.step = numbers["threshold"], numbers["step"]
        self.tracks = [
            Track(**track, sums=np.array(state[f"track{n}"]) if f"track{n}" in state else None)
            for n, track in enumerate(numbers["tracks"])
        ]
        self.events.known = {number: Event(**event) for number, event in numbers["events"]}
        # By position, since formats 2 to 5 name one field otherwise.
        self.events.marks, self.events.count = state["marks"].astype(MARK), numbers["event_count"]
        for name, array in self._arrays().items():
            # Taken out as it is copied, so that a large state is never in memory twice.
            array[...] = state.pop(name)

    def _arrays(self) -> State:
        arrays: State = {
            "factors": self.tail_factors,
            "tails": self.tails.counts,
            "held_out": self.tails.totals,
            "previous": self.sensor.previous,
            "wild": self.pixels.speckle.wild,
        }
        arrays |= {f"pixels_{name}": array for name, array in self.pixels.past._asdict().items()}
        for scan in self.scans:
            held = scan.templates._asdict() | {"pattern": scan.pattern}
            arrays |= {f"size{scan.size}_{name}": array for name, array in held.items()}
        return arrays

    def _residuals(
        self,
        innovation: FloatArray,
        sd: FloatArray | float,
        time: float,
        frame: Field | None,
        relative_noise: Map | None,
    ) -> Residuals | None:
        """The frame's residuals; None if it brings no news, and while the filter settles."""
        progress, seen = self.progress, np.isfinite(innovation)
        progress.skipped += self.cadence.frames_skipped(time)
        if not seen.any() or (frame is not None and not self.sensor.is_new(frame.real)):
            progress.skipped += 1
            return None
        skipped, progress.skipped = progress.skipped, 0
        progress.with_data += 1
        if progress.with_data <= self._burn_in:
            return None
        if not progress.unit:
            progress.unit = quiet_sd(sd, innovation)
        least = max(_LEAST_VARIANCE, (self.sensor.step / progress.unit) ** 2)
        residuals = self.pixels.update(innovation, relative_noise, progress.unit, least, skipped)
        return residuals if residuals.used.any() else None

    def _keep_schedule(self) -> None:
        progress = self.progress
        if progress.frame == progress.start and progress.with_data < self.least_reference:
            progress.start += self._reference  # it began at night, say
        ahead = progress.start - progress.frame
        if ahead in (self._reference // 2, self._reference // 4, 0) and progress.unit:
            for pulse in range(len(self.time_scales)):
                self._absorb(pulse)
                self._learn(pulse)
        if ahead == 0:
            self.tail_factors[:] = self.tails.factors(self.threshold)
            progress.learned, progress.taken = progress.taken, 0

    def _renew(self, watched: bool) -> None:
        """At the end of each of a pulse's guards, learn from the frames before that guard."""
        self.progress.taken += 1
        for pulse, scale in enumerate(self.time_scales):
            if self.progress.taken % max(_SHORTEST_GUARD, 4 * scale) == 0:
                if watched:
                    self._learn(pulse)
                self._absorb(pulse)

    def _absorb(self, pulse: int) -> None:
        for scan in self.scans:
            scan.absorb(pulse, self._memory)

    def _learn(self, pulse: int) -> None:
        step = self.sensor.step / self.progress.unit
        floor = Floor(_LEAST_VARIANCE, step, self.pixels.typical_variance())
        for scan in self.scans:
            scan.learn(pulse, self.threshold, floor)

    def _judge(self, frame: int, found: list[Matches], residuals: Residuals) -> Verdict:
        highest, summits = self.threshold / 2, []
        for scan, matches, factors in zip(self.scans, found, self.tail_factors, strict=True):
            score = matches.score / factors[matches.pulse]
            highest = np.max(self._sign * score if self._sign else np.abs(score), initial=highest)
            over = np.abs(score) > self.threshold
            summits.append(scan.summits(matches._replace(score=score).where(over)))
        new = []
        if any(len(each.score) for each in summits):
            unit = self.progress.unit
            typical = max(self.pixels.typical_variance() ** 0.5, self.sensor.step / unit)
            new = self._attribute(frame, summits, Ground(residuals, typical, unit))
        self.tracks += new
        for track in self.tracks:
            track.study(residuals, self.progress.unit)
        self.events.forget(frame)
        ended = [track for track in self.tracks if track.number not in self.events.known]
        self.tracks = [track for track in self.tracks if track.number in self.events.known]
        return Verdict(float(highest), [replace(track, sums=None) for track in new], ended)

    def _attribute(self, frame: int, summits: list[Matches], ground: Ground) -> list[Track]:
        """Put each peak down to an event, and return a track for each that is to be reported."""
        pairs = list(zip(self.scans, summits, strict=True))
        peaks = np.concatenate([self._peaks(scan, matches, frame) for scan, matches in pairs])
        scans = [scan for scan, matches in pairs for _ in matches.score]
        pulse, centre, score = map(np.concatenate, zip(*summits, strict=True))
        event, own, news = self.events.attribute(peaks, frame, ground)
        wanted = own * (self._sign * score if self._sign else np.abs(score))
        new = []
        for index in news:
            # Of the templates that lie on the same spot, the best one tells its place and age.
            apart = np.linalg.norm(peaks["pixel"] - peaks["pixel"][index], axis=1)
            same = (event == event[index]) & (score * score[index] > 0) & (apart <= peaks["size"])
            best = int(np.argmax(wanted * same))
            scan, at = scans[best], (pulse[best], centre[best])
            steady = float(pulses.stages(self.time_scales[pulse[best]])[1].sum())
            track = Track(
                frame=frame,
                onset=max(frame - scan.age(*at), self.start),
                position=scan.peak(*at).tolist(),
                size=float(scan.size),
                score=float(wanted[best]),
                last_seen=frame,
                strength=float(peaks["height"][best]) / steady,
                number=int(event[index]),
            )
            new.append(track)
        for track in self.tracks + new:
            its = wanted[event == track.number]
            if its.size:
                track.last_seen, track.score = frame, max(track.score, float(its.max()))
        return sorted(new, key=lambda track: -track.score)

    def _peaks(self, scan: Scan, summits: Matches, frame: int) -> Marks:
        peaks = np.zeros(len(summits.score), MARK)
        peaks["pixel"][:, : len(self.shape)] = scan.blobs.pixel(summits.centre)
        peaks["size"], peaks["frame"] = scan.size, frame
        peaks["height"] = scan.templates.match[summits.pulse, summits.centre]
        peaks["height"] *= self.progress.unit * blobs.height(scan.size, len(self.shape))
        peaks["disturbed"] = scan.is_disturbed(summits.centre)
        peaks["faint"] = np.abs(summits.score) < (1 + TUNING.faint) * self.threshold
        return peaks


def quiet_sd(sd: FloatArray | float, innovation: FloatArray) -> float:
    """The filter's standard deviation in the quiet part of the scene."""
    seen = np.broadcast_to(sd, innovation.shape)[np.isfinite(innovation)]
    return float(np.quantile(seen[:: 1 + len(seen) // 1000], _QUIET_QUANTILE))
