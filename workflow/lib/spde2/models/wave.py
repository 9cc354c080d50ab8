"""Measured waves: for each mode, several of the paper's oscillators, each driving the next.

    (d²/dt² + γ₁ d/dt + λ₁) ⋯ (d²/dt² + γ_B d/dt + λ_B) x = √s(place, time) ε

Each branch's γ and λ are complex, and smooth functions of the wavenumber, as is the variance of ε.
At the record's step, B branches are taken as an autoregression of order 2B. Its first 2B + 1
autocovariances determine it, and they are what is stored: unlike poles, they can be interpolated
between wavenumbers without being paired up, and the result is stable.
"""

import base64
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.models.base import Model, Options
from spde2.models.dispersion import Ridge
from spde2.models.parameters import Parameter, Values
from spde2.numerics.arrays import Field
from spde2.numerics.autoregression import Vectors

FLOOR = 1e-10  # of a mode's variance: white forcing that keeps its equations well conditioned


@dataclass(frozen=True)
class Wave(Model):
    """Its dynamics are not parameters but a table, `Branches`, which `filters.waves` runs."""

    name = "wave"
    picture = "waves whose speed, direction and damping depend on their length"
    fitted_by = "whittle"
    mapped_by = "local_wavenumbers"
    filtered_by = "branches"
    tables = ("branches",)
    takes_covariates = False
    takes_noise_map = False
    defaults = (("noise", "adaptive"),)

    def __post_init__(self) -> None:
        for name in ("scheme", "spectrum", "modes", "viscoelastic"):
            if getattr(self.options, name) != getattr(Options, name):
                raise Spde2Error(f"wave learns its spectrum and takes no {name}: leave that out")
        if self.options.noise == "coloured":
            raise Spde2Error("wave takes coloured noise for one more branch: leave out `noise`")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("obs_variance", field=2),)


@dataclass(frozen=True)
class Channels:
    """The faults of each sensor of a line, for a field of scale 1."""

    offset: FloatArray
    gain: FloatArray  # 0 if it is dead
    limits: FloatArray  # the values, if any, at which the recorder clips

    @classmethod
    def sound(cls) -> Self:
        return cls(np.zeros(()), np.ones(()), np.zeros(0))

    @property
    def size(self) -> FloatArray:
        """What the field is multiplied by. A dead channel shows the wave that it missed."""
        return np.where(self.gain > 0, self.gain, 1)

    def reading(self, values: Field) -> Field:
        """Take out each sensor's offset and gain. A dead or clipped one gives NaN."""
        clipped = np.isclose(values[..., None], self.limits, rtol=1e-6, atol=0).any(axis=-1)
        return np.where((self.gain > 0) & ~clipped, (values - self.offset) / self.size, np.nan)


@dataclass(frozen=True)
class Branches:
    """What a fit of the wave model learned, in its cells and steps and for a field of scale 1."""

    covariance: FloatArray  # (2B + 1, *lags): E[x(s + lag, t + τ) x(s, t)] at strength 1
    strengths: FloatArray  # the values of s among which each place and time chooses
    channels: Channels
    ridge: Ridge

    @property
    def count(self) -> int:
        return len(self.covariance) // 2

    def to_dict(self) -> Values:
        table = base64.b64encode(self.covariance.astype("<f8").tobytes()).decode()
        return {
            "covariance": {"shape": list(self.covariance.shape), "float64": table},
            "strengths": self.strengths.tolist(),
            "channels": {name: array.tolist() for name, array in vars(self.channels).items()},
            "ridge": {name: array.tolist() for name, array in vars(self.ridge).items()},
        }

    @classmethod
    def from_dict(cls, stored: Values, ndim: int) -> Self:
        def finite(values: ArrayLike) -> FloatArray:
            return np.asarray_chkfinite(values, float)

        table = np.frombuffer(base64.b64decode(stored["covariance"]["float64"]), "<f8")
        covariance = finite(table.reshape(stored["covariance"]["shape"]))
        strengths = finite(stored["strengths"])
        if not (covariance.ndim == 1 + ndim and len(covariance) > 2 and strengths.min() > 0):
            raise ValueError("its branches are not a table over lags")
        channels = Channels(*(finite(stored["channels"][each.name]) for each in fields(Channels)))
        ridge = Ridge(*(finite(stored["ridge"][each.name]) for each in fields(Ridge)))
        return cls(covariance, strengths, channels, ridge)


def autocovariances(covariance: FloatArray, shape: tuple[int, ...], zoom: FloatArray) -> Vectors:
    """(modes, 2B + 1) on a grid of `shape` whose cells are `zoom` times finer than the table's.

    Waves too short for the table are absent.
    """
    cycles = [scipy.fft.fftfreq(n) for n in shape]
    cycles[-1] = cycles[-1][: shape[-1] // 2 + 1]
    sizes = np.array(covariance.shape[1:])[:, None]
    where = np.reshape(np.meshgrid(*cycles, indexing="ij"), (len(shape), -1))
    where = np.round(where * zoom[:, None] * sizes, 9)
    table = scipy.fft.fftn(covariance, axes=range(1, covariance.ndim))
    found = np.stack([map_coordinates(t, where, order=1, mode="grid-wrap") for t in table], -1)
    found *= np.abs(zoom).prod() * np.all(np.abs(where) <= 0.505 * sizes, axis=0)[:, None]
    found[:, 0] = found[:, 0].real * (1 + FLOOR) + FLOOR * covariance.flat[0]
    return found
