"""Random paths of the wave model."""

from collections.abc import Iterator

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.waves.gains import Tick
from spde2.models.spectral import LONGEST_GAP
from spde2.models.wave_modes import WaveModes
from spde2.numerics import autoregression as ar
from spde2.numerics.arrays import Field, Power, Spectrum
from spde2.numerics.autoregression import Squares
from spde2.numerics.stencil import stencils


def draw(
    model: WaveModes,
    first_root: Squares,
    forcing: Power,
    offset: float,
    dts: FloatArray,
    rng: np.random.Generator,
) -> Iterator[Field]:
    """A field and its rate after each step, from a state with this root of its covariance."""
    basis = model.basis

    def white(*count: int) -> Spectrum:
        # Drawn on pixels, it has a real field's symmetry.
        return basis.forward(rng.standard_normal((*count, *basis.shape)))

    state = np.einsum("mij,jm->mi", first_root, white(first_root.shape[-1]))
    for dt in dts:
        tick = Tick.after(offset, min(dt, LONGEST_GAP))
        for _ in range(int(tick.shifts)):
            state = ar.shifted(state, model.coefficients)
            state[:, 0] += np.sqrt(forcing) * white()
        offset = tick.offset
        yield basis.inverse(ar.dot(state, stencils(offset, state.shape[-1])))[basis.inside]
