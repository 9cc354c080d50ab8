"""Continuing a watch from a checkpoint of format 1.

That detector divided each pixel by its own noise before it matched the templates, and followed
sources but not events. Its sums are scaled back by that noise, so the watch needs no pause.
"""

import json

import numpy as np

from spde2.data.grid import FloatArray
from spde2.detection.events import MARK
from spde2.detection.intake import Cadence
from spde2.detection.scan import Scan
from spde2.detection.separable import Single
from spde2.detection.tracks import Track
from spde2.detection.watch import Progress, State, Watch, quiet_sd

# The factors of format 1 were raised for the whole scene by whatever went on in any part of it.
# So much is kept as noise with exponential tails would need.
_LARGEST_FACTOR = 2.0


def continue_format_1(watch: Watch, state: State, sd: FloatArray | float) -> None:
    """Fill a new `watch` from `state`; `sd` is the standard deviation of the next innovation."""
    numbers = json.loads(state["numbers"].item())
    unit = quiet_sd(sd, np.zeros(watch.shape))
    matched = int(max(state[f"size{scan.size}_frames"].max() for scan in watch.scans))
    begun = numbers["frame"] > numbers["start"]
    watch.progress = Progress(
        start=numbers["start"],
        frame=numbers["frame"],
        with_data=numbers["_with_data"],
        skipped=numbers["_skipped"],
        taken=0 if begun else matched,
        learned=matched if begun else 0,
        unit=unit,
    )
    watch.cadence = Cadence(numbers["_time"], numbers["_step"])
    watch.threshold = numbers["threshold"]
    watch.tail_factors[:] = np.minimum(state["factors"], _LARGEST_FACTOR)

    variance = np.maximum(state["pixels_noise"], 1)
    past = watch.pixels.past
    past.mean[:], past.variance[:] = state["pixels_mean"] / unit, variance
    past.frames[:] = state["pixels_count"]
    past.lag[:] = np.maximum(state["pixels_missed"], state["pixels_wait"]) * (past.frames > 0)
    for scan in watch.scans:
        _fill(scan, state, scan.blobs.cover(variance.reshape(watch.shape)))
    for number, stored in enumerate(numbers["tracks"]):
        del stored["loudness"]
        track = Track(**stored, number=number, sums=state.get(f"track{number}"))
        track.settle(watch.shape)
        _remember(watch, track)


def _fill(scan: Scan, state: State, variance: Single) -> None:
    """`variance` is that which the pixels under each centre were divided by."""
    new, sd = scan.templates, np.sqrt(variance)

    def old(name: str) -> Single:
        return state.pop(f"size{scan.size}_{name}")

    new.first[:], new.match[:] = old("first") * sd, old("match") * sd
    new.inverse_sd[:], new.recent[:] = old("inverse_sd") / sd, old("recent")
    frames = old("frames")
    new.frames[:] = np.minimum(frames.round(), np.iinfo(new.frames.dtype).max)
    new.squares[:] = old("squares") * variance * new.frames / np.maximum(frames, 1)


def _remember(watch: Watch, track: Track) -> None:
    """Make a reported source an event, so that it is not reported again."""
    mark = np.zeros(1, MARK)
    mark["pixel"][0, : len(watch.shape)] = track.position
    mark["size"], mark["height"] = track.size, track.strength
    mark["frame"], mark["event"] = track.last_seen, track.number
    watch.events.adopt(mark, track.frame)
    watch.tracks.append(track)
