"""The second-order model with another operator:  ẍ + γẋ + Ax = ε."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from spde2.data.grid import FloatArray
from spde2.errors import OperatorError
from spde2.models.base import Model, Survey
from spde2.models.modes import Modes
from spde2.models.operators import checks, symbol
from spde2.models.operators.definition import Operator
from spde2.models.parameters import Parameter, Quantity, Scales, Traced, Values, to_cells
from spde2.models.second_order import SecondOrder

_PACES = 2.0 ** np.arange(-5, 6)  # the factors by which a start is sped up
_FREQUENCY = 0.1  # radians a step: so the paces reach from 2,000 steps a period to 2
_MOST_STARTS = 16  # combinations of listed starts
_WANDERS = 1000  # steps for which a mode with nothing to hold it has wandered before the first


def with_operator(model: Model, operator: Operator | None) -> Model:
    """The model with this operator in place of its own, if one is given."""
    if operator is None:
        return model
    if not model.takes_operator:
        raise OperatorError(f"{model.name} takes no operator: leave it out, or use second_order")
    return WithOperator(model.options, model.ndim, operator)


@dataclass(frozen=True)
class WithOperator(SecondOrder):
    """All but λ(ω) is the paper's: the damping, the forcing, the noise and the sources."""

    spatial: Operator

    picture = "a field with inertia"
    takes_sources = minds_kinks = True

    @property
    def own_operator(self) -> Operator:
        return self.spatial

    def operator_parameters(self) -> list[Parameter]:
        return list(self.spatial.parameters)

    def operator(self, values: Values, modes: Modes) -> tuple[Traced, Traced]:
        rows = symbol.traced(
            self.spatial, modes, *(values[p.name] for p in self.spatial.parameters)
        )
        return rows[0], rows[1]

    def stationary(self, values: Values, modes: Modes) -> Traced:
        """Where λ = 0, α is a random walk, with the variance κt/γ² that  a = γ/2t  gives."""
        a, b = self.operator(values, modes)
        held = a + (a == 0) * self._damping(values, modes) / (2 * _WANDERS)
        return self._stationary(values, modes, held, b)

    def check(self, values: Values, modes: Modes, real: bool) -> None:
        checks.check(self.spatial, values, modes, real)

    def check_start(self, fixed: Values, survey: Survey, modes: Modes, real: bool) -> None:
        values = self._start(survey, next(self._given()), 1.0) | fixed
        self.check(values, modes, real)
        checks.warn_of_dimensions(self.spatial, values, modes)

    def guesses(self, survey: Survey) -> Iterator[list[Values]]:
        """The starts that are given, and those that dimensions give, each at many paces."""
        given = list(self._given())
        plain = [p.name for p in self.spatial.parameters if not (p.length or p.time or p.exponent)]
        unitless = [{name: each[name] for name in plain if name in each} for each in given]
        sluggish = (1.0,) if self.options.scheme == "euler" else (1.0, 5.0)
        for starts in [given] if unitless == given else [given, unitless]:
            distinct = {tuple(each.items()): each for each in starts}.values()
            paced = [self._start(survey, each, pace) for each in distinct for pace in _PACES]
            for dampings in ((0.01, 0.2), sluggish):
                yield [self._completed(survey, each, g) for each in paced for g in dampings]

    def _given(self) -> Iterator[Values]:
        starts = self.spatial.starts
        for each in islice(product(*starts.values()), _MOST_STARTS):
            yield dict(zip(starts, each, strict=True))

    def _start(self, survey: Survey, given: Values, pace: float) -> Values:
        """A parameter of length^l time^t that is not given starts at k^−l ν^−t; a signed one at 0.

        k is the record's typical wavenumber, and ν a frequency. Time then runs `pace` times faster.
        """
        assert survey.scales
        weight = survey.power / (survey.power + survey.noise) * (survey.wavenumber > 0)
        k = np.average(survey.wavenumber, weights=weight**2) if weight.any() else 1.0
        own = self.spatial.parameters
        unitless = {p.name: given.get(p.name, float(p.kind != "signed")) for p in own}
        natural = {
            p.name: (p.kind != "signed") * p.factor(Scales((1 / k,), 1 / _FREQUENCY), unitless)
            for p in own
        }
        values = natural | {
            name: value
            for name, value in to_cells(own, unitless, survey.scales).items()
            if name in given
        }
        return {p.name: float(values[p.name]) * pace**-p.time for p in own}

    def _completed(self, survey: Survey, start: Values, gamma: float) -> Values:
        """With the forcing  κ = 2γa Var α  that keeps up the record's spectrum."""
        level, shape = survey.forcing(
            2 * gamma * self.on_rings(start, survey) * survey.power, self.ndim
        )
        rest: Values = {"damping": gamma, "viscosity": 0.1 * gamma}
        rest |= {"forcing_variance": level, "forcing_shape": shape}
        return self.common_guess(survey) | start | rest

    def on_rings(self, values: Values, survey: Survey) -> FloatArray:
        """The mean along the axes. A ring with no pull to speak of takes the weakest there is."""
        assert survey.scales
        omega = np.kron(np.eye(self.ndim), survey.wavenumber).astype(float)
        a = symbol.in_cells(self.spatial, omega, values, survey.scales).real
        a = a.reshape(self.ndim, -1).mean(axis=0)
        usable = np.isfinite(a) & (a > 0)
        return np.clip(np.where(usable, a, a[usable].min(initial=1.0)), 1e-30, 1e30)

    def derived(self, params: Values) -> dict[str, Quantity]:
        found = self.spatial.quantities(params)
        return found | (
            {"damping_time": (1 / params["damping"], 0, 1)} if params["damping"] else {}
        )

    def derived_on(self, params: Values, shape: tuple[int, ...], scales: Scales) -> Values:
        """aγ² > b² for each mode of the grid but the field's mean, which may wander."""
        modes = Modes.of(shape, scales.spacing, real=False, step=scales.step)
        values = to_cells(self.parameters, params, scales)
        (a, b), gamma = self.operator(values, modes), self._damping(values, modes)
        return {"stationary": bool(np.all((a * gamma**2 > b**2)[1:]))}
