"""A dense Kalman filter and smoother (Durbin and Koopman, 2012, chapter 4).

    xₜ = G xₜ₋₁ + N(0, Q),    yₜ = H xₜ + N(0, diag R)

Means have a column for each of several records with the same gaps, which share the covariances.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Indices

START = np.inf  # the step from nothing to the first state
_KEPT = 1 << 25  # numbers that the smoother holds of the filter's run: 256 MiB


@dataclass(frozen=True)
class Rows:
    """A matrix that is zero but in the columns `span`."""

    span: slice
    matrix: FloatArray

    def times(self, states: FloatArray) -> FloatArray:
        dense, rest = self._parts
        states = states[self.span]
        return np.asarray(dense @ states[: dense.shape[1]] + rest @ states[dense.shape[1] :])

    def transposed_times(self, values: FloatArray) -> FloatArray:
        """The rows `span` of the product."""
        return np.vstack([part.T @ values for part in self._parts])

    @cached_property
    def _parts(self) -> tuple[FloatArray, sparse.csr_array]:
        """Its last columns are kept sparse, as far back as none has more than one entry."""
        first = np.flatnonzero(np.count_nonzero(self.matrix, axis=0) > 1).max(initial=-1) + 1
        return self.matrix[:, :first], sparse.csr_array(self.matrix[:, first:])


class Linear(Protocol):
    observation: Rows  # H
    noise: FloatArray  # R

    def step(self, dt: float) -> tuple[sparse.csr_array, sparse.coo_array]:
        """G and Q"""


class State(NamedTuple):
    mean: FloatArray  # (states, records)
    covariance: FloatArray  # P


class Gain(NamedTuple):
    """One update, whitened by the root of the innovations' covariance  C Cᵀ = H P Hᵀ + R."""

    whiten: FloatArray  # C⁻¹, with a column of zeros for each station that was not seen
    transposed: FloatArray  # C⁻¹ H P
    innovation: FloatArray  # C⁻¹ (y − H x)
    root: FloatArray  # C

    @property
    def log_density(self) -> float:
        """Of the first record's values, given the earlier ones."""
        squares = self.innovation[:, 0] @ self.innovation[:, 0]
        return float(-np.log(np.sqrt(2 * np.pi) * self.root.diagonal()).sum() - squares / 2)


