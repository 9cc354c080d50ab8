"""Listing and downloading scans from NOAA's public Google Cloud buckets."""

import base64
import hashlib
import logging
import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from spde2.data.goes import products, schedule
from spde2.errors import Spde2Error
from spde2.support.atomic import PathLike, atomic_path

T = TypeVar("T")
R = TypeVar("R")
log = logging.getLogger(__name__)

_ENDPOINT = "https://storage.googleapis.com"
_CONNECTIONS = 8
_ATTEMPTS = 4
_FIRST_PAUSE = 0.1  # seconds; it triples with each attempt
_MAX_HOURS = 24 * 366


class BucketUnreachable(Spde2Error):
    """The network or the service is down. Trying later may help."""


class CorruptDownload(Spde2Error):
    """The bucket answers, but does not deliver this one file intact."""


@dataclass(frozen=True)
class Scan:
    """One file in the bucket, as the listing describes it."""

    key: str
    start: datetime  # UTC
    size: int
    md5: str | None = None
    crc32c: str | None = None

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    def matches(self, content: bytes) -> bool:
        """Whether `content` has the listed size and checksum."""
        if len(content) != self.size:
            return False
        if self.md5:
            digest = hashlib.md5(content, usedforsecurity=False).digest()
            return digest == base64.b64decode(self.md5)
        if self.crc32c:  # objects uploaded in parts have no MD5
            import google_crc32c

            return google_crc32c.Checksum(content).digest() == base64.b64decode(self.crc32c)
        return True


