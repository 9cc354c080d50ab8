"""Quick scores of each engine, on measured data and on synthetic fields whose answer is known.

Every score is positive, and lower is better. A coverage is scored as one plus its distance from
90%, so that 1% is about one point. A suite takes some seconds once its inputs are cached.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import xarray as xr
from benchmarks.measured import (
    IGNITIONS,
    OLD_FIRES,
    ROOT,
    coverage,
    cube,
    distance,
    rms,
    under_borrowed_clouds,
    with_noise,
)
from benchmarks.stations import NETWORKS, folds, left_out, network, outages

import spde2
from detection.scenes import blob
from plumes import blown, clouds, fed_plume, particles, sheared_plume
from spde2.data.simulate import simulate
from spde2.data.text import read_yaml
from spde2.detection import innovations
from spde2.detection.matched import detect_matched
from spde2.detection.result import Innovation
from spde2.detection.watch import Watch
from spde2.filters.stream import open_stream
from spde2.verification import ensemble_sums
from wave_records import swell
from windows import Waves

Scores = Iterator[tuple[str, float]]
LEADS = np.array([1, 4, 12])
SIDE = 96  # pixels, to which a measured scene is cut
MOVING = ("smoke_goes16", "smoke_camp_fire", "clouds_britain", "rain_melbourne", "rain_usa")


def interval(error: np.ndarray, sd: np.ndarray) -> float:
    return 1 + abs(coverage(error, sd) - 0.9)


@cache
def scene(name: str) -> xr.DataArray:
    """The middle of a measured scene, in at most 40 frames."""
    whole = cube(name)
    starts = [max((n - SIDE) // 2, 0) for n in whole.shape[1:]]
    return whole[(slice(40), *(slice(start, start + SIDE) for start in starts))]


@cache
def first_half_fit(name: str, model: str) -> spde2.Fit:
    return spde2.fit(scene(name)[: len(scene(name)) // 2], model)


def forecast_scores(name: str, fit: spde2.Fit) -> Scores:
    """From four origins in the second half, which the fit has not seen."""
    movie = scene(name)
    origins = np.linspace(len(movie) // 2 - 1, len(movie) - 1 - LEADS[-1], 4).astype(int)
    live, made, members = fit.follow(movie[: origins[0]], method="streaming"), [], []
    for start, origin in zip([origins[0] - 1, *origins], origins, strict=False):
        live.update(movie[start + 1 : origin + 1])
        made.append(live.forecast(12).isel(time=LEADS - 1))
        if name == "rain_melbourne":
            members.append(live.sample(12, 6).values[:, LEADS - 1])
    observed = movie.values[origins[:, None] + LEADS]
    error = np.array([each.field for each in made]) - observed
    sd = np.array([each.obs_sd for each in made])
    yield f"{name} forecast", np.prod([rms(error[:, n]) for n in range(3)]) ** (1 / 3)
    if members:
        seen = np.isfinite(observed)
        yield f"{name} CRPS", ensemble_sums(np.stack(members, 1)[:, seen], observed[seen])[0]
    elif not name.startswith("rain"):
        yield f"{name} intervals", np.mean([interval(error[:, n], sd[:, n]) for n in range(3)])


def gap_scores(label: str, fit: spde2.Fit) -> Scores:
    truth, seen = sea()
    states, hidden = fit.smooth(seen), np.isnan(seen.values)
    error = (states.field - truth).values[hidden]
    yield f"sea gaps, {label}", rms(error)
    yield f"sea intervals, {label}", interval(error, states.field_sd.values[hidden])


@cache
def sea() -> tuple[xr.DataArray, xr.DataArray]:
    truth = cube("sst_alboran")[:, 40:168:2, 60:252:2]
    return truth, truth.where(~under_borrowed_clouds(truth))


@cache
def sea_fit(model: str) -> spde2.Fit:
    return spde2.fit(sea()[1], model)


def transport(refit: bool = False) -> Scores:
    """Forecasts, rates and filled gaps of measured scenes that move."""
    fitter = first_half_fit.__wrapped__ if refit else first_half_fit
    for name in MOVING:
        fit, movie = fitter(name, "transport"), scene(name)
        yield from forecast_scores(name, fit)
        if not name.startswith("rain"):
            # The smoother sees the even frames. The odd ones give the change across each of those.
            rate = fit.smooth(movie[::2]).rate.values[1:] * 2 * fit.fitted.scales.step
            yield f"{name} rate", rms(rate - np.diff(movie.values[1::2], axis=0))
    movie, fit = scene("smoke_goes16"), first_half_fit("smoke_goes16", "transport")
    states = fit.filter(movie)
    expected = (states.field + states.rate * fit.fitted.scales.step).values
    yield "smoke_goes16 filtered rate", rms((movie.values[1:] - expected[:-1])[20:])
    plume = sheared_plume(25, 32, speed=1.5)
    sparse = plume.observed.where(plume.time % 4 == 0)
    fit = spde2.fit(sparse, "transport")
    yield "a plume in every fourth frame", rms((fit.filter(sparse).field - plume.field)[8::4])
    yield "its smoothed flow", rms(fit.smooth(sparse).velocity_x - plume.velocity_x)
    movie = scene("smoke_camp_fire")[:6]
    fields = [spde2.fit(k * movie, "transport").filter(k * movie).field / k for k in (1, 1000.1)]
    yield "a change of units", 1 + float(abs(fields[0] - fields[1]).max() / movie.std())
    yield from gap_scores("transport", (sea_fit.__wrapped__ if refit else sea_fit)("transport"))


MEDIA = {"waves": Waves(), "slow field": Waves(speed=0.3, damping=1.0, decay=0.01)}


@cache
def known(medium: str, seed: int = 0) -> tuple[xr.Dataset, xr.DataArray]:
    """A window of a larger synthetic field, and what is seen of it under clouds."""
    truth = MEDIA[medium].movie((30, 32, 32), seed)
    life = 2 if medium == "waves" else 1000
    return truth, truth.observed.where(~clouds(truth.field.shape, size=4, life=life, seed=seed))


def known_scores() -> Scores:
    for medium, waves in MEDIA.items():
        truth, seen = known(medium)
        fit = waves.given(seen)
        estimates = {"smoother": fit.smooth(seen, method="streaming"), "filter": fit.filter(seen)}
        for (label, states), name in product(estimates.items(), ("field", "rate")):
            error = (states[name] - truth[name]).values
            yield f"{medium}, {label}: {name}", rms(error)
            yield f"{medium}, {label}: {name} intervals", interval(error, states[f"{name}_sd"])
    noisy = replace(MEDIA["slow field"], noise=1.0)
    truth = noisy.movie((30, 32, 32))
    learning = spde2.fit(truth.observed, periodic=False, noise="adaptive", fixed=noisy.params)
    yield "a slow field in as much noise", rms(learning.filter(truth.observed).field - truth.field)
    clear = Waves(noise=0.01)
    truth = clear.movie((30, 32, 32))
    yield (
        "all but noiseless waves: rate",
        rms(clear.given(truth.observed).filter(truth.observed).rate - truth.rate),
    )


def streaming() -> Scores:
    """The paper's model under gaps and edges: with its true parameters, and with learned noise."""
    yield from known_scores()
    for name in ("smoke_goes16", "clouds_britain"):
        scores = forecast_scores(name, first_half_fit(name, "second_order"))
        yield from ((f"{label}, second_order", value) for label, value in scores)
    yield from gap_scores("second_order", sea_fit("second_order"))


