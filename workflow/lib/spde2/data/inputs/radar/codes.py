"""The codes by which radar products tell no data from no echo."""

import numpy as np
from numpy.typing import NDArray

LEAST_DBZ = -32.0  # the foot of the usual eight-bit scale
_MRMS_REFLECTIVITIES = (9, 10, 11)  # categories


def without_mrms_codes(values: NDArray[np.float64], category: int) -> NDArray[np.float64]:
    """MRMS has −999 for no coverage and −99 for no value; or −3 and −1, where none is negative."""
    values[values == -999] = np.nan
    values[values == -99] = LEAST_DBZ if category in _MRMS_REFLECTIVITIES else np.nan
    negative = values < 0
    if category not in _MRMS_REFLECTIVITIES and np.isin(values[negative].round(2), (-1, -3)).all():
        values[negative] = np.nan
    return values
