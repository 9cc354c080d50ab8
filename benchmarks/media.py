"""Maps of the speed: on synthetic media, on the simulated tsunami and on the measured beach."""

import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import xarray as xr
from benchmarks import measured
from benchmarks.tables import table
from scipy.optimize import newton

import media
import spde2

SEEDS = 4
EDGE = 6  # cells that the inner error leaves out
WINDOW = {"shape": (32, 32), "frames": 100, "margin": 12}
PULSE = {"shape": (48, 48), "frames": 36, "margin": 20, "pulse": (12, 12), "damping": 0.005}
SCENES = {
    "ripples on a torus": (media.ripples, WINDOW | {"margin": 0}),
    "a lens": (media.lens, WINDOW),
    "the same, with noise 1": (media.lens, WINDOW | {"noise": 1.0}),
    "the same, without noise": (media.lens, WINDOW | {"noise": 0.0}),
    "the same, under cloud": (media.lens, WINDOW),
    "the same, from one pulse": (media.lens, PULSE),
    "two layers, as c²∇²x": (media.layers, WINDOW | {"divergence": False}),
    "a lens on a line": (media.lens, {"shape": (64,), "frames": 200, "margin": 40}),
    "an even medium": (media.even, WINDOW),
}


def map_scores(found: xr.Dataset, true: np.ndarray) -> list[float]:
    """The error within and all over, in percent, and how often the intervals hold."""
    error = 100 * (found.speed.values / true - 1)
    held = measured.coverage(found.speed.values - true, found.speed_sd.values)
    return [measured.rms(error[(slice(EDGE, -EDGE),) * error.ndim]), measured.rms(error), held]


def synthetic() -> Iterator[list[str | float]]:
    for name, (speed, options) in SCENES.items():
        scores = []
        for seed in range(1, SEEDS + 1):
            truth = media.record(speed, seed=seed, **options)
            cube = truth.observed
            if "cloud" in name:
                cube = cube.where(
                    ((cube.x - 0.4 * cube.time) % 32 - 16) ** 2 + (cube.y - 14) ** 2 > 49
                )
            found = spde2.fit(cube, medium=True).speed_map()
            spread = 100 * float(abs(found.speed / found.speed.mean() - 1).max())
            scores.append([*map_scores(found, truth.speed.values), spread])
        yield [name, *np.mean(scores, axis=0)[:3], np.max(scores, axis=0)[3]]


def tsunami(part: tuple[int, int]) -> list[str | float]:
    """Of this many frames and cells along each axis, in a process of its own."""
    data = xr.load_dataset(measured.DATA / "waves/tsunami.nc", decode_timedelta=False).astype(float)
    noise = 0.2 * float(data.eta.std()) * np.random.default_rng(0).standard_normal(data.eta.shape)
    frames, cells = map(slice, part)
    data = data.assign(eta=data.eta + noise).isel(time=frames, y=cells, x=cells)
    began = time.process_time()
    fit = spde2.fit(data.eta, medium=True)
    fitted = time.process_time()
    states = fit.smooth(data.eta)
    cost = [fitted - began, time.process_time() - fitted]
    cost.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
    error = states.rate - data.eta_rate
    rate = [
        measured.rms(error) / measured.rms(data.eta_rate),
        measured.coverage(error, states.rate_sd),
    ]
    scores = map_scores(fit.speed_map(), data.speed.values / 1000)
    return ["×".join(map(str, data.eta.shape)), *scores, *rate, *cost]


def beach() -> Iterator[list[str | float]]:
    """Against linear theory,  ω² = gk tanh kh,  for the surveyed depth h."""
    fit = spde2.fit(measured.whole("beach"), "wave", medium=True)
    depth = measured.whole("beach_depth").values
    for frequency in (0.15, 0.2, 0.25):
        omega = 2 * np.pi * frequency
        k = newton(lambda k, w=omega: 9.81 * k * np.tanh(k * depth) - w**2, 0.3 + 0 * depth)
        yield [frequency, *map_scores(fit.speed_map(frequency), omega / k)]


def main() -> None:
    scores = ["Error within, %", "All over, %", "90% intervals hold"]
    table(["Synthetic", *scores, "Furthest from its mean, %"], list(synthetic()))
    if measured.is_here():
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            rows = list(pool.map(tsunami, [(80, 36), (159, 36), (159, 72)]))
        cost = ["Fit, s", "Smooth, s", "GiB"]
        table(["Tsunami", *scores, "Rate's error", "Its intervals hold", *cost], rows)
        table(["Beach, Hz", *scores], list(beach()))
