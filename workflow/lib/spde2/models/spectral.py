"""A fitted model laid on one grid: the systems that its filters run."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from spde2.data.grid import FloatArray, Grid
from spde2.models.base import ModalModel, Model
from spde2.models.fitted import Fitted
from spde2.models.modes import Modes
from spde2.models.parameters import Scales, to_cells
from spde2.numerics.algebra import System
from spde2.numerics.arrays import Power
from spde2.numerics.basis import Basis
from spde2.numerics.chain import Chain
from spde2.numerics.pointwise import inner
from spde2.numerics.prior import Prior

# The "time step" to the first frame, and across a gap so long that the filter starts afresh.
START = np.inf
LONGEST_GAP = 1000
_JITTER = 0.005
_AT_ONCE = 1 << 14  # modes, which bounds the memory that a model needs for a system


def steps_between(elapsed: FloatArray, step: float) -> FloatArray:
    """Elapsed times in steps. Scan times that miss a whole step by under 0.5% of one hit it."""
    steps = np.asarray(elapsed / step)
    steps = np.where(steps > LONGEST_GAP, LONGEST_GAP + 1.0, steps)
    whole = np.round(steps)
    steps = np.where((whole > 0) & (np.abs(steps - whole) < _JITTER), whole, np.round(steps, 12))
    return np.where(steps > LONGEST_GAP, START, steps)


def substeps(dt: float) -> int:
    """How many steps of about the usual length make up `dt`."""
    return 1 if dt == START else max(1, round(dt))


def modes_of(model: Model, basis: Basis, scales: Scales, cycle: FloatArray) -> Modes:
    """`cycle` is the wavenumber, on each axis, of one wave across the window that was fitted."""
    kept = model.options.modes
    highest = None if kept is None else (*cycle * kept,)
    return Modes.of(basis.shape, scales.spacing, basis.real, highest, scales.step)


class Spectral:
    """Times are in the fit's steps, lengths in this grid's cells, the field in units of `scale`."""

    def __init__(
        self, fitted: Fitted, grid: Grid, scale: float = 1.0, basis: Basis | None = None
    ) -> None:
        assert isinstance(fitted.model, ModalModel)
        self.fitted, self.model = fitted, fitted.model
        self.sources = self.model.options.sources
        self.scales = Scales(grid.spacing, fitted.scales.step, scale)
        self.values = to_cells(self.model.parameters, fitted.params, self.scales)
        self.basis = basis or Basis.of(grid.shape, fitted.wraps, fitted.real)
        self._zoom = np.abs(np.divide(fitted.scales.spacing, grid.spacing))
        cycle = 2 * np.pi / (np.array(fitted.shape) * self._zoom)
        self.modes = modes_of(self.model, self.basis, self.scales, cycle)
        self.model.check(self.values, self.modes, fitted.real)
        self.noise: FloatArray = self.model.noise(self.values, self.modes)
        self.white_noise = float(self.values["obs_variance"])
        coloured = self.model.options.noise == "coloured"
        self.coloured_noise = self.noise - self.white_noise if coloured else None
        self.share = self.modes.weight / self.modes.weight.sum()
        kept = int(np.clip(2**21 // len(self.modes), 2, 64))
        self.system: Callable[[float], System] = lru_cache(kept)(self._system)

    def total(self, spectrum: Power) -> float:
        """The variance of a pixel, given that of each mode."""
        return inner(spectrum, self.share)

    def system_on(self, modes: Modes, dt: float) -> System:
        if dt == START and self.fitted.climate.stationary:
            return System(np.asarray(self.model.begin(self.values, modes, None)))
        if dt == START:
            radius = np.sqrt(self._zoom**2 @ modes.square)
            level = np.prod(self._zoom) * (self.fitted.scales.field / self.scales.field) ** 2
            variance = level * modes.kept * self.fitted.climate.at(radius)
            return System(np.asarray(self.model.begin(self.values, modes, variance)))
        count = 1 if self.model.continuous else substeps(dt)
        parts = (modes.take(slice(at, at + _AT_ONCE)) for at in range(0, len(modes), _AT_ONCE))
        rows = np.hstack([self.model.advance(self.values, part, dt / count) for part in parts])
        return System(rows).truncated(modes.kept).repeated(count)

    def over(self, dts: FloatArray) -> Prior:
        """Over frames this far apart. Its readouts are the field, its rate and any source."""
        distinct, kinds = np.unique(dts, return_inverse=True)
        systems = [self.system(dt) for dt in distinct]
        entries = np.array([(0, 0), (0, 1), (1, 0), (1, 1), (0, 2), (1, 2), (2, 2)])
        readouts = np.array([[1.0, 0, 0], [0, 1, 1], [0, 0, 1]])  # α, β + s, s
        states, used = (3, 7) if self.sources else (2, 4)
        chain = Chain(
            entries[:used],
            np.array(
                [[*s.transition[0], *s.transition[1], *s.inflow, *s.persistence] for s in systems]
            ),
            [system.noise.root() for system in systems],
            kinds,
            np.ones(len(dts), int),
            np.tile(readouts[:states, :states], (len(dts), 1, 1)),
        )
        return Prior(self.basis, chain, self.share, self.noise - self.white_noise)

    def _system(self, dt: float) -> System:
        return self.system_on(self.modes, dt)
