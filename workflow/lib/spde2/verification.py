"""Rolling-origin forecast scores.

From each origin a model forecasts some frames ahead, knowing only the frames up to the origin. The
forecasts are scored against what was then observed, on frames that the fit never saw. Memory grows
with the size of a frame and the longest lead, not with the number of frames.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage, special

from spde2 import api
from spde2.answers.notices import check_units
from spde2.data import network
from spde2.data.grid import time_values
from spde2.data.masks import counted
from spde2.errors import Spde2Error
from spde2.filters import cubes, pinned
from spde2.filters.stream import frames, open_stream
from spde2.fitting.training import has_pattern
from spde2.stations import checks
from spde2.stations.live import Live

Array = NDArray[Any]

PERSISTENCE = "persistence"
WHOLE = "all"
DEFAULT_LEADS = (1, 2, 4, 8, 12)
# A filter that starts cold is not scored until it has seen this many frames.
WARM_UP = 10
_QUANTILES = 64  # from which a forecast that is not Gaussian gets its CRPS


class Made(NamedTuple):
    """A forecast of one frame's observations."""

    mean: Array
    sd: Array
    members: Array | None = None
    quantile: Callable[[float], Array] | None = None  # if the forecast is not Gaussian


class Forecaster(Protocol):
    def update(self, frame: Array, time: float, relative_noise: Array | None) -> None: ...

    def forecast(self, times: Array) -> Iterable[Made]:
        """Give a forecast for each lead, whose times are given."""


class Persistence:
    """Nothing changes: each pixel keeps its last seen value.

    Its spread at a lead is that of its own past errors at that lead, pixel by pixel, so that it
    knows noisy land from calm sea as the models do. Each pixel's errors are pooled with those of
    its neighbours, and with one error of the scene's mean size, lest a few lucky ones mislead it.
    """

    def __init__(self, leads: Sequence[int], pool: int = 3) -> None:
        """`pool` is the neighbourhood's width. Stations, which are in no order, take 1."""
        self._leads, self._pool = leads, pool
        self._last_seen: deque[Array] = deque(maxlen=max(leads))
        self._squares: dict[int, Array] = {}
        self._counts: dict[int, Array] = {}

    def update(self, frame: Array, time: float, relative_noise: Array | None = None) -> None:
        for lead in {1, *self._leads}:
            if lead <= len(self._last_seen):
                square = np.abs(frame - self._last_seen[-lead]) ** 2
                known = np.isfinite(square)
                if known.any():
                    self._squares[lead] = self._squares.get(lead, 0.0) + np.where(known, square, 0)
                    self._counts[lead] = self._counts.get(lead, 0) + known.astype(np.float32)
        before = self._last_seen[-1] if self._last_seen else frame
        self._last_seen.append(np.where(np.isnan(frame), before, frame))

    def forecast(self, times: Array) -> Iterator[Made]:
        for lead in self._leads:
            yield Made(self._last_seen[-1], np.sqrt(self._variance(lead)))

    def _variance(self, lead: int) -> Array:
        tried = max((known for known in self._squares if known <= lead), default=None)
        if tried is None:
            return np.full(self._last_seen[-1].shape, np.nanvar(self._last_seen[-1]))
        squares, counts = self._squares[tried], self._counts[tried]
        one = float(self._pool) ** -squares.ndim
        pooled = np.maximum(ndimage.uniform_filter(squares, self._pool), 0)
        pooled += one * squares.sum() / counts.sum()
        # A lead longer than the history so far grows as a random walk does.
        return pooled / (ndimage.uniform_filter(counts, self._pool) + one) * (lead / tried)


class _Filter:
    def __init__(self, fit: api.Fit, cube: xr.DataArray, members: int | None) -> None:
        if members and not fit.fitted.real:
            raise Spde2Error("ensembles of a complex field have no ranks: leave members out")
        self._stream = open_stream(fit.fitted, cube)
        self._members, self._rng = members, np.random.default_rng(0)

    def update(self, frame: Array, time: float, relative_noise: Array | None) -> None:
        self._stream.update(frame, time, relative_noise)

    def forecast(self, times: Array) -> Iterable[Made]:
        ahead = self._stream.forecast(times)
        if not self._members:
            return map(Made, ahead.field, ahead.obs_sd)
        paths = self._stream.sample(times, self._members, int(self._rng.integers(1 << 31)))
        bounds, noise = (
            self._stream.fitted.bounds,
            np.maximum(ahead.obs_sd**2 - ahead.field_sd**2, 0),
        )
        # What sits on a floor, as a dry pixel does, is observed there.
        paths += (paths != bounds.low) * np.sqrt(noise) * self._rng.standard_normal(paths.shape)
        bounds.hold(paths)
        return map(Made, ahead.field, ahead.obs_sd, paths.swapaxes(0, 1))


