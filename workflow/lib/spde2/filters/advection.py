"""The pixel filter's motion: none, a flow that is given, or one estimated from the frames."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from spde2.filters.protocol import Frame
from spde2.filters.state import Flow, Moments, PixelState, Residual, Step
from spde2.models.spectral import START, Spectral
from spde2.motion import flow, warp
from spde2.motion.wind import Wind
from spde2.numerics import algebra, margin
from spde2.numerics.arrays import Field, Map, System
from spde2.numerics.blur import SPLINE, TRIANGLE, blur
from spde2.numerics.pointwise import pointwise

_SETTLED = 0.2  # cells: a frame is filtered again while it moves the flow by more than this
_MOST_PASSES = 8
_LONGEST_PAIR = 4.5  # steps between two frames that the flow is still read from
_RUN_MEMORY = 0.7
_CHANCE = 0.3  # the correlation of successive corrections that chance may show
_MOST_GAIN = 0.7

Assimilate = Callable[[PixelState], Step]


class NoFlow:
    """Each mode moves by the model's transition alone."""

    def __init__(self, spectral: Spectral) -> None:
        self.spectral, self.basis = spectral, spectral.basis

    def start(self, state: PixelState) -> PixelState:
        return state

    def step(self, state: PixelState, frame: Frame, assimilate: Assimilate) -> Step:
        return assimilate(state)

    def move(self, state: PixelState, system: System, dt: float) -> PixelState:
        """m ← G m"""
        field, rate = self._transition(state.moments, system, self.spectral.modes.kept)
        return replace(state, moments=replace(state.moments, field=field, rate=rate))

    def carried_back(self, state: PixelState, dt: float, fields: Any, kept: Map) -> tuple[Any, Map]:
        return fields, kept

    def rate(self, state: PixelState, factor: float) -> Field:
        return state.moments.rate[self.basis.inside] * np.float64(factor)

    def rate_variance(self, state: PixelState, own: Map) -> Map:
        return own

    def _transition(self, moments: Moments, system: System, factor: Map) -> list[Field]:
        spectra = [self.basis.forward(mean) for mean in (moments.field, moments.rate)]
        algebra.move(system, spectra, factor)
        return [self.basis.inverse(spectrum) for spectrum in spectra]


class GivenFlow(NoFlow):
    """Both states ride a flow, so β is growth along it."""

    def __init__(self, spectral: Spectral, wind: Wind) -> None:
        super().__init__(spectral)
        self.wind, modes = wind, spectral.modes
        self._reader = flow.FlowReader(self.basis.window, spectral.model.options.periodic)
        spline = warp.spline_factor(np.sqrt(modes.square)) * modes.kept
        self._spline = spline.astype(self.basis.precision)

    def start(self, state: PixelState) -> PixelState:
        zero = np.zeros_like(state.moments.variance)
        found = Flow(np.array([zero, zero]), np.zeros((5, *self._reader.shape)), zero, zero, zero)
        return replace(state, flow=found, residual=Residual(zero, zero))

    def step(self, state: PixelState, frame: Frame, assimilate: Assimilate) -> Step:
        velocity = margin.extend(self.wind.at(frame.time).astype(self.basis.precision), self.basis)
        state = replace(state, flow=replace(state.flow, velocity=velocity))
        return _with_lasting_growth(assimilate(state))

    def move(self, state: PixelState, system: System, dt: float) -> PixelState:
        splines = self._transition(state.moments, system, self._spline)
        plain, residual = [state.moments.variance], state.residual
        if residual:
            splines.append(self.basis.convolve(residual.value, self._spline))
            plain.append(residual.known)
        carried = warp.carry(state.flow.velocity, dt, splines, plain)
        moments = Moments(*carried[:2], state.moments.covariance, carried[len(splines)])
        return replace(state, moments=moments, residual=residual and Residual(*carried[2::2]))

    def carried_back(self, state: PixelState, dt: float, fields: Any, kept: Map) -> tuple[Any, Map]:
        splines = list(self.basis.convolve(fields, self._spline))
        *moved, kept = warp.carry(state.flow.velocity, -dt, splines, [kept])
        return np.array(moved), kept

    def rate(self, state: PixelState, factor: float) -> Field:
        arrays = (state.moments.rate, *state.flow.velocity, *flow.gradient(state.moments.field))
        return _local_rate(*(array[self.basis.inside] for array in arrays), factor)

    def rate_variance(self, state: PixelState, own: Map) -> Map:
        # ∂x/∂t = β − v·∇x is also unsure of the slope. The flow's own error is left out.
        total, p11 = self.spectral.total, state.moments.covariance[0]
        steepness = [
            total(p11 * row) / max(total(p11), 1e-30) for row in self.spectral.modes.square
        ]
        arrays = (*state.flow.velocity, state.levels.field, state.moments.variance)
        return _with_slope(own, *arrays, *steepness)


