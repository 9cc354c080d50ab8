"""Parameters: their shapes, their physical dimensions, and their unconstrained form.

Users see parameters in the cube's units. Models compute in cells and time steps.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, Literal

import autograd.numpy as anp
import numpy as np
from numpy.typing import NDArray

from spde2.data.grid import FloatArray
from spde2.data.units import unit_product
from spde2.errors import Spde2Error
from spde2.numerics.arrays import Mask

# A number, or a vector or matrix as nested lists; while fitting, traced for differentiation.
Value = Any
# An array over modes, which autograd may have wrapped to differentiate it. It has no static type.
Traced = Any
Values = dict[str, Value]
# A derived value, with its powers of length and of time.
Quantity = tuple[Value, float, float]


@dataclass(frozen=True)
class Scales:
    """The size, in the cube's units, of a cell, a time step and the field."""

    spacing: tuple[float, ...]
    step: float
    field: float = 1.0

    @property
    def volume(self) -> float:
        return float(np.abs(np.prod(self.spacing)))

    @property
    def length(self) -> float:
        return float(self.volume ** (1 / len(self.spacing)))


@dataclass(frozen=True)
class Parameter:
    """One named parameter, of dimension field^`field` · time^`time` · length^`length`.

    Each index of a vector or matrix carries one more length, that of its own axis. A `density`
    is a spectral density, and carries a volume. `limits` bound a positive number, or a matrix's
    diagonal, while it is fitted: in cells and steps, for a field of unit variance. `exponent` names
    a parameter without units whose value is a further power of length.
    """

    name: str
    kind: Literal["positive", "signed", "vector", "matrix"] = "positive"
    field: int = 0
    time: float = 0
    length: float = 0
    density: bool = False
    limits: tuple[float, float] = (1e-12, 1e6)
    exponent: str | None = None

    @property
    def rank(self) -> int:
        """The number of its indices."""
        return {"vector": 1, "matrix": 2}.get(self.kind, 0)

    def factor(self, scales: Scales, values: Values | None = None) -> FloatArray:
        """The value in the cube's units is this times the value in cells and steps."""
        length = self.length + ((values or {})[self.exponent] if self.exponent else 0)
        factor = scales.field**self.field * scales.step**self.time * scales.length**length
        factor *= scales.volume if self.density else 1.0
        spacing = np.array(scales.spacing)
        return np.asarray(factor * (1.0, spacing, np.outer(spacing, spacing))[self.rank])

    def unit(self, field: str, time: str, length: str, ndim: int) -> str:
        lengths = self.length + self.rank + ndim * self.density
        if self.exponent:
            length, lengths = f"{length}^{self.exponent}", 1
        return unit_product((field, self.field), (length, lengths), (time, self.time))

    def checked(self, value: Any, ndim: int) -> Value:
        """A user's value as plain numbers. A single number fills a vector or a diagonal."""
        wanted = {
            "positive": "one number, zero or more",
            "signed": "one number",
            "vector": f"{ndim} numbers",
            "matrix": f"a symmetric positive semi-definite {ndim}×{ndim} matrix",
        }[self.kind]
        refusal = Spde2Error(f"{self.name} is {value!r}: give {wanted}")
        try:
            array = np.array(value, dtype=float)
        except (TypeError, ValueError):
            raise refusal from None
        if self.rank and array.ndim == 0:
            array = np.full(ndim, array)
        if self.kind == "matrix" and array.ndim == 1:
            array = np.diag(array)
        if array.shape != (ndim,) * self.rank or not np.isfinite(array).all():
            raise refusal
        if self.kind == "positive" and array < 0:
            raise refusal
        if self.kind == "matrix":
            slack = 1e-9 * np.abs(array).max()
            if np.abs(array - array.T).max() > slack or np.linalg.eigvalsh(array)[0] < -slack:
                raise refusal
        return array.tolist()


def to_cells(parameters: Sequence[Parameter], values: Values, scales: Scales) -> Values:
    """From the cube's units to cells and steps."""
    known = (p for p in parameters if p.name in values)
    return {p.name: (np.array(values[p.name]) / p.factor(scales, values)).tolist() for p in known}


