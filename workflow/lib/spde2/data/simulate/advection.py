"""Example III:  ξ̇ = −μ·∇ξ + ∇·Σ∇ξ − ηξ + Q + ε, with Σ a multiple of the identity.

Fourth-order differences in space, the classical Runge–Kutta scheme in time.
"""

import math

import numpy as np
from scipy import sparse

from spde2.data.simulate import domain
from spde2.data.simulate.domain import FIRST_DERIVATIVE, SECOND_DERIVATIVE, Array, Settings

# Runge–Kutta is stable while step × |eigenvalue| is under 2.6.
_STEP_LIMIT = 2.0


def solve(
    settings: Settings, amplitude_scale: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The field and its rate, each (time, y, x).

    The rate leaves out ε, which is white in time and has no value at an instant.
    """
    operator = _operator(settings)
    substeps = max(1, math.ceil(settings["time_step"] * abs(operator).sum(1).max() / _STEP_LIMIT))
    step = settings["time_step"] / substeps

    sources = [*settings["sources"], *settings["anomalies"]]
    bumps = domain.footprints(settings, sources).reshape(len(sources), operator.shape[0])
    before = np.array([source["amplitude"] for source in sources], dtype=float)
    change = np.array([s.get("amplitude_after", s["amplitude"]) for s in sources]) - before

    offset = domain.offsets({**settings, "boundary": "periodic"}, 0.0)
    distance = np.hypot(offset[:, None], offset)
    initial = settings["initial_sd"] ** 2 * np.exp(-distance / settings["initial_range"])
    noise = np.exp(-0.5 * (distance / settings["process_range"]) ** 2)
    noise *= settings["process_sd"] ** 2 * step

    field = np.empty((settings["frames"], *distance.shape))
    rate = np.empty_like(field)
    state = _random_fields(initial, 1, rng)[0]
    for frame in range(len(field)):
        source = (before + (frame >= settings["change_step"]) * amplitude_scale * change) @ bumps
        field[frame].flat, rate[frame].flat = state, operator @ state + source
        for kick in _random_fields(noise, substeps, rng):
            k1 = operator @ state + source
            k2 = operator @ (state + step / 2 * k1) + source
            k3 = operator @ (state + step / 2 * k2) + source
            k4 = operator @ (state + step * k3) + source
            state = state + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4) + kick
    return field, rate


def _operator(settings: Settings) -> sparse.csr_array:
    """−μ·∇ + ∇·Σ∇ − η, acting on a flattened (y, x) frame."""
    cells, spacing = settings["cells"], domain.spacing(settings)
    padding = sparse.eye_array(cells, format="csr")[domain.padded_indices(settings)]

    def along(velocity: float) -> sparse.csr_array:
        stencil = settings["diffusivity"] * SECOND_DERIVATIVE / spacing**2
        stencil = stencil - velocity * FIRST_DERIVATIVE / spacing
        return sparse.diags_array(stencil, offsets=range(5), shape=(cells, cells + 4)) @ padding

    transport = sparse.kronsum(along(settings["velocity"]["x"]), along(settings["velocity"]["y"]))
    return sparse.csr_array(transport - settings["decay"] * sparse.eye_array(cells**2))


def _random_fields(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    """Flattened Gaussian fields with the given covariance from cell (0, 0), on a torus."""
    # Wrapping a covariance round a torus can leave slightly negative eigenvalues.
    gain = np.sqrt(np.maximum(np.fft.rfft2(covariance).real, 0))
    white = rng.standard_normal((count, *covariance.shape))
    return np.fft.irfft2(gain * np.fft.rfft2(white), s=covariance.shape).reshape(count, -1)
