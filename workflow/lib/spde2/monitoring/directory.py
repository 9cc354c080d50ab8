"""Frames from a directory that fills."""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path
from typing import Any

import xarray as xr

from spde2.data.goes import products
from spde2.data.goes.schedule import product_of, scan_start
from spde2.data.grid import time_values
from spde2.data.inputs import open_frames
from spde2.data.network import is_network
from spde2.errors import Spde2Error
from spde2.monitoring.feed import PATIENCE, Arrival
from spde2.support.atomic import PathLike

log = logging.getLogger(__name__)

_SETTLE = 1.0  # seconds for which a file must be unchanged before it is read
_UNFINISHED = (".part", ".partial", ".tmp", ".temp", ".crdownload", ".filepart", "~")


@dataclass
class _File:
    signature: tuple[int, int]  # its size and time of change
    found: float  # when it was first seen so
    changed: float  # when it became so
    times: tuple[float, float] | None = None  # of its first and last frame
    band: int | None = None  # of a GOES file, by its name or else by its content
    done: bool = False
    complained: bool = False


class _Stations(Spde2Error):
    """Unlike a fault in one file, this is not mended by waiting."""


class DirectoryFeed:
    """The files of `directory` in order of time, looked for every `interval` seconds.

    `options` are those of `open_cube`.

    So that a slow file is not overtaken and lost, one that cannot be read yet holds back the later
    ones, for at most `patience` seconds. A file that changes is read again.

    Of GOES files in several bands only those of `band` are read; without it they are refused.
    """

    def __init__(
        self,
        directory: PathLike,
        *,
        interval: float = 2.0,
        patience: float = PATIENCE,
        band: int | None = None,
        **options: Any,
    ) -> None:
        self.directory, self.interval, self.waiting = Path(directory), interval, False
        if not self.directory.is_dir():
            raise Spde2Error(f"{directory} is not a directory: name the one that frames arrive in")
        if band is not None and band not in products.BANDS:
            raise Spde2Error(f"there is no band {band!r}: choose one from 1 to 16")
        self._patience, self._band, self._options = patience, band, options
        self._bands_seen: set[int] = set()
        self._files: dict[Path, _File] = {}
        self._first_poll, self._absent = True, False

    def poll(self, after: float | None) -> Iterator[Arrival]:
        """Each file's name and frames that are later than `after`, a `Monitor.last_time`."""
        self._list()
        ready, hold_from = self._survey(after)
        self._check_bands()
        old = []
        for (first, last), path in ready:
            file = self._files[path]
            if after is not None and last <= after:
                file.done = True
                old.append(path.name)
                continue
            if first >= hold_from:
                break
            try:
                cube = self._read(path)
            except (Spde2Error, OSError):
                file.times, self.waiting = None, True  # it has changed since the survey
                break
            file.done = True
            yield path.name, cube
        if self._first_poll and old:
            log.info("left out %d file(s) that are no later than the checkpoint", len(old))
        else:
            for name in old:
                log.warning("%s is late or a duplicate: left out", name)
        self._first_poll = False

    def _read(self, path: Path) -> xr.DataArray:
        options = dict(self._options)
        variable = options.pop("variable", None)
        if self._band is not None:
            variable = products.variable_for(product_of(path) or "", self._band, variable)
        cube = open_frames([path], variable, **options)
        if is_network(cube):
            raise _Stations(f"{path} holds stations, which cannot be monitored: use spde2 analyze")
        return cube

    def _check_bands(self) -> None:
        """Bands are remembered, so that they are not mixed though old files are moved away."""
        before = set(self._bands_seen)
        self._bands_seen |= {file.band for file in self._files.values() if file.band is not None}
        if self._band is None:
            if len(self._bands_seen) > 1:
                raise products.several_bands(str(self.directory), self._bands_seen)
        elif self._band not in self._bands_seen and self._bands_seen != before:
            found = products.listed(self._bands_seen)
            log.warning("%s has no band %d yet, only %s", self.directory, self._band, found)

    def _is_other_band(self, file: _File) -> bool:
        return None not in (self._band, file.band) and file.band != self._band

    def _list(self) -> None:
        files, now = {}, time.time()
        try:
            paths = list(self.directory.iterdir())
        except OSError as error:
            if not self._absent:
                log.warning("cannot list %s (%s): waiting", self.directory, error.strerror)
            self._absent = True
            return
        self._absent = False
        for path in paths:
            if path.name.startswith(".") or path.name.lower().endswith(_UNFINISHED):
                continue
            try:
                signature = _signature(path)
            except OSError:
                continue  # renamed or removed just now
            if signature is None:
                continue
            known = self._files.get(path)
            if known is None:
                known = _File(signature, now, min(signature[1] / 1e9, now))
            elif known.signature != signature:
                known = _File(signature, now, now, complained=known.complained)
            files[path] = known
        self._files = files

    def _survey(self, after: float | None) -> tuple[list[tuple[tuple[float, float], Path]], float]:
        """The readable files by time, and the time from which they must wait for the others."""
        ready, unready = [], []
        for path, file in self._files.items():
            file.band = file.band or products.band_in_name(path.name)
            if file.done or self._is_other_band(file):
                continue
            age, start = time.time() - file.changed, scan_start(path)
            named = math.inf if start is None else start.replace(tzinfo=UTC).timestamp()
            if after is not None and named < after:
                file.times = (named, named)  # old by its name: no need to open it
            elif file.times is None and age >= _SETTLE:
                self._probe(path, file, age)
            if file.times is not None:
                ready.append((file.times, path))
            elif not file.done:
                unready.append(path)
        ready.sort()
        self.waiting = bool(unready)
        # An unreadable file's time is unknown, and its name is no sure guide: 10.nc precedes 9.nc.
        fresh = time.time() - max(self._patience, 2 * _SETTLE)
        held = [times[0] for times, path in ready if unready and self._files[path].found > fresh]
        return ready, min(held, default=math.inf)

    def _probe(self, path: Path, file: _File, age: float) -> None:
        try:
            cube = self._read(path)
            file.band = cube.attrs.get(products.BAND_ATTRIBUTE)
            if self._band is not None and file.band != self._band:
                if file.band is None:
                    log.warning("%s is of no GOES band, and is left out", path.name)
                file.done = True
                return
            times = time_values(cube)
            file.times = float(times[0]), float(times[-1])
        except _Stations:
            raise
        except (Spde2Error, OSError) as error:
            file.done = age >= self._patience
            if file.done:
                log.warning("%s is corrupt or unusable, and is left out: %s", path.name, error)
            elif not file.complained:
                log.warning("%s cannot be read and may be half-written: waiting", path.name)
            file.complained = True


def _signature(path: Path) -> tuple[int, int] | None:
    """Total size and latest change of a file or a Zarr store; None for anything else."""
    if path.is_file():
        statuses = [path.stat()]
    elif path.is_dir() and path.suffix.lower() == ".zarr":
        statuses = [part.stat() for part in (path, *path.rglob("*"))]
    else:
        return None
    return sum(s.st_size for s in statuses), max(s.st_mtime_ns for s in statuses)
