"""Independent modes over a whole record: a linear state-space model of any size for each.

    state ← F state + L w,    y = h·state + noise

A `Chain` is what an exact smoother needs to know of a model. Its covariance K over the frames is
never formed. A `Smoother` holds the Kalman gains for one level of noise R, and then applies
(K + R)⁻¹ in one pass forward and one back, at the cost of about one FFT.

The kernels take the modes in blocks of `LANES`, so that their inner loops compile to vector
instructions. There, a complex array's last two axes are (real or imaginary, lane).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Indices, Mask, Power, Spectrum
from spde2.support import threads
from spde2.support.jit import helper, kernel

LANES = 64
_WORTH_A_THREAD = 1000  # blocks × frames


@dataclass(frozen=True)
class Chain:
    """M modes of n states each, over T frames, with K kinds of step between them."""

    entries: Indices  # (E, 2): the rows and columns at which F is not zero
    transitions: Spectrum  # (K, E, M): F at those entries
    roots: list[Spectrum]  # K of (n, rank, M): L
    kinds: Indices  # (T,): the kind of step that leads to each frame
    repeats: Indices  # (T,): how many times it is taken
    readouts: FloatArray  # (T, V, n): the h of each variable; the first one is observed

    @property
    def size(self) -> int:
        """M"""
        return self.transitions.shape[-1]

    def path(self, white: Callable[[int, int], Spectrum]) -> Iterator[Spectrum]:
        """(V, M) at each frame t, drawn with `white(t, count)`: spectra of white noise."""
        rows, columns = self.entries.T
        state = np.zeros((self.readouts.shape[-1], self.size), complex)
        into_rows = (np.arange(len(state))[:, None] == rows).astype(complex)
        for t, kind in enumerate(self.kinds):
            root = self.roots[kind]
            for _ in range(self.repeats[t]):
                state = into_rows @ (self.transitions[kind] * state[columns])
                state += np.einsum("ijm,jm->im", root, white(t, root.shape[1]))
            yield self.readouts[t] @ state

    @cached_property
    def _steps(self) -> tuple[Indices | FloatArray, ...]:
        """The arguments that every kernel starts with."""
        return self.entries, _in_blocks(self.transitions), self.kinds, self.repeats, self.readouts

    @cached_property
    def _noises(self) -> FloatArray:
        """Q = LLᴴ"""
        return _in_blocks(np.array([np.einsum("ikm,jkm->ijm", r, r.conj()) for r in self.roots]))


class Smoother:
    """Of a chain whose frames are complete where `seen`, and else empty. Spectra are (T, M).

    `noise` is each mode's R. Estimates can be had of the first `variables` readouts.
    """

    def __init__(self, chain: Chain, noise: Power | float, seen: Mask, variables: int = 1) -> None:
        self._chain, (frames, _, states) = chain, chain.readouts.shape
        blocks = len(chain._noises)
        noises = np.ones(blocks * LANES)
        noises[: chain.size] = noise
        self._cross = np.empty((blocks, frames, variables, states, 2, LANES))  # Ph before a frame
        self._precision = np.empty((blocks, frames, LANES))  # 1/S, or 0 for an empty frame
        self._launch(_gains, chain._noises, noises.reshape(-1, LANES), seen.astype(float))

    def solve(self, spectra: Spectrum, scale: float = 1.0, shift: float = 0.0) -> Spectrum:
        """y ← shift · y + scale · (K + R)⁻¹y in place, summed in double precision."""
        self._launch(_smooth, spectra, scale, shift, np.empty((0, 0, 0), spectra.dtype))
        return spectra

    def means(self, spectra: Spectrum) -> Spectrum:
        """(variables, T, M): the conditional means, which for the first is K(K + R)⁻¹y."""
        means = np.empty((self._cross.shape[2], *spectra.shape), spectra.dtype)
        self._launch(_smooth, spectra, 0.0, 1.0, means)
        return means

    def variances(self, share: Power) -> FloatArray:
        """(variables, T): the conditional variances, summed over the modes with these weights."""
        weights = np.zeros(len(self._cross) * LANES)
        weights[: len(share)] = share
        sums = np.zeros(self._cross.shape[:3])
        self._launch(_variances, weights.reshape(-1, LANES), sums)
        return np.maximum(sums.sum(axis=0).T, 0)

    def _launch(self, work: Callable[..., None], *arguments: object) -> None:
        blocks, frames, _ = self._precision.shape
        inputs = (*self._chain._steps, self._cross, self._precision, *arguments)
        parts = threads.split(blocks, _WORTH_A_THREAD // frames + 1)
        threads.run(lambda part: work(*inputs, *part), parts)


def _in_blocks(values: Spectrum) -> FloatArray:
    """(..., M) → (blocks, ..., 2, LANES)"""
    *lead, size = values.shape
    padded = np.zeros((*lead, 2, -(-size // LANES) * LANES))
    padded[..., 0, :size], padded[..., 1, :size] = values.real, values.imag
    return np.ascontiguousarray(np.moveaxis(padded.reshape(*lead, 2, -1, LANES), -2, 0))


@helper
def _add_product(out: FloatArray, a: FloatArray, x: FloatArray, sign: float) -> None:
    """out += a x, or ā x if `sign` is −1."""
    for j in range(LANES):
        real, imaginary, u, v = a[0, j], sign * a[1, j], x[0, j], x[1, j]
        out[0, j] += real * u - imaginary * v
        out[1, j] += real * v + imaginary * u


@helper
def _add_multiple(out: FloatArray, factor: float, x: FloatArray) -> None:
    if factor != 0:
        for j in range(LANES):
            out[0, j] += factor * x[0, j]
            out[1, j] += factor * x[1, j]


@helper
def _scale(out: FloatArray, sign: float, factor: FloatArray, x: FloatArray) -> None:
    """out ← ± factor x, for a real factor in each lane."""
    for j in range(LANES):
        out[0, j], out[1, j] = sign * factor[j] * x[0, j], sign * factor[j] * x[1, j]


@helper
def _clear(vector: FloatArray) -> None:
    for i in range(len(vector)):
        for j in range(LANES):
            vector[i, 0, j] = vector[i, 1, j] = 0.0


@helper
def _carry(out: FloatArray, entries: Indices, f: FloatArray, x: FloatArray, back: int) -> None:
    """out ← Fx, or Fᴴx if `back` is 1."""
    _clear(out)
    for e in range(len(entries)):
        _add_product(out[entries[e, back]], f[e], x[entries[e, 1 - back]], 1.0 - 2 * back)


@helper
def _sandwich(p: FloatArray, entries: Indices, f: FloatArray, work: FloatArray, back: int) -> None:
    """P ← FPFᴴ, or FᴴPF if `back` is 1, for a Hermitian P."""
    for i in range(len(p)):
        _clear(work[i])
    for e in range(len(entries)):
        row, column = entries[e, back], entries[e, 1 - back]
        for k in range(len(p)):
            _add_product(work[row, k], f[e], p[column, k], 1.0 - 2 * back)
    for i in range(len(p)):
        _clear(p[i])
        for e in range(len(entries)):
            row, column = entries[e, back], entries[e, 1 - back]
            _add_product(p[i, row], f[e], work[i, column], 2 * back - 1.0)


@helper
def _mirror(p: FloatArray) -> None:
    """Make P Hermitian from its lower triangle: rounding would otherwise grow in the other half."""
    for i in range(len(p)):
        for k in range(i + 1):
            for j in range(LANES):
                p[k, i, 0, j] = p[i, k, 0, j]
                p[k, i, 1, j] = -p[i, k, 1, j] if k < i else 0.0


@kernel
def _gains(
    entries: Indices,
    transitions: FloatArray,
    kinds: Indices,
    repeats: Indices,
    readouts: FloatArray,
    cross: FloatArray,  # out
    precision: FloatArray,  # out
    forcing: FloatArray,
    noise: FloatArray,
    seen: FloatArray,
    first: int,
    last: int,
) -> None:
    """P ← FPFᴴ + Q,   S = hᵀPh + R,   P ← P − (Ph)(Ph)ᴴ/S"""
    _, frames, variables, n = cross.shape[:4]
    p, work = np.empty((n, n, 2, LANES)), np.empty((n, n, 2, LANES))
    gain = np.empty((2, LANES))
    for block in range(first, last):
        p[:] = 0.0
        for t in range(frames):
            for _ in range(repeats[t]):
                _sandwich(p, entries, transitions[block, kinds[t]], work, 0)
                for i in range(n):
                    for k in range(i + 1):
                        _add_multiple(p[i, k], 1.0, forcing[block, kinds[t], i, k])
                _mirror(p)
            for v in range(variables):
                _clear(cross[block, t, v])
                for i in range(n):
                    for k in range(n):
                        _add_multiple(cross[block, t, v, i], readouts[t, v, k], p[i, k])
            ph, inverse = cross[block, t, 0], precision[block, t]
            gain[:] = 0.0
            for i in range(n):
                _add_multiple(gain, readouts[t, 0, i], ph[i])
            for j in range(LANES):
                inverse[j] = seen[t] / (max(gain[0, j], 0.0) + noise[block, j])
            for i in range(n):
                _scale(gain, -1.0, inverse, ph[i])
                for k in range(i + 1):
                    _add_product(p[i, k], ph[k], gain, -1.0)
            _mirror(p)


@kernel
def _smooth(
    entries: Indices,
    transitions: FloatArray,
    kinds: Indices,
    repeats: Indices,
    readouts: FloatArray,
    cross: FloatArray,
    precision: FloatArray,
    data: Spectrum,  # (T, M), overwritten if there are no `means`
    scale: float,
    shift: float,
    means: Spectrum,  # out (V, T, M), or empty
    first: int,
    last: int,
) -> None:
    """Forward,  v = y − h·m  and  m ← m + Ph v/S.  Back, by Bryson and Frazier:

    u = (v − (Ph)ᴴλ)/S,  which is (K + R)⁻¹y;   λ ← λ + h u;   the mean is h·m + (Ph)ᴴλ.
    """
    (frames, size), n, wanted = data.shape, readouts.shape[2], len(means)
    state, spare = np.empty((n, 2, LANES)), np.empty((n, 2, LANES))
    innovations, predicted = np.zeros((frames, 2, LANES)), np.empty((frames, wanted, 2, LANES))
    pair = np.empty((2, 2, LANES))
    explained, weight = pair[0], pair[1]
    for block in range(first, last):
        start = block * LANES
        count = min(LANES, size - start)
        _clear(state)
        for t in range(frames):
            for _ in range(repeats[t]):
                _carry(spare, entries, transitions[block, kinds[t]], state, 0)
                state, spare = spare, state
            v, y = innovations[t], data[t, start:]
            for j in range(count):
                v[0, j], v[1, j] = y[j].real, y[j].imag
            _clear(predicted[t])
            for i in range(n):
                _add_multiple(v, -readouts[t, 0, i], state[i])
                for k in range(wanted):
                    _add_multiple(predicted[t, k], readouts[t, k, i], state[i])
            _scale(weight, 1.0, precision[block, t], v)
            for i in range(n):
                _add_product(state[i], cross[block, t, 0, i], weight, 1.0)
        _clear(state)
        for t in range(frames - 1, -1, -1):
            _clear(pair)
            for i in range(n):
                _add_product(explained, cross[block, t, 0, i], state[i], -1.0)
            _add_multiple(explained, -1.0, innovations[t])
            _scale(weight, -1.0, precision[block, t], explained)
            for i in range(n):
                _add_multiple(state[i], readouts[t, 0, i], weight)
            for k in range(wanted):
                mean, out = predicted[t, k], means[k, t, start:]
                for i in range(n):
                    _add_product(mean, cross[block, t, k, i], state[i], -1.0)
                for j in range(count):
                    out[j] = complex(mean[0, j], mean[1, j])
            y = data[t, start:]
            for j in range(0 if wanted else count):
                real, imaginary = shift * y[j].real, shift * y[j].imag
                y[j] = complex(real + scale * weight[0, j], imaginary + scale * weight[1, j])
            for _ in range(repeats[t]):
                _carry(spare, entries, transitions[block, kinds[t]], state, 1)
                state, spare = spare, state


@kernel
def _variances(
    entries: Indices,
    transitions: FloatArray,
    kinds: Indices,
    repeats: Indices,
    readouts: FloatArray,
    cross: FloatArray,
    precision: FloatArray,
    weights: FloatArray,
    sums: FloatArray,  # out (blocks, T, V)
    first: int,
    last: int,
) -> None:
    """N ← hhᵀ/S + (I − khᵀ)ᴴN(I − khᵀ)  with k = Ph/S;  the variance is  hᵀPh − (Ph)ᴴN(Ph)."""
    _, frames, variables, n = cross.shape[:4]
    information, work = np.empty((n, n, 2, LANES)), np.empty((n, n, 2, LANES))
    gain, pulled, total = np.empty((n, 2, LANES)), np.empty((n, 2, LANES)), np.empty((2, LANES))
    for block in range(first, last):
        information[:] = 0.0
        for t in range(frames - 1, -1, -1):
            h = readouts[t, 0]
            for i in range(n):
                _scale(gain[i], 1.0, precision[block, t], cross[block, t, 0, i])
            _quadratic(total, pulled, information, gain)
            total[0] += precision[block, t]
            total[1] = 0.0
            for i in range(n):  # N ← N − z hᵀ − h zᴴ,  z = Nk − ½(1/S + kᴴNk) h
                _add_multiple(pulled[i], -0.5 * h[i], total)
            for i in range(n):
                for k in range(i + 1):
                    for j in range(LANES):
                        information[i, k, 0, j] -= pulled[i, 0, j] * h[k] + h[i] * pulled[k, 0, j]
                        information[i, k, 1, j] -= pulled[i, 1, j] * h[k] - h[i] * pulled[k, 1, j]
            _mirror(information)
            for v in range(variables):
                _quadratic(total, pulled, information, cross[block, t, v])
                for i in range(n):
                    _add_multiple(total, -readouts[t, v, i], cross[block, t, v, i])
                for j in range(LANES):
                    sums[block, t, v] -= weights[block, j] * total[0, j]
            for _ in range(repeats[t]):
                _sandwich(information, entries, transitions[block, kinds[t]], work, 1)


@helper
def _quadratic(total: FloatArray, pulled: FloatArray, matrix: FloatArray, x: FloatArray) -> None:
    """pulled ← Nx  and  total ← xᴴNx."""
    _clear(pulled)
    total[:] = 0.0
    for i in range(len(x)):
        for k in range(len(x)):
            _add_product(pulled[i], matrix[i, k], x[k], 1.0)
        _add_product(total, x[i], pulled[i], -1.0)
