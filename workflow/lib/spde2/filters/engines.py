"""Which filter a fit needs, put together from its parts."""

from typing import Any

import xarray as xr

from spde2.data.grid import Grid
from spde2.filters.advection import EstimatedWind, GivenWind, Motion
from spde2.filters.exact import ExactFilter
from spde2.filters.handover import ExactWhilePossible
from spde2.filters.noise import LearnedNoise, StatedNoise
from spde2.filters.nowcast import Nowcaster
from spde2.filters.pixels import PixelFilter
from spde2.filters.protocol import Filter
from spde2.filters.waves.filter import WaveFilter
from spde2.models.fitted import Fitted
from spde2.models.spectral import Spectral
from spde2.models.wave_modes import WaveModes
from spde2.motion.wind import Wind


def filter_for(fitted: Fitted, cube: xr.DataArray, grid: Grid, lean: bool) -> Filter[Any]:
    """The cube lends its geography and any winds. A `lean` filter learns no law."""
    if fitted.branches:
        return WaveFilter(WaveModes(fitted, grid))
    if fitted.model.moves and not lean:
        return Nowcaster(pixel_filter(fitted, cube, grid))
    if not fitted.model.can_be_exact:
        return pixel_filter(fitted, cube, grid)
    exact = ExactFilter(Spectral(fitted, grid))
    return ExactWhilePossible(exact, lambda: pixel_filter(fitted, cube, grid))


def pixel_filter(fitted: Fitted, cube: xr.DataArray, grid: Grid) -> PixelFilter:
    """The filter for any frames. Its boundary, axis by axis, is the padding of its basis."""
    spectral = Spectral(fitted, grid, fitted.scales.field)
    motion: Motion | None = None
    if fitted.model.moves:
        wind = Wind(cube, fitted.scales.step)
        motion = (GivenWind if wind.given else EstimatedWind)(spectral, wind)
    learns = fitted.model.options.noise == "adaptive"
    return PixelFilter(spectral, LearnedNoise() if learns else StatedNoise(spectral), motion)
