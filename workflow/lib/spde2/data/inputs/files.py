"""Which files were meant."""

import glob
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import cast

from spde2.data.inputs import readers
from spde2.errors import Spde2Error
from spde2.support.atomic import PathLike

Paths = PathLike | Iterable[PathLike]

MAX_FILES = 200_000  # a year of five-minute scans is 105,120


def find_files(paths: Paths) -> list[Path]:
    """The files and Zarr stores that `paths` name, each once, in natural order (2 before 10)."""
    found: dict[Path, Path] = {}
    is_one = isinstance(paths, str | Mapping) or not isinstance(paths, Iterable)
    for given in cast(Iterable[object], [paths] if is_one else paths):
        if not isinstance(given, str | os.PathLike):
            raise Spde2Error(
                f"got {type(paths).__name__} where a file's name belongs: give a path; data that "
                "are in memory go straight to spde2.fit or spde2.analyze"
            )
        for path in _expand(Path(os.path.expanduser(given))):
            found.setdefault(path.resolve(), path)
    if not found:
        raise Spde2Error("no input was given: name at least one file")
    if len(found) > MAX_FILES:
        raise Spde2Error(
            f"{len(found):,} files are over the limit of {MAX_FILES:,}: take a shorter period"
        )
    return sorted(found.values(), key=_natural)


def label(paths: Sequence[Path]) -> str:
    """The input's name in a message."""
    return str(paths[0]) if len(paths) == 1 else f"{paths[0]} … {paths[-1].name}"


def _expand(path: Path) -> list[Path]:
    if not os.path.exists(path):
        matches = [Path(match) for match in glob.glob(str(path), recursive=True)]
        if not matches:
            raise Spde2Error(f"{path} does not exist: check the path")
        return [match for match in matches if match.is_file() or _is_zarr(match)]
    if not path.is_dir() or _is_zarr(path):
        return [path]
    visible = list(path.glob("[!.]*"))
    for suffixes in readers.suffixes():
        if matches := [child for child in visible if child.suffix.lower() in suffixes]:
            return matches
    # A model's output often has no ending, as in wrfout_d01_2025-01-30_00:00:00.
    if matches := [child for child in visible if _has_signature(child)]:
        return matches
    raise Spde2Error(f"{path} holds no NetCDF file, nor any other that spde2 reads: check the path")


def _has_signature(path: Path) -> bool:
    try:
        return path.is_file() and readers.format_of(path).name != "CSV"
    except Spde2Error:
        return False


def _is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def _natural(path: Path) -> list[str | int]:
    return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"(\d+)", str(path)))]