class Bucket:
    """One satellite's product. It contacts the bucket, or `STORAGE_EMULATOR_HOST`, and no other.

    `band` picks the files of one band, where the product has a file for each.
    `timeout` is how many seconds of silence prove the bucket unreachable. Once it has answered,
    a slow line is given five times that.
    """

    def __init__(
        self,
        satellite: int,
        cache: PathLike,
        product: str = products.DEFAULT_PRODUCT,
        timeout: float = 4.0,
        band: int | None = None,
    ) -> None:
        self.name = f"gcp-public-data-goes-{satellite}"
        self.cache, self.product, self.timeout = Path(cache), product, timeout
        self.interval = schedule.scan_interval(product)
        products.check_band(product, band)
        self.band, self._has_answered = band, False

    def probe(self) -> None:
        """Raise `BucketUnreachable` unless the bucket answers within the timeout."""
        self._list(self.product.rstrip("12"), self.timeout)

    def scans(self, start: Any, end: Any) -> list[Scan]:
        """The scans that began from `start` to `end` (UTC), in order; reprocessed ones once."""
        start, end = schedule.utc(start), schedule.utc(end)
        return [s for s in self._scans_in(_hours(start, end)) if start <= s.start <= end]

    def download(self, scan: Scan) -> Path:
        """The scan's file in the cache, fetched unless an intact copy is there already."""
        path = self.cache / scan.name
        if path.is_file() and scan.matches(path.read_bytes()):
            return path
        for _ in range(_ATTEMPTS):
            try:
                content = self._ask(lambda: self._files.cat_file(scan.key))
            except FileNotFoundError:
                raise CorruptDownload(f"gs://{scan.key} has been removed: list again") from None
            if scan.matches(content):
                with atomic_path(path) as scratch:
                    scratch.write_bytes(content)
                return path
            log.warning("%s arrived damaged", scan.name)
        raise CorruptDownload(f"gs://{scan.key} never matched its checksum: try again later")

    def fetch(self, times: Iterable[Any]) -> list[Path | None]:
        """Download the scan for each frame time, side by side; None where there is none."""
        wanted = [schedule.utc(moment) for moment in times]
        tolerance = self.interval / 2
        scans = self._scans_in({h for t in wanted for h in _hours(t - tolerance, t + tolerance)})
        chosen = schedule.nearest_scans([scan.start for scan in scans], wanted, tolerance)
        if all(index is None for index in chosen):
            what = self.product if self.band is None else f"{self.product} band {self.band}"
            raise Spde2Error(
                f"gs://{self.name} has no {what} scan from {wanted[0]:%Y-%m-%d %H:%M} to "
                f"{wanted[-1]:%Y-%m-%d %H:%M} UTC: check the satellite, the day and the hours"
            )
        for moment, index in zip(wanted, chosen, strict=True):
            if index is None:
                log.warning("no scan at %s UTC: that frame is missing", f"{moment:%F %R}")
        return _side_by_side(lambda i: None if i is None else self.download(scans[i]), chosen)

    def _scans_in(self, hours: Iterable[datetime]) -> list[Scan]:
        if not self._has_answered:
            self.probe()
        folders = [schedule.folder(self.product, hour) for hour in sorted(hours)]
        listings = _side_by_side(lambda name: self._list(name, 5 * self.timeout), folders)
        latest = {}
        # The creation time ends the name, so a reprocessed file replaces the earlier one.
        for entry in sorted((e for es in listings for e in es), key=lambda e: e["name"][-17:]):
            key = entry["name"]
            start = schedule.scan_start(key)
            is_ours = f"/OR_{self.product}-M" in key
            if start is not None and is_ours and products.band_in_name(key) in (None, self.band):
                checksums = entry.get("md5Hash"), entry.get("crc32c")
                latest[start] = Scan(key, start, int(entry["size"]), *checksums)
        return [latest[start] for start in sorted(latest)]

    def _list(self, folder: str, seconds: float) -> list[dict[str, Any]]:
        files = self._files  # importing gcsfs is not the bucket's delay
        deadline = time.monotonic() + seconds

        def listing() -> list[dict[str, Any]]:
            left = max(deadline - time.monotonic(), 0.01)
            return files.ls(f"{self.name}/{folder}", detail=True, timeout=left)

        try:
            entries = self._ask(listing, deadline)
        except FileNotFoundError:
            entries = []
        self._has_answered = True
        return entries

    def _ask(self, request: Callable[[], T], deadline: float = float("inf")) -> T:
        """The request's answer, after a few tries if need be."""
        from gcsfs.retry import HttpError

        for attempt in range(_ATTEMPTS):
            try:
                return request()
            except FileNotFoundError:
                raise
            except (_RequestFailed, OSError, HttpError, ValueError) as error:
                reason = " ".join(str(error).split())[:160] or "no answer in time"
            pause = _FIRST_PAUSE * 3**attempt
            if attempt == _ATTEMPTS - 1 or time.monotonic() + pause > deadline:
                break
            time.sleep(pause)
        self._has_answered = False
        raise BucketUnreachable(
            f"gs://{self.name} is unreachable ({reason}): check the network and try again"
        )

    @cached_property
    def _files(self) -> Any:
        import aiohttp

        # Not gcsfs.GCSFileSystem: that subclass also asks Google's storage-control service about
        # each bucket, over gRPC. And without token="anon" either would search for credentials.
        from gcsfs.core import GCSFileSystem

        is_emulated = bool(os.environ.get("STORAGE_EMULATOR_HOST"))
        return GCSFileSystem(
            token="anon",
            endpoint_url=None if is_emulated else _ENDPOINT,
            skip_instance_cache=True,
            use_listings_cache=False,
            requests_timeout=aiohttp.ClientTimeout(
                sock_connect=self.timeout, sock_read=5 * self.timeout
            ),
            session_kwargs={
                "middlewares": (_fail_fast,),
                # Trusting the environment would find the proxy, but send ~/.netrc's passwords too.
                "trust_env": False,
                "proxy": None if is_emulated else _proxy_for(_ENDPOINT),
            },
        )


def _proxy_for(url: str) -> str | None:
    """The proxy that HTTPS_PROXY and NO_PROXY name. It is the only way out of many clusters."""
    from urllib.request import getproxies, proxy_bypass

    target = urlsplit(url)
    proxy = None if proxy_bypass(target.netloc) else getproxies().get(target.scheme)
    return proxy if proxy is None or "://" in proxy else f"http://{proxy}"


class _RequestFailed(Exception):
    """Unknown to gcsfs, which would retry what it knows for half a minute and log tracebacks."""


async def _fail_fast(request: Any, send: Any) -> Any:
    import aiohttp

    try:
        response = await send(request)
        await response.read()
    except (aiohttp.ClientError, TimeoutError) as error:
        raise _RequestFailed(str(error)) from error
    if response.status >= 400 and response.status != 404:
        raise _RequestFailed(f"HTTP {response.status} {response.reason}")
    return response


def _hours(start: datetime, end: datetime) -> list[datetime]:
    first = start.replace(minute=0, second=0, microsecond=0)
    count = (end - first) // timedelta(hours=1) + 1
    if count > _MAX_HOURS:
        raise Spde2Error(f"{start:%F} to {end:%F} is over a year of scans: ask for a shorter span")
    return [first + timedelta(hours=hour) for hour in range(count)]


def _side_by_side(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """These threads wait on the network, so their number does not follow the cores'."""
    pool = ThreadPoolExecutor(_CONNECTIONS)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
