"""The advection-diffusion models:  ẋ + (η − ½∇·Σ∇ + μ·∇)x = ε,  alone or with a growth term."""

from collections.abc import Iterator

import autograd.numpy as anp
import numpy as np

from spde2.data.grid import FloatArray
from spde2.models.base import SHAPE_LIMITS, ModalModel, Survey, first_row, system
from spde2.models.forcing import Pair, over_operator
from spde2.models.modes import Modes
from spde2.models.parameters import Parameter, Quantity, Traced, Values


def _accumulated(rate: Traced, dt: float) -> Traced:
    """∫₀^δ exp(−2 rate s) ds, also where the rate is zero."""
    rate = rate + 1e-30
    return -anp.expm1(-2 * rate * dt) / (2 * rate)


class FirstOrder(ModalModel):
    """dα = −λα dt + √κ dW.  Its paths have no derivative, so β is the expected one, −λα."""

    name = "first_order"
    picture = "a field that drifts, spreads and fades, with no memory of its own rate"
    order = 1
    takes_sources = takes_stations = True
    rate_name = "expected rate of change"

    def step(self, values: Values, modes: Modes, dt: float) -> Traced:
        a, b = self.operator(values, modes)
        (re, im), q = self._field_step(values, modes, dt)
        tied = (b * im - a * re, -a * im - b * re)
        return system(modes, g11=(re, im), g21=tied, **self._tied_noise(a, b, q))

    def response(self, values: Values, modes: Modes, step: Traced, dt: float) -> tuple[Pair, Pair]:
        """((1 − G₁₁)/λ,  G₁₁ − 1), in either scheme."""
        real, imaginary = first_row(step)[0]
        field = over_operator((1 - real, -imaginary), *self.operator(values, modes), dt, dt)
        return field, (real - 1, imaginary)

    def prior(self, values: Values, modes: Modes, variance: FloatArray) -> Traced:
        return system(modes, **self._tied_noise(*self.operator(values, modes), variance))

    def stationary(self, values: Values, modes: Modes) -> Traced:
        """Var α = κ / 2a"""
        variance = self.forcing(values, modes) / (2 * self.operator(values, modes)[0])
        return self.prior(values, modes, variance)

    def guesses(self, survey: Survey) -> Iterator[list[Values]]:
        spreads = np.geomspace(0.001, 3.0, 6)
        yield [self._guess(survey, d, eta) for d in spreads for eta in (0.003, 0.1)]

    def derived(self, params: Values) -> dict[str, Quantity]:
        return {
            "drift": (np.array(params["advection"]), 1, -1),
            "diffusivity": (np.trace(params["diffusion"]) / (2 * self.ndim), 2, -1),
            "stationary": (params["decay"] > 0 and params.get("growth_decay", 1) > 0, 0, 0),
        }

    def _field_step(
        self, values: Values, modes: Modes, dt: float
    ) -> tuple[tuple[Traced, Traced], Traced]:
        a, b = self.operator(values, modes)
        kappa = self.forcing(values, modes)
        if self.options.scheme == "euler":
            return (1 - a * dt, -b * dt), kappa * dt
        size = anp.exp(-a * dt) + 1e-60
        return (size * anp.cos(b * dt), -size * anp.sin(b * dt)), kappa * _accumulated(a, dt)

    @staticmethod
    def _tied_noise(a: Traced, b: Traced, q: Traced) -> dict[str, Traced]:
        return {"q11": q, "q12": (-a * q, b * q), "q22": (a * a + b * b) * q}

    def _guess(self, survey: Survey, diffusivity: float, decay: float) -> Values:
        a = decay + diffusivity * survey.wavenumber**2
        level, shape = survey.forcing(2 * a * survey.power, self.ndim)
        return self.common_guess(survey) | {
            "decay": decay,
            "diffusion": 2 * diffusivity * np.eye(self.ndim),
            "advection": survey.drift,
            "forcing_variance": level,
            "forcing_shape": shape,
        }


class Conventional(FirstOrder):
    """Liu et al. (2022): the transition is [[G, I], [0, I]], and β is growth or decay.

    β is held per unit of time, so a step δ adds δβ to the field. With `growth="ar1"` it decays.
    """

    name = "conventional"
    picture = "a field that drifts and spreads, with slowly changing sources and sinks"
    rate_is_whole = False
    rate_name = "growth-decay"

    @property
    def continuous(self) -> bool:
        return False

    @property
    def weighed_by(self) -> str:
        return "transport" if self.ndim == 2 else "first_order"

    def own_parameters(self) -> list[Parameter]:
        own = [
            Parameter("growth_variance", field=2, time=-3, density=True, limits=(1e-16, 1e12)),
            Parameter("growth_shape", "matrix", limits=SHAPE_LIMITS),
        ]
        if self.options.growth == "ar1":
            own.append(Parameter("growth_decay", time=-1, limits=(1e-8, 20.0)))
        return own

    def step(self, values: Values, modes: Modes, dt: float) -> Traced:
        g11, q11 = self._field_step(values, modes, dt)
        fading = values.get("growth_decay", 0.0)
        q22 = self.forcing(values, modes, "growth") * _accumulated(fading, dt)
        return system(modes, g11=g11, g12=dt, g22=anp.exp(-fading * dt), q11=q11, q22=q22)

    def prior(self, values: Values, modes: Modes, variance: FloatArray) -> Traced:
        # Room for a standing source that holds the field against λ, and for a tenth a step more.
        a, b = self.operator(values, modes)
        holding = a * a + b * b
        return system(modes, q11=variance, q22=variance * (holding / (1 + holding) + 0.01))

    def guesses(self, survey: Survey) -> Iterator[list[Values]]:
        (plain,) = super().guesses(survey)
        for share in (1e-3, 0.3):
            yield [
                guess
                | {
                    "forcing_variance": (1 - 3 * share) * guess["forcing_variance"],
                    "growth_variance": share * guess["forcing_variance"],
                    "growth_shape": guess["forcing_shape"],
                    "growth_decay": 0.1,
                }
                for guess in plain
            ]

    def derived(self, params: Values) -> dict[str, Quantity]:
        return super().derived({"growth_decay": 0.0} | params)
