"""The Fourier modes of a grid, and the spectra that models put on them."""

from dataclasses import dataclass, replace

import autograd.numpy as anp
import numpy as np

from spde2.data.grid import FloatArray
from spde2.models.parameters import Scales, Traced, Value, total
from spde2.numerics.arrays import Indices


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
    scales: Scales | None = None  # of a grid's cells and steps, in the cube's units

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        spacing: tuple[float, ...],
        real: bool = True,
        highest: tuple[float, ...] | None = None,
        step: float = 1.0,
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
        return cls(odd, omega**2, weight, kept, tuple(aspect), Scales(spacing, step))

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
        return np.einsum("i,im->m", np.square(self.aspect), self.square)

    def take(self, index: Indices | slice, weight: FloatArray | None = None) -> "Modes":
        return replace(
            self,
            odd=self.odd[:, index],
            square=self.square[:, index],
            weight=self.weight[index] if weight is None else weight,
            kept=self.kept[index],
        )

    def thinned(self, count: int, group: Indices) -> tuple[Indices, "Modes"]:
        """Some modes whose weighted sums stand for sums over all, and their indices.

        Modes come in numbered groups. The first `count`/2 groups are all taken, and as many
        again evenly from the rest.
        """
        weights = np.bincount(group, self.weight)
        factor = np.ones(len(weights))
        if len(weights) > count:
            edges = np.linspace(count // 2, len(weights), count - count // 2 + 1).astype(int)
            chosen = (edges[:-1] + edges[1:]) // 2
            factor[count // 2 :] = 0
            factor[chosen] = np.add.reduceat(weights, edges[:-1]) / weights[chosen]
        index = np.flatnonzero(factor[group])
        return index, self.take(index, self.weight[index] * factor[group[index]])

    @property
    def shells(self) -> Indices:
        """Groups of equal |ω|, longest waves first. Mirroring or transposing keeps them."""
        return np.unique(np.round(self.square.sum(axis=0), 10), return_inverse=True)[1]

    def linear(self, vector: Value) -> Traced:
        """vᵀω"""
        return total(vector[i] * self.odd[i] for i in range(self.ndim))

    def half_quadratic(self, matrix: Value) -> Traced:
        """½ωᵀAω"""
        return total(
            matrix[i][j] * (0.5 * self.square[i] if i == j else self.odd[i] * self.odd[j])
            for i in range(self.ndim)
            for j in range(i + 1)
        )

    def spectrum(self, level: Value, shape: Value, smoothness: Value | None = None) -> Traced:
        """σ² exp(−½ωᵀΦω), or the Matérn σ² (1 + ωᵀΦω/(2ν + d))^−(ν + d/2) that tends to it."""
        exponent = self.half_quadratic(shape)
        if smoothness is not None:
            power = smoothness + self.ndim / 2
            exponent = power * anp.log1p(exponent / power)
        # The floor keeps subnormal numbers, which are slow, out of the filter.
        return level * (anp.exp(-exponent) + 1e-60)
