"""What a model is: its parameters, how it is fitted and filtered, and what each mode does.

A `ModalModel` gives each Fourier mode a state of two complex numbers (α, β), of which α is
observed, and writes its step as the rows of a `numerics.algebra.System`. It is written with
`autograd.numpy`, so its gradients need no further code.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import autograd.numpy as anp
import numpy as np

from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.models import forcing, network
from spde2.models.modes import Modes
from spde2.models.operators.definition import Operator
from spde2.models.parameters import Parameter, Quantity, Scales, Traced, Values

CHOICES = {
    "scheme": ("exact", "euler"),
    "spectrum": ("gaussian", "matern"),
    "noise": ("uniform", "coloured", "adaptive"),
    "growth": ("random_walk", "ar1"),
    "viscoelastic": (True, False),
    "sources": (True, False),
    "medium": (True, False),
}
SHAPE_LIMITS = (1e-4, 1e5)
_IS_NOISE = (np.arange(12) >= 8).astype(float)[:, None]  # which rows of a system are those of Q


@dataclass(frozen=True)
class Options:
    """The choices that are made before fitting; see `spde2.fit`."""

    scheme: str = "exact"
    spectrum: str = "gaussian"
    noise: str = "uniform"
    growth: str = "random_walk"
    periodic: bool | tuple[str, ...] = True  # or the names of the axes that wrap, if only some do
    viscoelastic: bool = False
    modes: int | None = None
    sources: bool = False
    stations: bool = False  # whether the field is seen by a network, not on a grid
    medium: bool = False  # whether the speed has a map

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in allowed:
                listed = ", ".join(map(repr, allowed))
                raise Spde2Error(f"{name} is {getattr(self, name)!r}: choose from {listed}")
        if self.periodic not in (True, False) and not isinstance(self.periodic, tuple):
            raise Spde2Error(f"periodic is {self.periodic!r}: give True, False or names of axes")
        if self.modes is not None and not (isinstance(self.modes, int) and self.modes >= 0):
            raise Spde2Error(f"modes is {self.modes!r}: give the highest wavenumber to keep")

    def wraps(self, dims: tuple[str, ...]) -> tuple[bool, ...]:
        """For each of these axes, whether it is periodic."""
        if isinstance(self.periodic, tuple):
            return tuple(dim in self.periodic for dim in dims)
        return (bool(self.periodic),) * len(dims)


@dataclass(frozen=True)
class Survey:
    """What a first look at the data shows, in cells and steps: the source of starting values."""

    wavenumber: FloatArray  # the middles of rings of modes
    power: FloatArray  # each ring's variance, less the noise
    noise: float  # the variance of white observation noise
    drift: FloatArray  # (d,)
    scales: Scales | None = None  # of a grid's cells and steps, in the cube's units

    def forcing(self, needed: FloatArray, ndim: int) -> tuple[float, FloatArray]:
        """The σ² and Φ of the Gaussian spectrum nearest to `needed` on the rings with signal."""
        weight = self.power / (self.power + self.noise)
        slope, level = np.polyfit(-0.5 * self.wavenumber**2, np.log(needed), 1, w=weight)
        if slope < 0.3:
            slope, level = 0.3, np.average(np.log(needed), weights=weight**2)
        return float(np.exp(level)), slope * np.eye(ndim)


def system(modes: Modes, **entries: Traced) -> Traced:
    """A system from its entries `g11` … `q22`, each real or a pair (real, imaginary)."""
    zero = np.zeros(len(modes))
    rows = []
    for name in ("g11", "g12", "g21", "g22", "q11", "q12", "q22"):
        entry = entries.get(name, 0.0)
        parts = entry if isinstance(entry, tuple) else (entry, 0.0)
        rows += [zero + part for part in parts[: 1 if name in ("q11", "q22") else 2]]
    return anp.array(rows)


def first_row(step: Traced) -> tuple[forcing.Pair, forcing.Pair]:
    """G₁₁ and G₁₂ of a system, each as a pair (real, imaginary)."""
    return (step[0], step[1]), (step[2], step[3])


def scaled(step: Traced, transition: Traced = 1.0, noise: Traced = 1.0) -> Traced:
    """A system with each mode's G and Q multiplied by these factors."""
    return step * ((1 - _IS_NOISE) * transition + _IS_NOISE * noise)


