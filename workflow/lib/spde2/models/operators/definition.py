"""`Operator`: a spatial operator as its user writes it, and the checks of what was written."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spde2.data.grid import FloatArray
from spde2.errors import OperatorError
from spde2.models.parameters import Parameter, Quantity, Values
from spde2.support.words import short

Entries = Mapping[str, Mapping[str, Any]]
Symbol = NDArray[np.complex128]

# The model's own parameters, with any options, and what it derives.
TAKEN = frozenset(
    {"damping", "viscosity", "obs_variance", "smoothness", "mean", "damping_time", "stationary"}
    | {
        f"{part}_{what}"
        for part in ("forcing", "coloured", "source")
        for what in ("variance", "shape")
    }
    | {"source_time", "drift", "drift_east", "drift_north"}
)
_LIMITS = (1e-30, 1e30)  # wide, since a parameter may hold a unit of mass or charge too


@dataclass(frozen=True)
class Derived:
    """A quantity that follows from the parameters that its function `needs`."""

    value: Callable[..., float]
    needs: tuple[str, ...]
    length: float
    time: float


class Operator:
    """The operator A of  ẍ + γẋ + Ax = ε,  for `spde2.fit(cube, operator=…)`.

    Args:
        name: a word, which a stored fit keeps.
        parameters: a dict for each name. Its keys are all optional: the powers of `length` and of
            `time` in the parameter's unit, 0 by default; a `start` in the cube's units, or a list
            of them; `signed`, if it may be negative; and a `meaning`, for reports. The power of
            length may be the name of a parameter without units.
        symbol: λ = symbol(omega, **parameters), where A exp(iω·s) = λ exp(iω·s). `omega` is (d, M),
            in radians per unit of length, with a row for each of the cube's axes of space. The
            parameters are numbers in the cube's units. λ is (M,), real or complex, per time².
        derived: a dict for each name, with `length`, `time`, `meaning` and a `value`: a function of
            any of the parameters and `damping`, by name. One that gives NaN is not reported.
    """

    def __init__(
        self,
        name: str,
        parameters: Entries,
        symbol: Callable[..., ArrayLike],
        derived: Entries | None = None,
    ) -> None:
        if not (isinstance(name, str) and name.replace("-", "_").isidentifier()):
            raise OperatorError(f"an operator's name is {name!r}: give a word, such as 'plate'")
        self.name, self.symbol = name, symbol
        own = self._entries("parameters", parameters, ("start", "signed"))
        following = self._entries("derived", derived or {}, ("value",))
        for both in own.keys() & following.keys():
            raise self.fault(f"has {both} as a parameter and as a derived quantity: rename one")
        self.parameters = tuple(self._parameter(key, own) for key in own)
        self.starts = {key: self._starts(key, own[key]) for key in own if "start" in own[key]}
        self.derived = {key: self._derived(key, each) for key, each in following.items()}
        self.meanings = {key: str(e.get("meaning", "")) for key, e in (own | following).items()}
        if not callable(symbol):
            raise self.fault(f"has {symbol!r} for a symbol: give a function of omega")

    def __repr__(self) -> str:
        return f"<spde2.Operator: {self.name}({', '.join(p.name for p in self.parameters)})>"

    def __call__(self, omega: FloatArray, values: Values) -> Symbol:
        """λ at the wavenumbers `omega`, (d, M), for the parameters among `values`."""
        given = {p.name: np.float64(values[p.name]) for p in self.parameters}
        found, wanted = self._run("symbol", self.symbol, omega.copy(), **given), omega.shape[1:]
        if found.shape not in (wanted, (1, *wanted)):
            raise self.fault(
                f"has a symbol of shape {found.shape} for omega of shape {omega.shape}: return "
                "one value for each column, as (omega**2).sum(axis=0) does"
            )
        return found.reshape(wanted).astype(complex)

    def quantities(self, values: Values) -> dict[str, Quantity]:
        """The derived quantities that exist at these `values`."""
        found: dict[str, Quantity] = {}
        for name, each in self.derived.items():
            value = self._run(name, each.value, **{k: np.float64(values[k]) for k in each.needs})
            if value.ndim or value.dtype.kind == "c":
                raise self.fault(f"derives {short(value)} for {name}: return one real number")
            if np.isfinite(value):
                found[name] = (value.item(), each.length, each.time)
        return found

    def fault(self, text: str) -> OperatorError:
        """The error that says `text` of this operator."""
        return OperatorError(f"the operator {self.name} {text}")

    def _run(
        self, what: str, function: Callable[..., ArrayLike], /, *omega: FloatArray, **values: float
    ) -> NDArray[Any]:
        try:
            with np.errstate(all="ignore"):
                found = np.asarray(function(*omega, **values))
        except Exception as error:
            takes = ", ".join(["omega"] * len(omega) + list(values))
            raise self.fault(
                f"raised {type(error).__name__} in its {what} ({short(error, 200)}): correct that "
                f"function, which is given {takes}"
            ) from error
        if found.dtype.kind not in "biufc":
            raise self.fault(f"gives {short(found)} for its {what}: return numbers")
        return found

    def _entries(self, what: str, given: Entries, more: tuple[str, ...]) -> dict[str, Any]:
        keys, example = ("length", "time", *more, "meaning"), "{'length': 1, 'time': -1}"
        if not isinstance(given, Mapping):
            raise self.fault(f"has {given!r} for {what}: give a dict such as {{'c': {example}}}")
        for name, entry in given.items():
            if not (isinstance(name, str) and name.isidentifier()):
                raise self.fault(f"has the name {name!r} in {what}: give one that Python allows")
            if name in TAKEN:
                raise self.fault(f"has {name} in {what}, which is the model's own name: rename it")
            if not isinstance(entry, Mapping):
                raise self.fault(f"has {entry!r} for {name}: give a dict such as {example}")
            for key in entry.keys() - set(keys):
                raise self.fault(f"has the key {key!r} for {name}: choose from {', '.join(keys)}")
        return dict(given)

    def _power(self, name: str, entry: Mapping[str, Any], unit: str) -> float:
        power = entry.get(unit, 0)
        if not _is_number(power):
            raise self.fault(f"has {unit}={power!r} for {name}: give a power, such as 2 or -1")
        return int(power) if power == int(power) else float(power)

    def _parameter(self, name: str, own: Entries) -> Parameter:
        entry, exponent = own[name], None
        if isinstance(entry.get("length"), str):
            entry, exponent = {**entry, "length": 0}, entry["length"]
            if exponent not in own or own[exponent].get("length") or own[exponent].get("time"):
                raise self.fault(
                    f"has length={exponent!r} for {name}: give a power, or the name of a parameter "
                    "without units"
                )
        if entry.get("signed", False) not in (True, False):
            raise self.fault(f"has signed={entry['signed']!r} for {name}: give True or False")
        return Parameter(
            name,
            "signed" if entry.get("signed") else "positive",
            time=self._power(name, entry, "time"),
            length=self._power(name, entry, "length"),
            limits=_LIMITS,
            exponent=exponent,
        )

    def _starts(self, name: str, entry: Mapping[str, Any]) -> tuple[float, ...]:
        start = entry["start"]
        listed = np.ravel(start) if isinstance(start, np.ndarray) else start
        listed = list(listed) if isinstance(listed, list | tuple | np.ndarray) else [start]
        if not (listed and all(map(_is_number, listed))):
            raise self.fault(f"has start={start!r} for {name}: give a finite number, or a list")
        if min(listed) <= 0 and not entry.get("signed"):
            raise self.fault(f"has start={start!r} for {name}: start above 0, or set signed=True")
        return tuple(map(float, listed))

    def _derived(self, name: str, entry: Mapping[str, Any]) -> Derived:
        value, known = entry.get("value"), [*(p.name for p in self.parameters), "damping"]
        if not (callable(value) and set(inspect.signature(value).parameters) <= set(known)):
            raise self.fault(
                f"cannot derive {name}: give it a value, a function of some of {', '.join(known)}"
            )
        powers = (self._power(name, entry, unit) for unit in ("length", "time"))
        return Derived(value, tuple(inspect.signature(value).parameters), *powers)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