class _Stations:
    """It takes the frames of `seen` one by one, and knows their covariates from the start."""

    def __init__(self, fit: api.Fit, seen: xr.DataArray, members: int | None) -> None:
        self._live, self._times, self._count = Live(fit.fitted, seen, None), time_values(seen), 0
        self._fitted, self._members, self._rng = fit.fitted, members, np.random.default_rng(0)

    def update(self, frame: Array, time: float, relative_noise: Array | None) -> None:
        self._live._replay(self._count)
        self._count += 1

    def forecast(self, times: Array) -> Iterable[Made]:
        readings = self._live._readings(np.searchsorted(self._times, times))
        return map(self._made, readings.field, np.sqrt(readings.field_variance))

    def _made(self, mean: Array, sd: Array) -> Made:
        """From the moments on the fit's scale."""
        assert self._fitted.network
        scale = self._fitted.network.scale

        def at(scores: ArrayLike) -> Array:
            values = scale.inverse(mean + sd * np.asarray(scores))
            self._fitted.bounds.hold(values)
            return values

        expected, variance = scale.expected(mean, sd**2)
        self._fitted.bounds.hold(expected)
        members = (
            at(self._rng.standard_normal((self._members, len(mean)))) if self._members else None
        )
        return Made(expected, np.sqrt(variance), members, lambda share: at(special.ndtri(share)))


def gaussian_crps(error: Array, sd: Array) -> Array:
    """CRPS of N(0, sd²) against `error`: sd·[z(2Φ(z) − 1) + 2φ(z) − 1/√π], with z = error/sd."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = error / sd
        spread = np.sqrt(2 / np.pi) * np.exp(-0.5 * z**2) - 1 / np.sqrt(np.pi)
        return np.where(sd == 0, np.abs(error), error * special.erf(z / np.sqrt(2)) + sd * spread)


def ensemble_sums(members: Array, observed: Array) -> Array:
    """Σ fair CRPS = E|x − y| − ½ E|x − x′|, then the count of each rank. Ties share theirs."""
    size = len(members)
    weights = (2 * np.arange(size) - size + 1) / (size * (size - 1))
    crps = np.abs(members - observed).sum() / size - weights @ np.sort(members, axis=0).sum(axis=1)
    below, tied = (members < observed).sum(axis=0), (members == observed).sum(axis=0)
    steps = np.bincount(below, 1 / (tied + 1), size + 2)
    steps -= np.bincount(below + tied + 1, 1 / (tied + 1), size + 2)
    return np.append(crps, np.cumsum(steps)[:-1])


def observed_frames(cube: xr.DataArray) -> Array:
    """Indices of the frames that hold any value."""
    return np.flatnonzero([not np.isnan(frame).all() for frame, _, _ in frames(cube)])


def training_frames(cube: xr.DataArray) -> int:
    """How many of the first frames a held-out fit may see: up to half of the observed ones.

    Frames of one value, as before the rain starts, count only if there are no others.
    """
    observed = np.flatnonzero([has_pattern(frame) for frame, _, _ in frames(cube)])
    observed = observed if len(observed) else observed_frames(cube)
    return int(observed[(len(observed) - 1) // 2]) + 1 if len(observed) else len(cube)


def holdout(
    cube: xr.DataArray, model: str, *, leads: Sequence[int] | None = None, **fit_options: Any
) -> pd.DataFrame:
    """Fit `model` on the first half of the frames, and `verify` it on the rest."""
    cube = _checked(cube)
    fit = api.fit(cube[: training_frames(cube)], model, **fit_options)
    return verify({model: fit}, cube, leads=leads)


def combine(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Join tables of scores on the same frames, keeping persistence once, at the end."""
    table = pd.concat(tables).drop_duplicates(["model", "region", "lead"])
    baseline = table.model == PERSISTENCE
    return pd.concat([table[~baseline], table[baseline]], ignore_index=True)


