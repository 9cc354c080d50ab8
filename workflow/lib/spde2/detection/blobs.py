"""What a source looks like in space: a Gaussian, less most of the mean of its surroundings.

A model's errors are mostly broader than a source is, and taking off the surroundings removes them
at a cost of 5% of the match in white noise. Every blob has unit length, so its match with white
noise of unit variance has unit variance.
"""

import itertools
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from spde2.data.grid import FloatArray
from spde2.detection.separable import Factors, apply
from spde2.detection.tuning import TUNING

_SIZES = (1, 2, 4, 8, 16)
_ROOM = 10  # a blob needs this many of its sizes along the grid
_REACH = 2.5  # standard deviations, at which a Gaussian is cut off
_NEAR = 2  # sizes, beyond which blobs hardly overlap

Terms = list[tuple[float, Factors]]  # a weighted sum of separable functions


def sizes_for(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Standard deviations of the Gaussians, in pixels, that suit a grid."""
    return tuple(size for size in _SIZES if size == 1 or size * _ROOM <= max(shape))


def count(shape: tuple[int, ...], size: int) -> int:
    """How many blobs of one size a grid has."""
    return int(np.prod([len(_centres(length, size)) for length in shape]))


def centres_per_degree(ndim: int) -> float:
    """About how many neighbouring blobs add one degree of freedom to a variance."""
    return 2.2**ndim


def height(size: float, ndim: int) -> float:
    """The peak of the Gaussian whose match with a blob of its own size is 1."""
    return float((np.sqrt(np.pi) * size) ** (-ndim / 2))


def crosstalk(distance: FloatArray, size: FloatArray, source: FloatArray, ndim: int) -> FloatArray:
    """The most that a blob of `size` reads off a Gaussian of height 1 and size `source`.

    The source may be half as wide again as it seems, since sizes go in steps of two.
    """
    total = np.zeros(())
    for weight, width in ((1.0, size), ((1 - TUNING.surround_left), TUNING.surround_width * size)):
        joint = width**2 + (1.5 * source) ** 2
        overlap = (2 * (1.5 * source) ** 2 / joint) ** (ndim / 2)
        total = total + weight * np.minimum(overlap, 1) * np.exp(-0.5 * distance**2 / joint)
    return total


class Blobs:
    """The blobs of one size, one size apart and cut off at the grid's edges."""

    def __init__(self, shape: tuple[int, ...], size: int) -> None:
        self.size = size
        self.centres = [_centres(length, size) for length in shape]
        self.shape = tuple(len(axis) for axis in self.centres)
        self._terms = _terms(self.centres, shape, size)
        (_, core), (_, surround) = self._terms
        self._squares = [
            (1.0, _products(core, core)),
            (-2 * (1 - TUNING.surround_left), _products(core, surround)),
            ((1 - TUNING.surround_left) ** 2, _products(surround, surround)),
        ]
        self._energy = _apply(self._squares, np.ones(shape, np.float32))
        self._scale = self._energy**-0.5
        middle = [len(axis) // 2 for axis in self.centres]
        one = sum(
            weight * reduce(np.multiply.outer, _rows(factors, middle))
            for weight, factors in self._terms
        )
        # The largest match of a blob in mid-grid with values between 0 and 1.
        self.positive_sum = float(np.maximum(one, 0).sum() / np.sqrt(np.sum(one**2)))

    def match(self, frame: np.ndarray) -> np.ndarray:
        """Each blob's inner product with a single-precision frame, flattened."""
        return _apply(self._terms, frame) * self._scale

    def cover(self, used: np.ndarray) -> np.ndarray:
        """The share of each blob's squared length on the pixels where `used` is 1."""
        return _apply(self._squares, used) / self._energy

    def pixel(self, centre: np.ndarray) -> np.ndarray:
        """Where centres, by flat index, lie on the cube's grid, as (centre, axis)."""
        index = np.unravel_index(centre, self.shape)
        return np.stack([axis[i] for axis, i in zip(self.centres, index, strict=True)], axis=-1)


def overlaps(shape: tuple[int, ...], size: int) -> np.ndarray:
    """Correlations among a blob in mid-grid, which comes first, and its neighbours of any size."""
    related = [other for other in sizes_for(shape) if other in (size // 2, 2 * size)]
    shape = tuple(min(length, 16 * size) for length in shape)
    middle = [axis[len(axis) // 2] for axis in (_centres(length, size) for length in shape)]
    families = []
    for other in (size, *related):
        near = []
        for length, at in zip(shape, middle, strict=True):
            axis = _centres(length, other)
            axis = axis[np.argsort(np.abs(axis - at), kind="stable")]
            near.append(axis[np.abs(axis - at) <= _NEAR * size])
        families.append(_terms(near, shape, other))
    inner = np.block([[_inner(a, b) for b in families] for a in families])
    lengths = np.sqrt(np.diag(inner))
    return inner / np.outer(lengths, lengths)


def _inner(a: Terms, b: Terms) -> np.ndarray:
    """The inner product of each blob of one family with each of another."""
    total: Any = 0.0
    for (u, first), (v, second) in itertools.product(a, b):
        axes = [(x.astype(float) @ y.T).toarray() for x, y in zip(first, second, strict=True)]
        total = total + u * v * reduce(np.kron, axes)
    return total


def _centres(length: int, size: int) -> np.ndarray:
    return np.arange((length - 1) % size // 2, length, size)


def _terms(centres: list[np.ndarray], shape: tuple[int, ...], size: int) -> Terms:
    return [
        (weight, [_gaussians(axis, n, width) for axis, n in zip(centres, shape, strict=True)])
        for weight, width in (
            (1.0, size),
            (-(1 - TUNING.surround_left), TUNING.surround_width * size),
        )
    ]


def _gaussians(centres: np.ndarray, length: int, width: int) -> sparse.csr_array:
    """Weights that sum to 1 round each centre."""
    reach = round(_REACH * width + 0.01)
    offsets = np.arange(-reach, reach + 1)
    pixels = centres[:, None] + offsets
    inside = (pixels >= 0) & (pixels < length)
    weights = inside * np.exp(-0.5 * (offsets / width) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    entries = (weights[inside].astype(np.float32), (np.nonzero(inside)[0], pixels[inside]))
    return sparse.csr_array(entries, shape=(len(centres), length))


def _rows(factors: Factors, index: list[int]) -> list[FloatArray]:
    """One centre's weights along each axis."""
    return [matrix[[at]].toarray()[0] for matrix, at in zip(factors, index, strict=True)]


def _products(a: Factors, b: Factors) -> Factors:
    return [sparse.csr_array(x * y) for x, y in zip(a, b, strict=True)]


def _apply(terms: Terms, frame: np.ndarray) -> np.ndarray:
    return reduce(np.add, (np.float32(weight) * apply(factors, frame) for weight, factors in terms))
