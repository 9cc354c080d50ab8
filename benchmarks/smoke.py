"""The transport model on the real smoke file: forecasts beside pysteps, intervals, gap filling.

The fit sees frames 0-29. Forecasts start from each of frames 29-47 and use only the frames up to
it. "Sea" is [:42, :42] and "land" [42:, 42:].
"""

import contextlib
import io
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.interpolate
import scipy.ndimage
import xarray as xr
from benchmarks.measured import DATA
from benchmarks.tables import table

import spde2

ORIGINS, LEADS = range(29, 48), (1, 4, 12)
SEA, LAND = np.s_[..., :42, :42], np.s_[..., 42:, 42:]
PATCH, HIDDEN = 14, 8


def ratios(values: Any, forecasts: Any) -> list[float]:
    """RMSE over sea, then MAE over all, each over persistence's on the same pixels, by lead."""
    rmse, mae = [], []
    for lead in LEADS:
        truth = values[np.array(ORIGINS) + lead]
        still = values[ORIGINS] - truth
        error = np.where(np.isnan(still), np.nan, forecasts[:, lead - 1] - truth)
        rmse.append(np.sqrt(np.nanmean(error[SEA] ** 2) / np.nanmean(still[SEA] ** 2)))
        mae.append(np.nanmean(np.abs(error)) / np.nanmean(np.abs(still)))
    return rmse + mae


def coverage(values: Any, forecasts: xr.Dataset) -> list[float]:
    """Of the 90% intervals, over sea and then over land, by lead."""
    found = []
    for region in (SEA, LAND):
        for lead in LEADS:
            error = forecasts.field.values[:, lead - 1] - values[np.array(ORIGINS) + lead]
            z = np.abs(error / forecasts.obs_sd.values[:, lead - 1])[region]
            found.append(np.mean(z[np.isfinite(z)] < 1.6449))
    return found


def optical_flow(values: Any) -> Iterator[tuple[str, list[float]]]:
    """Each of pysteps' motion methods, with the best of several settings in each cell."""
    with contextlib.redirect_stdout(io.StringIO()):
        from pysteps import extrapolation, motion
    nearest = (scipy.ndimage.distance_transform_edt(np.isnan(v), None, False, True) for v in values)
    filled = np.array([frame[tuple(index)] for frame, index in zip(values, nearest, strict=True)])
    advect = extrapolation.get_method("semilagrangian")

    def scores(method: str, options: dict[str, Any], lag: int, pairs: int) -> Iterator[list[float]]:
        with contextlib.redirect_stdout(io.StringIO()):
            flows = {
                t: motion.get_method(method)(filled[[t - lag, t]], **options) / lag
                for t in range(ORIGINS[0] - pairs + 1, ORIGINS[-1] + 1)
            }
        for used in sorted({1, pairs // 2 + 1, pairs}):
            mean = {t: np.mean([flows[t - k] for k in range(used)], axis=0) for t in ORIGINS}
            edges = {"interp_order": 3, "map_coordinates_mode": "nearest"}
            yield ratios(
                values, np.array([advect(filled[t], mean[t], 12, **edges) for t in ORIGINS])
            )

    settings: dict[str, list[dict[str, Any]]] = {
        "lucaskanade": [{}, {"fd_kwargs": {"min_distance": 2}, "decl_scale": 4}],
        "proesmans": [{"lam": lam} for lam in (10.0, 50.0, 250.0)],
        "vet": [{"sectors": ((8, 4, 2), (8, 4, 2)), "smooth_gain": g} for g in (1.0, 1e2)],
    }
    for method, listed in settings.items():
        tried = [s for options in listed for lag in (1, 3) for s in scores(method, options, lag, 5)]
        yield f"pysteps, {method}", list(np.min(tried, axis=0))


def hidden_patches(cube: xr.DataArray, restore: Callable[[xr.DataArray], Any]) -> list[float]:
    """RMSE of `restore`, of interpolation in time and in space, over all patches of sea in turn."""
    errors = []
    for number, (row, column) in enumerate(np.ndindex(3, 3)):
        hidden = np.zeros(cube.shape, bool)
        # The outer patches keep a row of data beside them, for interpolation in space to use.
        top, left = max(row * PATCH, 1), max(column * PATCH, 1)
        for start in (31 + number % 3, 46 + number // 3):
            hidden[start : start + HIDDEN, top : top + PATCH, left : left + PATCH] = True
        gappy = cube.where(~hidden)
        in_time, in_space = gappy.interpolate_na(cube.dims[0]).values, gappy.values.copy()
        for t in np.flatnonzero(hidden.any(axis=(1, 2))):
            seen = np.isfinite(in_space[t])
            in_space[t][hidden[t]] = scipy.interpolate.griddata(
                np.argwhere(seen), in_space[t][seen], np.argwhere(hidden[t])
            )
        errors.append((np.array([restore(gappy), in_time, in_space]) - cube.values)[:, hidden])
    pooled = np.concatenate(errors, axis=1)
    return list(np.sqrt(np.mean(pooled[:, np.isfinite(pooled).all(axis=0)] ** 2, axis=1)))


def main() -> None:
    path = DATA / "smoke_goes16.nc"
    if not path.exists():
        print(f"Skipped: {path.name} is not in {DATA}. Set SPDE2_DATA to its folder.\n")
        return
    cube = xr.load_dataarray(path)
    values = cube.values.astype(float)
    spde2.fit(cube[:6, :12, :12], model="transport")  # compiles
    errors, covered, fits = [], [], {}
    for model in ("transport", "second_order", "conventional", "first_order"):
        began = time.perf_counter()
        fits[model] = fit = spde2.fit(cube[:30], model=model)
        seconds = time.perf_counter() - began
        each = (fit.forecast(cube[: t + 1], 12).drop_vars("time") for t in ORIGINS)
        forecasts = xr.concat(each, "origin")
        errors.append([model, *ratios(values, forecasts.field.values)])
        covered.append([model, *coverage(values, forecasts), seconds])
    errors += [[name, *found] for name, found in optical_flow(values)]
    table(
        ["Over persistence", *(f"{s} {n}" for s in ("RMSE sea", "MAE all") for n in LEADS)], errors
    )
    table(
        ["90% coverage", *(f"{r} {n}" for r in ("sea", "land") for n in LEADS), "fit, s"], covered
    )
    ours, *others = hidden_patches(cube, lambda gappy: fits["transport"].smooth(gappy).field.values)
    table(["smooth, RMSE", "in time", "in space", "ratio"], [[ours, *others, ours / min(others)]])
