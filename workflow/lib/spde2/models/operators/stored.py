"""What a stored fit says of its operator: a name and numbers, by which to know it again."""

from typing import Any

import numpy as np

from spde2.errors import OperatorError
from spde2.models.operators.built_in import BUILT_IN, is_built_in
from spde2.models.operators.definition import Operator
from spde2.models.parameters import Values
from spde2.support.words import short

_PROBES = np.array([[0.1, -0.7, 2.3], [0.2, 1.1, -0.5], [-0.3, 0.4, 1.7]])  # radians per cell


def record(operator: Operator, params: Values, spacing: tuple[float, ...]) -> dict[str, Any]:
    """A user's own also leaves its dimensions, and its symbol at three wavenumbers."""
    if is_built_in(operator):
        return {"name": operator.name, "built_in": True}
    omega = _PROBES[: len(spacing)] / np.array(spacing)[:, None]
    values = {p.name: params[p.name] for p in operator.parameters}
    return {
        "name": operator.name,
        "built_in": False,
        "dimensions": _dimensions(operator),
        "sample": {"omega": omega.tolist(), "at": values, "symbol": _rows(operator, omega, values)},
    }


def matched(stored: dict[str, Any] | None, given: Operator | None, source: str) -> Operator | None:
    """The operator of a stored fit: a built-in one, or else `given` if it is the same."""
    if not stored:
        if given:
            raise OperatorError(f"{source} was fitted without an operator: leave out `operator`")
        return None
    name = short(stored["name"])
    if stored["built_in"]:
        if given and not (is_built_in(given) and given.name == name):
            raise OperatorError(
                f"{source} was fitted with the built-in operator {name}, not the {given.name} "
                "that was given: leave out `operator`"
            )
        return BUILT_IN[name]
    fitted_with = f"{source} was fitted with a user's own operator, {name}"
    if given is None:
        raise OperatorError(f"{fitted_with}, whose code is not stored: give it again as `operator`")
    sample = stored["sample"]
    if is_built_in(given):
        cause = f"the built-in {given.name} was given"
    elif given.name != stored["name"]:
        cause = f"{given.name} was given"
    elif _dimensions(given) != stored["dimensions"]:
        cause = "the one given has other parameters or dimensions"
    else:
        then = np.array(sample["symbol"], float)
        now = _rows(given, np.array(sample["omega"], float), sample["at"])
        if np.all(np.abs(now - then) <= 1e-6 * np.hypot(*then)):
            return given
        cause = "the one given has another symbol"
    raise OperatorError(f"{fitted_with}, and {cause}: give the same `operator`, or fit again")


def _dimensions(operator: Operator) -> dict[str, dict[str, float | str]]:
    return {p.name: {"length": p.exponent or p.length, "time": p.time} for p in operator.parameters}


def _rows(operator: Operator, omega: np.ndarray, values: Values) -> list[list[float]]:
    symbol = np.nan_to_num(operator(omega, values))
    return [symbol.real.tolist(), symbol.imag.tolist()]
