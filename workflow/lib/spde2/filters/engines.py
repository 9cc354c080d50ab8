"""Which pixel filter a fit needs."""

import xarray as xr

from spde2.data.grid import Grid
from spde2.filters.adaptive import AdaptiveFilter
from spde2.filters.pixels import PixelFilter
from spde2.filters.transport import TransportFilter
from spde2.models.fitted import Fitted
from spde2.models.spectral import Spectral
from spde2.motion.wind import Wind


def pixel_filter(fitted: Fitted, cube: xr.DataArray, grid: Grid) -> PixelFilter:
    """The cube lends its geography and any winds that it carries."""
    spectral = Spectral(fitted, grid, fitted.scales.field)
    if fitted.model.moves:
        return TransportFilter(spectral, Wind(cube, fitted.scales.step))
    adaptive = fitted.model.options.noise == "adaptive"
    return AdaptiveFilter(spectral) if adaptive else PixelFilter(spectral)
