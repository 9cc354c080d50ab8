"""The measured files, which live beside the checkout, and what is known of them."""

import csv
import os
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import spde2

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("SPDE2_DATA", ROOT.parent / "shared" / "data"))
sys.path.append(str(ROOT / "tests"))  # whose synthetic scenes the benchmarks use too


class Ignition(NamedTuple):
    """A model-labelled onset: the first frame at which the place has risen by five counts."""

    name: str
    time: str
    x: float  # km
    y: float


IGNITIONS = {
    "kenneth": [Ignition("Kenneth", "2025-01-09T22:41", -26, 9)],
    "eaton_hurst": [
        Ignition("Eaton", "2025-01-08T02:26", 28, 11),
        Ignition("Hurst", "2025-01-08T06:16", -7, 26),
    ],
    "quiet": [],
}
OLD_FIRES = [(-14, -2), (29, 12)]  # Palisades and Eaton, in km
# The frames of each wave record that hold the waves.
WAVE_FRAMES = {
    "wellington": slice(450, 950),
    "hammer": slice(180, 600),
    "room": slice(0, 800),
    "beach": slice(0, 240),
    "fibre": slice(2700, 3400),
}


def is_here() -> bool:
    """Whether the files are there; if not, it says so."""
    if not (found := (DATA / "scenes").is_dir()):
        print(f"Skipped: the measured files are not in {DATA}. Set SPDE2_DATA to their folder.\n")
    return found


@cache
def whole(name: str) -> xr.DataArray:
    """The movie in the file of this name, in whichever folder it is."""
    path = next(DATA.glob(f"**/{name}.nc"))
    variables = xr.load_dataset(path, decode_timedelta=False).data_vars.values()
    return next(each for each in variables if each.ndim > 1).astype(float)


def cube(name: str) -> xr.DataArray:
    """The part of that movie that is scored."""
    return whole(name)[WAVE_FRAMES.get(name, slice(None))]


def peer(name: str, measure: str) -> np.ndarray:
    """The best score of any peer method, for each lead, as the data's `peers.csv` records it."""
    with (DATA / "peers.csv").open(encoding="utf-8") as file:
        row = next(r for r in csv.DictReader(file) if (r["name"], r["measure"]) == (name, measure))
    return np.array(row["peer"].split(), float)


def show(values: ArrayLike) -> str:
    return " / ".join(f"{value:.2f}" for value in np.atleast_1d(values))


def rms(values: xr.DataArray | np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values)))))


def coverage(error: np.ndarray, sd: np.ndarray) -> float:
    """The share of the known errors that lie within their 90% intervals."""
    error, sd = np.asarray(error), np.asarray(sd)
    return float(np.mean((np.abs(error) < 1.645 * sd)[np.isfinite(error)]))


def under_borrowed_clouds(movie: xr.DataArray) -> np.ndarray:
    """True where the three clearest frames would be hidden by the gaps of three cloudier ones."""
    gaps, hidden = np.isnan(movie.values), np.zeros(movie.shape, bool)
    clearest_first = np.argsort(gaps.sum(axis=(1, 2)))
    for clear, cloudy in zip(clearest_first[:3], clearest_first[4:7], strict=True):
        hidden[clear] = gaps[cloudy] & ~gaps[clear]
    return hidden


def with_noise(movie: xr.DataArray) -> tuple[xr.DataArray, float]:
    """The movie with synthetic white noise of half its own spread, and that noise's size."""
    size = float(movie.std()) / 2
    return movie + np.random.default_rng(0).normal(0, size, movie.shape), size


def distance(alarm: spde2.Source, x: float, y: float) -> float:
    return float(np.hypot(alarm.location["x"] - x, alarm.location["y"] - y))
