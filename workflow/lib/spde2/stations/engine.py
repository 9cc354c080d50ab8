"""A fit, laid on one network and the places where answers are wanted.

It takes values from the data's units to the model's, and the model's answers back.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from spde2.data.grid import FloatArray, time_values
from spde2.errors import Spde2Error
from spde2.models.base import ModalModel
from spde2.models.fitted import Fitted
from spde2.models.parameters import to_cells
from spde2.models.scale import Gaussian
from spde2.models.spectral import steps_between
from spde2.numerics.arrays import Indices, Mask
from spde2.stations import cycles, places
from spde2.stations.covariates import Terms
from spde2.stations.kalman import START
from spde2.stations.places import At
from spde2.stations.posterior import Layout, Moments
from spde2.stations.system import Dynamics
from spde2.stations.traits import Traits

Arrays = dict[str, FloatArray]  # each (frames, targets)
_QUANTILES = {"obs_low": 0.05, "obs_high": 0.95}


class Trend(NamedTuple):
    """What the covariates give, on the fit's scale, as (frames, places)."""

    explained: FloatArray
    variance: FloatArray  # where one of them is unknown
    rate: FloatArray  # that of the cycles; no other term has one

    def of(self, frames: Indices | list[int]) -> "Trend":
        return Trend(*(each[frames] for each in self))


