"""Which pixel filter a fit needs."""

from typing import Any

from spde2.data.grid import Grid
from spde2.inference.fitted import Fitted
from spde2.inference.pixels import PixelFilter
from spde2.inference.spectral import Spectral


def pixel_filter(fitted: Fitted, grid: Grid, wind: Any = None) -> PixelFilter:
    return PixelFilter(Spectral(fitted, grid, fitted.scales.field))
