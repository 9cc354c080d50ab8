"""Following a change as it spreads or drifts, so that one event is one alarm.

Each frame brings peaks: templates over the threshold that are higher than their neighbours. An
event is a chain of them, and leaves a mark wherever it has lately been.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spde2.data.grid import FloatArray
from spde2.detection.blobs import crosstalk
from spde2.detection.ground import Ground
from spde2.detection.tuning import TUNING

_WAKE_LASTS = 200  # frames for which the waves of a source go on
_MOST_PEAKS, _MOST_MARKS, _MOST_EVENTS = 500, 2000, 100

# A blob that passed the threshold. Its `height` is signed, and `event` is a number.
MARK = np.dtype(
    [
        ("pixel", float, 3),
        ("size", float),
        ("height", float),
        ("disturbed", bool),  # whether much usually goes on there
        ("faint", bool),  # whether it barely passed
        ("frame", int),
        ("event", int),
    ]
)
Marks = NDArray[np.void]


@dataclass
class Event:
    """One connected change, reported or not."""

    first_frame: int
    last_seen: int
    reported: bool = False
    rise: float = 0.0  # the height of its highest peak
    loss: float = 0.0  # the depth of its deepest
    front: float = 0.0  # the sign with which it first came onto calm ground, if it has


class Attribution(NamedTuple):
    """What became of a frame's peaks."""

    event: NDArray[np.intp]  # the number of each peak's event
    own: NDArray[np.bool_]  # whether it is part of that event, and not just an echo of it
    news: list[int]  # the peaks that call for an alarm


