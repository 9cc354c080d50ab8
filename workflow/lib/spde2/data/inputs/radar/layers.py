"""What the two kinds of radar HDF5 share: coded images, and the piece that some of them make."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from spde2.data.inputs import checks
from spde2.data.inputs.piece import Layered, Piece, Request, blank, choose_name, damaged
from spde2.errors import Spde2Error

if TYPE_CHECKING:
    import h5py


@dataclass(frozen=True)
class Layer:
    """One image, whose values are  gain × code + offset.  Calling it reads a part, as one frame."""

    path: Path
    place: str  # in the file
    shape: tuple[int, ...]
    quantity: str
    attrs: Mapping[str, str]
    time: datetime
    gain: float
    offset: float
    special: Sequence[tuple[float, float]]  # codes, and the values that they stand for
    is_quality: bool = False

    def __call__(self, key: tuple[slice, ...]) -> NDArray[np.float32]:
        with opened(self.path) as file:
            codes = file[self.place][key[1:]]
        with np.errstate(over="ignore", invalid="ignore"):
            values = (self.gain * codes.astype(float) + self.offset).astype("f4")
            for code, value in self.special:
                values[codes == (codes.dtype.type(code) if codes.dtype.kind == "f" else code)] = (
                    value
                )
        return values[None]


@contextmanager
def opened(path: Path) -> Iterator["h5py.File"]:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except Spde2Error:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise damaged(path, error) from error


def has_groups(path: Path, head: bytes, *choices: set[str]) -> bool:
    """Whether a file is HDF5, with all the names of one of these sets at its top."""
    if not head.startswith(b"\x89HDF"):
        return False
    try:
        with opened(path) as file:
            return any(names <= set(file) for names in choices)
    except Spde2Error:
        return False


def plain(value: Any) -> Any:
    """An attribute as text or a number, though it be stored as bytes or as an array of one."""
    value = np.ravel(value)[0] if np.size(value) == 1 else value
    value = value.item() if isinstance(value, np.generic) else value
    value = value.decode("latin-1") if isinstance(value, bytes) else value
    return value.strip("\0 ") if isinstance(value, str) else value


def chosen(layers: Sequence[Layer], request: Request, path: Path) -> list[Layer]:
    """The frames of one quantity. Those that share a time are told apart by their place."""
    named: dict[str, list[Layer]] = {}
    for layer in layers:
        twice = (
            sum((each.quantity, each.time) == (layer.quantity, layer.time) for each in layers) > 1
        )
        folder = layer.place.rpartition("/")[0].strip("/")
        named.setdefault(f"{folder}/{layer.quantity}" if twice else layer.quantity, []).append(
            layer
        )
    # Earlier releases named a layer by its place in the file.
    if by_place := [
        each for each in layers if each.place.strip("/") == (request.variable or "").strip("/")
    ]:
        return by_place
    main = [
        name
        for name, own in named.items()
        if not own[0].is_quality and name not in request.covariates
    ]
    if not named:
        raise Spde2Error(f"{path} is a radar file with no image: check that it is the right one")
    return named[
        choose_name(
            main if main and not request.variable else list(named), request.variable, path, "layer"
        )
    ]


def piece(
    frames: list[Layer], every: Sequence[Layer], coords: dict[str, Any], request: Request
) -> Piece:
    first, times = frames[0], [each.time for each in frames]
    attrs = dict(first.attrs) | ({"grid_mapping": "crs"} if "crs" in coords else {})
    coords = coords | {"time": np.array(times, "datetime64[ns]")}
    layout = xr.DataArray(
        blank((len(frames), *first.shape), "f4"), coords, ("time", "y", "x"), first.quantity, attrs
    )
    beside = {}
    for name in request.covariates:
        own = [each for each in every if (each.quantity, each.shape) == (name, first.shape)]
        if [each.time for each in own] == times:
            beside[name] = Layered(own)
    return Piece(first.path, layout, Layered(frames), beside)


def require_a_map(layer: Layer) -> None:
    if len(layer.shape) != 2:
        raise damaged(layer.path, ValueError(f"its image has the shape {layer.shape}"))
    checks.require_axes(layer.shape, str(layer.path))
