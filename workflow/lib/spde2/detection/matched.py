"""The default detector on a whole cube, and what it shares with the monitor."""

import logging
import math
from collections.abc import Iterable
from numbers import Integral, Real

import xarray as xr

from spde2.data.places import place
from spde2.detection.result import Detection, Innovation, Source, over_time, time_label
from spde2.detection.tracks import Track
from spde2.detection.watch import DIRECTIONS, LEAST_REFERENCE, Watch
from spde2.errors import Spde2Error
from spde2.filters.stream import frames

log = logging.getLogger(__name__)

DEFAULT_FALSE_ALARM = 0.05
_RAREST = 1e-12


def detect_matched(
    innovations: Iterable[Innovation],
    cube: xr.DataArray,
    start: int,
    *,
    false_alarm: float | None = None,
    run_length: float | None = None,
    direction: str = "both",
) -> Detection:
    """Watch a cube's innovations from frame `start` on.

    `false_alarm` is the probability of any alarm in the watched frames of a scene where nothing
    changes. `run_length`, in its place, is the mean number of frames to such an alarm.
    `direction` is "up" for rises alone, "down" for losses alone, or "both".
    """
    if false_alarm is not None and run_length is not None:
        raise Spde2Error("false_alarm and run_length both set the threshold: give one of them")
    if run_length is None:
        false_alarm = DEFAULT_FALSE_ALARM if false_alarm is None else false_alarm
        watch = _watch_over_span(cube, start, false_alarm, direction)
    else:
        watch = open_watch(cube, start, run_length, direction)

    scores, alarms, tracks = [], [], []
    for innovation, (frame, _, noise) in zip(innovations, frames(cube), strict=True):
        verdict = watch.update(*innovation, frame, noise)
        scores.append(verdict.score)
        alarms += verdict.alarms
        tracks += verdict.ended
        if watch.start != start:
            raise Spde2Error(
                f"fewer than {watch.least_reference} of the {start} frames before start hold new "
                "data: start later"
            )
    tracks += watch.tracks
    for track in tracks:
        track.settle(watch.shape)
    tracks.sort(key=lambda track: -track.score)
    return Detection(
        method="matched",
        start=start,
        statistic=over_time(cube, scores, "highest standardised match"),
        threshold=watch.threshold,
        sources=[describe(track, cube, track.frame) for track in tracks],
        alarms=[describe(track, cube, track.frame) for track in alarms],
        settings={
            "false_alarm": None if false_alarm is None else float(false_alarm),
            "run_length": None if run_length is None else float(run_length),
            "direction": direction,
            "caveat": warn_of_short_reference(watch),
            "sizes": list(watch.sizes),
            "time_scales": list(watch.time_scales),
            "tail_factors": watch.tail_factors.tolist(),
        },
    )


def open_watch(like: xr.DataArray, start: int, run_length: float, direction: str) -> Watch:
    """A watch on `like`'s grid with no end, and a false alarm every `run_length` frames."""
    check_open_watch(start, run_length, direction)
    _refuse_complex(like)
    return Watch(like.shape[1:], start, 1 / run_length, direction=direction)


def check_open_watch(start: int, run_length: float, direction: str = "both") -> None:
    """Refuse settings that no grid would make possible."""
    _check_start(start)
    _check_direction(direction)
    if not (isinstance(run_length, Real) and 2 <= run_length <= 1 / _RAREST):
        raise Spde2Error(f"run_length is {run_length!r}: give a number of frames from 2 to 1e12")


def warn_of_short_reference(watch: Watch) -> str | None:
    """Log, and return, why a watch that has begun cannot vouch for its rate of false alarms."""
    wanted = watch.frames_wanted()
    if not wanted:
        return None
    caveat = (
        "the reference frames are too few to promise the stated rate of false alarms: "
        f"start later, to give at least {wanted} more with data"
    )
    log.warning(caveat)
    return caveat


def describe(track: Track, cube: xr.DataArray, index: int) -> Source:
    """A track in the cube's coordinates; its alarm was raised by the cube's frame `index`."""
    return Source(
        frame=track.frame,
        time=time_label(cube, index),
        score=track.score,
        onset=track.onset,
        strength=track.strength,
        size=track.size,
        **place(cube, track.position),
    )


def _watch_over_span(cube: xr.DataArray, start: int, false_alarm: float, direction: str) -> Watch:
    _check_start(start)
    _check_direction(direction)
    _refuse_complex(cube)
    if not (isinstance(false_alarm, Real) and _RAREST <= false_alarm < 1):
        raise Spde2Error(f"false_alarm is {false_alarm!r}: give a probability, such as 0.05 for 5%")
    span = len(cube) - start
    return Watch(cube.shape[1:], start, -math.log1p(-false_alarm) / span, span, direction)


def _check_start(start: int) -> None:
    if not (isinstance(start, Integral) and start >= LEAST_REFERENCE):
        raise Spde2Error(
            f"start is {start!r}: the detector learns what is usual from the frames before it, "
            f"so give a frame from {LEAST_REFERENCE} on"
        )


def _check_direction(direction: str) -> None:
    if not (isinstance(direction, str) and direction in DIRECTIONS):
        raise Spde2Error(f'direction is {direction!r}: give "up", "down" or "both"')


def _refuse_complex(cube: xr.DataArray) -> None:
    if cube.dtype.kind == "c":
        raise Spde2Error(
            'the default detector takes a real field: use method="paper", or fit the real part'
        )
