"""The formats, and which of them a file has. A new one is a module, and a line of `FORMATS`."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from spde2.data.inputs import arrays, geotiff, grib, gridded, matlab, tables
from spde2.data.inputs.piece import Piece, Request
from spde2.data.inputs.radar import knmi, odim
from spde2.data.inputs.seismic import miniseed, seg2, segy
from spde2.data.inputs.stations.record import Record
from spde2.errors import Spde2Error

_HEAD = 4096  # bytes by which a file is judged


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: str
    claims: Callable[[Path, bytes], bool]  # given the file's first bytes
    read: Callable[[Any, Request], Piece | Record]
    together: bool = False  # whether `read` takes all of the files at once


def _starts(*signatures: bytes) -> Callable[[Path, bytes], bool]:
    return lambda _, head: head.startswith(signatures)


_HDF5 = ".h5 .hdf5 .hdf"
# A file has the first that claims it; failing that, the last of its suffix; and any other is CSV.
FORMATS = (
    Format("ODIM", _HDF5, odim.claims, odim.read),
    Format("KNMI", _HDF5, knmi.claims, knmi.read),
    Format(
        "NetCDF",
        f".nc .nc3 .nc4 .cdf .netcdf {_HDF5}",
        _starts(b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF"),
        gridded.read_netcdf,
    ),
    Format("Zarr", ".zarr", _starts(), gridded.read_zarr),
    Format("NumPy", ".npy", _starts(b"\x93NUMPY"), arrays.read_npy),
    Format("CSV", ".csv .tsv", _starts(), tables.read_csv),
    Format(
        "TIFF", ".tif .tiff", _starts(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), geotiff.read_tiff
    ),
    Format("GRIB", ".grib .grib1 .grib2 .grb .grb2", _starts(b"GRIB"), grib.read),
    Format("MAT", ".mat", _starts(b"MATLAB "), matlab.read_mat),
    Format("SEG-2", ".seg2 .sg2", seg2.claims, seg2.read),
    Format("miniSEED", ".mseed .miniseed .msd", miniseed.claims, miniseed.read, together=True),
    Format("SEG-Y", ".sgy .segy", segy.claims, segy.read),
)
SEISMIC = ("SEG-2", "SEG-Y", "miniSEED")
_NAMED = {each.name: each for each in FORMATS}
# A bulletin's heading may come before a GRIB message, and MAT 4 and SEG-Y have no signature.
_KNOWN_BY_SUFFIX = ("GRIB", "MAT", "SEG-Y", "CSV")
_PICTURE = "picture, whose colours are no measurements: give the data that it was drawn from"
_FOREIGN = {
    rb"PK\x03\x04": "is a zip archive, an .npz or a workbook: unpack it, or save it as CSV",
    rb"\xd0\xcf\x11\xe0": "is an old workbook or document: save it as CSV",
    rb"\x1f\x8b|BZh9|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "is compressed: unpack it first",
    rb".{257}ustar": "is a tar archive: unpack it first",
    rb"\x0e\x03\x13\x01": "is HDF4: convert it with `h4tonccf`",
    rb"\x89PNG": f"is a PNG {_PICTURE}",
    rb"\xff\xd8\xff": f"is a JPEG {_PICTURE}",
    rb"GIF8[79]a": f"is a GIF {_PICTURE}",
    rb"RIFF....WEBP": f"is a WebP {_PICTURE}",
    rb"BM....\0\0\0\0": f"is a BMP {_PICTURE}",
    rb"%PDF-": "is a PDF document: give the data behind it",
    rb"PAR1": "is a Parquet table: save it as CSV",
    rb"BUFR": "is BUFR: convert it to NetCDF or ODIM",
    rb"MS\x03": "is miniSEED 3: convert it to version 2",
    rb"AR2V|ARCHIVE2": "is a NEXRAD polar volume, and no map: grid it with Py-ART",
}


def read_all(paths: Iterable[Path], request: Request) -> Iterator[Piece | Record]:
    together: dict[Format, list[Path]] = {}
    for path in paths:
        if (kind := format_of(path)).together:
            together.setdefault(kind, []).append(path)
        else:
            yield kind.read(path, request)
    for kind, own in together.items():
        yield kind.read(own, request)


def read(path: Path, request: Request) -> Piece:
    """One file, for a request that admits no stations."""
    piece = next(read_all([path], request))
    assert isinstance(piece, Piece)
    return piece


def format_of(path: Path) -> Format:
    """Judged by content before name."""
    if path.is_dir():
        return _NAMED["Zarr"]
    head = _head(path)
    foreign = (advice for start, advice in _FOREIGN.items() if re.match(start, head, re.DOTALL))
    if advice := next(foreign, None):
        raise Spde2Error(f"{path} {advice}")
    if claimed := next((each for each in FORMATS if each.claims(path, head)), None):
        return claimed
    named = [each for each in FORMATS if path.suffix.lower() in each.suffixes.split()]
    if named and named[-1].name not in _KNOWN_BY_SUFFIX:
        raise Spde2Error(
            f"{path} is not a {named[-1].name} file, despite its name: copy or download it again"
        )
    if (not named or named[-1].name == "CSV") and _is_binary(head):
        raise Spde2Error(
            f"{path} is a binary file of no format that spde2 reads: convert it to NetCDF"
        )
    return named[-1] if named else _NAMED["CSV"]


def suffixes() -> Sequence[Sequence[str]]:
    """Those of each kind of file. A folder stands for its files of the first kind that it has."""
    return [each.suffixes.split() for each in FORMATS if each.suffixes != _HDF5]


def _head(path: Path) -> bytes:
    if not path.is_file():
        raise Spde2Error(f"{path} is not an ordinary file: save the data to one")
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD)
    except OSError as error:
        raise Spde2Error(f"cannot read {path} ({error.strerror}): check its permissions") from error
    if not head:
        raise Spde2Error(f"{path} is empty: copy or download it again")
    return head


def _is_binary(head: bytes) -> bool:
    """Whether it has more control characters than text does, in any width of character."""
    wide = (
        head.decode(code, "replace")
        for code in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
    )
    texts = chain(
        [head.decode("latin-1")],
        (text for text in wide if len(re.findall(r"[\d\n]", text)) > len(text) / 10),
    )
    return all(len(re.findall(r"[\0-\x08\x0e-\x19]", text)) > len(text) / 100 for text in texts)
