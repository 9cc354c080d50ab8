"""A list of dicts of arrays that moves to temporary files when it outgrows its memory."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from spde2.errors import Spde2Error

MEMORY = 1 << 26  # bytes


class Spill:
    """A stack. Use it as a context manager, so that its files go."""

    def __init__(self) -> None:
        self._items: list[dict[str, Any] | Path] = []
        self._held = 0
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def __enter__(self) -> "Spill":
        return self

    def __exit__(self, *_: object) -> None:
        if self._folder is not None:
            self._folder.cleanup()

    def __len__(self) -> int:
        return len(self._items)

    def push(self, arrays: dict[str, Any]) -> None:
        self._held += sum(_size(value) for value in arrays.values())
        if self._held <= MEMORY:
            self._items.append(arrays)
            return
        try:
            self._folder = self._folder or tempfile.TemporaryDirectory(prefix="spde2-")
            path = Path(self._folder.name) / f"{len(self._items)}.npz"
            np.savez(path, **arrays)
        except OSError as error:
            raise Spde2Error(
                f"the smoother cannot write to {tempfile.gettempdir()} ({error.strerror}): "
                "free some space there or set TMPDIR"
            ) from error
        self._items.append(path)

    def pop(self) -> dict[str, Any]:
        item = self._items.pop()
        if not isinstance(item, Path):
            return item
        with np.load(item) as stored:
            arrays = dict(stored)
        item.unlink()
        return arrays


def _size(value: Any) -> int:
    return (
        sum(map(_size, value)) if isinstance(value, list | tuple) else getattr(value, "nbytes", 8)
    )