def from_cells(parameters: Sequence[Parameter], values: Values, scales: Scales) -> Values:
    """From cells and steps to the cube's units."""
    known = (p for p in parameters if p.name in values)
    return {p.name: (np.array(values[p.name]) * p.factor(scales, values)).tolist() for p in known}


@dataclass(frozen=True)
class Coding:
    """Free parameters as one unconstrained vector θ.

    Positive numbers and diagonals are logarithms. A matrix's other entries are those of a unit
    lower triangle whose normalised rows factor its correlation. Vectors and signed numbers are
    sinh(θ)/100: linear near zero, and logarithmic like the rest where damping and drift grow
    together.
    """

    free: tuple[Parameter, ...]
    ndim: int

    def encode(self, values: Values) -> FloatArray:
        parts = []
        for p in self.free:
            value = np.array(values[p.name], dtype=float)
            if p.kind in ("signed", "vector"):
                parts.append(np.arcsinh(100 * value.ravel()))
            elif p.kind == "positive":
                parts.append(np.log(np.clip([value], *p.limits)))
            else:
                diagonal = np.clip(np.diag(value), *p.limits)
                root = np.linalg.cholesky(value + np.diag(diagonal * (1 + 1e-9) - np.diag(value)))
                below = (root / np.diag(root)[:, None])[np.tril_indices(self.ndim, -1)]
                parts.append(np.concatenate([np.log(diagonal), np.arcsinh(below)]))
        return np.concatenate(parts) if parts else np.zeros(0)

    def decode(self, theta: Traced) -> Values:
        """The inverse of `encode`. Entries of θ may be arrays, one value for each mode."""
        entries = (theta[i] for i in range(len(theta)))
        values: Values = {}
        for p in self.free:
            if p.kind == "positive":
                values[p.name] = anp.exp(next(entries))
            elif p.kind == "signed":
                values[p.name] = anp.sinh(next(entries)) / 100
            elif p.kind == "vector":
                values[p.name] = [anp.sinh(next(entries)) / 100 for _ in range(self.ndim)]
            else:
                values[p.name] = self._matrix(entries)
        return values

    def bounds(self) -> FloatArray:
        """(2, len(θ)): lowest and highest."""
        rows: list[Any] = []
        for p in self.free:
            if p.kind in ("signed", "vector"):
                rows += [(-16.0, 16.0)] * self.ndim**p.rank
            elif p.kind == "positive":
                rows.append(np.log(p.limits))
            else:
                pairs = self.ndim * (self.ndim - 1) // 2
                rows += [np.log(p.limits)] * self.ndim + [(-5.0, 5.0)] * pairs
        return np.array(rows, dtype=float).reshape(-1, 2).T

    @property
    def logarithms(self) -> Mask:
        """Which entries of θ are logarithms. The others change sign with an axis."""
        pairs = self.ndim * (self.ndim - 1) // 2
        kinds = {
            "positive": [1],
            "signed": [0],
            "vector": [0] * self.ndim,
            "matrix": [1] * self.ndim + [0] * pairs,
        }
        return np.array([entry for p in self.free for entry in kinds[p.kind]], bool)

    @property
    def owners(self) -> NDArray[np.str_]:
        """The name of the parameter that each entry of θ belongs to."""
        sizes = (1, self.ndim, self.ndim * (self.ndim + 1) // 2)
        return np.repeat([p.name for p in self.free], [sizes[p.rank] for p in self.free])

    def _matrix(self, entries: Iterator[Traced]) -> Value:
        sizes = [anp.exp(0.5 * next(entries)) for _ in range(self.ndim)]
        root = []
        for i, size in enumerate(sizes):
            row = [anp.sinh(next(entries)) for _ in range(i)]
            scale = size / anp.sqrt(1 + total(entry * entry for entry in row)) if row else size
            root.append([entry * scale for entry in row] + [scale])
        matrix: list[list[Traced]] = [[None] * self.ndim for _ in root]
        for i, (u, size) in enumerate(zip(root, sizes, strict=True)):
            matrix[i][i] = size * size
            for j, v in enumerate(root[:i]):
                matrix[i][j] = matrix[j][i] = total(a * b for a, b in zip(u, v, strict=False))
        return matrix


def total(terms: Iterable[Traced]) -> Traced:
    """A sum without `sum`'s leading zero: each traced operation costs time in a fit."""
    return reduce(add, terms)
