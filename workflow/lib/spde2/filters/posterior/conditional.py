"""The Gaussian conditional of one run of frames, in the units of the scene's spread."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np

from spde2.data.grid import FloatArray
from spde2.numerics.arrays import Field, Map
from spde2.numerics.completion import Completion
from spde2.numerics.direct import Direct
from spde2.numerics.pooling import Pool
from spde2.numerics.prior import Noise, Prior

DIRECT_LIMIT = 2000  # values, up to which a factorisation takes under a second
# The solver's tolerance and most steps. On synthetic waves the mean is then within a tenth of its
# own error, and a draw's variance within 6%. A draw that is cut short errs on the wide side.
_FOR_THE_MEAN, _FOR_A_DRAW = (3e-6, 400), (1e-4, 120)
_ROUGH = 1e-3  # the tolerance at which a mean may be off by half of its own error
# Draws from which the variances are pooled: enough for this many values, within these limits.
_POOLED, _DRAWS = 400_000, (2, 8)

# A generator of random numbers for each frame of the draw with a given number.
Generators = Callable[[int], Sequence[np.random.Generator]]


class Conditioned(Protocol):
    """A run's states given its frames. Arrays of states are (variables, T, *window)."""

    converged: bool  # or else a mean was cut short

    def means(self, values: Field) -> Field: ...

    def error(self, generators: Sequence[np.random.Generator]) -> Field:
        """A draw of the states less their mean."""

    def variances(self, generators: Generators, pool: Callable[[], Pool]) -> Map: ...

    @property
    def extremes(self) -> tuple[FloatArray, FloatArray]:
        """(variables, T): the variances if the record had been complete, and if it were empty."""


# From the noise of a run's values, and what is to be called after each solve.
Conditioning = Callable[[Noise, Callable[[], None]], Conditioned]


class Conditional:
    """`Conditioned`, for independent modes."""

    def __init__(self, prior: Prior, noise: Noise, advance: Callable[[], None]) -> None:
        self.prior, self.noise, self._advance = prior, noise, advance
        self.converged = True
        self.completion, self._direct = Completion(prior, noise), None
        if noise.variance.size <= DIRECT_LIMIT and noise.seen.any():
            with suppress(np.linalg.LinAlgError):  # as of a model whose variance explodes
                self._direct = Direct(prior, noise)

    @property
    def extremes(self) -> tuple[FloatArray, FloatArray]:
        return self.completion.complete_variances, self.prior.variances

    def means(self, values: Field) -> Field:
        if self._direct:
            return self._direct.means(values)
        filled = self._filled(values, _FOR_THE_MEAN)
        self.converged = self.completion.gain <= _ROUGH
        return self.completion.means(filled)

    def error(self, generators: Sequence[np.random.Generator]) -> Field:
        """A draw of the states less their mean, by Matheron's rule:  x* − E[x | y*]."""
        drawn = self.prior.simulate(self.noise, generators)
        if self._direct:
            return drawn.states - self._direct.means(drawn.observed)
        return drawn.states - self.completion.means(self._filled(drawn.observed, _FOR_A_DRAW))

    def variances(self, generators: Generators, pool: Callable[[], Pool]) -> Map:
        """Var(x | y) = Var(x | u) + Var(E[x | u] | y), for the complete record u.

        The first is exact. The second is zero far from gaps, and is estimated from a few draws.
        """
        if self._direct:
            return self._direct.variances()
        least = self.completion.complete_variances
        squares = (np.zeros((self.prior.variables, *self.noise.variance.shape)).T + least.T).T
        if not self.completion.unknowns:
            return squares
        count = draws_for(self.noise.variance.size)
        for number in range(count):
            drawn = self.prior.simulate(self.noise, generators(number))
            missed = drawn.complete - self._filled(drawn.observed, _FOR_A_DRAW)
            squares += np.abs(self.completion.means(missed)) ** 2 / count
        pooled = np.array([pool().variances(*pair) for pair in zip(squares, least, strict=True)])
        return np.minimum(pooled.T, self.prior.variances.T).T

    def _filled(self, values: Field, effort: tuple[float, int]) -> Field:
        filled = self.completion.filled(values, self.completion.settled(*effort))
        self._advance()
        return filled


def draws_for(values: int) -> int:
    """How many draws the variances of a run of this size are pooled from."""
    return int(np.clip(np.ceil(_POOLED / values), *_DRAWS))