@dataclass(frozen=True)
class Model(ABC):
    """What the rest of the library may know of a model. Lengths are in cells, times in steps."""

    options: Options
    ndim: int

    name: ClassVar[str]
    picture: ClassVar[str] = "the field and its rate"  # what it takes the field for, in a report
    fitted_by: ClassVar[str]  # a key of `fitting.procedure.FITTERS`
    filtered_by: ClassVar[str]  # a key of `filters.engines.ENGINES`
    mapped_by: ClassVar[str | None] = None  # the fitter with a medium; each class says so itself
    defaults: ClassVar[tuple[tuple[str, str], ...]] = ()  # options not left to the data
    tables: ClassVar[tuple[str, ...]] = ()  # what a stored fit must hold beside its parameters
    rate_name: ClassVar[str] = "rate of change"
    rate_is_whole: ClassVar[bool] = True  # or else it is only what sources add
    own_outputs: ClassVar[tuple[str, ...]] = ()
    moves: ClassVar[bool] = False  # whether it has a flow, and so takes winds
    takes_sources: ClassVar[bool] = False  # each class says so itself, since it needs a `response`
    takes_stations: ClassVar[bool] = False  # likewise, since it needs a `stationary` state
    takes_operator: ClassVar[bool] = False  # likewise: a user's own, in place of the paper's
    takes_covariates: ClassVar[bool] = True
    takes_noise_map: ClassVar[bool] = True  # a cube's `relative_noise`
    minds_kinks: ClassVar[bool] = False  # whether a fit's first search needs smooth padding
    solvable: ClassVar[bool] = True  # whether a whole record's exact posterior can be had

    def __init_subclass__(cls) -> None:
        cls.takes_sources = vars(cls).get("takes_sources", False)
        cls.takes_stations = vars(cls).get("takes_stations", False)
        cls.mapped_by = vars(cls).get("mapped_by")
        cls.takes_operator = vars(cls).get("takes_operator", False)

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """All of them, with these options."""

    @property
    def engine(self) -> str:
        """The key of `filters.engines.ENGINES`, with these options."""
        return self.filtered_by

    @property
    def own_operator(self) -> Operator | None:
        """The operator that stands in for the paper's, if one was given."""
        return None

    @property
    def assumed(self) -> tuple[str, ...]:
        """The parameters and derived quantities that a fit takes as constants, unless fixed."""
        return ()

    @property
    def extra_outputs(self) -> tuple[str, ...]:
        """The variables of a result beyond the field, its rate and their spreads."""
        return self.own_outputs + ("source", "source_sd") * self.options.sources

    @property
    def can_be_exact(self) -> bool:
        """Whether the modes are independent for as long as frames are complete."""
        return self.options.periodic is True and self.options.noise != "adaptive"

    @property
    def weighed_by(self) -> str | None:
        """The model that, fitted with sources, weighs those that this one detects."""
        return self.name if self.takes_sources else None

    def derived(self, params: Values) -> dict[str, Quantity]:
        """Quantities that people think in, each with its powers of length and of time."""
        return {}

    def derived_on(self, params: Values, shape: tuple[int, ...], scales: Scales) -> Values:
        """Those, without units, that depend on the grid too."""
        return {}


