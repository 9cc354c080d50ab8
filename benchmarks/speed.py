"""Timings in units of F, one single-threaded float64 `scipy.fft.rfft2` of the same data.

Each time is the best of several warm runs. Work has all cores unless the row says otherwise.
"""

import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr
from benchmarks import scenes
from benchmarks.tables import table

import spde2
from spde2.data import netcdf
from spde2.data.grid import Grid
from spde2.detection.matched import open_watch
from spde2.filters.stream import frames, open_stream
from spde2.fitting.likelihood import Likelihood, Problem
from spde2.models.parameters import Coding, to_cells
from spde2.models.spectral import START, Spectral
from spde2.support import threads

_WATCHED_FROM = 16
PAPER = {"periodic": True, "noise": "uniform"}


def best(work: Callable[[], Any], repeats: int = 7) -> float:
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times[1:])


def fft_time(values: Any) -> float:
    return best(lambda: scipy.fft.rfft2(values, workers=1), 15)


def apart(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of `work` in a new process, and that process's peak memory in GiB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, work, *arguments).result()


def _measured(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result, status = work(*arguments), Path("/proc/self/status")
    if status.exists():  # ru_maxrss starts from the parent's on Linux
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def gradient_of(fit: spde2.Fit, cube: xr.DataArray) -> Callable[[], Any]:
    fitted = fit.fitted
    spectral, model = Spectral(fitted, Grid.of(cube)), fitted.model
    spectra = spectral.basis.forward_frames((cube.values - fitted.mean) / fitted.scales.field)
    coding = Coding(model.parameters, model.ndim)
    dts = np.append(START, np.ones(len(cube) - 1))
    climate = fitted.climate.at(spectral.modes.radius)
    problem = Problem(model, coding, {}, fitted.shape)
    likelihood = Likelihood(problem, spectral.modes, spectra, dts, climate)
    theta = coding.encode(to_cells(model.parameters, fitted.params, fitted.scales))
    return lambda: likelihood(theta)


def wave_case() -> None:
    cube, cores = scenes.wave(), threads.count()
    fit, unit = spde2.fit(cube), fft_time(cube.values)
    rows = []
    for name, work, target in (
        ("Likelihood and gradient, data transformed", gradient_of(fit, cube), "1"),
        ("`fit.loglik(cube)`", lambda: fit.loglik(cube), "1.5"),
        ("`fit.filter(cube)`", lambda: fit.filter(cube), "5"),
        ("`fit.smooth(cube)`", lambda: fit.smooth(cube), "–"),
        ("`spde2.fit(cube)`", lambda: spde2.fit(cube), "50"),
    ):
        repeats = 4 if target == "50" else 15
        threads.limit(1)
        alone = best(work, repeats)
        threads.limit(cores)
        seconds = best(work, repeats)
        rows.append([name, 1e3 * seconds, seconds / unit, target, alone / seconds])
    print(f"F = {1e3 * unit:.1f} ms; {fit.info['message']}\n")
    table(["100×100×350", "ms", "F", "Target, F", f"{cores} threads against 1"], rows)


def _follow(path: Path, fit: dict[str, Any], warm_up: int) -> float:
    """The median time of a frame, with all of the filter's outputs, after `warm_up` frames."""
    cube, fitted = netcdf.read_cube(path), spde2.Fit.from_dict(fit).fitted
    stream, times = open_stream(fitted, cube), []
    names = ("field", "rate", "field_sd", "rate_sd", "innovation", *fitted.model.extra_outputs)
    for run in stream.runs(cube):
        began = time.perf_counter()
        stream.run(run, stream.allocate(names, len(run)))
        times.append((time.perf_counter() - began) / len(run))
    return float(np.median(times[warm_up:]))


def _watch(path: Path, fit: dict[str, Any]) -> tuple[float, float]:
    """The mean time of a watched frame, in the filter and in the detector."""
    cube, times = netcdf.read_cube(path), []
    stream = open_stream(spde2.Fit.from_dict(fit).fitted, cube, lean=True)
    watch = open_watch(cube, _WATCHED_FROM, 2000, "both")
    for frame, moment, _ in frames(cube):
        began = time.perf_counter()
        step = stream.update(frame, moment)
        between = time.perf_counter()
        watch.update(step.innovation, step.innovation_sd, moment, frame)
        times.append((between - began, time.perf_counter() - between))
    return tuple(np.mean(times[_WATCHED_FROM:], axis=0))


def continent(folder: Path) -> None:
    unit, rows = fft_time(np.random.default_rng(0).random(scenes.CONTINENT)), []
    watched = []
    for name, cloud, model, options, target in (
        ("Complete, `second_order`", 0.0, "second_order", PAPER, "6"),
        ("40% cloud, `transport`", 0.4, "transport", {"periodic": False}, "100"),
    ):
        fit = spde2.fit(scenes.drifting(24, (64, 64), cloud), model, **options)
        netcdf.write_cube(scenes.drifting(24, scenes.CONTINENT, cloud), folder / "continent.nc")
        seconds, memory = apart(_follow, folder / "continent.nc", fit.to_dict(), 5)
        rows.append([name, seconds, seconds / unit, target, memory])
        both, memory = apart(_watch, folder / "continent.nc", fit.to_dict())
        watched.append([name, *both, memory])
    print(f"F = {1e3 * unit:.1f} ms\n")
    table(["One 1500×2500 frame", "s", "F", "Target, F", "Peak GiB"], rows)
    table(["Watching it", "Filter, s", "Detector, s", "Peak GiB"], watched)


def _file_to_file(path: Path, fit: dict[str, Any], method: str) -> None:
    getattr(spde2.Fit.from_dict(fit), method)(netcdf.read_cube(path), path.with_name("states.nc"))


def scaling(folder: Path) -> None:
    rows = []
    for name, cloud, options in (("complete", 0.0, PAPER), ("40% cloud", 0.4, {"periodic": False})):
        fit = spde2.fit(scenes.drifting(24, (64, 64), cloud), **options)
        count = 20 if cloud else 100
        sizes = ((count, (200, 200)), (10 * count, (200, 200)), (count, (625, 640)))
        times, peaks = [], []
        for size in sizes:
            cube = scenes.drifting(*size, cloud)
            times.append(best(lambda cube=cube, fit=fit: fit.filter(cube), 2))
            if size[1] == (200, 200):
                netcdf.write_cube(
                    scenes.drifting(size[0] * 100 // count, size[1], cloud), folder / "cube.nc"
                )
                methods = ("filter",) if cloud else ("filter", "smooth")
                peaks.append(
                    [apart(_file_to_file, folder / "cube.nc", fit.to_dict(), m)[1] for m in methods]
                )
        memory = ", ".join(f"{ratio:.2f}" for ratio in np.divide(*peaks[::-1]))
        rows.append([name, times[1] / times[0], times[2] / times[0], memory])
    table(
        ["Ten times the …", "frames: time", "pixels: time", "frames: memory (filter, smooth)"], rows
    )


def against_dense() -> None:
    """statsmodels on a real state-space model of the same size, with its own gain freezing off."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    rows = []
    for side in (8, 16, 24):
        cube = scenes.drifting(20, (side, side))
        fit, cells = spde2.fit(cube, **PAPER), side * side
        spectral = Spectral(fit.fitted, Grid.of(cube))
        unit = spectral.basis.forward(np.eye(cells).reshape(cells, side, side))

        def on_pixels(blocks: Any, spectral: Spectral = spectral, unit: Any = unit) -> Any:
            rows = [
                [spectral.basis.inverse(unit * b).reshape(len(unit), -1).T for b in r]
                for r in blocks
            ]
            return np.block(rows)

        step = spectral.system(1.0)
        peer = KalmanFilter(cells, 2 * cells, tolerance=0)
        peer.bind(cube.values.reshape(len(cube), -1) - fit.params["mean"])
        peer["design"], peer["selection"] = np.eye(cells, 2 * cells), np.eye(2 * cells)
        peer["obs_cov"] = fit.params["obs_variance"] * np.eye(cells)
        peer["transition"] = on_pixels(step.transition)
        peer["state_cov"] = on_pixels(step.noise.matrix)
        peer.initialize_known(np.zeros(2 * cells), on_pixels(spectral.system(START).noise.matrix))
        theirs, ours = best(peer.loglike, 1), best(lambda fit=fit, cube=cube: fit.loglik(cube))
        gap = f"{abs(peer.loglike() / fit.loglik(cube) - 1):.0e}"
        rows.append([f"{side}×{side}×20", 1e3 * theirs, 1e3 * ours, gap])
    table(["Likelihood", "statsmodels, ms", "spde2, ms", "Relative difference"], rows)


def main() -> None:
    wave_case()
    with tempfile.TemporaryDirectory() as folder:
        continent(Path(folder))
        scaling(Path(folder))
    against_dense()
