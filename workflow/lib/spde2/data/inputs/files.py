"""Which files were meant, and what format each one has."""

import glob
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import cast

from spde2.errors import Spde2Error
from spde2.support.atomic import PathLike

Paths = PathLike | Iterable[PathLike]

MAX_FILES = 200_000  # a year of five-minute scans is 105,120

_NETCDF_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5")
_GRIB_SUFFIXES = (".grib", ".grib1", ".grib2", ".grb", ".grb2")
# A directory stands for its files of the first of these kinds that it holds.
_KINDS: tuple[tuple[str, ...], ...] = (_NETCDF_SUFFIXES, (".zarr",), (".npy",), (".csv", ".tsv"))
_KINDS += ((".tif", ".tiff"), _GRIB_SUFFIXES, (".mat",))
_SIGNATURES = {
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\x89HDF": "netcdf",
    b"\x93NUMPY": "npy",
    b"GRIB": "grib",
    b"MATLAB ": "mat",
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff"),
}
_FOREIGN = {
    (b"PK\x03\x04",): "is a zip archive, an .npz or a workbook: unpack it, or save it as CSV",
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"): "is compressed: unpack it first",
    (b"\x0e\x03\x13\x01",): "is HDF4: convert it with `h4tonccf`",
}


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


def file_format(path: Path) -> str:
    """The name of a file's format, judged by content before name. Any other text is "csv"."""
    if path.is_dir():
        return "zarr"
    if not path.is_file():
        raise Spde2Error(f"{path} is not an ordinary file: save the data to one")
    try:
        with path.open("rb") as file:
            head = file.read(8)
    except OSError as error:
        raise Spde2Error(f"cannot read {path} ({error.strerror}): check its permissions") from error
    if not head:
        raise Spde2Error(f"{path} is empty: copy or download it again")
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature):
            return name
    for signatures, advice in _FOREIGN.items():
        if head.startswith(signatures):
            raise Spde2Error(f"{path} {advice}")
    if path.suffix.lower() in _GRIB_SUFFIXES:
        return "grib"  # a bulletin's heading may come before the first message
    if path.suffix.lower() == ".mat":
        return "mat"  # version 4 has no signature
    if path.suffix.lower() in (*_NETCDF_SUFFIXES, ".npy"):
        kind = "NumPy" if path.suffix.lower() == ".npy" else "NetCDF"
        raise Spde2Error(
            f"{path} is not a {kind} file, despite its name: copy or download it again"
        )
    return "csv"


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
    for suffixes in _KINDS:
        if matches := [child for child in visible if child.suffix.lower() in suffixes]:
            return matches
    # A model's output often has no ending, as in wrfout_d01_2025-01-30_00:00:00.
    if matches := [child for child in visible if _has_signature(child)]:
        return matches
    raise Spde2Error(f"{path} holds no NetCDF file, nor any other that spde2 reads: check the path")


def _has_signature(path: Path) -> bool:
    try:
        return path.is_file() and file_format(path) != "csv"
    except Spde2Error:
        return False


def _is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def _natural(path: Path) -> list[str | int]:
    return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"(\d+)", str(path)))]
