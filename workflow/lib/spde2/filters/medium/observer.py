"""A linear filter over a whole record in an uneven medium, and its adjoint.

    x⁻ = ρ G x⁺,    v = M (y − α⁻),    x⁺ = x⁻ + Σⱼ Kⱼ (wⱼ v)

G is the medium's own step, ρ a sponge in the padding, and M is 1 where a pixel was seen. The Kⱼ are
Kalman gains of the even medium, and the wⱼ say where each holds: one for most places, one for those
that are strongly forced, and one for the rim of a gap, where waves come in unannounced. That is not
the best gain, and need not be: the fit minimises v, and the smoother corrects for it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.ndimage import distance_transform_edt, grey_opening

from spde2.data.grid import FloatArray
from spde2.filters.medium.propagator import Propagator
from spde2.models.medium import Maps
from spde2.models.spectral import START, Spectral
from spde2.numerics import algebra
from spde2.numerics.algebra import Covariance
from spde2.numerics.arrays import Field, Level, Map, Mask, Power, Spectrum

_ABSORBED = 3.0  # what the logarithm of a wave's height loses across the padding
_RIM = 3.0  # cells; with 2 or 5, the map's and the rate's errors change by under 3%
_FAR = 16  # cells, beyond which a gap across a periodic edge is overlooked


@dataclass(frozen=True)
class Pattern:
    """When and where a record was seen."""

    dts: FloatArray
    seen: Mask  # M, (T, *torus)

    @cached_property
    def present(self) -> Mask:
        return np.array([frame.any() for frame in self.seen])

    @cached_property
    def distance(self) -> Map | None:
        """In cells, to the nearest gap of a frame or of the one before; None if there are none.

        Holes that are narrower than three cells hide no wave, and do not count.
        """
        space = range(1, self.seen.ndim)
        gaps = grey_opening(~self.seen[self.present], 3, mode="wrap", axes=space)
        if not gaps.any():
            return None
        gaps[1:] |= gaps[:-1].copy()
        found, frames = np.full(self.seen.shape, np.inf, "f4"), np.flatnonzero(self.present)
        for n, gap in enumerate(gaps):
            if n and np.array_equal(gap, gaps[n - 1]):
                found[frames[n]] = found[frames[n - 1]]
            elif gap.any():
                wide = distance_transform_edt(np.pad(~gap, _FAR, "wrap"))
                found[frames[n]] = wide[(slice(_FAR, -_FAR),) * gap.ndim]
        return found

    @cached_property
    def rim(self) -> Map | None:
        """h: 1 in a gap, and fading as the waves that come from it have been seen for longer."""
        return None if self.distance is None else 1 / (1 + (self.distance / _RIM) ** 2)


@dataclass(frozen=True)
class Regime:
    """One of the even media that stand for parts of the uneven one."""

    strength: float = 1.0  # of its forcing
    renewal: float = 0.0  # the share of its state that new waves replace on each cell of their way

    def covariances(
        self, spectral: Spectral, dts: FloatArray, present: Mask
    ) -> Iterator[Covariance]:
        """P before each frame, where those that are `present` are complete."""
        first = spectral.system(START).noise.rows
        cov, rate = Covariance(first), self.renewal * speeds(spectral).mean()
        for dt, is_seen in zip(dts.tolist(), present, strict=True):
            system = spectral.system(dt)
            cov = algebra.predicted(system, cov)
            if self != USUAL and dt != START:
                forced = cov.rows + (self.strength - 1) * system.noise.rows
                cov = Covariance(first + np.exp(-rate * dt) * (forced - first))
            yield cov
            if is_seen:
                cov = algebra.updated(system, cov, spectral.white_noise, 0)[0]


# With a third of either number or three times as much, the rate's error changes by 6% at most.
USUAL, FORCED, RIM = Regime(), Regime(strength=1000.0), Regime(renewal=0.05)


def forced_share(maps: Maps) -> Map | None:
    """How far each cell is `FORCED`; None if none is. The rate's gain grows in proportion to q."""
    excess = np.maximum(maps.forcing - 1, 0)
    return excess / (excess + FORCED.strength) if excess.max() > FORCED.strength / 100 else None


@dataclass(frozen=True)
class Gain:
    """A regime's Kalman gain, and where it holds. Maps are (T, *torus)."""

    columns: Spectrum  # K, (T, 2, M)
    variances: Power  # S = P₁₁ + R, (T, M)
    share: Map  # of the regime; all of them add up to 1
    weight: Map  # w
    slope: Map  # ∂w/∂log √q


@dataclass(frozen=True)
class Trace:
    """What a pass forward leaves behind."""

    innovations: Field  # v
    states: Field  # x⁺, (T, 2, *torus), if they were asked for
    tape: list[Field] = field(default_factory=list)


@dataclass(frozen=True)
class Pulls:
    """The gradient of a function of the innovations, frame by frame."""

    values: Field  # by y
    states: Field  # by whatever is added to x⁻, if that was asked for
    ratio: Map  # by m in the step after each frame, given a tape
    forcing: Map  # by log √q, likewise, for a unit innovation


