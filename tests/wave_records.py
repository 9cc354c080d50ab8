"""Synthetic waves whose field, rate and dispersion are known, made without spde2."""

import numpy as np
import xarray as xr

GRAVITY = 9.81


def deep_water(k):
    """ω = √(gk): the phase speed is g/ω, and the group speed half of that."""
    return np.sqrt(GRAVITY * k)


def plate(k):
    """Flexural waves, ω ∝ k²: the group speed is twice the phase speed."""
    return 14 * k**2


def record(values, step, spacing):
    dims = ("time", *"yx"[3 - values.ndim :])
    coords = {
        dim: (dim, (step if dim == "time" else spacing) * np.arange(n), {"units": unit})
        for dim, n, unit in zip(dims, values.shape, "smm", strict=False)
    }
    return xr.DataArray(values, coords, dims, "height", {"units": "m", "synthetic": "true"})


def swell(shape=(400, 48), seed=0, noise=0.3, step=0.25, spacing=2.0, way=1.0, relation=deep_water):
    """Undamped waves of 0.1 to 0.45 Hz that cross the window one way, towards rising x.

    They are a sum of plane waves, none of which fits the window. In two dimensions they come
    from within about 20° of one direction.
    """
    rng, count = np.random.default_rng(seed), 1500
    k = np.abs(rng.normal(0.35, 0.15, count))
    omega, angle = relation(k), rng.normal(0.5, 0.2, count) * (len(shape) == 3)
    size = (rng.normal(size=count) + 1j * rng.normal(size=count)) / np.sqrt(count)
    places = spacing * np.indices(shape[1:]).reshape(len(shape) - 1, -1)
    vectors = way * k * np.array([np.sin(angle), np.cos(angle)])[3 - len(shape) :]
    in_space = np.exp(1j * vectors.T @ places)
    in_time = size * np.exp(-1j * np.outer(step * np.arange(shape[0]), omega))
    field, rate = ((a @ in_space).real.reshape(shape) for a in (in_time, -1j * omega * in_time))
    arrays = {"field": field, "rate": rate, "observed": field + noise * rng.normal(size=shape)}
    return xr.Dataset({name: record(a, step, spacing) for name, a in arrays.items()})


def blow(frames=600, channels=24, seed=0, noise=0.003, attenuation=0.02):
    """A pulse of about 25 Hz, struck at 0.2 s beside a line of sensors 2 m apart.

    Its phase speed is `ground_speed`, and it fades as exp(−attenuation · distance).
    """
    step, spacing, long = 0.002, 2.0, 4 * frames
    f = np.fft.rfftfreq(long, step)[:, None]
    distance = 5 + spacing * np.arange(channels)
    delay = 0.2 + distance / ground_speed(f)
    spectrum = f**2 * np.exp(-((f / 25) ** 2) - 2j * np.pi * f * delay - attenuation * distance)
    field, rate = (np.fft.irfft(s, axis=0)[:frames] for s in (spectrum, 2j * np.pi * f * spectrum))
    field, rate = field / field.max(), rate / field.max()
    observed = field + noise * np.random.default_rng(seed).normal(size=field.shape)
    arrays = {"field": field, "rate": rate, "observed": observed}
    return xr.Dataset({name: record(a, step, spacing) for name, a in arrays.items()})


def ground_speed(frequency):
    """Long waves reach deeper, into stiffer ground."""
    return 170 + 130 * np.exp(-np.asarray(frequency) / 15)


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))
