"""Which reader a file goes to."""

from pathlib import Path

from spde2.data.inputs import arrays, files, geotiff, grib, gridded, matlab, tables
from spde2.data.inputs.piece import Piece, Request

_READERS = {
    "netcdf": gridded.read_netcdf,
    "zarr": gridded.read_zarr,
    "npy": arrays.read_npy,
    "tiff": geotiff.read_tiff,
    "grib": grib.read_grib,
    "mat": matlab.read_mat,
    "csv": tables.read_csv,
}


def read(path: Path, request: Request) -> Piece:
    return _READERS[files.file_format(path)](path, request)