class Events:
    """Puts each peak down to a known event, or starts a new one.

    Rises and losses are both followed, whichever `sign` is wanted (0 for both): the rim of a loss
    and its recovery look like rises.
    """

    def __init__(self, ndim: int, sign: int, memory: int) -> None:
        self._ndim, self._sign, self._memory = ndim, sign, memory
        self.known: dict[int, Event] = {}
        self.marks: Marks = np.zeros(0, MARK)
        self.count = 0

    def attribute(self, peaks: Marks, frame: int, ground: Ground) -> Attribution:
        """Highest first, so that a source comes before its echoes."""
        event, own = np.full(len(peaks), -1), np.zeros(len(peaks), bool)
        news = []
        waiting = np.argsort(-np.abs(peaks["height"]), kind="stable")
        for _ in range(_MOST_PEAKS):
            if not len(waiting):
                break
            index, waiting = int(waiting[0]), waiting[1:]
            peak = peaks[index : index + 1]
            number, own[index] = self._owner(peak, frame, ground)
            if number is None:
                number, self.count = self.count, self.count + 1
                self.known[number] = Event(frame, frame)
            event[index] = number
            if own[index]:
                if self._join(peak, number, frame):
                    news.append(index)
                rest = peaks[waiting]
                echo, near = self._is_echo(rest, peak), _touches(rest, peak)
                event[waiting[echo]], own[waiting[echo & near]] = number, True
                waiting = waiting[~echo]
        return Attribution(event, own, news)

    def adopt(self, mark: Marks, first_frame: int) -> None:
        """Start an event from one mark, as one that has been reported already."""
        number, frame = int(mark["event"][0]), int(mark["frame"][0])
        self.known[number] = Event(first_frame, frame, reported=True)
        self.count = max(self.count, number + 1)
        self._join(mark, number, frame)

    def forget(self, frame: int) -> None:
        """Drop old marks and events, newest last, so that no scene can fill the memory."""
        if not self.known:
            return
        newest = sorted(self.known.items(), key=lambda item: -item[1].last_seen)[:_MOST_EVENTS]
        self.known = {n: e for n, e in newest if frame - e.last_seen <= self._memory}
        marks = self.marks[np.isin(self.marks["event"], list(self.known))]
        lasting = frame - marks["frame"] < TUNING.trail
        lasting[:-_MOST_MARKS] = False
        lasting[np.unique(marks["event"], return_index=True)[1]] = True  # where each began
        self.marks = marks[lasting]

    def _owner(self, peak: Marks, frame: int, ground: Ground) -> tuple[int | None, bool]:
        """The event that a peak is due to, and whether it is part of it or just an echo."""
        marks, height = self.marks, float(peak["height"][0])
        distance = _distance(peak, marks)
        gap = distance - TUNING.touching * np.hypot(peak["size"], marks["size"])
        recent, touching = frame - marks["frame"] < TUNING.trail, _touches(peak, marks)
        if (on := touching & recent).any():
            return int(marks["event"][on][np.argmin(distance[on])]), True
        if (echo := self._is_echo(peak, marks) & recent).any():
            return int(marks["event"][echo][np.argmin(distance[echo])]), False
        joined = ground.joins(peak["pixel"][0], height, marks["pixel"])
        for number in dict.fromkeys(marks["event"][np.argsort(distance)].tolist()):
            event, its = self.known[number], marks["event"] == number
            if abs(height) > TUNING.outshines * max(event.rise, event.loss):
                continue
            if (its & touching).any():
                return number, True
            # A clear peak against the sign of the event's front is new, as a fire among clouds is.
            slight = peak["faint"][0] or abs(height) < TUNING.comparable * max(
                event.rise, event.loss
            )
            if (its & joined).any() and (slight or height * event.front >= 0):
                return number, height * event.front >= 0
            # A wide event, such as a cloud field, grows by pieces that form apart from the rest.
            its &= recent
            alike = peak["disturbed"][0] or height * event.front > 0 or self._ndim == 1
            if alike and its.any() and gap[its].min() < _extent(marks[its]):
                return number, True
        # A source that swings sends out waves, which the model has not seen the like of.
        for number, event in self.known.items():
            less, more = sorted((event.rise, event.loss))
            swings = less > TUNING.comparable / 2 * more and frame - event.last_seen < _WAKE_LASTS
            if swings and peak["faint"][0] and abs(height) < TUNING.comparable * more:
                return number, False
        return None, True

    def _join(self, peak: Marks, number: int, frame: int) -> bool:
        """Add a peak to an event, and say whether that calls for an alarm."""
        event, height = self.known[number], float(peak["height"][0])
        event.last_seen = frame
        event.rise, event.loss = max(event.rise, height), max(event.loss, -height)
        if not event.front and not peak["disturbed"][0]:
            event.front = float(np.sign(height))
        self.marks = np.append(self.marks, peak)
        self.marks["event"][-1] = number
        # To recover from a loss takes no more than was lost.
        opposite = event.loss if height > 0 else event.rise
        wanted = not self._sign or self._sign * height > TUNING.echo * opposite
        news, event.reported = wanted and not event.reported, wanted or event.reported
        return news

    def _is_echo(self, peaks: Marks, marks: Marks) -> NDArray[np.bool_]:
        share = crosstalk(_distance(peaks, marks), peaks["size"], marks["size"], self._ndim)
        share *= 1 + peaks["faint"]  # noise adds to a faint one
        most = TUNING.echo * share + TUNING.glare
        return np.abs(peaks["height"]) <= most * np.abs(marks["height"])


def _distance(a: Marks, b: Marks) -> FloatArray:
    return np.sqrt(np.sum((a["pixel"] - b["pixel"]) ** 2, axis=1))


def _touches(a: Marks, b: Marks) -> NDArray[np.bool_]:
    """A much wider blob also lies on the neighbours, so only like sizes touch."""
    alike = (a["size"] <= 2 * b["size"]) & (b["size"] <= 2 * a["size"])
    return alike & (_distance(a, b) < TUNING.touching * np.hypot(a["size"], b["size"]))


def _extent(marks: Marks) -> float:
    """By how much an event's radius exceeds that of a single source."""
    radius = np.linalg.norm(np.ptp(marks["pixel"], axis=0)) / 2
    return float(max(radius - TUNING.touching * np.sqrt(2) * marks["size"].min(), 0))
