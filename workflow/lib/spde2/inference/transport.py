"""The filter of the transport model: both states ride a flow, which is given or estimated."""

from typing import Any

import numpy as np

from spde2.data.grid import FloatArray
from spde2.inference import algebra, flow, margin, warp
from spde2.inference.adaptive import AdaptiveFilter
from spde2.inference.blur import SPLINE, TRIANGLE, blur
from spde2.inference.pixels import Arrays
from spde2.inference.spectral import START, Spectral
from spde2.inference.wind import Wind

_SETTLED = 0.2  # cells: a frame is filtered again while it moves the flow by more than this
_RUN_MEMORY = 0.7
_CHANCE = 0.3  # the correlation of successive corrections that chance may show
_MOST_GAIN = 0.7
_MOST_PASSES = 8
_LONGEST_PAIR = 4.5  # steps between two frames that the flow is still read from


class TransportFilter(AdaptiveFilter):
    """β is growth along the flow. The flow is in cells per step, along the cube's two axes."""

    def __init__(self, spectral: Spectral, wind: Wind) -> None:
        super().__init__(spectral)
        self.wind = wind
        self._spline = warp.spline_factor(spectral.modes) * spectral.modes.kept
        self.flow = np.zeros((2, *self.basis.shape), self.dtype)
        self.normal = np.zeros((5, *self.basis.window), self.dtype)
        # The last correction, and fading sums of its product with the one before and its square.
        self.run = np.zeros((3, *self.basis.shape), self.dtype)

    def state(self) -> Arrays:
        return super().state() | {"flow": self.flow, "normal": self.normal, "run": self.run}

    def restore(self, state: Arrays) -> None:
        super().restore(state)
        self.flow, self.normal, self.run = state["flow"], state["normal"], state["run"]

    def step(
        self, frame: Any, time: float, dt: float, relative: Any, likelihood: bool = False
    ) -> Arrays:
        if self.wind.given:
            self.flow = margin.extend(self.wind.at(time), self.basis).astype(self.dtype)
            return super().step(frame, time, dt, relative, likelihood)
        before, elapsed = self.state(), self.lead + dt
        # The innovation is that of the first pass, whose flow has not seen this frame.
        first = result = super().step(frame, time, dt, relative, likelihood)
        if elapsed > _LONGEST_PAIR or not np.any(first.get("paired")):
            return first
        for _ in range(_MOST_PASSES):
            moved = self._read_flow(result, elapsed, before["normal"])
            if moved * elapsed < _SETTLED:
                break
            self.restore(before | {"flow": self.flow, "normal": self.normal})
            result = super().step(frame, time, dt, relative)
        return first | {"prediction": result["prediction"]}

    def update(self, frame: Any, relative: Any, likelihood: bool = False) -> Arrays:
        """Also takes corrections that keep their sign, frame after frame, for growth.

        The fitted frames may have had no source, and then the model's own gain would leave a
        new one unmarked. If the model is right, corrections are white and this adds little.
        """
        predicted, elapsed = self.mean[0], self.lead
        result = super().update(frame, relative, likelihood)
        if np.any(result.get("paired")):
            correction = blur((self.mean[0] - predicted) * result["paired"], 1, TRIANGLE, self.wrap)
            sums = _RUN_MEMORY * self.run[1:] + correction * np.array([self.run[0], correction])
            self.run = np.array([correction, *sums])
            agreeing, total = blur(sums, 1, SPLINE, self.wrap, 2)
            gain = np.clip(1.5 * (agreeing / (total + 1e-20) - _CHANCE), 0, _MOST_GAIN)
            self.mean[1] += gain * correction / max(elapsed, 1.0)
        return result

    def _read_flow(self, result: Arrays, elapsed: float, earlier: Any) -> float:
        """Update the flow from the frame just filtered. Returns how far that moved it."""
        inside, values = self.basis.inside, self.spectral.values
        predicted = result["prediction"]["predicted_mean"]
        # Growth is put back, since a wrong flow would otherwise pass for growth for ever.
        grown = elapsed * predicted[1]
        slope = flow.gradient(self.mean[0] + predicted[0] - grown)[inside] * (elapsed / 2)
        field, noise = self.variances()
        spread = np.sqrt(
            self.levels[1] * float(self.spectral.system(1.0)[8] @ self.spectral.share)
            + field
            + 2 * noise
        )
        used, weight = self.flow[inside], (result["paired"] / spread)[inside]
        new = flow.evidence((result["change"] + grown)[inside], slope, weight, used, self.wrap)
        self.normal = earlier * float(np.exp(-elapsed / values["flow_memory"])) + new
        found = flow.solve(self.normal, used, values["flow_length"], self.wrap)
        self.flow = margin.extend(found, self.basis)
        shown = new[0] + new[2]
        moved = (shown * ((found - used) ** 2).sum(axis=0)).sum() / (shown.sum() + 1e-30)
        return float(np.sqrt(moved))

    def predict(self, dt: float) -> None:
        if dt == START:
            self.normal = np.zeros_like(self.normal)
        super().predict(dt)

    def _move(self, system: FloatArray, dt: float) -> None:
        spectra = self.basis.forward(self.mean)
        algebra.move(system, spectra, self._spline)
        shift = warp.displacement(self.flow, dt)
        self.mean = warp.cubic(self.basis.inverse(spectra), shift)
        margin.absorb(self.mean, self.basis)
        self.variance = warp.linear(self.variance[None], shift)[0]
        if self.lead < _LONGEST_PAIR and self.following:
            sharp = self.basis.convolve(self.trail[:1], self._spline)
            self.trail = np.concatenate(
                [warp.cubic(sharp, shift), warp.linear(self.trail[1:], shift)]
            )

    def carried_back(self, fields: Any, record: Arrays) -> Any:
        shift = warp.displacement(record["predicted_flow"], -float(record["dt"]))
        if fields.ndim == 2:
            return warp.linear(fields[None], shift)[0]
        return warp.cubic(self.basis.convolve(fields, self._spline), shift)

    def prediction(self) -> Arrays:
        return super().prediction() | {"predicted_flow": self.flow}

    def output(self, name: str) -> Any:
        inside, scales = self.basis.inside, self.spectral.scales
        if name.startswith("velocity"):
            return self.wind.component(name[-1], self.flow[inside])
        if name == "growth":
            return super().output("rate")
        if name == "rate":
            passing = (self.flow * flow.gradient(self.mean[0])).sum(axis=0)
            return np.float64(scales.field / scales.step) * (self.mean[1] - passing)[inside]
        return super().output(name)

    def spread(self, name: str) -> Any:
        variance = super().spread(name)
        if name != "rate_sd":
            return variance
        # ∂x/∂t = β − v·∇x is also unsure of the slope. The flow's own error is left out.
        share, p11 = self.spectral.share, self.cov[0]
        steepness = self.spectral.modes.square @ (p11 * share) / max(float(p11 @ share), 1e-30)
        along = float(steepness[0]) * self.flow[0] ** 2 + float(steepness[1]) * self.flow[1] ** 2
        return variance + along * self.variances()[0]
