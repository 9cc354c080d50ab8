"""The predictors that a forecast's mean is a weighted sum of, by name.

Five fields are carried along the flow:

    frame       the last frame
    change      its last change along the flow
    growth      the filter's estimate of its growth
    turn        how the flow's latest turn would shift it
    volatile    the part of the frame that has been changing fastest

Each is split into bands of wavelength, since each scale loses its skill at its own pace. The other
predictors are those of `Weights`.
"""

from typing import NamedTuple

import numpy as np

from spde2.data.grid import FloatArray
from spde2.forecasting import bands

CARRIED = ("frame", "change", "growth", "turn", "volatile")
FRAME, CHANGE, GROWTH, TURN, VOLATILE = range(len(CARRIED))
BANDS = len(bands.WIDTHS)
AT_REST = 4  # bands; a window holds too few broader features to tell rest from motion


class Weights(NamedTuple):
    """One number for each predictor. The parts are views of the flat vector that is regressed."""

    carried: FloatArray  # (BANDS, CARRIED)
    standing: FloatArray  # (BANDS,): the growth that air has met at each place, as rain on a slope
    resting: FloatArray  # (AT_REST,): the frame's detail where it is, as a coast stays
    outliers: FloatArray  # (1,): what the frame's outliers were above their estimates
    modelled: FloatArray  # (1,): with sources, the model's own forecast less the carried frame
    persisted: FloatArray  # (1,): the frame at rest, less that forecast
    plume: FloatArray  # (1,): the plume's mean so far, less that forecast
    spread: FloatArray  # (1,): the frame's standard deviation, the same everywhere

    @classmethod
    def of(cls, flat: FloatArray) -> "Weights":
        carried, *rest = np.split(
            flat, np.cumsum([BANDS * len(CARRIED), BANDS, AT_REST, 1, 1, 1, 1])
        )
        return cls(carried.reshape(BANDS, -1), *rest)

    def flat(self) -> FloatArray:
        return np.concatenate([part.ravel() for part in self])


# The width of each predictor's features, in cells.
WIDTHS = Weights(
    carried=bands.WIDTHS.repeat(len(CARRIED)),
    standing=bands.WIDTHS,
    resting=bands.WIDTHS[:AT_REST],
    outliers=bands.WIDTHS[:1],
    modelled=bands.WIDTHS[1:2],
    persisted=bands.WIDTHS[1:2],
    plume=bands.WIDTHS[1:2],
    spread=bands.WIDTHS[-1:],
).flat()


class Sizes(NamedTuple):
    """The predictors of the size of a forecast's error, none of them negative."""

    error_here: FloatArray | float  # the filter's error over one step, at the place itself
    broad: FloatArray | float  # the frame's roughness upstream, over about 26 cells
    medium: FloatArray | float  # over 6
    fine: FloatArray | float  # over 3
    error: FloatArray | float  # the filter's error upstream
    change: FloatArray | float  # the size of the last change upstream
    inflow: FloatArray | float  # the frame's spread, where the air comes from outside the window

    @classmethod
    def prior(cls, lead: float) -> FloatArray:
        """Their coefficients before any outcome: the latest errors, and the detail lost by then."""
        medium, broad = np.sqrt(-np.expm1(-2 * lead / bands.lifetimes()[[2, 4]])) / 2
        return np.array(cls(0.25, broad, medium, 0.0, 0.25, 0.25, 0.0))