class Observer:
    """Fields are (T, *torus), in the precision of the maps."""

    def __init__(self, propagator: Propagator, pattern: Pattern) -> None:
        self.propagator, self.basis, self.pattern = propagator, propagator.basis, pattern
        level, forced = propagator.maps.level, forced_share(propagator.maps)
        self._absorption = absorption(propagator.spectral).astype(level.dtype)
        inland = 1 - (0 * level if pattern.rim is None else pattern.rim)
        share, columns = inland * (1 - (0 if forced is None else forced)), self._kalman(USUAL)
        # ℓP/(ℓP + R) over P/(P + R) at the largest gain, so that no gain passes 1.
        peak = columns[0][:, 0].real.max(axis=1).reshape(-1, *[1] * level.ndim)
        factor = level / (1 + (level - 1) * peak)
        self.gains = [self._gain(columns, share, factor, 1 - peak * factor)]
        if forced is not None:
            self.gains.append(self._gain(self._kalman(FORCED), inland * forced, 1, 2 - 2 * forced))
        if pattern.rim is not None:
            self.gains.append(self._gain(self._kalman(RIM), pattern.rim, 1, 0))

    def forward(
        self, values: Field, added: Field | None = None, states: bool = False, tape: bool = False
    ) -> Trace:
        """Filter `values`, which are finite. `added` is put onto each x⁻."""
        basis, pattern = self.basis, self.pattern
        kept = np.empty((len(values) * states, 2, *basis.shape), values.dtype)
        trace, state = Trace(np.empty_like(values), kept), self._nothing()
        on_pixels = added is not None or not all(basis.wraps)
        for t, dt in enumerate(pattern.dts.tolist()):
            if dt == START:
                state = self._nothing()
            else:
                state = self.propagator.forward(state, dt, trace.tape if tape else None)
            now = basis.inverse(state[: 1 + on_pixels].copy())
            if on_pixels:
                now *= self.sponge(dt)
                now += 0 if added is None else added[t]
                state = basis.forward(now)
            trace.innovations[t] = innovation = pattern.seen[t] * (values[t] - now[0])
            for gain in self.gains:
                state += gain.columns[t] * basis.forward(gain.weight[t] * innovation)
            if states:
                kept[t] = basis.inverse(state.copy())
        return trace

    def backward(
        self, slopes: Field, states: bool = False, tape: list[Field] | None = None
    ) -> Pulls:
        """The transpose of `forward`, from the gradient by the innovations."""
        basis, pattern = self.basis, self.pattern
        kept = np.empty((len(slopes) * states, 2, *basis.shape), slopes.dtype)
        pulls = Pulls(slopes.copy(), kept, np.zeros_like(slopes), np.zeros_like(slopes))
        state, tape = self._nothing(), tape and tape.copy()
        for t, dt in reversed(list(enumerate(pattern.dts.tolist()))):
            for gain in self.gains:
                pull = basis.inverse((gain.columns[t].conj() * state).sum(axis=0))
                pulls.values[t] += gain.weight[t] * pull
                if tape is not None:
                    pulls.forcing[t] += gain.slope[t] * pull
            pulls.values[t] *= pattern.seen[t]
            if states or not all(basis.wraps):
                now = basis.inverse(state)
                now[0] -= pulls.values[t]
                if states:
                    kept[t] = now
                state = basis.forward(now * self.sponge(dt))
            else:
                state[0] -= basis.forward(pulls.values[t])
            if dt == START:
                state = self._nothing()
            else:
                state, pulls.ratio[t - 1] = self.propagator.adjoint(state, dt, tape)
        return pulls

    def sponge(self, dt: float) -> Map:
        """ρ: what a step leaves of the state."""
        return np.exp(-dt * self._absorption) if dt != START else 0 * self._absorption

    def _nothing(self) -> Spectrum:
        return np.zeros_like(self.gains[0].columns[0])

    def _kalman(self, regime: Regime) -> tuple[Spectrum, Power]:
        """K and S"""
        spectral, pattern = self.propagator.spectral, self.pattern
        columns = np.zeros((len(pattern.dts), 2, len(spectral.modes)), self.propagator.dtype)
        variances = np.empty_like(columns[:, 0].real)
        for t, cov in enumerate(regime.covariances(spectral, pattern.dts, pattern.present)):
            variances[t] = total = cov.field + spectral.white_noise
            if pattern.present[t]:
                columns[t] = cov.field / total, cov.field_rate.conj() / total
        return columns, variances

    def _gain(
        self, kalman: tuple[Spectrum, Power], share: Map, factor: Level, elasticity: Level
    ) -> Gain:
        maps = share, share * factor, share * factor * elasticity
        return Gain(*kalman, *(np.broadcast_to(each, self.pattern.seen.shape) for each in maps))


def speeds(spectral: Spectral) -> FloatArray:
    """The even medium's, along each axis, in cells a step."""
    return np.sqrt(np.diag(spectral.values["diffusion"]) / 2)


def absorption(spectral: Spectral) -> Map:
    """The sponge's rate, which rises as sin² from nothing at the window's edges."""
    basis, rate = spectral.basis, np.zeros(spectral.basis.shape)
    for axis, speed in enumerate(speeds(spectral)):
        width = basis.shape[axis] - basis.window[axis] + 1
        bump = 2 * np.sin(np.pi * np.arange(1, width) / width) ** 2
        rate.swapaxes(axis, -1)[..., basis.window[axis] :] += _ABSORBED * speed / width * bump
    return rate
