"""Frames from a GOES bucket, as NOAA adds them."""

import logging
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

import xarray as xr

from spde2.data.goes import products
from spde2.data.goes.bucket import Bucket, CorruptDownload, Scan
from spde2.data.goes.quality import lowest_grade
from spde2.data.goes.reader import describe, open_scan, read_scan, window_around
from spde2.data.goes.schedule import utc
from spde2.errors import Spde2Error
from spde2.monitoring.feed import PATIENCE, Arrival
from spde2.support.atomic import PathLike

log = logging.getLogger(__name__)

_LATE = timedelta(hours=1)  # how far behind the last frame a late scan is still noticed
_STRIDE = timedelta(hours=6)  # listed at once, ahead when catching up and behind when waiting
_EPOCH = datetime(1970, 1, 1)


class BucketFeed:
    """A window round a place, in each scan of a GOES satellite as it is published.

    Args:
        satellite: its number, such as 18.
        longitude, latitude: of the window's middle, in degrees.
        shape: the window's rows and columns.
        product: NOAA's name for it, such as ABI-L2-AODC.
        band: needed for a product of several, such as ABI-L2-CMIPC.
        variable: the one to read; by default the product's main one.
        quality: the lowest that is accepted: "high", "medium" or "low".
        since, until: in UTC. Without `since` it starts after the monitor's last frame, or else now.
        interval: seconds between two looks at the bucket.
        patience: seconds for which a scan that cannot be read holds back the later ones.
        cache: the folder for scans, each of which is deleted once it has been read.
    """

    def __init__(
        self,
        satellite: int,
        longitude: float,
        latitude: float,
        *,
        shape: tuple[int, int] = (40, 40),
        product: str = products.DEFAULT_PRODUCT,
        band: int | None = None,
        variable: str | None = None,
        quality: str = "low",
        since: datetime | None = None,
        until: datetime | None = None,
        interval: float = 60.0,
        patience: float = PATIENCE,
        cache: PathLike | None = None,
    ) -> None:
        lowest_grade(quality)  # or else each scan would be taken for corrupt
        self._scratch = tempfile.TemporaryDirectory(prefix="spde2-") if cache is None else None
        folder = self._scratch.name if self._scratch else str(cache)
        self._bucket = Bucket(satellite, folder, product, band=band)
        self._place, self._shape = (longitude, latitude), shape
        self._variable, self._quality = products.variable_for(product, band, variable), quality
        self._since = None if since is None else utc(since)
        self._until = datetime.max if until is None else utc(until)
        if self._since is not None and self._since > self._until:
            raise Spde2Error("since is later than until: swap them")
        self.interval, self._patience, self.waiting = interval, patience, False
        self._cursor: datetime | None = None  # all earlier scans have been listed
        self._handled: dict[datetime, str] | None = None  # the names of recent scans, by start
        self._offered: str | None = None  # the last scan handed over; its poll may have ended there
        self._failing: tuple[str, float] | None = None  # a scan's name, and since when

    def poll(self, after: float | None) -> Iterator[Arrival]:
        """Each file's name and frames that are later than `after`, a `Monitor.last_time`.

        It raises `BucketUnreachable` in an outage; the next poll takes up where this one failed.
        """
        now = utc(datetime.now(UTC))
        taken = _EPOCH + timedelta(seconds=after or 0)
        if self._since is None:
            self._since = now if after is None else taken - _LATE
        self._cursor = self._cursor or max(self._since, taken)
        end = min(now, self._until)
        last = min(end, self._cursor + _STRIDE)
        first = max(self._since, self._cursor - _STRIDE, min(self._cursor, taken) - _LATE)
        scans = self._bucket.scans(first, last) if first <= last else []
        if self._handled is None:
            self._handled = {scan.start: scan.name for scan in scans if scan.start <= taken}
        self._handled = {start: name for start, name in self._handled.items() if start >= first}
        self.waiting = True
        for scan in scans:
            if self._handled.get(scan.start) == scan.name:
                continue
            if scan.start <= taken:
                if scan.name != self._offered:
                    kind = "a duplicate" if scan.start in self._handled else "late"
                    log.warning("%s is %s: left out", scan.name, kind)
            elif (cube := self._fetch(scan, proven=after is not None)) is not None:
                self._offered = scan.name
                yield scan.name, cube
            elif self._failing is not None:
                return
            self._handled[scan.start] = scan.name
        self._cursor, self.waiting = max(self._cursor, last), last < end

    def _fetch(self, scan: Scan, proven: bool) -> xr.DataArray | None:
        """The scan's window; None if it is to be left out or, `_failing` being set, tried again."""
        failing, self._failing = self._failing, None
        try:
            path = self._bucket.download(scan)
        except CorruptDownload as error:
            since = failing[1] if failing and failing[0] == scan.name else time.monotonic()
            if time.monotonic() - since < self._patience:
                self._failing = scan.name, since
            else:
                log.warning("%s is corrupt, and is left out: %s", scan.name, error)
            return None
        try:
            return self._read(path, proven)
        finally:
            path.unlink(missing_ok=True)

    def _read(self, path: Path, proven: bool) -> xr.DataArray | None:
        settings_at_fault = False
        try:
            with open_scan(path) as file:
                # Until a frame has been taken, a sound file without the place or the variable
                # means that the settings are wrong, and waiting for the next would not help.
                settings_at_fault = not proven
                describe(file, self._variable)
            window = window_around(path, *self._place, self._shape)
            settings_at_fault = False
            return read_scan(path, window, self._variable, self._quality)
        except Spde2Error as error:
            if settings_at_fault:
                raise
            log.warning("%s is corrupt or unusable, and is left out: %s", path.name, error)
            return None
