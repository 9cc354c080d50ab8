"""Each station predicted from the others: by the model, and by inverse distance.

The stations are dealt into groups, and each group is hidden in turn. The model's prediction uses
the other stations' readings up to its own time, and inverse distance those of that time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats
from scipy.spatial.distance import cdist

from spde2 import api
from spde2.analysis.course import discoveries
from spde2.analysis.network import layout
from spde2.data.grid import FloatArray
from spde2.errors import Spde2Error
from spde2.numerics.arrays import Indices, Mask
from spde2.sources.totals import Z_90
from spde2.support.stages import Progress

INVERSE_DISTANCE = "inverse_distance"
GROUPS, FEWEST_STATIONS = 5, 4
ONE_FIT_ABOVE = 300  # stations, of which one group is enough to measure skill
POWERS = (0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0)
FEWEST_TESTED, FEWEST_READINGS = 6, 8
_SPREAD = (0.15, 0.5)  # of the logarithms of sound stations' misfits, at least and at most
_EFFICIENCY = 0.37  # of the median absolute deviation, beside the standard deviation


@dataclass(frozen=True)
class LeftOut:
    """`values` has `observed`, `field`, `obs_low`, `obs_high`, `inverse_distance`, and the error
    in standard deviations, `z`. They are NaN unless there is a reading and both predictions."""

    values: xr.Dataset
    model: str
    unseen: Mask  # the stations whose fit never saw them; only they count in `scores`
    power: float  # of the distance, the one with the least RMSE
    fits: int  # that were made for this

    @cached_property
    def scores(self) -> pd.DataFrame | None:
        scored = self.values.isel(station=self.unseen)
        if not (count := int(scored["observed"].count())):
            return None
        rows = [
            {
                "method": method,
                "rmse": float((error**2).mean()) ** 0.5,
                "mae": float(abs(error).mean()),
            }
            for method, name in ((self.model, "field"), (INVERSE_DISTANCE, INVERSE_DISTANCE))
            for error in [scored[name] - scored["observed"]]
        ]
        return pd.DataFrame(rows).assign(
            coverage=[float(_within(scored).mean()), np.nan],
            power=[np.nan, self.power],
            stations=int(scored["observed"].notnull().any("time").sum()),
            readings=count,
        )

    def by_station(self) -> pd.DataFrame:
        """`left_out_bias` is the reading less its prediction, and `misfit` the RMS of `z`."""
        values = self.values
        error, count = values["observed"] - values["field"], values["z"].count("time").values

        def size(errors: xr.DataArray) -> FloatArray:
            return np.asarray((errors**2).mean("time") ** 0.5)

        misfit = size(values["z"])
        p_value, disagrees = disagreeing(np.where(count >= FEWEST_READINGS, misfit, np.nan))
        return pd.DataFrame(
            {
                "left_out_count": count,
                "left_out_bias": error.mean("time").values,
                "left_out_rmse": size(error),
                "inverse_distance_rmse": size(values["observed"] - values[INVERSE_DISTANCE]),
                "left_out_coverage": _within(values).mean("time").values,
                "scored": self.unseen & (count > 0),
                "misfit": misfit,
                "p_value": p_value,
                "disagrees": disagrees,
            }
        )


def leave_out(
    network: xr.DataArray,
    fit: api.Fit,
    refit: Callable[[xr.DataArray], api.Fit] | None,
    progress: Progress,
) -> LeftOut | None:
    """`refit` fits the stations that stay. Without it, or if it fails, `fit` is used as it is."""
    readings, labels = network.values, network["station"].values.astype(str)
    if len(reporting := np.flatnonzero(network.count("time"))) < FEWEST_STATIONS:
        return None
    points = layout.flat(network, layout.positions(network))
    found = {
        name: np.full(readings.shape, np.nan) for name in ("field", "obs_low", "obs_high", "z")
    }
    weighted = np.full((len(POWERS), *readings.shape), np.nan)
    unseen, groups, fits = np.zeros(len(labels), bool), _dealt(reporting), 0
    for number, hidden in enumerate(groups, 1):
        rest, used = network.copy(), fit
        rest[:, hidden] = np.nan
        with progress.stage(f"Leaving stations out, group {number} of {len(groups)}"):
            if refit and (number == 1 or len(reporting) <= ONE_FIT_ABOVE):
                try:
                    used, fits = refit(rest), fits + 1
                except (Spde2Error, np.linalg.LinAlgError):
                    used = fit  # which saw them, so they are tested but not scored
            states = _without(used, labels[hidden]).filter(rest).isel(station=hidden)
        assert used.fitted.network is not None
        unseen[hidden] = ~np.isin(labels[hidden], used.fitted.network.labels)
        for name in ("field", "obs_low", "obs_high"):
            found[name][:, hidden] = states[name]
        y, low, high = (
            used.fitted.network.scale.forward(each[:, hidden])
            for each in (readings, found["obs_low"], found["obs_high"])
        )
        found["z"][:, hidden] = (
            Z_90 * (2 * y - low - high) / np.where(high > low, high - low, np.inf)
        )
        weighted[:, :, hidden] = inverse_distance(rest.values, cdist(points, points[hidden]))
    known = np.isfinite(readings + weighted[0])
    best = int(np.nansum((weighted - readings)[..., unseen] ** 2, axis=(1, 2)).argmin())
    best = best if unseen.any() else POWERS.index(2)
    found |= {"observed": readings, INVERSE_DISTANCE: weighted[best]}
    arrays = {name: (network.dims, np.where(known, each, np.nan)) for name, each in found.items()}
    return LeftOut(xr.Dataset(arrays, network.coords), fit.model, unseen, POWERS[best], fits)


def inverse_distance(readings: FloatArray, distances: FloatArray) -> FloatArray:
    """Shepard's  Σ y d⁻ᵖ / Σ d⁻ᵖ  for each of `POWERS`, as (powers, times, targets)."""
    relative = np.maximum(distances / (distances.max() or 1), 1e-6)
    weights = relative ** -np.reshape(POWERS, (-1, 1, 1))
    total = np.isfinite(readings) @ weights
    return np.asarray(np.nan_to_num(readings) @ weights / np.where(total > 0, total, np.nan))


