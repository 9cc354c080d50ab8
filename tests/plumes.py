"""Synthetic plumes with known wind, growth and rate, made with none of the models' code."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter, map_coordinates


def sheared_plume(frames=40, size=48, angle=0.5, speed=0.7, noise=0.02, onset=None, seed=0):
    """Blobs in a wind along `angle` whose speed varies across it; a source from frame `onset`."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((size, size)) - size / 2
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    wind = speed * (1 + 0.8 * across / size)
    reach = size + 1.6 * speed * frames
    count = int(reach * size / 40)
    blobs = np.array([rng.uniform(size / 2 - reach, size * 0.7, count),
                      rng.uniform(-0.7, 0.7, count) * size,
                      rng.uniform(1.5, 4, count), rng.uniform(0.1, 0.5, count)]).T  # fmt: skip

    def source(position):
        return 0.15 * np.exp(-(position**2 + across**2) / (2 * 2.5**2))

    def field(t):
        start = along - wind * t
        total = sum(h * np.exp(-((start - a) ** 2 + (across - b) ** 2) / (2 * w * w))
                    for a, b, w, h in blobs)  # fmt: skip
        if onset is not None and t > onset:
            ages = (np.arange(60) + 0.5) / 60 * (t - onset)
            total += sum(source(along - wind * age) for age in ages) * (t - onset) / 60
        return total

    times = np.arange(frames, dtype=float)
    truth = np.array([field(t) for t in times])
    rate = (truth - np.array([field(t - 1e-4) for t in times])) / 1e-4
    dims = ("time", "y", "x")
    return xr.Dataset(
        {
            "observed": (dims, truth + noise * rng.standard_normal(truth.shape)),
            "field": (dims, truth),
            "rate": (dims, rate),
            "source": (dims[1:], source(along)),
            "velocity_x": (dims[1:], wind * np.cos(angle)),
            "velocity_y": (dims[1:], wind * np.sin(angle)),
        },
        {"time": times, "y": np.arange(size, dtype=float), "x": np.arange(size, dtype=float)},
        {"synthetic": "true"},
    )


def clouds(shape, cover=0.3, size=2.5, life=2.0, seed=0):
    """True under clouds about `size` cells across that last about `life` frames."""
    rng = np.random.default_rng(seed)
    haze = gaussian_filter(
        rng.standard_normal(shape), (life, *[size] * (len(shape) - 1)), mode="wrap"
    )
    space = tuple(range(1, len(shape)))
    return haze > np.quantile(haze, 1 - cover, axis=space, keepdims=True)


