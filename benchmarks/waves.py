"""The wave model on measured records, beside `second_order` on synthetic swell, and its cost."""

import time

import numpy as np
from benchmarks import measured
from benchmarks.measured import show
from benchmarks.tables import table

import spde2
from wave_records import record, rms, swell

LEADS = np.array([1, 4, 12])
SPEEDS = {
    "wellington": (20, "198"),
    "room": (1000, "343 or more"),
    "beach": (0.2, "5.2"),
}  # Hz, m/s


def scores(name: str) -> list[str]:
    """Ten forecasts from a fit of the first half, and a smoothing of the record with more noise."""
    cube = measured.cube(name)
    fit, half = spde2.fit(cube[: len(cube) // 2], "wave"), len(cube) // 2
    origins = np.linspace(half - 1, len(cube) - 1 - LEADS[-1], 10).round().astype(int)
    made = np.array([fit.forecast(cube[: at + 1], 12).field[LEADS - 1] for at in origins])
    observed = cube.values[origins[:, None] + LEADS]
    forecast = [rms((made - observed)[:, n]) / rms(observed[:, n]) for n in range(len(LEADS))]
    noisy, size = measured.with_noise(cube)
    smoothed = rms(spde2.fit(noisy, "wave").smooth(noisy).field - cube) / size
    cells = (forecast, measured.peer(name, "forecast"), smoothed, measured.peer(name, "smooth"))
    speed = ""
    if name in SPEEDS:
        frequency, known = SPEEDS[name]
        found = spde2.fit(cube, "wave").dispersion([frequency]).phase_speed.item()
        speed = f"{found:.3g} ({known}) at {frequency:g} Hz"
    return [name, *map(show, cells), speed]


def main() -> None:
    if measured.is_here():
        header = [
            "Record",
            "Forecast",
            "Its peer",
            "Smoothed",
            "Its peer",
            "Phase speed, m/s (known)",
        ]
        table(header, [scores(name) for name in measured.WAVE_FRAMES])

    rows = []
    for shape, noise in (((400, 48), 0.05), ((400, 48), 0.3), ((200, 24, 32), 0.1)):
        truth = swell(shape, noise=noise)
        fits = [spde2.fit(truth.observed, model) for model in ("wave", "second_order")]
        errors = [
            [rms((run(truth.observed).rate - truth.rate)[50:]) for run in (fit.filter, fit.smooth)]
            for fit in fits
        ]
        rows.append([f"{'×'.join(map(str, shape))}, noise {noise}", *np.divide(*errors)])
    table(["Error of the rate over second_order's", "filtered", "smoothed"], rows)

    rows = []
    for side in (32, 64, 128, 256):
        cube = record(np.random.default_rng(0).normal(size=(60, side, side)), 0.25, 2.0)
        began = time.process_time()
        fits[0].filter(cube)
        seconds = (time.process_time() - began) / len(cube)
        rows.append([f"{side}²", 1e3 * seconds, 1e9 * seconds / (side**2 * np.log2(side**2))])
    table(["A filter step", "ms", "ns over N log₂ N"], rows)