class Engine:
    def __init__(
        self, fitted: Fitted, stations: xr.DataArray, at: At | None, taken: Mask | None = None
    ) -> None:
        """The stations that are not `taken` have no values, and so are places like any other."""
        assert fitted.network and isinstance(fitted.model, ModalModel)
        self.fitted, self.network, self.scale = fitted, fitted.network, fitted.network.scale
        own, axes = places.of_stations(stations), fitted.network.plane.axes
        if own.axes != axes:
            raise Spde2Error(
                f"the fit's stations were placed by {' and '.join(axes[::-1])}, and these are by "
                f"{' and '.join(own.axes[::-1])}: give the same coordinates, or fit again"
            )
        self.places = own if at is None else places.wanted(at, axes)
        self.at_stations, self._at = at is None, None if at is None else self.places
        self.taken = np.flatnonzero(
            np.ones(len(own)) if taken is None or not taken.any() else taken
        )
        self.placed = np.isfinite(self.places.positions[:, 0])
        if not self.placed.any():
            raise Spde2Error("no place in at= has a position: give finite coordinates")
        labels = list(map(str, stations.station.values))
        self._traits = [Traits(self.network, own.positions, own.elevations, labels)]
        if at is not None:
            where = self.places.positions[self.placed], self.places.elevations[self.placed]
            self._traits.append(Traits(self.network, *where))
        sites, targets = self._traits[0].sites, self._traits[-1].sites
        known = np.full(len(targets), -1)
        if at is None:
            known[self.taken] = np.arange(len(self.taken))
        values = to_cells(fitted.model.parameters, fitted.params, fitted.scales)
        dynamics = Dynamics(fitted.model, values, self.network.lattice)
        self.layout = Layout(dynamics, sites.take(self.taken), targets, known)
        self._noise, self._own = dynamics.noise(targets), dynamics.departure

    def steps(self, time: xr.DataArray, last: float | None = None) -> FloatArray:
        """To each frame from the one before; the first from `last`, or else from nothing."""
        gaps = np.diff(time_values(time), prepend=-np.inf if last is None else last)
        steps = steps_between(gaps, self.fitted.scales.step)
        # What lasts outlives any pause.
        return np.where(np.isfinite(gaps) & (steps == START), gaps / self.fitted.scales.step, steps)

    def trend(self, stations: xr.DataArray, time: xr.DataArray, at_targets: bool = True) -> Trend:
        """At the targets, or else at all the stations."""
        own, coefficients = places.of_stations(stations), self.fitted.coefficients
        elsewhere = self._at if at_targets else None
        terms = Terms(list(coefficients), self.fitted.fields, own, elsewhere or own)
        values = terms.values(time, self.fitted.scales.step)
        values = values if elsewhere is None else values[:, self.placed]
        usual, spread = np.reshape([self.network.usual[name] for name in coefficients], (-1, 2)).T
        slopes, unknown = np.array(list(coefficients.values())), ~np.isfinite(values)
        traits, count = self._traits[-1 if at_targets else 0], values.shape[1]
        common = {k: np.full(count, v) for k, v in coefficients.items() if k in cycles.TERMS}
        apart = cycles.summed(traits.cycles, time, count)
        return Trend(
            np.where(unknown, usual, values) @ slopes + apart[0],
            unknown @ (spread * slopes**2) + traits.cycle_variance,
            cycles.summed(common, time, count)[1] + apart[1],
        )

    def residuals(self, frames: xr.DataArray, trend: Trend) -> FloatArray:
        """(frames, stations taken), as the model sees them."""
        z = self.scale.forward(frames.values) - self.fitted.mean.real - trend.explained
        return np.asarray(z[:, self.taken] / self.fitted.scales.field)

    def described(self, moments: Moments, trend: Trend, reported: Mask) -> Arrays:
        """`reported` says, for each frame or for all, which stations have had a value.

        A target that is none of those has no part of its own in its field, only in a reading.
        """
        z, noise = self._gaussian(moments, trend, reported)
        found, total = self.scale.moments(z, noise), z.field_variance + noise
        arrays = {
            "field": found.field,
            "rate": found.rate,
            "field_sd": np.sqrt(found.field_variance),
            "rate_sd": np.sqrt(found.rate_variance),
        }
        for name, share in _QUANTILES.items():
            arrays[name] = self.scale.inverse(z.field + special.ndtri(share) * np.sqrt(total))
        parts = {"explained": trend.explained} if self.fitted.effects else {}
        if self.at_stations:
            parts["departure"] = moments.means[:, 2, :, 0] * self.fitted.scales.field
        for name, part in parts.items():
            arrays[name] = self.scale.mean(z.field, total) - self.scale.mean(z.field - part, total)
        for name in ("field", *_QUANTILES):
            self.fitted.bounds.hold(arrays[name])
        return arrays

    def reading(self, moments: Moments, trend: Trend, reported: Mask) -> Gaussian:
        """The same for a reading, still on the fit's scale."""
        z, noise = self._gaussian(moments, trend, reported)
        return z._replace(field_variance=z.field_variance + noise)

    def expected(self, foreseen: FloatArray, trend: Trend) -> FloatArray:
        """The mean of a reading, from that and the variance of its residual."""
        size = self.fitted.scales.field
        mean = self.fitted.mean.real + trend.explained + size * foreseen[0]
        found = self.scale.expected(mean, size**2 * foreseen[1])[0]
        self.fitted.bounds.hold(found)
        return found

    def members(self, draws: FloatArray, trend: Trend, seed: int | None) -> Arrays:
        """From (frames, 1 or 2, targets, members) draws of the field and its rate."""
        field, *rate = np.moveaxis(draws, (1, 3), (0, 1)) * self.fitted.scales.field
        # An unknown covariate is drawn once for each member and place.
        rng = np.random.default_rng(None if seed is None else [seed, 1])
        spread = np.sqrt(trend.variance) * (self.layout.known < 0)
        unknown = spread * rng.standard_normal(field[:, :1].shape)
        z = field + self.fitted.mean.real + trend.explained + unknown
        noise = self._reading_noise(self.layout.known >= 0)
        arrays = {"field": self.scale.mean(z, noise)}
        self.fitted.bounds.hold(arrays["field"])
        if rate:
            arrays["rate"] = self.scale.rate(
                z, rate[0] / self.fitted.scales.step + trend.rate, noise
            )
        return arrays

    def _gaussian(
        self, moments: Moments, trend: Trend, reported: Mask
    ) -> tuple[Gaussian, FloatArray]:
        size, step = self.fitted.scales.field, self.fitted.scales.step
        field, rate, _ = np.moveaxis(moments.means[..., 0], 1, 0) * size
        variances = np.moveaxis(moments.variances, 1, 0) * size**2
        reported = reported if self.at_stations else np.zeros(len(self.layout.targets), bool)
        silent = ((self.layout.known >= 0) & ~reported) * size**2
        z = Gaussian(
            field + self.fitted.mean.real + trend.explained,
            rate / step + trend.rate,
            np.maximum(variances[0] - silent * self._own[0], 0) + trend.variance * ~reported,
            np.maximum(variances[1] - silent * self._own[1], 0) / step**2,
            (variances[2] - silent * self._own[2]) / step,
        )
        return z, self._reading_noise(reported)

    def _reading_noise(self, reported: Mask) -> FloatArray:
        return np.asarray((self._noise + ~reported * self._own[0]) * self.fitted.scales.field**2)
