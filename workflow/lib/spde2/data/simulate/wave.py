"""Experiments I and II:  ẍ + γẋ + ηx = c(s)²∇²x + Q + ε.

Fourth-order differences in space, the second-order Verlet scheme in time.
"""

import math

import numpy as np
from numpy.typing import NDArray

from spde2.data.simulate import domain
from spde2.data.simulate.domain import SECOND_DERIVATIVE, Array, Settings
from spde2.support.jit import kernel

# Verlet with this stencil is stable up to a Courant number of √(3/8) = 0.61.
_COURANT = 0.4
# A source is evaluated only where its bump exceeds this.
_NEGLIGIBLE = 1e-12


def wave_speed(settings: Settings) -> Array:
    """c(s) as (y, x): uniform, or the paper's layered medium with random scatterers."""
    cells, medium = settings["cells"], settings["speed"]
    if not isinstance(medium, dict):
        return np.full((cells, cells), float(medium))
    x, depth = np.meshgrid(domain.axis(settings), domain.axis(settings) / settings["size"])
    ripple = medium["ripple"] * np.sin(2 * np.pi * x / medium["ripple_length"])
    speed = medium["surface"] + medium["increase"] * depth
    speed += ripple * (depth > medium["ripple_below"])
    rng = np.random.default_rng(medium["seed"])
    for _ in range(medium["scatterers"]):
        centre_x, centre_y = rng.uniform(0, settings["size"], 2)
        bump = domain.bump(settings, centre_x, centre_y, rng.uniform(*medium["scatterer_width"]))
        speed += medium["scatterer_strength"] * rng.uniform(-1, 1) * bump
    return np.clip(speed, *medium["limits"])


def signal(source: Settings, age: Array, ricker_lead: float) -> Array:
    """A source's strength at `age` after it was switched on.

    A source with an `interval` repeats the Ricker wavelet R(t; f₀, t₀), first peaking
    `ricker_lead` periods after the start. Any other is a sine that starts from zero.
    """
    frequency = source["frequency"]
    if "interval" in source:
        peaks = np.arange(ricker_lead / frequency, age.max() + 2 / frequency, source["interval"])
        phase = (np.pi * frequency * (age[:, None] - peaks)) ** 2
        shape = ((1 - 2 * phase) * np.exp(-phase)).sum(axis=1)
    else:
        shape = np.sin(2 * np.pi * frequency * age)
    return np.where(age > 0, source["amplitude"] * shape, 0.0)


def solve(
    settings: Settings, amplitude_scale: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The field and its rate, each (time, y, x), starting from rest."""
    frames, frame_step = settings["frames"], float(settings["time_step"])
    courant = wave_speed(settings) * frame_step / domain.spacing(settings)
    # The decay term is an oscillator too, and limits the step in the same way.
    substeps = math.ceil(max(courant.max(), settings["decay"] ** 0.5 * frame_step) / _COURANT)
    step = frame_step / substeps
    ticks = np.arange((frames - 1) * substeps + 1)

    lead = settings.get("ricker_lead", 1.0)
    anomaly_age = (ticks - settings["change_step"] * substeps) * step
    signals = [signal(source, ticks * step, lead) for source in settings["sources"]]
    signals += [amplitude_scale * signal(s, anomaly_age, lead) for s in settings["anomalies"]]
    bumps = domain.footprints(settings, [*settings["sources"], *settings["anomalies"]])
    reach = np.argwhere(bumps > _NEGLIGIBLE)
    strengths = np.reshape(signals, (len(bumps), len(ticks)))

    field = np.zeros((frames, *courant.shape))
    rate = np.zeros_like(field)
    padded, decay = domain.padded_indices(settings), float(settings["decay"])
    medium = ((courant / frame_step) ** 2, decay, padded, SECOND_DERIVATIVE)
    _verlet(
        field,
        rate,
        medium,
        (reach, bumps[bumps > _NEGLIGIBLE], strengths),
        (step, substeps, float(settings["damping"]), float(settings["process_sd"])),
        rng,
    )
    return field, rate


_Medium = tuple[Array, float, NDArray[np.intp], Array]  # (c/Δs)², η, padded indices, stencil
_Forcing = tuple[NDArray[np.intp], Array, Array]  # (source, row, column), weight, strengths


@kernel
def _accelerate(x: Array, medium: _Medium, forcing: _Forcing, tick: int, out: Array) -> None:
    """out = c²∇²x − ηx + Q."""
    stiffness, decay, padded, stencil = medium
    cells = len(x)
    far, near, centre = stencil[0], stencil[1], stencil[2]
    row = np.empty(cells + 4)
    for i in range(cells):
        for j in range(cells + 4):
            row[j] = x[i, padded[j]]
        up2, up, down, down2 = x[padded[i]], x[padded[i + 1]], x[padded[i + 3]], x[padded[i + 4]]
        for j in range(cells):
            laplacian = (
                2 * centre * row[j + 2]
                + near * (up[j] + down[j] + row[j + 1] + row[j + 3])
                + far * (up2[j] + down2[j] + row[j] + row[j + 4])
            )
            out[i, j] = stiffness[i, j] * laplacian - decay * row[j + 2]
    reach, weights, strengths = forcing
    for n in range(len(weights)):
        out[reach[n, 1], reach[n, 2]] += weights[n] * strengths[reach[n, 0], tick]


@kernel
def _verlet(
    field: Array,
    rate: Array,
    medium: _Medium,
    forcing: _Forcing,
    stepping: tuple[float, int, float, float],
    rng: np.random.Generator,
) -> None:
    """Fill frames 1, 2, … of `field` and `rate`. Damping acts exactly, half a step each side."""
    step, substeps, damping, process_sd = stepping
    friction, kick = math.exp(-damping * step / 2), process_sd * math.sqrt(step)
    cells = field.shape[1]
    x, v, force = np.zeros((cells, cells)), np.zeros((cells, cells)), np.zeros((cells, cells))
    for tick in range(1, (len(field) - 1) * substeps + 1):
        for i in range(cells):
            for j in range(cells):
                v[i, j] = friction * v[i, j] + step / 2 * force[i, j]
                x[i, j] += step * v[i, j]
        _accelerate(x, medium, forcing, tick, force)
        frame = (tick + substeps - 1) // substeps
        for i in range(cells):
            for j in range(cells):
                v[i, j] = friction * (v[i, j] + step / 2 * force[i, j])
                v[i, j] += kick * rng.standard_normal()
                field[frame, i, j], rate[frame, i, j] = x[i, j], v[i, j]