def disagreeing(misfits: FloatArray) -> tuple[FloatArray, Mask]:
    """The chance of each misfit or a larger one, and those that are not chance. NaN is untested.

    A station's errors are correlated in time, and no two sites are alike, so what is usual is
    taken from the network itself (Efron's empirical null): the median of the logarithms, and their
    median absolute deviation. Student's law allows for the few stations that these rest on.
    """
    logs = np.log(np.maximum(misfits, 1e-12))
    if len(known := logs[np.isfinite(logs)]) < FEWEST_TESTED:
        return np.nan * logs, np.zeros(len(logs), bool)
    spread = np.clip(stats.median_abs_deviation(known, scale="normal"), *_SPREAD)
    p = special.stdtr(_EFFICIENCY * len(known) + 1, (np.median(known) - logs) / spread)
    # `discoveries` takes scores whose two tails count.
    return p, discoveries(special.ndtri(p / 2)) & (misfits > 1)


def _without(fit: api.Fit, hidden: np.ndarray) -> api.Fit:
    """Without what it learned of these stations, such as a gain that would excuse a fault."""
    known = fit.fitted.network
    assert known is not None
    kept = np.flatnonzero(~np.isin(known.labels, hidden))
    if len(kept) in (0, len(known.labels)):
        return fit
    network = replace(
        known,
        labels=[known.labels[i] for i in kept],
        positions=[known.positions[i] for i in kept],
        traits={name: [each[i] for i in kept] for name, each in known.traits.items()},
    )
    return api.Fit(replace(fit.fitted, network=network))


def _dealt(stations: Indices) -> list[Indices]:
    shuffled = np.random.default_rng(0).permutation(stations)
    return np.array_split(shuffled, min(GROUPS, len(stations)))


def _within(values: xr.Dataset) -> xr.DataArray:
    observed = values["observed"]
    inside = (observed >= values["obs_low"]) & (observed <= values["obs_high"])
    return inside.where(observed.notnull())
