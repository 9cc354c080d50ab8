"""Synthetic networks of stations, made without spde2, and a dense Gaussian calculation for them."""

import numpy as np
import xarray as xr
from scipy import linalg
from scipy.spatial.distance import cdist


def network(values, positions, times=None, **coords):
    """Positions are (stations, 1 or 2), as (x,) or (y, x)."""
    axes = dict(zip("yx"[-positions.shape[1] :], positions.T, strict=True))
    coords |= {name: ("station", each) for name, each in axes.items()}
    coords["station"] = [f"s{k}" for k in range(len(positions))]
    coords["time"] = np.arange(float(len(values))) if times is None else times
    return xr.DataArray(values, coords, ("time", "station"), "level", {"synthetic": "true"})


def second_order(positions, frames, rng, speed, damping, decay, shape, drift=(0, 0), period=128):
    """The field and its rate at any (y, x), with the forcing spectrum exp(−½ shape |ω|²).

    Each Fourier mode of a torus takes exact steps, from its stationary state.
    """
    index = np.indices((period, period)).reshape(2, -1).T - period // 2
    omega = 2 * np.pi / period * index
    omega = omega[shape * (omega**2).sum(axis=1) < 20]
    square = (omega**2).sum(axis=1)
    stiffness, turning = decay + speed**2 * square, omega @ np.array(drift, float)
    generator = np.zeros((len(omega), 2, 2), complex)
    generator[:, 0, 1], generator[:, 1, 1] = 1, -damping
    generator[:, 1, 0] = -stiffness - 1j * damping * turning
    variance = np.exp(-shape * square / 2) / (2 * damping * (stiffness - turning**2))
    steady = np.array([[1 + 0 * turning, 1j * turning], [-1j * turning, stiffness]]) * variance
    steady, step = steady.transpose(2, 0, 1), linalg.expm(generator)
    fresh = np.linalg.cholesky(steady - step @ steady @ step.conj().mT)
    waves, state, found = np.exp(1j * positions @ omega.T) / period, None, []
    for _ in range(frames):
        white = rng.standard_normal((len(omega), 2, 2)) @ [[1], [1j]]
        state = (
            np.linalg.cholesky(steady) @ white if state is None else step @ state + fresh @ white
        )
        found.append((waves @ state[..., 0]).real)
    return np.moveaxis(found, -1, 0)


def weather(count=12, frames=60, seed=0, **coords):
    """A slow field with offsets, noise and gaps, on 30 × 30."""
    rng = np.random.default_rng(seed)
    positions = rng.uniform(0, 30, (count, 2))
    field = second_order(positions, frames, rng, 1.5, 0.8, 0.1, 40, period=64)[0]
    values = field / field.std() + 0.3 * rng.standard_normal(count) + 10
    values += 0.2 * rng.standard_normal(values.shape)
    return network(np.where(rng.random(values.shape) < 0.1, np.nan, values), positions, **coords)


def lagged(order, stiffness, damping, lags):
    """Cov(u(t + lag), u(t)) of u = (x, ẋ) under unit forcing, as (lags, 2, 2).

    Of a first-order equation, ẋ is the change expected in a unit of time.
    """
    generator = np.array(
        [[0, 1], [-stiffness, -damping]] if order == 2 else [[-stiffness]], complex
    )
    steady = linalg.solve_continuous_lyapunov(generator, -np.diag(np.eye(order)[-1]))
    read = np.eye(2) if order == 2 else np.array([[1], [np.exp(-stiffness) - 1]])
    moved = linalg.expm(np.abs(lags)[:, None, None] * generator) @ steady
    moved = np.where((lags < 0)[:, None, None], moved.conj().mT, moved)
    return read @ moved @ read.conj().T


def covariance(fit, positions, gains, heights, is_station, times):
    """Of the field and its rate over (2, times, sites), in the data's units, from the equations."""
    p, stored = fit.params, fit.to_dict()["network"]
    order, ndim = 1 + (fit.model == "second_order"), positions.shape[1]
    lags, at = np.unique(times[:, None] - times, return_inverse=True)
    cell, lattice = stored["plane"]["cell"], stored["lattice"]
    periods = (np.array(lattice["window"]) + lattice["margin"]) * cell
    every = 2 * np.pi * (np.indices((201,) * ndim).reshape(ndim, -1).T - 100) / periods
    total = np.zeros((len(lags), 2, 2, len(positions), len(positions)))
    for omega in every[np.linalg.norm(every, axis=1) <= lattice["highest"] / cell]:
        stiffness = p["decay"] + omega @ p["diffusion"] @ omega / 2 + 1j * omega @ p["advection"]
        forcing = p["forcing_variance"] * np.exp(-omega @ p["forcing_shape"] @ omega / 2)
        wave = gains * np.exp(1j * positions @ omega)
        moving = forcing / periods.prod() * lagged(order, stiffness, p.get("damping"), lags)
        total += np.multiply.outer(moving, np.outer(wave, wave.conj())).real
    distances, own = cdist(positions, positions), np.diag(is_station * 1.0)
    fine = lagged(order, p["local_time"] ** -order, p.get("local_damping"), lags).real
    slopes = np.where(np.eye(len(heights)) * np.isnan(heights), 1, np.outer(heights, heights))
    sizes = np.outer(gains, gains) * (1 + p["elevation_share"] * np.nan_to_num(slopes))
    local = p["local_variance"] * sizes * np.exp(-distances / p["local_range"])
    total += np.multiply.outer(fine / fine[lags == 0][0, 0, 0], local + p["site_variance"] * own)
    slow = p["slow_variance"] * sizes * np.exp(-distances / p["slow_range"])
    fading = lagged(order, 1 / p["slow_time"], 1 + 1 / p["slow_time"], lags).real
    total += np.multiply.outer(
        fading / fading[lags == 0][0, 0, 0], slow + p["error_variance"] * own
    )
    total[:, 0, 0] += p["lasting_variance"] * np.exp(-distances / p["lasting_range"])
    total[:, 0, 0] += p["offset_variance"] * own
    size = 2 * len(times) * len(positions)
    return total[at].transpose(2, 0, 4, 3, 1, 5).reshape(size, size)


def conditional(whole, values, noise):
    """The mean and covariance given the (times, sites) values, NaN or not; and their density."""
    seen = np.flatnonzero(np.isfinite(values))
    inner = whole[np.ix_(seen, seen)] + np.diag(np.broadcast_to(noise, values.shape).ravel()[seen])
    weights, y = np.linalg.solve(inner, whole[seen]), values.ravel()[seen]
    density = -(np.linalg.slogdet(2 * np.pi * inner)[1] + y @ np.linalg.solve(inner, y)) / 2
    return (y @ weights).reshape(2, *values.shape), whole - whole[:, seen] @ weights, density
