"""What a user asks of a fit, and the model that this names."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spde2.errors import Spde2Error
from spde2.fitting import edges
from spde2.models.base import Model, Options
from spde2.models.operators.definition import Operator
from spde2.models.operators.model import with_operator
from spde2.models.parameters import Values
from spde2.models.registry import MODELS, model_class

PIXEL_LIMIT = 1 << 19  # values that a fit looks at, unless its frames are complete and periodic


@dataclass(frozen=True)
class Request:
    """The arguments of `spde2.fit`, and how much work the fit may do."""

    name: str  # of the model
    choices: dict[str, Any]  # `Options`, where None leaves the choice to the model or the data
    fixed: Values = field(default_factory=dict)
    optimizer: str = "lbfgs"
    max_iterations: int | None = None
    bounds: object = None
    most: int = PIXEL_LIMIT
    quick: bool = False  # whether the fit is only to rank its model, or to be improved on
    operator: Operator | None = None  # in place of the paper's

    def __post_init__(self) -> None:
        if self.optimizer not in ("lbfgs", "adam"):
            raise Spde2Error(f"optimizer is {self.optimizer!r}: choose from 'lbfgs', 'adam'")
        count = self.max_iterations
        if count is not None and not (isinstance(count, int) and count > 0):
            raise Spde2Error(f"max_iterations is {count!r}: give a whole number above zero")

    @property
    def given(self) -> dict[str, Any]:
        """The options that are not left to the data."""
        chosen = {key: value for key, value in self.choices.items() if value is not None}
        # An operator is tried for its parameters, and learned noise has no exact likelihood.
        exact = {"noise": "uniform"} if self.operator else {}
        return dict(model_class(self.name).defaults) | exact | chosen

    def model(self, dims: tuple[str, ...]) -> Model:
        """The model over these axes of space, with the options that are given."""
        given = self.given
        if "periodic" in given:
            given["periodic"] = edges.named(given["periodic"], dims)
        model = model_class(self.name)(Options(**given), len(dims))
        if model.options.sources and not model.takes_sources:
            able = ", ".join(other for other in MODELS if model_class(other).takes_sources)
            raise Spde2Error(f"{self.name} takes no sources: leave them out, or choose from {able}")
        if model.options.medium and (self.operator or model.options.stations):
            what = "another operator" if self.operator else "stations"
            raise Spde2Error(f"a medium is not offered with {what}: leave it out")
        if model.options.medium and not model.mapped_by:
            able = ", ".join(other for other in MODELS if model_class(other).mapped_by)
            raise Spde2Error(f"{self.name} has no wave speed to map: choose from {able}")
        return with_operator(model, self.operator)

    def held(self, model: Model, real: bool) -> tuple[Values, Any]:
        """The fixed parameters, checked, and the fixed mean or None."""
        fixed, known = self.fixed, {p.name: p for p in model.parameters}
        for key in fixed.keys() - known.keys() - {"mean"}:
            raise Spde2Error(
                f"{model.name} has no parameter {key!r} with these options: "
                f"choose from {', '.join([*known, 'mean'])}"
            )
        held = {key: known[key].checked(fixed[key], model.ndim) for key in known if key in fixed}
        for key in ("obs_variance", "smoothness", "flow_length", "flow_memory", "source_time"):
            if held.get(key) == 0:
                raise Spde2Error(f"{key} is 0: give a number above zero, however small")
        for key in held:
            if (exponent := known[key].exponent) and exponent not in held:
                raise Spde2Error(
                    f"{key} is fixed, and its unit depends on {exponent}: fix that too"
                )
        if "mean" not in fixed:
            return held, None
        try:
            mean = float(fixed["mean"]) if real else complex(*np.atleast_1d(fixed["mean"]))
        except (TypeError, ValueError):
            mean = np.nan
        if not np.isfinite(mean):
            raise Spde2Error(f"mean is {fixed['mean']!r}: give one number")
        return held, mean