def fed_plume(seed=0, frames=40, size=56, count=2, flaring=0.0, weather=0.0, ground=0.0, cover=0.0):
    """Sources in a sheared wind, with diffusion and loss, by finite volumes on a finer grid.

    The wind, the rates and the sources are drawn from the seed. `flaring` is the spread of the
    logarithm of each source's strength, which changes over some ten frames. `weather` is the height
    of puffs that blow in, `ground` that of a pattern that never moves, and `cover` of the clouds.
    """
    rng, fine, margin = np.random.default_rng(seed), 2, 6
    angle, speed = rng.uniform(0, 2 * np.pi), rng.uniform(0.6, 1.6)
    diffusivity, loss = rng.uniform(0.05, 0.2), rng.uniform(0.01, 0.05)
    axis = (np.arange((size + 2 * margin) * fine) + 0.5) / fine - margin - 0.5
    y, x = np.meshgrid(axis, axis, indexing="ij")
    heading, normal = np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])
    across = normal[0] * (y - size / 2) + normal[1] * (x - size / 2)
    wind = heading[:, None, None] * speed * (1 + 0.6 * across / size)
    sides = (np.arange(count) - (count - 1) / 2) * 0.35 * size + rng.uniform(-2, 2, count)
    places = size / 2 + np.outer(sides, normal) - np.outer(rng.uniform(4, 13, count), heading)
    widths, totals = rng.uniform(1.2, 2.2, count), rng.uniform(1.5, 4, count)
    squares = (y - places[:, 0, None, None]) ** 2 + (x - places[:, 1, None, None]) ** 2
    spreads = 2 * widths[:, None, None] ** 2
    shapes = np.exp(-squares / spreads) / (np.pi * spreads)
    spin_up, steps = 40, 12
    flares = gaussian_filter(rng.standard_normal((spin_up + frames, count)), (4, 0), mode="wrap")
    strengths = totals * np.exp(flaring * flares * np.sqrt(8 * np.sqrt(np.pi)))
    puffs = gaussian_filter(rng.standard_normal((256, 256)), 2.5, mode="wrap")
    puffs = weather * np.maximum(puffs / puffs.std(), 0)
    rim = np.maximum(np.abs(y - (size - 1) / 2), np.abs(x - (size - 1) / 2)) > size / 2 + margin - 2

    def tendency(c):
        change = -loss * c
        for d in (0, 1):
            a, b, e, f = (np.roll(c, shift, d) for shift in (1, 0, -1, -2))
            v = (wind[d] + np.roll(wind[d], -1, d)) / 2
            face = np.where(v > 0, 5 * b + 2 * e - a, 5 * e + 2 * b - f) / 6
            flux = v * face - diffusivity * fine * (e - b)
            change -= fine * (flux - np.roll(flux, 1, d))
        return change

    def on_pixels(values):
        inner = values[margin * fine : -margin * fine, margin * fine : -margin * fine]
        return inner.reshape(size, fine, size, fine).mean(axis=(1, 3))

    c, field, source, dt = np.zeros_like(y), [], [], 1 / steps
    for t, strength in enumerate(strengths):
        feed = np.tensordot(strength, shapes, 1)
        for step in range(steps):
            origin = [p[rim] - (t + step * dt) * v[rim] for p, v in zip((y, x), wind, strict=True)]
            c[rim] = map_coordinates(puffs, origin, order=1, mode="grid-wrap")
            c = c + dt * (tendency(c + dt / 2 * (tendency(c) + feed)) + feed)
        field.append(on_pixels(c))
        source.append(on_pixels(feed))
    surface = gaussian_filter(rng.standard_normal((size, size)), 1.5)
    truth = 0.1 + np.array(field[spin_up:]) + ground * surface / surface.std()
    observed = truth + 0.02 * rng.standard_normal(truth.shape)
    if cover:
        observed[clouds(truth.shape, cover, seed=seed)] = np.nan
    dims, cells = ("time", "y", "x"), np.arange(size, dtype=float)
    return xr.Dataset(
        {
            "observed": (dims, observed, {"synthetic": "true"}),
            "field": (dims, truth),
            "source": (dims, np.array(source[spin_up:])),
            "total": (("time", "fire"), strengths[spin_up:]),
            "place": (("fire", "axis"), places),
            "velocity_y": (dims[1:], on_pixels(wind[0])),
            "velocity_x": (dims[1:], on_pixels(wind[1])),
        },
        {"time": np.arange(frames, dtype=float), "y": cells, "x": cells},
        {"synthetic": "true", "seed": seed, "diffusivity": diffusivity, "loss": loss},
    )


def blown(truth, factor=1.0, guess=False):
    """The observations with their winds, scaled and turned by a complex factor."""
    wind = factor * (truth.velocity_x + 1j * truth.velocity_y)
    attrs = {"first_guess": "true"} if guess else {}
    parts = {"wind_x": wind.real, "wind_y": wind.imag}
    return truth.observed.assign_coords({k: (v.dims, v.values, attrs) for k, v in parts.items()})


def particles(seed, speed=4.0, mixing=2.0, steady=False, noise=0.01, size=56, frames=18):
    """Synthetic: a source of one cell puts out 1 a step until frame 10, in a wind that turns.

    Returns the cube, of random-walking particles counted in cells, and each frame's wind.
    """
    rng, count, parts = np.random.default_rng(seed), 1000, 20
    places, values, winds = np.empty((2, 0)), [], []
    for t in range(-15 * steady, frames):
        turn = 0.5 + (0 if steady else 0.12 * t)
        wind = speed * np.array([np.sin(turn), np.cos(turn)])
        for _ in range(parts):
            fresh = np.full((2, count * (steady or t < 10)), [[16.0], [24.0]])
            lasted = np.append(np.ones(places.shape[1]), rng.random(fresh.shape[1])) / parts
            places = np.hstack([places, fresh])
            places += wind[:, None] * lasted + rng.normal(size=places.shape) * np.sqrt(
                2 * mixing * lasted
            )
        places = places[:, (np.abs(places - size / 2) < size).all(axis=0)]
        values.append(np.histogram2d(*places, [np.arange(size + 1) - 0.5] * 2)[0] / (count * parts))
        winds.append(wind)
    values = np.array(values[-frames:])
    values += noise * values.max() * rng.standard_normal(values.shape)
    axes = {
        name: np.arange(n, dtype=float)
        for name, n in zip(("time", "y", "x"), values.shape, strict=True)
    }
    return xr.DataArray(values, axes, attrs={"synthetic": "true"}), np.array(winds[-frames:])
