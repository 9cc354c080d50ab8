"""The wave model's cost, and its rate beside the second-order model's on synthetic swell."""

import sys
import time
from pathlib import Path

import numpy as np
from benchmarks.tables import table

import spde2


def main() -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from wave_records import record, rms, swell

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