def first_origin(fits: Iterable[api.Fit], cube: xr.DataArray) -> int:
    """Index of the first frame after which no fit has seen any, and the filters are warm."""
    times = time_values(cube)
    origin = min(WARM_UP, len(times) // 4)
    for fit in fits:
        first, last = fit.info["time_range"]
        seen = np.flatnonzero((times >= first) & (times <= last))
        origin = max(origin, int(seen.max(initial=0)))
    return origin


def verify(
    fits: Mapping[str, api.Fit],
    cube: xr.DataArray,
    *,
    leads: Sequence[int] | None = None,
    regions: Mapping[str, ArrayLike] | None = None,
    level: float = 0.9,
    max_origins: int | None = None,
    members: int | None = None,
    at: xr.DataArray | None = None,
) -> pd.DataFrame:
    """Score each of the named `fits`, and persistence, on the frames of `cube` that come later.

    `leads` count frames; by default, those of 1, 2, 4, 8 and 12 that leave half of the unseen
    frames as origins. Every lead and model has the same origins, thinned evenly to `max_origins`.
    A pixel counts where it is observed at the target and has been at or before the origin. Values
    that a fit takes to be stuck at a limit count as not observed.
    `regions` maps names to boolean masks over space, each scored beside the whole window, "all".

    Returns one row for each model, region and lead: `origins`, `pixels`, `rmse`, `mae`, `crps`,
    the `coverage` of the central interval of probability `level`, and `rmse_ratio`, `mae_ratio`
    and `crps_ratio`, which are over persistence, so that below 1 is better than it.

    With `members`, ensembles of that size are scored too, with the observation's noise added:
    `ensemble_crps` is their fair CRPS, `ensemble_crps_ratio` that over persistence's `crps`, and
    `ranks` the shares of observations with 0, 1, … members below them, which should be level.

    Of stations, `pixels` counts the values. `at` is a second network, with values at the same
    times: the fits then forecast for its places without seeing it, and only it is scored.
    """
    if members is not None and not (isinstance(members, int | np.integer) and members >= 2):
        raise Spde2Error(f"members is {members!r}: give a whole number, 2 or more")
    if PERSISTENCE in fits:
        raise Spde2Error(f"the name {PERSISTENCE!r} is the baseline's: give that fit another")
    if not 0 < level < 1:
        raise Spde2Error(f"level is {level}: give a probability between 0 and 1")
    cube = _checked(cube)
    seen, of_stations = cube, network.is_network(cube)
    if of_stations:
        for fit in fits.values():
            checks.checked(cube, fit.fitted)
        cube, seen, counts = checks.with_unseen(cube, at)
    elif at is not None:
        raise Spde2Error("at= is offered only for stations: for a grid, give regions")
    else:
        for fit in fits.values():
            cube = cubes.checked(cube, fit.fitted)
        for fit in fits.values():
            check_units(fit.fitted, cube)
        counts = counted(cube)
    leads, origins = schedule(first_origin(fits.values(), cube), len(cube), leads, max_origins)
    masks = {WHOLE: counts}
    for name, mask in (regions or {}).items():
        masks[name] = counts.copy() if at is not None else np.ones_like(counts)
        masks[name][masks[name]] = _mask(
            name, mask, cube if at is None else cube[:, counts]
        ).ravel()

    def believed(frame: Array) -> Array:
        if of_stations:
            return frame
        found = (pinned.suspected_by(fit.fitted, frame[None]) for fit in fits.values())
        return reduce(pinned.without, found, frame[None])[0]

    rows: list[list[Any]] = []
    ensembles: list[Array] = []
    for name in [*fits, PERSISTENCE]:
        model: Forecaster = Persistence(leads, 1 if of_stations else 3)
        if name in fits and of_stations:
            model = _Stations(fits[name], seen, members)
        elif name in fits:
            model = _Filter(fits[name], cube, members)
        totals = {(region, lead): np.zeros(5) for region in masks for lead in leads}
        drawn = {key: np.zeros((members or 0) + 2) for key in totals}
        for lead, scored, observed, made in _forecasts(model, cube, leads, origins, believed):
            error, sd = observed - made.mean, np.broadcast_to(made.sd, observed.shape)
            for region, mask in masks.items():
                used = scored & mask
                found = _sums(error[used], sd[used], level)
                if made.quantile is not None:
                    found[3:] = _quantile_sums(made.quantile, observed, level)[:, used].sum(axis=1)
                totals[region, lead] += found
                if made.members is not None:
                    drawn[region, lead] += ensemble_sums(made.members[:, used], observed[used])
        ensembles += drawn.values()
        for (region, lead), (count, *sums) in totals.items():
            square, *means = np.array(sums) / (count or np.nan)
            rows.append([name, region, lead, len(origins), int(count), np.sqrt(square), *means])
    names = ["model", "region", "lead", "origins", "pixels", "rmse", "mae", "crps", "coverage"]
    table = pd.DataFrame(rows, columns=names).assign(level=level)
    baseline = table[table.model == PERSISTENCE]
    for score in ("rmse", "mae", "crps"):
        table[f"{score}_ratio"] = table[score] / np.tile(baseline[score], len(fits) + 1)
    if members:
        sizes = [sums[1:].sum() or np.nan for sums in ensembles]
        table["ensemble_crps"] = [sums[0] / n for sums, n in zip(ensembles, sizes, strict=True)]
        table["ensemble_crps_ratio"] = table.ensemble_crps / np.tile(baseline.crps, len(fits) + 1)
        table["ranks"] = [(sums[1:] / n).tolist() for sums, n in zip(ensembles, sizes, strict=True)]
    return table


def schedule(
    first: int, count: int, leads: Sequence[int] | None, max_origins: int | None
) -> tuple[list[int], range]:
    """The leads, and the origins from `first` on that leave room for the longest."""
    unseen = count - 1 - first
    if unseen < 1:
        raise Spde2Error(
            "the fit saw every frame that could be scored: fit on earlier frames, and verify on a "
            "cube that goes on after them"
        )
    if leads is None:
        leads = [lead for lead in DEFAULT_LEADS if lead <= (unseen + 1) // 2]
    if len(leads) == 0 or any(lead < 1 or lead != int(lead) for lead in leads):
        raise Spde2Error(f"leads are {list(leads)}: give whole numbers of frames, 1 or more")
    if max(leads) > unseen:
        raise Spde2Error(
            f"a lead of {max(leads)} frames needs that many that the fit did not see, and there "
            f"are {unseen}: ask for shorter leads, or fit on fewer frames"
        )
    if max_origins is not None and max_origins < 1:
        raise Spde2Error(f"max_origins is {max_origins}: give 1 or more")
    origins = range(first, count - int(max(leads)))
    stride = -(-len(origins) // (max_origins or len(origins)))
    return sorted({int(lead) for lead in leads}), origins[::stride]


def _checked(cube: object) -> xr.DataArray:
    given = checks.opened(cube)
    if isinstance(given, xr.DataArray) and network.is_network(given):
        return network.canonical(given)
    return cubes.checked(given)


def _mask(name: str, mask: ArrayLike, cube: xr.DataArray) -> Array:
    if isinstance(mask, xr.DataArray) and set(mask.dims) == set(cube.dims[1:]):
        mask = mask.transpose(*cube.dims[1:])
    values = np.asarray(mask)
    if values.shape != cube.shape[1:] or values.dtype != bool:
        raise Spde2Error(
            f"the region {name!r} is {values.dtype} of shape {values.shape}: give a boolean mask "
            f"of one frame's shape, {cube.shape[1:]}"
        )
    return values


def _forecasts(
    model: Forecaster,
    cube: xr.DataArray,
    leads: Sequence[int],
    origins: range,
    believed: Callable[[Array], Array],
) -> Iterator[tuple[int, Array, Array, Made]]:
    """Yield (lead, pixels that count, what was observed, the forecast) for each origin and lead."""
    source = ((believed(each[0]), *each) for each in frames(cube))
    # Holding the frames to come is cheaper than holding each forecast until its frame arrives.
    ahead = deque(islice(source, max(leads)))
    ever_seen = np.zeros(cube.shape[1:], bool)
    for index, newest in enumerate(islice(source, origins[-1] + 1)):
        frame, raw, time, relative_noise = ahead.popleft()
        ahead.append(newest)
        model.update(frame if isinstance(model, Persistence) else raw, time, relative_noise)
        ever_seen |= ~np.isnan(frame)
        if index not in origins or not ever_seen.any():
            continue
        times = np.array([ahead[lead - 1][2] for lead in leads])
        for lead, made in zip(leads, model.forecast(times), strict=True):
            observed = ahead[lead - 1][0]
            scored = ever_seen & ~np.isnan(observed)
            yield lead, scored, observed, made


def _sums(error: Array, sd: Array, level: float) -> Array:
    """Count, Σ error², Σ |error|, Σ CRPS and the count within the interval."""
    if np.iscomplexobj(error):
        # Two real errors, which share the variance.
        error, sd = np.concatenate([error.real, error.imag]), np.tile(sd, 2) / np.sqrt(2)
    error = error.astype(float)
    size = np.abs(error)
    within = size <= special.ndtri(0.5 + level / 2) * sd
    crps = gaussian_crps(error, sd)
    return np.array([error.size, (size**2).sum(), size.sum(), crps.sum(), within.sum()])


def _quantile_sums(quantile: Callable[[float], Array], observed: Array, level: float) -> Array:
    """For each value: CRPS = 2 ∫ pinball loss, and whether it is within the interval."""
    crps = np.zeros(observed.shape)
    for share in (np.arange(_QUANTILES) + 0.5) / _QUANTILES:
        error = observed - quantile(share)
        crps += 2 * error * (share - (error < 0)) / _QUANTILES
    within = (quantile(0.5 - level / 2) <= observed) & (observed <= quantile(0.5 + level / 2))
    return np.array([crps, within])