@dataclass(frozen=True)
class Readout:
    """Z₁ and Z₂, whose rows give two things for each of the same targets."""

    first: Rows
    second: Rows

    def spread(self, covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Z₁ P and Z₂ P"""
        return self.first.times(covariance), self.second.times(covariance)

    def variances(self, covariance: FloatArray) -> FloatArray:
        """(3, targets): the diagonals of Z₁ P Z₁ᵀ, Z₂ P Z₂ᵀ and Z₁ P Z₂ᵀ."""
        one, two = self.first, self.second
        pairs = ((one, one), (two, two), (two, one))
        return np.array([_diagonal(a.times(covariance[:, b.span]), b.matrix) for a, b in pairs])


def predict(system: Linear, state: State | None, dt: float, records: int = 1) -> State:
    """x ← G x,  P ← G P Gᵀ + Q"""
    transition, noise = system.step(dt)
    if state is None:
        return State(np.zeros((noise.shape[0], records)), noise.toarray())
    covariance = _congruent(transition, state.covariance)
    covariance[noise.coords] += noise.data
    return State(transition @ state.mean, covariance)


def update(system: Linear, state: State, values: FloatArray) -> tuple[State, Gain]:
    """Take (stations, records) values, NaN where unseen. The state's covariance is overwritten."""
    seen: Indices = np.flatnonzero(~np.isnan(values[:, 0]))
    rows, whiten = system.observation, np.zeros((len(seen), len(values)))
    spread = rows.times(state.covariance)
    foreseen = rows.times(spread.T) + np.diag(system.noise)
    root: FloatArray = np.asarray(np.linalg.cholesky(foreseen[np.ix_(seen, seen)]), float)
    whiten[:, seen] = linalg.solve_triangular(root, np.eye(len(seen)), lower=True)
    gain, innovation = whiten @ spread, whiten @ np.nan_to_num(values - rows.times(state.mean))
    np.subtract(state.covariance, gain.T @ gain, out=state.covariance)
    mean = state.mean + gain.T @ innovation
    return State(mean, state.covariance), Gain(whiten, gain, innovation, root)


def smooth(
    system: Linear, values: FloatArray, dts: FloatArray, readout: Readout | None
) -> tuple[Iterator[FloatArray], FloatArray]:
    """Given all (frames, stations, records): each frame's mean state in turn, and the readout's
    `variances`, as (frames, 3, targets).

    r and N run backwards. Then  x ← G x + Q r  runs forwards, and  Var = P − P N P.
    """
    size, targets = system.step(START)[0].shape[0], len(readout.first.matrix) if readout else 0
    # With more targets than states it is cheaper to smooth all of P, and then to read it out.
    whole = 2 * targets > size

    def keep(covariance: FloatArray) -> tuple[FloatArray, ...]:
        return () if readout is None else (covariance,) if whole else readout.spread(covariance)

    held = size * (min(2 * targets, size) + values.shape[1]) + 2 * values.shape[1] ** 2
    r, n = np.zeros((size, values.shape[2])), np.zeros((size, size))
    pulls, variances = np.empty((len(values), *r.shape)), np.empty((len(values), 3, targets))
    for t, gain, kept in _backwards(system, values, dts, keep, _KEPT // held):
        back = system.step(dts[t])[0].T.tocsr()
        if readout:
            if whole:
                variances[t] = readout.variances(kept[0] - kept[0] @ n @ kept[0])
            else:
                variances[t] = _smoothed(readout, *kept, n=n)
            n = _congruent(back, _below(system.observation, gain, n))
        pulls[t] = _before(system.observation, gain, r)
        r = back @ pulls[t]

    def means() -> Iterator[FloatArray]:
        mean = np.zeros_like(r)
        for dt, pull in zip(dts, pulls, strict=True):
            transition, noise = system.step(dt)
            yield (mean := transition @ mean + noise @ pull)

    return means(), variances


def _backwards(
    system: Linear,
    values: FloatArray,
    dts: FloatArray,
    keep: Callable[[FloatArray], tuple[FloatArray, ...]],
    length: int,
) -> Iterator[tuple[int, Gain, tuple[FloatArray, ...]]]:
    """Each frame's index, gain, and what is kept of its filtered P; the last frame first.

    A record of over `length` frames is filtered twice, the second time in stretches.
    """

    def stepped(state: State | None, t: int) -> tuple[State, Gain]:
        return update(system, predict(system, state, dts[t], values.shape[2]), values[t])

    length = max(length, math.isqrt(len(values)))
    edges = [0, *range(len(values), 0, -length)[::-1]]
    state: State | None = None
    starts = [state]
    for t in range(edges[-2]):
        state = stepped(state, t)[0]
        starts += [state] * (t + 1 in edges)
    while starts:
        state, stretch = starts.pop(), []
        for t in range(edges[len(starts)], edges[len(starts) + 1]):
            state, gain = stepped(state, t)
            stretch.append((t, gain, keep(state.covariance)))
        while stretch:
            yield stretch.pop()


def _smoothed(readout: Readout, one: FloatArray, two: FloatArray, *, n: FloatArray) -> FloatArray:
    """The `variances` of  P − P N P,  from the `spread` of P."""
    first, second = readout.first, readout.second
    lost = one @ n
    return np.array(
        [
            _diagonal(one[:, first.span], first.matrix) - _diagonal(lost, one),
            _diagonal(two[:, second.span], second.matrix) - _diagonal(two @ n, two),
            _diagonal(one[:, second.span], second.matrix) - _diagonal(lost, two),
        ]
    )


def _before(rows: Rows, gain: Gain, r: FloatArray) -> FloatArray:
    """r ← Hᵀ F⁻¹ v + (I − K H)ᵀ r"""
    r[rows.span] += rows.transposed_times(gain.whiten.T @ (gain.innovation - gain.transposed @ r))
    return r


def _below(rows: Rows, gain: Gain, n: FloatArray) -> FloatArray:
    """N ← Hᵀ F⁻¹ H + (I − K H)ᵀ N (I − K H)"""
    half = gain.transposed @ n
    middle = (half @ gain.transposed.T + np.eye(len(half))) @ gain.whiten / 2
    half[:, rows.span] -= rows.transposed_times(middle.T).T
    change = rows.transposed_times(gain.whiten.T @ half)
    n[rows.span] -= change
    n[:, rows.span] -= change.T
    return n


def _congruent(matrix: sparse.csr_array, symmetric: FloatArray) -> FloatArray:
    return np.asarray(matrix @ (matrix @ symmetric).T)


def _diagonal(left: FloatArray, right: FloatArray) -> FloatArray:
    """Of left · rightᵀ"""
    return np.einsum("ij,ij->i", left, right)