def fitting() -> Scores:
    """What fits of the paper's model are worth: in its rate, its parameters and its forecasts."""
    for medium, waves in MEDIA.items():
        truth, seen = known(medium)
        fit = spde2.fit(seen, periodic=False, noise="uniform")
        yield f"{medium}: rate", rms(fit.smooth(seen, method="streaming").rate - truth.rate)
        yield f"{medium}: damping", 1 + abs(np.log(fit.params["damping"] / waves.damping))
    yield from forecast_scores("smoke_goes16", spde2.fit(scene("smoke_goes16")[:20]))
    yield from gap_scores("second_order", spde2.fit(sea()[1]))
    blow = cube("wellington")[:300]
    yield "wellington next frame", rms(spde2.fit(blow, max_iterations=30).filter(blow).innovation)


def waves() -> Scores:
    """The wave model on measured records with synthetic noise, and on synthetic swell with gaps."""
    for name in ("wellington", "hammer"):
        record = cube(name)
        noisy, half = with_noise(record)[0], len(record) // 2
        states = spde2.fit(noisy, "wave").smooth(noisy, method="streaming")
        yield f"{name} smoothed", rms(states.field - record)
        yield f"{name} intervals", interval(states.field - record, states.field_sd)
        yield (
            f"{name} next frame",
            rms(spde2.fit(record[:half], "wave").filter(record).innovation[half:]),
        )
    speed = spde2.fit(cube("wellington"), "wave").dispersion([20]).phase_speed.item()
    yield "wellington phase speed", 1 + np.nan_to_num(abs(speed / 198 - 1), nan=1)
    truth = swell((200, 48))
    seen = truth.observed.where(~clouds(truth.field.shape, 0.2, life=6))
    states = spde2.fit(seen, "wave").filter(seen)
    yield "swell with gaps: rate", rms(states.rate - truth.rate)
    yield "swell with gaps: intervals", interval(states.field - truth.field, states.field_sd)
    storm = swell((100, 48), noise=0.01).observed * 30
    ahead = spde2.fit(truth.observed, "wave").forecast(storm[:-1], 1, method="streaming")
    yield (
        "swell 30 times the fitted: intervals",
        interval(ahead.field[0] - storm[-1], ahead.obs_sd[0]),
    )


