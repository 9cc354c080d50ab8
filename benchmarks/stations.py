"""Networks of stations: skill beside the peers, known parameters, a satellite's help, and cost."""

import multiprocessing
import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
from benchmarks import measured
from benchmarks.tables import table

import networks
import spde2

NETWORKS = {"campfire_pm25": 360, "germany_pm10_2005": 365, "irish_wind": 730}  # frames
FOLDS = 4
# Each synthetic field's speed, damping, decay, forcing shape and drift.
MEDIA = {
    "broad, drifting": (1.0, 0.4, 0.05, 25.0, (0.3, -0.4)),
    "slow": (0.3, 0.3, 0.01, 6.0, (0.0, 0.0)),
    "waves": (1.0, 0.1, 0.02, 6.0, (0.0, 0.0)),
}


def network(name: str) -> xr.DataArray:
    return measured.whole(name).transpose("time", "station")[: NETWORKS[name]]


def folds(stations: xr.DataArray) -> list[np.ndarray]:
    fold = np.broadcast_to(np.arange(stations.shape[1]) % FOLDS, stations.shape)
    return [fold == k for k in range(FOLDS)]


def outages(stations: xr.DataArray) -> np.ndarray:
    """Each station is out once, for a twentieth of the record."""
    length = len(stations) // 20
    first = np.random.default_rng(0).integers(1, len(stations) - length, stations.shape[1])
    frame = np.arange(len(stations))[:, None]
    return (first <= frame) & (frame < first + length)


def left_out(stations: xr.DataArray, holes: list[np.ndarray], **options: Any) -> np.ndarray:
    """(2, frames, stations): the error at each hidden value, and whether its interval holds it."""
    found = np.full((2, *stations.shape), np.nan)
    for hole in holes:
        seen, scored = stations.where(~hole), hole & stations.notnull().values
        states = spde2.fit(seen, **options).smooth(seen)
        holds = (states.obs_low <= stations) & (stations <= states.obs_high)
        found[:, scored] = (states.field - stations).values[scored], holds.values[scored]
    return found


def skill(name: str, **options: Any) -> Iterator[tuple[str, float, float]]:
    """Each measure, with the RMSE over the best peer's and the share that the intervals hold."""
    stations, half = network(name), NETWORKS[name] // 2
    for measure, holes in (("place", folds(stations)), ("outage", [outages(stations)])):
        errors, holds = left_out(stations, holes, **options)
        yield measure, measured.rms(errors) / measured.peer(name, measure)[0], np.nanmean(holds)
    errors = spde2.fit(stations[:half], **options).filter(stations).innovation[half:]
    yield "ahead", measured.rms(errors) / measured.peer(name, "ahead")[0], np.nan


def beside_the_peers() -> None:
    rows = []
    for name in NETWORKS:
        for label, options in (("", {}), (", `covariates=()`", {"covariates": ()})):
            if options and "elevation" not in network(name).coords:
                continue
            _, ratios, holds = zip(*skill(name, **options), strict=True)
            rows.append(
                [name + label, *(f"{each:.3f}" for each in ratios), measured.show(holds[:2])]
            )
    table(
        [
            "RMSE over the best peer's",
            "New places",
            "Outages",
            "One step ahead",
            "90% intervals hold",
        ],
        rows,
    )


def measured_rate() -> None:
    """From every third hour, beside the change between the unseen hours on either side."""
    hourly = network("campfire_pm25")
    seen, change = hourly[1::3], (hourly.values[2::3] - hourly.values[::3]) / 2
    rates = {"None: a rate of zero": 0 * change, "Differences": np.gradient(seen.values, 3, axis=0)}
    for model in ("second_order", "first_order"):
        rates[f"`{model}`"] = spde2.fit(seen, model).smooth(seen).rate.values * 3600
    known = np.isfinite(rates["Differences"])
    rows = [[name, measured.rms((rate - change)[known])] for name, rate in rates.items()]
    table(["The Camp Fire's rate, from", "RMSE, µg/m³ per hour"], rows)


