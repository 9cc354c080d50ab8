"""Synthetic waves seen through a window, and their exact conditional, made without spde2.

The field solves  ẍ + γẋ + (η − c²∇²)x = ε  on a torus several times as wide as the window, so waves
enter from outside. It is stationary, and its covariance comes from each mode's matrix exponential.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import xarray as xr

import spde2


@dataclass(frozen=True)
class Waves:
    speed: float = 1.0
    damping: float = 0.1
    decay: float = 0.02
    shape: float = 6.0  # the forcing's spectrum is exp(−½ shape |ω|²)
    noise: float = 0.2  # over the field's own spread
    side: int = 96  # of the torus

    @cached_property
    def _modes(self):
        """Each mode's transition over one frame, and its stationary covariance."""
        omega = 2 * np.pi * np.fft.fftfreq(self.side)
        square = omega[:, None] ** 2 + omega[: self.side // 2 + 1] ** 2
        stiffness, (drift, steady) = (
            self.decay + self.speed**2 * square,
            np.zeros((2, *square.shape, 2, 2)),
        )
        drift[..., 0, 1], drift[..., 1, 0], drift[..., 1, 1] = 1, -stiffness, -self.damping
        steady[..., 1, 1] = np.exp(-self.shape * square / 2) / (2 * self.damping)
        steady[..., 0, 0] = steady[..., 1, 1] / stiffness
        return scipy.linalg.expm(drift), steady

    @cached_property
    def params(self):
        """As spde2 names them."""
        variance = np.fft.irfft2(self._modes[1][..., 0, 0])[0, 0]
        return {
            "damping": self.damping,
            "decay": self.decay,
            "diffusion": 2 * self.speed**2,
            "advection": 0,
            "forcing_variance": 1.0,
            "forcing_shape": self.shape,
            "obs_variance": self.noise**2 * variance,
            "mean": 0,
        }

    def given(self, cube):
        """The fit that has the true parameters."""
        return spde2.fit(cube, periodic=False, noise="uniform", fixed=self.params)

    def movie(self, shape, seed=0):
        """`observed`, `field` and `rate` in one corner of the torus."""
        rng, (step, steady) = np.random.default_rng(seed), self._modes
        fresh = np.linalg.cholesky(steady - step @ steady @ step.mT)
        white = np.fft.rfft2(rng.standard_normal((shape[0], 2, self.side, self.side)))
        pushes = np.moveaxis(white, 1, -1)[..., None]
        states = [np.sqrt(steady) @ pushes[0]]
        for push in pushes[1:]:
            states.append(step @ states[-1] + fresh @ push)
        both = np.fft.irfft2(np.moveaxis(np.array(states)[..., 0], -1, 0))
        field, rate = both[..., : shape[1], : shape[2]]
        observed = field + self.params["obs_variance"] ** 0.5 * rng.standard_normal(shape)
        axes = {dim: np.arange(float(n)) for dim, n in zip(("time", "y", "x"), shape, strict=True)}
        arrays = {"observed": observed, "field": field, "rate": rate}
        return xr.Dataset({name: xr.DataArray(values, axes) for name, values in arrays.items()})

    def covariance(self, shape, first, second):
        """Between all values of two variables, each 0 for the field or 1 for the rate."""
        step, steady = self._modes
        lagged = [np.linalg.matrix_power(step, lag) @ steady for lag in range(shape[0])]
        lagged = np.array(lagged + [each.mT for each in lagged[:0:-1]])[..., first, second]
        t, y, x = (i[:, None] - i for i in np.indices(shape, np.int16).reshape(3, -1))
        return np.fft.irfft2(lagged)[t, y, x]


class Exact:
    """The conditional of the field and its rate given a cube, by Cholesky's factor."""

    def __init__(self, waves, cube):
        seen, self._waves, self._shape = cube.notnull().values.ravel(), waves, cube.shape
        relative = cube.coords.get("relative_noise", 1) + 0 * cube
        noise = waves.params["obs_variance"] * relative.transpose(*cube.dims).values.ravel() ** 2
        cross = [waves.covariance(cube.shape, 0, each)[seen] for each in (0, 1)]
        root = np.linalg.cholesky(cross[0][:, seen] + np.diag(noise[seen]))
        whitened = scipy.linalg.solve_triangular(root, cube.values.ravel()[seen], lower=True)
        self._gains = [scipy.linalg.solve_triangular(root, each, lower=True) for each in cross]
        self.states = {}
        for i, (name, gain) in enumerate(zip(("field", "rate"), self._gains, strict=True)):
            variance = waves.covariance((1, 1, 1), i, i).item() - (gain**2).sum(axis=0)
            self.states[name] = (whitened @ gain).reshape(cube.shape)
            self.states[f"{name}_sd"] = np.sqrt(variance).reshape(cube.shape)

    def sd_of_sums(self, name, weights):
        """Of Σ weights · variable, for each of several arrays of weights."""
        i, weights = ("field", "rate").index(name), np.reshape(weights, (len(weights), -1))
        prior = np.sum(weights @ self._waves.covariance(self._shape, i, i) * weights, axis=1)
        return np.sqrt(prior - np.sum((self._gains[i] @ weights.T) ** 2, axis=0))
