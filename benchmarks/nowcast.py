"""The transport model beside pysteps on eight measured scenes: skill, ensembles and speed.

A fit sees the first half of a scene. Six forecasts start in the second half, and know only the
frames up to their own. The peer is the best of pysteps' methods at each lead, in hindsight, as the
data's `peers.csv` records it.
"""

import contextlib
import gc
import io
import time
import tracemalloc
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import xarray as xr
from benchmarks import measured
from benchmarks.measured import DATA, show
from benchmarks.tables import table
from scipy import ndimage
from threadpoolctl import threadpool_limits

import spde2
from spde2.data.grid import FloatArray
from spde2.verification import ensemble_sums

LEADS, STEPS, MEMBERS = np.array([1, 4, 12]), 12, 12
WET, DRY = 0.1, -15.0  # mm/h, and the decibels that stand for less


def last_seen(frames: FloatArray) -> FloatArray:
    """Persistence: each pixel's last value, or else its nearest neighbour's."""
    known = reduce(lambda before, frame: np.where(np.isnan(frame), before, frame), frames)
    return known[tuple(ndimage.distance_transform_edt(np.isnan(known), None, False, True))]


def steps(frames: FloatArray) -> FloatArray:
    from pysteps import motion, nowcasts

    decibels = np.where(frames[-3:] >= WET, 10 * np.log10(np.maximum(frames[-3:], WET)), DRY)
    flow = motion.get_method("lk")(decibels)
    drawn = nowcasts.get_method("steps")(
        decibels, flow, STEPS, MEMBERS, precip_thr=-10, kmperpixel=1, timestep=5, seed=0
    )
    return np.where(drawn >= -10, 10 ** (drawn / 10), 0)


def by_lead(errors: FloatArray) -> FloatArray:
    return np.sqrt(np.nanmean(np.square(errors), (0, 2, 3)))


def ensemble_scores(members: FloatArray, truth: FloatArray) -> FloatArray:
    """(lead, …): the CRPS, then the share of each rank. `members` has origins first."""
    seen, paths = np.isfinite(truth), np.moveaxis(members, 1, 0)
    rows = (ensemble_sums(paths[:, :, n][:, seen[:, n]], truth[:, n][seen[:, n]]) for n in range(3))
    return np.array([row / row[1:].sum() for row in rows])


def octaves(frames: FloatArray, seen: FloatArray) -> FloatArray:
    """The mean power in bands about 1, 2, 4, 8 and 16 pixels wide."""
    frames, widths = np.nan_to_num(frames * seen), (0, 1, 2, 4, 8, 16)
    levels = [ndimage.gaussian_filter(frames, width, axes=(-2, -1)) for width in widths]
    return np.array([np.mean(band**2) for band in np.diff(levels, axis=0)])


