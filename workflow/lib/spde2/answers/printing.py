"""A fit's numbers as people read them: each entry with its standard error, in plain units."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spde2.models.fitted import Fitted
from spde2.models.parameters import Parameter, Scales
from spde2.support.words import DURATIONS, amount, short, with_error

Conversions = dict[str, tuple[Any, str]]  # for each name, a factor and the unit that it gives


class Entry(NamedTuple):
    name: str
    label: str  # with the axes of a vector's or a matrix's entry
    text: str  # the value, its standard error if it has one, and its unit


def described(fitted: Fitted) -> str:
    """What `repr(fit)` shows."""
    values = fitted.reported(fitted.params | fitted.derived)
    rows = [(each.label, each.text) for each in entries(values, fitted, conversions(fitted))]
    for name, effect in fitted.effects.items():
        rows.append(
            (short(name), amount(with_error(effect.coefficient, effect.stderr), effect.units))
        )
    width = max(len(label) for label, _ in rows) + 2
    operator = fitted.model.own_operator
    name = fitted.model.name + (f" with the operator {operator.name}" if operator else "")
    lines = [f"<spde2.Fit: {name}, {fitted.info.get('message', 'given')}>"]
    lines += [f"  {label:<{width}}{text}" for label, text in rows]
    if caveat := fitted.info.get("wave_speed_doubt"):
        lines.append(f"  {caveat['reason']}")
    return "\n".join(lines)


def conversions(fitted: Fitted, kilometres: Sequence[float] | None = None) -> Conversions:
    """To hours or days, where frames are minutes or days apart; and to `kilometres`, if given.

    Those are the length of one unit of each axis.
    """
    seconds, time = 1.0, fitted.time_unit
    if time == "s" and fitted.scales.step >= 0.99 * DURATIONS["minutes"]:
        time = "days" if fitted.scales.step >= 0.99 * DURATIONS["days"] else "hours"
        seconds = DURATIONS[time]
    derived = (
        Parameter(name, "vector", time=times, length=lengths - 1)
        if np.ndim(value)
        else Parameter(name, time=times, length=lengths)
        for name, (value, lengths, times) in fitted.model.derived(fitted.params).items()
        if lengths or times
    )
    ndim = len(fitted.dims)
    scales = Scales(tuple(np.ones(ndim) if kilometres is None else kilometres), 1 / seconds, 1.0)
    length = fitted.length_unit if kilometres is None else "km"
    return {
        p.name: (p.factor(scales), p.unit(fitted.units.get("mean", "1"), time, length, ndim))
        for p in (*fitted.model.parameters, *derived)
        if not p.exponent  # whose standard error in other units would need a covariance
    }


def entries(values: Mapping[str, Any], fitted: Fitted, units: Conversions) -> Iterator[Entry]:
    for name, value in values.items():
        factor, unit = units.get(name, (1, fitted.units.get(name, "")))
        if name == "mean" and np.ndim(value):  # of a complex field
            value = f"{complex(*value):.4g}"
        value = np.asarray(np.multiply(value, factor) if name in units else value)
        errors = np.array(fitted.stderr.get(name), dtype=float) * np.abs(factor)
        errors = np.broadcast_to(errors, value.shape)
        for index in np.ndindex(value.shape):
            if list(index) != sorted(index):  # the matrices are symmetric
                continue
            axes, number = ", ".join(short(fitted.dims[i], 20) for i in index), value[index].item()
            if isinstance(number, bool):
                number = "yes" if number else "no"
            elif errors[index] > 0:
                number = with_error(number, errors[index])
            yield Entry(name, f"{name} ({axes})" if axes else name, amount(number, unit, 4))
