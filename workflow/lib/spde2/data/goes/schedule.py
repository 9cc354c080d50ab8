"""When scans are taken, what their files are called, and which scan serves which frame."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from spde2.errors import Spde2Error
from spde2.support.atomic import PathLike

if TYPE_CHECKING:
    from numpy.typing import NDArray

_NAME = re.compile(
    r"OR_(?P<product>ABI-L2-\w+)-M\d+(?:C\d\d)?_G\d\d_s(?P<start>\d{14})_e\d{14}_c\d{14}\.nc"
)
_MINUTES_BETWEEN_SCANS = {"C": 5, "F": 10, "M": 1}  # CONUS, full disk, mesoscale


def frame_times(
    day: str | date, start: str, frames: int, cadence_minutes: float, timezone: str
) -> "NDArray[Any]":
    """UTC times of `frames` evenly spaced frames, the first at `start` on the local clock."""
    import numpy as np

    try:
        zone = ZoneInfo(timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise Spde2Error(
            f"unknown time zone {timezone!r}: give a name such as America/Los_Angeles"
        ) from None
    try:
        clock = time(*map(int, str(start).split(":", 2)))  # type: ignore[arg-type]
        local = datetime.combine(date.fromisoformat(str(day)), clock, zone)
    except ValueError:
        raise Spde2Error(
            f"cannot read the day {day!r} and the time {start!r}: write 2025-01-09 and 08:00"
        ) from None
    if frames < 1 or not cadence_minutes > 0:
        raise Spde2Error("the number of frames and the cadence must be positive: change them")
    step = np.timedelta64(round(cadence_minutes * 60), "s")
    return np.datetime64(utc(local), "ns") + step * np.arange(frames)


def utc(moment: Any) -> datetime:
    """A datetime, aware or already UTC, or a numpy datetime64, as a naive UTC datetime."""
    if not isinstance(moment, datetime):
        return moment.astype("datetime64[us]").item()
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def scan_start(path: PathLike) -> datetime | None:
    """When the scan began (UTC), from an ABI file's name; None for any other name."""
    match = _NAME.fullmatch(Path(path).name)
    try:
        return datetime.strptime(match["start"], "%Y%j%H%M%S%f") if match else None
    except ValueError:
        return None


def product_of(path: PathLike) -> str | None:
    """The product, such as ABI-L2-AODC, from an ABI file's name; None for any other name."""
    match = _NAME.fullmatch(Path(path).name)
    return match["product"] if match else None


def file_name(product: str, satellite: int, start: datetime, end: datetime) -> str:
    """The name that NOAA would give this scan."""
    began, ended = (f"{moment:%Y%j%H%M%S%f}"[:14] for moment in (start, end))
    return f"OR_{product}-M6_G{satellite}_s{began}_e{ended}_c{ended}.nc"


def folder(product: str, hour: datetime) -> str:
    """The bucket's folder for one UTC hour. Both mesoscale sectors share theirs."""
    return f"{product.rstrip('12')}/{hour:%Y/%j/%H}"


def scan_interval(product: str) -> timedelta:
    """The time between scans, from the sector letter that ends a product's name."""
    match = re.fullmatch(r"ABI-L2-[A-Z0-9]+?(C|F|M[12])", product)
    if match is None:
        raise Spde2Error(
            f"{product!r} is not an ABI Level-2 product with its sector (C, F, M1 or M2): "
            "give one such as ABI-L2-AODC"
        )
    return timedelta(minutes=_MINUTES_BETWEEN_SCANS[match[1][0]])


def nearest_scans(
    starts: Sequence[datetime], times: Sequence[datetime], tolerance: timedelta
) -> list[int | None]:
    """For each frame time, the index in sorted `starts` of its scan, or None if it has none.

    No scan serves two frames: a repeated picture would read as a field at rest.
    """
    pairs = []
    for frame, moment in enumerate(times):
        after = bisect_left(starts, moment)
        near = [scan for scan in (after - 1, after) if 0 <= scan < len(starts)]
        pairs += [(abs(starts[scan] - moment), frame, scan) for scan in near]
    chosen: list[int | None] = [None] * len(times)
    used = set()
    for distance, frame, scan in sorted(pairs):
        if distance <= tolerance and chosen[frame] is None and scan not in used:
            chosen[frame] = scan
            used.add(scan)
    return chosen
