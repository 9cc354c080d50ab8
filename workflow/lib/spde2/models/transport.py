"""The second-order model in a frame that moves with a smooth flow v(s, t).

    Dα = β dt + mixing ∇²α dt + jitter,    Dβ = (−λα − γβ) dt + mixing ∇²β dt + forcing

where D follows the flow, so β is growth apart from movement. The flow takes the place of μ. The
jitter is change too quick and small for the flow or for β, which would otherwise blur into both.
Damping is always viscoelastic here: broad growth outlives fine growth.
With sources, Dα gains s, and both states fade at the rate `loss`, which balances it.
This class is the step in the moving frame; `filters.advection` does the moving.
"""

from dataclasses import dataclass

import autograd.numpy as anp

from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.models.base import SHAPE_LIMITS, scaled, system
from spde2.models.forcing import Pair
from spde2.models.modes import Modes
from spde2.models.parameters import Parameter, Quantity, Traced, Values
from spde2.models.second_order import DAMPING, VISCOSITY, SecondOrder

FLOW_PARAMETERS = ("flow_length", "flow_memory")
# `standing`, from 0 to 1, is how far the flow and the forecasts allow for a pattern that stays put.
_WITH_SOURCES = (Parameter("loss", time=-1), Parameter("standing"))
_ASSUMED = (
    *(*FLOW_PARAMETERS, "damping", "growth_time", "viscosity", "diffusion", "decay"),
    *("smoothness", "forcing_shape", "coloured_variance", "coloured_shape"),
)


@dataclass(frozen=True)
class Transport(SecondOrder):
    name = "transport"
    picture = "a field carried along by a flow, growing or fading as it goes"
    fitted_by = "moments"
    filtered_by = "flow"
    defaults = (("spectrum", "matern"), ("noise", "adaptive"))
    moves = takes_sources = True
    solvable = False
    own_outputs = ("growth", "velocity_x", "velocity_y", "velocity_x_sd", "velocity_y_sd")

    def __post_init__(self) -> None:
        if self.ndim != 2:
            raise Spde2Error(
                f"transport needs two axes of space, not {self.ndim}: use second_order"
            )

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(p for p in super().parameters if p.name != "advection")

    @property
    def assumed(self) -> tuple[str, ...]:
        return (*_ASSUMED, *(() if self.options.sources else ("mixing",)))

    @property
    def continuous(self) -> bool:
        return False

    @property
    def can_be_exact(self) -> bool:
        return False

    def own_parameters(self) -> list[Parameter]:
        return [
            DAMPING,
            VISCOSITY,
            Parameter("mixing", time=-1, length=2, limits=(1e-8, 10.0)),
            Parameter("jitter_variance", field=2, time=-1, density=True),
            Parameter("jitter_shape", "matrix", limits=SHAPE_LIMITS),
            Parameter("flow_length", length=1, limits=(1.0, 18.0)),
            Parameter("flow_memory", time=1, limits=(0.5, 100.0)),
            *(_WITH_SOURCES if self.options.sources else ()),
        ]

    def operator(self, values: Values, modes: Modes) -> tuple[Traced, Traced]:
        return super().operator(values | {"advection": [0.0, 0.0]}, modes)

    def step(self, values: Values, modes: Modes, dt: float) -> Traced:
        mixed = anp.exp(-self._fading(values, modes, dt))
        jitter = system(modes, q11=self.forcing(values, modes, "jitter") * dt)
        return scaled(super().step(values, modes, dt), transition=mixed) + jitter

    def response(self, values: Values, modes: Modes, step: Traced, dt: float) -> tuple[Pair, Pair]:
        fading = self._fading(values, modes, dt) + 1e-30
        return (-dt * anp.expm1(-fading) / fading, 0.0), (0.0, 0.0)

    @staticmethod
    def _fading(values: Values, modes: Modes, dt: float) -> Traced:
        rate = values["mixing"] * modes.laplacian + values.get("loss", 0.0)
        return anp.minimum(rate * dt, 100.0)

    def prior(self, values: Values, modes: Modes, variance: FloatArray) -> Traced:
        # Growth as the forcing keeps it up, over its own life or thirty steps.
        growth = self.forcing(values, modes) / (2 * values["damping"] + 1 / 30)
        return system(modes, q11=variance, q22=growth)

    def derived(self, params: Values) -> dict[str, Quantity]:
        return {"growth_time": (1 / params["damping"], 0, 1)} if params["damping"] else {}