class EstimatedFlow(GivenFlow):
    def step(self, state: PixelState, frame: Frame, assimilate: Assimilate) -> Step:
        elapsed, earlier = state.lead + frame.dt, state.flow.normal
        if frame.dt == START:
            state = replace(state, flow=replace(state.flow, normal=np.zeros_like(earlier)))
        first = step = _with_lasting_growth(assimilate(state))
        if elapsed > _LONGEST_PAIR or not (step.weighed and step.weighed.paired.any()):
            return step
        for _ in range(_MOST_PASSES):
            found, moved = self._read(step, elapsed, earlier)
            if moved * elapsed < _SETTLED:
                step = replace(
                    step,
                    posterior=replace(step.posterior, flow=replace(step.posterior.flow, **found)),
                )
                break
            step = assimilate(replace(state, flow=replace(state.flow, **found)))
            step = _with_lasting_growth(step)
        # The innovation is that of the first pass, whose flow has not seen this frame.
        return replace(step, innovation=first.innovation, loglik=first.loglik)

    def _read(self, step: Step, elapsed: float, earlier: Map) -> tuple[dict[str, Map], float]:
        """The flow by the frame just filtered, and how far that moved it."""
        spectral, reader, inside = self.spectral, self._reader, self.basis.inside
        prior, now, weighed = step.prior.moments, step.posterior, step.weighed
        slope = flow.gradient(_halfway(now.moments.field, prior.field, prior.rate, elapsed))
        fresh = spectral.total(spectral.system(1.0)[8])
        arrays = (*slope, weighed.change, prior.rate, weighed.paired, now.moments.variance)
        arrays += tuple(
            np.broadcast_to(a, self.basis.shape) for a in (now.levels.noise, now.levels.field)
        )
        terms = _flow_terms(*(a[inside] for a in arrays), fresh, spectral.white_noise, elapsed)
        used = reader.sampled(now.flow.velocity)
        new = reader.evidence(terms, int(np.count_nonzero(weighed.paired)), used)
        normal = earlier * np.exp(-elapsed / spectral.values["flow_memory"]) + new
        found = reader.solve(normal, used, spectral.values["flow_length"])
        velocity = margin.extend(reader.spread(found, self.basis.precision), self.basis)
        shown = new[0] + new[2]
        moved = (shown * ((found - used) ** 2).sum(axis=0)).sum() / (shown.sum() + 1e-30)
        return {"velocity": velocity, "normal": normal}, float(np.sqrt(moved))


Motion = NoFlow


def _with_lasting_growth(step: Step) -> Step:
    """Takes corrections that keep their sign, frame after frame, for growth."""
    if not (step.weighed and step.weighed.paired.any()):
        return step
    state, run = step.posterior, step.posterior.flow
    moved = _masked_difference(state.moments.field, step.prior.moments.field, step.weighed.paired)
    correction = blur(moved, 1, TRIANGLE, wrap=True)
    sums = _lengthened(correction, run.correction, run.agreeing, run.total)
    near = (blur(total, 1, SPLINE, wrap=True) for total in sums)
    _add_growth(state.moments.rate, correction, *near, max(step.prior.lead, 1.0))
    found = Flow(run.velocity, run.normal, correction, *sums)
    return replace(step, posterior=replace(state, flow=found))


@pointwise
def _masked_difference(after: Any, before: Any, mask: Any) -> Any:
    return (after - before) * mask


@pointwise
def _lengthened(correction: Any, last: Any, agreeing: Any, total: Any) -> tuple[Any, Any]:
    return _RUN_MEMORY * agreeing + correction * last, _RUN_MEMORY * total + correction**2


@pointwise
def _add_growth(growth: Any, correction: Any, agreeing: Any, total: Any, elapsed: float) -> None:
    gain = np.clip(1.5 * (agreeing / (total + 1e-20) - _CHANCE), 0, _MOST_GAIN)
    growth += gain * correction / elapsed


@pointwise
def _halfway(now: Any, alpha: Any, beta: Any, elapsed: float) -> Any:
    """The mean of this frame's field and the last one's carried along, times `elapsed`."""
    return (now + alpha - elapsed * beta) * (elapsed / 2)


@pointwise
def _flow_terms(
    down: Any, across: Any, change: Any, beta: Any, paired: Any, variance: Any, noise_level: Any,
    field_level: Any, fresh: float, noise: float, elapsed: float,
) -> tuple[Any, Any, Any]:  # fmt: skip
    weight = paired / np.sqrt(field_level * (fresh + variance) + 2 * noise * noise_level)
    # Growth is put back, since a wrong flow would otherwise pass for growth for ever.
    return down * weight, across * weight, -(change + elapsed * beta) * weight


@pointwise
def _local_rate(growth: Any, v: Any, u: Any, down: Any, across: Any, factor: float) -> Any:
    return np.float64(factor) * (growth - v * down - u * across)


@pointwise
def _with_slope(
    rate: Any, v: Any, u: Any, level: Any, field: Any, down: float, across: float
) -> Any:
    return rate + (down * v * v + across * u * u) * level * field