def with_the_satellite() -> None:
    """Fits see 14 to 16 November, and the hours of the scans are scored."""
    scans = spde2.open_cube(measured.DATA / "camp_fire", box=(-123.5, 37, -120.5, 40.5)).load()
    monitors = network("campfire_pm25").sel(time=slice("2018-11-14", "2018-11-16"))
    inside = (abs(monitors.lon + 122) < 1.5) & (abs(monitors.lat - 38.75) < 1.75)
    monitors = monitors[:, inside & monitors.notnull().any("time")]
    lit = scans.time[scans.notnull().mean(scans.dims[1:]) > 0.2].values
    hours, rows = ((monitors.time >= lit[0]) & (monitors.time <= lit[-1])).values, []
    print(f"{monitors.shape[1]} monitors, {hours.sum()} hours\n")
    for label, covariates in (
        ("None", {}),
        ("The scans", {"aod": scans}),
        ("Their mean over the day", {"aod": scans.mean("time", keep_attrs=True)}),
    ):
        errors, holds = left_out(monitors, folds(monitors), covariates=covariates)[:, hours]
        effect = spde2.fit(monitors, covariates=covariates).covariates.get("aod")
        slope = f"{effect['coefficient']:.1f} ± {effect['stderr']:.1f}" if effect else ""
        rows.append(
            [label, measured.rms(errors), np.nanmean(abs(errors)), np.nanmean(holds), slope]
        )
    table(["Covariate", "RMSE, µg/m³", "MAE", "90% intervals hold", "Coefficient"], rows)


def synthetic(
    medium: str, count: int, frames: int, seed: int
) -> tuple[xr.DataArray, np.ndarray, float]:
    """Stations on 48 × 48, with offsets, noise and gaps; the true rate; the noise's variance."""
    rng = np.random.default_rng(seed)
    positions = rng.uniform(0, 48, (count, 2))
    field, rate = networks.second_order(positions, frames, rng, *MEDIA[medium])
    errors = 0.2 * rng.standard_normal(field.shape) + 0.3 * rng.standard_normal(count)
    values = np.where(rng.random(field.shape) < 0.05, np.nan, field + field.std() * errors)
    return networks.network(values, positions), rate, 0.04 * field.var()


def recovery(seeds: int = 4) -> None:
    rows = []
    for medium, (speed, damping, decay, shape, drift) in MEDIA.items():
        scores, ratios, rates = [], [], []
        for seed in range(seeds):
            stations, rate, noise = synthetic(medium, 100, 200, seed)
            true = {"damping": damping, "decay": decay, "diffusion": 2 * speed**2 * np.eye(2)}
            true |= {"advection": damping * np.array(drift), "forcing_variance": 1.0}
            true |= {"forcing_shape": shape * np.eye(2), "obs_variance": noise}
            fit = spde2.fit(stations)
            for name, value in true.items():
                errors = np.subtract(fit.params[name], value) / fit.stderr.get(name, np.nan)
                scores += list(errors[np.triu_indices(2)] if errors.ndim == 2 else errors.ravel())
            ratios.append([fit.derived["wave_speed"] / speed, fit.params["damping"] / damping])
            states, differences = fit.smooth(stations), np.gradient(stations.values, axis=0)
            error = states.rate.values - rate
            ratio = measured.rms(error[np.isfinite(differences)]) / measured.rms(differences - rate)
            rates.append([ratio, measured.coverage(error, states.rate_sd)])
        z = [measured.rms(np.array(scores)), np.nanmax(np.abs(scores))]
        rows.append([medium, *np.mean(ratios, axis=0), measured.show(z), *np.mean(rates, axis=0)])
    header = ["Synthetic field", "Speed", "Damping", "Errors over those stated: RMS / largest"]
    table([*header, "Rate's error over differences'", "Its 90% intervals hold"], rows)


def _cost(stations: xr.DataArray) -> list[float]:
    began = time.process_time()
    fit = spde2.fit(stations)
    fitted = time.process_time()
    fit.smooth(stations)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return [fitted - began, time.process_time() - fitted, peak]


def cost() -> None:
    """Each in a process of its own, for its memory."""
    cases = {"The Camp Fire's 134 × 360": network("campfire_pm25")} if measured.is_here() else {}
    for count, frames in ((134, 360), (134, 1440), (2000, 100)):
        cases[f"Synthetic, {count} × {frames}"] = synthetic("broad, drifting", count, frames, 0)[0]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rows = [[name, *pool.submit(_cost, each).result()] for name, each in cases.items()]
    table(["Stations × times", "Fit, s of CPU", "Smooth, s of CPU", "Peak, GiB"], rows)


def main() -> None:
    cost()
    recovery()
    if measured.is_here():
        beside_the_peers()
        measured_rate()
        with_the_satellite()
