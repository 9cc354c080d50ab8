"""Conditioning a record that is small enough to factor its covariance, exact to rounding."""

import numpy as np
import scipy.linalg

from spde2.numerics.arrays import Field, Map
from spde2.numerics.prior import Noise, Prior


class Direct:
    """x̂ = KHᵀ(HKHᵀ + R)⁻¹y by Cholesky's factor L. It raises `LinAlgError` if there is none."""

    def __init__(self, prior: Prior, noise: Noise) -> None:
        basis, self._prior, self._seen = prior.basis, prior, noise.seen
        frames, cells = len(noise.frames), np.indices(basis.window).reshape(len(basis.window), -1)
        apart = (cells[:, :, None] - cells[:, None, :]) % np.array(basis.shape)[:, None, None]
        lags = np.ravel_multi_index(tuple(apart), basis.shape)
        colour = basis.inverse(np.full(prior.chain.size, prior.coloured_noise, complex))
        colour = colour.ravel()[lags] / np.sqrt(basis.size)
        columns, noises = [], []
        for t, seen in enumerate(self._seen.reshape(frames, -1)):
            columns.append(prior.covariance_with(t).reshape(-1, basis.size)[:, lags[:, seen]])
            noises.append(colour[np.ix_(seen, seen)])
        cross = np.concatenate(columns, -1).reshape(prior.variables * self._seen.size, -1)  # KHᵀ
        total = cross[: self._seen.size][self._seen.ravel()] + scipy.linalg.block_diag(*noises)
        self._root = np.linalg.cholesky(total + np.diag(noise.variance[self._seen]))
        self._gain = self._whitened(cross.conj().T).conj()

    def means(self, values: Field) -> Field:
        """(variables, T, *window)"""
        means = np.einsum("on,o->n", self._gain, self._whitened(values[self._seen]))
        return means.reshape(-1, *self._seen.shape)

    def variances(self) -> Map:
        """(variables, T, *window)"""
        explained = (np.abs(self._gain) ** 2).sum(axis=0).reshape(-1, *self._seen.shape)
        return np.maximum(self._prior.variances.T - explained.T, 0).T

    def _whitened(self, values: Field) -> Field:
        return scipy.linalg.solve_triangular(self._root, values, lower=True, check_finite=False)
