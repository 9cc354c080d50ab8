"""The rate at the last frame: the part of the coming step's forecast that is a lasting change.

Followed back to a lead of zero, the forecast F does not meet the filter's field x. It has already
dropped the detail that does not last, and taken in the noise that does. So a step has two parts:

    F(1) − x = trend + jump,    trend = F(1) − F(0),    jump = F(0) − x

The jump is not repeated in later steps. In a slow, noisy scene it is most of the first one, and is
speckle. A band's jump is shrunk as far as it outweighs its trend, and the rest adds to the spread:

    rate = trend + Σ g jump,    g = min(‖trend‖² / ‖jump‖², 1)
"""

from collections.abc import Callable

import numpy as np

from spde2.forecasting import bands
from spde2.forecasting.hindsight import within_reason
from spde2.forecasting.outlook import Outlook
from spde2.numerics.arrays import Map


def coming_rate(outlook: Outlook, held: Callable[[Map], Map]) -> tuple[Map, Map]:
    """The rate per step, and its variance. `held` makes a map that is within the bounds."""
    origin, first = outlook.origin, outlook.ahead(1.0)
    field, start, end = map(held, (origin.field + origin.level, outlook.at_lead_zero(), first.mean))
    parts = [
        bands.split(bands.smoothed(each, origin.wrap)) for each in (end - start, start - field)
    ]
    trend, jump = ((part**2).sum(axis=(1, 2), where=origin.seen, dtype=float) for part in parts)
    gain = np.minimum(trend / (jump + 1e-60), 1).astype("f4")
    left_out = np.einsum("b,bij->ij", 1 - gain, parts[1])
    rate = held(end - left_out) - field
    variance = first.field_sd.reshape(field.shape) ** 2 + left_out**2
    return rate, within_reason(rate, variance, origin.seen.astype("f4"), origin.wrap)
