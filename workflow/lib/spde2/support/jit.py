"""Compiling kernels with numba: on first use, without the GIL, cached on disk."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# Fused multiply-adds only: NaN keeps its meaning and sums keep their order.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    """Compile `function`. It may use no helper or constant of another file, but as an argument.

    Numba compiles those in, and its cache notices changes to the function's own file only.
    It caches in `NUMBA_CACHE_DIR`, beside the source, or in the user's cache folder. Where
    none can be written, a private folder under the temporary directory serves.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        folder = _private_folder()
        if folder is None:
            return numba.njit(**_OPTIONS)(function)
        numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
        return numba.njit(cache=True, **_OPTIONS)(function)


def helper(function: Function) -> Function:
    """A function that kernels call, inlined so that their loops can be vectorised."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def _private_folder() -> Path | None:
    """A folder that only this user can write: cache files are code."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir()) / f"spde2-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None
