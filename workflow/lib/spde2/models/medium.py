"""An uneven medium, as a fit holds it: maps on the coordinates of the cube that was fitted."""

import base64
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from scipy.ndimage import map_coordinates

from spde2.data.grid import FloatArray, continuous
from spde2.errors import Spde2Error
from spde2.models.phases import PhaseMaps
from spde2.numerics import margin
from spde2.numerics.arrays import Map
from spde2.numerics.basis import Basis

FORMS = ("divergence", "laplacian")  # ∇·(c²∇x) and c²∇²x
_BEYOND = 0.55  # cells past the outermost centres: their own half, and rounding


@dataclass(frozen=True)
class Maps:
    """Factors on the even medium:  ẍ + γẋ + (η − ½∇·mΣ∇ + μ·∇)x = √q ε."""

    ratio: Map  # m = c²/c̄²
    forcing: Map  # q
    form: str  # where m stands: inside the divergence as above, or before it

    @property
    def level(self) -> Map:
        """ℓ, the factor on a filter's covariance. A weakly forced oscillator has P ∝ √(κ/λ)."""
        return np.sqrt(self.forcing / self.ratio)

    def astype(self, dtype: DTypeLike) -> Self:
        return replace(self, ratio=self.ratio.astype(dtype), forcing=self.forcing.astype(dtype))

    def extended(self, basis: Basis) -> Self:
        """Continued into the padding with the nearest edge's values."""
        ratio, forcing = margin.extend(np.array([self.ratio, self.forcing]), basis)
        return replace(self, ratio=ratio, forcing=forcing)


@dataclass(frozen=True)
class Medium:
    """It has either `maps` and `log_sd`, for a model that filters with them, or else `phases`."""

    axes: list[FloatArray]  # the coordinates of the cells
    units: list[str]  # of each
    maps: Maps | None = None
    log_sd: Map | None = None  # of log c
    phases: PhaseMaps | None = None

    @classmethod
    def over(cls, cube: xr.DataArray) -> Self:
        """One with no maps yet."""
        axes = [cube[dim] for dim in cube.dims[1:]]
        units = [str(axis.attrs.get("units", "")) for axis in axes]
        return cls([axis.values.astype(float) for axis in axes], units)

    def places(self, cube: xr.DataArray) -> list[FloatArray]:
        """Where the cube's cells lie along each axis, counted in the map's own."""
        found = []
        for dim, own, unit in zip(cube.dims[1:], self.axes, self.units, strict=True):
            ours = continuous(xr.DataArray(own, name=dim, attrs={"units": unit}))
            place = (continuous(cube[dim]) - ours[0]) * (len(ours) - 1) / (ours[-1] - ours[0])
            if place.min() < -_BEYOND or place.max() > len(ours) - 1 + _BEYOND:
                theirs = cube[dim].values
                raise Spde2Error(
                    f"the map of the medium covers {dim} from {own[0]:g} to {own[-1]:g}, and the "
                    f"cube has {theirs[0]:g} to {theirs[-1]:g}: crop the cube, or fit again on it"
                )
            found.append(place)
        return found

    def maps_on(self, cube: xr.DataArray) -> Maps:
        """The maps on the cube's cells, which may be fewer, of another size or in another order."""
        assert self.maps
        where = np.meshgrid(*self.places(cube), indexing="ij")
        ratio, forcing = (
            map_coordinates(each, where, float, order=1, mode="nearest")
            for each in (self.maps.ratio, self.maps.forcing)
        )
        return Maps(ratio, forcing, self.maps.form)

    def to_dict(self) -> dict[str, Any]:
        stored: dict[str, Any] = {"axes": [a.tolist() for a in self.axes], "units": self.units}
        if self.phases:
            return stored | {"phases": self.phases.to_dict()}
        assert self.maps
        table = np.array([self.maps.ratio, self.maps.forcing, self.log_sd], "<f4")
        return stored | {"form": self.maps.form, "float32": base64.b64encode(table.data).decode()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], shape: tuple[int, ...]) -> Self:
        axes = [np.asarray_chkfinite(axis, float) for axis in stored["axes"]]
        if [axis.shape for axis in axes] != [(n,) for n in shape]:
            raise ValueError("its medium is not on its grid")
        bare = cls(axes, [str(stored["units"][axis]) for axis in range(len(shape))])
        if "phases" in stored:
            return replace(bare, phases=PhaseMaps.from_dict(stored["phases"]))
        table = np.frombuffer(base64.b64decode(stored["float32"]), "<f4").reshape(3, *shape)
        if stored["form"] not in FORMS or not np.all(np.isfinite(table) & (table > 0)):
            raise ValueError("its medium is not a map of speeds")
        return replace(bare, maps=Maps(table[0], table[1], stored["form"]), log_sd=table[2])
