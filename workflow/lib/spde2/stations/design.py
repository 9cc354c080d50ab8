"""The regression part of a fit to stations: which terms it has, and their values."""

import numpy as np
import xarray as xr

from spde2.data.covariates import Fields
from spde2.data.grid import FloatArray
from spde2.data.units import field_unit, unit_product
from spde2.errors import Spde2Error
from spde2.models.fitted import Effect
from spde2.numerics.arrays import Indices
from spde2.stations import covariates, cycles
from spde2.stations.places import Places


class Design:
    """At the `active` stations. A term counts as its `usual` value where it is missing."""

    def __init__(
        self, given: object, record: xr.DataArray, places: Places, active: Indices, step: float
    ) -> None:
        """With no covariates `given`, the elevation and the cycles are tried."""
        self.asked, self._unit = given is not None, field_unit(record)
        self.fields: Fields = {}
        names = ["elevation"] * ("elevation" in record.coords) + cycles.resolved(record, step)
        if self.asked:
            names, self.fields = covariates.asked(given, record)
        self._terms = covariates.Terms(names, self.fields, places, places)
        values = self._terms.values(record.time, step)[:, active]
        values[~(np.isfinite(values) & np.isfinite(record.values[:, active, None]))] = np.nan
        kept = [k for k, name in enumerate(names) if self._varies(name, values[..., k])]
        self.names, values = [names[k] for k in kept], values[..., kept]
        self.usual, self.spread = np.nanmean(values, axis=(0, 1)), np.nanstd(values, axis=(0, 1))
        self.standardised = np.nan_to_num((values - self.usual) / self.spread)

    def effects(self, slopes: FloatArray, errors: FloatArray) -> dict[str, Effect]:
        """From those of the standardised terms, in the field's units. NaN errors mark none."""
        return {
            name: Effect(
                float(slope / spread),
                float(error / spread),
                unit_product((self._unit, 1), (self._terms.units(name), -1)),
            )
            for name, slope, error, spread in zip(
                self.names, slopes, errors, self.spread, strict=False
            )
            if np.isfinite(error)
        }

    @property
    def moments(self) -> dict[str, list[float]]:
        """Each term's mean and variance."""
        return dict(
            zip(self.names, np.column_stack([self.usual, self.spread**2]).tolist(), strict=True)
        )

    def _varies(self, name: str, values: FloatArray) -> bool:
        seen = values[np.isfinite(values)]
        varies = bool(len(seen) and np.ptp(seen) > 1e-9 * np.abs(seen).max())
        if self.asked and not varies:
            raise Spde2Error(f"the covariate {name} is missing or constant at the values: drop it")
        return varies