@dataclass(frozen=True)
class ModalModel(Model):
    """A model with a spatial operator λ(ω), a forcing κ(ω), and two states for each mode."""

    fitted_by = "likelihood"
    filtered_by = "modes"
    order: ClassVar[int]  # of the time derivative that the spatial operator drives

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        time = -self.order
        listed = [
            *self.own_parameters(),
            *self.operator_parameters(),
            Parameter("forcing_variance", field=2, time=2 * time + 1, density=True,
                      limits=(1e-16, 1e12)),
            Parameter("forcing_shape", "matrix", limits=SHAPE_LIMITS),
            Parameter("obs_variance", field=2, limits=(1e-10, 10.0)),
        ]  # fmt: skip
        if self.options.spectrum == "matern":
            listed.append(Parameter("smoothness", limits=(0.05, 50.0)))
        if self.options.noise == "coloured":
            listed.append(Parameter("coloured_variance", field=2, density=True))
            listed.append(Parameter("coloured_shape", "matrix", limits=SHAPE_LIMITS))
        if self.options.stations:
            listed += [*network.PARAMETERS, *[network.LOCAL_DAMPING] * (self.order == 2)]
        return (*listed, *(forcing.PARAMETERS if self.options.sources else ()))

    @property
    def continuous(self) -> bool:
        """Whether one long step equals many short ones."""
        return self.options.scheme == "exact" and not self.options.sources

    @property
    def settles(self) -> bool:
        """Whether it gives its `stationary` state, which a subclass's own `step` would not have."""
        return self.continuous and "stationary" in vars(type(self))

    def own_parameters(self) -> list[Parameter]:
        """The parameters beyond the spatial operator, the forcing and the observation noise."""
        return []

    def operator_parameters(self) -> list[Parameter]:
        """Those of `operator`."""
        return [
            Parameter("decay", time=-self.order),
            Parameter("diffusion", "matrix", time=-self.order),
            Parameter("advection", "vector", time=-self.order),
        ]

    def check(self, values: Values, modes: Modes, real: bool) -> None:
        """Refuse values that give no model on these modes. The paper's operator has none."""

    def check_start(self, fixed: Values, survey: Survey, modes: Modes, real: bool) -> None:
        """The same before a fit, which knows only the `fixed` values."""

    @abstractmethod
    def step(self, values: Values, modes: Modes, dt: float) -> Traced:
        """The system over a time `dt`."""

    @abstractmethod
    def prior(self, values: Values, modes: Modes, variance: FloatArray) -> Traced:
        """The system (G = 0) that draws the first state, given the variance of α."""

    @abstractmethod
    def guesses(self, survey: Survey) -> Iterator[list[Values]]:
        """Families of starting values. The best of each family is optimised."""

    def response(
        self, values: Values, modes: Modes, step: Traced, dt: float
    ) -> tuple[forcing.Pair, forcing.Pair]:
        """What a unit source adds to α and to β over `step`, if the model `takes_sources`."""
        raise NotImplementedError

    def stationary(self, values: Values, modes: Modes) -> Traced:
        """The system (G = 0) that draws the stationary state, if the model `settles`."""
        raise NotImplementedError

    def steady_advection(self, values: Values, free: Traced) -> Traced:
        """From any vector of about unit size to a μ with which the field is stationary."""
        return free

    def advance(self, values: Values, modes: Modes, dt: float) -> Traced:
        """The system over a time `dt`, with the sources if there are any."""
        step = self.step(values, modes, dt)
        if not self.options.sources:
            return step
        change = self.source_spectrum(values, modes) * (dt / values["source_time"])
        return forcing.fed(step, *self.response(values, modes, step, dt), change)

    def begin(self, values: Values, modes: Modes, variance: FloatArray | None) -> Traced:
        """The system that draws the first state: with this variance, or else the stationary one."""
        if variance is None:
            return self.stationary(values, modes)
        prior = self.prior(values, modes, variance)
        if not self.options.sources:
            return prior
        return forcing.drawn(prior, self.source_spectrum(values, modes))

    def starts(self, survey: Survey) -> Iterator[list[Values]]:
        """The families of `guesses`; with sources, once with faint ones and once with strong."""
        for family in self.guesses(survey):
            if not self.options.sources:
                yield family
                continue
            for share in (1e-3, 0.97):
                yield [self._with_sources(guess, survey, share) for guess in family]

    def _with_sources(self, guess: Values, survey: Survey, share: float) -> Values:
        """A source of  (a/γ)² Var α  holds a mode against its decay."""
        a = self.on_rings(guess, survey)
        holding = np.minimum(a / guess.get("damping", 1.0), 1.0) ** 2 + 1e-3
        level, shape = survey.forcing(share * holding * survey.power, self.ndim)
        rest = {"forcing_variance": (1 - share) * guess["forcing_variance"]}
        return guess | rest | {"source_variance": level, "source_shape": shape, "source_time": 300}

    def on_rings(self, values: Values, survey: Survey) -> FloatArray:
        """A guess's a = Re λ on the survey's rings."""
        return values["decay"] + values["diffusion"][0, 0] / 2 * survey.wavenumber**2

    def source_spectrum(self, values: Values, modes: Modes) -> Traced:
        """Each mode's variance κₛ of the source."""
        return modes.kept * modes.spectrum(values["source_variance"], values["source_shape"])

    def noise(self, values: Values, modes: Modes) -> Traced:
        """Each mode's observation variance."""
        white = values["obs_variance"] + np.zeros(len(modes))
        if self.options.noise != "coloured":
            return white
        return white + modes.spectrum(values["coloured_variance"], values["coloured_shape"])

    def operator(self, values: Values, modes: Modes) -> tuple[Traced, Traced]:
        """a and b of  λ = a + ib = η + ½ωᵀΣω + iμᵀω."""
        a = values["decay"] + modes.half_quadratic(values["diffusion"])
        return a, modes.linear(values["advection"])

    def forcing(self, values: Values, modes: Modes, name: str = "forcing") -> Traced:
        """Each mode's variance κ of the forcing, in a unit of time."""
        level, shape = values[f"{name}_variance"], values[f"{name}_shape"]
        return modes.kept * modes.spectrum(level, shape, values.get("smoothness"))

    def common_guess(self, survey: Survey) -> Values:
        """Starting values for what all models share but the operator and the forcing."""
        coloured = self.options.noise == "coloured"
        return {
            "obs_variance": survey.noise,
            "smoothness": 1.5,
            "coloured_variance": survey.noise * coloured,
            "coloured_shape": 2 * np.eye(self.ndim),
        }