def scene(name: str, cube: xr.DataArray, rows: dict[str, list[list[str]]]) -> None:
    is_rain, values = cube.attrs.get("units") == "mm/h", cube.values
    starts = np.linspace(len(cube) // 2 - 1, len(cube) - 1 - STEPS, 6).round().astype(int)
    fit = spde2.fit(cube[: len(cube) // 2], "transport")
    truth = np.array([values[start + LEADS] for start in starts])
    still = np.array([last_seen(values[: start + 1])[None] for start in starts]) - truth
    ours = [fit.forecast(cube[: start + 1], STEPS).isel(time=LEADS - 1) for start in starts]
    error = np.array([each.field.values for each in ours]) - truth
    inside = np.abs(error) < 1.645 * np.array([each.obs_sd.values for each in ours])
    covered = inside.sum((0, 2, 3)) / np.isfinite(truth).sum((0, 2, 3))
    rows["skill"].append(
        [name, *map(show, (by_lead(error) / by_lead(still), measured.peer(name, "rmse"), covered))]
    )
    if is_rain:
        paths = np.array([fit.sample(cube[: s + 1], STEPS, MEMBERS)[:, LEADS - 1] for s in starts])
        scores = ensemble_scores(paths, truth)
        scale, seen = np.nanmean(np.abs(still), (0, 2, 3)), np.isfinite(truth[:, 1])
        power = octaves(paths[:, :, 1], seen[:, None]) / octaves(truth[:, 1], seen)
        dry = [np.mean((paths[:, :, 1] == 0).mean(axis=1)[seen]), np.mean(truth[:, 1][seen] == 0)]
        outside = scores[:, 1] + scores[:, -1]
        parts = (scores[:, 0] / scale, measured.peer(name, "crps"), outside, dry, power)
        rows["ensemble"].append([name, *map(show, parts)])


def cpu(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        began = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()):
            work()
        times.append(time.process_time() - began)
    return min(times)


def speed(cube: xr.DataArray) -> None:
    fit, peer = spde2.fit(cube, "transport"), cpu(partial(steps, cube.values))
    larger = xr.DataArray(np.tile(cube.values, (1, 4, 4))[:, :810, :810], dims=cube.dims)
    live, coming = fit.follow(cube[:-3]), iter(cube[-3:])
    works = {
        "Fit and ensemble": lambda: spde2.fit(cube, "transport").sample(cube, STEPS, MEMBERS),
        "The ensemble alone": lambda: fit.sample(cube, STEPS, MEMBERS),
        "An update and the ensemble, with `follow`": lambda: (
            live.update(next(coming)),
            live.sample(STEPS, MEMBERS),
        ),
        f"Fit and ensemble, {larger.size / cube.size:.1f} times the pixels": lambda: spde2.fit(
            larger, "transport"
        ).sample(larger, STEPS, MEMBERS),
    }
    rows = [[name, seconds := cpu(work), seconds / peer] for name, work in works.items()]
    table(["CPU", "seconds", "over pysteps"], [["Lucas–Kanade and STEPS", peer, 1], *rows])


def following(cube: xr.DataArray) -> None:
    """The scene is played forwards and backwards, to last 300 frames."""
    turns = np.abs((np.arange(310) + len(cube) - 1) % (2 * len(cube) - 2) - len(cube) + 1)
    long, rows = xr.DataArray(cube.values[turns], {"time": np.arange(310)}, cube.dims), []
    for model in ("transport", "first_order"):
        fit = spde2.fit(long[:24], model, noise=None if model == "transport" else "uniform")
        tracemalloc.start()
        live = fit.follow(long[:1])
        for first, last in ((1, 30), (30, 300)):
            live.update(long[first : last - 1])
            live.update(long[last - 1])
            gc.collect()
            rows.append([f"`{model}`", last, tracemalloc.get_traced_memory()[0] / 2**20])
        tracemalloc.stop()
        whole = fit.forecast(long[:300], 3).field
        apart = float(abs(live.forecast(3).field - whole).max())
        for row in rows[-2:]:
            live, coming = fit.follow(long[: row[1]]), iter(long[row[1] :])
            row += [1000 * cpu(lambda: live.update(next(coming))), apart]  # noqa: B023
    table(
        ["`follow`", "Frames", "MiB held", "An update, ms", "Off the whole cube's forecast"], rows
    )


def rates(cubes: dict[str, xr.DataArray]) -> None:
    """From the even frames, against the odd ones' differences. The blur is chosen in hindsight."""
    rows = []
    for name, cube in cubes.items():
        even, odd = cube[::2], cube.values[1::2]
        fit, at = spde2.fit(even, "transport"), np.arange(3, len(odd) - 3)
        states, truth = fit.smooth(even), odd[at] - odd[at - 1]
        ours = states.rate.values[at] * fit.fitted.scales.step
        plain = np.nan_to_num(even.values[at + 1] - even.values[at - 1]) / 2
        blurred = (ndimage.gaussian_filter(plain, (0, w, w)) for w in (0, 0.5, 0.7, 1, 1.5, 2))
        errors = [np.sqrt(np.nanmean((each - truth) ** 2)) for each in (0, ours, *blurred)]
        slope = np.nansum(ours * truth) / np.nansum(ours**2 + 0 * truth)
        rows.append(
            [
                name,
                *(f"{x:.2f}" for x in (*np.array([errors[1], min(errors[2:])]) / errors[0], slope)),
            ]
        )
    table(["Error over the change", "`smooth`", "Blurred differences", "Change over rate"], rows)


def filtered_rates(cubes: dict[str, xr.DataArray]) -> None:
    """From a fit of the first half, against the changes that were then observed in the second."""
    rows = []
    for name, cube in cubes.items():
        half = len(cube) // 2
        fit, values = spde2.fit(cube[:half], "transport"), cube.values[half:]
        states, step = fit.filter(cube), fit.fitted.scales.step
        rate, sd = (states[key].values[half:-6] * step for key in ("rate", "rate_sd"))
        one, six = (values[n : n + len(rate)] - values[:-6] for n in (1, 6))
        errors = [
            np.sqrt(np.nanmean((change - n * rate) ** 2) / np.nanmean(change**2))
            for n, change in ((1, one), (6, six))
        ]
        seen = np.isfinite(one)
        held, clear = (np.abs(one - rate) < 1.645 * sd)[seen], (np.abs(rate) > 2 * sd) & seen
        right = np.mean((one * rate > 0)[clear])
        shares = (f"{held.mean():.2f}", f"{clear[seen].mean():.2%}", f"{right:.0%}")
        rows.append([name, *(f"{each:.2f}" for each in errors), *shares])
    header = ["1 step", "6 steps", "90% intervals hold", "Clear", "Of the right sign"]
    table(["Error over the change", *header], rows)


def main() -> None:
    paths = [DATA / "smoke_goes16.nc", *sorted(DATA.glob("scenes/[cr]*.nc"))]
    paths += DATA.glob("scenes/smoke*.nc")
    if not measured.is_here():
        return
    cubes = {path.stem: spde2.open_cube(path).load().astype(float) for path in paths}
    rows: dict[str, list[list[str]]] = {"skill": [], "ensemble": []}
    with threadpool_limits(1):
        speed(cubes["rain_melbourne"][:24])
        following(cubes["rain_melbourne"][:, 64:160, 64:160])
        rates({name: cube for name, cube in cubes.items() if not name.startswith("rain")})
        filtered_rates(cubes)
        for name, cube in cubes.items():
            scene(name, cube, rows)
    table(["RMSE over persistence", "spde2", "Best peer", "90% intervals hold"], rows["skill"])
    header = ["CRPS", "STEPS", "Outside all members", "Dry: members / truth", "Power over truth's"]
    table(["Over persistence's MAE", *header], rows["ensemble"])
