"""Which ABI Level-2 products come in bands, and where each keeps them."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

from spde2.errors import Spde2Error

if TYPE_CHECKING:
    import xarray as xr

DEFAULT_PRODUCT = "ABI-L2-AODC"
BANDS = range(1, 17)
BAND_ATTRIBUTE = "abi_band"  # of a cube that was read from one band

_FILE_FOR_EACH_BAND = "ABI-L2-CMIP"
_VARIABLE_FOR_EACH_BAND = "ABI-L2-MCMIP"


def band_in_name(name: str) -> int | None:
    """The band in the name of a file (…-M6C07_G18_…) or of a variable (CMI_C07), if any."""
    match = re.search(r"-M\d+C(\d\d)_G\d\d_s\d{14}|^CMI_C(\d\d)$", name)
    return int(match[1] or match[2]) if match else None


def bands_of(cubes: Iterable["xr.DataArray"]) -> set[int]:
    """The bands from which any of these cubes were read."""
    return {int(cube.attrs[BAND_ATTRIBUTE]) for cube in cubes if BAND_ATTRIBUTE in cube.attrs}


def check_band(product: str, band: int | None) -> None:
    """Refuse a band that the product lacks, and the lack of one where files need telling apart."""
    if band is None:
        if product.startswith(_FILE_FOR_EACH_BAND):
            raise several_bands(product, BANDS)
    elif not product.startswith((_FILE_FOR_EACH_BAND, _VARIABLE_FOR_EACH_BAND)):
        raise Spde2Error(
            f"{product} has no bands: leave the band out, or choose a product such as ABI-L2-CMIPC"
        )
    elif band not in BANDS:
        raise Spde2Error(f"{product} has no band {band!r}: choose one of {listed(BANDS)}")


def variable_for(product: str, band: int | None, variable: str | None) -> str | None:
    """The variable to read: the band's own, where one file holds all bands."""
    if not product.startswith(_VARIABLE_FOR_EACH_BAND):
        return variable
    if band is None:
        if variable is None:
            raise several_bands(product, BANDS)
        return variable
    if variable is not None and band_in_name(variable.upper()) != band:
        raise Spde2Error(f"the variable {variable} is not band {band}: leave one of the two out")
    return f"CMI_C{band:02}"


def several_bands(
    holder: str, bands: Iterable[int], cure: str = "choose one with --band, or band in the config"
) -> Spde2Error:
    """The refusal to make one movie of several bands."""
    return Spde2Error(f"{holder} has several bands ({listed(bands)}): {cure}")


def listed(bands: Iterable[int]) -> str:
    return ", ".join(map(str, sorted(bands)))
