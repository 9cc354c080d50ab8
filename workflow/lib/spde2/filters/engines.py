"""How each kind of model is filtered and smoothed. A model names its engine in `filtered_by`."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from spde2.data.grid import FloatArray, Grid
from spde2.filters import pinned
from spde2.filters.exact import ExactFilter
from spde2.filters.handover import ExactWhilePossible
from spde2.filters.medium.conditional import UnevenConditional
from spde2.filters.medium.streaming import UnevenFilter
from spde2.filters.noise import LearnedNoise, StatedNoise
from spde2.filters.nowcast import Nowcaster
from spde2.filters.pixels import PixelFilter
from spde2.filters.posterior import weights
from spde2.filters.posterior.conditional import Conditional, Conditioning
from spde2.filters.protocol import Filter, Frames
from spde2.filters.waves.filter import WaveFilter
from spde2.filters.winds import EstimatedWind, GivenWind, Motion
from spde2.models.fitted import Fitted
from spde2.models.medium import Maps
from spde2.models.spectral import Spectral
from spde2.models.wave_modes import WaveModes
from spde2.motion.wind import Wind
from spde2.numerics.arrays import Field, Mask
from spde2.numerics.basis import Basis
from spde2.numerics.prior import Prior


@dataclass(frozen=True)
class Engine:
    """The engine for two states to a mode. In its methods, a cube lends its geography and winds."""

    fitted: Fitted

    replayable: ClassVar[bool] = True  # whether draws can come from the streaming smoother
    smooths: ClassVar[bool] = True  # whether it has a streaming smoother at all
    absorbs: ClassVar[bool] = False  # whether the exact smoother's padding is a sponge, and so thin

    def filter(self, cube: xr.DataArray, grid: Grid, lean: bool) -> Filter[Any]:
        """A `lean` filter is for innovations alone."""
        if not self.fitted.model.can_be_exact:
            return self.pixel_filter(cube, grid)
        exact = ExactFilter(Spectral(self.fitted, grid))
        return ExactWhilePossible(exact, lambda: self.pixel_filter(cube, grid))

    def pixel_filter(self, cube: xr.DataArray, grid: Grid) -> PixelFilter:
        """The filter for any frames, with gaps, edges or uneven noise."""
        spectral = Spectral(self.fitted, grid, self.fitted.scales.field)
        noise = LearnedNoise() if self._learns_noise else StatedNoise(spectral)
        return PixelFilter(spectral, noise, self._motion(spectral, cube))

    def stuck_values(self, frames: Field) -> Mask | None:
        """Which values sit on a limit and are not to be believed; None if there are none."""
        return pinned.suspected_by(self.fitted, frames)

    def prior(self, basis: Basis, grid: Grid, dts: FloatArray) -> Prior:
        """The model over frames this far apart, in the units of the scene's spread."""
        fitted = self.fitted
        if not all(fitted.wraps):
            # Detail in a spectrum that is finer than the window resolves is chance. It would ring
            # far beyond the edges, and come back in as a forecast.
            fitted = replace(fitted, climate=fitted.climate.smoothed(2 * np.pi / max(fitted.shape)))
        return Spectral(fitted, grid, fitted.scales.field, basis).over(dts)

    def conditioning(
        self, cube: xr.DataArray, basis: Basis, grid: Grid, dts: FloatArray
    ) -> Conditioning:
        """How the exact smoother conditions frames this far apart."""
        return partial(Conditional, self.prior(basis, grid, dts))

    def weights(self, cube: xr.DataArray, grid: Grid, frames: Frames) -> weights.Weights:
        """How much each value counts in the exact smoother."""
        stated = weights.stated(self.fitted, frames)
        if self._learns_noise and np.isfinite(stated.noise).any():
            return weights.learned(stated, self.pixel_filter(cube, grid), frames)
        return stated

    @property
    def is_gaussian(self) -> bool:
        """Whether the exact smoother gives what the model says, and so is the default.

        Levels that are learned pixel by pixel belong to no Gaussian model. Taken as stated, they
        fill smooth scenes better and rain worse, at many times the cost. So that is a choice.
        """
        return not self._learns_noise

    @property
    def time_cost(self) -> int:
        """The exact smoother's work for each value, over that of two states to a mode."""
        return 1

    @property
    def memory_cost(self) -> int:
        """The exact smoother's memory for each cell, in the same measure."""
        return 1

    @property
    def _learns_noise(self) -> bool:
        return self.fitted.model.options.noise == "adaptive"

    def _motion(self, spectral: Spectral, cube: xr.DataArray) -> Motion | None:
        return None


class FlowEngine(Engine):
    """The pixel filter along a flow, with the law that is learned from its forecasts."""

    def filter(self, cube: xr.DataArray, grid: Grid, lean: bool) -> Filter[Any]:
        pixels = self.pixel_filter(cube, grid)
        return pixels if lean else Nowcaster(pixels)

    def _motion(self, spectral: Spectral, cube: xr.DataArray) -> Motion:
        wind = Wind(cube, self.fitted.scales.step)
        return (GivenWind if wind.given else EstimatedWind)(spectral, wind)


class WaveEngine(Engine):
    """Many states to a mode, and a mixture of strengths of the forcing."""

    replayable = False

    def filter(self, cube: xr.DataArray, grid: Grid, lean: bool) -> Filter[Any]:
        return WaveFilter(WaveModes(self.fitted, grid))

    def stuck_values(self, frames: Field) -> None:
        """A sensor that clips a wave tells the truth as far as it can."""

    def prior(self, basis: Basis, grid: Grid, dts: FloatArray) -> Prior:
        return WaveModes(self.fitted, grid, basis).over(dts)

    def weights(self, cube: xr.DataArray, grid: Grid, frames: Frames) -> weights.Weights:
        return weights.of_waves(self.fitted, WaveFilter(WaveModes(self.fitted, grid)), frames)

    @property
    def is_gaussian(self) -> bool:
        return True

    @property
    def time_cost(self) -> int:
        assert self.fitted.branches
        return math.ceil(len(self.fitted.branches.strengths) / 2)

    @property
    def memory_cost(self) -> int:
        assert self.fitted.branches
        return max(self.fitted.branches.count, 4) // 2


class MediumEngine(Engine):
    """The speed has a map, so the means take steps on the grid."""

    replayable = False
    absorbs = True
    smooths = False

    def pixel_filter(self, cube: xr.DataArray, grid: Grid) -> PixelFilter:
        return UnevenFilter(*self._laid(cube, grid))

    def conditioning(
        self, cube: xr.DataArray, basis: Basis, grid: Grid, dts: FloatArray
    ) -> Conditioning:
        return partial(UnevenConditional, *self._laid(cube, grid), dts)

    def _laid(self, cube: xr.DataArray, grid: Grid) -> tuple[Spectral, Maps]:
        assert self.fitted.medium
        spectral = Spectral(self.fitted, grid, self.fitted.scales.field)
        return spectral, self.fitted.medium.maps_on(cube).extended(spectral.basis)


ENGINES = {"modes": Engine, "flow": FlowEngine, "branches": WaveEngine, "medium": MediumEngine}


def engine_of(fitted: Fitted) -> Engine:
    return ENGINES[fitted.model.engine](fitted)