@cache
def plumes() -> dict[str, tuple[xr.Dataset, xr.DataArray]]:
    steady, flaring = fed_plume(1, 30, weather=0.1), fed_plume(2, 30, flaring=0.3, cover=0.2)
    free = fed_plume(3, 30, flaring=0.3, ground=0.05)
    return {
        "steady plumes": (steady, blown(steady)),
        "cloudy plumes, wind 15% off": (flaring, blown(flaring, 1.15, guess=True)),
        "plumes with no wind given": (free, free.observed),
    }


@cache
def release() -> xr.DataArray:
    return particles(0)[0]


def sources() -> Scores:
    """The totals of synthetic sources, and forecasts of their plumes."""
    for name, (truth, seen) in plumes().items():
        fit = spde2.fit(seen[:20], "transport", sources=True)
        found = fit.sources(seen, [{"y": y, "x": x} for y, x in truth.place.values])
        error = (found.total.values - truth.total.values.T)[:, 10:]
        yield f"{name}: totals", 1 + rms(error / truth.total.values.T[:, 10:])
        yield (
            f"{name}: forecast",
            rms(fit.forecast(seen[:24], 6).field.values - truth.field.values[24:]),
        )
    found = spde2.fit(release(), "transport", sources=True).sources(release())
    yield "point source: total", 1 + (rms(found.total[0, 1:10] - 1) if found.sizes["source"] else 1)


@cache
def watched(
    name: str, seed: int = 0, amplitude: float = 0.0
) -> tuple[xr.DataArray, list[Innovation]]:
    """A measured scene of fires or a synthetic case of the paper, and its innovations."""
    if name in IGNITIONS:
        movie = cube(name)[:96]
        fit = spde2.fit(movie[:24])
    else:
        case = read_yaml(ROOT / "config.yaml")["cases"][name]
        movie = simulate(case, seed, amplitude).observed
        fit = spde2.fit(movie[: case["train"]], periodic=True, noise="uniform")
    return movie, list(innovations(open_stream(fit.fitted, movie, lean=True), movie))


def _noise(kind: str, rng: np.random.Generator) -> np.ndarray:
    shape = (40, 20, 20)
    white, t = rng.standard_normal(shape), np.arange(shape[0])[:, None, None]
    if kind == "heavy tails":
        return rng.standard_t(3, shape)
    if kind == "noisy land":
        return white * np.where(np.arange(20) < 7, 8, 1)
    if kind == "standing sources":
        return white + 20 * blob(shape[1:], (5, 5)) + 8 * np.sin(t) * blob(shape[1:], (14, 12))
    return np.where(clouds(shape, seed=rng.integers(1000)), np.nan, white)


def detector() -> Scores:
    """Alarms on measured fires, and how near quiet synthetic scenes come to raising one."""
    for name, ignitions in IGNITIONS.items():
        movie, steps = watched(name)
        alarms = detect_matched(steps, movie, 24).alarms
        for fire in ignitions:
            onset = np.searchsorted(movie.time.values, np.datetime64(fire.time))
            delays = [abs(a.frame - onset) for a in alarms if distance(a, fire.x, fire.y) <= 4]
            yield f"{fire.name} delay", 1 + min(delays, default=24)
        fires = OLD_FIRES + [(fire.x, fire.y) for fire in ignitions]
        apart = [a for a in alarms if all(distance(a, *place) > 14 for place in fires)]
        yield f"{name} alarms", 1 + len(alarms)
        yield f"{name} false alarms", 1 + sum(a.strength > 0 or not ignitions for a in apart)
    for name in ("wave", "seismic"):
        quiet = detect_matched(*watched(name, 1)[::-1], 350)
        yield f"{name}, quiet: top score", quiet.statistic.max() / quiet.threshold
        movie, steps = watched(name, 3, 0.2)
        faint = detect_matched(steps, movie, 350)
        yield f"{name}, faint: delay", 1 + (faint.score(movie.attrs["change_step"])["delay"] or 99)
        yield f"{name}, faint: alarms", 1 + abs(len(faint.alarms) - 2)
    for kind in ("heavy tails", "noisy land", "standing sources", "clouds"):
        rng, tops = np.random.default_rng(0), []
        for _ in range(8):
            watch = Watch((20, 20), 26, 0.016, 14)
            scores = [
                watch.update(frame, 1.0, t).score for t, frame in enumerate(_noise(kind, rng))
            ]
            tops.append(np.nanmax(scores) / watch.threshold)
        yield f"noise with {kind}: top score", np.mean(tops)


def transport_fit() -> Scores:
    """`transport`, with each scene fitted anew."""
    yield from transport(refit=True)


def stations() -> Scores:
    """Each measured network's first 120 frames, with outages and a quarter of it left out."""
    for name in NETWORKS:
        record = network(name)[:120]
        away = folds(record)[0]
        errors, holds = left_out(record, [away | outages(record)])
        yield f"{name} places", rms(errors[away])
        yield f"{name} outages", rms(errors[~away])
        yield f"{name} intervals", 1 + abs(np.nanmean(holds) - 0.9)


SUITES: dict[str, Callable[[], Scores]] = {
    suite.__name__: suite
    for suite in (transport, transport_fit, streaming, fitting, waves, sources, detector, stations)
}
