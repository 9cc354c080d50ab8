"""A step of the wave equation in an uneven medium, for a few FFTs.

With m(s) = c(s)²/c̄², the stiffness is the even medium's plus a part that scatters:

    "divergence":  −½∇·(mΣ∇x) = −½∇·Σ∇x + Σᵢ Dᵢᴴ (m − 1) Dᵢ x,    D = (Σ/2)^½ ∇
    "laplacian":   −½m ∇·Σ∇x  = −½∇·Σ∇x + (m − 1) (−½∇·Σ∇x)

Each mode takes the even medium's exact step, and the scattering is a kick to the rate in the middle
of each substep (Strang's splitting). A flat map therefore gives the even model exactly.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from spde2.models.medium import Maps
from spde2.models.spectral import Spectral
from spde2.numerics.algebra import System
from spde2.numerics.arrays import Field, Map, Matrices, Spectrum

# Radians that the fastest mode turns in a substep. The splitting resonates from about 2.5.
_MOST_TURN = 2.0


class Propagator:
    """States are the spectra of α and β, (2, M). The maps cover the padded grid."""

    def __init__(self, spectral: Spectral, maps: Maps, pace: float = 0.0) -> None:
        """`pace` is the substeps to a unit of time; by default as many as stability needs."""
        self.spectral, self.basis, self.maps = spectral, spectral.basis, maps
        modes, ratio = spectral.modes, maps.ratio
        self.dtype = np.result_type(ratio, "c8")
        diffusion = np.array(spectral.values["diffusion"])
        stiffness = modes.half_quadratic(diffusion)
        if maps.form == "divergence":
            sizes, axes = np.linalg.eigh(diffusion / 2)
            inner = 1j * (axes * np.sqrt(sizes.clip(0))).T @ modes.odd
            outer = inner.conj()
        else:
            inner, outer = stiffness[None], np.ones((1, len(modes)))
        self._inner, self._outer = inner.astype(self.dtype), outer.astype(self.dtype)
        self._excess = ratio - 1
        fastest = spectral.values["decay"] + max(float(ratio.max()), 1) * stiffness.max()
        self.pace = pace or math.sqrt(fastest) / _MOST_TURN
        self._even: Callable[[float], Matrices] = lru_cache(16)(self._transition)

    def forward(self, state: Spectrum, dt: float, tape: list[Field] | None = None) -> Spectrum:
        """G times the state. `tape` gets what each kick multiplies by m − 1."""
        count, basis = self._count(dt), self.basis
        for done in range(count):
            state = times(self._even(dt / count / (1 if done else 2)), state)
            strain = basis.inverse(self._inner * state[0])
            state[1] -= (dt / count) * _summed(self._outer, basis.forward(self._excess * strain))
            if tape is not None:
                tape.append(strain)
        return times(self._even(dt / count / 2), state)

    def adjoint(
        self, state: Spectrum, dt: float, tape: list[Field] | None = None
    ) -> tuple[Spectrum, Map | float]:
        """Gᴴ times the state, and the gradient by m, for which the end of `tape` is used up."""
        count, basis = self._count(dt), self.basis
        gradient: Map | float = 0.0
        for done in range(count):
            state = times(self._even(-dt / count / (1 if done else 2)), state)
            pull = basis.inverse(self._outer.conj() * state[1]) * (-dt / count)
            state[0] += _summed(self._inner.conj(), basis.forward(self._excess * pull))
            if tape is not None:
                gradient = gradient + _summed(tape.pop(), pull).real
        return times(self._even(-dt / count / 2), state), gradient

    def _count(self, dt: float) -> int:
        return max(math.ceil(self.pace * dt), 1)

    def _transition(self, dt: float) -> Matrices:
        """The even medium's G over `dt`; for a negative one, its conjugate transpose."""
        spectral = self.spectral
        rows = np.asarray(spectral.model.step(spectral.values, spectral.modes, abs(dt)))
        step = System(rows).transition.astype(self.dtype)
        return step if dt > 0 else np.ascontiguousarray(step.conj().swapaxes(0, 1))


def times(matrices: Matrices, state: Spectrum) -> Spectrum:
    """Each mode's 2×2 matrix times its state."""
    return matrices[:, 0] * state[0] + matrices[:, 1] * state[1]


def _summed(factors: Field, terms: Field) -> Field:
    """Σᵢ over the first axis, which has one entry or two."""
    first = factors[0] * terms[0]
    return first + factors[1] * terms[1] if len(terms) > 1 else first
