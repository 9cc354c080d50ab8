"""One run of frames, from the cube's units to its conditional and back."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.posterior.conditional import Conditioned, Conditioning, Generators, draws_for
from spde2.filters.posterior.weights import Weights
from spde2.filters.protocol import Outputs
from spde2.numerics.arrays import Field, Level, Map
from spde2.numerics.pooling import Pool
from spde2.numerics.prior import Noise

VARIABLES = ("field", "rate", "source")  # as a chain reads them out


class Run:
    """Where the forcing may have several strengths, it is the mixture of their conditionals.

    `step` is the unit of time, and `advance` gets the share of the work that a solve has done.
    """

    def __init__(
        self,
        conditioning: Conditioning,
        wraps: tuple[bool, ...],
        weights: Weights,
        step: float,
        advance: Callable[[float], None],
    ) -> None:
        self._conditioning, self._weights = conditioning, weights
        self._step, self._advance = step, advance
        self._pool = cache(lambda: Pool(weights.noise, wraps))
        self.converged = True

    def estimates(self, names: Sequence[str], generators: Generators) -> Outputs:
        """Those of the variables and their `_sd` that are named."""
        weights, spreads = self._weights, any(name.endswith("_sd") for name in names)
        mean: Field = np.zeros(())
        square: Map = np.zeros(())
        for strength, chance, part in self._parts(1 + spreads * draws_for(weights.noise.size)):
            own = part.means(weights.values)
            mean = mean + chance * own
            if spreads:
                stated = self._stated(part, part.variances(generators, self._pool))
                # The mixture's variance, Σ p (V + |m|²) − |Σ p m|², of which one part has V alone.
                between = np.abs(own) ** 2 if len(weights.mixture) > 1 else 0
                square = square + chance * (strength * stated + between)
        if spreads and len(weights.mixture) > 1:
            square = np.maximum(square - np.abs(mean) ** 2, 0)
        found = self._restored(mean)
        if spreads:
            found |= {f"{name}_sd": sd for name, sd in self._scaled(np.sqrt(square)).items()}
        return {name: found[name] for name in names}

    def draw(self, out: Outputs, kept: slice, members: Generators, pooled: Generators) -> None:
        """Draws of the frames `kept`, into arrays over (member, frame, …).

        All strengths share a member's random numbers, so their errors add up as the means do.
        """
        weights, count = self._weights, len(out["field"])
        learned = type(weights) is not Weights
        mean: Field = np.zeros(())
        for array in out.values():
            array[...] = 0
        solves = 1 + count + learned * draws_for(weights.noise.size)
        for strength, chance, part in self._parts(solves):
            mean, size = mean + chance * part.means(weights.values), np.sqrt(strength)
            if learned:
                variance = part.variances(pooled, self._pool) + 1e-300
                size = size * np.sqrt(self._stated(part, variance) / variance)
            for member in range(count):
                errors = chance * size * part.error(members(member))
                for name, error in self._scaled(errors).items():
                    out[name][member] += error[kept]
        for name, values in self._restored(mean).items():
            np.add(out[name], values[kept], out=out[name])

    def _parts(self, solves: int) -> Iterator[tuple[float, Level, Conditioned]]:
        """Each strength, its probability and its conditional, which will solve this many times."""
        mixture = self._weights.mixture
        for strength, chance in mixture:
            noise = Noise(self._weights.noise / strength)
            part = self._conditioning(noise, lambda: self._advance(1 / solves / len(mixture)))
            yield strength, chance, part
            self.converged &= part.converged

    def _stated(self, part: Conditioned, variance: Map) -> Map:
        def by_frame(values: FloatArray) -> Map:
            return values.reshape(*values.shape, *[1] * (variance.ndim - 2))

        complete, prior = part.extremes
        return self._weights.stated(variance, by_frame(complete), by_frame(prior + 1e-300))

    def _scaled(self, states: Field) -> Outputs:
        units = (self._weights.scale / each for each in (1.0, self._step, self._step))
        return {
            name: unit * each for name, unit, each in zip(VARIABLES, units, states, strict=False)
        }

    def _restored(self, mean: Field) -> Outputs:
        found = self._scaled(mean)
        return found | {"field": found["field"] + self._weights.centre}
