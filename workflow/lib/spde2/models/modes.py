"""The Fourier modes of a grid, and the spectra that models put on them."""

from dataclasses import dataclass, replace
from typing import Any

import autograd.numpy as anp
import numpy as np

from spde2.data.grid import FloatArray
from spde2.models.parameters import Value


@dataclass(frozen=True)
class Modes:
    """M modes in d dimensions. Wavenumbers are in radians per cell.

    At an even axis's highest wavenumber, +π and −π are one mode, so terms that are odd in ω
    average to zero there. That keeps a real field real and a mirrored cube's results mirrored.
    """

    odd: FloatArray  # (d, M): ω, but zero where it is ±π
    square: FloatArray  # (d, M): ω²
    weight: FloatArray  # (M,): the real numbers that a mode stands for
    kept: FloatArray  # (M,): 0 for a mode that truncation drops, else 1
    aspect: tuple[float, ...]  # mean cell size over each axis's own

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        spacing: tuple[float, ...],
        real: bool = True,
        highest: tuple[float, ...] | None = None,
    ) -> "Modes":
        """In the order of a flattened `rfftn` (`fftn` if not real); |ω| ≤ `highest` are kept."""
        counts = [np.rint(np.fft.fftfreq(n) * n) for n in shape]
        if real:
            counts[-1] = np.arange(shape[-1] // 2 + 1.0)
        index = np.array([axis.ravel() for axis in np.meshgrid(*counts, indexing="ij")])
        sizes = np.array(shape)[:, None]
        omega = 2 * np.pi * index / sizes
        odd = np.where(2 * np.abs(index) == sizes, 0.0, omega)
        weight = np.where(real & (odd[-1] == 0), 1.0, 2.0)
        limit = np.inf if highest is None else np.array(highest)[:, None] + 1e-9
        kept = np.all(np.abs(omega) <= limit, axis=0).astype(float)
        cells = np.abs(spacing)
        aspect = np.prod(cells) ** (1 / len(cells)) / cells
        return cls(odd, omega**2, weight, kept, tuple(aspect))

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def ndim(self) -> int:
        return len(self.odd)

    @property
    def radius(self) -> FloatArray:
        """|ω|"""
        return np.sqrt(self.square.sum(axis=0))

    @property
    def laplacian(self) -> FloatArray:
        """The symbol of −∇², in mean cells."""
        return np.square(self.aspect) @ self.square

    def take(self, index: Any, weight: FloatArray | None = None) -> "Modes":
        return replace(
            self,
            odd=self.odd[:, index],
            square=self.square[:, index],
            weight=self.weight[index] if weight is None else weight,
            kept=self.kept[index],
        )

    def thinned(self, count: int, order: Any = None) -> tuple[Any, "Modes"]:
        """About `count` modes whose weighted sums stand for sums over all, and their indices.

        The first half of them lead `order` (by default the longest waves); the others are
        evenly spread over the rest.
        """
        if len(self) <= count:
            return np.arange(len(self)), self
        order = np.argsort(self.radius, kind="stable") if order is None else order
        head = count // 2
        edges = np.linspace(head, len(self), count - head + 1).astype(int)
        index = np.concatenate([order[:head], order[(edges[:-1] + edges[1:]) // 2]])
        pooled = np.add.reduceat(self.weight[order], edges[:-1])
        return index, self.take(index, np.concatenate([self.weight[order[:head]], pooled]))

    def linear(self, vector: Value) -> Any:
        """vᵀω"""
        return sum(vector[i] * self.odd[i] for i in range(self.ndim))

    def half_quadratic(self, matrix: Value) -> Any:
        """½ωᵀAω"""
        total = sum(matrix[i][i] * (0.5 * self.square[i]) for i in range(self.ndim))
        for i in range(self.ndim):
            for j in range(i):
                total = total + matrix[i][j] * (self.odd[i] * self.odd[j])
        return total

    def spectrum(self, level: Value, shape: Value, smoothness: Value | None = None) -> Any:
        """σ² exp(−½ωᵀΦω), or the Matérn σ² (1 + ωᵀΦω/(2ν + d))^−(ν + d/2) that tends to it."""
        exponent = self.half_quadratic(shape)
        if smoothness is not None:
            power = smoothness + self.ndim / 2
            exponent = power * anp.log1p(exponent / power)
        # The floor keeps subnormal numbers, which are slow, out of the filter.
        return level * (anp.exp(-exponent) + 1e-60)
