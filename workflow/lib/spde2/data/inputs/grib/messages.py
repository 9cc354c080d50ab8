"""A GRIB file's messages, each known by what its own header says."""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spde2.data.inputs.grib.grids import Geometry
from spde2.data.inputs.piece import damaged, needs_extra
from spde2.data.inputs.radar.codes import mrms_attributes, without_mrms_codes
from spde2.errors import Spde2Error

MOST_POINTS = 1 << 27  # a message is decoded whole, into a gibibyte at this size
_MISSING = float(np.finfo("f4").max)
_MRMS, _IN_SECONDS = 209, 13  # a discipline, and a unit of time
_CLOCK = ("year", "month", "day", "hour", "minute", "second")
_SECONDS = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, _IN_SECONDS: 1}  # table 4.4
_UNITS = {code: timedelta(seconds=length) for code, length in _SECONDS.items()}


@dataclass(frozen=True)
class Message:
    place: Any  # in the file, as cfgrib counts
    names: tuple[str, ...]  # of its quantity, the usual one first
    kind: str  # of level
    level: tuple[float, float]  # a layer's top and bottom, or one level twice
    step_type: str  # "instant", "accum", "avg" and so on
    run: tuple[datetime, Any]  # its start, and the ensemble's member
    start: datetime  # of the period that it is for
    valid: datetime  # that period's end
    geometry: Geometry
    attrs: dict[str, str]


def scan(path: Path) -> list[Message]:
    with _stream(path) as stream:
        _require_whole(path)
        return [_described(place, message, path) for place, message in stream.items()]


def decoded(path: Path, message: Message) -> NDArray[np.float64]:
    """The values over (y, x), with x rising and y as the message runs."""
    with _stream(path) as stream:
        stored = stream[message.place]
        stored["missingValue"] = _MISSING
        values = np.atleast_1d(np.asarray(stored["values"], float))
        values[values == _MISSING] = np.nan
        if stored.get("discipline") == _MRMS:
            values = without_mrms_codes(values, message.attrs.get("units"))
    return message.geometry.arranged(values)


@contextmanager
def _stream(path: Path) -> Iterator[Any]:
    # ecCodes brings a copy of PROJ, and the process ends in a crash if that one is loaded first.
    import pyproj  # noqa: F401

    try:
        from cfgrib.messages import FileStream
        from eccodes import CodesInternalError
    except (ImportError, RuntimeError):
        raise needs_extra(path, "GRIB", "grib", "cdo -f nc copy") from None
    try:
        yield FileStream(str(path), errors="raise")
    except Spde2Error:
        raise
    except (CodesInternalError, EOFError, KeyError, ValueError, TypeError) as error:
        raise damaged(path, error) from error


def _require_whole(path: Path) -> None:
    """ecCodes passes over a message whose start is lost, and allocates any length it is told."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        end = 0
        while (start := data.find(b"GRIB", end)) >= 0:
            head = data[start : start + 16].ljust(16, b"\0")
            if end and data.find(b"7777", end, start) >= 0:
                raise EOFError("a message has lost its start")
            length = int.from_bytes(head[8:] if head[7] == 2 else head[4:7])
            if (
                head[7] == 1
                and length >= 1 << 23
                and data[start + length - 4 : start + length] != b"7777"
            ):
                # ECMWF's large messages count in 120 bytes, of which the last are partly used.
                end = start + 120 * (length - (1 << 23))
                length = data.rfind(b"7777", end - 124, end + 4) + 4 - start
            end = start + length
            if length < 16 or data[end - 4 : end] != b"7777":
                raise EOFError("a message ends early")
        if not end or data.find(b"7777", end) >= 0 or data[-3:].endswith((b"G", b"GR", b"GRI")):
            raise EOFError("a message is cut off")


def _described(place: Any, message: Any, path: Path) -> Message:
    points = message["numberOfDataPoints"]
    if points > MOST_POINTS:
        raise Spde2Error(
            f"{path} claims a grid of {points:,} points, over the limit of {MOST_POINTS:,}: if "
            "that is true, cut it with `cdo sellonlatbox`; if not, download it again"
        )
    stored = message.get("numberOfValues", points) if message["edition"] == 2 else points
    if stored > points or (stored < points and not message.get("bitmapPresent")):
        raise ValueError(f"a grid of {points:,} points has {stored:,} values")
    start, begins, valid = _times(message)
    kind = message.get("typeOfLevel", "unknown")
    if kind == "unknown":
        kind = f"level{message.get('levelType:int', '')}"
    level = (message.get(f"{end}Level:float", 0.0) for end in ("top", "bottom"))
    return Message(
        place=place,
        names=_names(message),
        kind=kind,
        level=(next(level), next(level)),
        step_type=message.get("stepType", "instant"),
        run=(start, message.get("perturbationNumber")),
        start=begins,
        valid=valid,
        geometry=Geometry.of(message),
        attrs=_attributes(message),
    )


def _names(message: Any) -> tuple[str, ...]:
    """A quantity that ecCodes has no name for is called by its numbers."""
    names = [message.get(key, "unknown") for key in ("cfVarName", "shortName")]
    if known := [name for name in names if name not in ("unknown", "~")]:
        return tuple(known)
    keys = ["discipline", "parameterCategory", "parameterNumber"]
    keys = keys if message["edition"] == 2 else ["table2Version", "indicatorOfParameter"]
    return "_".join(["p", *(str(message[f"{key}:int"]) for key in keys)]), "unknown"


def _times(message: Any) -> tuple[datetime, datetime, datetime]:
    """The run's start, and the start and the end of the message's period."""

    if message["edition"] == 2:
        unit = message.get("indicatorOfUnitOfTimeRange:int")
        if message["second"] or unit == _IN_SECONDS:  # which ecCodes's own dates drop
            start = datetime(*(message[key] for key in _CLOCK))
            begins = start + message.get("forecastTime:int", 0) * _UNITS[unit]
            length = _UNITS[message.get("indicatorOfUnitForTimeRange:int", 1)]
            return start, begins, begins + message.get("lengthOfTimeRange:int", 0) * length
    start, valid = (
        datetime.strptime(f"{message[f'{kind}Date']:08}{message[f'{kind}Time']:04}", "%Y%m%d%H%M")
        for kind in ("data", "validity")
    )
    first, last = (message.get(f"{end}Step:int", 0) for end in ("start", "end"))
    return start, start + (valid - start) * (first / last if last else 1), valid


def _attributes(message: Any) -> dict[str, str]:
    keys = {"long_name": "name", "units": "units", "standard_name": "cfName"}
    attrs = {name: str(message.get(key, "unknown")) for name, key in keys.items()}
    if message.get("discipline") == _MRMS:
        attrs |= mrms_attributes(message["parameterCategory"], message["parameterNumber"])
    if message.get("uvRelativeToGrid"):
        attrs["GRIB_uvRelativeToGrid"] = "1"
    return {name: value for name, value in attrs.items() if value != "unknown"}
