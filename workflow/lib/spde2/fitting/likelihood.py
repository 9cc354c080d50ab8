"""The negative log-likelihood of transformed data as a function of θ, with its gradient.

The kernels differentiate the loss by each mode's system; autograd carries that back to θ.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import autograd.builtins
import autograd.numpy as anp
import numpy as np
from autograd import make_vjp

from spde2.data.grid import FloatArray
from spde2.models.base import ModalModel
from spde2.models.modes import Modes
from spde2.models.parameters import Coding, Traced, Values
from spde2.models.spectral import START, substeps
from spde2.numerics import kalman
from spde2.numerics.arrays import Field, Level, Spectrum
from spde2.numerics.basis import Basis
from spde2.support import threads

_WORTH_A_THREAD = 30_000  # modes × frames


@dataclass(frozen=True)
class Problem:
    """What is to be estimated, in cells and steps, for a field of unit variance."""

    model: ModalModel
    coding: Coding
    fixed: Values
    shape: tuple[int, ...]

    def values(self, theta: Traced) -> Values:
        return self.fixed | self.coding.decode(theta)

    def aliasing(self, theta: Traced) -> Traced:
        """Above zero for a drift that frames cannot show: over a quarter of the window a step."""
        values = self.coding.decode(theta)
        if "advection" not in values or self.model.own_operator:
            return 0.0
        drag = 1 + (self.fixed | values).get("damping", 0.0)
        turns = (4 * mu / (drag * n) for mu, n in zip(values["advection"], self.shape, strict=True))
        return sum(anp.log(anp.maximum(turn * turn, 1.0)) ** 2 for turn in turns)


class Likelihood:
    """Exact, for frames that are complete or (NaN) empty."""

    def __init__(
        self,
        problem: Problem,
        modes: Modes,
        spectra: Spectrum,
        dts: FloatArray,
        climate: FloatArray | None,
    ) -> None:
        """`climate` is each mode's first variance, or None for the stationary state."""
        self.problem, self.modes = problem, modes
        self._third = problem.model.options.sources or None
        self._spectra, self._dts = spectra, dts
        self._climate = None if climate is None else climate * modes.kept
        repeats = np.array([1 if problem.model.continuous else substeps(dt) for dt in dts])
        self._distinct, which = np.unique(dts / repeats, return_inverse=True)
        self._which = np.repeat(which, repeats)
        present = np.isfinite(spectra[:, 0])
        self._present, self._slots = present, (np.cumsum(repeats) - 1)[present]
        self._seen = np.zeros(len(self._which))
        self._seen[self._slots] = 1.0
        self._counts = self._seen
        self._data = self._pack(spectra[present] if not present.all() else spectra)

    def thinned(self, count: int) -> "Likelihood":
        """A cheap stand-in on about `count` modes, with all of the strongest."""
        if len(self.modes) <= count:
            return self
        sample = self._spectra[self._present][:: max(1, len(self._slots) // 16)]
        radius = self.modes.radius
        # The longest waves are always in: what they lack says as much as what they have.
        strength = (np.abs(sample) ** 2).sum(axis=0)
        strength[radius <= np.partition(radius, 16)[16]] = np.inf
        order = np.argsort(-strength, kind="stable")
        rest = order[count // 2 :]
        order[count // 2 :] = rest[np.argsort(radius[rest], kind="stable")]
        index, modes = self.modes.thinned(count, np.argsort(order))
        spectra = self._spectra[:, index]
        climate = None if self._climate is None else self._climate[index]
        return Likelihood(self.problem, modes, spectra, self._dts, climate)

    def stationary(self) -> Self:
        """The same likelihood, with the first state drawn from the model's stationary one."""
        other = copy.copy(self)
        other._climate = None
        return other

    def value(self, theta: FloatArray) -> float:
        return self._differentiate(self._systems(theta))[0]

    def __call__(self, theta: FloatArray) -> tuple[float, FloatArray]:
        """The loss, less a constant, and its gradient."""
        pull_back, systems = make_vjp(self._systems)(theta)
        loss, adjoints = self._differentiate(systems)
        return loss, pull_back(adjoints)

    def information(self, theta: FloatArray) -> FloatArray:
        """The sum of outer products of the modes' scores: a cheap estimate of the Hessian."""
        each = np.repeat(theta[:, None], len(self.modes), axis=1)
        pull_back, systems = make_vjp(self._systems)(each)
        scores = pull_back(self._differentiate(systems)[1])
        return np.einsum("im,jm->ij", scores / (self.modes.weight / 2), scores)

    def _systems(self, theta: Traced) -> Traced:
        model, values = self.problem.model, self.problem.values(theta)
        systems = [
            model.begin(values, self.modes, self._climate)
            if dt == START
            else model.advance(values, self.modes, dt)
            for dt in self._distinct
        ]
        return autograd.builtins.tuple([model.noise(values, self.modes), *systems])

    def _differentiate(self, traced: Traced) -> tuple[float, tuple[FloatArray, ...]]:
        noise, *listed = traced
        size, weight = len(self.modes), self.modes.weight
        inputs = (kalman.to_blocks(np.array(listed)), kalman.to_blocks(noise[None], 1.0))
        seeds, loss = self._seeds(*inputs)
        losses, noise_bar = np.empty_like(inputs[1]), np.empty_like(inputs[1])
        system_bar = np.zeros_like(inputs[0])
        self._run(kalman.run_adjoint, *inputs, seeds, self._counts, losses, system_bar, noise_bar)
        if loss is None:
            each = kalman.from_blocks(losses, size)[0] + 0.5 * len(self._slots) * np.log(noise)
            loss = float((weight * each).sum())
        adjoints = kalman.from_blocks(system_bar, size) * weight
        return loss, (kalman.from_blocks(noise_bar, size)[0] * weight, *adjoints)

    def _seeds(self, systems: FloatArray, noise: FloatArray) -> tuple[FloatArray, float | None]:
        """The loss's derivative by the standardised innovations, and the loss; none if exact."""
        return np.empty((0, 0, 0)), None

    def _run(
        self, kernel: Callable[..., None], systems: FloatArray, noise: FloatArray, *rest: FloatArray
    ) -> None:
        least = _WORTH_A_THREAD // (len(self._which) * kalman.LANES) + 1
        arguments = (self._third, systems, noise, self._which, self._seen, self._data, *rest)
        threads.run(lambda part: kernel(*arguments, *part), threads.split(len(noise), least))

    def _pack(self, spectra: Spectrum) -> FloatArray:
        """(frames with data, M) complex → (blocks, all steps, 2·LANES)"""
        lanes, size = kalman.LANES, spectra.shape[1]
        whole, rest = divmod(size, lanes)
        packed = np.zeros((whole + (rest > 0), len(self._which), 2, lanes))
        slots = self._slots if len(self._slots) < len(self._which) else slice(None)
        for row, part in enumerate((spectra.real, spectra.imag)):
            body = part[:, : whole * lanes].reshape(len(part), whole, lanes)
            packed[:whole, slots, row] = body.swapaxes(0, 1)
            packed[-1, slots, row, :rest] = part[:, whole * lanes :]
        return packed.reshape(len(packed), -1, 2 * lanes)


class WeightedLikelihood(Likelihood):
    """For gaps, edges and uneven noise: a composite likelihood of the pixels that were seen.

    The exact filter runs on a filled cube. Its standardised innovations, taken back to pixels,
    are white noise e(s, t) if the model is right, and each depends mostly on pixels near s. So

        loss = ½ Σ  trust(s, t) · ( e² / volatility(s, t) + mean over modes of log S )

    where trust is zero on filled pixels and low beside them. With both maps at one, it is exact.
    """

    def __init__(
        self,
        problem: Problem,
        modes: Modes,
        basis: Basis,
        filled: Field,
        trust: FloatArray,
        dts: FloatArray,
        climate: FloatArray | None,
    ) -> None:
        super().__init__(problem, modes, basis.forward_frames(filled), dts, climate)
        self._basis, self.trust = basis, trust[self._present]
        self.volatility: Level = 1.0
        self._counts = np.zeros(len(self._which))
        self._counts[self._slots] = self.trust.reshape(len(self.trust), -1).mean(axis=1)

    def residuals(self, theta: FloatArray) -> Field:
        """e, for the frames with data."""
        noise, *listed = self._systems(theta)
        blocks = kalman.to_blocks(np.array(listed)), kalman.to_blocks(noise[None], 1.0)
        return self._whiten(*blocks)[0]

    def _whiten(self, systems: FloatArray, noise: FloatArray) -> tuple[Field, float]:
        size = len(self.modes)
        white = np.empty_like(self._data)
        spreads = np.empty((*white.shape[:2], kalman.LANES))
        self._run(kalman.run_whiten, systems, noise, white, spreads)
        rows = kalman.from_blocks(white, size)[self._slots]
        logs = np.einsum("btl,t->bl", np.log(spreads), self._counts).ravel()[:size]
        residuals = self._basis.inverse(rows[:, 0] + 1j * rows[:, 1])
        return residuals, float((logs * self.modes.weight).sum())

    def _seeds(self, systems: FloatArray, noise: FloatArray) -> tuple[FloatArray, float | None]:
        residuals, logs = self._whiten(systems, noise)
        pulls = residuals * (self.trust / self.volatility)
        squares = (pulls * residuals.conj()).real.sum() * (1 if self._basis.real else 2)
        return self._pack(self._basis.forward_frames(pulls)), 0.5 * (float(squares) + logs)
