"""The codes by which radar products tell no data from no echo."""

import numpy as np
from numpy.typing import NDArray

LEAST_DBZ = -32.0  # the foot of the usual eight-bit scale
# From NSSL's table of GRIB 2's discipline 209: a name, a unit, and the numbers in each category.
_MRMS = (
    ("rain rate", "mm/h", {6: [1]}),
    ("accumulated rain", "mm", {6: [*range(2, 44), 45]}),
    (
        "reflectivity",
        "dBZ",
        {3: range(52, 59), 8: [8], 9: [0, 1], 10: [0, 2, *range(4, 11)], 11: range(4), 13: [1]},
    ),
)


def mrms_attributes(category: int, number: int) -> dict[str, str]:
    for name, units, numbers in _MRMS:
        if number in numbers.get(category, ()):
            return {"long_name": name, "units": units}
    return {}


def without_mrms_codes(values: NDArray[np.float64], units: str | None) -> NDArray[np.float64]:
    """MRMS has −999 for no coverage and −99 for no value; or −3 and −1, where none is negative."""
    values[values == -999] = np.nan
    values[values == -99] = LEAST_DBZ if units == "dBZ" else np.nan
    negative = values < 0
    if units != "dBZ" and np.isin(values[negative].round(2), (-1, -3)).all():
        values[negative] = np.nan
    return values
