"""A monitor's folder: one checkpoint, and logs in which each line appears exactly once.

Lines go into the checkpoint first, together with the length that their log then had, and into the
log afterwards. Whenever the process dies, the next one can tell from the log's length which bytes
are still owed. A log is only ever appended to, so it is safe to follow with `tail -f`.
"""

import json
import logging
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from spde2.errors import Spde2Error
from spde2.support.atomic import PathLike, atomic_path

log = logging.getLogger(__name__)

FORMAT_VERSION = 6  # of the checkpoint; the lines of the logs have their own
CHECKPOINT, ALARMS, FRAMES = "checkpoint.npz", "alarms.jsonl", "frames.jsonl"

Arrays = dict[str, np.ndarray]


class Store:
    """Holds the folder's lock from its making until `close`."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self._lock = FileLock(self.folder / ".lock", timeout=0, thread_local=False)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise Spde2Error(
                f"another monitor is using {self.folder}: stop it, or choose another folder"
            ) from None
        except OSError as error:
            raise Spde2Error(
                f"cannot write in {self.folder} ({error.strerror}): choose another folder"
            ) from error

    def close(self) -> None:
        self._lock.release()

    def load(self) -> tuple[dict[str, Any], Arrays] | None:
        """What was last committed, if anything, after finishing what a killed process left."""
        path = self.folder / CHECKPOINT
        for scratch in self.folder.glob(f".{path.stem}.*.part{path.suffix}"):
            scratch.unlink()
        if not path.exists():
            if any(self._length(name) for name in (ALARMS, FRAMES)):
                raise Spde2Error(
                    f"{self.folder} has a monitor's logs but not its {CHECKPOINT}, so alarms would "
                    "repeat: move the logs away, or choose another folder"
                )
            return None
        header, arrays = _read(path)
        self._deliver(header["owed"])
        return header, arrays

    def commit(self, header: dict[str, Any], arrays: Arrays, lines: dict[str, list[dict]]) -> None:
        """Replace the checkpoint and add `lines` to their logs, all or nothing."""
        owed = {
            name: (self._length(name), "".join(json.dumps(line) + "\n" for line in records))
            for name, records in lines.items()
        }
        text = json.dumps({**header, "format_version": FORMAT_VERSION, "owed": owed})
        with atomic_path(self.folder / CHECKPOINT) as scratch:
            np.savez(scratch, allow_pickle=False, header=np.array(text.encode()), **arrays)
        self._sync_folder()
        self._deliver(owed)

    def _deliver(self, owed: dict[str, Any]) -> None:
        for name in (ALARMS, FRAMES):
            offset, text = owed[name]
            path, written = self.folder / name, self._length(name) - offset
            if written < 0:
                log.warning("%s is shorter than it was left: taking it as rotated", path)
                continue
            try:
                with path.open("ab") as file:
                    if written < len(text):
                        file.write(text[written:].encode("ascii"))
                        file.flush()
                        os.fsync(file.fileno())
            except OSError as error:
                raise Spde2Error(
                    f"cannot write {path} ({error.strerror}): free some space and start again"
                ) from error

    def _length(self, name: str) -> int:
        path = self.folder / name
        return path.stat().st_size if path.exists() else 0

    def _sync_folder(self) -> None:
        """After a power cut the logs must not be ahead of the checkpoint's new name."""
        if os.name == "posix":
            descriptor = os.open(self.folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _read(path: Path) -> tuple[dict[str, Any], Arrays]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").item())
        newer = header["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise Spde2Error(
            f"{path} is damaged or is not a checkpoint: restore it, or choose another folder"
        ) from error
    if newer:
        raise Spde2Error(
            f"{path} has format version {header['format_version']} and this spde2 reads up to "
            f"{FORMAT_VERSION}: upgrade spde2"
        )
    return header, arrays
