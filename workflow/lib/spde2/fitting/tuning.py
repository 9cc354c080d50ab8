"""Fitting the transport model, by its forecasts within the fitted frames.

Its likelihood is only approximate, and one step ahead it cannot judge what matters most: how
smooth the flow is and how long growth lasts. So a first pass sets the level of the noise, and a
coordinate search then lowers the error of forecasts from one to twelve frames ahead.
"""

from dataclasses import dataclass

import numpy as np

from spde2.data.grid import FloatArray
from spde2.fitting import hindcast
from spde2.fitting.estimate import Estimate, Estimator
from spde2.models.fitted import Climate
from spde2.models.parameters import Values
from spde2.models.transport import FLOW_PARAMETERS
from spde2.motion.wind import GIVEN

_SETTLED = 0.02  # converged when the last sweep gained less
_SWEEPS = 3
# Standard errors, over pieces of the window, by which a move must help. Thirty frames hold few
# independent long forecasts, and a search that took every gain would fit their accidents.
_SURE = 2.0


@dataclass(frozen=True)
class _Knob:
    """A parameter in cells and steps: where its search starts, its steps and its range."""

    start: float
    factor: float
    low: float
    high: float
    gain: float = 0.001  # the least fall in the log error that a move must bring


# The two variances are relative: jitter to the noise, and the forcing of growth to jitter. The
# forcing has a floor so that growth is there to mark a source that the fitted frames lacked.
# Decay and diffusion must earn more than the rest, since they put a restoring force into growth.
_KNOBS = {
    "flow_length": _Knob(4.0, 2.0, 1.0, 16.0),
    "flow_memory": _Knob(4.0, 2.5, 0.6, 70.0),
    "mixing": _Knob(0.003, 3.0, 1e-4, 1.0),
    "jitter_variance": _Knob(1.0, 4.0, 1e-3, 1e3),
    "jitter_shape": _Knob(2.0, 4.0, 0.1, 130.0),
    "forcing_variance": _Knob(0.4, 4.0, 0.1, 500.0),
    "forcing_shape": _Knob(12.0, 3.0, 1.0, 110.0),
    "viscosity": _Knob(0.3, 4.0, 0.004, 1.2),
    "damping": _Knob(0.03, 3.0, 0.003, 0.9),
    "diffusion": _Knob(1e-4, 30.0, 1e-4, 3.0, 0.01),
    "decay": _Knob(1e-5, 30.0, 1e-5, 0.3, 0.01),
    "smoothness": _Knob(1.0, 4.0, 0.25, 16.0),
}


def estimate(estimator: Estimator) -> Estimate:
    """`max_iterations` counts sweeps over the parameters."""
    problem, training = estimator.problem, estimator.training
    free = {p.name for p in problem.coding.free}
    found, climate = estimator.first_look()
    search = _Search(estimator, climate, found.noise)
    if not free:
        return Estimate(problem.fixed, {}, climate, True, {"iterations": 0})
    if all(name in training.cube.coords for name in GIVEN):
        free -= set(FLOW_PARAMETERS)
    search.level()
    names, sweeps, gain = [name for name in _KNOBS if name in free], 0, np.inf
    lowest = search.score()
    while names and gain >= _SETTLED and sweeps < (estimator.max_iterations or _SWEEPS):
        for name in names:
            search.along(name)
        gain, lowest = lowest - search.score(), search.score()
        sweeps += 1
    search.level_noise()
    info = {"iterations": sweeps, "objective": "forecast error"}
    converged = bool(np.isfinite(lowest) and (not names or gain < _SETTLED))
    return Estimate(search.values(search.knobs), {}, climate, converged, info)


class _Search:
    def __init__(self, estimator: Estimator, climate: Climate, noise: float) -> None:
        self._estimator, self._climate = estimator, climate
        self._noise = estimator.problem.fixed.get("obs_variance", noise)
        self._jitter = self._noise
        self.knobs = {name: knob.start for name, knob in _KNOBS.items()}
        self._scores: dict[tuple[float, ...], FloatArray] = {}
        self._direction = dict.fromkeys(_KNOBS, -1)

    def values(self, knobs: dict[str, float]) -> Values:
        values: Values = dict(knobs)
        for name in ("jitter_shape", "forcing_shape", "diffusion"):
            values[name] = knobs[name] * np.eye(2)
        # The level goes with the shape, so that a change of shape keeps a pixel's variance.
        jitter = self._jitter * knobs["jitter_variance"]
        values["jitter_variance"] = jitter * (1 + 1.5 * np.pi * knobs["jitter_shape"])
        values["forcing_variance"] = 10 * jitter * knobs["forcing_variance"]
        values |= {
            "obs_variance": self._noise,
            "coloured_variance": 0.0,
            "coloured_shape": np.eye(2),
        }
        return values | self._estimator.problem.fixed

    def level(self) -> None:
        """Scale noise and jitter to what the adaptive filter finds in the typical pixel."""
        for _ in range(2):
            fitted = self._estimator.fitted(self.values(self.knobs), self._climate)
            noise, field = hindcast.typical_levels(fitted, self._estimator.training)
            self._jitter *= field
            self._noise = self._estimator.problem.fixed.get("obs_variance", self._noise * noise)

    def level_noise(self) -> None:
        """Once more, now that the field's part is known. The filter's gains hardly depend on it."""
        fitted = self._estimator.fitted(self.values(self.knobs), self._climate)
        self._noise *= hindcast.typical_levels(fitted, self._estimator.training)[0]

    def score(self) -> float:
        return float(self._pieces(self.knobs).mean())

    def _pieces(self, knobs: dict[str, float]) -> FloatArray:
        key = tuple(np.round(np.log(list(knobs.values())), 6))
        if key not in self._scores:
            fitted = self._estimator.fitted(self.values(knobs), self._climate)
            self._scores[key] = hindcast.scores(fitted, self._estimator.training)
        return self._scores[key]

    def along(self, name: str) -> None:
        """Step one parameter for as long as that helps, first the way that it last went."""
        knob, start = _KNOBS[name], self.knobs[name]
        for direction in (self._direction[name], -self._direction[name]):
            change = 0.0
            while (
                0.99 * knob.low
                < (value := self.knobs[name] * knob.factor**direction)
                < 1.01 * knob.high
            ):
                trial = self.knobs | {name: value}
                changes = self._pieces(trial) - self._pieces(self.knobs)
                change, doubt = changes.mean(), changes.std() / np.sqrt(len(changes))
                if not change < -max(knob.gain, _SURE * doubt):
                    break
                self.knobs, self._direction[name] = trial, direction
            if self.knobs[name] != start or change < 0:
                return
