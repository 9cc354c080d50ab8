"""The filter of the transport model: both states ride a flow, which is given or estimated."""

from typing import Any

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.adaptive import AdaptiveFilter
from spde2.filters.pixels import Arrays
from spde2.models.spectral import START, Spectral
from spde2.motion import flow, warp
from spde2.motion.wind import Wind
from spde2.numerics import algebra, margin
from spde2.numerics.blur import SPLINE, TRIANGLE, blur
from spde2.numerics.pointwise import pointwise

_SETTLED = 0.2  # cells: a frame is filtered again while it moves the flow by more than this
_MOST_PASSES = 8
_LONGEST_PAIR = 4.5  # steps between two frames that the flow is still read from
_RUN_MEMORY = 0.7
_CHANCE = 0.3  # the correlation of successive corrections that chance may show
_MOST_GAIN = 0.7


class TransportFilter(AdaptiveFilter):
    """β is growth along the flow. The flow is in cells per step, along the cube's two axes."""

    ESTIMATES = (*AdaptiveFilter.ESTIMATES, "flow")
    MEMORIES = (*AdaptiveFilter.MEMORIES, "normal", "run")

    def __init__(self, spectral: Spectral, wind: Wind) -> None:
        super().__init__(spectral)
        self.wind, self._reader = wind, flow.FlowReader(self.basis.window, self.wrap)
        self._spline = (
            warp.spline_factor(np.sqrt(spectral.modes.square)) * spectral.modes.kept
        ).astype(self.dtype)
        self.flow = np.zeros((2, *self.basis.shape), self.dtype)
        self.normal = np.zeros((5, *self._reader.shape))
        # The last correction, and fading sums of its product with the one before and its square.
        self.run: Any = (np.zeros(self.basis.shape, self.dtype),) * 3

    def step(
        self, frame: Any, time: float, dt: float, relative: Any, likelihood: bool = False
    ) -> Arrays:
        if self.wind.given:
            self.flow = margin.extend(self.wind.at(time).astype(self.dtype), self.basis)
            return super().step(frame, time, dt, relative, likelihood)
        before, elapsed = self.state(), self.lead + float(dt)
        result = super().step(frame, time, dt, relative, likelihood)
        if elapsed > _LONGEST_PAIR or not np.any(result.get("paired")):
            return result
        # The innovation is that of the first pass, whose flow has not seen this frame.
        first = {name: result[name] for name in ("innovation", "innovation_sd", "loglik")}
        for _ in range(_MOST_PASSES):
            if self._read_flow(result, elapsed, before["normal"]) * elapsed < _SETTLED:
                break
            self.restore(before | {"flow": self.flow, "normal": self.normal})
            del result
            result = super().step(frame, time, dt, relative)
        return result | first

    def update(self, frame: Any, relative: Any, likelihood: bool = False) -> Arrays:
        """Also takes corrections that keep their sign, frame after frame, for growth.

        The fitted frames may have had no source, and then the model's own gain would leave a
        new one unmarked. If the model is right, corrections are white and this adds little.
        """
        predicted, elapsed = self.mean[0], self.lead
        result = super().update(frame, relative, likelihood)
        if np.any(result.get("paired")):
            moved = _masked_difference(self.mean[0], predicted, result["paired"])
            correction = blur(moved, 1, TRIANGLE, wrap=True)
            self.run = (correction, *_lengthened(correction, *self.run))
            sums = (blur(total, 1, SPLINE, wrap=True) for total in self.run[1:])
            _add_growth(self.mean[1], correction, *sums, max(elapsed, 1.0))
        return result

    def _read_flow(self, result: Arrays, elapsed: float, earlier: Any) -> float:
        """Update the flow from the frame just filtered. Returns how far that moved it."""
        spectral, reader, inside = self.spectral, self._reader, self.basis.inside
        alpha, beta = result["prediction"]["predicted_mean"]
        slope = flow.gradient(_halfway(self.mean[0], alpha, beta, elapsed))
        fresh = spectral.total(spectral.system(1.0)[8])
        arrays = (*slope, result["change"], beta, result["paired"], self.variance, *self.levels[:2])
        terms = _flow_terms(*(array[inside] for array in arrays), fresh, self.white, elapsed)
        used = reader.sampled(self.flow)
        new = reader.evidence(terms, int(np.count_nonzero(result["paired"])), used)
        self.normal = earlier * np.exp(-elapsed / spectral.values["flow_memory"]) + new
        found = reader.solve(self.normal, used, spectral.values["flow_length"])
        self.flow = margin.extend(reader.spread(found, self.dtype), self.basis)
        shown = new[0] + new[2]
        moved = (shown * ((found - used) ** 2).sum(axis=0)).sum() / (shown.sum() + 1e-30)
        return float(np.sqrt(moved))

    def predict(self, dt: float) -> None:
        if dt == START:
            self.normal = np.zeros_like(self.normal)
        super().predict(dt)

    def _move(self, system: FloatArray, dt: float) -> None:
        spectra = [self.basis.forward(field) for field in self.mean]
        algebra.move(system, spectra, self._spline)
        splines, plain = [self.basis.inverse(spectrum) for spectrum in spectra], [self.variance]
        if self.following:
            splines.append(self.basis.convolve(self.trail[0], self._spline))
            plain.append(self.trail[1])
        carried = warp.carry(self.flow, dt, splines, plain)
        self.mean, self.variance = carried[:2], carried[len(splines)]
        if self.following:
            self.trail = carried[2], carried[4]

    def _retained(self) -> Any:
        return _interpolated_variance(*self.flow, self.lead)

    def carried_back(self, fields: Any, kept: Any, record: Arrays) -> tuple[Any, Any]:
        splines = list(self.basis.convolve(fields, self._spline))
        *moved, kept = warp.carry(record["predicted_flow"], -float(record["dt"]), splines, [kept])
        return np.array(moved), kept

    def prediction(self) -> Arrays:
        return super().prediction() | {"predicted_flow": self.flow}

    def output(self, name: str) -> Any:
        inside, scales = self.basis.inside, self.spectral.scales
        if name.startswith("velocity"):
            return self.wind.component(name[-1], self.flow[inside])
        if name == "rate":
            arrays = (self.mean[1], *self.flow, *flow.gradient(self.mean[0]))
            return _local_rate(*(array[inside] for array in arrays), scales.field / scales.step)
        return super().output("rate" if name == "growth" else name)

    def spread(self, name: str) -> Any:
        variance = super().spread(name)
        if name != "rate_sd":
            return variance
        # ∂x/∂t = β − v·∇x is also unsure of the slope. The flow's own error is left out.
        total, p11, inside = self.spectral.total, self.cov[0], self.basis.inside
        steepness = [
            total(p11 * row) / max(total(p11), 1e-30) for row in self.spectral.modes.square
        ]
        arrays = (*self.flow, self.levels[1], self.variance)
        return _with_slope(variance, *(array[inside] for array in arrays), *steepness)


@pointwise
def _masked_difference(after: Any, before: Any, mask: Any) -> Any:
    return (after - before) * mask


@pointwise
def _interpolated_variance(v: Any, u: Any, dt: float) -> Any:
    """Of unit white noise after a cubic spline's shift: about ¾ on each axis at half a cell."""
    down, across = (shift - np.floor(shift) for shift in (dt * v, dt * u))
    return (1 - down * (1 - down)) * (1 - across * (1 - across))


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
