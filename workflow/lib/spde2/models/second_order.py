"""The paper's model:  ẍ + γẋ + (η − ½∇·Σ∇ + μ·∇)x = ε."""

from collections.abc import Iterator
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np

from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.models.base import ModalModel, Survey, first_row, scaled, system
from spde2.models.forcing import Pair, over_operator
from spde2.models.modes import Modes
from spde2.models.oscillator import exact_step
from spde2.models.parameters import Parameter, Quantity, Traced, Values

DAMPING = Parameter("damping", time=-1, limits=(1e-8, 50.0))
VISCOSITY = Parameter("viscosity", time=-1, length=2, limits=(1e-10, 1e3))


@dataclass(frozen=True)
class SecondOrder(ModalModel):
    """dα = β dt,  dβ = (−λα − γβ) dt + √κ dW:  α is the field and β its rate of change."""

    name = "second_order"
    picture = "a field with inertia, which can swing, travel as waves, spread and drift"
    order = 2
    takes_sources = takes_stations = takes_operator = True
    mapped_by = "prediction_error"

    def __post_init__(self) -> None:
        plain = {"scheme": "exact", "noise": "uniform", "modes": None, "sources": False}
        for name, value in plain.items():
            if self.options.medium and (given := getattr(self.options, name)) != value:
                raise Spde2Error(f"a medium is not offered with {name}={given!r}: leave one out")

    @property
    def engine(self) -> str:
        return "medium" if self.options.medium else self.filtered_by

    @property
    def can_be_exact(self) -> bool:
        return super().can_be_exact and not self.options.medium

    def own_parameters(self) -> list[Parameter]:
        return [DAMPING, VISCOSITY] if self.options.viscoelastic else [DAMPING]

    def step(self, values: Values, modes: Modes, dt: float) -> Traced:
        a, b = self.operator(values, modes)
        kappa = self.forcing(values, modes)
        gamma = self._damping(values, modes)
        if self.options.scheme == "exact":
            return scaled(exact_step(a, b, gamma, dt), noise=kappa)
        m1 = dt**3 / 3
        m2 = dt - gamma * dt**2 + gamma**2 * dt**3 / 3
        return system(
            modes,
            g11=1.0,
            g12=dt,
            g21=(-a * dt, -b * dt),
            g22=1 - gamma * dt,
            q11=kappa * m1,
            q12=kappa * anp.sqrt(m1 * m2),
            q22=kappa * m2,
        )

    def response(self, values: Values, modes: Modes, step: Traced, dt: float) -> tuple[Pair, Pair]:
        """∫₀^δ exp(At) e₁ dt = (G₁₂ + γ (1 − G₁₁)/λ,  G₁₁ − 1)"""
        if self.options.scheme == "euler":
            return (dt, 0.0), (0.0, 0.0)
        gamma, (a, b) = self._damping(values, modes), self.operator(values, modes)
        g11, g12 = first_row(step)
        lost = (gamma * (1 - g11[0]), -gamma * g11[1])
        real, imaginary = over_operator(lost, a, b, dt * dt, dt - g12[0])
        return (g12[0] + real, g12[1] + imaginary), (g11[0] - 1, g11[1])

    @staticmethod
    def _damping(values: Values, modes: Modes) -> Traced:
        return values["damping"] + values.get("viscosity", 0.0) * modes.laplacian

    def prior(self, values: Values, modes: Modes, variance: FloatArray) -> Traced:
        # In the stationary state Var β = a Var α.
        return system(modes, q11=variance, q22=variance * self.operator(values, modes)[0])

    def stationary(self, values: Values, modes: Modes) -> Traced:
        return self._stationary(values, modes, *self.operator(values, modes))

    def _stationary(self, values: Values, modes: Modes, a: Traced, b: Traced) -> Traced:
        """Var α = κγ / 2(aγ² − b²),  Var β = a Var α  and  E[α β̄] = i (b/γ) Var α.

        A mode whose drift is too fast to be stationary starts a hundred times as wide as without.
        """
        gamma, most = self._damping(values, modes), anp.sqrt(0.99 * a)
        turning = anp.maximum(anp.minimum(b / gamma, most), -most)
        variance = self.forcing(values, modes) / (2 * gamma * (a - turning**2))
        return system(modes, q11=variance, q12=(0.0, variance * turning), q22=variance * a)

    def steady_advection(self, values: Values, free: Traced) -> Traced:
        """aγ² > b² for every ω where  2μᵀΣ⁻¹μ < γ²:  the drift is slower than the waves."""
        root = anp.linalg.cholesky(anp.array(values["diffusion"]) / 2 + 1e-12 * np.eye(self.ndim))
        return values["damping"] * anp.dot(root, free) * (0.98 / anp.sqrt(1 + anp.sum(free**2)))

    def guesses(self, survey: Survey) -> Iterator[list[Values]]:
        speeds = np.geomspace(0.01, 2.0, 9)
        yield [self._guess(survey, g, c**2, 0.0) for g in (0.01, 0.2) for c in speeds]
        spreads = np.geomspace(0.003, 3.0, 5)
        sluggish = (1.0,) if self.options.scheme == "euler" else (1.0, 5.0)
        # Stationarity needs a > b²/γ², hence the drift's square.
        least = survey.drift @ survey.drift
        yield [self._guess(survey, g, least + g * d, 1.0) for g in sluggish for d in spreads]

    def _guess(self, survey: Survey, gamma: float, stiffness: float, drifting: float) -> Values:
        decay = 0.02 * stiffness
        a = decay + stiffness * survey.wavenumber**2
        level, shape = survey.forcing(2 * gamma * a * survey.power, self.ndim)
        return self.common_guess(survey) | {
            "damping": gamma,
            "viscosity": 0.1 * gamma,
            "decay": decay,
            "diffusion": 2 * stiffness * np.eye(self.ndim),
            "advection": drifting * gamma * survey.drift,
            "forcing_variance": level,
            "forcing_shape": shape,
        }

    def derived(self, params: Values) -> dict[str, Quantity]:
        gamma, diffusion = params["damping"], np.array(params["diffusion"])
        found: dict[str, Quantity] = {
            "wave_speed": (np.sqrt(np.trace(diffusion) / (2 * self.ndim)), 1, -1),
            "stationary": (False, 0, 0),
        }
        if gamma > 0:
            drift = np.array(params["advection"]) / gamma
            # a > b²/γ² for every ω
            margin = np.linalg.eigvalsh(diffusion / 2 - np.outer(drift, drift))[0]
            found["stationary"] = (bool(params["decay"] > 0 and margin >= 0), 0, 0)
            found["drift"] = (drift, 1, -1)
            found["damping_time"] = (1 / gamma, 0, 1)
        return found
