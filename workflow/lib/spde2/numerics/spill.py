"""A stack that moves to a temporary file when it outgrows its memory."""

import pickle
import tempfile
from typing import IO, Generic, Self, TypeVar

from spde2.errors import Spde2Error

MEMORY = 1 << 26  # bytes

Item = TypeVar("Item")


class Spill(Generic[Item]):
    """Use it as a context manager. Its file has no name, so it goes however the process ends."""

    def __init__(self) -> None:
        self._held: list[Item] = []
        self._bytes = 0
        self._offsets: list[int] = []  # of the later items, in the file
        self._file: IO[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file is not None:
            self._file.close()

    def __len__(self) -> int:
        return len(self._held) + len(self._offsets)

    def push(self, item: Item) -> None:
        arrays: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(item, protocol=5, buffer_callback=arrays.append)
        self._bytes += len(rest) + sum(memoryview(array).nbytes for array in arrays)
        if self._bytes <= MEMORY:
            self._held.append(item)
            return
        try:
            self._file = self._file or tempfile.TemporaryFile(prefix="spde2-")  # noqa: SIM115
            self._offsets.append(self._file.tell())
            pickle.dump(item, self._file, protocol=5)
            self._file.flush()
        except OSError as error:
            raise Spde2Error(
                f"the smoother cannot write to {tempfile.gettempdir()} ({error.strerror}): "
                "free some space there or set TMPDIR"
            ) from error

    def pop(self) -> Item:
        if self._file is None or not self._offsets:
            return self._held.pop()
        offset = self._offsets.pop()
        self._file.seek(offset)
        item: Item = pickle.load(self._file)
        self._file.truncate(self._file.seek(offset))
        return item
