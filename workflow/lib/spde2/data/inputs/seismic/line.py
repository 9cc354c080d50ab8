"""What the seismic formats share: traces, which become a cube over time and distance."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data.grid import FloatArray, Grid
from spde2.data.inputs import checks, times
from spde2.data.inputs.piece import Piece, Request, blank, damaged, needs_extra
from spde2.errors import Spde2Error

FOOT = 0.3048
# Reads the samples from one index up to another, and gives each run of them with its own index.
Reader = Callable[[int, int], Iterator[tuple[int, int, NDArray[Any]]]]


@dataclass(frozen=True)
class Record:
    """One gather. `read` yields (channel, first sample, values), and may yield more than asked."""

    path: Path
    channels: int
    samples: int
    step: float  # seconds
    read: Reader
    places: FloatArray | None = None  # (channels, 1 to 3), in metres
    delay: float | None = None  # of the first sample after the shot
    start: np.datetime64 | None = None  # its date
    units: str | None = None


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of headers that ObsPy leaves to its caller
        try:
            import obspy  # noqa: F401
        except ImportError:
            raise needs_extra(path, kind, "seismic") from None
        try:
            yield
        except (Spde2Error, MemoryError):
            raise
        except Exception as error:  # ObsPy raises the plain kind
            raise damaged(path, error) from error


def one_step(steps: Sequence[float], path: Path) -> float:
    if not 0 < min(steps) >= (1 - 1e-6) * max(steps):
        found = ", ".join(f"{step:g}" for step in sorted(set(steps))[:4])
        raise Spde2Error(f"{path} has traces sampled every {found} s: give all one step above zero")
    return float(steps[0])


def from_traces(
    path: Path,
    load: Callable[[], Sequence[Any]],
    lengths: Sequence[int],
    step: float,
    delays: Sequence[float],
    **more: Any,
) -> Record:
    """`load` gives each channel's values. They start so many seconds after the shot."""
    firsts = np.rint((np.array(delays) - min(delays)) / step).astype(int).tolist()

    def read(start: int, stop: int) -> Iterator[tuple[int, int, NDArray[Any]]]:
        return zip(range(len(firsts)), firsts, load(), strict=True)

    samples = int(np.max(np.add(firsts, lengths)))
    return Record(path, len(firsts), samples, step, read, delay=min(delays), **more)


def piece(record: Record, request: Request) -> Piece:
    shape = record.samples, record.channels
    if record.channels < 2:
        raise Spde2Error(f"{record.path} has one trace: give those of a line of sensors")
    checks.require_axes(shape, str(record.path))
    coords = {
        "time": _time(record, request),
        "x": (
            "x",
            _distances(record, request.spacing),
            {"units": "m", "long_name": "distance along the line"},
        ),
    }
    attrs = {"long_name": "seismic record"} | ({"units": record.units} if record.units else {})

    def read(key: tuple[slice, ...]) -> NDArray[np.float32]:
        start, stop = key[0].start, key[0].stop
        values = np.full((stop - start, record.channels), np.nan, "f4")
        for channel, first, run in record.read(start, stop):
            part = run[max(start - first, 0) : max(stop - first, 0)]
            values[max(first - start, 0) :, channel][: len(part)] = part
        return values[:, key[1]]

    return Piece(
        record.path,
        xr.DataArray(blank(shape, "f4"), coords, ("time", "x"), "amplitude", attrs),
        read,
    )


def _time(record: Record, request: Request) -> Any:
    """Seconds after the shot; or dates, where there is no shot or several records follow on."""
    elapsed, delay = record.step * np.arange(record.samples), record.delay
    if request.shot_time is not None:
        delay = -_shot(record, request.shot_time)
    elif record.start is not None and (delay is None or request.may_be_one_frame):
        return record.start + np.rint(1e9 * elapsed).astype("timedelta64[ns]")
    elif request.may_be_one_frame:
        raise Spde2Error(f"{record.path} is an undated record among others: give one at a time")
    return (
        "time",
        np.round(elapsed + (delay or 0), 12),
        {"units": "s", "long_name": "time after the shot"},
    )


def _shot(record: Record, given: Any) -> float:
    """Seconds from the first sample to the shot."""
    try:
        seconds = float(str(given))
    except ValueError:
        moment = times.parse([str(given)], "the shot's time")[0]
        dated = moment.dtype.kind == "M" and record.start is not None
        seconds = (moment - record.start) / np.timedelta64(1, "s") if dated else np.nan
    if not np.isfinite(seconds):
        raise Spde2Error(
            f"the shot's time {given} does not fit {record.path}: give seconds "
            "after its first sample"
        )
    return seconds


def _distances(record: Record, spacing: float | None) -> FloatArray:
    """The headers' own coordinate if only one varies, and else the way from the first sensor."""
    if spacing is not None:
        return spacing * np.arange(record.channels, dtype=float)
    cure = "give the distance between sensors, in metres, with --spacing"
    places = record.places
    if places is None or not np.isfinite(places).all() or not np.ptp(places, axis=0).any():
        raise Spde2Error(f"{record.path} does not say where its sensors are: {cure}")
    varying = np.ptp(places, axis=0) > 0
    found = places[:, varying][:, 0]
    if varying.sum() > 1:
        way = np.linalg.svd(places - places.mean(axis=0), full_matrices=False)[2][0]
        found = (places - places[0]) @ way
        found *= np.sign(found[-1]) or 1
    try:
        Grid.of(xr.DataArray(blank((1, len(found)), "f4"), {"x": np.sort(found)}, ("time", "x")))
    except Spde2Error:
        raise Spde2Error(
            f"{record.path} has sensors that are not evenly spaced: if they nearly are, {cure}"
        ) from None
    return np.round(found, 9)
