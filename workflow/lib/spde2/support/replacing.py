"""Replacing a folder's results as a set: all of the new ones, or all of the old."""

import json
import os
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from spde2.errors import Spde2Error

# Names the files of the last run, so that the next removes those that it does not write again,
# and no file of the user's that happens to have such a name.
MANIFEST = ".spde2-results.json"
_WORKSHOP = ".spde2-unfinished"


@contextmanager
def replacing(folder: Path, names: Iterable[str]) -> Iterator[Path]:
    """Yield an empty folder whose files, of these `names`, move into `folder` if all goes well."""
    names = list(names)
    for name in names:
        if (folder / name).is_dir():
            raise Spde2Error(f"{folder / name} is a folder: move it, or choose another `out`")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    workshop = folder / _WORKSHOP
    lock = FileLock(workshop / "lock")
    try:
        workshop.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        raise Spde2Error(
            f"another analysis is writing to {folder}: wait for it, or choose another `out`"
        ) from None
    except OSError as error:
        raise Spde2Error(
            f"cannot write to {folder} ({error.strerror}): choose another `out`"
        ) from error

    staging = workshop / "new"
    try:
        shutil.rmtree(staging, ignore_errors=True)  # what a killed run left
        staging.mkdir()
        yield staging
        _publish(staging, folder, names)
    except Spde2Error as error:
        raise Spde2Error(str(error).replace(str(staging), str(folder))) from error
    finally:
        shutil.rmtree(workshop, ignore_errors=True)
        lock.release()
        for path in created:
            with suppress(OSError):
                path.rmdir()  # only if still empty


def published(folder: Path) -> list[str]:
    """The names of the files that the last run left in the folder."""
    try:
        return list(json.loads((folder / MANIFEST).read_text())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _publish(staging: Path, folder: Path, names: list[str]) -> None:
    new = [name for name in names if (staging / name).exists()]
    (staging / MANIFEST).write_text(json.dumps({"format_version": 1, "files": new}))
    old = published(folder)
    # Only renames are left, which need no room. An interrupt now is too late to be worth obeying.
    with _ignoring(signal.SIGINT, signal.SIGTERM):
        for name in names:
            if name in new:
                os.replace(staging / name, folder / name)
            elif name in old:
                (folder / name).unlink(missing_ok=True)
        os.replace(staging / MANIFEST, folder / MANIFEST)


@contextmanager
def _ignoring(*signals: signal.Signals) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        signals = ()  # which only the main thread gets, or may set
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in signals}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
