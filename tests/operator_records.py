"""Records of  ẍ + γẋ + Ax = ε  that owe nothing to the package: each mode by SciPy's `expm`."""

import numpy as np
import xarray as xr
from scipy.linalg import expm

# For each built-in operator: its symbol from |ω|, and its parameters in metres and seconds.
TRUTHS = {
    "beam": (lambda k, stiffness: stiffness * k**4, {"stiffness": 0.8, "damping": 0.6}),
    "telegraph": (
        lambda k, speed, decay: decay + (speed * k) ** 2,
        {"speed": 2.5, "decay": 0.5, "damping": 2.0},
    ),
    "fractional": (
        lambda k, coefficient, power, decay: decay + coefficient * k**power,
        {"coefficient": 6.0, "power": 1.3, "decay": 1.0, "damping": 0.6},
    ),
}


def record(symbol, damping, shape, frames, seed, cell=0.5, step=0.1, noise=0.1):
    """On a torus, from rest 500 steps earlier. `symbol` takes ω, (d, M)."""
    rng = np.random.default_rng(seed)
    axes = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(n, cell) for n in shape], indexing="ij")
    omega = np.reshape(axes, (len(shape), -1))
    # Van Loan's block matrix gives the step G and its noise Q.
    drift = np.zeros((omega.shape[1], 2, 2), complex)
    drift[:, 0, 1], drift[:, 1, 0], drift[:, 1, 1] = 1, -symbol(omega), -damping
    pushed = np.broadcast_to(np.diag([0.0, 1.0]), drift.shape)
    blocks = expm(step * np.block([[-drift, pushed], [0 * drift, drift.conj().mT]]))
    transition = blocks[:, 2:, 2:].conj().mT
    forcing = np.exp(-0.5 * (omega**2).sum(axis=0) * 2 * cell**2)  # Φ = 2 cells²
    root = np.linalg.cholesky(transition @ blocks[:, :2, 2:]) * np.sqrt(forcing)[:, None, None]
    state, spectra = np.zeros((len(drift), 2, 1), complex), []
    for _ in range(500 + frames):
        white = np.fft.fftn(rng.normal(size=(2, *shape)), axes=range(1, len(shape) + 1))
        state = transition @ state + root @ white.reshape(2, -1).T[:, :, None]
        spectra.append(state[:, 0, 0].reshape(shape))
    field = np.fft.ifftn(spectra[500:], axes=range(1, len(shape) + 1)).real
    field += noise * np.diff(field, axis=1).std() * rng.normal(size=field.shape)
    coords = {"time": ("time", step * np.arange(frames), {"units": "s"})}
    for dim, n in zip("zyx"[-len(shape) :], shape, strict=True):
        coords[dim] = (dim, cell * np.arange(n), {"units": "m"})
    return xr.DataArray(field, coords, list(coords), name="w", attrs={"synthetic": "true"})


def of_built_in(name, shape, frames, seed, **options):
    symbol, truth = TRUTHS[name]
    own = {key: value for key, value in truth.items() if key != "damping"}

    def of_omega(omega):
        return symbol(np.linalg.norm(omega, axis=0), **own)

    return record(of_omega, truth["damping"], shape, frames, seed, **options)


def pinned_beam(cells, frames, seed, struck=False, cell=0.5, step=0.1):
    """The beam of `TRUTHS` between two hinges, as the odd part of a ring twice as long.

    If `struck`, it rings down from a bump, with a twentieth of the forcing.
    """
    ring = of_built_in("beam", (2 * cells + 2,), frames, seed, cell=cell, step=step, noise=0.07)
    beam = ring[:, 1 : cells + 1].copy(
        data=ring.values[:, 1 : cells + 1] - ring.values[:, : cells + 1 : -1]
    )
    if not struck:
        return beam
    stiffness, damping = TRUTHS["beam"][1].values()
    k = np.pi * np.arange(1, cells + 1) / (cell * (cells + 1))
    shapes = np.sin(np.outer(k, beam.x))
    bump = 5 * np.exp(-0.5 * ((beam.x.values - cell * cells / 3) / (2 * cell)) ** 2)
    turn, t = np.sqrt(stiffness * k**4 - damping**2 / 4 + 0j), beam.time.values[:, None]
    swing = np.exp(-damping * t / 2) * (np.cos(turn * t) + damping / 2 * np.sin(turn * t) / turn)
    return beam / 20 + (swing.real * (shapes @ bump) * 2 / (cells + 1)) @ shapes
